"""A large SVM by coordinate steps on its dual, in which each row has one bounded variable.

Where the ridge term is strong for the size of the rows, as with text, a few passes suffice.
Otherwise they crawl, and the Newton method takes over from their point.

References:
    Hsieh, Chang, Lin, Keerthi and Sundararajan (2008), A dual coordinate descent method for
    large-scale linear SVM.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from sbmd_jax.fit.solver.columns import scaled, squares
from sbmd_jax.fit.solver.design import LinearTask
from sbmd_jax.fit.solver.grouping import Grouping
from sbmd_jax.fit.solver.losses import Hinge
from sbmd_jax.fit.solver.quadratic import Quadratic
from sbmd_jax.fit.solver.rounds import ROUNDING, Assessment, Need
from sbmd_jax.fit.solver.steps import BlockSteps

#: The work of a round, in passes over all the rows.
_LEAST = 2
_FIRST = 6
_MOST = 12
#: The method gives up if the gap falls so slowly that it would take this many more passes.
_PATIENCE = 3000
#: The most by which a row's full pull may move its own prediction.
_LARGEST_GIVE = 1e8


class DualFit:
    """The variables are `y * pull`, and the weights `X' pull / l2`.

    An intercept demands that the pull sum to zero. It is that constraint's multiplier in an
    augmented Lagrangian.

    Attributes:
        suits: Whether the problem is one for this method.
    """

    def __init__(self, task: LinearTask, random: np.random.Generator) -> None:
        self._task = task
        self._random = random
        self._loss = Hinge(task.y, task.shares)
        self._rows = task.X.tocsr() if sparse.issparse(task.X) else task.X
        self._curvature = np.full(task.X.shape[1], 1 / task.l2)
        with np.errstate(over="ignore"):
            self._diagonal = squares(self._rows, self._curvature)
            self._coupling = 0.1 * float(self._diagonal.mean()) if task.intercept else 0.0
        self.suits = bool(1e-20 < (self._diagonal * task.shares).max() < _LARGEST_GIVE)
        self._variables = np.zeros(len(task.y))
        self._intercept = 0.0
        self._trail: list[tuple[int, float]] = []  # the passes and the least gap at each round
        self._passes = 0

    def slopes(self) -> np.ndarray:
        """The hinge's slope in each row, from 0 to 1."""
        return self._variables / self._task.shares

    def answer(self) -> tuple[np.ndarray, float]:
        return self._weights + 0.0, self._intercept

    def negligible(self, objective: float) -> float:
        return 0.0

    def assess(self) -> Assessment:
        task = self._task
        pull = task.y * self._variables
        self._weights = np.zeros(self._rows.shape[1])
        self._z = np.full(len(pull), self._intercept)
        if pull.any():
            self._weights = self._rows.T @ pull / task.l2
            self._z += self._rows @ self._weights
        ridge = task.l2 * (self._weights @ self._weights) / 2
        objective = self._loss.value(self._z) + ridge
        if task.intercept:
            pull = self._loss.balanced(pull)
            ridge = np.sum((self._rows.T @ pull) ** 2) / task.l2 / 2
        # The weights are sums whose terms may cancel.
        terms = np.abs(pull) @ np.sqrt(self._diagonal)
        rounding = ROUNDING * (8 + len(pull) ** 0.5) * terms * np.sqrt(2 * ridge)
        lower = self._loss.dual(pull) - ridge - rounding
        return Assessment(float(objective), max(float(lower), 0.0), np.empty(0))

    def improve(self, assessment: Assessment, need: Need) -> int:
        task = self._task
        forecast = self._forecast(need)
        if forecast > _PATIENCE:
            return 0
        work = math.ceil(np.clip(forecast, _LEAST, _MOST))
        self._passes += work
        gradient = task.y * (self._z + self._coupling * (task.y @ self._variables)) - 1
        rows = self._unsettled(gradient)
        quadratic = Quadratic(
            matrix=None,  # needed only to resume from another point
            columns=rows,
            grouping=Grouping.single(len(rows)),
            start=self._variables[rows],
            gradient=gradient[rows],
            curvature=self._curvature,
            direction=task.y[rows],
            coupling=self._coupling,
            l1=np.zeros(len(rows)),
            l2=np.zeros(len(rows)),
            lower=0.0,
            upper=task.shares[rows],
        )
        # An empty row goes straight to its bound.
        stepsizes = 1 / np.maximum(self._diagonal[rows] + self._coupling, 1e-100)
        self._stepper.load(quadratic, stepsizes)
        limit = min(work * len(task.y), need.budget)
        passes = self._stepper.passes(quadratic.start, limit, reduction=1e-6)
        self._variables[rows] = passes.weights
        self._intercept += self._coupling * float(task.y @ self._variables)
        return passes.steps

    def _unsettled(self, gradient: np.ndarray) -> np.ndarray:
        """All rows but those that press on a bound harder than any other is from optimal."""
        low = self._variables == 0
        high = self._variables == self._task.shares
        violations = np.where(low, -gradient, np.where(high, gradient, np.abs(gradient)))
        return np.flatnonzero(violations >= -abs(violations.max()))

    def _forecast(self, need: Need) -> float:
        """The passes that remain, at the rate of the last few rounds."""
        gap = min([need.gap, *(gap for _, gap in self._trail[-1:])])
        self._trail.append((self._passes, gap))
        if len(self._trail) == 1:
            return _FIRST
        passes, earlier = self._trail[-4:][0]
        if gap >= earlier:
            return _MOST if self._passes < 4 * _MOST else math.inf
        wanted = max(need.wanted, 1e-6 * gap)  # at first, the minimum may have no bound above 0
        return math.log(gap / wanted) / math.log(earlier / gap) * (self._passes - passes)

    @cached_property
    def _stepper(self) -> BlockSteps:
        return BlockSteps(scaled(self._rows, self._task.y), self._random, grouped=False)
