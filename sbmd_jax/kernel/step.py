"""The one step behind every method: draw a block, let the rule move it, and update its average.

If a step read a block and wrote it, XLA would copy the whole vector to keep the two apart. So a
step first *commits* the previous move, which only writes, and then *proposes* the next, which only
reads and leaves a block-sized `Move` in the state. Committing a move twice changes nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree, put
from sbmd_jax.kernel import calls, status
from sbmd_jax.kernel.averaging import Total
from sbmd_jax.kernel.rule import DrawnBlock, Rule, Step
from sbmd_jax.kernel.sequences import Sequences
from sbmd_jax.kernel.state import Move, Record, State, row
from sbmd_jax.problem.families import Leaves
from sbmd_jax.problem.gradients import block_gradient
from sbmd_jax.problem.oracles import BlockGradients, OverBatch, PreparedOracle, describe
from sbmd_jax.problem.partition import Partition
from sbmd_jax.problem.problem import Problem


def commit(problem: Problem, state: State) -> State:
    """Write the pending move into the parameters, the records and the cache."""
    blocks, cache = problem.blocks, state.cache
    leaves, records = jax.tree.leaves(state.stale), list(state.records)
    for number, (active, _) in enumerate(blocks.locate(state.last_block)):
        family = blocks.families[number]
        write = functools.partial(_write, problem, number, state.last_block, state.moves[number])
        own, records[number], cache = when(
            blocks, in_any_run(active), write, family.own(leaves), records[number], cache
        )
        leaves = family.merge(leaves, own)
    # A cache must take each change only once.
    moves = [
        move._replace(change=jax.tree.map(jnp.zeros_like, move.change)) for move in state.moves
    ]
    stale = blocks.treedef.unflatten(leaves)
    return state._replace(stale=stale, records=tuple(records), moves=tuple(moves), cache=cache)


def _write(
    problem: Problem,
    number: int,
    i: jax.Array,
    move: Move,
    leaves: Leaves,
    records: Record,
    cache: PyTree,
) -> tuple[Leaves, Record, PyTree]:
    """The leaves, the records and the cache of family `number` after its move of block `i`."""
    block = describe(problem.blocks, number, i, move.value)
    if isinstance(cache, Sequences):
        cache = cache.moved(problem, number, move.j, block, move.record.memory, move.change)
    elif cache is not None:
        cache = problem.oracle.update(cache, block, move.change)
    leaves = problem.blocks.families[number].write(leaves, move.j, move.value)
    records = jax.tree.map(lambda rows, new: put(rows, move.j, new), records, move.record)
    return leaves, records, cache


def propose(
    problem: Problem,
    rule: Rule,
    state: State,
    i: jax.Array,
    probability: chex.Numeric,
    over_batch: OverBatch,
) -> State:
    """Compute the move of block `i`, which had this probability, from a committed state."""
    blocks, k = problem.blocks, state.steps + 1
    step, shared = calls.schedule(rule, state.clock, k)
    total = state.total.add(step.weight, step.shift)
    # The weight that the block's present value has earned.
    earned = state.total if rule.weighs_result else total

    gradients = None
    if isinstance(problem.oracle, PreparedOracle) and state.cache is None:
        gradients = problem.oracle.prepare(lambda: state.stale, i, over_batch)

    def visit(number: int, j: jax.Array, *_: Any) -> tuple[Move, jax.Array]:
        record = row(state.records[number], j)
        block = _drawn(
            problem, state, number, j, i, record, probability, total, over_batch, gradients
        )
        point, own = calls.update(rule, step, shared, block, record.memory)
        share = None if record.share is None else record.share.catch_up(block.value, earned)
        change = _change(problem, state, number, block.value, point.value, record.memory, own)
        return Move(j, point.value, Record(point.dual, share, own), change), point.finite

    moves, finite = list(state.moves), jnp.array(True)
    for number, (active, j) in enumerate(blocks.locate(i)):
        move = functools.partial(visit, number, j)
        moves[number], finite = when(blocks, active, move, moves[number], finite)

    code = jnp.where(finite, jnp.int32(status.OK), jnp.int32(status.DIVERGED))
    code = jnp.where(_is_valid(step), code, status.INVALID_STEP)
    code = jnp.where(k > 0, code, status.OVERFLOW)
    code = jnp.where(state.code == status.OK, code, state.code)
    return state._replace(
        steps=k, moves=tuple(moves), last_block=i, total=total, clock=shared, code=code
    )


def _drawn(
    problem: Problem,
    state: State,
    number: int,
    j: jax.Array,
    i: jax.Array,
    record: Record,
    probability: chex.Numeric,
    total: Total,
    over_batch: OverBatch,
    gradients: BlockGradients | None,
) -> DrawnBlock:
    """Block `i`, which is block `j` of family `number`, as the rule sees it."""
    blocks = problem.blocks
    family = blocks.families[number]
    value = family.read(family.own(jax.tree.leaves(state.stale)), j)
    described = describe(blocks, number, i, value)

    def oracle(factors: dict[str, chex.Numeric]) -> jax.Array:
        if gradients is not None:
            return gradients(number, j).astype(value.dtype)
        x, block, cache = state.stale, described, state.cache
        if isinstance(cache, Sequences):
            x, block, cache = cache.at(problem, x, block, record.memory, factors)
        return over_batch(
            lambda sample: block_gradient(problem.oracle, blocks, number, x, block, sample, cache)
        )

    geometry, penalty = family.at(j)
    return DrawnBlock(value, i, probability, geometry, penalty, record.dual, total.exponent, oracle)


def _change(
    problem: Problem,
    state: State,
    number: int,
    old: jax.Array,
    new: jax.Array,
    old_own: PyTree,
    new_own: PyTree,
) -> PyTree:
    """What the caches must follow of a block's move."""
    if state.cache is None:
        return None
    # They follow the parameters as they are stored, which may be in bfloat16.
    stored = problem.blocks.families[number].own(jax.tree.leaves(state.stale))[0].dtype
    change = new.astype(stored).astype(new.dtype) - old
    if not isinstance(state.cache, Sequences):
        return change

    def of(name: str) -> jax.Array:
        return (calls.sequence(new_own, name) - calls.sequence(old_own, name)).astype(old.dtype)

    return {name: change if name == "x" else of(name) for name in state.cache.caches}


def _is_valid(step: Step) -> jax.Array:
    """Whether the step size and the weight are finite and not negative."""
    return (jnp.minimum(step.stepsize, step.weight) >= 0) & (step.stepsize + step.weight < jnp.inf)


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
    """`flag`, or under `vmap` whether it is set anywhere in the batch.

    A `cond` on a batched flag runs both branches and selects between whole operands. Work that is
    harmless when it is not due can branch on this instead.
    """
    return flag


@in_any_run.def_vmap
def _(axis_size: int, in_batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(flag.any()), False
