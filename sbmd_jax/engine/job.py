"""What a study computes from each seed's key."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import member
from sbmd_jax._base.digests import digest_of_program
from sbmd_jax._base.pytree import static
from sbmd_jax._base.stamps import Stamped
from sbmd_jax._base.threefry import with_pure_draws
from sbmd_jax.engine import loop
from sbmd_jax.engine.adapter import Algorithm, stepper_of
from sbmd_jax.engine.draws import CHUNK
from sbmd_jax.engine.metrics import Metrics
from sbmd_jax.kernel.status import INVALID_STEP, OK
from sbmd_jax.kernel.stepper import Stepper, one_step

#: The streams of a run's key that make its problem and its start. The loop's count up from 0.
_METHOD_STREAM, _START_STREAM = np.uint32(2**32 - 1), np.uint32(2**32 - 2)


class Outcome(NamedTuple):
    """How a run went.

    Attributes:
        error: Its error at the end.
        code: Its status code.
        weighted: False if its output should be an average, but no step had any weight.
        traces: Each metric at each of the steps asked for, NaN where the run had failed.
    """

    error: chex.Array
    code: chex.Array
    weighted: chex.Array
    traces: dict[str, chex.Array]


class Job(Stamped):
    """A method and a start, or the functions that make them from a seed's key.

    Attributes:
        stepper: The method, unless it comes from `make`.
        make: `key -> method`, or None.
        x0: The start, unless it comes from `make_start`.
        make_start: `key -> x0`, or None.
        metrics: What to trace beside the error, if anything.
        objective: Whether the objective itself stands in for the error, as no optimum is known.
    """

    stepper: Stepper | None
    make: Callable[[jax.Array], Algorithm] | None = None
    x0: PyTree = None
    make_start: Callable[[jax.Array], PyTree] | None = None
    metrics: Metrics | None = None
    objective: bool = static(default=False)

    @property
    def is_random(self) -> bool:
        """Whether each seed has a method or a start of its own."""
        return self.make is not None or self.make_start is not None

    def instance(self, key: jax.Array) -> tuple[Stepper, PyTree]:
        """The method and the start of the run with this key."""
        key, x0 = with_pure_draws(key), self.x0
        with self.as_stamped():
            if self.make_start is not None:
                x0 = self.make_start(jax.random.fold_in(key, _START_STREAM))
            if self.make is not None:
                return stepper_of(self.make(jax.random.fold_in(key, _METHOD_STREAM))), x0
        assert self.stepper is not None
        return self.stepper, x0

    def fixed(self, key: jax.Array) -> Self:
        """The job whose every seed has the method and the start of the run with this key."""
        stepper, x0 = self.instance(key)
        x0 = stepper.checked(1, x0)[1]
        return self._replace(stepper=stepper, make=None, x0=x0, make_start=None, stamp=None)

    def restamped(self) -> Self:
        """The job with a stamp of what its functions make. It `is_traceable` if JAX could tell."""
        return self._replace(stamp=self._code.stamped(one_step).stamp) if self.is_random else self

    def program(self) -> tuple[Any, list[Any]]:
        """The jaxpr of `one_step`, as it was when the user's code was stamped, and its inputs."""
        code = self._code
        known = code.stamp and code.stamp.program
        return known or _one_step.trace(code).jaxpr, jax.tree.leaves(code)

    def digest(self) -> str:
        """Of that program."""
        stamp = self._code.stamp
        return (stamp and stamp.digest) or digest_of_program(self.program()[0])

    @property
    def _code(self) -> Any:
        return self._replace(x0=None, metrics=None) if self.is_random else self.stepper

    def outcome(
        self,
        key: jax.Array,
        num_steps: chex.Numeric,
        trace_steps: jax.Array | None = None,
        *,
        longest: int = CHUNK,
        fuse: bool = False,
        grouped: bool = False,
        halt: jax.Array | None = None,
    ) -> Outcome:
        """A whole run. A step of `trace_steps` that lies beyond its end records nothing."""
        stepper, x0 = self.instance(key)
        state, span = loop.start(stepper, key, num_steps, x0), loop.Segment(0, num_steps, halt=halt)
        stops = None
        if trace_steps is not None:
            stops = loop.Stops(trace_steps, lambda state: self.record(stepper, state))
        state, traces = loop.advance_recording(
            stepper, state, key, span, stops, longest=longest, fuse=fuse, grouped=grouped
        )
        return self.conclude(stepper, x0, stepper.commit(state), traces or {})

    def conclude(
        self, stepper: Stepper, x0: PyTree, state: PyTree, traces: dict[str, jax.Array]
    ) -> Outcome:
        """The outcome of a run from `x0` that has come to this committed state."""
        error, code = loop.conclude(stepper, state, objective=self.objective)
        blocks = getattr(member(stepper.method, "problem"), "blocks", None)
        if self.is_random and x0 is not None and blocks is not None:  # It was never checked.
            code = jnp.where(blocks.contains(x0).all(), code, INVALID_STEP)
        return Outcome(error.astype(float), code, jnp.asarray(stepper.is_weighted(state)), traces)

    def record(self, stepper: Stepper, state: PyTree) -> dict[str, jax.Array]:
        """The error and the other metrics of a state."""
        error, code = loop.conclude(stepper, state, objective=self.objective)
        values = {} if self.metrics is None else self.metrics.by_name(stepper, state)
        if "error" in values:
            raise ValueError("The trace 'error' is always there. Give yours another name.")
        values["error"] = error.astype(float)
        return {name: jnp.where(code == OK, value, jnp.nan) for name, value in values.items()}


_one_step = jax.jit(one_step)
