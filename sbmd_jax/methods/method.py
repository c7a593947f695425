"""A method: the kernel, with a rule for the steps and an order for the blocks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._arrays import PyTree, all_finite, is_traced
from sbmd_jax._checks import as_count, as_key, require
from sbmd_jax._struct import Struct, static
from sbmd_jax._threefry import with_unrolled_keys
from sbmd_jax.methods import kernel, tails
from sbmd_jax.methods.kernel import State
from sbmd_jax.methods.orders import Order
from sbmd_jax.methods.planning import Plan, make_plan
from sbmd_jax.methods.rule import Rule
from sbmd_jax.methods.setting import NoBoundError, Setting
from sbmd_jax.methods.status import DIVERGED, INVALID_STEP, OK, Status
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.oracles import Block
from sbmd_jax.problem.problem import Problem


class Method(Struct):
    """A variant of SBMD on one problem, as made by `nonsmooth`, `composite` and their kin.

    It is a pytree, and `init`, `step`, `update`, `iterate`, `output`, `status` and `error` are
    pure functions that work under `jit`, `lax.scan`, `vmap` and `grad`.

    Attributes:
        problem: The problem.
        name: The name of the function that made the method.
    """

    problem: Problem
    name: str = static()
    _rule: Rule
    _order: Order
    #: Each block's factor on the step size, or None.
    _multiplier: Any
    _batch_size: int | None = static()
    #: Without averaging, the output is the last iterate.
    _averaging: bool = static(default=True)

    def __post_init__(self) -> None:
        if self._batch_size is not None:
            self._set(_batch_size=as_count("batch_size", self._batch_size))

    def __repr__(self) -> str:
        return f"<{self.name} method on {self.problem.blocks.num_blocks} blocks>"

    def init(self, key: jax.Array, num_steps: Any, x0: PyTree = None) -> State:
        """The state before the first step.

        Args:
            key: Draws what is fixed for a whole run, such as the step that `nonconvex` returns.
            num_steps: The horizon, which constant steps depend on. It may be traced.
            x0: The start; by default the minimiser of the mirror map. Its dtype is kept.
        """
        num_steps, x0 = self._checked(num_steps, x0)
        return _init(self, as_key(key), num_steps, x0)

    def sample(self, key: jax.Array) -> PyTree:
        """One batch for `step`. A mini-batch has a first axis of length `batch_size`."""
        sample, size = self.problem.sample, self._batch_size
        if sample is None:
            return None

        def draw(key: jax.Array) -> PyTree:
            return sample(key) if size is None else jax.vmap(sample)(jax.random.split(key, size))

        with advice("sample"):
            return with_unrolled_keys(draw, as_key(key))

    def step(self, state: State, key: jax.Array, batch: PyTree = None) -> State:
        """One step, on a block drawn with `key`."""
        return _step(self, state, as_key(key), batch)

    def update(self, state: State, i: Any, batch: PyTree = None) -> State:
        """One step, on block `i`. A traced `i` that is out of range fails the run's status."""
        count = self.problem.blocks.num_blocks
        if jnp.shape(i) != () or not jnp.issubdtype(jnp.result_type(i), jnp.integer):
            raise TypeError(f"i must be one integer, the number of a block, got {i!r}.")
        require("i", i, lambda i: (i >= 0) & (i < count), f"a block number from 0 to {count - 1}")
        return _update(self, state, i, batch)

    def iterate(self, state: State) -> PyTree:
        """The current search point."""
        return _iterate(self, state)

    def output(self, state: State) -> PyTree:
        """The point that the theorem is about, for the steps taken so far."""
        return _read(self, state)[0]

    def status(self, state: State) -> Status:
        """Whether the run is sound so far."""
        return Status(_read(self, state)[1])

    def error(self, state: State) -> jax.Array:
        """What `bound` bounds: the output's excess objective, or its squared projected gradient."""
        return _error(self, state)

    def bound(self, num_steps: int, x0: PyTree = None) -> float:
        """The theorem's bound on the mean of `error` after a run of `num_steps` from `x0`.

        Raises:
            NoBoundError: If a hypothesis of the theorem fails or a constant is missing.
        """
        setting, num_steps = self._setting(x0), as_count("num_steps", num_steps)
        self._rule.check(num_steps)
        return float(self._rule.bound(setting, num_steps))

    def tail_bound(
        self, num_steps: int, probability: float, x0: PyTree = None, *, theorem: str | None = None
    ) -> float:
        """The error that a run of `num_steps` from `x0` exceeds with at most this probability.

        The theorems cover `nonsmooth` and `strongly_convex`, on a bounded set, with
        `Constants(light_tails=True)`.

        Args:
            num_steps: The horizon.
            probability: The chance of a larger error, such as 0.01.
            x0: The start; by default the minimiser of the mirror map.
            theorem: `"thm2.6a"`, `"cor2.7a"`, `"thm2.6b"`, `"cor2.7b"` or `"sharp"` (the `1 / N`
                bound of `strongly_convex`); by default the least of those that apply. `"markov"`
                is `bound / probability`, which holds for every variant and for heavy tails.

        Raises:
            NoBoundError: If a hypothesis of the theorem fails or a constant is missing.

        Examples:
            >>> import sbmd_jax as sbmd
            >>> problem = sbmd.Problem(
            ...     sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=4, block_size=1),
            ...     loss=lambda x, batch: (x**2).sum() / 2,
            ...     constants=sbmd.Constants(M=1.0, mu=1.0, light_tails=True),
            ... )
            >>> round(sbmd.strongly_convex(problem).tail_bound(10**6, 1e-9), 4)
            0.0179
        """
        probability = tails.as_probability(probability)
        if theorem is not None and theorem not in tails.THEOREMS:
            names = ", ".join(map(repr, tails.THEOREMS))
            raise ValueError(f"theorem must be one of {names}; got {theorem!r}.")
        if theorem == "markov":
            return self.bound(num_steps, x0) / probability
        setting, num_steps = self._setting(x0), as_count("num_steps", num_steps)
        self._rule.check(num_steps)
        return float(tails.choose(self._rule.tail_bounds(setting, num_steps, probability), theorem))

    def plan(
        self,
        accuracy: float,
        probability: float | None = None,
        x0: PyTree = None,
        *,
        theorem: str | None = None,
    ) -> Plan:
        """The fewest steps for which `bound`, or `tail_bound` at `probability`, is `<= accuracy`.

        The plan keeps the method's batch size. A `nonconvex` method without one gets the size
        that leaves half of the accuracy to the noise. With a schedule the steps are found to 0.1%.

        Raises:
            NoBoundError: If there is no bound, or it never falls to `accuracy`.

        Examples:
            >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
            >>> problem = sbmd.Problem(
            ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
            ...     block_grad=lambda x, i, batch: jnp.cos(x[i]) + batch,
            ...     sample=jax.random.normal,
            ...     constants=sbmd.Constants(L=1.0, sigma=1.0, Delta=2.0),
            ... )
            >>> sbmd.nonconvex(problem).plan(accuracy=0.125)
            Plan(num_steps=128, batch_size=32)
        """
        accuracy = tails.as_accuracy(accuracy)
        if probability is None and theorem is not None:
            raise ValueError("theorem names a tail bound, so it needs a probability too.")

        def bound(num_steps: int, batch_size: int | None) -> float:
            method = self._replace(_batch_size=batch_size)
            if probability is None:
                return method.bound(num_steps, x0)
            return method.tail_bound(num_steps, probability, x0, theorem=theorem)

        has_floor = self.name == "nonconvex"
        return make_plan(bound, self._rule, accuracy, self._batch_size, has_floor)

    def _read(self, state: State) -> tuple[PyTree, jax.Array]:
        """The output and the status code of a committed state."""
        x = state.stale
        if self._averaging:
            x = kernel.average(self.problem.blocks, x, state.records, state.total)
        overflowed = (state.code == OK) & ~all_finite((x, state.stale))
        return x, jnp.where(overflowed, DIVERGED, state.code)

    def _error(self, state: State, x: PyTree) -> jax.Array:
        return self.problem.error(x)

    def _setting(self, x0: PyTree = None) -> Setting:
        """The constants for a bound."""
        if is_traced(self, x0):
            raise TypeError("Bounds are computed in float64 NumPy. Call this outside jit and vmap.")
        if not self._order.independent and self.problem.blocks.num_blocks > 1:
            raise NoBoundError("Cyclic and shuffled orders carry no bound. Use order='random'.")
        x0 = None if x0 is None else self.problem.blocks._feasible(x0, "x0")
        return Setting(self.problem, self._order.probabilities, self._batch_size, x0, NoBoundError)

    def _checked(self, num_steps: Any, x0: PyTree) -> tuple[Any, PyTree]:
        """The arguments of `init`, after every check that their values allow."""
        if not is_traced(num_steps):
            num_steps = as_horizon(num_steps)
            self._rule.check(num_steps)
        return num_steps, None if x0 is None else self.problem.blocks._feasible(x0, "x0")

    def _refreshed(self, state: State, since: Any) -> State:
        """The committed state, its cache recomputed if that fell due in the last `since` steps."""
        state, oracle = kernel.commit(self.problem, state), self.problem.oracle
        if state.cache is None:
            return state
        period = int(np.clip(oracle.refresh_passes * self.problem.blocks.num_blocks, 256, 2**30))
        due = kernel.in_any_lane((state.steps % period < since) & (state.steps >= period))
        cache = lax.cond(due, lambda _: oracle.refresh(state.stale), lambda c: c, state.cache)
        return state._replace(cache=cache)

    def _advance(self, state: State, i: jax.Array, batch: PyTree) -> State:
        """`update` with no checks and no refresh, for loops that do those between chunks."""
        return self._propose(kernel.commit(self.problem, state), i, batch)

    def _check_batch(self, batch: PyTree) -> None:
        size = self._batch_size
        if batch is None and self.problem.sample is not None:
            raise ValueError(
                "batch is None, but the problem is stochastic. Pass method.sample(key)."
            )
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(batch)]
        if size is not None and any(shape[:1] != (size,) for shape in shapes):
            raise ValueError(
                f"With batch_size={size}, batch needs a first axis of that length, got {shapes}."
            )

    def _propose(self, state: State, i: jax.Array, batch: PyTree) -> State:
        self._check_batch(batch)
        problem, single = self.problem, self._batch_size is None or not jax.tree.leaves(batch)

        def gradient(number: int, j: jax.Array, block: Block) -> jax.Array:
            def one(sample: PyTree) -> jax.Array:
                where = (problem.blocks, number, j, state.stale, block)
                return problem.oracle._gradient(*where, sample, state.cache)

            return one(batch) if single else jax.vmap(one)(batch).mean(axis=0)

        return kernel.propose(problem, self._rule, state, i, gradient, self._multiplier)


def as_horizon(num_steps: Any) -> int:
    """A number of steps that the counter can hold."""
    num_steps = as_count("num_steps", num_steps)
    limit = int(jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max) - 2**16
    if num_steps > limit:
        raise ValueError(
            f"num_steps = {num_steps:,} overflows the step counter, whose limit is {limit:,}. "
            "Take fewer steps, or enable jax_enable_x64 for a 64-bit counter."
        )
    return num_steps


# Compiled, so that stepping by hand is quick, and inlined, so that a loop sees no calls.
_compiled = functools.partial(jax.jit, inline=True)


@_compiled
def _step(method: Method, state: State, key: jax.Array, batch: PyTree) -> State:
    i = with_unrolled_keys(lambda key: method._order.draw(key, state.steps, state.order_seed), key)
    return method._propose(method._refreshed(state, since=1), i, batch)


@_compiled
def _update(method: Method, state: State, i: jax.Array, batch: PyTree) -> State:
    stray = (state.code == OK) & ((i < 0) | (i >= method.problem.blocks.num_blocks))
    state = state._replace(code=jnp.where(stray, INVALID_STEP, state.code))
    return method._propose(method._refreshed(state, since=1), jnp.asarray(i, jnp.int32), batch)


@_compiled
def _iterate(method: Method, state: State) -> PyTree:
    return kernel.commit(method.problem, state).stale


@_compiled
def _read(method: Method, state: State) -> tuple[PyTree, jax.Array]:
    return method._read(kernel.commit(method.problem, state))


@_compiled
def _error(method: Method, state: State) -> jax.Array:
    return method._error(state, method.output(state))


@_compiled
def _init(method: Method, key: jax.Array, num_steps: Any, x0: PyTree) -> State:
    problem, rule = method.problem, method._rule
    x = problem.blocks.start() if x0 is None else x0
    clock = rule.start(jax.random.fold_in(key, 0), jnp.asarray(num_steps).astype(int))
    order_seed = method._order.seed(jax.random.fold_in(key, 1))
    return kernel.first_state(problem, rule, x, clock, order_seed, method._averaging)
