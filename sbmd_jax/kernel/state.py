"""The state of a method. Checkpoints store these fields by name, so the names stay."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp

from sbmd_jax._base.arrays import PyTree, take
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.kernel import calls
from sbmd_jax.kernel.averaging import PackedShare, Share, Total, first_share
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.sequences import Sequences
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
    """The record of block `j`, from those of its family."""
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
