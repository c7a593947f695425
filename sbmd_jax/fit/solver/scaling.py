"""`standardize`: from the user's columns to ones of mean 0 and variance 1, and back again."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbmd_jax._base.matrices import Matrix

#: Cells up to which a sparse matrix may be made dense in order to centre it.
_SMALL = 20_000_000


class Standardized(NamedTuple):
    """What the solver is given, and how that relates to the data.

    The model is `prediction = offset + ((x - mean) / scale) @ weights + intercept`.
    """

    X: Matrix
    y: np.ndarray
    fit_intercept: bool
    mean: np.ndarray
    scale: np.ndarray
    offset: float
    centred: bool  # if not, X is only scaled and the solver's intercept does the centring

    def to_user(self, weights: np.ndarray, intercept: float) -> tuple[np.ndarray, float]:
        """The solver's answer as weights and an intercept for the original columns."""
        weights = weights / self.scale
        return weights, self.offset + intercept - self._shift(weights)

    def from_user(
        self, weights: np.ndarray, intercept: float | None
    ) -> tuple[np.ndarray, float | None]:
        with np.errstate(over="ignore", invalid="ignore"):  # a wild start is ignored later
            if intercept is not None:
                intercept += self._shift(weights) - self.offset
            return weights * self.scale, intercept

    def centred_intercept(self, weights: np.ndarray, intercept: float) -> float:
        """The solver's intercept as it would be on centred columns."""
        return intercept if self.centred else intercept + float(self.mean @ (weights / self.scale))

    def _shift(self, weights: np.ndarray) -> float:
        return float(self.mean @ weights) if self.centred else 0.0


def standardized(
    X: Matrix, y: np.ndarray, shares: np.ndarray, *, regression: bool, intercept: bool
) -> Standardized:
    """Without an intercept the columns are still centred, and so is a regression's target."""
    offset = float(shares @ y) if regression and not intercept else 0.0
    if sparse.issparse(X):
        cells = X.shape[0] * X.shape[1]
        needs_centring = not intercept and not regression
        if 2 * X.nnz >= cells or (needs_centring and cells <= _SMALL):
            X = X.toarray()
        elif needs_centring:
            raise ValueError(
                f"Standardizing without an intercept would make this sparse {X.shape[0]:,} x "
                f"{X.shape[1]:,} matrix dense. Fit an intercept, or do not standardize."
            )
    if sparse.issparse(X):
        # Least squares on centred data is least squares with an intercept, so fit one.
        X, mean, scale = _scale_sparse(X.tocsr(), shares)
        return Standardized(X, y - offset, True, mean, scale, offset, centred=False)
    X, mean, scale = _standardize_dense(X, shares)
    return Standardized(X, y - offset, intercept, mean, scale, offset, centred=True)


def _unit(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A power of two near each column's size: dividing by it is exact, and squares then fit."""
    return np.ldexp(1.0, np.frexp(np.maximum(-low, high))[1] - 1)


def _standardize_dense(X: np.ndarray, shares: np.ndarray) -> tuple[Matrix, np.ndarray, np.ndarray]:
    low = X.min(axis=0)
    high = X.max(axis=0)
    constant = low == high
    unit = _unit(low, high)
    X = X / unit
    mean = np.where(constant, X[0], shares @ X)  # rounding would leave noise to be scaled up
    X -= mean
    deviation = np.where(constant, 1.0, np.sqrt(np.einsum("ij,ij,i->j", X, X, shares)))
    X /= deviation
    return X, mean * unit, np.where(constant, 1.0, deviation * unit)


def _scale_sparse(X: sparse.csr_array, shares: np.ndarray) -> tuple[Matrix, np.ndarray, np.ndarray]:
    height, width = X.shape
    low = X.min(axis=0).toarray()
    high = X.max(axis=0).toarray()
    constant = low == high
    unit = _unit(low, high)
    columns = X.indices
    values = X.data / unit[columns]
    shares = np.repeat(shares, np.diff(X.indptr))
    mean = np.bincount(columns, shares * values, width)
    full = np.bincount(columns, minlength=width) == height
    zeros = np.where(full, 0, np.maximum(1 - np.bincount(columns, shares, width), 0))
    variance = np.bincount(columns, shares * (values - mean[columns]) ** 2, width) + zeros * mean**2
    deviation = np.where(constant, 1.0, np.sqrt(variance))
    values = np.where(constant[columns], 0.0, values / deviation[columns])
    scaled = sparse.csr_array((values, columns, X.indptr), X.shape)
    return scaled, mean * unit, np.where(constant, 1.0, deviation * unit)
