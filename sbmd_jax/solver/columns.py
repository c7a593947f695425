"""A matrix as blocks of columns, scaled so that no square overflows or underflows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbmd_jax._base.matrices import Matrix

#: The largest block whose L_i is an eigenvalue. Larger ones use the trace, which bounds it.
_LARGEST_EXACT = 128
#: Entries from the inverse of this up to it need no scaling.
_MODERATE = 1e20


class Columns(NamedTuple):
    """The blocks of a matrix. Those that a sparse matrix leaves empty are dropped.

    Attributes:
        matrix: A row for each column, dense or CSR. Empty ones fill up a short last block.
        size: The number of columns in a block.
        kept: Each block's number in the original.
        width: The original number of columns.
    """

    matrix: Matrix
    size: int
    kept: np.ndarray
    width: int

    def of(self, blocks: np.ndarray) -> Matrix:
        """The rows of `matrix` for these blocks, which are in rising order."""
        return (
            self.matrix if len(blocks) == len(self.kept) else pick(self.matrix, blocks, self.size)
        )

    def gather(self, weights: np.ndarray) -> np.ndarray:
        """One value for each original column, as a row for each block."""
        return np.pad(weights, (0, -self.width % self.size)).reshape(-1, self.size)[self.kept]

    def scatter(self, weights: np.ndarray) -> np.ndarray:
        """The inverse of `gather`, with zeros for the blocks that were dropped."""
        blocks = np.zeros((-(-self.width // self.size), self.size))
        blocks[self.kept] = weights
        return blocks.ravel()[: self.width]


def as_columns(X: Matrix, size: int) -> Columns:
    """The blocks of a checked matrix, with values of their own that may be overwritten."""
    height, width = X.shape
    count = -(-width // size)
    if not sparse.issparse(X):
        matrix = np.zeros((count * size, height))
        matrix[:width] = X.T
        return Columns(matrix, size, np.arange(count), width)
    starts = np.append(X.indptr, X.indptr[-1:].repeat(count * size - width))
    kept = np.flatnonzero(starts[size::size] > starts[:-1:size]) if X.nnz else np.zeros(1, int)
    starts = np.append(starts[:-1].reshape(count, size).take(kept, axis=0), starts[-1])
    matrix = sparse.csr_array((X.data.copy(), X.indices, starts), (len(kept) * size, height))
    return Columns(matrix, size, kept, width)


def rescale(columns: Columns, least: float) -> np.ndarray:
    """Divide each block in place by a power of two, if any size is extreme, and return exponents.

    The power is near the block's largest entry, or near `least` if that is larger.
    """
    values, starts = _runs(columns.matrix)
    sizes = np.abs(values)
    largest = max(sizes.max(initial=0), least)
    if largest < _MODERATE and not values[sizes < 1 / _MODERATE].any():
        return np.zeros(len(columns.kept), np.int32)
    sizes = _reduce(np.maximum, sizes, starts[:: columns.size])
    exponents = np.maximum(np.frexp(np.maximum(sizes, least))[1], -1021)
    _apply(np.multiply, columns.matrix, np.repeat(np.ldexp(1.0, -exponents), columns.size))
    return exponents


def centre(matrix: Matrix) -> np.ndarray:
    """Take each row's mean from it in place, unless that would fill in a sparse one.

    A constant row becomes exactly zero. Returns what was taken.
    """
    values, starts = _runs(matrix)
    full = np.diff(starts) == matrix.shape[1]
    if not full.any():
        return np.zeros(len(full))
    low, high, total = (_reduce(each, values, starts) for each in (np.minimum, np.maximum, np.add))
    means = np.where(full, np.clip(total / matrix.shape[1], low, high), 0.0)
    _apply(np.subtract, matrix, means)
    return means


def pick(matrix: Matrix, blocks: np.ndarray, size: int) -> Matrix:
    """The rows of these blocks."""
    return matrix[blocks if size == 1 else (blocks[:, None] * size + np.arange(size)).ravel()]


def squares(matrix: Matrix, weights: np.ndarray | None = None) -> np.ndarray:
    """Each row's sum of squares, with a weight for each column if given."""
    if sparse.issparse(matrix):
        values = matrix.data**2
        if weights is not None:
            values *= weights.take(matrix.indices)
        return _reduce(np.add, values, matrix.indptr)
    if weights is None:
        return np.einsum("ij,ij->i", matrix, matrix)
    return np.einsum("ij,ij,j->i", matrix, matrix, weights)


def gram(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """The rows' inner products, with a weight for each column, as a dense array."""
    scaled = matrix * np.sqrt(weights)
    product = scaled @ scaled.T
    return product.toarray() if sparse.issparse(product) else product


def block_grams(matrix: Matrix, weights: np.ndarray, size: int) -> np.ndarray | None:
    """`gram` of each block, or None if blocks are single columns or too large for that to pay."""
    if not 1 < size <= _LARGEST_EXACT:
        return None
    scaled = matrix * np.sqrt(weights)
    if not sparse.issparse(matrix):
        stack = scaled.reshape(-1, size, len(weights))
        return stack @ stack.transpose(0, 2, 1)
    # Once each block has columns of its own, the product has no entries between blocks.
    rows, places = scaled.tocoo().coords
    _, own = np.unique((rows // size).astype(np.int64) * len(weights) + places, return_inverse=True)
    apart = sparse.csr_array((scaled.data, (rows, own)), (matrix.shape[0], len(own) + 1))
    product = (apart @ apart.T).tocoo()
    grams = np.zeros((matrix.shape[0], size))
    grams[product.row, product.col % size] = product.data
    return grams.reshape(-1, size, size)


def block_norms(weights: np.ndarray) -> np.ndarray:
    """The length of each row."""
    if weights.shape[1] == 1:
        return np.abs(weights[:, 0])
    return np.sqrt(np.einsum("ij,ij->i", weights, weights))


def _runs(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The stored values, and where each row starts among them, followed by their number."""
    if sparse.issparse(matrix):
        return matrix.data, matrix.indptr
    return matrix.reshape(-1), np.arange(len(matrix) + 1) * matrix.shape[1]


def _reduce(operation: np.ufunc, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`operation` over each run of values, and 0 for an empty run."""
    filled = starts[1:] > starts[:-1]
    if filled.all():
        return operation.reduceat(values, starts[:-1])
    result = np.zeros(len(filled))
    result[filled] = operation.reduceat(values, starts[:-1][filled])
    return result


def _apply(operation: np.ufunc, matrix: Matrix, operands: np.ndarray) -> None:
    """Combine each row's stored entries with its operand, in place."""
    if sparse.issparse(matrix):
        operation(matrix.data, np.repeat(operands, np.diff(matrix.indptr)), out=matrix.data)
    else:
        operation(matrix, operands[:, None], out=matrix)
