"""JAX's primitives that combine many entries. They take what those of `primitives.py` take."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sbmd_jax.engine.simd.arrays import (
    SMALL,
    Array,
    Shape,
    in_memory,
    listed,
    walk,
)
from sbmd_jax.engine.simd.code import UnsupportedError, Value, maximum, minimum, select
from sbmd_jax.engine.simd.index import Index, unravel
from sbmd_jax.engine.simd.memory import Columns
from sbmd_jax.engine.simd.primitives import (
    Combine,
    Coordinates,
    Type,
    merged,
    other_axes,
)


def _tree(combine: Combine, values: list[Value]) -> Value:
    """In pairs, so that the processor can work on several at once."""
    while len(values) > 1:
        half = len(values) // 2
        values = [*map(combine, values[:half], values[half:]), *values[2 * half :]]
    return values[0]


def _fold(combine: Combine, start: Value, shape: Shape, term: Callable[[Index], Value]) -> Value:
    """Combine a term for each place of `shape`. `start` changes nothing."""
    if (size := math.prod(shape)) <= SMALL:
        return _tree(combine, [term(Index(n)) for n in range(size)] or [start])
    total = Columns.on_stack(start.code, 1, start.dtype)
    total.store(Index(), start)

    def add(places: list[Index]) -> None:
        part = _tree(combine, list(map(term, places)))
        total.store(Index(), combine(in_memory(total, ()).item(), part))

    walk(start.code, shape, add)
    return in_memory(total, ()).item()


def _limits(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "fb":
        return (-math.inf, math.inf) if dtype.kind == "f" else (False, True)
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _reduce(combine: Combine, start: Callable[[np.dtype], Any]) -> Callable[..., Array]:
    def reduce(out: Type, x: Array, *, axes: Sequence[int]) -> Array:
        kept, shape = other_axes(len(x.shape), axes), tuple(x.shape[axis] for axis in axes)

        def entry(at: Coordinates) -> Value:
            def term(place: Index) -> Value:
                return x.at(merged((kept, at), (axes, unravel(place, shape))))

            return _fold(combine, out.code.constant(start(x.dtype), x.dtype), shape, term)

        return out.of(entry)

    return reduce


def _first_of(beats: Combine) -> Callable[..., Array]:
    def first(out: Type, x: Array, *, axes: Sequence[int], index_dtype: np.dtype) -> Array:
        """The first place that holds the extreme, or NaN."""
        code, kept = out.code, other_axes(len(x.shape), axes)

        def entry(at: Coordinates) -> Value:
            best, where = (Columns.on_stack(code, 1, dtype) for dtype in (x.dtype, out.dtype))
            best.store(Index(), x.at(merged((kept, at), (axes, [Index()]))))
            where.store(Index(), code.constant(0, out.dtype))

            def visit(places: list[Index]) -> None:
                for place in places:
                    old, new = in_memory(best, ()).item(), x.at(merged((kept, at), (axes, [place])))
                    wins = old.equals(old) & (beats(new, old) | new.differs(new))
                    best.store(Index(), new, wins)
                    where.store(Index(), place.value(code).astype(out.dtype), wins)

            walk(code, (x.shape[axes[0]],), visit)
            return in_memory(where, ()).item()

        return out.of(entry)

    return first


def _dot(out: Type, x: Array, y: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    (x_summed, y_summed), (x_paired, y_paired) = dimension_numbers
    x_free = other_axes(len(x.shape), x_summed, x_paired)
    y_free = other_axes(len(y.shape), y_summed, y_paired)
    shape = tuple(x.shape[axis] for axis in x_summed)
    x.reused |= math.prod(y.shape[axis] for axis in y_free) > 1
    y.reused |= math.prod(x.shape[axis] for axis in x_free) > 1

    def entry(at: Coordinates) -> Value:
        first, second = len(x_paired), len(x_paired) + len(x_free)

        def term(place: Index) -> Value:
            summed = unravel(place, shape)
            left = x.at(
                merged((x_paired, at[:first]), (x_free, at[first:second]), (x_summed, summed))
            )
            right = y.at(merged((y_paired, at[:first]), (y_free, at[second:]), (y_summed, summed)))
            return left.astype(out.dtype) * right.astype(out.dtype)

        return _fold(operator.add, out.code.constant(0, out.dtype), shape, term)

    return out.of(entry)


def _lines(x: Array, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """All values of a small array, and a view of them with a row for each line along an axis."""
    if not 0 < x.size <= SMALL:
        raise UnsupportedError(f"a step sorts or accumulates {x.size} entries")
    values = np.array([x[Index(n)] for n in range(x.size)], object).reshape(x.shape)
    return values, np.moveaxis(values, axis, 0)


def _cumulative(combine: Combine) -> Callable[..., Array]:
    def cumulative(out: Type, x: Array, *, axis: int, reverse: bool) -> Array:
        values, rows = _lines(x, axis)
        rows = rows[::-1] if reverse else rows
        for n in range(1, len(rows)):
            rows[n] = np.frompyfunc(combine, 2, 1)(rows[n - 1], rows[n])
        return listed(out.code, out.shape, list(values.flat))

    return cumulative


def _sort(out: Type, *xs: Array, dimension: int, num_keys: int) -> list[Array]:
    """By exchanging neighbours, which is stable. NaN comes last."""
    if num_keys > 1:
        raise UnsupportedError("a step sorts by several keys")
    values, tables = zip(*(_lines(x, dimension) for x in xs), strict=True)
    length, *others = tables[0].shape
    for turn, line in itertools.product(range(length), np.ndindex(*others)):
        for n in range(turn % 2, length - 1, 2):
            low, high = (n, *line), (n + 1, *line)
            a, b = tables[0][low], tables[0][high]
            swap = (b < a) | (a.differs(a) & b.equals(b))
            for table in tables:
                a, b = table[low], table[high]
                table[low], table[high] = select(swap, b, a), select(swap, a, b)
    return [listed(out.code, x.shape, list(x.flat)) for x in values]


REDUCTIONS: dict[str, Callable[..., Array | list[Array]]] = {
    "reduce_sum": _reduce(operator.add, lambda _: 0),
    "reduce_prod": _reduce(operator.mul, lambda _: 1),
    "reduce_or": _reduce(operator.or_, lambda _: 0),
    "reduce_and": _reduce(operator.and_, lambda _: -1),
    "reduce_max": _reduce(maximum, lambda dtype: _limits(dtype)[0]),
    "reduce_min": _reduce(minimum, lambda dtype: _limits(dtype)[1]),
    "argmax": _first_of(operator.gt),
    "argmin": _first_of(operator.lt),
    "dot_general": _dot,
    "cumsum": _cumulative(operator.add),
    "cumprod": _cumulative(operator.mul),
    "cummax": _cumulative(maximum),
    "cummin": _cumulative(minimum),
    "sort": _sort,
}
