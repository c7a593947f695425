"""One face for the built-in methods and for any object with the method interface."""

import contextlib
from collections.abc import Hashable
from typing import Any, Protocol, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from sbmd_jax._base.arrays import PyTree, all_finite
from sbmd_jax._base.checks import require_positive
from sbmd_jax._base.pytree import Struct, definer, is_ours, static
from sbmd_jax._base.stamps import Stamped, stamp_of
from sbmd_jax.kernel import rows, upkeep
from sbmd_jax.kernel.core import BaseMethod, as_horizon
from sbmd_jax.kernel.cost import Cost
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.packing import Packing
from sbmd_jax.kernel.state import State
from sbmd_jax.kernel.status import DIVERGED, OK

#: A `Method` whose class redefines one of these is driven through them.
_PUBLIC = ("init", "step", "update", "iterate", "output", "status", "error")


class Algorithm(Protocol):
    """What `run`, `study` and `rare_event` need of a method.

    It must also have `sample(key)` and `error(state)`, or a `problem` that supplies them.
    """

    def init(self, key: jax.Array, num_steps: chex.Numeric) -> Any: ...

    def step(self, state: Any, key: jax.Array, batch: PyTree) -> Any: ...

    def output(self, state: Any) -> PyTree: ...


class Driver(Stamped):
    """Drives an `Algorithm`.

    A step is cut in two: `draw` turns keys into inputs, many steps at a time and outside the inner
    loop, and `advance` consumes one step's inputs.
    """

    held: Any

    @property
    def method(self) -> Any:
        return self.held.method if isinstance(self.held, _Opaque | _Parts) else self.held

    def checked(self, num_steps: int, x0: PyTree) -> tuple[int, PyTree]:
        """The arguments of `init`, validated before they are traced."""
        num_steps = as_horizon(num_steps)
        if isinstance(self.held, BaseMethod):
            x0 = self.held.checked(num_steps, x0)[1]
        return num_steps, x0

    def cost(self) -> Cost:
        """The passes that the steps take: one each, unless the method says otherwise."""
        if isinstance(self.held, BaseMethod):
            return self.held.cost()
        passes = getattr(self.method, "passes_per_step", 1.0)
        require_positive("passes_per_step", passes)
        return Cost(float(passes))

    def given(self, batch: PyTree) -> Self:
        """The driver for a run whose batches, like this one, come from the caller."""
        method = self.held
        if not isinstance(method, BaseMethod):
            return self
        method.warn_of_noise()
        if method.mini_batch.size is not None:
            batch = jax.tree.map(lambda leaf: leaf[0] if np.ndim(leaf) else leaf, batch)
        return self._replace(held=method._replace(problem=method.problem.restamped(batch)))

    def require_rows(self, batches: PyTree, steps: int) -> None:
        """Raise if the caller's batches for some first steps name rows that do not exist."""
        if isinstance(self.held, BaseMethod):
            rows.require_rows(self.held, "batches", batches, steps)

    def screened(self, state: PyTree, batch: PyTree) -> PyTree:
        """The state, failed if the caller's batch is unfit and `advance` would not notice."""
        return state

    def packing(self, x0: PyTree) -> Packing | None:
        """The same method on fewer leaves, if it would compile much faster there."""
        return None

    def init(self, key: jax.Array, num_steps: chex.Numeric, x0: PyTree = None) -> PyTree:
        return self.method.init(key, num_steps, **({} if x0 is None else {"x0": x0}))

    def sample(self, key: jax.Array) -> PyTree:
        owner = self.method if hasattr(self.method, "sample") else self.method.problem
        return None if owner.sample is None else owner.sample(key)

    def draw(self, key: jax.Array, steps: jax.Array, state: PyTree) -> jax.Array:
        """What the step after `steps` steps needs of its key."""
        return key

    def advance(self, state: PyTree, drawn: jax.Array, batch: PyTree) -> PyTree:
        """One step. A loop over these must call `between_chunks` every thousand steps or so."""
        return self.method.step(state, drawn, batch)

    def between_chunks(self, state: PyTree, since: chex.Numeric) -> PyTree:
        """The upkeep that `advance` leaves out, after `since` steps."""
        return state

    def periods(self, state: PyTree) -> list[chex.Numeric]:
        """Upkeep falls on multiples of these numbers of steps, which end the *legs* of a run."""
        return []

    def start_leg(self, state: PyTree) -> PyTree:
        """All upkeep that is due before the next step."""
        return state

    def propose(self, state: PyTree, drawn: jax.Array, batch: PyTree) -> PyTree:
        """One step from a settled state, with no upkeep at all."""
        return self.advance(state, drawn, batch)

    def settle(self, state: PyTree) -> PyTree:
        """An equivalent state that can be read without copying it."""
        return state

    def failed(self, state: PyTree) -> jax.Array:
        """Whether going on is known to be pointless. This must be cheap."""
        return jnp.array(False)

    def iterate(self, state: PyTree) -> PyTree:
        """The search point of a settled state, or its output if the method names none."""
        return getattr(self.method, "iterate", self.method.output)(state)

    def output(self, state: PyTree) -> tuple[PyTree, jax.Array]:
        """The output of a settled state, and its status code."""
        x = self.method.output(state)
        code = self.method.status(state).code if hasattr(self.method, "status") else OK
        return x, jnp.where((code == OK) & ~all_finite(x), DIVERGED, code).astype(jnp.int32)

    def error(self, state: PyTree, x: PyTree) -> jax.Array:
        """The error of a state whose output is `x`."""
        if hasattr(self.method, "error"):
            return self.method.error(state)
        return self.method.problem.error(x)

    def is_weighted(self, state: PyTree) -> jax.Array:
        """False if the output should be an average, but no step has had any weight."""
        return jnp.asarray(not isinstance(self.held, BaseMethod) or self.held.is_weighted(state))


class _Native(Driver):
    """Draws the block outside the inner loop, and keeps upkeep out of it."""

    held: Method

    def screened(self, state: State, batch: PyTree) -> State:
        return rows.screened(self.held, state, batch)

    def packing(self, x0: PyTree) -> Packing | None:
        return Packing.of(self.held, x0)

    def draw(self, key: jax.Array, steps: jax.Array, state: State) -> jax.Array:
        return self.held.order.draw(key, steps, state.order_seed)

    def advance(self, state: State, drawn: jax.Array, batch: PyTree) -> State:
        method = self.held
        state = upkeep.with_refreshed_blocks(method.problem, method.rule, method.commit(state))
        return method.propose(state, drawn, batch)

    def between_chunks(self, state: State, since: chex.Numeric) -> State:
        if upkeep.cache_period(self.held.problem, state) is None:
            return state
        return upkeep.with_fresh_cache(self.held.problem, self.held.commit(state), since)

    def periods(self, state: State) -> list[chex.Numeric]:
        periods = (upkeep.cache_period(self.held.problem, state), self.held.rule.period)
        return [jnp.asarray(period).astype(int) for period in periods if period is not None]

    def start_leg(self, state: State) -> State:
        return self.held.upkeep(state)

    def propose(self, state: State, drawn: jax.Array, batch: PyTree) -> State:
        return self.held.propose(state, drawn, batch)

    def settle(self, state: State) -> State:
        return self.held.commit(state)

    def failed(self, state: State) -> jax.Array:
        return state.code != OK

    def iterate(self, state: State) -> PyTree:
        return state.stale

    def output(self, state: State) -> tuple[PyTree, jax.Array]:
        return self.held.read(state)

    def error(self, state: State, x: PyTree) -> jax.Array:
        return self.held.error_at(state, x)


class _Parts(Struct):
    """Someone else's pytree. Arrays and floats are traced. Integers may be shapes, and are not."""

    traced: list[chex.Numeric | None]
    fixed: tuple[Hashable, ...] = static()
    treedef: PyTreeDef = static()

    @classmethod
    def of(cls, method: Algorithm) -> Self:
        leaves, treedef = jax.tree.flatten(method)
        kinds = float | np.floating | np.ndarray | jax.Array
        traced = [leaf if isinstance(leaf, kinds) else None for leaf in leaves]
        fixed = tuple(None if isinstance(leaf, kinds) else leaf for leaf in leaves)
        return cls(traced, fixed, treedef)

    @property
    def method(self) -> Algorithm:
        pairs = zip(self.traced, self.fixed, strict=True)
        return self.treedef.unflatten(fixed if leaf is None else leaf for leaf, fixed in pairs)


class _Identity:
    """Equal only to itself, so that a mutable object is never matched with a stale program."""

    def __init__(self, value: Algorithm) -> None:
        self.value = value


class _Opaque(Struct):
    """An object that is no pytree. Its data is baked into the compiled program."""

    identity: _Identity = static()

    @property
    def method(self) -> Algorithm:
        return self.identity.value


def driver_of(method: Algorithm | Driver) -> Driver:
    """The driver of a method. Make it once for a job: one that is no pytree compiles for each."""
    if isinstance(method, Driver):
        return method
    if isinstance(method, Method) and is_ours(definer(method, *_PUBLIC)):
        return _Native(method)
    missing = [name for name in ("init", "step", "output") if not hasattr(method, name)]
    if not hasattr(method, "problem") and not hasattr(method, "sample"):
        missing.append("problem")
    if missing:
        remedy = " Put a Rule on a problem with from_rule." * hasattr(method, "schedule")
        remedy += " For several methods, use compare." * isinstance(method, list | tuple | dict)
        raise TypeError(
            f"method must be a method such as nonsmooth(problem), or an object with the same "
            f"interface, but this {type(method).__name__} lacks {', '.join(missing)}.{remedy}"
        )
    if is_ours(type(method)):
        return Driver(method)
    if not jax.tree_util.all_leaves([method]):
        driver = Driver(method if isinstance(method, Struct) else _Parts.of(method))
        stamp = stamp_of("The method", _exercise, driver)
        # Without a trace, its code may need its fields as plain numbers.
        if stamp.key is not None or isinstance(method, Struct):
            return driver._replace(stamp=stamp)
    return Driver(_Opaque(_Identity(method)))


def _exercise(driver: Driver) -> list[PyTree]:
    """Call each function of a method once."""
    key = jax.random.key(0)
    state = driver.advance(driver.init(key, jnp.ones((), int)), key, driver.sample(key))
    results = [state, driver.output(state)]
    with contextlib.suppress(AttributeError, ValueError):  # `run` needs no error.
        results.append(driver.error(state, results[1][0]))
    return results
