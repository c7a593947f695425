"""JAX's primitives that move or slice entries.

Each takes the type of its (first) result, the operands, and the parameters that it understands.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from sbmd_jax.engine.simd.arrays import (
    SMALL,
    Array,
    Patch,
    Patched,
    Shape,
    both,
    scalar,
    within,
)
from sbmd_jax.engine.simd.code import Code, UnsupportedError, Value, maximum, minimum, select
from sbmd_jax.engine.simd.index import Index, unravel

Combine = Callable[[Value, Value], Value]
Coordinates = list[Index]


class Type(NamedTuple):
    """What a primitive returns."""

    code: Code
    shape: Shape
    dtype: np.dtype

    def of(self, entry: Callable[[Coordinates], Value], stored: bool = False) -> Array:
        """The array of this type with these entries."""
        return Array(*self, lambda place: entry(unravel(place, self.shape)), stored)


def entrywise(out: Type, function: Callable[..., Value], operands: Sequence[Array]) -> Array:
    arrays = [x.broadcast(out.shape) for x in operands]
    return Array(*out, lambda place: function(*(x[place] for x in arrays)))


def merged(*parts: tuple[Sequence[int], Sequence[Index]]) -> Coordinates:
    """Coordinates from groups of axes, each with its own."""
    by_axis = {axis: at for axes, own in parts for axis, at in zip(axes, own, strict=True)}
    return [by_axis[axis] for axis in range(len(by_axis))]


def other_axes(rank: int, *taken: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if not any(axis in axes for axes in taken)]


# Moving entries


def _transpose(out: Type, x: Array, *, permutation: Sequence[int]) -> Array:
    shape = [x.shape[axis] for axis in permutation]
    return x.view(shape, lambda at: merged((permutation, at)))


def _reshape(out: Type, x: Array, *, new_sizes: Shape, dimensions: Any = None) -> Array:
    return (x if dimensions is None else _transpose(out, x, permutation=dimensions)).reshape(
        out.shape
    )


def _broadcast(out: Type, x: Array, *, shape: Shape, broadcast_dimensions: Shape) -> Array:
    return x.broadcast(out.shape, broadcast_dimensions)


def _rev(out: Type, x: Array, *, dimensions: Sequence[int]) -> Array:
    def source(at: Coordinates) -> Coordinates:
        return [mirrored(c, x.shape[a]) if a in dimensions else c for a, c in enumerate(at)]

    return x.view(x.shape, source)


def mirrored(at: Index, length: int) -> Index:
    """The same place, counted from the end."""
    terms = tuple(term._replace(value=term.length - 1 - term.value) for term in at.terms)
    return Index(length - 1 - at.last, terms)


def _tile(out: Type, x: Array, *, reps: Shape) -> Array:
    return x.view(out.shape, lambda at: [divmod(c, n)[1] for c, n in zip(at, x.shape, strict=True)])


def iota(out: Type, *, dtype: np.dtype, shape: Shape, dimension: int) -> Array:
    def entry(at: Coordinates) -> Value:
        own = at[dimension]
        return (
            own.value(out.code).astype(dtype) if own.terms else out.code.constant(own.offset, dtype)
        )

    return out.of(entry, stored=True)


def _zeros(out: Type, **_: Any) -> Array:
    return scalar(out.code.constant(0, out.dtype)).broadcast(out.shape)


def _concatenate(out: Type, *xs: Array, dimension: int) -> Array:
    parts = [x for x in xs if x.size]
    starts = list(itertools.accumulate((x.shape[dimension] for x in parts), initial=0))

    def entry(at: Coordinates) -> Value:
        value = None
        for x, start in zip(parts, starts, strict=False):
            own, inside = within(out.code, at[dimension], Index(start), x.shape[dimension])
            if inside is not False:
                new = x.at([*at[:dimension], own, *at[dimension + 1 :]])
                value = new if value is None or inside is True else select(inside, new, value)
        assert value is not None
        return value

    return out.of(entry, all(x.stored for x in xs))


def _stack(out: Type, *xs: Array, axis: int) -> Array:
    rows = (x.reshape((*x.shape[:axis], 1, *x.shape[axis:])) for x in xs)
    return _concatenate(out, *rows, dimension=axis)


def _pad(out: Type, x: Array, filling: Array, *, padding_config: Any) -> Array:
    if any(low < 0 or high < 0 or between for low, high, between in padding_config):
        raise UnsupportedError("a step pads between entries, or by a negative amount")
    corner = [Index(int(low)) for low, _, _ in padding_config]
    background = filling.broadcast(out.shape)
    return Patched(background, Patch(corner, x)) if x.size else background


# Slices


def window(x: Array, corner: Sequence[Index], shape: Sequence[int]) -> Array:
    return x.view(shape, lambda at: list(map(operator.add, corner, at)))


def _slice(
    out: Type, x: Array, *, start_indices: Shape, limit_indices: Shape, strides: Any
) -> Array:
    axes = list(zip(start_indices, strides or [1] * len(x.shape), strict=True))

    def source(at: Coordinates) -> Coordinates:
        return [c * int(stride) + int(start) for c, (start, stride) in zip(at, axes, strict=True)]

    return x.view(out.shape, source)


def _split(out: Type, x: Array, *, sizes: Shape, axis: int) -> list[Array]:
    pieces, corner, shape = [], [Index()] * len(x.shape), list(x.shape)
    for size in sizes:
        shape[axis] = int(size)
        pieces.append(window(x, list(corner), tuple(shape)))
        corner[axis] += shape[axis]
    x.reused = True
    return pieces


def _unstack(out: Type, x: Array, *, axis: int) -> list[Array]:
    return [row.reshape(out.shape) for row in _split(out, x, sizes=(1,) * x.shape[axis], axis=axis)]


def _corner(x: Array, starts: Sequence[Array], shape: Shape) -> Coordinates:
    axes = zip(starts, x.shape, shape, strict=True)
    return [Index.clamped(start.item(), whole - part) for start, whole, part in axes]


def _dynamic_slice(out: Type, x: Array, *starts: Array, slice_sizes: Shape) -> Array:
    return window(x, _corner(x, starts, out.shape), out.shape)


def _dynamic_update_slice(out: Type, x: Array, new: Array, *starts: Array) -> Array:
    return Patched(x, Patch(_corner(x, starts, new.shape), new))


class _Windows(NamedTuple):
    """The windows of `x` that a gather reads or a scatter writes: one for each row of `indices`."""

    x: Array
    indices: Array
    shape: Sequence[int]
    indexed_axes: Sequence[int]
    paired_axes: Sequence[int]  # of x, with these of the indices:
    paired_index_axes: Sequence[int]

    def corner(self, row: Coordinates) -> tuple[Coordinates, Value | None]:
        """A window's clamped corner, and whether it was in range."""
        corner, inside = [Index()] * len(self.x.shape), None
        for number, axis in enumerate(self.indexed_axes):
            start, last = (
                self.indices.at([*row, Index(number)]),
                self.x.shape[axis] - self.shape[axis],
            )
            corner[axis] = Index.clamped(start, last)
            inside = both(inside, (start >= 0) & (start <= min(last, np.iinfo(start.dtype).max)))
        for axis, index_axis in zip(self.paired_axes, self.paired_index_axes, strict=True):
            corner[axis] = row[index_axis]
        return corner, inside


def _gather(
    out: Type,
    x: Array,
    indices: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: Any,
) -> Array:
    offset_axes, collapsed, indexed, paired, paired_index = dimension_numbers
    windows = _Windows(x, indices, slice_sizes, indexed, paired, paired_index)

    def entry(at: Coordinates) -> Value:
        corner, inside = windows.corner([at[a] for a in other_axes(len(at), offset_axes)])
        for axis, own in zip(other_axes(len(x.shape), collapsed, paired), offset_axes, strict=True):
            corner[axis] += at[own]
        if mode != GatherScatterMode.FILL_OR_DROP or inside is None:
            return x.at(corner)
        return select(inside, x.at(corner), fill_value)

    return out.of(entry)


def _scatter(combine: Combine | None) -> Callable[..., Array]:
    def scatter(
        out: Type,
        x: Array,
        indices: Array,
        updates: Array,
        *,
        dimension_numbers: Any,
        mode: GatherScatterMode,
        update_jaxpr: Any,
        update_consts: Any,
    ) -> Array:
        window_axes, inserted, indexed, paired, paired_index = dimension_numbers
        if math.prod(indices.shape[:-1]) > SMALL or (combine is None and update_jaxpr is not None):
            raise UnsupportedError("a step scatters to many places, or applies a function there")
        kept, shape = other_axes(len(x.shape), inserted, paired), [1] * len(x.shape)
        for axis, own in zip(kept, window_axes, strict=True):
            shape[axis] = updates.shape[own]
        windows = _Windows(x, indices, shape, indexed, paired, paired_index)
        row_axes = other_axes(len(updates.shape), window_axes)

        def source(row: Coordinates, at: Coordinates) -> Coordinates:
            return merged((row_axes, row), (window_axes, [at[axis] for axis in kept]))

        for numbers in np.ndindex(indices.shape[:-1]):
            row = list(map(Index, numbers))
            corner, inside = windows.corner(row)
            new = updates.view(shape, functools.partial(source, row))
            if combine is not None:
                type = out._replace(shape=new.shape)
                new = entrywise(type, combine, [window(x, corner, shape), new])
            x = Patched(x, Patch(corner, new, None if mode == GatherScatterMode.CLIP else inside))
        return x

    return scatter


MOVES: dict[str, Callable[..., Array | list[Array]]] = {
    "reshape": _reshape,
    "squeeze": lambda out, x, *, dimensions: x.reshape(out.shape),
    "transpose": _transpose,
    "broadcast_in_dim": _broadcast,
    "rev": _rev,
    "tile": _tile,
    "iota": iota,
    "empty": _zeros,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(operator.add),
    "scatter-sub": _scatter(operator.sub),
    "scatter-mul": _scatter(operator.mul),
    "scatter-min": _scatter(minimum),
    "scatter-max": _scatter(maximum),
}
