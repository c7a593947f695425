"""Keeping arrays split over devices as the parameters are."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from sbmd_jax._base.arrays import PyTree, is_traced


def sharded_like(like: PyTree, function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """`function(*arguments)`, with the shardings of `like`.

    Under a mesh's explicit axes JAX refuses to slice or sort a sharded axis, so XLA chooses the
    shardings inside.
    """
    shardings = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding, like)
    if not any(sharding.mesh.explicit_axes for sharding in jax.tree.leaves(shardings)):
        return function(*arguments)
    return jax.sharding.auto_axes(function, out_sharding=shardings)(*arguments)


def is_on_mesh(tree: PyTree) -> bool:
    """Whether some leaf lives on a mesh of several devices. Traced ones tell too."""
    return any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in jax.tree.leaves(tree))


def placed_like(array: jax.Array, leaf: jax.Array) -> jax.Array:
    """`array` with the sharding of `leaf`, where that is known. XLA may have chosen another."""
    if is_traced(array, leaf) or array.sharding == leaf.sharding:
        return array
    return jax.device_put(array, leaf.sharding)


def zeros_sharded_as(
    leaf: jax.Array, shape: tuple[int, ...], dtype: DTypeLike, axes: list[int | None]
) -> jax.Array:
    """Zeros whose axes are sharded as these axes of `leaf` are. None is an axis that is not."""
    traced = is_traced(leaf)
    sharding = jax.typeof(leaf).sharding if traced else leaf.sharding
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return jnp.zeros(shape, dtype)
    splits: dict[int | None, Any] = dict(enumerate(sharding.spec))
    sharding = sharding.update(spec=PartitionSpec(*(splits.get(axis) for axis in axes)))
    if traced:
        return jnp.zeros(shape, dtype, out_sharding=sharding)
    return jnp.zeros(shape, dtype, device=sharding)
