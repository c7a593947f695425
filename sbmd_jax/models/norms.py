"""Norms of a matrix's blocks of columns, from which the models' constants follow."""

from typing import Any

import numpy as np
from scipy import sparse

from sbmd_jax._base.matrices import Matrix, squared_norms
from sbmd_jax.models.storage import count_blocks, in_blocks
from sbmd_jax.problem.constants import Constants


def piece_norms(matrix: Matrix, block_size: int) -> Matrix:
    """The norm of each block of each row, of shape `(rows, blocks)`. It may be sparse."""
    if block_size >= matrix.shape[1]:
        return np.sqrt(squared_norms(matrix, 1))[:, None]
    if not sparse.issparse(matrix):
        pieces = in_blocks(matrix, block_size)
        return np.sqrt(np.einsum("rij,rij->ri", pieces, pieces))
    columns = np.arange(matrix.shape[1])
    members = sparse.csc_array((np.ones(len(columns)), (columns, columns // block_size)))
    return (matrix.power(2) @ members).sqrt().tocsc()


def squared_spectral_norms(matrix: Matrix, block_size: int) -> np.ndarray:
    """`|B_i|_2^2` for each block: exact for a dense matrix, and an upper bound for a sparse one."""
    if not sparse.issparse(matrix):
        blocks = in_blocks(matrix, block_size).transpose(1, 0, 2)
        tall = blocks if len(matrix) >= block_size else blocks.mT
        return np.linalg.eigvalsh(tall.mT @ tall)[:, -1]
    # Give each block rows of its own, so that one power iteration on |B|' |B| serves them all.
    # For any positive v, the largest ratio (|B|' |B| v) / v bounds the top eigenvalue.
    listed, width = matrix.tocoo(), matrix.shape[1]
    count = count_blocks(width, block_size)
    owners = listed.row.astype(np.int64) * count + listed.col // block_size
    rows = np.unique(owners, return_inverse=True)[1]
    apart = sparse.csr_array((abs(listed.data), (rows, listed.col)), (max(listed.nnz, 1), width))
    vector = np.ones(width)
    for _ in range(1 if block_size == 1 else 20):
        image = apart.T @ (apart @ vector)
        bounds = in_blocks(image / vector, block_size).max(axis=1)
        vector = image / np.repeat(positive(bounds), block_size)[:width] + 1e-12
    return bounds


def light_tail_bound(norms: Matrix, shift: Any = 0.0) -> np.ndarray:
    """For each column, nearly the least M with `mean(exp((norms + shift)^2 / M^2)) <= e`.

    By Jensen's inequality `M^2` also bounds the mean square.
    """
    num_rows, count = norms.shape
    shift = np.broadcast_to(shift, count)
    listed = sparse.coo_array(norms)
    # The zeros of a column count as one more entry, with their number as its weight.
    columns = np.concatenate([listed.col, np.arange(count)])
    squares = (np.concatenate([listed.data, np.zeros(count)]) + shift[columns]) ** 2
    zeros = num_rows - np.bincount(listed.col, minlength=count)
    weights = np.concatenate([np.ones(listed.nnz), zeros]) / num_rows
    high = np.zeros(count)
    np.maximum.at(high, columns, squares)
    high = positive(high)
    low = high / (1 + np.log(num_rows))  # where the largest entry alone makes the mean e
    for _ in range(8):
        middle = np.sqrt(low) * np.sqrt(high)
        holds = np.bincount(columns, weights * np.exp(squares / middle[columns]), count) <= np.e
        low, high = np.where(holds, low, middle), np.where(holds, middle, high)
    return np.sqrt(high)


def root_mean_square(norms: Matrix, shift: Any = 0.0) -> np.ndarray:
    """That of `norms + shift`, for each column."""
    squares = squared_norms(norms, 0) / norms.shape[0]
    return positive(np.sqrt(squares + 2 * shift * np.ravel(norms.mean(axis=0)) + shift**2))


def gradient_constants(norms: Matrix, shift: Any = 0.0, **others: Any) -> Constants:
    """For gradients of at most `norms + shift`, with a row for each sample and a column a block."""
    constants = Constants(M=light_tail_bound(norms, shift), light_tails=True, **others)
    return constants._replace(rms=root_mean_square(norms, shift))


def positive(bounds: Any) -> np.ndarray:
    """Upper bounds with the zeros of empty blocks raised, since step sizes divide by them."""
    bounds = np.asarray(bounds, float)
    return np.where(bounds > 0, bounds, bounds[bounds > 0].min() if bounds.any() else 1.0)
