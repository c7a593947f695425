"""The log-optimal portfolio: `-mean(log(X @ weights))` on the simplex."""

import numpy as np
from scipy import sparse

from sbmd_jax._base.matrices import Matrix, dense, entries, first_place
from sbmd_jax.fit.solver.columns import pick, squares, transposed, with_values
from sbmd_jax.fit.solver.grouping import Grouping
from sbmd_jax.fit.solver.quadratic import Quadratic
from sbmd_jax.fit.solver.rounds import ROUNDING, Assessment, line_search


def check_relatives(X: Matrix) -> None:
    """Refuse what no portfolio could be fitted to."""
    if (negative := entries(X) < 0).any():
        row, column = first_place(X, negative)
        raise ValueError(
            f"X has {X[row, column]:g} at row {row}, column {column}, counting from 0, but a "
            "price relative cannot be negative. If these are returns, add 1 to them."
        )
    if not (best := dense(X.max(axis=1))).all():
        raise ValueError(
            f"Row {best.argmin()} of X, counting from 0, is all zero, which ruins every "
            "portfolio. Mend or drop that row."
        )


class PortfolioFit:
    """Each asset is a non-negative block. A spring holds their sum near 1, and a move rescales it.

    Each period is divided by its best relative. A dense one then loses its mean, the market's
    common move, which would make all columns nearly equal.
    """

    is_quadratic = False

    def __init__(self, X: Matrix, shares: np.ndarray) -> None:
        best = dense(X.max(axis=1))
        matrix = transposed(X)
        self._market = np.zeros(len(best))
        if sparse.issparse(matrix):
            self.matrix = with_values(matrix, matrix.data / best[matrix.indices])
        else:
            self.matrix = np.divide(matrix, best, order="C")
            self._market = self.matrix.mean(axis=0)
            self.matrix -= self._market
        self.grouping = Grouping.single(X.shape[1])
        self._shares = shares
        self._log_best = np.log(best)
        self._place(np.ones(X.shape[1]))

    def start_at(self, weights: np.ndarray, intercept: float | None) -> None:
        """Move to these weights of the user's, unless they are worse than the current ones."""
        objective = self._objective()
        before = self._weights
        weights = np.maximum(weights, 0)
        if weights.any():
            self._place(weights / weights.max())
            if not (self._growth.min() > 1e-10 and self._objective() < objective):
                self._place(before)

    def answer(self) -> tuple[np.ndarray, float]:
        return self._weights, 0.0

    def negligible(self, objective: float) -> float:
        return 1e-13

    def assess(self) -> Assessment:
        """By Jensen's inequality, no portfolio gains more than `log(max_j mean(X_j / growth))`."""
        pull = self._shares / self._growth
        gains = self.matrix @ pull
        self._gains = gains - gains @ self._weights
        objective = self._objective()
        rounding = ROUNDING * (2 + self._shares @ np.abs(self._log_best))
        gap = np.log1p(max(self._gains.max(), 0)) + rounding
        return Assessment(objective, objective - gap, np.where(self._weights, np.inf, self._gains))

    def approximate(self, blocks: np.ndarray) -> Quadratic:
        matrix = pick(self.matrix, blocks)
        gains = self._gains[blocks]
        start = self._weights[blocks]
        curvature = self._shares / self._growth**2
        spring = 4 * max(squares(matrix, curvature) @ start, np.abs(gains).max())
        return Quadratic(
            matrix=matrix,
            columns=blocks,
            grouping=Grouping.single(len(blocks)),
            start=start,
            gradient=-gains,
            curvature=curvature,
            direction=np.ones(len(blocks)),
            coupling=spring,
            l1=np.zeros(len(blocks)),
            l2=np.zeros(len(blocks)),
            lower=0.0,
        )

    def move(self, quadratic: Quadratic, weights: np.ndarray) -> None:
        if not weights.any():
            return
        start = quadratic.start
        end = weights / weights.sum()
        change = end - start
        path = quadratic.product(change - change.sum() * start)
        fraction = line_search(
            lambda t: -self._shares @ (path / np.maximum(self._growth + t * path, 1e-100))
        )
        self._weights[quadratic.columns] = end if fraction == 1 else start + fraction * change
        self._place(self._weights)

    def _place(self, weights: np.ndarray) -> None:
        self._weights = weights / weights.sum()
        self._growth = self._market + self.matrix.T @ self._weights

    def _objective(self) -> float:
        return -float(self._shares @ (np.log(self._growth) + self._log_best))
