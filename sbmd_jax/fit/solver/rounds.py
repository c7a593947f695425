"""The outer loop: check the duality gap, and improve the point until that is small."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

ROUNDING = float(np.finfo(float).eps)
#: Rounds without progress after which the solver gives up.
_PATIENCE = 50


class Assessment(NamedTuple):
    """What is known at a point.

    Attributes:
        objective: Its objective.
        lower: A lower bound on the minimum.
        violations: How far each zero block is from optimal, which is positive for one that should
            move. It is infinite for a block in use.
        rounding: How much the objective may change when the point is put in the user's units.
    """

    objective: float
    lower: float
    violations: np.ndarray
    rounding: float = 0.0


class Assessable(Protocol):
    """A model with its current point."""

    def assess(self) -> Assessment: ...

    def negligible(self, objective: float) -> float:
        """A gap that is enough whatever the tolerance, since a minimum of 0 has no relative gap."""
        ...


class Need(NamedTuple):
    """The gap now, the gap that would do, and the steps that are left to get there."""

    gap: float
    wanted: float
    budget: int


#: Moves a fit's point and returns the steps taken, which are 0 if it can do no more.
Improver = Callable[[Assessment, Need], int]


class Rounds:
    """The record of a solve, which may pass from one method to another.

    Attributes:
        history: The steps, objective and gap at the start and after each round.
    """

    def __init__(
        self, tolerance: float, max_steps: int, report: Callable[[int, float], None]
    ) -> None:
        """`report(steps, relative gap)` is called after each round."""
        self.history: list[tuple[int, float, float]] = []
        self.steps = 0
        self.tolerance = tolerance
        self._max_steps = max_steps
        self._report = report
        self._lower = -np.inf

    def run(self, fit: Assessable, improve: Improver) -> str:
        """Improve `fit` in place, and return the status."""
        del self.history[-1:]  # an earlier method's last point is this one's first
        idle = 0
        best_objective = best_gap = np.inf
        while True:
            assessment = fit.assess()
            objective = assessment.objective
            risen = assessment.lower > 2 * self._lower >= 0
            self._lower = max(self._lower, assessment.lower)
            gap = max(objective - self._lower, 0) + 8 * ROUNDING * abs(objective)
            gap += assessment.rounding
            self.history.append((self.steps, objective, gap))
            self._report(self.steps, gap / abs(objective) if objective else 0.0)
            wanted = max(self.tolerance * (abs(objective) - gap), fit.negligible(objective))
            if gap <= wanted:
                return "converged"
            if self.steps >= self._max_steps:
                return "max_steps"
            idle += 1
            if risen or gap < 0.99 * best_gap or objective < best_objective - 1e-4 * gap:
                idle = 0
                best_objective = min(objective, best_objective)
                best_gap = min(gap, best_gap)
            need = Need(gap, wanted, self._max_steps - self.steps)
            taken = 0 if idle > _PATIENCE else improve(assessment, need)
            if not taken:
                return "stalled"
            self.steps += taken


def line_search(derivative: Callable[[float], float]) -> float:
    """A step in [0, 1] that lowers a convex function enough: 1 if that is safe.

    Derivatives stay accurate near the minimum, where differences of values are lost to rounding.
    """
    initial = derivative(0.0)
    if not initial < 0:
        return 0.0

    def slope(step: float) -> float:  # tilted, so that a step ends where the function turns flat
        return derivative(step) - 1e-3 * initial

    end = slope(1.0)
    if end <= 0 or end + slope(0.5) <= 0:
        return 1.0
    high = 1.0
    while slope(high / 16) > 0:
        high /= 16
    low = high / 16
    for _ in range(14):
        middle = (low + high) / 2
        if slope(middle) > 0:
            high = middle
        else:
            low = middle
    return low
