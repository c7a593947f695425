"""The one step behind every method: draw a block, let the rule move it, and update its average.

If a step read a block and wrote it, XLA would copy the whole vector to keep the two apart. So a
step first *commits* the previous move, which only writes, and then *proposes* the next, which only
reads and leaves a block-sized `Move` in the state. Committing a move twice changes nothing.

A step on several blocks proposes their moves in turn, all from the same point, and commits them in
the same order. Its moves have a first axis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree, put
from sbmd_jax.kernel.sequences import Sequences
from sbmd_jax.kernel.state import AnyState, ExtendedState, NotedMove, Record, Seen
from sbmd_jax.kernel.visit import Visit
from sbmd_jax.problem.families import Leaves
from sbmd_jax.problem.oracles import PreparedOracle, describe
from sbmd_jax.problem.partition import Partition
from sbmd_jax.problem.problem import Problem

#: `(an order's state, a move) ->` its next state.
Observer = Callable[[PyTree, Seen], PyTree]


class Written(NamedTuple):
    """The fields of a state that a commit writes, or one family's part of them."""

    leaves: Leaves
    records: Any
    cache: PyTree
    tables: Any
    order: PyTree


def commit(problem: Problem, state: Any, observe: Observer | None = None) -> Any:
    """Write the pending moves into the parameters, the records and the cache."""

    def one(written: Written, pending: tuple[jax.Array, Any]) -> tuple[Written, None]:
        return write(problem, written, *pending, observe), None

    pending = state.last_block, state.moves
    if state.last_block.ndim:
        return with_written(state, lax.scan(one, written_of(state), pending)[0])
    return with_written(state, one(written_of(state), pending)[0])


def written_of(state: AnyState) -> Written:
    more = (state.tables, state.order) if isinstance(state, ExtendedState) else (None, None)
    return Written(jax.tree.leaves(state.stale), state.records, state.cache, *more)


def with_written(state: Any, written: Written) -> Any:
    if isinstance(state, ExtendedState):
        state = state._replace(tables=written.tables, order=written.order)
    return state._replace(
        stale=jax.tree.unflatten(jax.tree.structure(state.stale), written.leaves),
        records=written.records,
        moves=tuple(map(_spent, state.moves)),
        cache=written.cache,
    )


def _spent(move: Any) -> Any:
    """The move once it is committed. A cache must take it only once, and an order see it once."""
    move = move._replace(change=jax.tree.map(jnp.zeros_like, move.change))
    if isinstance(move, NotedMove) and move.is_news is not None:
        return move._replace(is_news=jnp.zeros_like(move.is_news))
    return move


def write(
    problem: Problem, written: Written, i: jax.Array, moves: Any, observe: Observer | None = None
) -> Written:
    """Write the move of block `i`, which is the one in `moves` for that block's family."""
    blocks, (leaves, records, cache, tables, order) = problem.blocks, written
    records, tables = list(records), tables and list(tables)
    for number, (active, _) in enumerate(blocks.locate(i)):
        family = blocks.families[number]
        part = Written(family.own(leaves), records[number], cache, tables and tables[number], order)
        put_move = functools.partial(_write, problem, number, i, moves[number], observe)
        own, records[number], cache, table, order = when(
            blocks, in_any_run(active), put_move, *part
        )
        leaves = family.merge(leaves, own)
        if tables:
            tables[number] = table
    return Written(leaves, tuple(records), cache, tables and tuple(tables), order)


def _write(
    problem: Problem,
    number: int,
    i: jax.Array,
    move: Any,
    observe: Observer | None,
    leaves: Leaves,
    records: Record,
    cache: PyTree,
    table: PyTree,
    order: PyTree,
) -> tuple[Any, ...]:
    """The part of `Written` for family `number`, after its move of block `i`."""
    block = describe(problem.blocks, number, i, move.value)
    if isinstance(cache, Sequences):
        cache = cache.moved(problem, number, move.j, block, move.record.memory, move.change)
    elif cache is not None:
        cache = problem.oracle.update(cache, block, move.change)
    leaves = problem.blocks.families[number].write(leaves, move.j, move.value)
    records = jax.tree.map(lambda rows, new: put(rows, move.j, new), records, move.record)
    if table is not None:
        table = move.entry.written_in(table)
    if observe is not None:
        order = _if(move.is_news, lambda own: observe(own, move.seen), order)
    return leaves, records, cache, table, order


def propose(visit: Visit, i: jax.Array, probability: chex.Numeric, padded: bool = False) -> Any:
    """The state with the move of block `i` pending, or with those of a vector of distinct blocks.

    If the vector may be `padded`, a negative entry moves nothing.
    """
    if jnp.ndim(i) == 0:
        moves, finite = _moved(visit, visit.state.moves, i, probability)
        return visit.finished(moves, finite, last_block=i)

    # Where a family has no move, its latest one is repeated. Under vmap that does get written.
    def one(latest: Any, drawn: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
        i, probability = drawn
        key = None if visit.key is None else jax.random.fold_in(visit.key, i)
        moves, finite = _moved(dataclasses.replace(visit, key=key), latest, i, probability)
        if padded:
            moves = jax.tree.map(functools.partial(jnp.where, i < 0), latest, moves)
            finite |= i < 0
        return tuple(map(_spent, moves)), (moves, finite)

    latest = jax.tree.map(lambda rows: rows[-1], visit.state.moves)
    drawn = i, jnp.broadcast_to(jnp.asarray(probability, float), i.shape)
    moves, finite = lax.scan(one, latest, drawn)[1]
    return visit.finished(moves, finite.all(), last_block=jnp.maximum(i, 0) if padded else i)


def _moved(visit: Visit, latest: Any, i: jax.Array, probability: chex.Numeric) -> tuple[Any, Any]:
    """Each family's latest move once block `i` has moved, and whether that one is finite."""
    blocks, oracle, state = visit.problem.blocks, visit.problem.oracle, visit.state
    gradients = None
    if isinstance(oracle, PreparedOracle) and state.cache is None:
        gradients = oracle.prepare(lambda: state.stale, i, visit.over_batch)

    def move(number: int, j: jax.Array, *_: Any) -> tuple[Any, jax.Array]:
        return visit.move(number, j, i, probability, gradients)

    moves, finite = list(latest), jnp.array(True)
    for number, (active, j) in enumerate(blocks.locate(i)):
        of_family = functools.partial(move, number, j)
        moves[number], finite = when(blocks, active, of_family, moves[number], finite)
    return tuple(moves), finite


def when(blocks: Partition, active: jax.Array, function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)` for the family that is active, and the operands for the others.

    XLA updates the operands in place in one branch and passes them on untouched in the other, so
    an idle family costs nothing that grows with its size.
    """
    if len(blocks.families) == 1:
        return function(*operands)
    return lax.cond(active, function, lambda *same: same, *operands)


@jax.custom_batching.custom_vmap
def in_any_run(flag: jax.Array) -> jax.Array:
    """`flag`, or under `vmap` whether it is set anywhere in the batch. Of a count, the largest.

    A `cond` on a batched flag runs both branches and selects between whole operands. Work that is
    harmless when it is not due can branch on this instead.
    """
    return flag


@in_any_run.def_vmap
def _(axis_size: int, in_batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(flag.any() if flag.dtype == bool else flag.max()), False


@jax.custom_batching.custom_vmap
def _runs_differ(flag: jax.Array) -> jax.Array:
    return jnp.array(False)


@_runs_differ.def_vmap
def _(axis_size: int, in_batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(flag.any()) & in_any_run(~flag.all()), False


def _if(due: jax.Array, function: Callable[[PyTree], PyTree], operand: PyTree) -> PyTree:
    """`function(operand)` where it is due. Under `vmap` it copies only if the runs differ."""

    def on(flag: jax.Array, operand: PyTree) -> PyTree:
        return lax.cond(flag, function, lambda same: same, operand)

    differ = _runs_differ(due)
    operand = on(in_any_run(due) & ~differ, operand)
    return lax.cond(differ, functools.partial(on, due), lambda same: same, operand)
