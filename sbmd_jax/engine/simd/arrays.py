"""Lazy arrays. An entry is computed when it is asked for, so a step that takes one block of a
whole gradient pays for that block alone.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sbmd_jax.engine.simd.code import Code, Value, select
from sbmd_jax.engine.simd.index import Index, Term, ravel, unravel
from sbmd_jax.engine.simd.memory import Columns, Shared, Write

Shape = tuple[int, ...]

#: Work on up to this many entries is written out in full. Work on more is a loop.
SMALL = 48
#: The entries in one round of such a loop.
_ROUND = 8


class Array:
    """A function from the place of an entry, in row-major order, to its value.

    Attributes:
        stored: Whether entries only have to be loaded.
        reused: Whether it is read several times, so that a loop should compute it only once.
    """

    def __init__(
        self,
        code: Code,
        shape: Sequence[int],
        dtype: np.dtype,
        entry: Callable[[Index], Value],
        stored: bool = False,
    ) -> None:
        self.code, self.shape, self.dtype = code, tuple(map(int, shape)), dtype
        self.size, self.stored, self.reused = math.prod(self.shape), stored, False
        self._entry, self._scope = entry, code.scopes[-1]
        self._known: dict[Index, Value] = {}
        self._copy: Columns | None = None

    def __getitem__(self, place: Index) -> Value:
        if place not in self._known:
            is_walked = bool(place.terms) and all(term.counter for term in place.terms)
            if is_walked and self.reused and not self.stored:
                return self.copy().load(place)
            scopes = [self._scope, *(term.value.scope for term in place.terms)]
            with self.code.back_in(max(scopes, key=lambda scope: scope.depth)):
                self._known[place] = self._entry(place)
        return self._known[place]

    def at(self, coordinates: Sequence[Index]) -> Value:
        return self[ravel(coordinates, self.shape)]

    def item(self) -> Value:
        return self[Index()]

    def copy(self) -> Columns:
        """All entries, computed once into memory of their own."""
        if self._copy is None:
            with self.code.back_in(self._scope):
                room = Columns.on_stack(self.code, self.size, self.dtype)
                reused, self.reused = self.reused, False
                fill(room, self)
                self._copy, self.reused = room.snapshot(), reused
        return self._copy

    def view(self, shape: Sequence[int], source: Callable[[list[Index]], Any]) -> "Array":
        """The array whose entry at some coordinates is this one's at `source(coordinates)`."""

        def entry(place: Index) -> Value:
            return self.at(source(unravel(place, shape)))

        self.reused |= math.prod(shape) > self.size
        return Array(
            self.code, shape, self.dtype, entry, self.stored or math.prod(shape) > self.size
        )

    def reshape(self, shape: Sequence[int]) -> "Array":
        return Array(self.code, shape, self.dtype, self.__getitem__, self.stored)

    def broadcast(self, shape: Shape, axes: Sequence[int] | None = None) -> "Array":
        """To `shape`, where this array's own axes are `axes`, by default the first ones."""
        if self.size == math.prod(shape):
            return self if self.shape == shape else self.reshape(shape)
        if self.size == 1:
            return Array(self.code, shape, self.dtype, lambda _: self.item(), stored=True)
        pairs = list(zip(axes or range(len(self.shape)), self.shape, strict=True))
        return self.view(shape, lambda at: [at[axis] * (length > 1) for axis, length in pairs])


class Patch(NamedTuple):
    """A window of new entries, with its first corner. It counts in the lanes of `mask`, or all."""

    corner: list[Index]
    window: Array
    mask: Value | None = None


class Patched(Array):
    """An array with a window replaced. Nothing is written until the end of the loop's body."""

    def __init__(self, base: Array, patch: Patch) -> None:
        super().__init__(base.code, base.shape, base.dtype, self._either, base.stored)
        self.base, self.patch = base, patch

    def _either(self, place: Index) -> Value:
        corner, window, mask = self.patch
        inner = []
        for at, start, length in zip(unravel(place, self.shape), corner, window.shape, strict=True):
            coordinate, inside = within(self.code, at, start, length)
            if inside is False:
                return self.base[place]
            inner.append(coordinate)
            mask = mask if inside is True else both(mask, inside)
        return (
            window.at(inner) if mask is None else select(mask, window.at(inner), self.base[place])
        )

    def history(self) -> list[Array]:
        """This array, and each that it came from by a patch."""
        return [self, *(self.base.history() if isinstance(self.base, Patched) else [self.base])]


def within(code: Code, at: Index, start: Index, length: int) -> tuple[Index, Value | bool]:
    """A coordinate as seen from a window, and whether it is inside: a bool, if that is known."""
    if at.terms == start.terms:
        return Index(at.offset - start.offset), 0 <= at.offset - start.offset < length
    if not start.terms and start.offset <= at.offset and at.last < start.offset + length:
        return at + -start.offset, True
    distance = at.value(code) - start.value(code)  # It wraps around if it is negative.
    return Index.clamped(distance, length - 1), distance < length


def both(mask: Value | None, flag: Value) -> Value:
    return flag if mask is None else mask & flag


def constant(code: Code, values: np.ndarray) -> Array:
    flat = np.array(values, order="C").reshape(-1)  # A copy, since the user may change theirs.
    memory = Shared.of(code, flat)
    alike = 0 < flat.size <= 2**16 and flat.tobytes() == flat[:1].tobytes() * flat.size

    def entry(place: Index) -> Value:
        if place.terms and not alike:
            return memory.load(place)
        return code.constant(flat[place.offset], flat.dtype)

    return Array(code, values.shape, flat.dtype, entry, stored=True)


def scalar(value: Value) -> Array:
    return Array(value.code, (), value.dtype, lambda _: value, stored=True)


def in_memory(memory: Any, shape: Shape) -> Array:
    """What the memory holds now. It must not be read after the memory is written again."""
    return Array(memory.code, shape, memory.dtype, memory.snapshot().load, stored=True)


def listed(code: Code, shape: Shape, values: Sequence[Value]) -> Array:
    """Entries that are already computed. LLVM keeps them in registers where it can."""
    memory = Columns.on_stack(code, len(values), values[0].dtype)
    for number, value in enumerate(values):
        memory.store(Index(number), value)
    return in_memory(memory, shape)


@contextlib.contextmanager
def counting(code: Code, count: int) -> Iterator[Index]:
    with code.count_to(count) as counter:
        yield Index(0, (Term(counter, count, counter=True),))


def walk(code: Code, shape: Shape, visit: Callable[[list[Index]], None]) -> None:
    """Emit `visit` for the places of an array, a few neighbours at a time."""
    # Vectors of several registers keep the processor busy with one entry at a time.
    at_once, whole_row, in_full = (
        (_ROUND, 2 * _ROUND, SMALL) if code.lanes == code.width else (1, 1, 1)
    )

    def along(first: Index, shape: Shape, most: int) -> None:
        size, row = math.prod(shape), math.prod(shape[1:])
        if size <= most:
            return visit([first + n for n in range(size)])
        if row > 1:
            with counting(code, shape[0]) as counter:
                return along(first + counter * row, shape[1:], whole_row)
        with counting(code, size // at_once) as counter:
            along(first + counter * at_once, (at_once,), at_once)
        if rest := size % at_once:
            along(first + (size - rest), (rest,), at_once)

    along(Index(), shape, in_full)


def fill(memory: Columns, array: Array, first: Index | int = 0, stride: int = 1) -> None:
    """Write an array, which must not read that memory, from the place `first` on."""

    def write(places: list[Index]) -> None:
        for place in places:
            memory.store(place * stride + first, array[place])

    walk(array.code, array.shape, write)


def assignment(
    memory: Any, old: Array, new: Array, mask: Value | None = None
) -> Callable[[], None]:
    """Compute what makes `memory`, which holds `old`, hold `new`. The result stores it.

    A loop computes all its assignments before it stores any, so no read can meet a later write.
    """
    history = new.history() if isinstance(new, Patched) else [new]
    patches = [array.patch for array in reversed(history[:-1]) if isinstance(array, Patched)]
    if history[-1] is not old or any(patch.window.size > SMALL for patch in patches):
        patches = [Patch([Index()] * len(new.shape), new)]
    if patches and patches[0].window.size > SMALL:
        source = in_memory(new.copy(), new.shape)

        def copy(places: list[Index]) -> None:
            memory.write([Write(0, place, source[place], mask) for place in places])

        return lambda: walk(new.code, new.shape, copy)
    writes = []
    for layer, (corner, window, own) in enumerate(patches):
        lanes = mask if own is None else both(mask, own)
        for at in np.ndindex(window.shape):
            place = ravel([start + n for start, n in zip(corner, at, strict=True)], new.shape)
            writes.append(Write(layer, place, window.at([Index(n) for n in at]), lanes))
    return lambda: memory.write(writes)
