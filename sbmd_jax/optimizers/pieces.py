"""A block as the arrays that a `Pool` holds: its leaves if it has them whole, or else one array."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import working_dtype
from sbmd_jax._base.sharding import zeros_sharded_as
from sbmd_jax.optimizers.pool import Kind
from sbmd_jax.problem.families import Family, Joined, Leaves


def kind_of(leaf: jax.Array, dtype_of: Callable[[Any], np.dtype] = np.dtype) -> Kind:
    splits = tuple(jax.typeof(leaf).sharding.spec)
    return Kind(leaf.shape, dtype_of(leaf.dtype), splits if any(splits) else None)


def kinds_of(family: Family, own: Leaves, dtype_of: Callable[[Any], np.dtype]) -> tuple[Kind, ...]:
    """The kinds of a block's pieces, if they have `dtype_of` their leaves' dtypes."""
    if isinstance(family, Joined):
        return tuple(kind_of(leaf, dtype_of) for leaf in own)
    return (Kind(family.shape, dtype_of(own[0].dtype)),)


def pieces_of(family: Family, own: Leaves, j: jax.Array) -> Leaves:
    """The pieces of block `j`."""
    return own if isinstance(family, Joined) else [family.read(own, j).astype(own[0].dtype)]


def cut_up(family: Family, own: Leaves, block: jax.Array) -> Leaves:
    """The pieces of a block that is given as one array."""
    return family.write(own, 0, block) if isinstance(family, Joined) else [block]


def with_pieces(family: Family, own: Leaves, j: jax.Array, pieces: Leaves) -> Leaves:
    """The leaves with these pieces for block `j`."""
    return pieces if isinstance(family, Joined) else family.write(own, j, pieces[0])


def everywhere(family: Family, own: Leaves, pieces: Leaves) -> Leaves:
    """Arrays like the leaves, in which every block has these pieces."""
    return pieces if isinstance(family, Joined) else family.spread(own, pieces[0])


def zero_piece(family: Family, own: Leaves, number: int) -> jax.Array:
    """One piece of a block as zeros of at least float32, sharded as its leaf is."""
    leaf, dtype = own[number], working_dtype(own[number].dtype)
    if isinstance(family, Joined):
        return jnp.zeros_like(leaf, dtype)
    return zeros_sharded_as(leaf, family.shape, dtype, family.kept_axes(leaf))
