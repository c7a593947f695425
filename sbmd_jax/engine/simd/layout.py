"""Where a tile, which is one run for each lane, keeps the arrays of its state.

Arrays of which a step visits a few rows, such as the parameters and the sums of their average, are
laid side by side in a table. One cache line then holds all that a lane needs of a small block.
Every other array has a vector for each entry.
"""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax.engine.simd.arrays import SMALL
from sbmd_jax.engine.simd.code import Value
from sbmd_jax.engine.simd.index import Index
from sbmd_jax.engine.simd.memory import FEW_ROWS, Columns, Table, Write, advanced, ceiling


class Spot(NamedTuple):
    """An array's buffer, and its `width` columns there."""

    buffer: int
    column: int
    width: int


class Buffer(NamedTuple):
    """A table of so many `rows`, or with None a vector for each of `width` entries."""

    rows: int | None
    width: int
    dtype: np.dtype


@dataclasses.dataclass(frozen=True)
class Layout:
    """The buffers of a tile, and the spot of each array in them."""

    lanes: int
    arrays: Sequence[jax.ShapeDtypeStruct]
    spots: Sequence[Spot]
    buffers: Sequence[Buffer]

    @classmethod
    def of(cls, lanes: int, arrays: Sequence[Any], read_whole: Collection[int]) -> Self:
        """With every array that has rows in a table, unless its number is in `read_whole`."""
        widths: dict[tuple[int | None, np.dtype], int] = {}
        spots = []
        for number, array in enumerate(arrays):
            rows = array.shape[0] if array.shape else 0
            suits = FEW_ROWS < rows <= array.size <= SMALL * rows and array.dtype.itemsize >= 4
            kind = (rows if suits and number not in read_whole else None), array.dtype
            width = array.size // (kind[0] or 1)
            column = widths.setdefault(kind, 0)
            spots.append(Spot(list(widths).index(kind), column, width))
            widths[kind] += width
        buffers = []
        for (rows, dtype), width in widths.items():
            rest = width % lanes if rows else 0  # A piece of a row is a power of two long.
            buffers.append(Buffer(rows, width - rest + (ceiling(rest) if rest else 0), dtype))
        return cls(lanes, arrays, spots, buffers)

    def shape(self, buffer: Buffer) -> tuple[int, ...]:
        if buffer.rows is None:
            return buffer.width, self.lanes
        return self.lanes, buffer.rows, buffer.width

    def num_bytes(self, buffer: Buffer) -> int:
        return math.prod(self.shape(buffer)) * buffer.dtype.itemsize

    def pack(self, arrays: Sequence[jax.Array]) -> list[jax.Array]:
        """The buffers, from arrays whose first axis is the lanes."""
        packed = []
        for number, buffer in enumerate(self.buffers):
            parts = [
                array.reshape(self.lanes, buffer.rows or 1, spot.width)
                for array, spot in zip(arrays, self.spots, strict=True)
                if spot.buffer == number
            ]
            padding = buffer.width - sum(part.shape[-1] for part in parts)
            rows = jnp.concatenate(
                [*parts, jnp.zeros((*parts[0].shape[:2], padding), buffer.dtype)], -1
            )
            packed.append(rows if buffer.rows else rows[:, 0].T)
        return packed

    def unpack(self, buffers: Sequence[Any]) -> list[Any]:
        """The inverse of `pack`, for arrays of JAX or of NumPy."""
        arrays = []
        for array, (number, column, width) in zip(self.arrays, self.spots, strict=True):
            rows = buffers[number] if self.buffers[number].rows else buffers[number].T
            arrays.append(rows[..., column : column + width].reshape(self.lanes, *array.shape))
        return arrays


class Tile:
    """The memory of each array of one tile, as a step finds it.

    Attributes:
        memories: Those of the arrays.
        by_rows: The numbers of the arrays in tables that a lane has visited a row of.
        otherwise: Of those that were used in another way, so that the code is of no use.
    """

    def __init__(self, layout: Layout, pointers: Sequence[Value]) -> None:
        self.by_rows: set[int] = set()
        self.otherwise: set[int] = set()
        self.memories: list[Columns | _Field] = []
        #: The new columns of each row that is written, by its layer, table, row and mask.
        self.rows: dict[tuple[int, Table, Index, Value | None], dict[int, Value]] = {}
        tables: dict[int, Table] = {}
        for number, spot in enumerate(layout.spots):
            pointer, (rows, width, dtype) = pointers[spot.buffer], layout.buffers[spot.buffer]
            if rows is None:
                start = advanced(pointer, spot.column, layout.lanes * dtype.itemsize)
                self.memories.append(Columns(start, spot.width, dtype))
                continue
            if spot.buffer not in tables:
                used = sum(other.width for other in layout.spots if other.buffer == spot.buffer)
                tables[spot.buffer] = Table(pointer, rows * width, dtype, width, used).snapshot()
            self.memories.append(_Field(self, number, tables[spot.buffer], spot))

    def write_rows(self) -> None:
        """Store what was written to the arrays in tables, a whole row at a time."""
        changed = set()
        for key in sorted(self.rows, key=lambda key: key[0]):
            _, table, row, mask = key
            (table.snapshot() if table in changed else table).store(row, self.rows[key], mask)
            changed.add(table)


class _Field:
    """One array's columns of a table."""

    def __init__(self, tile: Tile, number: int, table: Table, spot: Spot) -> None:
        self.code, self.dtype = table.code, table.dtype
        self._tile, self._number, self._table, self._spot = tile, number, table, spot

    def snapshot(self) -> Self:
        return self

    def load(self, place: Index) -> Value:
        cell = self._cell(place)
        return self._table.load(*cell) if cell else self.code.constant(0, self.dtype)

    def write(self, writes: Sequence[Write]) -> None:
        for layer, place, value, mask in writes:
            if cell := self._cell(place):
                row, column = cell
                self._tile.rows.setdefault((layer, self._table, row, mask), {})[column] = value

    def _cell(self, place: Index) -> tuple[Index, int] | None:
        row, entry = divmod(place, self._spot.width)
        if entry.terms or not row.varies or any(term.counter for term in row.terms):
            self._tile.otherwise.add(self._number)
            return None
        self._tile.by_rows.add(self._number)
        return row, self._spot.column + entry.offset
