"""The gradient of some blocks' leaves, at the cost and in the memory of those blocks."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base import branches
from sbmd_jax._base.arrays import PyTree, take
from sbmd_jax._base.sharding import is_on_mesh
from sbmd_jax.optimizers.choice import BlockDraws
from sbmd_jax.optimizers.pieces import kind_of
from sbmd_jax.optimizers.places import lanes_of, places_of
from sbmd_jax.optimizers.pool import Pool, pool_for
from sbmd_jax.problem.blocks import Blocks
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


class _LayoutParts:
    """The parts of a layout, each of which is differentiated for whole or not at all."""

    def __init__(self, blocks: Blocks, params: PyTree) -> None:
        self.params = params
        self.leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params)]
        #: The numbers of each part's leaves, and the part of each family.
        self.numbers = list({family.part: family.leaves for family in blocks.families}.values())
        self.of_family = np.array([family.part for family in blocks.families], np.int32)
        self.count = len(self.numbers)

    def split(self, grads: PyTree) -> list[Leaves]:
        every = jax.tree.leaves(grads)
        return [[every[n] for n in numbers] for numbers in self.numbers]

    def joined(self, gradients: list[Leaves], wanted: jax.Array) -> PyTree:
        """A tree like the parameters with the gradients of the `wanted` parts, and zeros."""
        grads = [jnp.zeros_like(leaf) for leaf in self.leaves]
        for part, (numbers, own) in enumerate(zip(self.numbers, gradients, strict=True)):
            for n, grad in zip(numbers, own, strict=True):
                grads[n] = jnp.where(wanted[part], grad, 0)
        return jax.tree.unflatten(jax.tree.structure(self.params), grads)

    def pool(self, parts: Sequence[int]) -> Pool:
        kinds = tuple(
            tuple(kind_of(self.leaves[n]) for n in numbers) if part in parts else ()
            for part, numbers in enumerate(self.numbers)
        )
        return pool_for(kinds, flatten=not is_on_mesh(self.params))

    def blank(self, pool: Pool, slot: int) -> jax.Array:
        if (owner := pool.owner_of(slot)) is None:
            return jnp.zeros(pool.slots[slot].shape, pool.slots[slot].dtype)
        return jnp.zeros_like(self.leaves[self.numbers[owner[0]][owner[1]]])

    def packed(self, pool: Pool, gradient: Callable[[int], Leaves], part: jax.Array) -> Leaves:
        """The slots of the pool with the gradient of `part`; with zeros if it has none."""

        def branch(part: int) -> Leaves:
            slots, used = pool.pack({part: gradient(part)}), pool.slots_of(part)
            return [slot if n in used else self.blank(pool, n) for n, slot in enumerate(slots)]

        def nothing() -> Leaves:
            return [self.blank(pool, n) for n in range(len(pool.slots))]

        cases = [
            functools.partial(branch, n) if own else nothing for n, own in enumerate(pool.members)
        ]
        return lax.switch(part, [*cases, nothing])


def block_value_and_grad(
    loss: Loss, params: PyTree, blocks: Blocks, block: jax.Array | None, draws: BlockDraws | None
) -> tuple[Any, PyTree]:
    """The second result of `loss`, and the gradient of its first for the leaves of `block`."""
    parts = _LayoutParts(blocks, params)
    if block is None or draws is None or parts.count == 1:
        grads, result = jax.grad(loss, has_aux=True)(params)
        return result, grads
    if block.ndim == 0:
        return _for_one(loss, parts, take(parts.of_family, blocks.family_of(block)))
    active = jnp.stack([place.active for place in places_of(blocks, block)])
    wanted = lanes_of(jnp.where(active, parts.of_family, -1), parts.count) >= 0
    kept = [part for part, lanes in zip(parts.of_family, draws.kept, strict=True) if lanes]
    return _for_several(loss, parts, wanted, kept, block.size - len(draws.always))


def _for_one(loss: Loss, parts: _LayoutParts, part: jax.Array) -> tuple[Any, PyTree]:
    lean = jax.checkpoint(loss, prevent_cse=False, policy=_is_stored)
    few = parts.count <= 2 * branches.MANY
    value, pull_back, result = jax.vjp(lean if few else loss, parts.params, has_aux=True)

    def gradients() -> list[Leaves]:
        return parts.split(pull_back(jnp.ones_like(value)))

    # A backward pass in each branch needs the least memory, but the program grows as their square.
    gradient = (lambda number: gradients()[number]) if few else branches.prepare(gradients, part)
    pool = parts.pool(range(parts.count))
    slots = parts.packed(pool, gradient, part)
    views = [pool.unpack(slots, number) for number in range(parts.count)]
    return result, parts.joined(views, np.arange(parts.count) == part)


def _for_several(
    loss: Loss, parts: _LayoutParts, wanted: jax.Array, kept: list[int], most: int
) -> tuple[Any, PyTree]:
    """For the `wanted` parts: those that are `kept`, and at `most` so many others."""
    value, pull_back, result = jax.vjp(loss, parts.params, has_aux=True)
    others = [part for part in range(parts.count) if part not in kept]

    def gradients() -> list[Any]:
        each = parts.split(pull_back(jnp.ones_like(value)))
        return [*each, each]

    if most >= len(others):
        return result, parts.joined(gradients()[-1], wanted)
    # The parts share one backward pass, which is asked to prepare for the last result: all of
    # them. What only one part needs, such as a product for its weights, is left to its branch.
    gradient = branches.prepare(gradients, jnp.int32(parts.count))
    drawn = wanted & np.isin(np.arange(parts.count), others)
    (listed,) = jnp.nonzero(drawn, size=most, fill_value=parts.count)
    pool, lanes = parts.pool(others), jnp.maximum(jnp.cumsum(drawn) - 1, 0)
    slots = lax.map(functools.partial(parts.packed, pool, gradient), listed)

    def view(part: int) -> Leaves:
        if part in kept:
            return gradient(part)
        return pool.unpack([take(slot, lanes[part]) for slot in slots], part)

    return result, parts.joined(list(map(view, range(parts.count))), wanted)


def _is_stored(primitive: Any, *_: Any, **__: Any) -> bool:
    return primitive.name not in _CHEAP
