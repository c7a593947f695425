"""The state of a method. Checkpoints store these fields by name, so the names stay."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree, is_traced, num_bytes, take
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.kernel import calls
from sbmd_jax.kernel.averaging import PackedShare, Share, Total, first_share
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.sequences import Sequences
from sbmd_jax.kernel.status import Status
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.problem import Problem

_Reader = TypeVar("_Reader", bound=Callable[..., Any])


class Record(NamedTuple):
    """What is kept about a block beside its value. Fields that are not needed are None."""

    dual: jax.Array | None  # the form in which the geometry steps
    share: Share | PackedShare | None  # its part of the weighted average
    memory: PyTree  # the rule's own state for this block


class Move(NamedTuple):
    """The new value and record of block `j` of a family."""

    j: jax.Array
    value: jax.Array
    record: Record
    change: PyTree  # for a cache, the change in value; with `Sequences`, that of each by name


class Entry(NamedTuple):
    """A sample's next memory, and its `place` in the table: the row and the block."""

    place: jax.Array
    memory: PyTree

    def written_in(self, table: PyTree) -> PyTree:
        def write(rows: jax.Array, new: jax.Array) -> jax.Array:
            corner = [*self.place, *[jnp.int32(0)] * new.ndim]
            return lax.dynamic_update_slice(
                rows, new[None, None], corner, allow_negative_indices=False
            )

        return jax.tree.map(write, table, self.memory)


class Seen(NamedTuple):
    """A move as an order's `observe` sees it."""

    index: jax.Array  # type: ignore[assignment]
    probability: jax.Array
    value: jax.Array
    change: jax.Array
    grad: jax.Array
    grad_norm: jax.Array


class NotedMove(NamedTuple):
    """A `Move` that also writes into the table of samples, or is shown to the order."""

    j: jax.Array
    value: jax.Array
    record: Record
    change: PyTree
    entry: Entry | None
    seen: Seen | None = None
    is_news: jax.Array | None = None  # whether the order has yet to see it


def _short_repr(state: Any) -> str:
    steps, code = state.steps, state.code
    if (
        not isinstance(steps, jax.Array)
        or not isinstance(code, jax.Array)
        or is_traced(steps, code)
    ):
        return f"{type(state).__name__}(steps={steps}, ...)"
    size = f"{num_bytes(state):,} bytes"
    if steps.ndim:
        return f"<states of {steps.size} runs, {int(Status(code).ok.sum())} ok; {size}>"
    return f"<state after {int(steps):,} steps: {Status(code)}; {size}>"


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
    total: Total  # the weight given out so far
    clock: PyTree  # the rule's shared state
    cache: PyTree  # the oracle's cache, or `Sequences`
    order_seed: jax.Array | None
    code: jax.Array  # the status

    def __repr__(self) -> str:
        return _short_repr(self)


class ExtendedState(NamedTuple):
    """A `State` with further fields, for a method that needs one of them. The others are None."""

    steps: jax.Array
    stale: PyTree
    records: tuple[Record, ...]
    moves: tuple[Move | NotedMove, ...]
    last_block: jax.Array
    total: Total
    clock: PyTree
    cache: PyTree
    order_seed: jax.Array | None
    code: jax.Array
    order: PyTree = None  # the own state of an `Order`
    tables: tuple[PyTree, ...] | None = None  # each family's memory, by sample and block
    sample_seed: jax.Array | None = None  # of shuffled rows
    chain: PyTree = None  # the value of the problem's `Chain`
    num_moves: jax.Array | None = None  # those of a sparse row that are pending

    def __repr__(self) -> str:
        return _short_repr(self)


AnyState = State | ExtendedState


def for_each_run(read: _Reader) -> _Reader:
    """Let `read(method, state)` take the stacked states that `vmap` returns."""

    @functools.wraps(read)
    def reader(self: Any, state: Any, *arguments: Any, **options: Any) -> Any:
        if jnp.ndim(state.steps) == 0:
            return read(self, state, *arguments, **options)
        return jax.vmap(lambda one: reader(self, one, *arguments, **options))(state)

    return cast(_Reader, reader)


def require_one_run(state: Any) -> None:
    if jnp.ndim(state.steps):
        raise ValueError(f"state holds {jnp.size(state.steps)} runs. Step them under jax.vmap.")


def row(records: Record, j: jax.Array) -> Record:
    """The record of block `j`, or those of a vector of blocks, from the records of its family."""
    if jnp.ndim(j):
        return jax.vmap(lambda j: row(records, j))(j)
    return jax.tree.map(lambda rows: take(rows, j), records)


def first_state(
    problem: Problem,
    rule: Rule,
    x: PyTree,
    shared: PyTree,
    *,
    averaging: bool = True,
    sequences: tuple[str, ...] | None = None,
    order_seed: jax.Array | None = None,
) -> State:
    """The state at `x`, whose pending moves leave everything as it is."""
    blocks, zero = problem.blocks, jnp.int32(0)
    blocks.warn_of_stalls(x, lambda family: not family.geometry.stores_dual)

    def record(geometry: Geometry, _: Penalty | None, block: jax.Array) -> Record:
        share = first_share(block, blocks.num_blocks, rule.rescaled) if averaging else None
        dual = geometry.encode(block) if geometry.stores_dual else None
        return Record(dual, share, calls.init_block(rule, block))

    records = tuple(blocks.map_families(record, x))
    if sequences is None:
        cache = problem.oracle.refresh(x)
    else:
        cache = Sequences.of(problem, x, [rows.memory for rows in records], sequences)
    moves = []
    for family, rows in zip(blocks.families, records, strict=True):
        value = family.read(family.own(jax.tree.leaves(x)), zero)
        change: PyTree = None if cache is None else jnp.zeros_like(value)
        if sequences is not None:
            change = dict.fromkeys(cache.caches, change)
        moves.append(Move(zero, value, row(rows, zero), change))
    return State(
        steps=jnp.zeros((), int),
        stale=x,
        records=records,
        moves=tuple(moves),
        last_block=zero,
        total=Total.zeros(rule.rescaled),
        clock=shared,
        cache=cache,
        order_seed=order_seed,
        code=zero,
    )


def with_notes(state: ExtendedState, observed: bool) -> ExtendedState:
    """A first state whose moves have room for a table's entry, and for what an order sees."""
    moves, zero = [], jnp.zeros((), float)
    for number, move in enumerate(state.moves):
        entry = None
        if state.tables is not None:
            memory = jax.tree.map(lambda rows: rows[0, 0], state.tables[number])
            entry = Entry(jnp.zeros(2, jnp.int32), memory)
        still = jnp.zeros_like(move.value)
        seen = (
            (Seen(move.j, zero, move.value, still, still, zero), jnp.array(False))
            if observed
            else ()
        )
        moves.append(NotedMove(*move[:4], entry, *seen))
    return state._replace(moves=tuple(moves))


def with_room(state: Any, size: int) -> Any:
    """A first state with room for the moves of `size` blocks a step."""
    pending = state.moves, state.last_block
    moves, blocks = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), pending)
    return state._replace(moves=moves, last_block=blocks)
