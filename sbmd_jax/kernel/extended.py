"""The further fields of an `ExtendedState`: a chain's value, a table of samples, an order's own."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree, num_bytes, take
from sbmd_jax._base.machine import available_memory
from sbmd_jax.kernel import calls
from sbmd_jax.kernel.choosing import Chosen
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.needs import Needs
from sbmd_jax.kernel.orders import Uniform
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.state import ExtendedState, State, with_notes
from sbmd_jax.kernel.touched import Touched
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.partition import Partition
from sbmd_jax.problem.problem import Problem
from sbmd_jax.problem.samples import Chain


def extended(
    first: State,
    key: jax.Array,
    problem: Problem,
    rule: Rule,
    order: Uniform,
    mini_batch: MiniBatch,
    needs: Needs,
) -> ExtendedState:
    """A first state with the further fields that its method needs."""
    state = ExtendedState(*first, sample_seed=mini_batch.seed(jax.random.fold_in(key, 2)))
    if isinstance(order, Chosen):
        state = state._replace(order=order.first(jax.random.fold_in(key, 1)))
    state = state._replace(chain=first_value(problem.chain, jax.random.fold_in(key, 3)))
    if needs.memory:
        count, shared = mini_batch.num_rows or 0, isinstance(order, Touched)
        state = state._replace(
            tables=first_tables(rule, problem.blocks, state.stale, count, shared)
        )
    observed = isinstance(order, Chosen) and order.observes
    return with_notes(state, observed) if observed or needs.memory else state


def first_value(chain: Chain | None, key: jax.Array) -> PyTree:
    with advice("Chain.init"):
        return None if chain is None else calls.as_arrays("Chain.init", chain.init(key))


def along_chain(
    chain: Chain, z: PyTree, draws: PyTree, mini_batch: MiniBatch, steps: jax.Array
) -> tuple[PyTree, PyTree]:
    """The chain's next value, and the oracle's batch. A mini-batch is consecutive values."""

    def move(z: PyTree, draw: PyTree) -> tuple[PyTree, PyTree]:
        with advice("Chain.step"):
            z = calls.like(z, chain.step(z, draw), "Chain.step returned a value", "Chain.init")
        return z, z

    if mini_batch.size is None:
        return move(z, draws)
    z, batch = lax.scan(move, z, draws, length=mini_batch.size)
    if mini_batch.schedule is None:
        return z, batch
    last = jnp.asarray(mini_batch.schedule(steps)).astype(int) - 1
    return jax.tree.map(lambda values: take(values, last), batch), batch


def first_tables(
    rule: Rule, blocks: Partition, x: PyTree, num_samples: int, shared: bool
) -> tuple[PyTree, ...]:
    """For each family, the rule's memory by sample and block. If `shared`, by sample alone."""

    def table(stacked: jax.Array) -> PyTree:
        row = jax.vmap(lambda block: calls.init_sample(rule, block))(stacked)
        return jax.tree.map(lambda part: jnp.broadcast_to(part, (num_samples, *part.shape)), row)

    return tuple(table(family.stack(x)[: 1 if shared else None]) for family in blocks.families)


def require_table(name: str, rule: Rule, blocks: Partition, num_samples: int, shared: bool) -> None:
    """Refuse a table that the device cannot hold."""

    def tables(rule: Rule, blocks: Partition) -> Any:
        return first_tables(rule, blocks, blocks.zeros(), num_samples, shared)

    needed, room = (
        num_bytes(jax.eval_shape(tables, rule, blocks)),
        available_memory(jax.devices()[0]),
    )
    if needed > room:
        raise MemoryError(
            f"{name} remembers each of {num_samples:,} samples, in a table of {needed / 1e9:,.1f} "
            f"GB, but only {room / 1e9:,.1f} GB are free. variance_reduced needs no table."
        )
