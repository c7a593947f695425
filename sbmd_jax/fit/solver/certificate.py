"""A lower bound on a linear model's minimum, from a dual point.

The dual asks that each block's *correlation* with the pull, `|X_i' pull|`, be at most its `l1`, or
else that the ridge term pay for the excess. Where a penalty is zero, or tiny for the size of its
column, no float64 pull can meet that exactly. So an excess within the rounding of its own inner
product counts as none. This is judged entry by entry and column by column: a large value must never
excuse a small one, in the same column or in the same group.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sbmd_jax.fit.solver import columns
from sbmd_jax.fit.solver.design import Design, intercept_change
from sbmd_jax.fit.solver.newton import polish
from sbmd_jax.fit.solver.rounds import ROUNDING

#: Up to this many columns without an effective penalty are worth a projection in every round.
_FEW = 256


class DualBound:
    """What the pull at one point proves.

    Attributes:
        lower: A lower bound on the minimum.
        excess: By how much each block's correlation exceeds its `l1`.
    """

    def __init__(
        self,
        design: Design,
        weights: np.ndarray,
        z: np.ndarray,
        objective: float,
        tolerance: float,
        curvature: Callable[[], np.ndarray],
    ) -> None:
        """`z` holds the predictions, and `curvature()` gives the rows' positive curvatures."""
        self._design = design
        self._weights = weights
        self._objective = objective
        loss = design.loss
        # The relative rounding error of an inner product over the rows.
        self._precision = ROUNDING * (8 + len(z) ** 0.5 / 4)
        self._reach = float(design.lengths @ np.abs(weights))
        pull = self._balanced(loss.pull(z))
        # What rounding, also that of the predictions, can leave in a unit column's correlation.
        spread = (self._reach + np.sqrt(loss.shares @ z**2)) * loss.sharpness
        self._blur = (self._precision + 16 * ROUNDING) * self._size(pull) + 16 * ROUNDING * spread

        correlations = design.matrix @ pull
        self.excess = design.grouping.norms(correlations) - design.l1
        self.lower, forgiven = self._bound(pull, correlations, self.excess)
        enough = objective / (1 + tolerance / 2)
        if forgiven or self.lower >= enough:
            return
        for chosen in self._blurred(pull, correlations):
            for _ in range(3):
                pull = self._projected(pull, chosen, curvature())
                correlations = design.matrix @ pull
                excess = design.grouping.norms(correlations) - design.l1
                lower, forgiven = self._bound(pull, correlations, excess)
                self.lower = max(self.lower, lower)
                if forgiven or lower >= enough:
                    return

    def _balanced(self, pull: np.ndarray) -> np.ndarray:
        return self._design.loss.balanced(pull) if self._design.has_intercept else pull

    def _size(self, pull: np.ndarray) -> float:
        """A bound on the pull's inner product with a column of length 1."""
        return float(np.sqrt(pull @ (pull / self._design.loss.shares)))

    def _bound(
        self, pull: np.ndarray, correlations: np.ndarray, excess: np.ndarray
    ) -> tuple[float, bool]:
        """The dual at `pull`, scaled down or paid for, and whether neither was needed."""
        design = self._design
        blocks = np.flatnonzero(excess > 0)
        grouping, chosen = design.grouping.select(blocks)
        l1 = design.l1[blocks]
        excess = excess[blocks]
        noise = self._precision * self._size(pull)  # for a column of length 1, at most
        doubtful = excess <= self._blur * grouping.norms(design.lengths[chosen])
        doubtful &= excess > 1e-14 * l1  # or scaling the pull down costs nothing
        if doubtful.any():
            sizes = np.abs(correlations[chosen])
            marked = grouping.spread(doubtful)
            sizes[marked] -= self._noise(pull, chosen[marked])
            excess = np.maximum(grouping.norms(np.maximum(sizes, 0)) - l1, 0)

        over = excess > 0
        l2 = design.l2[chosen[grouping.starts]][over]
        scale = (l1[over] / (l1[over] + excess[over])).min(initial=1.0)
        lower = design.loss.dual(pull * scale) if scale else 0.0
        if l2.size and l2.all():
            with np.errstate(over="ignore"):
                lower = max(lower, design.loss.dual(pull) - np.sum(excess[over] ** 2 / l2) / 2)
        # What the rounding of the correlations could be worth comes off the bound.
        worth = noise * self._reach
        if worth > 1e-10 * self._objective:
            used = np.flatnonzero(self._weights)
            worth = self._noise(pull, used) @ np.abs(self._weights[used])
        return max(float(lower - worth), 0.0), not over.any()

    def _noise(self, pull: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The rounding error of these columns' correlations.

        The second term is for a column on whose rows the pull only tends to zero.
        """
        matrix = columns.pick(self._design.matrix, chosen)
        sizes = np.abs(pull)
        return self._precision * (abs(matrix) @ sizes + columns.smallest(matrix) * sizes.max())

    def _blurred(self, pull: np.ndarray, correlations: np.ndarray) -> list[np.ndarray]:
        """Sets of columns whose correlations more steps would mend slowly or never."""
        design = self._design
        grouping = design.grouping
        widest = self._blur * grouping.norms(design.lengths).max()
        if self.excess.max() > widest and design.l1.min() > 1e8 * widest and not design.l2[0]:
            return []  # the usual case, decided at less cost
        blur = self._blur * design.lengths
        sets = []
        residuals = np.abs(correlations - design.l2 * self._weights)
        if (grouping.norms(np.maximum(residuals - blur, 0)) <= design.l1).all():
            # The point is optimal up to rounding.
            involved = (self.excess > 0) | grouping.maxima(self._weights != 0)
            sets.append(np.flatnonzero(grouping.spread(involved)))
        # A ridge term pays the square of an excess, so it tolerates far more than a norm does.
        affordable = np.sqrt(design.l2 * abs(design.loss.dual(pull))) * 1e4
        unpenalised = np.flatnonzero(grouping.spread(design.l1) + affordable < 1e8 * blur)
        if 0 < len(unpenalised) <= min(_FEW, int(np.count_nonzero(blur)) - 1):
            sets.append(unpenalised)
        return sets

    def _projected(self, pull: np.ndarray, chosen: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The pull that a Newton step predicts, at which these columns are optimal."""
        design = self._design
        norms = design.grouping.norms(self._weights)
        units = self._weights / design.grouping.spread(np.where(norms, norms, 1))
        wanted = design.grouping.spread(design.l1) * units + design.l2 * self._weights
        quadratic = design.quadratic(chosen, pull, curvature)
        quadratic = replace(quadratic, gradient=quadratic.gradient + wanted[chosen])
        change = polish(quadratic, quadratic.start)
        path = quadratic.product(change) + intercept_change(quadratic, change, pull)
        return self._balanced(design.loss.clipped(pull - curvature * path))
