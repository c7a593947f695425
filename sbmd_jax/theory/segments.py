"""A run's steps and weights, cut into a few hundred segments in which they hardly change.

Theorem 4 is a recursion over the steps. Taking each segment at its worst keeps the bound valid,
and makes the cost of the recursion all but independent of the horizon.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sbmd_jax.theory.symbols import NoWeightError

#: A segment holds at most one step in this many.
_CELLS = 256
#: Nor is it longer than this share of its distance from either end of the run, and within it
#: the step changes by no more than this share.
_CHANGE = 0.03
#: The most segments that steps which keep changing may add.
_MOST_CHANGES = 8192


#: Values of some steps, from the numbers of those steps, which count from 1.
OfSteps = Callable[[np.ndarray], np.ndarray]
#: Consecutive steps: their numbers, their sizes and their weights.
Piece = tuple[np.ndarray, np.ndarray, np.ndarray]


def piece_size(num_steps: int) -> int:
    """How many steps to read at a time. JAX compiles for each size, so there are few."""
    return next((size for size in (2**10, 2**14) if num_steps <= size), 2**18)


def step_numbers(num_steps: int) -> Iterator[np.ndarray]:
    """The numbers from 1 to `num_steps`, in pieces."""
    size = piece_size(num_steps)
    for first in range(1, num_steps + 1, size):
        yield np.arange(first, min(first + size, num_steps + 1))


class Steps(NamedTuple):
    """Some steps of a run, each beside the one before it, which is zero for the first."""

    stepsize: np.ndarray
    weight: np.ndarray
    previous_stepsize: np.ndarray
    previous_weight: np.ndarray


#: Gives a table with a column for each step, in which larger entries make a larger bound.
Coefficients = Callable[[Steps], np.ndarray]


class Segments(NamedTuple):
    """A run in segments. Steps of size zero, which move nothing, are left out of them.

    Attributes:
        counts: The number of steps in each segment. The first has one.
        worst: The largest value of each coefficient, with a column for each segment.
        total: The weight of the whole run.
        waiting: The weight of the steps of size zero with which the run begins.
        idle: The weight of its other steps of size zero.
    """

    counts: np.ndarray
    worst: np.ndarray
    total: float
    waiting: float = 0.0
    idle: float = 0.0


@dataclasses.dataclass(frozen=True)
class Formula:
    """Steps in closed form, with which every coefficient is monotone. The horizon is free.

    Attributes:
        stepsizes: The steps, which are positive.
        weights: The weights.
        total: The sum of the weights.
        num_steps: The horizon.
    """

    stepsizes: OfSteps
    weights: OfSteps
    total: float
    num_steps: int

    @classmethod
    def constant(cls, stepsize: float, num_steps: int) -> "Formula":
        """One step throughout, with equal weights."""
        ones = functools.partial(np.ones_like, dtype=float)
        return cls(lambda k: stepsize * ones(k), ones, num_steps, num_steps)

    def read(self) -> Iterator[Piece]:
        return ((k, self.stepsizes(k), self.weights(k)) for k in step_numbers(self.num_steps))

    def segments(self, coefficients: Coefficients) -> Segments:
        first = _grid(self.num_steps)
        last = np.append(first[1:] - 1, self.num_steps)
        worst = np.maximum(coefficients(self._steps(first)), coefficients(self._steps(last)))
        return Segments(last - first + 1.0, worst, self.total)

    def _steps(self, k: np.ndarray) -> Steps:
        before = np.maximum(k - 1, 1)
        previous = ((k > 1) * values(before) for values in (self.stepsizes, self.weights))
        return Steps(self.stepsizes(k), self.weights(k), *previous)


@dataclasses.dataclass(frozen=True)
class Tabulated:
    """Any steps and weights, each of which is read.

    Attributes:
        read: Yields the run in pieces.
        num_steps: The horizon.
    """

    read: Callable[[], Iterable[Piece]]
    num_steps: int

    @classmethod
    def reweighted(cls, steps: "Formula | Tabulated", weights: OfSteps) -> "Tabulated":
        """The same steps with other weights."""
        return cls(
            lambda: ((k, sizes, weights(k)) for k, sizes, _ in steps.read()), steps.num_steps
        )

    def segments(self, coefficients: Coefficients) -> Segments:
        grid = _grid(self.num_steps)
        counts, worst = [], []
        total = waiting = idle = 0.0
        last_stepsize = last_weight = 0.0
        for k, stepsizes, weights in self.read():
            moves = stepsizes > 0
            started = np.logical_or.accumulate(moves) | (last_stepsize > 0)
            total += weights.sum()
            waiting += weights[~started].sum()
            idle += weights[started & ~moves].sum()
            if not moves.any():
                continue
            stepsizes = np.append(last_stepsize, stepsizes[moves])
            weights = np.append(last_weight, weights[moves])
            last_stepsize, last_weight = stepsizes[-1], weights[-1]
            steps = Steps(stepsizes[1:], weights[1:], stepsizes[:-1], weights[:-1])
            size = len(steps.stepsize)
            changes = _changes(stepsizes, _MOST_CHANGES * len(moves) // self.num_steps + 2)
            # The first step of the run must be a segment of its own.
            first = np.unique(np.concatenate([[0, 1], np.searchsorted(k[moves], grid), changes]))
            first = first[first < size]
            counts.append(np.diff(first, append=float(size)))
            worst.append(np.maximum.reduceat(coefficients(steps), first, axis=1))
        if not counts or total == 0:
            name = "averaging" if counts else "stepsize"
            raise NoWeightError(f"{name} is zero throughout the first {self.num_steps} steps.")
        return Segments(np.concatenate(counts), np.hstack(worst), total, waiting, idle)


def _grid(num_steps: int) -> np.ndarray:
    """The first step of each segment: evenly spaced, and closer towards both ends."""
    spacing = -(-num_steps // _CELLS)
    reach = min(spacing / _CHANGE, num_steps)
    powers = np.arange(np.log(reach) / np.log1p(_CHANGE) + 1)
    graded = np.minimum((1 + _CHANGE) ** powers, num_steps).astype(np.int64)
    even = np.arange(graded[-1], num_steps + 1 - graded[-1], spacing)
    return np.unique(np.concatenate([graded, even, num_steps + 1 - graded]))


def _changes(stepsizes: np.ndarray, most: int) -> np.ndarray:
    """Where in `stepsizes[1:]` a segment must begin, since the step has drifted or jumped."""
    with np.errstate(divide="ignore"):
        levels = np.log(stepsizes) / _CHANGE
    drifts = np.flatnonzero(np.diff(np.floor(levels)))
    # The step after a jump has coefficients like no other, so it gets a segment to itself.
    jumps = np.flatnonzero(abs(np.diff(levels)) > 1)
    changes = np.union1d(drifts, jumps + 1)
    return changes[:: len(changes) // most + 1]
