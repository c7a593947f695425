"""A model's quadratic approximation on a working set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbmd_jax._base.matrices import Matrix
from sbmd_jax.fit.solver.columns import block_grams, gram, pick, squares
from sbmd_jax.fit.solver.grouping import Grouping

#: The largest block whose coherence is an eigenvalue. Larger ones use the trace, which bounds it.
_LARGEST_EXACT = 128


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A problem in the change `d` of the weights of some columns `A`.

    Minimise `gradient'd + d'Hd / 2`, plus `l1 * |w_i|` for each block and `l2 * w_j^2 / 2` for each
    column of `w = start + d`, subject to `lower <= w <= upper`. The Hessian H is
    `A' diag(curvature) A + coupling * direction direction'`.
    """

    matrix: Matrix  # the transpose of A
    columns: np.ndarray  # their numbers in the whole matrix
    grouping: Grouping
    start: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    direction: np.ndarray
    coupling: float
    l1: np.ndarray
    l2: np.ndarray
    lower: float = -np.inf  # or 0, for single columns
    upper: float | np.ndarray = np.inf  # which only the block steps heed

    @cached_property
    def _transpose(self) -> Matrix:
        return self.matrix.T

    def product(self, change: np.ndarray) -> np.ndarray:
        """The change in the predictions for a change in the weights."""
        return self._transpose @ change

    def times(self, change: np.ndarray) -> np.ndarray:
        """`H @ change`."""
        rank_one = self.coupling * (self.direction @ change) * self.direction
        return self.matrix @ (self.curvature * self.product(change)) + rank_one

    def hessian(self) -> np.ndarray:
        rank_one = np.outer(self.coupling * self.direction, self.direction)
        return gram(self.matrix, self.curvature) + rank_one

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of H, kept above what rounding leaves of it after a negative coupling."""
        plain = squares(self.matrix, self.curvature)
        return np.maximum(plain + self.coupling * self.direction**2, 1e-13 * plain)

    @cached_property
    def stepsizes(self) -> np.ndarray:
        """`1 / L_j` for each column, or 0 for one without curvature, which stays where it is.

        `diag(L)` bounds each block's Hessian. One L for a whole block would be that of its largest
        column, and the smaller ones would never move.
        """
        constants = self.grouping.spread(self._coherences()) * self.diagonal + self.l2
        return 1 / np.where(constants > 1e-300, constants, np.inf)

    def _coherences(self) -> np.ndarray:
        """The largest eigenvalue of each block's Hessian, once that has a unit diagonal."""
        sizes = self.grouping.sizes
        coherences = sizes.astype(float)
        for size in np.unique(sizes[(sizes > 1) & (sizes <= _LARGEST_EXACT)]):
            blocks = np.flatnonzero(sizes == size)
            _, columns = self.grouping.select(blocks)
            grams = block_grams(pick(self.matrix, columns), self.curvature, size)
            direction = self.direction[columns].reshape(-1, size)
            grams += self.coupling * direction[:, :, None] * direction[:, None, :]
            scale = np.maximum(self.diagonal[columns], 1e-300).reshape(-1, size) ** -0.5
            grams = grams * scale[:, :, None] * scale[:, None, :]
            coherences[blocks] = np.maximum(np.linalg.eigvalsh(grams)[:, -1], 1)
        return coherences

    def restricted(self, blocks: np.ndarray, weights: np.ndarray) -> tuple["Quadratic", np.ndarray]:
        """The problem from `weights` on, with only these blocks free, and their columns in this."""
        grouping, columns = self.grouping.select(blocks)
        gradient = self.gradient
        if weights is not self.start:
            gradient = gradient + self.times(weights - self.start)
        part = Quadratic(
            matrix=pick(self.matrix, columns),
            columns=self.columns[columns],
            grouping=grouping,
            start=weights[columns],
            gradient=gradient[columns],
            curvature=self.curvature,
            direction=self.direction[columns],
            coupling=self.coupling,
            l1=self.l1[blocks],
            l2=self.l2[columns],
            lower=self.lower,
        )
        return part, columns
