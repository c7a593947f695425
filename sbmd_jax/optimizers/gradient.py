"""The gradient of one block's leaves, at the cost and in the memory of that block."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base import branches
from sbmd_jax._base.arrays import PyTree, take
from sbmd_jax._base.sharding import is_on_mesh
from sbmd_jax.optimizers.layout import Cut
from sbmd_jax.optimizers.pieces import kind_of
from sbmd_jax.optimizers.pool import pool_for
from sbmd_jax.problem.families import Leaves

#: XLA fuses these into the backward pass of a plain gradient, and stores none of their results.
#: It cannot fuse into a branch, so there they are computed again.
_CHEAP = {
    "abs", "add", "add_any", "broadcast_in_dim", "convert_element_type", "div", "eq", "erf", "exp",
    "ge", "gt", "integer_pow", "iota", "le", "log", "logistic", "lt", "max", "min", "mul", "neg",
    "reshape", "rsqrt", "select_n", "slice", "split", "sqrt", "square", "squeeze", "stop_gradient",
    "sub", "tanh", "transpose",
}  # fmt: skip

Loss = Callable[[PyTree], tuple[jax.Array, Any]]


def block_value_and_grad(
    loss: Loss, params: PyTree, cut: Cut, block: jax.Array | None
) -> tuple[Any, PyTree]:
    """The second result of `loss`, and the gradient of its first for the leaves of `block`."""
    blocks = None if block is None else cut.blocks(params)
    if block is None or blocks is None or blocks.families[-1].part == 0:
        grads, result = jax.grad(loss, has_aux=True)(params)
        return result, grads

    parts = list({family.part: family.leaves for family in blocks.families}.values())
    owners = np.array([family.part for family in blocks.families], np.int32)
    part = take(owners, blocks.family_of(block))
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params)]
    kinds = tuple(tuple(kind_of(leaves[n]) for n in numbers) for numbers in parts)
    pool = pool_for(kinds, flatten=not is_on_mesh(params))

    lean = jax.checkpoint(loss, prevent_cse=False, policy=_is_stored)
    few = len(parts) <= 2 * branches.MANY
    value, pull_back, result = jax.vjp(lean if few else loss, params, has_aux=True)

    def gradients() -> list[Leaves]:
        every = jax.tree.leaves(pull_back(jnp.ones_like(value)))
        return [[every[n] for n in numbers] for numbers in parts]

    # A backward pass in each branch needs the least memory, but the program grows as their square.
    gradient = (lambda number: gradients()[number]) if few else branches.prepare(gradients, part)

    def blank(slot: int) -> jax.Array:
        kind, owner = pool.slots[slot], pool.owner_of(slot)
        if owner is None:
            return jnp.zeros(kind.shape, kind.dtype)
        return jnp.zeros_like(leaves[parts[owner[0]][owner[1]]])

    def packed(number: int) -> Leaves:
        slots, used = pool.pack({number: gradient(number)}), pool.slots_of(number)
        return [slot if n in used else blank(n) for n, slot in enumerate(slots)]

    slots = lax.switch(part, [functools.partial(packed, number) for number in range(len(parts))])
    grads = [jnp.zeros_like(leaf) for leaf in leaves]
    for number, numbers in enumerate(parts):
        for n, view in zip(numbers, pool.unpack(slots, number), strict=True):
            grads[n] = jnp.where(part == number, view, 0)
    return result, blocks.treedef.unflatten(grads)


def _is_stored(primitive: Any, *_: Any, **__: Any) -> bool:
    return primitive.name not in _CHEAP
