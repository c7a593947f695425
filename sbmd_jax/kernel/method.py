"""A method, and `from_rule`, which makes one."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import PyTree, all_finite, is_traced
from sbmd_jax._base.checks import as_count, as_key, require
from sbmd_jax._base.pytree import static
from sbmd_jax._base.stamps import holds_foreign_code
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.kernel import calls, upkeep
from sbmd_jax.kernel.calls import check_rule
from sbmd_jax.kernel.cost import Cost
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch
from sbmd_jax.kernel.orders import Order, checked_probabilities, make_order
from sbmd_jax.kernel.per_block import PerBlockSteps
from sbmd_jax.kernel.rows import require_rows, screened
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.state import Record, State, first_state, for_each_run, require_one_run
from sbmd_jax.kernel.status import DIVERGED, INVALID_STEP, Status
from sbmd_jax.kernel.step import commit, propose
from sbmd_jax.kernel.stepper import BaseMethod, failing
from sbmd_jax.kernel.weights import Averaging, reweighted
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory import tails
from sbmd_jax.theory.planning import Plan, make_plan
from sbmd_jax.theory.symbols import NoBoundError, Symbols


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


class Method(BaseMethod):
    """A rule on one problem, as made by `nonsmooth`, `composite`, `from_rule` and their kin.

    It is a pytree, and `init`, `sample`, `step`, `update`, `iterate`, `output`, `status` and
    `error` are pure functions that work under `jit`, `lax.scan`, `vmap` and `grad`.

    Attributes:
        problem: The problem.
        name: The name of the function or the rule that made the method.
    """

    rule: Rule
    order: Order
    #: Whether the output is the weighted average, and not that of the rule.
    averaging: bool = static(default=True)
    #: What the rule asks of the oracle.
    needs: calls.Needs = dataclasses.field(
        default=calls.Needs(), init=False, metadata={"static": True}
    )

    def __post_init__(self) -> None:
        rule, problem = self.rule, self.problem
        if rule.defines("init_block") or holds_foreign_code(rule):
            self._set(needs=calls.needs_of(rule, problem.blocks))
        self._set(stamp=self.restamped().stamp)
        if self.needs.sequences is not None and not problem.oracle.affine:
            cache = jax.eval_shape(lambda: problem.oracle.refresh(problem.blocks.zeros()))
            if cache is not None:
                warnings.warn(
                    f"{self.name} takes gradients away from the iterate, so each step recomputes "
                    f"the whole cache of {type(problem.oracle).__name__}. If the cache is an "
                    "affine function of x, set affine = True in that class.",
                    stacklevel=4,
                )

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

    # The members of a `Stepper`, and what the extensions build on

    @property
    def averages_gradient_points(self) -> bool:
        """Whether the output is a weighted average of the points where gradients were taken."""
        return self.averaging and not self.rule.weighs_result and self.needs.sequences is None

    def checked(self, num_steps: chex.Numeric, x0: PyTree) -> tuple[chex.Numeric, PyTree]:
        num_steps, x0 = super().checked(num_steps, x0)
        if not is_traced(num_steps):
            self.rule.check(int(num_steps))
        return num_steps, x0

    def cost(self) -> Cost:
        cost, blocks = super().cost(), self.problem.blocks
        sizes = np.empty(blocks.num_blocks)
        for number, family in enumerate(blocks.families):
            sizes[blocks.numbers(number)] = math.prod(family.shape)
        share = np.sum(np.asarray(self.order.probabilities) * sizes) / sizes.sum()
        cost = cost._replace(per_step=float(cost.per_step * share * self.needs.num_gradients))
        if self.rule.period is None:
            return cost
        known = 1.0 if self.problem.sample is None else self.problem.oracle.exact_passes
        return cost._replace(
            period=int(self.rule.period), per_refresh=self.rule.refresh_cost or known
        )

    def warn_of_noise(self) -> None:
        constants = self.problem.constants
        unknown = self.problem.sample is None and constants.sigma is None
        if unknown and self.rule.uses_sigma and constants.L is not None:
            warnings.warn(
                f"The problem has no sample and no sigma, so {self.name} takes its gradients for "
                "exact, in its default step and in its bound. If these batches bring noise, pass "
                "Constants(sigma=...); if they do not, pass sigma=0.",
                stacklevel=3,
            )

    def start(self, key: jax.Array, num_steps: chex.Numeric, x0: PyTree) -> State:
        horizon = jnp.asarray(num_steps).astype(int)
        with self.as_stamped():
            return first_state(
                self.problem,
                self.rule,
                self.problem.blocks.start() if x0 is None else x0,
                calls.init(self.rule, jax.random.fold_in(key, 0), horizon),
                averaging=self.averaging,
                sequences=self.needs.sequences,
                order_seed=self.order.seed(jax.random.fold_in(key, 1)),
            )

    def draw(self, key: jax.Array, steps: jax.Array, state: State) -> jax.Array:
        return self.order.draw(key, steps, state.order_seed)

    def commit(self, state: State) -> State:
        with self.as_stamped():
            return commit(self.problem, state)

    def periods(self, state: State) -> list[jax.Array]:
        periods = (upkeep.cache_period(self.problem, state), self.rule.period)
        return [jnp.asarray(period).astype(int) for period in periods if period is not None]

    def recomputed(self, state: State, since: chex.Numeric = 1) -> State:
        with self.as_stamped():
            return upkeep.with_fresh_cache(self.problem, state, since)

    def refreshed(self, state: State) -> State:
        with self.as_stamped():
            return upkeep.with_refreshed_blocks(self.problem, self.rule, state)

    def propose(self, state: State, i: jax.Array, batch: PyTree) -> State:
        self.verify()
        self.require_batch(batch)
        with self.as_stamped():
            if (fits := self.mini_batch.fits(state.steps)) is not True:
                state = failing(state, ~jnp.asarray(fits), INVALID_STEP)
            return propose(
                self.problem,
                self.rule,
                state,
                i,
                self.order.probability(i),
                lambda function: self.mini_batch.mean(function, batch, state.steps),
            )

    def read(self, state: State) -> tuple[PyTree, jax.Array]:
        def one(geometry: Geometry, _: Penalty | None, x: jax.Array, record: Record) -> jax.Array:
            if record.share is None:
                return calls.output(self.rule, state.clock, x, record.memory)
            # Rounding can push an average out of the set.
            return geometry.project(record.share.mean(x, state.total))

        blocks, x = self.problem.blocks, state.stale
        if self.averaging or self.rule.defines("output"):
            pairs = zip(blocks.families, state.records, strict=True)
            with self.as_stamped():
                x = blocks.assemble(x, [f.map(one, f.stack(x), rows) for f, rows in pairs])
        return x, failing(state, ~all_finite((x, state.stale)), DIVERGED).code

    def error_at(self, state: State, x: PyTree) -> jax.Array:
        return self.problem.error(x)

    def is_weighted(self, state: State) -> jax.Array | bool:
        return not self.averaging or state.total.weight.high != 0

    def symbols(self, x0: PyTree = None) -> Symbols:
        """The constants for a bound, unless the method is outside every theorem."""
        if is_traced(self, x0):
            raise TypeError("Bounds are computed in float64 NumPy. Call this outside jit and vmap.")
        if (reason := self.problem.blocks.outside_theory()) is not None:
            raise NoBoundError(reason)
        if not self.order.independent and self.problem.blocks.num_blocks > 1:
            raise NoBoundError("Cyclic and shuffled orders carry no bound. Use order='random'.")
        if not self.averaging and not self.rule.defines("output"):
            raise NoBoundError("The theorems do not cover the last iterate. Leave out averaging.")
        return Symbols(
            self.problem,
            self.order.probabilities,
            self.mini_batch.least,
            None if x0 is None else self.problem.blocks.feasible(x0, "x0"),
            NoBoundError,
            None if self.mini_batch.schedule is None else self.mini_batch.sizes,
        )


def tail_curve(
    method: "Method",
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
    return method.start(key, num_steps, x0)


@_compiled
def _step(method: Method, state: State, key: jax.Array, batch: PyTree) -> State:
    require_one_run(state)
    i = with_unrolled_keys(lambda key: method.draw(key, state.steps, state), key)
    if type(method).update is not Method.update:
        return method.update(state, i, batch)
    state = screened(method, state, batch)
    return method.propose(method.upkeep(method.commit(state)), i, batch)


@_compiled
def _update(method: Method, state: State, i: jax.Array, batch: PyTree) -> State:
    require_one_run(state)
    state = failing(state, (i < 0) | (i >= method.problem.blocks.num_blocks), INVALID_STEP)
    state = screened(method, state, batch)
    return method.propose(method.upkeep(method.commit(state)), jnp.asarray(i, jnp.int32), batch)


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
    with method.as_stamped():
        return method.error_at(state, method.output(state))
