"""One block's move: what the rule sees of the block, and what the kernel keeps of its answer."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import chex
import jax
import jax.numpy as jnp

from sbmd_jax._base.arrays import PyTree, take
from sbmd_jax.kernel import calls, status
from sbmd_jax.kernel.averaging import Total
from sbmd_jax.kernel.rule import DrawnBlock, Probe, Rule, Step
from sbmd_jax.kernel.sequences import Sequences, cache_at_iterate
from sbmd_jax.kernel.state import AnyState, Entry, Move, NotedMove, Record, Seen, row
from sbmd_jax.problem.gradients import block_gradient, trial_point
from sbmd_jax.problem.oracles import (
    Block,
    BlockGradients,
    LinearOracle,
    OverBatch,
    describe,
)
from sbmd_jax.problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class Visit:
    """What all the blocks of one step share. They all read the same committed state.

    Attributes:
        step: The step's size and weight.
        shared: The rule's shared state after `schedule`.
        total: The weight given out, with this step's.
        over_batch: Averages a function of one sample over the step's batch.
        sample: That batch, which for a rule with a memory for each sample is the number of a row.
        key: For the rule's own draws, if it makes any.
        weighs_steps: Whether a block's step is divided by `num_blocks * probability`.
        loss: The batch's loss at the iterate, if the rule asks for it.
    """

    problem: Problem
    rule: Rule
    state: AnyState
    step: Step
    shared: PyTree
    total: Total
    over_batch: OverBatch
    sample: PyTree = None
    key: jax.Array | None = None
    weighs_steps: bool = False
    loss: jax.Array | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        rule: Rule,
        state: AnyState,
        over_batch: OverBatch,
        sample: PyTree,
        key: jax.Array | None,
    ) -> Self:
        step, shared = calls.schedule(rule, state.clock, state.steps + 1)
        total = state.total.add(step.weight, step.shift)
        return cls(problem, rule, state, step, shared, total, over_batch, sample, key)

    @property
    def cache(self) -> PyTree:
        """The oracle's cache at the iterate."""
        return cache_at_iterate(self.state.cache)

    def with_loss(self) -> Self:
        x, cache = self.state.stale, self.cache
        loss = self.over_batch(lambda sample: self.problem.batch_loss(x, sample, cache))
        return dataclasses.replace(self, loss=loss)

    def move(
        self,
        number: int,
        j: jax.Array,
        i: jax.Array,
        probability: chex.Numeric,
        gradients: BlockGradients | None = None,
        adapt: Callable[[DrawnBlock], DrawnBlock] = lambda block: block,
    ) -> tuple[Any, jax.Array]:
        """The move of block `i`, which is block `j` of family `number`, and whether it is finite.

        `gradients` stands in for the oracle at the iterate, and `adapt` changes what the rule sees.
        """
        state, family = self.state, self.problem.blocks.families[number]
        record, last = row(state.records[number], j), state.moves[number]
        value = family.read(family.own(jax.tree.leaves(state.stale)), j)
        described = describe(self.problem.blocks, number, i, value)
        probe = _Answers(self, number, j, described, record.memory, gradients)
        observed = isinstance(last, NotedMove) and last.seen is not None
        if observed:  # The order and the rule get one and the same gradient.
            grad = probe.grad({})
            probe = dataclasses.replace(probe, gradients=lambda *_: grad)
        place, memory, num_samples = self._memory(number, j)
        block = DrawnBlock(
            value,
            i,
            probability,
            *family.at(j),
            record.dual,
            self.total.exponent,
            probe.grad,
            memory,
            num_samples,
            probe,
        )
        step = self.step
        if self.weighs_steps:
            even = 1 / self.problem.blocks.num_blocks
            step = step._replace(stepsize=step.stepsize * even / probability)
        point, own, remembered = calls.update(
            self.rule, step, self.shared, adapt(block), record.memory
        )
        # The weight that the block's present value has earned.
        earned = state.total if self.rule.weighs_result else self.total
        share = None if record.share is None else record.share.catch_up(value, earned)
        change = self._change(number, value, point.value, record.memory, own)
        move = Move(j, point.value, Record(point.dual, share, own), change)
        if not isinstance(last, NotedMove):
            return move, jnp.asarray(point.finite)
        entry = None if place is None else Entry(place, remembered)
        if not observed:
            return NotedMove(*move, entry), jnp.asarray(point.finite)
        seen = Seen(
            index=jnp.asarray(i, jnp.int32),
            probability=jnp.asarray(probability, float),
            value=point.value,
            change=point.value - value,
            grad=grad,
            grad_norm=block.geometry.dual_norm(grad).astype(float),
        )
        return NotedMove(*move, entry, seen, is_news=jnp.array(True)), jnp.asarray(point.finite)

    def finished(self, moves: Any, finite: jax.Array, **fields: Any) -> Any:
        """The state after the step, in which these moves are pending."""
        state, step, k = self.state, self.step, self.state.steps + 1
        valid = jnp.minimum(step.stepsize, step.weight) >= 0
        code = jnp.where(finite, jnp.int32(status.OK), jnp.int32(status.DIVERGED))
        code = jnp.where(valid & (step.stepsize + step.weight < jnp.inf), code, status.INVALID_STEP)
        code = jnp.where(k > 0, code, status.OVERFLOW)
        code = jnp.where(state.code == status.OK, code, state.code)
        return state._replace(
            steps=k, moves=tuple(moves), total=self.total, clock=self.shared, code=code, **fields
        )

    def _memory(self, number: int, j: jax.Array) -> tuple[Any, PyTree, Any]:
        """Where the table keeps this sample's memory for a block, that memory, and its rows."""
        tables, num_samples = getattr(self.state, "tables", None), self.problem.num_samples
        if tables is None:
            return None, None, num_samples
        table = tables[number]
        num_samples, width = jax.tree.leaves(table)[0].shape[:2]
        place = jnp.stack([self.sample.astype(jnp.int32), jnp.minimum(j, width - 1)])
        return (
            place,
            jax.tree.map(lambda rows: take(take(rows, place[0]), place[1]), table),
            num_samples,
        )

    def _change(
        self, number: int, old: jax.Array, new: jax.Array, old_own: PyTree, new_own: PyTree
    ) -> PyTree:
        """What the caches must follow of a block's move."""
        state = self.state
        if state.cache is None:
            return None
        # They follow the parameters as they are stored, which may be in bfloat16.
        stored = self.problem.blocks.families[number].own(jax.tree.leaves(state.stale))[0].dtype
        change = new.astype(stored).astype(new.dtype) - old
        if not isinstance(state.cache, Sequences):
            return change

        def of(name: str) -> jax.Array:
            return (calls.sequence(new_own, name) - calls.sequence(old_own, name)).astype(old.dtype)

        return {name: change if name == "x" else of(name) for name in state.cache.caches}


@dataclasses.dataclass(frozen=True)
class _Answers(Probe):
    """Answers a rule's questions about block `j` of family `number`, whose own state is `own`."""

    visit: Visit
    number: int
    j: jax.Array
    block: Block
    own: PyTree
    gradients: BlockGradients | None

    def grad(self, factors: dict[str, Any]) -> jax.Array:
        problem, state = self.visit.problem, self.visit.state

        def at(x: PyTree, block: Block, cache: PyTree, sample: PyTree) -> jax.Array:
            oracle, blocks = problem.oracle, problem.blocks
            return block_gradient(oracle, blocks, self.number, x, block, sample, cache)

        if (value := calls.trial_value(factors, self.own, self.block.value)) is not None:
            return self.visit.over_batch(lambda sample: at(*self._trial(value, sample), sample))
        if self.gradients is not None and not factors:
            return self.gradients(self.number, self.j).astype(self.block.value.dtype)
        point = state.stale, self.block, state.cache
        if isinstance(state.cache, Sequences):
            point = state.cache.at(problem, state.stale, self.block, self.own, factors)
        return self.visit.over_batch(lambda sample: at(*point, sample))

    def loss(self, at: Any) -> jax.Array:
        if at is None:
            assert self.visit.loss is not None
            return self.visit.loss
        value = calls.as_block(at, self.block.value, "loss")

        def of(sample: PyTree) -> jax.Array:
            x, _, cache = self._trial(value, sample)
            return self.visit.problem.batch_loss(x, sample, cache)

        return self.visit.over_batch(of)

    def key(self) -> jax.Array:
        assert self.visit.key is not None
        return self.visit.key

    def terms(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        oracle, sample, block = self.visit.problem.oracle, self.visit.sample, self.block
        assert isinstance(oracle, LinearOracle)
        slope = oracle.slope(self.visit.state.stale, sample)
        ridge = oracle.ridge_of(block.index)
        return slope, oracle.piece(sample, block.index), ridge * block.value

    def _trial(self, value: jax.Array, sample: PyTree) -> tuple[PyTree, Block, PyTree]:
        problem, x, cache = self.visit.problem, self.visit.state.stale, self.visit.cache
        family = problem.blocks.families[self.number]
        return trial_point(problem.oracle, family, x, self.j, self.block, value, sample, cache)
