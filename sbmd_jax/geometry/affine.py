"""The solutions of linear equations, under the Euclidean map."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.checks import concrete, require_finite
from sbmd_jax._base.pytree import parameter
from sbmd_jax.geometry.base import Geometry, Room, Shape, on_block
from sbmd_jax.penalties import Ridge


class Affine(Geometry):
    """`matrix @ x.ravel() = offset`.

    The equations are orthonormalised once, here, so that a step costs only products.

    Args:
        matrix: One row for each equation. Rows may be redundant, unless they are traced.
        offset: The right-hand sides, or one number for all.

    Examples:
        >>> import numpy as np
        >>> from sbmd_jax.geometry import Affine
        >>> print(np.array(Affine([[1.0, -1.0]], 0.0).project([3.0, 1.0])).round(3))
        [2. 2.]
    """

    basis: ArrayLike = parameter(rank=2)
    coordinates: ArrayLike = parameter(rank=1)
    penalties = (Ridge,)

    def __init__(self, matrix: Any, offset: Any = 0.0) -> None:
        matrix, offset = as_system("Affine", matrix, offset)
        known = isinstance(matrix, np.ndarray)
        basis, mixing = _orthonormalize(matrix) if known else _orthonormalize_traced(matrix)
        einsum: Any = np.einsum if known and isinstance(offset, np.ndarray) else jnp.einsum
        coordinates = einsum("...ij,...j->...i", mixing, offset)
        if isinstance(coordinates, np.ndarray):
            _require_solvable(matrix, np.einsum("...ij,...i->...j", basis, coordinates), offset)
        self._set(basis=basis, coordinates=coordinates)

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        check_columns("Affine", self.basis, shape)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        basis = jnp.asarray(self.basis, x.dtype)

        def error(x: jax.Array) -> jax.Array:
            residual = jnp.sum(basis * x.reshape(1, -1), 1) - jnp.asarray(self.coordinates, x.dtype)
            return jnp.sum(basis * residual[:, None], 0).reshape(x.shape)

        x = x - error(x)
        return x - error(x)  # a second pass removes the rounding error of a distant point

    def room(self, x: jax.Array) -> Room:
        return Room()


def as_system(owner: str, matrix: Any, offset: Any) -> tuple[Any, Any]:
    """A finite matrix, and a right-hand side for each of its rows."""
    require_finite(owner, matrix=matrix, offset=offset)
    matrix, offset = _as_array(matrix, 2), _as_array(offset, 1)
    if offset.shape[-1] not in (1, matrix.shape[-2]):
        raise ValueError(
            f"{owner} offset must have one entry for each of the {matrix.shape[-2]} rows of "
            f"matrix, got shape {offset.shape}."
        )
    return matrix, offset.repeat(matrix.shape[-2] // offset.shape[-1], -1)


def check_columns(owner: str, matrix: ArrayLike, shape: Shape) -> None:
    if (columns := np.shape(matrix)[-1]) != math.prod(shape):
        raise ValueError(
            f"{owner} matrix must have one column for each entry of a block of shape {shape}, "
            f"got {columns} columns."
        )


def _as_array(value: Any, rank: int) -> Any:
    """`value` with at least `rank` axes, in NumPy's float64 unless it is traced."""
    known = concrete(value)
    return jnp.array(value, float, ndmin=rank) if known is None else np.array(known, ndmin=rank)


def _orthonormalize(matrix: Any) -> tuple[Any, Any]:
    """`basis = mixing @ matrix`, whose rows are orthonormal or, if redundant, zero."""
    lengths = np.linalg.norm(matrix, axis=-1)
    lengths = np.where(lengths == 0, 1, lengths)
    left, values, right = np.linalg.svd(matrix / lengths[..., None], full_matrices=False)
    kept = values > max(matrix.shape[-2:]) * np.finfo(float).eps * values[..., :1]
    inverse = kept / np.where(kept, values, 1)
    return right * kept[..., None], inverse[..., None] * left.mT / lengths[..., None, :]


def _orthonormalize_traced(matrix: Any) -> tuple[Any, Any]:
    """The same for independent rows, by QR, whose derivative is finite at equal singular values."""
    columns, triangle = jnp.linalg.qr(matrix.mT)
    return columns.mT, jnp.linalg.inv(triangle.mT)


def _require_solvable(matrix: np.ndarray, solution: np.ndarray, offset: np.ndarray) -> None:
    residual = np.abs(np.einsum("...ij,...j->...i", matrix, solution) - offset)
    scale = np.linalg.norm(matrix, axis=-1) * np.linalg.norm(solution, axis=-1, keepdims=True)
    if np.any(residual > 1e-6 * scale):
        raise ValueError(
            "Affine matrix and offset have no solution: the equations contradict each other. "
            "Remove or correct the dependent rows."
        )
