"""The one step behind every variant: take a block's gradient, apply its prox, update its average.

If a step read a block and wrote it, XLA would copy the whole vector to keep the two apart. So a
step first *commits* the previous move, which only writes, and then *proposes* the next, which only
reads and leaves a block-sized `Move` in the state. Committing a move twice changes nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._arrays import PyTree, put, take
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.methods import status
from sbmd_jax.methods.averaging import PackedShare, Share, Total, first_share
from sbmd_jax.methods.rule import Rule, Tick
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.families import Family
from sbmd_jax.problem.oracles import describe
from sbmd_jax.problem.problem import Problem


class Record(NamedTuple):
    """What is kept about a block beside its value. Fields that are not needed are None."""

    dual: jax.Array | None
    share: Share | PackedShare | None
    memory: PyTree


class Move(NamedTuple):
    """The new value and record of block `j` of a family, and for a cache the change in value."""

    j: jax.Array
    value: jax.Array
    record: Record
    change: jax.Array | None


class State(NamedTuple):
    """The state of a method: a pytree of plain arrays.

    Read it through the method's `iterate`, `output` and `status`. Of its fields only `steps`, the
    number of steps taken, is public.
    """

    steps: jax.Array
    stale: PyTree  # the parameters, short of the last move
    records: tuple[Record, ...]  # stacked, for each family
    moves: tuple[Move, ...]  # each family's latest
    last_block: jax.Array
    total: Total
    clock: PyTree
    cache: PyTree
    order_seed: jax.Array | None
    code: jax.Array


def first_records(blocks: Blocks, rule: Rule, x: PyTree, averaging: bool) -> tuple[Record, ...]:
    """The stacked records of each family, for a start at `x`."""

    def record(geometry: Geometry, _: Any, block: jax.Array) -> Record:
        share = first_share(block, blocks.num_blocks, rule.rescaled) if averaging else None
        dual = geometry.encode(block) if geometry.stores_dual else None
        return Record(dual, share, rule.memory(block))

    return tuple(blocks._map(record, x))


def visit(
    family: Family,
    rule: Rule,
    j: jax.Array,
    value: jax.Array,
    records: Record,
    grad: jax.Array,
    tick: Tick,
    total: Total,
) -> tuple[jax.Array, Record]:
    """The next value and record of block `j`. `total` is the weight given out before it moves."""
    geometry, penalty = family.at(j)
    dual, share, memory = jax.tree.map(lambda rows: take(rows, j), records)
    stepsize, memory = rule.adapt(memory, tick, geometry, value, grad)
    stepsize = jnp.asarray(stepsize, value.dtype)
    moved = geometry.advance(value if dual is None else dual, grad, stepsize, penalty)
    share = None if share is None else share.catch_up(value, total)
    return geometry.decode(moved), Record(None if dual is None else moved, share, memory)


def store(records: Record, j: jax.Array, record: Record) -> Record:
    return jax.tree.map(lambda rows, row: put(rows, j, row), records, record)


def average(blocks: Blocks, x: PyTree, records: tuple[Record, ...], total: Total) -> PyTree:
    """The weighted average, projected because rounding can push it out of the set."""

    def mean(geometry: Geometry, _: Any, block: jax.Array, share: Share | PackedShare) -> jax.Array:
        return geometry.project(share.mean(block, total))

    leaves = jax.tree.leaves(x)
    stacks = [
        family.map(mean, family.read_all(family.own(leaves)), record.share)
        for family, record in zip(blocks._families, records, strict=True)
    ]
    return blocks._assemble(x, stacks)


def first_state(
    problem: Problem, rule: Rule, x: PyTree, clock: PyTree, order_seed: Any, averaging: bool
) -> State:
    """The state at `x`, whose pending moves leave everything as it is."""
    blocks, zero = problem.blocks, jnp.int32(0)
    records, cache = first_records(blocks, rule, x, averaging), problem.oracle.refresh(x)
    moves = []
    for family, rows in zip(blocks._families, records, strict=True):
        value = family.read(family.own(jax.tree.leaves(x)), zero)
        change = None if cache is None else jnp.zeros_like(value)
        moves.append(Move(zero, value, jax.tree.map(lambda row: row[0], rows), change))
    total, steps = Total.zeros(rule.rescaled), jnp.zeros((), int)
    return State(steps, x, records, tuple(moves), zero, total, clock, cache, order_seed, zero)


def commit(problem: Problem, state: State) -> State:
    """Write the pending move into the parameters, the records and the cache."""
    blocks = problem.blocks
    leaves, cache = jax.tree.leaves(state.stale), state.cache
    records, moves = list(state.records), list(state.moves)
    for number, (active, _) in enumerate(blocks._locate(state.last_block)):
        family, move = blocks._families[number], moves[number]

        def write(
            own: Any, rows: Record, cache: PyTree, number: int = number, move: Move = move
        ) -> Any:
            if move.change is not None:
                block = describe(blocks, number, state.last_block, move.value)
                cache = problem.oracle.update(cache, block, move.change)
            own = blocks._families[number].write(own, move.j, move.value)
            return own, store(rows, move.j, move.record), cache

        operands = (family.own(leaves), records[number], cache)
        own, records[number], cache = when(blocks, in_any_lane(active), write, *operands)
        leaves = family.merge(leaves, own)
        if move.change is not None:
            moves[number] = move._replace(change=jnp.zeros_like(move.change))
    stale = blocks._treedef.unflatten(leaves)
    return state._replace(stale=stale, records=tuple(records), moves=tuple(moves), cache=cache)


def propose(
    problem: Problem,
    rule: Rule,
    state: State,
    i: jax.Array,
    gradient: Callable[..., jax.Array],
    multiplier: Any = None,
) -> State:
    """Compute the move of block `i` from a committed state.

    Args:
        problem: The problem.
        rule: The source of the step size and the weight.
        state: A state with nothing left to commit.
        i: The block.
        gradient: `(family number, j, block) ->` that block's gradient.
        multiplier: Each block's factor on the step size, if any.
    """
    blocks, k = problem.blocks, state.steps + 1
    tick, clock = rule.tick(state.clock, k)
    if multiplier is not None:
        factor = take(multiplier, i) if jnp.ndim(multiplier) else multiplier
        tick = tick._replace(stepsize=tick.stepsize * factor)
    total = state.total.add(tick.weight, tick.shift)
    counted = state.total if rule.weighs_result else total

    leaves, moves, finite = jax.tree.leaves(state.stale), list(state.moves), jnp.array(True)
    for number, (active, j) in enumerate(blocks._locate(i)):

        def move(old: Move, _: jax.Array, number: int = number, j: jax.Array = j) -> Any:
            family = blocks._families[number]
            own = family.own(leaves)
            value = family.read(own, j)
            grad = gradient(number, j, describe(blocks, number, i, value))
            new, record = visit(family, rule, j, value, state.records[number], grad, tick, counted)
            # A cache must follow the parameters as they are stored, which may be in bfloat16.
            change = None if old.change is None else _as_stored(new, own) - value
            return Move(j, new, record, change), jnp.isfinite(grad).all()

        moves[number], finite = when(blocks, active, move, moves[number], finite)

    code = jnp.where(finite, jnp.int32(status.OK), jnp.int32(status.DIVERGED))
    code = jnp.where(tick.valid, code, status.INVALID_STEP)
    code = jnp.where(k > 0, code, status.OVERFLOW)
    code = jnp.where(state.code == status.OK, code, state.code)
    return state._replace(
        steps=k, moves=tuple(moves), last_block=i, total=total, clock=clock, code=code
    )


def _as_stored(value: jax.Array, own: list[jax.Array]) -> jax.Array:
    return value.astype(own[0].dtype).astype(value.dtype)


def when(blocks: Blocks, active: jax.Array, function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)` for the family that is active, and the operands for the others.

    XLA updates the operands in place in one branch and passes them on untouched in the other, so
    an idle family costs nothing that grows with its size.
    """
    if len(blocks._families) == 1:
        return function(*operands)
    return lax.cond(active, function, lambda *same: same, *operands)


@jax.custom_batching.custom_vmap
def in_any_lane(flag: jax.Array) -> jax.Array:
    """`flag`, or under `vmap` whether it is set anywhere in the batch.

    A `cond` on a batched flag runs both branches and selects between whole operands. Work that is
    harmless when it is not due can branch on this instead.
    """
    return flag


@in_any_lane.def_vmap
def _(axis_size: int, in_batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_lane(flag.any()), False
