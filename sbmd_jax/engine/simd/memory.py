"""Loading and storing the entries of arrays.

Lanes that want different rows get them by a plain load each, and the rows are then transposed in
registers. That is about four times as fast as the processor's gather and scatter instructions.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from sbmd_jax.engine.simd.code import (
    BOOL,
    U8,
    U32,
    U64,
    Code,
    UnsupportedError,
    Value,
    select,
)
from sbmd_jax.engine.simd.index import Index, Term

#: Among so few rows, selecting is cheaper than loading and transposing.
FEW_ROWS = 4
#: And among so few single entries.
_FEW_ENTRIES = 16


class Write(NamedTuple):
    """An entry to store in the lanes of `mask`, or in all. A higher `layer` is stored later."""

    layer: int
    place: Index
    value: Value
    mask: Value | None = None


def advanced(pointer: Value, count: Value | int, num_bytes: int) -> Value:
    """`pointer + count * num_bytes`, for a count that all lanes share."""
    code = pointer.code
    if isinstance(count, int):
        text = f"getelementptr i8, {pointer}, i64 {count * num_bytes}"
        return code.emit(text, U8, pointer, type="ptr") if count else pointer
    count = code.lane(count, 0) if count.type.startswith("<") else count
    wide = code.emit(f"zext {count} to i64", U64, count, type="i64")
    text = f"getelementptr [{num_bytes} x i8], {pointer}, {wide}"
    return code.emit(text, U8, pointer, wide, type="ptr")


def _spilled(vector: Value) -> list[Value]:
    """Each lane's number, by way of the stack, which is cheaper than extracting them."""
    code, scope = vector.code, vector.scope
    if (key := f"spill {vector}") not in scope.known:
        with code.back_in(scope):
            slot = code.allocate(4 * code.lanes)
            code.do(f"store volatile {vector}, {slot}")
            scope.known[key] = code.read(f"getelementptr i8, {slot}, i64 0", U8, type="ptr")
    pointers = [advanced(scope.known[key], lane, 4) for lane in range(code.lanes)]
    return [code.emit(f"load i32, {p}", U32, p, type="i32") for p in pointers]


def _transposed(vectors: list[Value]) -> list[Value]:
    """Transpose each square block of some vectors, by exchanging ever larger corners."""
    code, vectors = vectors[0].code, list(vectors)
    places = np.arange(code.lanes)
    for bit in 2 ** np.arange(len(vectors).bit_length() - 1):
        order = np.where(places & bit, places + code.lanes - bit, places)
        for low in (n for n in range(len(vectors)) if not n & bit):
            pair = vectors[low], vectors[low + bit]
            vectors[low] = code.shuffle(*pair, order)
            vectors[low + bit] = code.shuffle(*pair, order + bit)
    return vectors


@dataclasses.dataclass(frozen=True)
class Memory:
    """Entries of one type from a pointer on."""

    pointer: Value
    size: int
    dtype: np.dtype

    @property
    def code(self) -> Code:
        return self.pointer.code

    @property
    def kept_as(self) -> np.dtype:
        return U8 if self.dtype == BOOL else self.dtype

    def snapshot(self) -> Self:
        """The memory as it is now: its loads are not moved ahead, or shared with earlier ones."""
        text = f"getelementptr i8, {self.pointer}, i64 0"
        return dataclasses.replace(self, pointer=self.code.read(text, U8, type="ptr", varies=False))

    def _require_inside(self, place: Index) -> None:
        if place.offset < 0 or place.last >= self.size or self.size >= 2**31:
            raise UnsupportedError("an index cannot be proved to lie in its array")

    def _address(self, place: Index, stride: int = 1) -> Value:
        """Of a place that all lanes share."""
        pointer, num_bytes = self.pointer, stride * self.dtype.itemsize
        for term in place.terms:
            pointer = advanced(pointer, term.value, term.stride * num_bytes)
        return advanced(pointer, place.offset, num_bytes)

    def _addresses(self, place: Index, stride: int, pitch: int) -> list[Value]:
        """Each lane's own, if places lie `stride` entries apart, and lanes `pitch`."""
        own = Index(0, tuple(term for term in place.terms if term.value.varies))
        common = Index(0, tuple(term for term in place.terms if not term.value.varies))
        start, itemsize = self._address(common, stride), self.dtype.itemsize
        offsets = _spilled((own * stride).value(self.code))
        return [
            advanced(
                advanced(start, offset, itemsize), place.offset * stride + lane * pitch, itemsize
            )
            for lane, offset in enumerate(offsets)
        ]

    def _load(self, pointer: Value, count: int, varies: bool = True) -> Value:
        type = self.code.vector(self.kept_as, count)
        text = f"load {type}, {pointer}, align 1"
        return self.code.emit(text, self.kept_as, pointer, type=type, varies=varies)

    def _load_rows(self, pointers: list[Value], width: int) -> list[Value]:
        """A vector for each of the `width` entries that follow each lane's pointer."""
        code, rows, length = self.code, [self._load(p, width) for p in pointers], width
        if width == 1:
            return [code.join([code.lane(row, 0) for row in rows])]
        while length < code.lanes:  # Vector n holds the rows of lanes n, n + width, and so on.
            pairs = [(rows[n], rows[n + width]) for n in range(len(rows)) if not n & width]
            length *= 2
            rows = [code.shuffle(*pair, range(length)) for pair in pairs]
        return _transposed(rows)

    def _store_rows(self, pointers: list[Value], entries: list[Value]) -> None:
        width, rows = len(entries), _transposed(entries)
        for lane, pointer in enumerate(pointers):
            row, first = rows[lane % width], lane - lane % width
            own = self.code.shuffle(row, row, range(first, first + width))
            self.code.do(f"store {own}, {pointer}, align 1")


def _by_cases(place: Index, term: Term, load: Callable[[Index], Value]) -> Value:
    value = load(place.fixing(term, 0))
    for case in range(1, term.length):
        value = select(term.value.equals(case), load(place.fixing(term, case)), value)
    return value


def _varying(place: Index) -> list[Term]:
    return sorted((t for t in place.terms if t.value.varies), key=lambda term: term.length)


def ceiling(count: int) -> int:
    """The least power of two that is no smaller."""
    return 1 << (count - 1).bit_length()


class Shared(Memory):
    """Data that all lanes read, as NumPy lays it out."""

    @classmethod
    def of(cls, code: Code, values: np.ndarray) -> Self:
        """A constant, which the code keeps alive."""
        code.arrays.append(values)
        pointer = code.argument(f"inttoptr (i64 {values.ctypes.data} to ptr)", "ptr")
        return cls(pointer, values.size, values.dtype)

    def load(self, place: Index) -> Value:
        self._require_inside(place)
        if not place.varies:
            entry = self._load(self._address(place), 1, varies=False)
            return self.code.shuffle(entry, entry, [0] * self.code.lanes).astype(self.dtype)
        term = _varying(place)[0]
        if term.length * term.stride <= (64 if term.length <= FEW_ROWS else _FEW_ENTRIES):
            return _by_cases(place, term, self.load)
        # Entries up to the least stride are likely to be wanted too, but no load may pass the end.
        room = self.size - (place.last - place.offset)
        stride = min(term.stride for term in place.terms)
        width = min(ceiling(stride), self.code.width, ceiling(room + 1) // 2)
        first = min(place.offset // width * width, room - width)
        entries = self._load_rows(self._addresses(Index(first, place.terms), 1, 0), width)
        return entries[place.offset - first].astype(self.dtype)


class Columns(Memory):
    """An array of each lane's own, with a vector for each entry."""

    @classmethod
    def on_stack(cls, code: Code, size: int, dtype: np.dtype) -> Self:
        return cls(code.allocate(size * code.lanes * dtype.itemsize), size, dtype)

    def load(self, place: Index) -> Value:
        self._require_inside(place)
        lanes = self.code.lanes
        if not place.varies:
            return self._load(self._address(place, lanes), lanes).astype(self.dtype)
        if (term := _varying(place)[0]).length <= _FEW_ENTRIES:
            return _by_cases(place, term, self.load)
        return self._load_rows(self._addresses(place, lanes, 1), 1)[0].astype(self.dtype)

    def write(self, writes: Sequence[Write]) -> None:
        for _, place, value, mask in writes:
            self.store(place, value, mask)

    def store(self, place: Index, value: Value, mask: Value | None = None) -> None:
        self._require_inside(place)
        if place.varies and (term := _varying(place)[0]).length <= _FEW_ENTRIES:
            for case in range(term.length):
                hit = term.value.equals(case)
                self.store(place.fixing(term, case), value, hit if mask is None else mask & hit)
            return
        if mask is not None:
            value = select(mask, value, self.snapshot().load(place))
        value, lanes = value.astype(self.kept_as), self.code.lanes
        if place.varies:
            self._store_rows(self._addresses(place, lanes, 1), [value])
        else:
            self.code.do(f"store {value}, {self._address(place, lanes)}, align 1")


@dataclasses.dataclass(frozen=True)
class Table(Memory):
    """For each lane in turn, rows of `width` entries, of which the first are `used`."""

    width: int
    used: int

    def load(self, row: Index, column: int) -> Value:
        first, pointers, count = self._piece(row, column)
        return self._load_rows(pointers, count)[column - first]

    def store(self, row: Index, values: dict[int, Value], mask: Value | None) -> None:
        """Write some columns of a row. The others stay as they are."""
        for start in sorted({column - column % self.code.lanes for column in values}):
            first, pointers, count = self._piece(row, start)
            entries = []
            for column in range(first, min(first + count, self.used)):
                new = values[column] if column in values else self.load(row, column)
                entries.append(new if mask is None else select(mask, new, self.load(row, column)))
            self._store_rows(pointers, entries + entries[-1:] * (count - len(entries)))

    def _piece(self, row: Index, column: int) -> tuple[int, list[Value], int]:
        """The part of a row that moves as one: its first column, its addresses and its length."""
        first = column - column % self.code.lanes
        count = min(self.width - first, self.code.lanes)
        self._require_inside(row * self.width + (first + count - 1))
        return first, self._addresses(row * self.width + first, 1, self.size), count
