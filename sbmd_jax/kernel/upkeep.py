"""Work on all blocks that falls due now and then: a rule's `refresh`, and a cache that drifts."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.kernel import calls
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.sequences import Sequences, cache_at_iterate
from sbmd_jax.kernel.state import State, row
from sbmd_jax.kernel.step import in_any_run
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.problem import Problem


def cache_period(problem: Problem, state: State) -> int | None:
    """The steps after which the oracle's cache is recomputed; None if there is none."""
    if cache_at_iterate(state.cache) is None:
        return None
    return int(np.clip(problem.oracle.refresh_passes * problem.blocks.num_blocks, 256, 2**30))


def with_fresh_cache(problem: Problem, state: State, since: chex.Numeric = 1) -> State:
    """A committed state, its cache recomputed if that fell due in the last `since` steps."""
    if (period := cache_period(problem, state)) is None:
        return state

    def recompute(cache: PyTree) -> PyTree:
        if isinstance(cache, Sequences):
            return cache.recomputed(problem, state.stale)
        return problem.oracle.refresh(state.stale)

    due = in_any_run((state.steps % period < since) & (state.steps >= period))
    return state._replace(cache=lax.cond(due, recompute, lambda cache: cache, state.cache))


def with_refreshed_blocks(problem: Problem, rule: Rule, state: State) -> State:
    """A committed state, after the rule's `refresh` if that is due before the next step."""
    if rule.period is None:
        return state
    due = state.steps % jnp.asarray(rule.period).astype(int) == 0
    refresh = functools.partial(_refresh, problem, rule, due)
    return lax.cond(in_any_run(due), refresh, lambda state: state, state)


def _refresh(problem: Problem, rule: Rule, due: jax.Array, state: State) -> State:
    gradient = problem.exact_gradient(state.stale)

    def one(_: Geometry, __: Penalty | None, x: jax.Array, grad: jax.Array, own: PyTree) -> PyTree:
        fresh = calls.refresh(rule, state.clock, x, grad.astype(x.dtype), own)
        return jax.tree.map(
            functools.partial(jnp.where, due), fresh, own
        )  # Under vmap, runs may differ.

    records, moves = [], []
    for family, rows, move in zip(problem.blocks.families, state.records, state.moves, strict=True):
        owns = family.map(one, family.stack(state.stale), family.stack(gradient), rows.memory)
        records.append(rows._replace(memory=owns))
        # The last move is committed again with the next step, and must not bring back the old row.
        moves.append(move._replace(record=row(records[-1], move.j)))
    cache = state.cache
    if isinstance(cache, Sequences):
        owns = [rows.memory for rows in records]
        cache = Sequences.of(problem, state.stale, owns, tuple(cache.points))
    return state._replace(records=tuple(records), moves=tuple(moves), cache=cache)
