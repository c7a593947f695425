"""`--standardize`: from a file's columns to the solver's, and the weights back again."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sbmd_jax.data import Dataset

_SMALL = 20_000_000  # cells up to which a sparse matrix may be made dense in order to centre it
_UNLIKE = 50  # the ratio of two features' ranges beyond which --standardize is advised


class Design(NamedTuple):
    """What the solver is given, and how that relates to the file.

    The model is `prediction = offset + ((x - mean) / scale) @ weights + intercept`.
    """

    X: Any
    y: np.ndarray | None
    fit_intercept: bool
    mean: np.ndarray | None = None
    scale: np.ndarray | None = None
    offset: float = 0.0
    centred: bool = True  # if not, X is only scaled and the solver's intercept does the centring

    def in_file_units(self, weights: np.ndarray, intercept: float) -> tuple[np.ndarray, float]:
        """The solver's answer as weights and an intercept for the columns of the file."""
        if self.mean is None or self.scale is None:
            return weights, intercept
        weights = weights / self.scale
        shift = float(self.mean @ weights) if self.centred else 0.0
        return weights, self.offset + intercept - shift

    def centred_intercept(self, weights: np.ndarray, intercept: float) -> float:
        """The solver's intercept as it would be on centred columns."""
        if self.centred or self.mean is None or self.scale is None:
            return intercept
        return intercept + float(self.mean @ (weights / self.scale))


def prepare(data: Dataset, *, standardize: bool, intercept: bool) -> Design:
    """Standardize if asked. Without an intercept, a regression's target is centred too."""
    X, y = data.X, data.y
    if not standardize or y is None:
        return Design(X, y, intercept)
    regression = data.classes is None
    offset = float(y.mean()) if regression and not intercept else 0.0
    if sparse.issparse(X):
        cells = X.shape[0] * X.shape[1]
        needs_centring = not intercept and not regression
        if 2 * X.nnz >= cells or (needs_centring and cells <= _SMALL):
            X = X.toarray()
        elif needs_centring:
            raise ValueError(
                f"--standardize with --no-intercept would make this sparse {X.shape[0]:,} x "
                f"{X.shape[1]:,} matrix dense. Leave out one of the two flags."
            )
    if sparse.issparse(X):
        # Least squares on centred data is least squares with an intercept, so fit one.
        X, mean, scale = _scale_sparse(X)
        return Design(X, y - offset, True, mean, scale, offset, centred=False)
    X, mean, scale = _standardize_dense(X)
    return Design(X, y - offset, intercept, mean, scale, offset)


def unlike_scales(data: Dataset) -> bool:
    """Whether dense features differ so much in range that a penalty treats them unequally."""
    if sparse.issparse(data.X) or data.y is None:
        return False
    ranges = data.X.max(axis=0) / 2 - data.X.min(axis=0) / 2  # halved, so that none overflows
    return bool((ranges[ranges > 0] < ranges.max() / _UNLIKE).any())


def _unit(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A power of two near each column's size: dividing by it is exact, and squares then fit."""
    return np.ldexp(1.0, np.frexp(np.maximum(-low, high))[1] - 1)


def _standardize_dense(X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    low, high = X.min(axis=0), X.max(axis=0)
    unit, constant = _unit(low, high), low == high
    X = X / unit
    mean = np.where(constant, X[0], X.mean(axis=0))  # rounding would leave noise to be scaled up
    X -= mean
    deviation = np.where(constant, 1.0, X.std(axis=0))
    X /= deviation
    return X, mean * unit, np.where(constant, 1.0, deviation * unit)


def _scale_sparse(X: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    rows, width = X.shape
    low, high = X.min(axis=0).toarray(), X.max(axis=0).toarray()
    unit, constant = _unit(low, high), low == high
    columns = X.indices
    values = X.data / unit[columns]
    mean = np.bincount(columns, values, width) / rows
    zeros = rows - np.bincount(columns, minlength=width)
    squares = np.bincount(columns, (values - mean[columns]) ** 2, width) + zeros * mean**2
    deviation = np.where(constant, 1.0, np.sqrt(squares / rows))
    values = np.where(constant[columns], 0.0, values / deviation[columns])
    scaled = sparse.csr_array((values, columns, X.indptr), X.shape)
    return scaled, mean * unit, np.where(constant, 1.0, deviation * unit)
