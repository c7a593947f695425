"""A method, and `from_rule`, which makes one."""

import functools
from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import as_count, as_key, require
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.kernel.calls import check_rule
from sbmd_jax.kernel.core import Core, failing
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch
from sbmd_jax.kernel.orders import checked_probabilities, make_order
from sbmd_jax.kernel.per_block import PerBlockSteps
from sbmd_jax.kernel.rows import require_rows, screened
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.state import State, for_each_run, require_one_run
from sbmd_jax.kernel.status import INVALID_STEP, Status
from sbmd_jax.kernel.weights import Averaging, reweighted
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory import tails
from sbmd_jax.theory.planning import Plan, make_plan
from sbmd_jax.theory.symbols import Symbols


def from_rule(
    rule: Rule,
    problem: Problem,
    *,
    name: str | None = None,
    probabilities: ArrayLike | None = None,
    order: str = "random",
    batch_size: BatchSize = None,
    averaging: Averaging = True,
) -> "Method":
    """Put a `Rule` on the kernel: a method whose step costs O(block), like the built-in ones.

    Args:
        rule: The rule.
        problem: The problem.
        name: The method's name in tables and plots; by default that of the rule's class.
        probabilities: The chance of drawing each block; uniform by default.
        order: `"random"`, or `"cyclic"` or `"shuffled"`, which carry no bound.
        batch_size: How many samples each step averages. For sizes that vary, a list whose last
            entry holds from then on, or a bounded function of the count.
        averaging: True outputs the average with the rule's weights, and False the last iterate.
            `"uniform"`, `"linear"`, `"suffix"` (the last half) or a function of the count give
            other weights. A rule that defines `output` keeps no average.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> class Plain(sbmd.Rule):
        ...     gamma: float
        ...
        ...     def schedule(self, shared, k):
        ...         return sbmd.Step(stepsize=self.gamma, weight=self.gamma), shared
        >>> sbmd.from_rule(Plain(0.01), sbmd.models.noisy_l1(num_blocks=10))
        <Plain method on 10 blocks>
    """
    check_rule(rule)
    b = Symbols(problem).b
    return Method(
        problem,
        type(rule).__name__ if name is None else name,
        MiniBatch.of(batch_size),
        reweighted(rule, averaging),
        make_order(order, b, checked_probabilities(probabilities, b, order)),
        averaging=bool(averaging) and not rule.defines("output"),
    )


class Method(Core):
    """A rule on one problem, as made by `nonsmooth`, `composite`, `from_rule` and their kin.

    It is a pytree, and `init`, `sample`, `step`, `update`, `iterate`, `output`, `status` and
    `error` are pure functions that work under `jit`, `lax.scan`, `vmap` and `grad`.

    Attributes:
        problem: The problem.
        name: The name of the function or the rule that made the method.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_rule" in state:  # In older pickles these two were fields of the method.
            state = state | {"mini_batch": MiniBatch.of(state.pop("_batch_size"))}
            if (factors := state.pop("_multiplier")) is not None:
                state["_rule"] = PerBlockSteps(state["_rule"], factors)
        super().__setstate__(state)

    def init(self, key: jax.Array, num_steps: chex.Numeric, x0: PyTree = None) -> State:
        """The state before the first step.

        Args:
            key: Draws what is fixed for a whole run, such as the step that `nonconvex` returns.
            num_steps: The horizon, which constant steps depend on. It may be traced.
            x0: The start; by default the minimiser of the mirror map. Its dtype is kept.
        """
        num_steps, x0 = self.checked(num_steps, x0)
        return _init(self, as_key(key), num_steps, x0)

    def step(self, state: State, key: jax.Array, batch: PyTree = None) -> State:
        """One step, on a block drawn with `key`."""
        if batch is not None:
            self.warn_of_noise()
            require_rows(self, "batch", batch)
        return _step(self, state, as_key(key), batch)

    def update(self, state: State, i: int | jax.Array, batch: PyTree = None) -> State:
        """One step, on block `i`. A traced `i` that is out of range fails the run's status."""
        count = self.problem.blocks.num_blocks
        if jnp.shape(i) != () or not jnp.issubdtype(jnp.result_type(i), jnp.integer):
            raise TypeError(f"i must be one integer, the number of a block, got {i!r}.")
        require("i", i, lambda i: (i >= 0) & (i < count), f"a block number from 0 to {count - 1}")
        if batch is not None:
            self.warn_of_noise()
            require_rows(self, "batch", batch)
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
        symbols, num_steps = self.symbols(x0), as_count("num_steps", num_steps)
        self.rule.check(num_steps)
        return float(self.rule.bound(symbols, num_steps))

    def tail_bound(
        self, num_steps: int, probability: float, x0: PyTree = None, *, theorem: str | None = None
    ) -> float:
        """The error that a run of `num_steps` from `x0` exceeds with at most this probability.

        It is the least of the bounds that apply, and no more than the largest possible error.
        All but Markov's need light tails: `Constants(light_tails=True)` for `nonsmooth` and
        `strongly_convex`, and `light_sigma` and `H` for the composite variants. To learn why a
        theorem does not apply, ask for it by name.

        Args:
            num_steps: The horizon.
            probability: The chance of a larger error, such as 0.01.
            x0: The start; by default the minimiser of the mirror map.
            theorem: One bound alone. `"closed_form"` and `"recursion"` are the sharp ones,
                `"markov"` is `bound / probability`, and `"largest_error"` is the cap. The paper's
                are `"thm2.6a"`, `"cor2.7a"`, `"thm2.6b"` and `"cor2.7b"`, and `"sharp"` is a
                looser `1 / N` bound for `strongly_convex`.

        Raises:
            NoBoundError: If a hypothesis of the theorem fails or a constant is missing.

        Examples:
            >>> import sbmd_jax as sbmd
            >>> problem = sbmd.Problem(
            ...     sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=4, block_size=1),
            ...     loss=lambda x, batch: (x**2).sum() / 2,
            ...     constants=sbmd.Constants(M=1.0, mu=1.0, light_tails=True),
            ... )
            >>> round(sbmd.strongly_convex(problem).tail_bound(10**4, 1e-9), 2)
            0.04
        """
        return tail_curve(self, num_steps, [probability], x0, theorem=theorem)[0]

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

        size, varies = self.mini_batch.size, self.mini_batch.schedule is not None

        def bound(num_steps: int, batch_size: int | None) -> float:
            method = self if varies else self._replace(mini_batch=MiniBatch.of(batch_size))
            if probability is None:
                return method.bound(num_steps, x0)
            return method.tail_bound(num_steps, probability, x0, theorem=theorem)

        return make_plan(
            bound,
            accuracy,
            size,
            closed_form=self.rule.closed_form and not varies,
            has_floor=self.rule.has_noise_floor and not varies,
        )


def tail_curve(
    method: Core,
    num_steps: int,
    probabilities: Sequence[float],
    x0: PyTree = None,
    *,
    theorem: str | None = None,
) -> list[float]:
    """`Method.tail_bound` at each of these probabilities, for little more than the cost of one."""
    probabilities = [tails.as_probability(probability) for probability in probabilities]
    if theorem is not None and theorem not in tails.THEOREMS:
        names = ", ".join(map(repr, tails.THEOREMS))
        raise ValueError(f"theorem must be one of {names}; got {theorem!r}.")
    symbols, num_steps = method.symbols(x0), as_count("num_steps", num_steps)
    method.rule.check(num_steps)

    def at(probability: float) -> float:
        def markov() -> float:
            return float(symbols.kept(method.rule.bound, num_steps)) / probability

        if theorem == "markov":
            return markov()
        bounds = {**method.rule.tail_bounds(symbols, num_steps, probability)}
        bounds.setdefault("markov", markov)
        return tails.least(bounds) if theorem is None else tails.named(bounds, theorem)

    return [at(probability) for probability in probabilities]


# Compiled, so that stepping by hand is quick, and inlined, so that a loop sees no calls.
_compiled = functools.partial(jax.jit, inline=True)


@_compiled
def _init(method: Method, key: jax.Array, num_steps: chex.Numeric, x0: PyTree) -> State:
    return method.unchecked_init(key, num_steps, x0)


@_compiled
def _step(method: Method, state: State, key: jax.Array, batch: PyTree) -> State:
    require_one_run(state)
    i = with_unrolled_keys(lambda key: method.order.draw(key, state.steps, state.order_seed), key)
    if type(method).update is not Method.update:
        return method.update(state, i, batch)
    state = screened(method, state, batch)
    return method.propose(method.upkeep(state), i, batch)


@_compiled
def _update(method: Method, state: State, i: jax.Array, batch: PyTree) -> State:
    require_one_run(state)
    state = failing(state, (i < 0) | (i >= method.problem.blocks.num_blocks), INVALID_STEP)
    state = screened(method, state, batch)
    return method.propose(method.upkeep(state), jnp.asarray(i, jnp.int32), batch)


@_compiled
@for_each_run
def _iterate(method: Method, state: State) -> PyTree:
    return method.commit(state).stale


@_compiled
@for_each_run
def _read(method: Method, state: State) -> tuple[PyTree, jax.Array]:
    return method.read(method.commit(state))


@_compiled
@for_each_run
def _error(method: Method, state: State) -> jax.Array:
    return method.error_at(state, method.output(state))
