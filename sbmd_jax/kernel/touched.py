"""Moving the blocks that the sample touches, as in Hogwild (Niu, Recht, Ré and Wright, 2011).

A zero gradient moves nothing, so this is a step on all blocks. A penalty or a ridge does not vanish
with the gradient. It acts only when its block is touched, and is weighed by one over the chance of
that, so the problem stays the same.
"""

import dataclasses
import functools
from typing import Any, Self

import chex
import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree, put, take, working_dtype
from sbmd_jax._base.pytree import static
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.orders import Uniform
from sbmd_jax.kernel.rule import DrawnBlock, Point, Probe
from sbmd_jax.kernel.state import AnyState, Move, row, with_room
from sbmd_jax.kernel.status import INVALID_STEP
from sbmd_jax.kernel.step import Written, in_any_run, with_written, write, written_of
from sbmd_jax.kernel.stepper import failing
from sbmd_jax.kernel.visit import Visit
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.gathered import Gathered, Touch
from sbmd_jax.problem.gradients import oracle_gradient
from sbmd_jax.problem.oracles import LinearOracle
from sbmd_jax.problem.problem import Problem

#: A chance so small that one step takes a block to the minimum of its weighted penalty.
_NEVER = 1e-12


class Rarer(Penalty):
    """A penalty over the `chance` that its block is touched, as a rule sees it."""

    penalty: Penalty
    chance: chex.Numeric

    def value(self, x: jax.Array) -> jax.Array:
        return self.penalty.value(x) / self.chance

    def prox(self, x: jax.Array, stepsize: chex.Numeric = 1.0) -> jax.Array:
        return self.penalty.prox(x, stepsize / self.chance)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TouchedBlock(DrawnBlock):
    """A block that a batch touches with this `chance`, and whose gradient holds `ridge * value`."""

    plain: DrawnBlock
    chance: chex.Numeric
    ridge: chex.Numeric | None

    @classmethod
    def of(cls, block: DrawnBlock, chance: chex.Numeric, ridge: Any, **changes: Any) -> Self:
        penalty = None if block.penalty is None else Rarer(block.penalty, chance)
        fields: Any = vars(block) | changes | {"penalty": penalty}
        return cls(**fields, plain=block, chance=chance, ridge=ridge)

    def prox(self, grad: chex.Numeric, stepsize: chex.Numeric) -> Point:
        if self.ridge is not None:  # That of a rare block is steep, so take the implicit step.
            stepsize = stepsize / (1 + stepsize * jnp.min(self.ridge))
        if self.penalty is None:
            return self.plain.prox(grad, stepsize)
        # The same minimiser, with the penalty as it is, which the geometry has a step for.
        return self.plain.prox(grad * self.chance, stepsize / self.chance)


class Touched(Uniform):
    """All touched blocks move at once: they are gathered, and scattered back.

    Attributes:
        chances: For each block, the chance that a step touches it. None if nothing needs them.
        most: The most non-zeros in a row of a sparse linear model; None for other oracles.
    """

    chances: chex.Array | None
    most: int | None = static()

    @property
    def probabilities(self) -> chex.Numeric:
        return 1.0

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> None:  # type: ignore[override]
        return None

    def start(self, problem: Problem, x: PyTree) -> PyTree:
        """`x`, with the blocks that no sample touches at the minimum of their penalty."""
        if self.chances is None:
            return x

        def settle(
            geometry: Geometry, penalty: Penalty | None, value: jax.Array, i: jax.Array
        ) -> jax.Array:
            dual = geometry.encode(value) if geometry.stores_dual else None
            ridge = self._ridge(problem, i, _NEVER)
            grad = jnp.zeros_like(value) if ridge is None else ridge * value
            block = DrawnBlock(value, i, 1.0, geometry, penalty, dual, None, lambda _: grad)
            settled = TouchedBlock.of(block, _NEVER, ridge).prox(grad, 1.0)
            return jnp.where(take(self.chances, i) > 0, value, settled.value)

        blocks = problem.blocks
        stacks = [
            family.map(settle, family.stack(x), jnp.asarray(blocks.numbers(number)))
            for number, family in enumerate(blocks.families)
        ]
        return blocks.assemble(x, stacks)

    def with_room(self, problem: Problem, mini_batch: MiniBatch, state: Any) -> Any:
        """A first state, with room for the moves of a step."""
        batch = jax.eval_shape(lambda: problem.example_batch(mini_batch.sample))
        touches = jax.eval_shape(
            lambda batch: self._touches(problem, mini_batch, state, batch)[0], batch
        )
        moves = []
        for number, family in enumerate(problem.blocks.families):
            j = jnp.arange(len(touches[number].grads), dtype=jnp.int32)
            values = family.stack(state.stale)[: len(j)]
            moves.append(Move(j, values, row(state.records[number], j), None))
        return state._replace(moves=tuple(moves))

    def commit(self, problem: Problem, state: Any) -> Any:
        written = written_of(state)
        leaves, records = written.leaves, []
        for family, move, rows in zip(
            problem.blocks.families, state.moves, state.records, strict=True
        ):
            scatter = functools.partial(_scattered, move.j)
            if Gathered.can_gather(family):
                own = [scatter(leaf, move.value) for leaf in family.own(leaves)]
            else:  # All its blocks have moved.
                own = family.write_all(family.own(leaves), move.value)
            leaves = family.merge(leaves, own)
            records.append(jax.tree.map(scatter, rows, move.record))
        return with_written(state, written._replace(leaves=leaves, records=tuple(records)))

    def propose(self, visit: Visit, mini_batch: MiniBatch) -> Any:
        blocks = visit.problem.blocks
        touches, stray = self._touches(visit.problem, mini_batch, visit.state, visit.sample)
        visit = dataclasses.replace(visit, state=failing(visit.state, stray, INVALID_STEP))
        moves, finite = [], jnp.array(True)
        for number, (family, touch) in enumerate(zip(blocks.families, touches, strict=True)):
            if len(touch.grads) != len(visit.state.moves[number].j):
                raise ValueError(
                    "With order='touched', a batch must name as many rows as those of the "
                    "problem's sample do. Pad its ids with -1."
                )
            places = jnp.arange(family.count, dtype=jnp.int32) if touch.ids is None else touch.ids
            j = jnp.minimum(places, family.count - 1)
            i = (
                j + blocks.first(number)
                if blocks.places is None
                else jnp.asarray(blocks.numbers(number))[j]
            )
            move, ok = jax.vmap(functools.partial(self._move, visit, number))(j, i, touch.grads)
            moves.append(move._replace(j=places))
            finite &= (ok | (places == family.count)).all()
        return visit.finished(moves, finite)

    def _move(
        self,
        visit: Visit,
        number: int,
        j: jax.Array,
        i: jax.Array,
        grad: jax.Array,
        terms: tuple[jax.Array, jax.Array] | None = None,
    ) -> Any:
        """The move of a block along `grad`, to which the weighted ridge is added."""
        chance = 1.0 if self.chances is None else take(self.chances, i)
        ridge = self._ridge(visit.problem, i, chance)

        def touched(block: DrawnBlock) -> TouchedBlock:
            pull = 0 if ridge is None else ridge * block.value
            whole = (grad + pull).astype(block.value.dtype)
            probe = _Known(block.probe, i, terms and (*terms, pull))
            return TouchedBlock.of(block, chance, ridge, oracle=lambda _: whole, probe=probe)

        return visit.move(number, j, i, 1.0, adapt=touched)

    def _ridge(self, problem: Problem, i: jax.Array, chance: chex.Numeric) -> jax.Array | None:
        if self.most is None:
            return None
        assert isinstance(problem.oracle, LinearOracle)
        return problem.oracle.ridge_of(i) / chance

    def _touches(
        self, problem: Problem, mini_batch: MiniBatch, state: AnyState, batch: PyTree
    ) -> tuple[list[Touch], jax.Array]:
        """For each family its distinct blocks and their gradients; and whether an id is stray."""
        oracle, blocks, x = problem.oracle, problem.blocks, state.stale

        def of(sample: PyTree) -> list[Touch]:
            if isinstance(oracle, Gathered):
                return oracle.touches(x, sample)
            if self.most is not None:
                assert isinstance(oracle, LinearOracle)
                return [Touch(*oracle.touches(x, sample, self.most))]
            grad = oracle_gradient(oracle, blocks, x, sample)
            return [Touch(None, family.stack(grad)) for family in blocks.families]

        stacked, shares = mini_batch.each(of, batch, state.steps)
        pairs = list(zip(stacked, blocks.families, strict=True))
        stray = [
            (((touch.ids < -1) | (touch.ids >= family.count)).any(axis=1) & (shares > 0)).any()
            for touch, family in pairs
            if touch.ids is not None
        ]
        return [_merged(touch, shares, f.count) for touch, f in pairs], jnp.array(stray, bool).any()


class TouchedInTurn(Touched):
    """One sparse row, with a block for each column. Its entries move in turn, without padding."""

    def with_room(self, problem: Problem, mini_batch: MiniBatch, state: Any) -> Any:
        assert self.most is not None
        return state._replace(moves=with_room(state, self.most).moves, num_moves=jnp.int32(0))

    def commit(self, problem: Problem, state: Any) -> Any:
        def one(n: jax.Array, written: Written) -> Written:
            # Under vmap a run with fewer moves repeats its last one.
            slot = jnp.maximum(jnp.minimum(n, state.num_moves - 1), 0)
            moves = jax.tree.map(lambda rows: take(rows, slot), state.moves)
            return write(problem, written, moves[0].j, moves)

        count = in_any_run(state.num_moves)
        written = lax.fori_loop(jnp.int32(0), count, one, written_of(state))
        # The first slot holds a block's latest move, so writing it again does no harm.
        return with_written(state, written)._replace(num_moves=jnp.int32(0))

    def propose(self, visit: Visit, mini_batch: MiniBatch) -> Any:
        oracle, sample = visit.problem.oracle, visit.sample
        assert isinstance(oracle, LinearOracle)
        slope, (count, entry) = oracle.slope(visit.state.stale, sample), oracle.entries(sample)

        def one(n: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
            (moves, finite), (j, value) = carry, entry(n)
            move, ok = self._move(visit, 0, j, j, slope * value[None], (slope, value[None]))
            return jax.tree.map(lambda rows, new: put(rows, n, new), moves, move), finite & ok

        first = visit.state.moves[0], jnp.array(True)
        moves, finite = lax.fori_loop(jnp.int32(0), count, one, first)
        return visit.finished([moves], finite, num_moves=count)


@dataclasses.dataclass(frozen=True)
class _Known(Probe):
    """The answers for touched block `i`, whose `terms` are known already."""

    probe: Probe
    i: jax.Array
    known_terms: Any

    def loss(self, at: Any) -> jax.Array:
        return self.probe.loss(at)

    def key(self) -> jax.Array:
        return jax.random.fold_in(self.probe.key(), self.i)

    def terms(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        return self.known_terms


def _scattered(j: jax.Array, rows: jax.Array, new: jax.Array) -> jax.Array:
    return rows.at[j].set(new.astype(rows.dtype), mode="drop")


def _merged(touch: Touch, shares: jax.Array, count: int) -> Touch:
    """The mean over a batch's samples, with each block once. `count` pads the blocks."""
    grads = touch.grads.astype(working_dtype(touch.grads.dtype))
    weights = shares.reshape(-1, *[1] * (grads.ndim - 1)).astype(grads.dtype)
    grads = jnp.where(weights > 0, weights * grads, 0)
    if touch.ids is None:
        return Touch(None, grads.sum(axis=0))
    used = (shares[:, None] > 0) & (touch.ids >= 0) & (touch.ids < count)
    ids, size = jnp.where(used, touch.ids, count).ravel(), min(touch.ids.size, count)
    distinct, places = jnp.unique(ids, return_inverse=True, size=size, fill_value=count)
    sums = jax.ops.segment_sum(grads.reshape(ids.size, *grads.shape[2:]), places, size)
    return Touch(distinct.astype(jnp.int32), sums)
