"""Asking an oracle for one block of the gradient, or for all of them."""

import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax.problem.families import Family, Joined, Stacked
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.oracles import Block, LinearOracle, Oracle, WholeFunction, describe
from sbmd_jax.problem.partition import Partition


def block_gradient(
    oracle: Oracle,
    blocks: Partition,
    number: int,
    x: PyTree,
    block: Block,
    batch: PyTree,
    cache: PyTree,
) -> jax.Array:
    """`oracle.block_grad` as one array like `block.value`, for a block of family `number`."""
    family = blocks.families[number]
    with advice("block_grad", lacks_batch=batch is None):
        grad = oracle.block_grad(x, block, batch, cache)
    pieces = [jnp.asarray(piece) for piece in jax.tree.leaves(grad)]
    shapes = [piece.shape for piece in pieces]
    whole = [blocks.leaves[n][0] for n in family.leaves]
    if isinstance(family, Joined) and len(whole) > 1 and shapes == whole:
        pieces = [family.read(pieces, 0)]
    elif isinstance(family, Stacked) and shapes == [cut.shape for cut in family.cuts]:
        pieces = [jnp.concatenate([piece.ravel() for piece in pieces])]
    elif shapes == [()] and block.value.size == 1:
        pieces = [pieces[0].reshape(family.shape)]
    elif len(family.shape) == 1:
        # One function cannot return vectors of several lengths, so it may pad to the longest.
        longest = max(f.shape for f in blocks.families if len(f.shape) == 1)
        if shapes == [longest]:
            pieces = [pieces[0][: family.shape[0]]]
    if [piece.shape for piece in pieces] != [family.shape]:
        raise ValueError(
            f"block_grad must return the gradient of one block, of shape {family.shape}, but "
            f"returned shape {shapes[0] if len(shapes) == 1 else shapes}. Pass a function "
            "that returns the whole gradient as grad=."
        )
    return pieces[0].astype(block.value.dtype)


def trial_point(
    oracle: Oracle,
    family: Family,
    x: PyTree,
    j: jax.Array,
    block: Block,
    value: jax.Array,
    batch: PyTree,
    cache: PyTree,
) -> tuple[PyTree, Block, PyTree]:
    """What to give the oracle as x, block and cache, to move block `j` of a family to `value`."""
    moved = block._replace(value=value)
    if isinstance(oracle, LinearOracle):
        return x, moved, oracle.shifted(block, value, batch)
    leaves, treedef = jax.tree.flatten(x)
    own = family.own(leaves)
    # A write would copy the leaf. Of a selection XLA computes only what the oracle reads.
    triples = zip(family.covers(own, j), family.spread(own, value), own, strict=True)
    own = [jnp.where(mask, new.astype(old.dtype), old) for mask, new, old in triples]
    cache = None if cache is None else oracle.update(cache, moved, value - block.value)
    return jax.tree.unflatten(treedef, family.merge(leaves, own)), moved, cache


def oracle_gradient(
    oracle: Oracle, blocks: Partition, x: PyTree, batch: PyTree, cache: PyTree = None
) -> PyTree:
    """Every block of the oracle's gradient, for one batch. The `cache` at x saves making one."""
    leaves = jax.tree.leaves(x)
    if isinstance(oracle, WholeFunction):
        return blocks.treedef.unflatten(oracle.gradient(x, batch, range(len(leaves))))
    cache = oracle.refresh(x) if cache is None else cache

    def of_family(number: int) -> jax.Array:
        family = blocks.families[number]

        def one(indices: tuple[jax.Array, jax.Array]) -> jax.Array:
            j, i = indices
            block = describe(blocks, number, i, family.read(family.own(leaves), j))
            return block_gradient(oracle, blocks, number, x, block, batch, cache)

        places = jnp.arange(family.count)
        numbers = places + blocks.first(number) if blocks.places is None else blocks.numbers(number)
        return lax.map(one, (places, numbers))

    return blocks.assemble(x, [of_family(number) for number in range(len(blocks.families))])
