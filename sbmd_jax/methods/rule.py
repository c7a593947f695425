"""What a step rule tells the kernel."""

from typing import Any, ClassVar, NamedTuple

import jax

from sbmd_jax._arrays import PyTree
from sbmd_jax._struct import Struct
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.methods.setting import NoBoundError, Setting


class Tick(NamedTuple):
    """A rule's decisions for one step.

    Attributes:
        stepsize: The paper's gamma.
        weight: The paper's theta, up to a factor common to all steps.
        shift: By how many powers of two the unit of weight rises, for a `rescaled` rule.
        valid: Whether the theorem allows this step.
    """

    stepsize: Any
    weight: Any
    shift: Any = None
    valid: Any = True


class Rule(Struct):
    """Steps and weights, and the bound that they earn."""

    #: Whether a step's weight goes to the point that it reaches (Algorithm 2) or that it leaves.
    weighs_result: ClassVar[bool] = False

    @property
    def rescaled(self) -> bool:
        """Whether weights can grow geometrically, so that ticks carry a `shift`."""
        return False

    @property
    def closed_form(self) -> bool:
        """Whether a bound takes the same time for every horizon."""
        return True

    def check(self, num_steps: int) -> None:
        """Raise ValueError if the theorem forbids one of the first `num_steps` steps."""

    def start(self, key: jax.Array, num_steps: Any) -> PyTree:
        """The rule's own state, its clock, for a horizon that may be traced."""
        return None

    def tick(self, clock: PyTree, k: jax.Array) -> tuple[Tick, PyTree]:
        """The decisions for step `k`, counted from 1, and the next clock."""
        raise NotImplementedError

    def memory(self, block: jax.Array) -> PyTree:
        """What the rule remembers about a block before its first visit."""
        return None

    def adapt(
        self, memory: PyTree, tick: Tick, geometry: Geometry, block: jax.Array, grad: jax.Array
    ) -> tuple[Any, PyTree]:
        """The step size once the gradient is known, and the block's next memory."""
        return tick.stepsize, memory

    def bound(self, setting: Setting, num_steps: int) -> float:
        """The guaranteed mean error."""
        raise NotImplementedError

    def tail_bounds(self, setting: Setting, num_steps: int, probability: float) -> dict[str, float]:
        """Errors that are exceeded with at most this probability, by the theorem's name."""
        raise NoBoundError(
            "No tail theorem covers this variant or rule: they are for nonsmooth (except "
            "'adagrad') and strongly_convex. Pass theorem='markov' for the mean bound divided "
            "by the probability."
        )
