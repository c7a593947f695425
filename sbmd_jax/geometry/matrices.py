"""Sets of symmetric matrices. Only the symmetric part of a gradient counts."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from sbmd_jax._base.checks import require_positive
from sbmd_jax._base.numerics import largest, like, matmul, nonzero, ratio, rounding, shrink
from sbmd_jax._base.pytree import parameter
from sbmd_jax._base.spectral import (
    eigenvalues,
    exponential,
    logarithm,
    map_eigenvalues,
    positive_part,
    symmetric,
)
from sbmd_jax.geometry.base import Geometry, GeometryConstants, Room, Shape, on_block
from sbmd_jax.geometry.simplex import project_simplex, sums_to
from sbmd_jax.penalties import GroupL2, Nuclear, Penalty, Ridge
from sbmd_jax.penalties.norms import absorb_ridge


def _identity(x: jax.Array) -> jax.Array:
    return jnp.eye(len(x), dtype=x.dtype)


class _SquareMatrices(Geometry):
    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(
                f"{type(self).__name__} needs a square matrix block, got shape {shape}. "
                "Reshape the block."
            )


class PSD(_SquareMatrices):
    """Symmetric positive semidefinite matrices, under the Frobenius norm.

    Examples:
        >>> import numpy as np
        >>> from sbmd_jax.geometry import PSD
        >>> print(np.array(PSD().project([[0.0, 2.0], [2.0, 0.0]])).round(3))
        [[1. 1.]
         [1. 1.]]
    """

    penalties = (Ridge, GroupL2, Nuclear)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return map_eigenvalues(positive_part, x)

    def room(self, x: jax.Array) -> Room:
        return Room()

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        point, thresholds = absorb_ridge(penalty, z - stepsize * grad, stepsize)
        if thresholds.nuclear is not None:  # on this cone the nuclear norm is the trace
            point = point - thresholds.nuclear * _identity(z)
        point = self.project(point)
        return point if thresholds.group is None else shrink(point, thresholds.group)


class Spectrahedron(_SquareMatrices):
    """Positive semidefinite matrices of trace `total`, under the entropy `trace(X log X)`.

    This is `Entropy` on the eigenvalues. The norm is the nuclear norm over `sqrt(total)`, so
    gradients are measured by `sqrt(total)` times the spectral norm. A run stores the matrix
    logarithm, up to a multiple of the identity.

    Examples:
        >>> import numpy as np
        >>> from sbmd_jax.geometry import Spectrahedron
        >>> grad = np.diag(np.log([1.0, 3.0]))
        >>> print(np.array(Spectrahedron().prox(np.eye(2) / 2, grad, 1.0)).round(3))
        [[0.75 0.  ]
         [0.   0.25]]
    """

    total: ArrayLike = parameter(default=1.0)
    stores_dual = True
    inner_product = False
    penalties = (Nuclear,)  # constant on the set

    def validate(self) -> None:
        require_positive("Spectrahedron total", self.total)

    def _normalize(self, x: jax.Array) -> jax.Array:
        return like(self.total, x) * ratio(x, nonzero(jnp.trace(x)))

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        x = map_eigenvalues(positive_part, x)
        return self._normalize(jnp.where(jnp.trace(x) == 0, _identity(x), x))

    def room(self, x: jax.Array) -> Room:
        return Room()

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        z = z - stepsize * symmetric(grad)
        # `decode` ignores multiples of the identity: drop them before they cost precision.
        top = jnp.max(jnp.where(_identity(z) == 1, z, -jnp.inf))
        return z - jax.lax.stop_gradient(top) * _identity(z)

    def nearest(self, x: jax.Array, stepsize: jax.Array, penalty: Penalty | None) -> jax.Array:
        values, vectors = jnp.linalg.eigh(x)
        values = project_simplex(values, like(self.total, x))
        return symmetric(matmul(vectors * values[None], vectors.T))

    def encode(self, x: jax.Array) -> jax.Array:
        return map_eigenvalues(logarithm, x)

    def decode(self, z: jax.Array) -> jax.Array:
        return self._normalize(map_eigenvalues(exponential, z))

    def start(self, shape: Shape, dtype: DTypeLike = float) -> jax.Array:
        self.check_shape(shape)
        return self._normalize(jnp.eye(shape[0], dtype=dtype))

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        # Rounding hides the sign of a small eigenvalue, and `encode` makes it positive.
        values = eigenvalues(x)
        is_symmetric = largest(x - x.T) <= rounding(x) * largest(x)
        is_semidefinite = values[0] >= -rounding(x) * values[-1]
        return is_symmetric & is_semidefinite & sums_to(jnp.diag(x), self.total)

    @on_block
    def norm(self, x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(eigenvalues(x))) / jnp.sqrt(like(self.total, x))

    @on_block
    def dual_norm(self, grad: jax.Array) -> jax.Array:
        return largest(eigenvalues(grad)) * jnp.sqrt(like(self.total, grad))

    def divergence(self, center: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.sum(x * (self.encode(x) - self.encode(center))) - jnp.trace(x - center)

    def constants(self, shape: Shape) -> GeometryConstants:
        total = jnp.asarray(self.total, float)
        diameter = 2 * jnp.sqrt(total) * float(shape[0] > 1)
        return GeometryConstants(total * math.log(shape[0]), jnp.inf, diameter, jnp.inf)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        return like(self.total, grad) * eigenvalues(grad)[0]
