"""The log-optimal portfolio: `-mean(log(X @ weights))` on the simplex."""

import numpy as np
from scipy import sparse

from sbmd_jax._base.matrices import Matrix, entries, first_place
from sbmd_jax.solver.columns import as_columns, squares
from sbmd_jax.solver.quadratic import Quadratic
from sbmd_jax.solver.rounds import ROUNDING, Assessment, line_search
from sbmd_jax.solver.steps import Terms


class PortfolioFit:
    """Each asset is a non-negative block. A spring holds their sum near 1, and a move rescales it.

    Each period is divided by its best relative. A dense one then loses its mean, the market's
    common move, which would make all columns nearly equal.
    """

    is_quadratic = False
    exponent = 0

    def __init__(self, X: Matrix) -> None:
        if (negative := entries(X) < 0).any():
            row, column = first_place(X, negative)
            raise ValueError(
                f"X has {X[row, column]:g} at row {row}, column {column}, counting from 0, but a "
                "price relative cannot be negative. If these are returns, add 1 to them."
            )
        best = X.max(axis=1).toarray() if sparse.issparse(X) else X.max(axis=1)
        if not best.all():
            raise ValueError(
                f"Row {best.argmin()} of X, counting from 0, is all zero, which ruins every "
                "portfolio. Mend or drop that row."
            )
        self.columns = as_columns(X, 1)
        matrix, self._market = self.columns.matrix, np.zeros(len(best))
        if sparse.issparse(matrix):
            matrix.data /= best[matrix.indices]
        else:
            matrix /= best
            self._market = matrix.mean(axis=0)
            matrix -= self._market
        self._log_best = np.log(best)
        self._place(np.ones(matrix.shape[0]))

    def start_at(self, weights: np.ndarray, intercept: float | None) -> None:
        """Move to these weights of the user's, unless they are worse than the current ones."""
        objective, before = self._objective(), self._weights
        weights = np.maximum(self.columns.gather(weights)[:, 0], 0)
        if weights.any():
            self._place(weights / weights.max())
            if not (self._growth.min() > 1e-10 and self._objective() < objective):
                self._place(before)

    def answer(self) -> tuple[np.ndarray, float]:
        return self.columns.scatter(self._weights[:, None]), 0.0

    def negligible(self, objective: float) -> float:
        return 1e-13

    def assess(self) -> Assessment:
        """By Jensen's inequality, no portfolio gains more than `log(max_j mean(X_j / growth))`."""
        pull = 1 / (len(self._growth) * self._growth)
        gains = self.columns.matrix @ pull
        self._gains = gains - gains @ self._weights
        objective = self._objective()
        gap = np.log1p(max(self._gains.max(), 0)) + ROUNDING * (2 + np.abs(self._log_best).mean())
        return Assessment(objective, objective - gap, np.where(self._weights, np.inf, self._gains))

    def approximate(self, blocks: np.ndarray) -> Quadratic:
        matrix, gains = self.columns.of(blocks), self._gains[blocks, None]
        curvature = 1 / (len(self._growth) * self._growth**2)
        spring = max(squares(matrix, curvature) @ self._weights[blocks], np.abs(gains).max()) * 4
        start, none = self._weights[blocks, None], np.zeros(len(blocks))
        terms = Terms(blocks, start, -gains, curvature, np.ones_like(start), spring, none, none, 0)
        return Quadratic(terms, matrix)

    def move(self, quadratic: Quadratic, weights: np.ndarray) -> None:
        if not weights.any():
            return
        start, end = quadratic.terms.start[:, 0], weights[:, 0] / weights.sum()
        change = end - start
        path = quadratic.product(change - change.sum() * start)
        fraction = line_search(
            lambda t: -np.sum(path / np.maximum(self._growth + t * path, 1e-100))
        )
        self._weights[quadratic.terms.blocks] = end if fraction == 1 else start + fraction * change
        self._place(self._weights)

    def _place(self, weights: np.ndarray) -> None:
        self._weights = weights / weights.sum()
        self._growth = self._market + self.columns.matrix.T @ self._weights

    def _objective(self) -> float:
        return -float(np.mean(np.log(self._growth) + self._log_best))
