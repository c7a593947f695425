"""How much a linear model's data couples its blocks, which limits a step on several of them.

This is Lemma 7 of docs/proofs.md. It reads the matrix back from the oracle when a method first
asks, so that a model that never moves several blocks at once pays nothing for it.
"""

import functools
import weakref
from typing import Any

import jax
import numpy as np
from scipy import sparse

from sbmd_jax._base.arrays import is_traced
from sbmd_jax._base.matrices import Matrix, dense
from sbmd_jax.models.norms import piece_norms, positive, squared_spectral_norms
from sbmd_jax.models.storage import DenseColumns, DenseRows, Stored
from sbmd_jax.problem.oracles import Oracle

#: Up to this many rows or columns, the top eigenvalue of a sparse matrix is found exactly.
_EXACT = 1024
#: What is known of each stored matrix. A plan asks some dozens of times.
_KNOWN: weakref.WeakKeyDictionary[Stored, dict[Any, np.ndarray]] = weakref.WeakKeyDictionary()


def coupling(oracle: Oracle, size: int, sure: bool) -> Any:
    """What sets of `size` blocks add to each L, for a mean of losses whose curvature is 1.

    It holds in the mean over uniform sets, or with `sure` for each set.
    """
    nodes = jax.tree.leaves(oracle, lambda node: isinstance(node, Stored))
    stored = next(node for node in nodes if isinstance(node, Stored))
    compute = functools.partial(_coupling, size=size, sure=sure)
    if is_traced(stored):
        shape = jax.ShapeDtypeStruct(stored.x_shape[:1], jax.dtypes.canonicalize_dtype(float))
        return jax.pure_callback(
            lambda stored: compute(stored).astype(shape.dtype),
            shape,
            jax.lax.stop_gradient(stored),
            vmap_method="sequential",
        )
    known = _KNOWN.setdefault(stored, {})
    if (size, sure) not in known:
        known[size, sure] = compute(stored)
    return known[size, sure]


def _coupling(stored: Stored, size: int, sure: bool) -> np.ndarray:
    matrix, (b, block_size) = _matrix(stored), stored.x_shape
    alone = squared_spectral_norms(matrix, block_size)
    units = positive(alone)
    # Given one block of a set, another is in it with this chance.
    together = 1.0 if sure else (size - 1) / (b - 1)

    # For sparse data: a row couples only the blocks that it touches.
    touched = np.ravel((piece_norms(matrix, block_size) > 0).sum(axis=1)).clip(min=1)
    weights = np.minimum(size, touched) if sure else 1 + (touched - 1) * together
    by_rows = squared_spectral_norms(sparse.diags_array(weights**0.5) @ matrix, block_size)

    # For dense data: nearly orthogonal blocks hardly interact.
    scaled = matrix @ sparse.diags_array(np.repeat(units**-0.5, block_size))
    by_spectrum = (1 - together + together * _top_eigenvalue(scaled)) * alone

    # The entrywise least of two valid vectors need not be valid, so one is taken whole.
    best = min(by_rows, by_spectrum, key=lambda v: np.sum(v / units))
    return np.maximum(best - alone, 0) / stored.num_rows


def _top_eigenvalue(matrix: Matrix) -> float:
    """An upper bound on that of `matrix.T @ matrix`."""
    if sparse.issparse(matrix) and min(matrix.shape) <= _EXACT:
        tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
        return np.linalg.eigvalsh(dense(tall.T @ tall))[-1]
    return squared_spectral_norms(matrix, matrix.shape[1])[0]


def _matrix(stored: Any) -> Matrix:
    """In float64, with the columns that fill up the last block."""
    shape = stored.num_rows, stored.x_shape[0] * stored.x_shape[1]
    if isinstance(stored, DenseRows):
        return np.asarray(stored.values, float).reshape(shape)
    if isinstance(stored, DenseColumns):
        return np.asarray(stored.values, float).reshape(shape[::-1]).T
    entries = stored.entries
    places = np.asarray(entries.rows), np.asarray(entries.columns)
    return sparse.csr_array((np.asarray(entries.values, float), places), shape)
