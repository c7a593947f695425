"""The place of an entry: a number known now, plus terms that are known when the code runs.

Each term has a known range, so every address can be proved to lie in its array before any code is
emitted for it. The form also shows which entries are neighbours, and can be loaded together.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple, Self

from sbmd_jax.engine.simd.code import I32, U32, Code, Value, maximum, minimum


class Term(NamedTuple):
    """`stride * value`, where `0 <= value < length`. A `counter` takes all these values in turn."""

    value: Value
    length: int
    stride: int = 1
    counter: bool = False


@dataclasses.dataclass(frozen=True)
class Index:
    """`offset + sum(terms)`."""

    offset: int = 0
    terms: tuple[Term, ...] = ()

    @classmethod
    def clamped(cls, value: Value, last: int) -> Self:
        """The nearest place from 0 to `last`, which is how XLA reads any index."""
        if value.number is not None or last == 0:
            return cls(min(max(value.number or 0, 0), last))
        if value.dtype.itemsize < 4:  # It may not be able to hold `last`.
            value = value.astype(I32)
        value = maximum(value, 0) if value.dtype.kind == "i" else value
        return cls(0, (Term(minimum(value, last).astype(U32), last + 1),))

    @property
    def last(self) -> int:
        """The largest place that it can be."""
        return self.offset + sum(term.stride * (term.length - 1) for term in self.terms)

    @property
    def varies(self) -> bool:
        """Whether lanes may differ."""
        return any(term.value.varies for term in self.terms)

    def value(self, code: Code) -> Value:
        parts = [term.value * term.stride for term in self.terms]
        return functools.reduce(operator.add, [*parts, code.constant(self.offset, U32)])

    def fixing(self, term: Term, value: int) -> "Index":
        """The place for one value of one of its terms."""
        others = list(self.terms)
        others.remove(term)
        return Index(self.offset + term.stride * value, tuple(others))

    def __add__(self, other: "Index | int") -> "Index":
        other = other if isinstance(other, Index) else Index(other)
        return Index(self.offset + other.offset, self.terms + other.terms)

    def __mul__(self, factor: int) -> "Index":
        terms = (term._replace(stride=term.stride * factor) for term in self.terms)
        return Index(self.offset * factor, tuple(terms) if factor else ())

    def __divmod__(self, n: int) -> tuple["Index", "Index"]:
        whole = tuple(t._replace(stride=t.stride // n) for t in self.terms if t.stride % n == 0)
        quotient = Index(self.offset // n, whole)
        rest = Index(self.offset % n, tuple(t for t in self.terms if t.stride % n))
        if rest.last < n:
            return quotient, rest
        value = rest.value(rest.terms[0].value.code)
        counter = all(term.counter for term in rest.terms)
        carry = Index(0, (Term(value / n, rest.last // n + 1, 1, counter),))
        return quotient + carry, Index(0, (Term(value % n, n, 1, counter),))


def ravel(coordinates: Sequence[Index], shape: Sequence[int]) -> Index:
    place = Index()
    for coordinate, length in zip(coordinates, shape, strict=True):
        place = place * length + coordinate
    return place


def unravel(place: Index, shape: Sequence[int]) -> list[Index]:
    coordinates = []
    for length in reversed(shape):
        place, coordinate = divmod(place, length)
        coordinates.append(coordinate)
    return coordinates[::-1]
