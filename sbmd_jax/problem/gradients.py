"""Asking an oracle for one block of the gradient, or for all of them."""

import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.oracles import Block, Oracle, WholeFunction, describe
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
    if len(family.leaves) > 1 and shapes == [blocks.leaves[n][0] for n in family.leaves]:
        pieces = [family.read(pieces, 0)]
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


def oracle_gradient(oracle: Oracle, blocks: Partition, x: PyTree, batch: PyTree) -> PyTree:
    """Every block of the oracle's gradient, for one batch."""
    leaves = jax.tree.leaves(x)
    if isinstance(oracle, WholeFunction):
        return blocks.treedef.unflatten(oracle.gradient(x, batch, range(len(leaves))))
    cache = oracle.refresh(x)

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
