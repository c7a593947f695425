"""A method, and `from_rule`, which makes one."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import PyTree, all_finite, is_traced
from sbmd_jax._base.checks import as_key
from sbmd_jax._base.integers import has_repeats
from sbmd_jax._base.stamps import holds_foreign_code
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.kernel import calls, upkeep
from sbmd_jax.kernel.bounds import Bounds
from sbmd_jax.kernel.calls import check_rule
from sbmd_jax.kernel.choosing import Chosen
from sbmd_jax.kernel.cost import Cost
from sbmd_jax.kernel.extended import along_chain, extended
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch, Samples
from sbmd_jax.kernel.needs import Needs, needs_of
from sbmd_jax.kernel.options import OrderLike, check_combination, options_of, order_for
from sbmd_jax.kernel.orders import checked_blocks, checked_probabilities
from sbmd_jax.kernel.per_block import PerBlockSteps
from sbmd_jax.kernel.rows import require_rows, screened
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.state import (
    Record,
    State,
    first_state,
    for_each_run,
    require_one_run,
    with_room,
)
from sbmd_jax.kernel.status import DIVERGED, INVALID_STEP, Status
from sbmd_jax.kernel.step import commit, propose
from sbmd_jax.kernel.stepper import failing
from sbmd_jax.kernel.touched import Touched, TouchedInTurn
from sbmd_jax.kernel.visit import Visit
from sbmd_jax.kernel.weights import Averaging, reweighted
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import Symbols

#: Folded into a step's key for `block.key`. An order's draws count up from 0.
_RULE_STREAM = np.uint32(2**32 - 1)


def from_rule(
    rule: Rule,
    problem: Problem,
    *,
    name: str | None = None,
    probabilities: ArrayLike | None = None,
    order: OrderLike = "random",
    blocks_per_step: int = 1,
    batch_size: BatchSize = None,
    samples: Samples = "random",
    averaging: Averaging = True,
) -> "Method":
    """Put a `Rule` on the kernel: a method whose step costs O(block), like the built-in ones.

    Args:
        rule: The rule.
        problem: The problem.
        name: The method's name in tables and plots; by default that of the rule's class.
        probabilities: The chance of drawing each block; uniform by default. With
            `order="touched"`, a penalty and a `Gathered` oracle, the chance that one sample
            touches each block, which a problem with `num_samples` knows.
        order: Which blocks move. `"random"` draws them independently, and `"cyclic"` and
            `"shuffled"` visit each once a pass. `"greedy"` takes the block that promises the most,
            at the cost of a pass. `"adaptive"` draws by recent gradient norms, and divides the step
            by `num_blocks * probability`. `"touched"` moves the blocks that the sample touches.
            An `Order` is a way of your own.
        blocks_per_step: How many distinct blocks move in a step, with all their gradients taken at
            the same point. A step size that suits one block may diverge for several.
        batch_size: How many samples each step averages. For sizes that vary, a list whose last
            entry holds from then on, or a bounded function of the count.
        samples: For a finite sum, `"shuffled"` or `"cyclic"` takes each row once an epoch.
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
    mini_batch = MiniBatch.of(batch_size, samples)
    probabilities = checked_probabilities(probabilities, Symbols(problem).b, order)
    return Method(
        problem,
        type(rule).__name__ if name is None else name,
        mini_batch,
        reweighted(rule, averaging),
        order_for(problem, order, probabilities, blocks_per_step, mini_batch),
        averaging=bool(averaging) and not rule.defines("output"),
    )


class Drawn(NamedTuple):
    """What is drawn ahead for a step, where that is more than its blocks."""

    blocks: PyTree
    key: jax.Array | None = None  # for `block.key`
    rows: jax.Array | None = None  # of an epoch


class Method(Bounds):
    """A rule on one problem, as made by `nonsmooth`, `composite`, `from_rule` and their kin.

    It is a pytree, and `init`, `sample`, `step`, `update`, `iterate`, `output`, `status` and
    `error` are pure functions that work under `jit`, `lax.scan`, `vmap` and `grad`.

    Attributes:
        problem: The problem.
        name: The name of the function or the rule that made the method.
    """

    #: What the rule asks of the oracle.
    needs: Needs = dataclasses.field(default=Needs(), init=False, metadata={"static": True})

    def __post_init__(self) -> None:
        rule, problem = self.rule, self.problem
        if rule.defines("init_block") or holds_foreign_code(rule):
            self._set(needs=needs_of(rule, problem.blocks))
        keeps_table = self.name if self.needs.memory else None
        self._set(mini_batch=self.mini_batch.over(problem, asker=keeps_table))
        check_combination(self.name, problem, rule, self.needs, self.order, self.mini_batch)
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

    def _options(self) -> list[str]:
        return options_of(self.order) + super()._options()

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

    def update(self, state: State, i: Any, batch: PyTree = None) -> State:
        """One step, on block `i`, or with `blocks_per_step` on a vector of that many blocks.

        A traced `i` that is out of range, or holds a block twice, fails the run's status.
        """
        if isinstance(self.order, Chosen | Touched) or self.needs.key:
            raise TypeError(
                "update takes a block and no key, but this method chooses its own blocks, or its "
                "rule draws from block.key. Use step."
            )
        i = checked_blocks(i, self.order)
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

    # The members of a `Stepper`, and what the extensions build on

    @property
    def averages_gradient_points(self) -> bool:
        """Whether the output is a weighted average of the points where gradients were taken."""
        elsewhere = self.needs.sequences is not None or self.needs.trials
        return self.averaging and not self.rule.weighs_result and not elsewhere

    @property
    def is_plain(self) -> bool:
        """Whether a step moves one block that is drawn ahead, and has no memory of the samples."""
        return not (self._extends_state or self.order.is_set or isinstance(self.order, Touched))

    @property
    def _extends_state(self) -> bool:
        remembers = self.needs.memory or self.problem.chain is not None
        in_epochs = self.mini_batch.samples != "random"
        return remembers or in_epochs or isinstance(self.order, Chosen | TouchedInTurn)

    @property
    def draws_per_step(self) -> int:
        rows = 0 if self.mini_batch.samples == "random" else self.mini_batch.size or 1
        return self.order.blocks_per_step + rows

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
        passes = share * self.needs.num_gradients
        is_rough = self.needs.searches
        if isinstance(self.order, Chosen) and self.order.reads_gradient:
            passes += 1 - share  # The whole gradient holds that of the chosen blocks.
        elif isinstance(self.order, Chosen):
            is_rough |= bool(np.ptp(sizes))
        cost = cost._replace(per_step=float(cost.per_step * passes), is_rough=is_rough)
        if self.rule.period is None:
            return cost
        known = 1.0 if self.problem.sample is None else self.problem.oracle.exact_passes
        known = known or self.problem.num_samples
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

    def start(self, key: jax.Array, num_steps: chex.Numeric, x0: PyTree) -> Any:
        problem, order, horizon = self.problem, self.order, jnp.asarray(num_steps).astype(int)
        with self.as_stamped():
            x = problem.blocks.start() if x0 is None else x0
            state: Any = first_state(
                problem,
                self.rule,
                order.start(problem, x) if isinstance(order, Touched) else x,
                calls.init(self.rule, jax.random.fold_in(key, 0), horizon),
                averaging=self.averaging,
                sequences=self.needs.sequences,
                order_seed=order.seed(jax.random.fold_in(key, 1)),
            )
            if self._extends_state:
                state = extended(state, key, problem, self.rule, order, self.mini_batch, self.needs)
            if isinstance(order, Touched):
                return order.with_room(problem, self.mini_batch, state)
            return with_room(state, order.blocks_per_step) if order.is_set else state

    def draw(self, key: Any, steps: jax.Array, state: Any, blocks: Any = None) -> PyTree:
        """What is drawn ahead for a step. A caller's `blocks` stand in for the order's."""
        if blocks is None:
            blocks = self.order.draw(key, steps, state.order_seed)
        rows = self.mini_batch.rows(getattr(state, "sample_seed", None), steps)
        own_key = jax.random.fold_in(key, _RULE_STREAM) if self.needs.key else None
        return blocks if rows is None and own_key is None else Drawn(blocks, own_key, rows)

    def commit(self, state: State) -> State:
        order = self.order
        with self.as_stamped():
            if isinstance(order, Touched):
                return order.commit(self.problem, state)
            if isinstance(order, Chosen) and order.observes:
                return commit(self.problem, state, order.observe)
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

    def propose(self, state: Any, drawn: PyTree, batch: PyTree) -> Any:
        self.verify()
        self.require_batch(batch)
        problem, order, mini_batch, steps = self.problem, self.order, self.mini_batch, state.steps
        blocks, key, rows = drawn if isinstance(drawn, Drawn) else Drawn(drawn)

        def over_batch(function: Callable[[PyTree], PyTree]) -> PyTree:
            return mini_batch.mean(function, batch, steps)

        def move(key: jax.Array | None) -> Any:
            visit = Visit.of(problem, self.rule, state, over_batch, batch, key)
            visit = visit.with_loss() if self.needs.loss else visit
            if isinstance(order, Touched):
                return order.propose(visit, mini_batch)
            if isinstance(order, Chosen):
                return order.propose(visit, blocks)
            return propose(visit, blocks, order.probability(blocks))

        with self.as_stamped():
            if (fits := mini_batch.fits(steps)) is not True:
                state = failing(state, ~jnp.asarray(fits), INVALID_STEP)
            batch = batch if rows is None else rows
            if problem.chain is not None:
                z, batch = along_chain(problem.chain, state.chain, batch, mini_batch, steps)
                state = state._replace(chain=z)
            return move(None) if key is None else with_unrolled_keys(move, key)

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


# Compiled, so that stepping by hand is quick, and inlined, so that a loop sees no calls.
_compiled = functools.partial(jax.jit, inline=True)


@_compiled
def _init(method: Method, key: jax.Array, num_steps: chex.Numeric, x0: PyTree) -> State:
    return method.start(key, num_steps, x0)


@_compiled
def _step(method: Method, state: State, key: jax.Array, batch: PyTree) -> State:
    require_one_run(state)
    drawn = with_unrolled_keys(lambda key: method.draw(key, state.steps, state), key)
    if type(method).update is not Method.update:
        return method.update(state, drawn.blocks if isinstance(drawn, Drawn) else drawn, batch)
    state = screened(method, state, batch)
    return method.propose(method.upkeep(method.commit(state)), drawn, batch)


@_compiled
def _update(method: Method, state: State, i: jax.Array, batch: PyTree) -> State:
    require_one_run(state)
    stray = ((i < 0) | (i >= method.problem.blocks.num_blocks)).any()
    state = failing(state, stray | has_repeats(i) if i.ndim else stray, INVALID_STEP)
    state = screened(method, state, batch)
    drawn = method.draw(None, state.steps, state, blocks=jnp.asarray(i, jnp.int32))
    return method.propose(method.upkeep(method.commit(state)), drawn, batch)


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
