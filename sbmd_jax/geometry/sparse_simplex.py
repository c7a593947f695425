"""The points of a simplex with few nonzero entries, a set that is not convex."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from sbmd_jax._base.checks import as_count, require_positive
from sbmd_jax._base.numerics import SMALL_BLOCK, like
from sbmd_jax._base.pytree import parameter, static
from sbmd_jax.geometry.base import SEPARABLE, Geometry, GeometryConstants, Room, Shape, on_block
from sbmd_jax.geometry.simplex import Simplex, project_simplex
from sbmd_jax.penalties import Penalty
from sbmd_jax.penalties.norms import absorb_ridge


class SparseSimplex(Geometry):
    """`x >= 0` with `sum(x) = total` and at most `max_nonzero` nonzero entries.

    Each step is a global minimiser of its prox problem under the Euclidean map, with ties going
    to the earlier entries. The set is not convex, so no bound applies.

    Examples:
        >>> from sbmd_jax.geometry import SparseSimplex
        >>> print(SparseSimplex(2).project([0.5, 0.2, 0.25]))
        [0.625 0.    0.375]

    References:
        Kyrillidis, Becker, Cevher and Koch, Sparse projections onto the simplex, 2013.
    """

    max_nonzero: int = static()
    total: ArrayLike = parameter(default=1.0)
    penalties = SEPARABLE

    def validate(self) -> None:
        self._set(max_nonzero=as_count("SparseSimplex max_nonzero", self.max_nonzero))
        require_positive("SparseSimplex total", self.total)

    def outside_theory(self) -> str | None:
        return "it is not convex"

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        kept = _largest(lax.stop_gradient(x).ravel(), self.max_nonzero).reshape(x.shape)
        return project_simplex(jnp.where(kept | jnp.isnan(x), x, -jnp.inf), like(self.total, x))

    def room(self, x: jax.Array) -> Room:
        return Room(0.0, like(self.total, x))

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        point, thresholds = absorb_ridge(penalty, z - stepsize * grad, stepsize)
        return self.project(point if thresholds.l1 is None else point - thresholds.l1)

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        return Simplex(self.total).contains(x) & (jnp.count_nonzero(x) <= self.max_nonzero)

    def constants(self, shape: Shape) -> GeometryConstants:
        spread = 1 - 1 / min(self.max_nonzero, math.prod(shape))
        hull = Simplex(self.total).constants(shape)
        return hull._replace(D=jnp.asarray(self.total, float) ** 2 * spread / 2)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        return Simplex(self.total).linear_minimum(grad)


def _largest(values: jax.Array, count: int) -> jax.Array:
    """Which entries of a vector are its `count` largest."""
    if values.size > SMALL_BLOCK:
        _, chosen = lax.top_k(values, min(count, values.size))
        return jnp.zeros(values.size, bool).at[chosen].set(True)
    others, own = values[None, :], values[:, None]
    earlier = jnp.tri(values.size, k=-1, dtype=bool)
    return jnp.sum(jnp.where(earlier, others >= own, others > own), axis=1) < count
