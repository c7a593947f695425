"""A block as the arrays that a `Pool` holds: its part of each of its leaves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import working_dtype
from sbmd_jax._base.sharding import zeros_sharded_as
from sbmd_jax.optimizers.pool import Kind
from sbmd_jax.problem.families import Family, Joined, Leaves, Stacked


def kind_of(leaf: jax.Array, dtype_of: Callable[[Any], np.dtype] = np.dtype) -> Kind:
    splits = tuple(jax.typeof(leaf).sharding.spec)
    return Kind(leaf.shape, dtype_of(leaf.dtype), splits if any(splits) else None)


def kinds_of(family: Family, own: Leaves, dtype_of: Callable[[Any], np.dtype]) -> tuple[Kind, ...]:
    """The kinds of a block's pieces, if they have `dtype_of` their leaves' dtypes."""
    if isinstance(family, Joined):
        return tuple(kind_of(leaf, dtype_of) for leaf in own)
    return tuple(Kind(cut.shape, dtype_of(leaf.dtype)) for cut, leaf in _cuts(family, own))


def pieces_of(family: Family, own: Leaves, j: jax.Array) -> Leaves:
    """The pieces of block `j`."""
    if isinstance(family, Joined):
        return own
    return [cut.read([leaf], j).astype(leaf.dtype) for cut, leaf in _cuts(family, own)]


def cut_up(family: Family, own: Leaves, block: jax.Array) -> Leaves:
    """The pieces of a block that is given as one array."""
    if isinstance(family, Joined):
        return family.write(own, 0, block)
    return family.split(block) if isinstance(family, Stacked) else [block]


def with_pieces(family: Family, own: Leaves, j: jax.Array, pieces: Leaves) -> Leaves:
    """The leaves with these pieces for block `j`."""
    if isinstance(family, Joined):
        return pieces
    parts = zip(_cuts(family, own), pieces, strict=True)
    return [cut.write([leaf], j, piece)[0] for (cut, leaf), piece in parts]


def everywhere(family: Family, own: Leaves, pieces: Leaves) -> Leaves:
    """Arrays like the leaves, in which every block has these pieces, or its row of them."""
    if isinstance(family, Joined):
        return pieces
    parts = zip(_cuts(family, own), pieces, strict=True)
    return [cut.spread([leaf], piece)[0] for (cut, leaf), piece in parts]


def zero_piece(family: Family, own: Leaves, number: int) -> jax.Array:
    """One piece of a block as zeros of at least float32, sharded as its leaf is."""
    dtype = working_dtype(own[number].dtype)
    if isinstance(family, Joined):
        return jnp.zeros_like(own[number], dtype)
    cut, leaf = _cuts(family, own)[number]
    return zeros_sharded_as(leaf, cut.shape, dtype, cut.kept_axes(leaf))


def _cuts(family: Family, own: Leaves) -> list[tuple[Family, jax.Array]]:
    """Each leaf, and the family that cuts its pieces from it."""
    return list(zip(family.cuts if isinstance(family, Stacked) else [family], own, strict=True))
