"""The protocol for methods. A rule sees one block and returns one; the kernel does the rest."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.numerics import is_finite
from sbmd_jax._base.pytree import Struct
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.overrides import mirror_step
from sbmd_jax.penalties import Penalty
from sbmd_jax.theory.symbols import NoBoundError, Symbols
from sbmd_jax.theory.tails import TailBounds


class Step(NamedTuple):
    """What a rule's `schedule` decides for one step.

    Attributes:
        stepsize: The paper's gamma.
        weight: The paper's theta: the iterate's weight in the average, up to a common factor.
        shift: Only for a rule that is `rescaled`: by how many powers of two the unit of weight
            rises before this step.
    """

    stepsize: chex.Numeric
    weight: chex.Numeric = 1.0
    shift: jax.Array | None = None


class Point(Struct):
    """A block after a mirror step. Hand it back to the kernel as it is.

    Attributes:
        value: The block's entries.
        dual: The form in which the geometry steps, such as log-weights; None if that is `value`.
        finite: Whether the gradient was finite, which a projection could hide.
    """

    value: jax.Array
    dual: jax.Array | None = None
    finite: chex.Numeric = True


class Probe:
    """Answers what a rule asks about a block, beside its gradient."""

    def loss(self, at: Any) -> jax.Array:
        raise NotImplementedError

    def key(self) -> jax.Array:
        raise NotImplementedError

    def terms(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """A linear model's gradient as `slope * row + ridge`: these three."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class DrawnBlock:
    """The block of this step, as a rule's `update` sees it.

    Attributes:
        value: Its entries.
        index: Its number among all blocks.
        probability: The chance with which it was drawn, or was among those drawn. With
            `order="touched"` it is 1, since the gradient of any other block is zero.
        geometry: Its set and mirror map.
        penalty: Its penalty, or None.
        dual: `value` in the form in which the geometry steps; None if that is `value`.
        exponent: For a rule that is `rescaled`, the weights so far are in units of `2^exponent`.
        oracle: Answers `grad`, from the factor of each sequence.
        sample_memory: What the rule remembers of this step's row for this block, if it defines
            `init_sample`.
        num_samples: The number of rows, if the problem is a finite sum.
    """

    value: jax.Array
    index: int | jax.Array
    probability: chex.Numeric
    geometry: Geometry
    penalty: Penalty | None
    dual: jax.Array | None
    exponent: jax.Array | None
    oracle: Callable[[dict[str, chex.Numeric]], jax.Array]
    sample_memory: PyTree = None
    num_samples: Any = None
    probe: Probe = dataclasses.field(default=Probe(), repr=False)

    def grad(self, *, at: Point | chex.Numeric | None = None, **factors: chex.Numeric) -> jax.Array:
        """The block's stochastic gradient at the iterate, averaged over the mini-batch.

        `grad(at=point)` is the same on the same batch, with this block alone moved to `point`.

        `grad(x=a, u=c)` is the same on the same batch at the point `a * x + c * u`. There x is the
        iterate, whose factor is 1 by default, and `u` is any field of the blocks' own state that
        has their shape. The field is read as it was before this step, whatever `update` returns.
        """
        point: Any = at
        return self.oracle(factors if at is None else {**factors, "at": point})

    def loss(self, at: Point | chex.Numeric | None = None) -> jax.Array:
        """The loss of this step's batch without the penalty, with this block moved to `at`.

        The problem needs a `loss`, or an oracle with a `batch_loss`, as the models have. One with
        no noise may have an `objective` instead.
        """
        return self.probe.loss(at)

    @property
    def key(self) -> jax.Array:
        """A key for the rule's own draws, which is fresh for each step and block."""
        return self.probe.key()

    def prox(self, grad: chex.Numeric, stepsize: chex.Numeric) -> Point:
        """The minimiser over the set of `<grad, u> + V(value, u) / stepsize + penalty(u)`."""
        if jnp.size(stepsize) != 1:
            raise ValueError(
                f"block.prox takes one step size, got shape {jnp.shape(stepsize)}. For a step for "
                "each entry, scale the gradient, or use geometry.Diagonal."
            )
        if jnp.shape(grad) not in ((), self.value.shape):
            raise ValueError(
                f"block.prox needs a gradient of the block's shape {self.value.shape}, "
                f"got {jnp.shape(grad)}."
            )
        grad = jnp.broadcast_to(jnp.asarray(grad, self.value.dtype), self.value.shape)
        stepsize = jnp.asarray(stepsize, self.value.dtype).reshape(())
        center = self.value if self.dual is None else self.dual
        moved = mirror_step(self.geometry, center, grad, stepsize, self.penalty)
        dual = None if self.dual is None else moved
        return Point(self.geometry.decode(moved), dual, is_finite(grad))


class _Unset:
    """None on an instance, but no default for a subclass that makes the name a field."""

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None and owner.__module__ != __name__:
            raise AttributeError("The attribute is not set on the class.")
        return None


class Rule(Struct):
    """A block method, for `from_rule`. Only `schedule` is required.

    A subclass is a frozen dataclass and a pytree: its fields are traced, so that new values
    compile nothing, unless they are declared with `static()`. It may keep a small *shared* state,
    and an *own* state for each block. Both are pytrees whose shapes never change.

    Attributes:
        period: The number of steps between calls of `refresh`, or None.
        refresh_cost: The passes that its exact gradient costs, where the oracle does not say.
        weighs_result: Whether a step's weight goes to the point that it reaches (Algorithm 2),
            and not to the one that it leaves (Algorithm 1).
        bound_covers_sets: Whether `bound` also holds for several blocks a step, whose number it
            finds in `symbols.blocks_per_step`.

    Examples:
        >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
        >>> class Sign(sbmd.Rule):
        ...     scale: float
        ...
        ...     def schedule(self, shared, k):
        ...         return sbmd.Step(stepsize=self.scale / jnp.sqrt(k), weight=k), shared
        ...
        ...     def update(self, step, shared, block, own):
        ...         return block.prox(jnp.sign(block.grad()), step.stepsize), own
        >>> blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=2, block_size=1)
        >>> problem = sbmd.Problem(blocks, loss=lambda x, batch: ((x - 0.5) ** 2).sum())
        >>> sbmd.run(sbmd.from_rule(Sign(0.1), problem), jax.random.key(0), 10_000).x.round(2)
        Array([[0.5], [0.5]], dtype=float32)
    """

    period = _Unset()
    refresh_cost = _Unset()
    weighs_result: ClassVar[bool] = False
    bound_covers_sets: ClassVar[bool] = False
    #: Whether the bound tends to a multiple of `1 / batch_size`, and not to zero.
    has_noise_floor: ClassVar[bool] = False
    #: Whether the steps or the bound rest on the constant sigma.
    uses_sigma: ClassVar[bool] = False
    #: Whether a sample's memory is a linear model's slope, which is the same for all its blocks.
    keeps_slopes: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A theorem is about one algorithm, so a class that changes the algorithm inherits none.
        algorithm = {"init", "schedule", "init_block", "init_sample", "update", "output", "refresh"}
        for name in ("bound", "tail_bounds"):
            first = next(base for base in cls.__mro__ if {name, *algorithm} & set(vars(base)))
            if name not in vars(first):
                setattr(cls, name, getattr(Rule, name))

    def init(self, key: jax.Array, num_steps: jax.Array) -> PyTree:
        """The shared state before the first step. The horizon `num_steps` is traced."""
        return None

    def init_block(self, x: jax.Array) -> PyTree:
        """The own state of a block that starts at `x`."""
        return None

    def init_sample(self, x: jax.Array) -> PyTree:
        """What each row of a finite sum first remembers about a block that starts at `x`.

        Unless this is None, `update` finds it in `block.sample_memory`, and returns the next such
        memory as a third value.
        """
        return None

    def schedule(self, shared: PyTree, k: jax.Array) -> tuple[Step, PyTree]:
        """The size and the weight of step `k`, counted from 1, and the next shared state."""
        raise NotImplementedError(f"{type(self).__name__} must define schedule(shared, k).")

    def update(self, step: Step, shared: PyTree, block: DrawnBlock, own: PyTree) -> tuple[Any, ...]:
        """The drawn block's next point and own state. By default this is the paper's step.

        An array in place of a `Point` is taken as it is, so it must be feasible.
        """
        return block.prox(block.grad(), step.stepsize), own

    def output(self, shared: PyTree, x: jax.Array, own: PyTree) -> jax.Array:
        """One block of the output, from that of the iterate. Define it to replace the average."""
        return x

    def refresh(self, shared: PyTree, x: jax.Array, grad: jax.Array, own: PyTree) -> PyTree:
        """A block's next own state, given its exact gradient.

        It is called for every block, before the first step and then every `period` steps.
        """
        return own

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        """The mean error that a theorem guarantees.

        `symbols` holds the constants in float64. `M`, `L`, `sigma`, `D`, `Omega`, `diameter` and
        `p` describe single blocks: each is a vector, or one number that stands for every block,
        and `total(values)` sums either over the `b` blocks. `M2` and `sigma2` are such sums of
        squares, beside `mu` and `Q`. `Delta` bounds the start's error, and `divergence()` its
        divergence from a solution. A constant that the problem lacks raises `NoBoundError`.
        """
        raise NoBoundError(f"The rule {type(self).__name__} has no bound.")

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> TailBounds:
        """Errors that are exceeded with at most this probability, by the theorem's name.

        `Method.tail_bound` adds Markov's bound, and returns the least.
        """
        return {}

    def check(self, num_steps: int) -> None:
        """Raise ValueError if one of the first `num_steps` steps cannot be taken."""

    def defines(self, name: str) -> bool:
        """Whether the rule has a method of this name other than the default."""
        return getattr(type(self), name) is not getattr(Rule, name)

    @property
    def rescaled(self) -> bool:
        """Whether weights can grow geometrically, so that steps carry a `shift`."""
        return False

    @property
    def closed_form(self) -> bool:
        """Whether a bound takes the same time for every horizon."""
        return True


class Wrapper(Rule):
    """Another rule, of which a subclass changes a part.

    Attributes:
        rule: The other rule.
    """

    rule: Rule

    def init(self, key: jax.Array, num_steps: jax.Array) -> PyTree:
        return self.rule.init(key, num_steps)

    def init_block(self, x: jax.Array) -> PyTree:
        return self.rule.init_block(x)

    def init_sample(self, x: jax.Array) -> PyTree:
        return self.rule.init_sample(x)

    def schedule(self, shared: PyTree, k: jax.Array) -> tuple[Step, PyTree]:
        return self.rule.schedule(shared, k)

    def update(self, step: Step, shared: PyTree, block: DrawnBlock, own: PyTree) -> tuple[Any, ...]:
        return self.rule.update(step, shared, block, own)

    def refresh(self, shared: PyTree, x: jax.Array, grad: jax.Array, own: PyTree) -> PyTree:
        return self.rule.refresh(shared, x, grad, own)

    def check(self, num_steps: int) -> None:
        self.rule.check(num_steps)

    period = property(lambda self: self.rule.period)
    refresh_cost = property(lambda self: self.rule.refresh_cost)
    weighs_result = property(lambda self: self.rule.weighs_result)
    has_noise_floor = property(lambda self: self.rule.has_noise_floor)
    uses_sigma = property(lambda self: self.rule.uses_sigma)
    keeps_slopes = property(lambda self: self.rule.keeps_slopes)
    rescaled = property(lambda self: self.rule.rescaled)
    closed_form = property(lambda self: self.rule.closed_form)
