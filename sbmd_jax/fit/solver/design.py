"""A linear model in units in which the columns and the target have moderate sizes."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbmd_jax._base.matrices import Matrix
from sbmd_jax.fit.solver import columns
from sbmd_jax.fit.solver.grouping import Grouping
from sbmd_jax.fit.solver.losses import PredictionLoss
from sbmd_jax.fit.solver.quadratic import Quadratic
from sbmd_jax.fit.solver.rounds import ROUNDING

#: Sizes from the inverse of this up to it need no scaling.
_MODERATE = 1e20
#: The square of a number below this, or of its product with another, may underflow.
_TINY = 1e-100
#: The default l1, as a share of the least that makes all weights zero.
_DEFAULT_SHARE = 0.01


class LinearTask(NamedTuple):
    """A linear model as the user gave it, once that is checked."""

    X: Matrix
    y: np.ndarray
    shares: np.ndarray  # of the rows, which are positive and sum to 1
    loss: type[PredictionLoss]
    grouping: Grouping
    l1: np.ndarray | None  # for each block, or None for the default
    l2: float
    intercept: bool


class Design:
    """The units are powers of two, so that scaling rounds nothing.

    Attributes:
        matrix: A row for each column, dense or CSR.
        lengths: The root mean square of each column.
        l1: For each block.
        l2: For each column.
        exponent: The user's objective is this one's times `4 ** exponent`.
        default_l1: The penalty that was chosen, in the user's units, if none was given, or 0.
    """

    def __init__(self, task: LinearTask) -> None:
        self.grouping = task.grouping
        self.has_intercept = task.intercept
        self.matrix = columns.transposed(task.X)
        if not sparse.issparse(task.X) and (task.l1 is None or task.l1.any()):
            self.matrix = np.ascontiguousarray(self.matrix)  # working sets will pick columns
        block_exponents = self._scale_columns(task)
        self._exponents = self.grouping.spread(block_exponents)
        self.l2 = np.ldexp(task.l2, -2 * self._exponents)
        variances = self._centre_columns(task.shares)

        y = task.y
        self.exponent = 0
        self._offset = 0.0
        if task.loss.is_quadratic:
            self.exponent = int(np.frexp(np.abs(y).max())[1])
            y = np.ldexp(y, -self.exponent)
            if task.intercept:
                self._offset = float(np.clip(task.shares @ y, y.min(), y.max()))
        self.loss = task.loss(y - self._offset, task.shares)
        if task.l2 and not task.loss.is_quadratic:
            self.loss.prepare(float(np.sum(variances / np.maximum(self.l2, _TINY))))

        exponents = block_exponents + self.exponent
        with np.errstate(over="ignore"):
            self.default_l1 = self._default_l1(exponents) if task.l1 is None else 0.0
            l1 = self.default_l1 if task.l1 is None else task.l1
            # The cap is far above the l1 that holds a block at zero.
            self.l1 = np.minimum(np.ldexp(l1, -exponents), 1e100)
        if self._faint is not None and (self._faint & (self.l1 < _TINY)).any():
            raise ValueError(
                "The columns of a group differ in size by more than 1e100, which is too much for "
                "float64. Standardize them, or put them in groups of their own."
            )

    def _scale_columns(self, task: LinearTask) -> np.ndarray:
        """If any size is extreme, divide each block by about its largest entry or `sqrt(l2)`."""
        with np.errstate(over="ignore"):
            self.lengths = np.sqrt(columns.squares(self.matrix, task.shares))
        self._faint = None
        small = np.flatnonzero(self.lengths < 1 / _MODERATE)
        too_small = small.size and columns.largest(self.matrix[small]).any()
        if not too_small and max(self.lengths.max(), task.l2**0.5) < _MODERATE:
            return np.zeros(self.grouping.count, np.int32)
        sizes = columns.largest(self.matrix)
        tops = np.maximum(self.grouping.maxima(sizes), task.l2**0.5)
        exponents = np.maximum(np.frexp(tops)[1], -1021)
        factors = self.grouping.spread(np.ldexp(1.0, -exponents))
        self.matrix = columns.scaled(self.matrix, factors)
        self.lengths = np.sqrt(columns.squares(self.matrix, task.shares))
        faint = (sizes > 0) & (sizes * factors < _TINY) & (task.l2**0.5 * factors < _TINY)
        self._faint = self.grouping.maxima(faint)
        return exponents

    def _centre_columns(self, shares: np.ndarray) -> np.ndarray:
        """Centre those whose offset would swamp their spread, and return all the variances.

        The others keep their digits, and `quadratic` centres them without touching them.
        """
        self._means = np.zeros(len(self.lengths))
        if not self.has_intercept:
            return self.lengths**2
        means = self.matrix @ shares
        offset = np.abs(means) > 0.95 * self.lengths
        if offset.any():
            self.matrix, self._means = columns.centred(self.matrix, means * offset)
            self.lengths = np.sqrt(columns.squares(self.matrix, shares))
        return np.maximum(self.lengths**2 - (means - self._means) ** 2, 0)

    def _default_l1(self, exponents: np.ndarray) -> float:
        pull = self.loss.pull(np.full(len(self.loss.y), self.best_constant()))
        correlations = self.grouping.norms(self.matrix @ pull)
        return float(np.ldexp(_DEFAULT_SHARE * correlations, exponents).max())

    def best_constant(self) -> float:
        return self.loss.constant() if self.has_intercept else 0.0

    def from_user(self, weights: np.ndarray, intercept: float | None) -> tuple[np.ndarray, float]:
        """A point in these units. It may overflow."""
        weights = np.where(self.lengths, np.ldexp(weights, self._exponents - self.exponent), 0)
        if not self.has_intercept or intercept is None:
            mean = self.loss.shares @ (self.matrix.T @ weights) if self.has_intercept else 0.0
            return weights, float(self.best_constant() - mean)
        constant = np.ldexp(intercept, -self.exponent) - self._offset + self._means @ weights
        return weights, float(constant)

    def to_user(self, weights: np.ndarray, intercept: float) -> tuple[np.ndarray, float]:
        intercept = math.fsum([intercept, self._offset, -self._means @ weights])
        with np.errstate(over="ignore"):
            weights = np.ldexp(weights, self.exponent - self._exponents)
            return weights + 0.0, float(np.ldexp(intercept, self.exponent))

    def intercept_error(self, weights: np.ndarray, intercept: float) -> float:
        """How far the predictions may shift when the offsets go into the user's intercept."""
        parts = [intercept, self._offset, -self._means @ weights]
        of_sum = abs(math.fsum([*parts, -math.fsum(parts)]))
        return of_sum + ROUNDING * float(np.abs(self._means) @ np.abs(weights))

    def quadratic(self, chosen: np.ndarray, pull: np.ndarray, curvature: np.ndarray) -> Quadratic:
        """The loss on these columns, from zero and without penalties.

        The intercept is minimised out, which centres the columns.
        """
        matrix = columns.pick(self.matrix, chosen)
        zeros = np.zeros(len(chosen))
        direction = zeros
        coupling = 0.0
        if self.has_intercept:
            direction = matrix @ curvature
            coupling = -1 / curvature.sum()
            pull = pull + curvature * (coupling * pull.sum())
        return Quadratic(
            matrix=matrix,
            columns=chosen,
            grouping=Grouping.single(len(chosen)),
            start=zeros,
            gradient=-(matrix @ pull),
            curvature=curvature,
            direction=direction,
            coupling=coupling,
            l1=zeros,
            l2=zeros,
        )


def intercept_change(quadratic: Quadratic, change: np.ndarray, pull: np.ndarray) -> float:
    """What goes with this change in the weights, in a `Design.quadratic` made from `pull`."""
    return float(quadratic.coupling * (quadratic.direction @ change - pull.sum()))
