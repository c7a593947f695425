"""What a study computes from each seed's key."""

from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.pytree import static
from sbmd_jax._base.stamps import Stamped, stamp_of
from sbmd_jax._base.threefry import with_pure_draws
from sbmd_jax.engine import loop
from sbmd_jax.engine.draws import CHUNK
from sbmd_jax.engine.interface import Algorithm, Driver, driver_of
from sbmd_jax.engine.metrics import Metrics
from sbmd_jax.kernel.status import INVALID_STEP, OK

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
        driver: The method, unless it comes from `make`.
        make: `key -> method`, or None.
        x0: The start, unless it comes from `make_start`.
        make_start: `key -> x0`, or None.
        metrics: What to trace beside the error, if anything.
        objective: Whether the objective itself stands in for the error, as no optimum is known.
    """

    driver: Driver | None
    make: Callable[[jax.Array], Algorithm] | None = None
    x0: PyTree = None
    make_start: Callable[[jax.Array], PyTree] | None = None
    metrics: Metrics | None = None
    objective: bool = static(default=False)

    @property
    def is_random(self) -> bool:
        """Whether each seed has a method or a start of its own."""
        return self.make is not None or self.make_start is not None

    def instance(self, key: jax.Array) -> tuple[Driver, PyTree]:
        """The method and the start of the run with this key."""
        key, x0 = with_pure_draws(key), self.x0
        if self.make_start is not None:
            x0 = self.make_start(jax.random.fold_in(key, _START_STREAM))
        if self.make is not None:
            return driver_of(self.make(jax.random.fold_in(key, _METHOD_STREAM))), x0
        assert self.driver is not None
        return self.driver, x0

    def fixed(self, key: jax.Array) -> Self:
        """The job whose every seed has the method and the start of the run with this key."""
        driver, x0 = self.instance(key)
        x0 = driver.checked(1, x0)[1]
        return self._replace(driver=driver, make=None, x0=x0, make_start=None, stamp=None)

    def traceable(self) -> Self | None:
        """The job with a stamp of what its functions make; None if JAX cannot trace them."""
        stamp = stamp_of("The function that makes a method or a start", _exercise, self)
        return None if stamp.key is None else self._replace(stamp=stamp)

    def outcome(
        self,
        key: jax.Array,
        num_steps: chex.Numeric,
        trace_steps: jax.Array | None = None,
        *,
        longest: int = CHUNK,
        fuse: bool = False,
        grouped: bool = False,
    ) -> Outcome:
        """A whole run. A step of `trace_steps` that lies beyond its end records nothing."""
        driver, x0 = self.instance(key)
        state, span = loop.start(driver, key, num_steps, x0), loop.Span(0, num_steps)
        stops = None
        if trace_steps is not None:
            stops = loop.Stops(trace_steps, lambda state: self.record(driver, state))
        state, traces = loop.advance_recording(
            driver, state, key, span, stops, longest=longest, fuse=fuse, grouped=grouped
        )
        return self.conclude(driver, x0, driver.settle(state), traces or {})

    def conclude(
        self, driver: Driver, x0: PyTree, state: PyTree, traces: dict[str, jax.Array]
    ) -> Outcome:
        """The outcome of a run from `x0` that has come to this settled state."""
        error, code = loop.conclude(driver, state, objective=self.objective)
        blocks = getattr(getattr(driver.method, "problem", None), "blocks", None)
        if self.is_random and x0 is not None and blocks is not None:  # It was never checked.
            code = jnp.where(blocks.contains(x0).all(), code, INVALID_STEP)
        return Outcome(error.astype(float), code, driver.is_weighted(state), traces)

    def record(self, driver: Driver, state: PyTree) -> dict[str, jax.Array]:
        """The error and the other metrics of a state."""
        error, code = loop.conclude(driver, state, objective=self.objective)
        values = {} if self.metrics is None else self.metrics.by_name(driver, state)
        if "error" in values:
            raise ValueError("The trace 'error' is always there. Give yours another name.")
        values["error"] = error.astype(float)
        return {name: jnp.where(code == OK, value, jnp.nan) for name, value in values.items()}


def _exercise(job: Job) -> PyTree:
    """Make an instance, and take a step with it."""
    key, count = jax.random.key(0), jnp.ones((), int)
    driver, x0 = job.instance(key)
    state = driver.init(key, count, x0)
    state = driver.advance(state, driver.draw(key, count, state), driver.sample(key))
    return state, loop.conclude(driver, driver.settle(state), objective=job.objective)
