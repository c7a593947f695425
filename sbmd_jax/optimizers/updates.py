"""The kernel's step in optax's terms: full gradients come in, and differences go out.

`apply_updates` computes `p + (new - p)`, which is exactly 0 once `new` is far below `p`. So a
geometry that steps on a dual point, such as log-weights, keeps that point in the optimizer's state
and never reads it back from the parameters.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from sbmd_jax._base.arrays import PyTree, working_dtype
from sbmd_jax._base.numerics import at_least
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.entropy import Entropy, UnnormalizedEntropy
from sbmd_jax.geometry.overrides import mirror_step
from sbmd_jax.kernel.step import when
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.families import Family, Leaves


def sharded_like(like: PyTree, function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """`function(*arguments)`, with the shardings of `like`.

    Under a mesh's explicit axes JAX refuses to slice or sort a sharded axis, so XLA chooses the
    shardings inside.
    """
    shardings = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding, like)
    if not any(sharding.mesh.explicit_axes for sharding in jax.tree.leaves(shardings)):
        return function(*arguments)
    return jax.sharding.auto_axes(function, out_sharding=shardings)(*arguments)


@jax.jit
def first_duals(blocks: Blocks, params: PyTree) -> PyTree:
    """A tree like `params` of dual points, with `optax.MaskedNode` for leaves that need none."""
    leaves = jax.tree.leaves(params)
    stored = {n for f in blocks.families if f.geometry.stores_dual for n in f.leaves}
    duals: list[Any] = [
        jnp.zeros_like(leaf, working_dtype(leaf.dtype)) if n in stored else optax.MaskedNode()
        for n, leaf in enumerate(leaves)
    ]

    def encode(blocks: Blocks, params: PyTree, duals: Leaves) -> Leaves:
        for family in blocks.families:
            if family.geometry.stores_dual:
                stack = family.map(lambda geometry, _, x: geometry.encode(x), family.stack(params))
                duals = family.merge(duals, family.write_all(family.own(duals), stack))
        return duals

    return blocks.treedef.unflatten(sharded_like(duals, encode, blocks, params, duals))


def block_updates(
    blocks: Blocks, i: jax.Array | None, stepsize: Any, params: PyTree, grads: PyTree, duals: PyTree
) -> tuple[PyTree, PyTree]:
    """The updates that move block `i`, or all blocks if it is None, and the next dual points."""
    treedef = blocks.treedef
    leaves, grad_leaves = jax.tree.leaves(params), jax.tree.leaves(grads)
    updates = [jnp.zeros_like(leaf) for leaf in leaves]
    points: Any = [None] * len(leaves) if duals is None else treedef.flatten_up_to(duals)
    places = [(None, None)] * len(blocks.families) if i is None else blocks.locate(i)
    for family, (active, j) in zip(blocks.families, places, strict=True):

        def move(updates: Leaves, points: Leaves, family: Family = family, j: Any = j) -> Any:
            inputs = (family.own(leaves), family.own(grad_leaves))
            return _move(family, j, stepsize, *inputs, updates, points)

        own = (family.own(updates), family.own(points))
        own = move(*own) if active is None else when(blocks, active, move, *own)
        updates, points = family.merge(updates, own[0]), family.merge(points, own[1])
    return treedef.unflatten(updates), None if duals is None else treedef.unflatten(points)


def _move(
    family: Family,
    j: jax.Array | None,
    stepsize: Any,
    params: Leaves,
    grads: Leaves,
    updates: Leaves,
    duals: Leaves,
) -> tuple[Leaves, Leaves]:
    """Write the move of a family's block `j`, or of all its blocks, into `updates` and `duals`."""
    stores_dual = family.geometry.stores_dual

    def read(own: Leaves) -> jax.Array:
        return family.read_all(own) if j is None else family.read(own, j)

    def write(own: Leaves, value: jax.Array) -> Leaves:
        return family.write_all(own, value) if j is None else family.write(own, j, value)

    def step(
        geometry: Geometry, penalty: Penalty | None, value: jax.Array, grad: jax.Array, dual: Any
    ) -> tuple[jax.Array, Any]:
        center, grad = value if dual is None else dual, grad.astype(value.dtype)
        moved = mirror_step(geometry, center, grad, jnp.asarray(stepsize, value.dtype), penalty)
        new = geometry.decode(moved)
        if isinstance(geometry, Entropy | UnnormalizedEntropy):
            new = _kept_positive(new, value, params)
        return new - value, None if dual is None else moved

    inputs: Any = (read(params), read(grads), read(duals) if stores_dual else None)
    change, dual = family.map(step, *inputs) if j is None else step(*family.at(j), *inputs)
    return write(updates, change), write(duals, dual) if stores_dual else duals


def _kept_positive(new: jax.Array, old: jax.Array, leaves: Leaves) -> jax.Array:
    """`new`, raised so that `old + (new - old)` is positive in the dtypes of `leaves`."""
    formats = [jnp.finfo(leaf.dtype) for leaf in leaves]
    eps = max(float(info.eps) for info in formats)
    # Differences below the smallest normal number are flushed to zero, except in float16.
    least = max(
        float(info.smallest_subnormal if info.dtype == jnp.float16 else info.tiny / info.eps)
        for info in formats
    )
    return at_least(new, jnp.maximum(eps * old, least))
