"""A matrix as blocks of columns, scaled so that no square overflows or underflows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbmd_jax.models.matrices import Matrix

#: The largest block whose L_i is an eigenvalue. Larger ones use the trace, which bounds it.
_LARGEST_EXACT = 128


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
    """The blocks of a checked matrix. They may be overwritten, and a sparse `X` with them."""
    height, width = X.shape
    count = -(-width // size)
    if not sparse.issparse(X):
        matrix = np.zeros((count * size, height))
        matrix[:width] = X.T
        return Columns(matrix, size, np.arange(count), width)
    starts = np.pad(X.indptr, (0, count * size - width), "edge")
    kept = np.flatnonzero(starts[size::size] > starts[:-1:size]) if X.nnz else np.zeros(1, int)
    starts = np.append(starts[:-1].reshape(count, size)[kept], starts[-1])
    matrix = sparse.csr_array((X.data, X.indices, starts), (len(kept) * size, height))
    return Columns(matrix, size, kept, width)


def normalise(columns: Columns, least: float, centre: bool) -> tuple[np.ndarray, np.ndarray]:
    """Divide each block in place by a power of two near its largest entry, or near `least`.

    With `centre`, columns then lose their mean, unless that would fill in a sparse one. A constant
    column becomes exactly zero.

    Returns:
        Each block's exponent, and what was taken from each column.
    """
    matrix, size = columns.matrix, columns.size
    height = matrix.shape[1]
    if sparse.issparse(matrix):
        values, counts = matrix.data, np.diff(matrix.indptr)
    else:
        values, counts = matrix.reshape(-1), np.full(len(matrix), height)
    low, high = _reduce(np.minimum, values, counts), _reduce(np.maximum, values, counts)
    largest = np.maximum(-low, high).reshape(-1, size).max(axis=1)
    exponents = np.maximum(np.frexp(np.maximum(largest, least))[1], -1021)
    factors = np.repeat(np.ldexp(1.0, -exponents), size)
    _apply(np.multiply, matrix, factors)
    means = np.zeros(len(counts))
    if centre and (full := counts == height).any():
        means = _reduce(np.add, values, counts) / height
        means = np.where(full, np.clip(means, low * factors, high * factors), 0.0)
        _apply(np.subtract, matrix, means)
    return exponents, means.reshape(-1, size)


def pick(matrix: Matrix, blocks: np.ndarray, size: int) -> Matrix:
    """The rows of these blocks."""
    return matrix[blocks if size == 1 else (blocks[:, None] * size + np.arange(size)).ravel()]


def squares(matrix: Matrix, weights: np.ndarray | None = None) -> np.ndarray:
    """Each row's sum of squares, with a weight for each column if given."""
    if sparse.issparse(matrix):
        values = matrix.data**2
        if weights is not None:
            values *= weights.take(matrix.indices)
        return _reduce(np.add, values, np.diff(matrix.indptr))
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


def _reduce(operation: np.ufunc, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`operation` over consecutive runs of these lengths, and 0 for an empty run."""
    starts = np.cumsum(counts) - counts
    if counts.all():
        return operation.reduceat(values, starts)
    result = np.zeros(len(counts))
    result[counts > 0] = operation.reduceat(values, starts[counts > 0])
    return result


def _apply(operation: np.ufunc, matrix: Matrix, operands: np.ndarray) -> None:
    """Combine each row's stored entries with its operand, in place."""
    if sparse.issparse(matrix):
        operation(matrix.data, np.repeat(operands, np.diff(matrix.indptr)), out=matrix.data)
    else:
        operation(matrix, operands[:, None], out=matrix)
