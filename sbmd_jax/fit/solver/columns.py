"""Work on a transposed matrix, dense or CSR, which has a row for each column of the data.

No function changes its argument, since that may share the user's memory.
"""

import numpy as np
from scipy import sparse

from sbmd_jax._base.matrices import Matrix, dense


def transposed(X: Matrix) -> Matrix:
    return X.tocsc().T if sparse.issparse(X) else X.T


def without_empty_columns(X: Matrix) -> tuple[Matrix, np.ndarray]:
    """A matrix whose width follows its stored values, and the numbers of the columns it kept."""
    height, width = X.shape
    if not sparse.issparse(X) or (X.format == "csr" and X.nnz > 10 * width):
        return X, np.arange(width)  # Empty columns cost less here than finding them.
    if not X.nnz:
        return sparse.csc_array((height, 1)), np.zeros(1, int)
    if X.format == "csc":
        kept = np.flatnonzero(X.indptr[1:] > X.indptr[:-1])
        starts = np.append(X.indptr[kept], X.indptr[-1:])
        return sparse.csc_array((X.data, X.indices, starts), (height, len(kept))), kept
    if width > X.nnz:
        kept, places = np.unique(X.indices, return_inverse=True)
    else:
        filled = np.zeros(width, bool)
        filled[X.indices] = True
        kept = np.flatnonzero(filled)
        places = (np.cumsum(filled, dtype=np.int32) - 1).take(X.indices)
    places = places.astype(np.int32, copy=False)
    return sparse.csr_array((X.data, places, X.indptr), (height, len(kept))), kept


def pick(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """These rows, which are in rising order."""
    return matrix if len(rows) == matrix.shape[0] else matrix[rows]


def squares(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """Each row's sum of squares, with a weight for each entry of a row."""
    uniform = weights.min() == weights.max()
    if sparse.issparse(matrix):
        values = matrix.data**2
        if uniform:
            return weights[0] * _reduce(np.add, values, matrix.indptr)
        return with_values(matrix, values) @ weights
    if uniform:
        return weights[0] * np.einsum("ij,ij->i", matrix, matrix)
    return np.einsum("ij,ij,j->i", matrix, matrix, weights)


def largest(matrix: Matrix) -> np.ndarray:
    """Each row's largest magnitude."""
    if sparse.issparse(matrix):
        return _reduce(np.maximum, np.abs(matrix.data), matrix.indptr)
    return np.maximum(matrix.max(axis=1), -matrix.min(axis=1))


def smallest(matrix: Matrix) -> np.ndarray:
    """Each row's least magnitude apart from zero, or 0 if there is none."""
    if sparse.issparse(matrix):
        sizes = np.where(matrix.data, np.abs(matrix.data), np.inf)
        least = _reduce(np.minimum, sizes, matrix.indptr)
    else:
        least = np.abs(matrix).min(axis=1, where=matrix != 0, initial=np.inf)
    return np.where(least < np.inf, least, 0)


def scaled(matrix: Matrix, factors: np.ndarray) -> Matrix:
    """Each row times its factor."""
    if sparse.issparse(matrix):
        return with_values(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))
    return matrix * factors[:, None]


def centred(matrix: Matrix, means: np.ndarray) -> tuple[Matrix, np.ndarray]:
    """Each row less its mean, and what was taken. A constant row becomes exactly zero.

    A row is left alone if its mean is given as 0, or if it is sparse and would fill in.
    """
    if not sparse.issparse(matrix):
        means = np.where(means, np.clip(means, matrix.min(axis=1), matrix.max(axis=1)), 0)
        return matrix - means[:, None], means
    counts = np.diff(matrix.indptr)
    low = _reduce(np.minimum, matrix.data, matrix.indptr)
    high = _reduce(np.maximum, matrix.data, matrix.indptr)
    means = np.where((means != 0) & (counts == matrix.shape[1]), np.clip(means, low, high), 0)
    return with_values(matrix, matrix.data - np.repeat(means, counts)), means


def gram(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """The rows' inner products, with a weight for each entry of a row, as a dense array."""
    weighted = _weighted(matrix, weights)
    if sparse.issparse(matrix) and 30 * matrix.nnz > matrix.shape[0] * matrix.shape[1]:
        weighted = weighted.toarray()  # BLAS is that much faster for each entry
    return dense(weighted @ weighted.T)


def block_grams(matrix: Matrix, weights: np.ndarray, size: int) -> np.ndarray:
    """`gram` of each run of `size` rows."""
    weighted = _weighted(matrix, weights)
    if not sparse.issparse(matrix):
        stack = weighted.reshape(-1, size, len(weights))
        return stack @ stack.transpose(0, 2, 1)
    # Once each block has columns of its own, the product has no entries between blocks.
    rows, places = weighted.tocoo().coords
    _, own = np.unique((rows // size).astype(np.int64) * len(weights) + places, return_inverse=True)
    apart = sparse.csr_array((weighted.data, (rows, own)), (matrix.shape[0], len(own) + 1))
    product = (apart @ apart.T).tocoo()
    grams = np.zeros((matrix.shape[0], size))
    grams[product.row, product.col % size] = product.data
    return grams.reshape(-1, size, size)


def with_values(matrix: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    """A sparse matrix with other values in the same places."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _weighted(matrix: Matrix, weights: np.ndarray) -> Matrix:
    roots = np.sqrt(weights)
    if sparse.issparse(matrix):
        return with_values(matrix, matrix.data * roots.take(matrix.indices))
    return matrix * roots


def _reduce(operation: np.ufunc, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`operation` over each run of values, and 0 for an empty run."""
    filled = starts[1:] > starts[:-1]
    if filled.all():
        return operation.reduceat(values, starts[:-1])
    result = np.zeros(len(filled))
    result[filled] = operation.reduceat(values, starts[:-1][filled])
    return result
