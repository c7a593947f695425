"""A matrix on the device, stored so that one block of columns, or one row, is cheap to read.

The columns are cut into blocks of one size, the last being filled up with zeros, so the matrix
multiplies an x of shape `(num_blocks, block_size)`. Sparse storage loops over a block's or a row's
own entries with slices only: a scatter would keep XLA from fusing the run's loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from scipy import sparse

from sbmd_jax._base.arrays import PyTree, is_traced, put, take
from sbmd_jax._base.matrices import Matrix
from sbmd_jax._base.numerics import matmul
from sbmd_jax._base.pytree import Struct, static


def on_device(values: np.ndarray) -> jax.Array:
    return jax.device_put(np.array(values, _float_type_for(values), order="C"))


def _float_type_for(values: np.ndarray) -> np.dtype:
    """JAX's default float dtype, unless the squares of the data would overflow there."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    largest = max(np.max(values, initial=0), -np.min(values, initial=0))
    if largest > float(np.finfo(dtype).max) ** 0.5:
        raise ValueError(
            f"The data reaches {largest:g}, whose square overflows {dtype}. Rescale it"
            f"{', or enable jax_enable_x64' if dtype == np.float32 else ''}."
        )
    return dtype


def count_blocks(width: int, block_size: int) -> int:
    return -(-width // block_size)


def in_blocks(values: np.ndarray, block_size: int, fill: float = 0.0) -> np.ndarray:
    """The last axis cut into blocks, of which the last is filled up."""
    if missing := -values.shape[-1] % block_size:
        values = np.concatenate([values, np.full((*values.shape[:-1], missing), fill)], axis=-1)
    return values.reshape(*values.shape[:-1], -1, block_size)


class Stored(Struct):
    """A matrix of `num_rows` rows that multiplies an x of shape `x_shape`."""

    num_rows: int = static()
    x_shape: tuple[int, int] = static()

    def times(self, x: jax.Array) -> jax.Array:
        """The full product."""
        raise NotImplementedError


class ColumnStorage(Stored):
    """Storage by blocks of columns."""

    def add(self, vector: jax.Array, i: Any, change: jax.Array) -> jax.Array:
        """`vector + B_i @ change`."""
        raise NotImplementedError

    def inner(self, i: Any, function: Callable[..., jax.Array], *rows: PyTree) -> jax.Array:
        """`B_i.T @ v`, where `v[r]` is `function` of row r of each of `rows`."""
        raise NotImplementedError


class RowStorage(Stored):
    """Storage by rows."""

    def dot(self, row: Any, x: jax.Array) -> jax.Array:
        """One entry of the product."""
        raise NotImplementedError

    def piece(self, row: Any, i: Any, factor: Any = 1.0) -> jax.Array:
        """Block `i` of a row, times `factor`."""
        raise NotImplementedError


class DenseColumns(ColumnStorage):
    values: jax.Array  # (blocks, block size, rows)

    def times(self, x: jax.Array) -> jax.Array:
        return matmul(x.ravel(), self.values.reshape(-1, self.num_rows))

    def add(self, vector: jax.Array, i: Any, change: jax.Array) -> jax.Array:
        return vector + matmul(change, take(self.values, i))

    def inner(self, i: Any, function: Callable[..., jax.Array], *rows: PyTree) -> jax.Array:
        return matmul(take(self.values, i), jax.vmap(function)(*rows))


class DenseRows(RowStorage):
    values: jax.Array  # (rows, blocks, block size)

    def times(self, x: jax.Array) -> jax.Array:
        return matmul(self.values.reshape(self.num_rows, -1), x.ravel())

    def dot(self, row: Any, x: jax.Array) -> jax.Array:
        return matmul(take(self.values, row).ravel(), x.ravel())

    def piece(self, row: Any, i: Any, factor: Any = 1.0) -> jax.Array:
        return factor * take(take(self.values, row), i)


class Entries(Struct):
    """The non-zeros, in runs that begin at `starts`.

    The arrays are filled up with zeros to a power of two, so that another matrix with about as
    many non-zeros runs without compiling again.
    """

    starts: jax.Array
    rows: jax.Array
    columns: jax.Array
    values: jax.Array

    def times(self, vector: jax.Array, num_rows: int) -> jax.Array:
        return jax.ops.segment_sum(self.values * vector[self.columns], self.rows, num_rows)

    def fold(self, run: Any, function: Callable[..., Any], carry: Any, skip: Any = False) -> Any:
        """`carry = function(carry, row, column, value)` for each entry of a run."""

        def visit(k: jax.Array, carry: Any) -> Any:
            return function(carry, take(self.rows, k), take(self.columns, k), take(self.values, k))

        first = take(self.starts, run)
        last = jnp.where(skip, first, take(self.starts, run + 1))
        return lax.fori_loop(first, last, visit, carry)


class SparseColumns(ColumnStorage):
    entries: Entries  # a run for each block

    def times(self, x: jax.Array) -> jax.Array:
        return self.entries.times(x.ravel(), self.num_rows)

    def add(self, vector: jax.Array, i: Any, change: jax.Array) -> jax.Array:
        def visit(vector: jax.Array, row: Any, column: Any, value: Any) -> jax.Array:
            return _increase(vector, row, value * take(change, column - i * change.size))

        return self.entries.fold(i, visit, vector, skip=jnp.all(change == 0))

    def inner(self, i: Any, function: Callable[..., jax.Array], *rows: PyTree) -> jax.Array:
        def visit(total: jax.Array, row: Any, column: Any, value: Any) -> jax.Array:
            weight = function(*jax.tree.map(lambda leaf: take(leaf, row), rows))
            return _increase(total, column - i * total.size, value * weight)

        return self.entries.fold(i, visit, jnp.zeros(self.x_shape[1], self.entries.values.dtype))


class SparseRows(RowStorage):
    entries: Entries  # a run for each row

    def times(self, x: jax.Array) -> jax.Array:
        return self.entries.times(x.ravel(), self.num_rows)

    def dot(self, row: Any, x: jax.Array) -> jax.Array:
        def visit(total: jax.Array, _: Any, column: Any, value: Any) -> jax.Array:
            return total + value * take(x.ravel(), column)

        return self.entries.fold(row, visit, jnp.zeros((), jnp.result_type(self.entries.values, x)))

    def piece(self, row: Any, i: Any, factor: Any = 1.0) -> jax.Array:
        return _piece(self, row, i, factor)

    def pattern(self) -> tuple[np.ndarray, int]:
        """The share of the rows that touches each block, and a power of two that no row exceeds."""
        if is_traced(self):
            raise TypeError("order='touched' looks at the data. Build the method outside jit.")
        (count, size), starts = self.x_shape, np.asarray(self.entries.starts)
        blocks = np.asarray(self.entries.columns)[: starts[-1]] // size
        touched = sparse.csr_array((np.ones(len(blocks)), blocks, starts), (self.num_rows, count))
        if size > 1:
            touched = touched.copy()
            touched.sum_duplicates()
        shares = np.bincount(touched.indices, minlength=count) / self.num_rows
        return shares, 2 ** max(int(np.diff(starts).max()) - 1, 0).bit_length()


# A mini-batch takes its rows in turn: side by side, these writes would be scatters.
@sequential_vmap
def _piece(matrix: SparseRows, row: Any, i: Any, factor: Any) -> jax.Array:
    size = matrix.x_shape[1]

    def visit(piece: jax.Array, _: Any, column: Any, value: Any) -> jax.Array:
        place = column - i * size  # entries of other blocks go to a spare last slot
        return put(piece, jnp.where((place >= 0) & (place < size), place, size), factor * value)

    zeros = jnp.zeros(size + 1, jnp.result_type(matrix.entries.values, factor))
    return matrix.entries.fold(row, visit, zeros, skip=factor == 0)[:size]


def _increase(vector: jax.Array, index: Any, amount: jax.Array) -> jax.Array:
    return put(vector, index, (take(vector, index) + amount).astype(vector.dtype))


def by_columns(matrix: Matrix, block_size: int) -> ColumnStorage:
    num_rows, width = matrix.shape
    shape = (count_blocks(width, block_size), block_size)
    if not sparse.issparse(matrix):
        blocks = in_blocks(matrix, block_size).transpose(1, 2, 0)
        return DenseColumns(num_rows, shape, on_device(blocks))
    matrix = matrix.tocsc()
    edges = np.minimum(np.arange(shape[0] + 1) * block_size, width)
    return SparseColumns(num_rows, shape, as_entries(matrix, matrix.indptr[edges]))


def by_rows(matrix: Matrix, block_size: int) -> RowStorage:
    num_rows, width = matrix.shape
    shape = (count_blocks(width, block_size), block_size)
    if not sparse.issparse(matrix):
        return DenseRows(num_rows, shape, on_device(in_blocks(matrix, block_size)))
    matrix = matrix.tocsr()
    return SparseRows(num_rows, shape, as_entries(matrix, matrix.indptr))


def as_entries(matrix: Any, starts: np.ndarray) -> Entries:
    """The entries of a CSC or CSR matrix, in the order in which it stores them."""
    listed, capacity = matrix.tocoo(copy=False), 2 ** max(matrix.nnz - 1, 0).bit_length()

    def filled(values: np.ndarray, dtype: Any) -> jax.Array:
        padded = np.zeros(capacity, dtype)
        padded[: len(values)] = values
        return jax.device_put(padded)

    rows, columns = filled(listed.row, np.int32), filled(listed.col, np.int32)
    values = filled(listed.data, _float_type_for(listed.data))
    return Entries(jax.device_put(starts.astype(np.int32)), rows, columns, values)
