"""Families of like blocks, and how each is read from and written to the parameters' leaves.

All blocks of a family share a shape and the types of their geometry and penalty, so one piece of
compiled code serves them all, however many they are.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, put, take, working_dtype
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax.geometry.base import Geometry, Shape
from sbmd_jax.penalties import Penalty

Leaves = list[jax.Array]


class Family(Struct):
    """`count` like blocks that live in the leaves numbered `leaves`.

    The read and write methods take those leaves only. Reads return at least float32.
    """

    geometry: Geometry
    penalty: Penalty | None
    leaves: tuple[int, ...] = static()
    count: int = static()
    shape: Shape = static()
    part: int = static()

    def read(self, own: Leaves, j: Any) -> jax.Array:
        """Block `j` of the family."""
        raise NotImplementedError

    def write(self, own: Leaves, j: Any, block: jax.Array) -> Leaves:
        raise NotImplementedError

    def read_all(self, own: Leaves) -> jax.Array:
        """All blocks, stacked along a first axis."""
        raise NotImplementedError

    def write_all(self, own: Leaves, blocks: jax.Array) -> Leaves:
        raise NotImplementedError

    def owners(self, own: Leaves) -> list[Any]:
        """Each entry's block, or -1 for another family's, as arrays that broadcast to `own`."""
        raise NotImplementedError

    def covers(self, own: Leaves, j: Any) -> list[Any]:
        """For each leaf, a mask that broadcasts to it: block `j`, or with None all blocks."""
        if j is None or self.count == 1:
            return [owner >= 0 for owner in self.owners(own)]
        return [owner == j for owner in self.owners(own)]

    def kept_axes(self, leaf: jax.Array) -> list[int | None]:
        """For each axis of a block cut from `leaf`: the leaf's axis, or None if that is cut."""
        raise NotImplementedError

    def spread(self, own: Leaves, blocks: jax.Array) -> Leaves:
        """Arrays like the leaves that hold `blocks`, which broadcasts to the stacked blocks."""
        blank = [jnp.ones(leaf.shape, blocks.dtype) for leaf in own]
        return self.write_all(blank, jnp.broadcast_to(blocks, (self.count, *self.shape)))

    def alone(self) -> Self:
        """The family of its own leaves only. Like families then share their compiled code."""
        return self._replace(leaves=tuple(range(len(self.leaves))), part=0)

    def own(self, leaves: Leaves) -> Leaves:
        return [leaves[number] for number in self.leaves]

    def stack(self, tree: PyTree) -> jax.Array:
        """The family's blocks in a tree like the parameters, stacked along a first axis."""
        return self.read_all(self.own(jax.tree.leaves(tree)))

    def merge(self, leaves: Leaves, own: Leaves) -> Leaves:
        """All the leaves, with this family's replaced."""
        replaced = dict(zip(self.leaves, own, strict=True))
        return [replaced.get(number, leaf) for number, leaf in enumerate(leaves)]

    @property
    def uniform(self) -> bool:
        """Whether all blocks have the very same geometry."""
        return not self.geometry.per_block_parameters(len(self.shape))

    def at(self, j: Any) -> tuple[Geometry, Penalty | None]:
        """The geometry and the penalty of block `j`."""

        def pick(values: Any) -> Any:
            return values[j] if isinstance(j, int) else take(values, j)

        rank = len(self.shape)
        penalty = None if self.penalty is None else self.penalty.map_per_block(rank, pick)
        return self.geometry.map_per_block(rank, pick), penalty

    def map(self, function: Callable[..., Any], *stacked: Any) -> Any:
        """`function(geometry, penalty, *blocks)` for every block, stacked."""
        return jax.vmap(lambda j, *rows: function(*self.at(j), *rows))(
            jnp.arange(self.count), *stacked
        )


def _widen(array: jax.Array) -> jax.Array:
    return array.astype(working_dtype(array.dtype))


class Joined(Family):
    """One block: a whole leaf, or several leaves flattened and concatenated."""

    def read(self, own: Leaves, j: Any) -> jax.Array:
        if len(own) == 1:
            return _widen(own[0])
        return _concatenated([_widen(leaf).ravel() for leaf in own])

    def write(self, own: Leaves, j: Any, block: jax.Array) -> Leaves:
        pieces = jnp.split(block.ravel(), np.cumsum([leaf.size for leaf in own])[:-1])
        return [
            piece.reshape(leaf.shape).astype(leaf.dtype)
            for piece, leaf in zip(pieces, own, strict=True)
        ]

    def read_all(self, own: Leaves) -> jax.Array:
        return self.read(own, 0)[None]

    def write_all(self, own: Leaves, blocks: jax.Array) -> Leaves:
        return self.write(own, 0, blocks[0])

    def owners(self, own: Leaves) -> list[Any]:
        return [0] * len(own)


class Sliced(Family):
    """Every slice of one leaf along an axis. With `width` None the axis is dropped."""

    axis: int = static()
    width: int | None = static()

    def read(self, own: Leaves, j: Any) -> jax.Array:
        if self.width is None:
            return _widen(take(own[0], j, self.axis))
        return _widen(_window(own[0], j * self.width, self.width, self.axis))

    def write(self, own: Leaves, j: Any, block: jax.Array) -> Leaves:
        return [put(own[0], j * (self.width or 1), block.astype(own[0].dtype), self.axis)]

    def read_all(self, own: Leaves) -> jax.Array:
        split = (*self.shape[: self.axis], self.count, *self.shape[self.axis :])
        return _widen(jnp.moveaxis(own[0].reshape(split), self.axis, 0))

    def write_all(self, own: Leaves, blocks: jax.Array) -> Leaves:
        return [jnp.moveaxis(blocks, 0, self.axis).reshape(own[0].shape).astype(own[0].dtype)]

    def owners(self, own: Leaves) -> list[Any]:
        places = _along(own[0], self.axis)
        return [places if self.width is None else places // self.width]

    def kept_axes(self, leaf: jax.Array) -> list[int | None]:
        cut = [] if self.width is None else [None]
        return [*range(self.axis), *cut, *range(self.axis + 1, leaf.ndim)]


class Crossed(Family):
    """A block for each choice of indices along several axes of one leaf, the last one fastest."""

    axes: tuple[int, ...] = static()

    def _indices(self, leaf: jax.Array, j: Any) -> dict[int, jax.Array]:
        lengths = [leaf.shape[axis] for axis in self.axes]
        return dict(zip(self.axes, jnp.unravel_index(j, lengths), strict=True))

    def read(self, own: Leaves, j: Any) -> jax.Array:
        block = own[0]
        for axis, index in sorted(self._indices(block, j).items(), reverse=True):
            block = take(block, index, axis)
        return _widen(block)

    def write(self, own: Leaves, j: Any, block: jax.Array) -> Leaves:
        leaf, indices = own[0], self._indices(own[0], j)
        zero = jnp.zeros_like(indices[self.axes[0]])
        corner = [indices.get(axis, zero) for axis in range(leaf.ndim)]
        block = jnp.expand_dims(block.astype(leaf.dtype), self.axes)
        return [lax.dynamic_update_slice(leaf, block, corner, allow_negative_indices=False)]

    def read_all(self, own: Leaves) -> jax.Array:
        blocks = jnp.moveaxis(own[0], self.axes, range(len(self.axes)))
        return _widen(blocks).reshape(self.count, *self.shape)

    def write_all(self, own: Leaves, blocks: jax.Array) -> Leaves:
        blocks = blocks.reshape(*(own[0].shape[axis] for axis in self.axes), *self.shape)
        return [jnp.moveaxis(blocks, range(len(self.axes)), self.axes).astype(own[0].dtype)]

    def owners(self, own: Leaves) -> list[Any]:
        number: Any = 0
        for axis in self.axes:
            number = number * own[0].shape[axis] + _along(own[0], axis)
        return [number]

    def kept_axes(self, leaf: jax.Array) -> list[int | None]:
        return [axis for axis in range(leaf.ndim) if axis not in self.axes]


class Indexed(Family):
    """Index groups of one size along an axis of one leaf; `indices` has a row for each.

    Groups that are all `consecutive` runs are sliced, which avoids a gather and a scatter.
    """

    indices: jax.Array
    axis: int = static()
    consecutive: bool = static()

    def _at(self, indices: jax.Array) -> tuple[Any, ...]:
        return (*[slice(None)] * self.axis, indices)

    def read(self, own: Leaves, j: Any) -> jax.Array:
        row = take(self.indices, j)
        if self.consecutive:
            return _widen(_window(own[0], row[0], row.size, self.axis)).reshape(self.shape)
        return _widen(own[0][self._at(row)]).reshape(self.shape)

    def write(self, own: Leaves, j: Any, block: jax.Array) -> Leaves:
        leaf, row = own[0], take(self.indices, j)
        block = block.astype(leaf.dtype).reshape(self._piece(leaf))
        if self.consecutive:
            return [put(leaf, row[0], block, self.axis)]
        return [leaf.at[self._at(row)].set(block, unique_indices=True, mode="promise_in_bounds")]

    def read_all(self, own: Leaves) -> jax.Array:
        blocks = jnp.moveaxis(own[0][self._at(self.indices)], self.axis, 0)
        return _widen(blocks).reshape(self.count, *self.shape)

    def write_all(self, own: Leaves, blocks: jax.Array) -> Leaves:
        leaf = own[0]
        blocks = blocks.astype(leaf.dtype).reshape(self.count, *self._piece(leaf))
        return [leaf.at[self._at(self.indices)].set(jnp.moveaxis(blocks, 0, self.axis))]

    def owners(self, own: Leaves) -> list[Any]:
        places, numbers = _along(own[0], self.axis), _along(self.indices, 0)
        return [
            jnp.full_like(places.ravel(), -1).at[self.indices].set(numbers).reshape(places.shape)
        ]

    def kept_axes(self, leaf: jax.Array) -> list[int | None]:
        dropped = len(self.shape) < leaf.ndim
        return [*range(self.axis), *([] if dropped else [None]), *range(self.axis + 1, leaf.ndim)]

    def _piece(self, leaf: jax.Array) -> Shape:
        return (*leaf.shape[: self.axis], self.indices.shape[1], *leaf.shape[self.axis + 1 :])


class Stacked(Family):
    """Block `j` is slice `j` of each of several leaves, flattened and concatenated.

    Attributes:
        cuts: For each leaf, the family of its slices. Only their reads and writes are used.
    """

    cuts: tuple[Family, ...]

    def read(self, own: Leaves, j: Any) -> jax.Array:
        slices = [cut.read([leaf], j) for cut, leaf in zip(self.cuts, own, strict=True)]
        return _concatenated([piece.ravel() for piece in slices])

    def write(self, own: Leaves, j: Any, block: jax.Array) -> Leaves:
        parts = zip(self.cuts, own, self.split(block), strict=True)
        return [cut.write([leaf], j, piece)[0] for cut, leaf, piece in parts]

    def read_all(self, own: Leaves) -> jax.Array:
        stacks = [cut.read_all([leaf]) for cut, leaf in zip(self.cuts, own, strict=True)]
        return _concatenated([lax.collapse(stack, 1) for stack in stacks])

    def write_all(self, own: Leaves, blocks: jax.Array) -> Leaves:
        parts = zip(self.cuts, own, self.split(blocks), strict=True)
        return [cut.write_all([leaf], stack)[0] for cut, leaf, stack in parts]

    def owners(self, own: Leaves) -> list[Any]:
        return [cut.owners([leaf])[0] for cut, leaf in zip(self.cuts, own, strict=True)]

    def split(self, blocks: jax.Array) -> Leaves:
        """Each leaf's slice in a block, or in each of stacked blocks."""
        ends = np.cumsum([math.prod(cut.shape) for cut in self.cuts])[:-1]
        pieces = zip(self.cuts, jnp.split(blocks, ends, axis=-1), strict=True)
        return [piece.reshape(blocks.shape[:-1] + cut.shape) for cut, piece in pieces]


def _concatenated(arrays: Leaves) -> jax.Array:
    dtype = np.result_type(*(array.dtype for array in arrays))
    return jnp.concatenate([array.astype(dtype) for array in arrays], axis=-1)


def _along(leaf: jax.Array, axis: int) -> jax.Array:
    """The index along an axis, in a shape that broadcasts to the leaf."""
    shape = [length if number == axis else 1 for number, length in enumerate(leaf.shape)]
    return lax.broadcasted_iota(jnp.int32, shape, axis)


def _window(array: jax.Array, start: Any, size: int, axis: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)


def check_family(family: Family) -> None:
    """Raise ValueError unless the geometry and the penalty fit the blocks and each other."""
    rank = len(family.shape)
    if math.prod(family.shape) == 0:
        raise ValueError(f"A block must have at least one entry, got shape {family.shape}.")
    for owner in (family.geometry, family.penalty):
        if owner is None:
            continue
        for name, own_rank in owner.parameter_ranks(rank).items():
            shape = np.shape(getattr(owner, name))
            one = shape[1:] if len(shape) > own_rank else shape
            fits = len(one) <= own_rank and (one is shape or shape[0] == family.count)
            if name in owner.elementwise_parameters():
                pairs = zip(one[::-1], family.shape[::-1], strict=False)
                fits = fits and all(size in (1, wanted) for size, wanted in pairs)
            if not fits:
                raise ValueError(
                    f"{type(owner).__name__} {name} has shape {shape}, which does not fit "
                    f"{family.count} block(s) of shape {family.shape}. Give one value for all "
                    f"blocks (at most {own_rank} axes), or one for each along a first axis of "
                    f"length {family.count} ({own_rank + 1} axes)."
                )
    geometry, penalty = family.at(0)
    geometry.check(family.shape, penalty)
