"""The simplex and the l1 ball under the Euclidean map."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import working_dtype
from sbmd_jax._base.checks import require_positive
from sbmd_jax._base.numerics import SMALL_BLOCK, at_least, largest, like, rounding
from sbmd_jax._base.pytree import parameter
from sbmd_jax.geometry.base import SEPARABLE, Geometry, GeometryConstants, Room, Shape, on_block
from sbmd_jax.geometry.euclidean import ball_constants, ball_room
from sbmd_jax.penalties import Penalty
from sbmd_jax.penalties.norms import absorb_ridge


def project_simplex(x: jax.Array, total: jax.Array) -> jax.Array:
    """The nearest point with non-negative entries that sum to `total`."""
    values, budget = jax.lax.stop_gradient((x.ravel(), total))
    if x.size <= SMALL_BLOCK:
        # An entry stays positive if the others exceed it by no more than `total` in all.
        others, own = values[None, :], values[:, None]
        kept = ~(jnp.sum(jnp.where(others <= own, 0, others - own), axis=1) > budget)
    else:
        kept = _support(values, budget)
    # Heights above the last such entry are at most `total`, so nothing cancels at any scale.
    pivot = jnp.min(jnp.where(kept, values, jnp.inf))
    # Not `x < pivot`: XLA may compute x twice, rounded differently, and then drop the pivot.
    dropped = ~kept.reshape(x.shape)
    heights = jnp.where(dropped, 0, at_least(x - pivot, 0))
    share = at_least(total - jnp.sum(heights), 0) / jnp.sum(~dropped).astype(x.dtype)
    return jnp.where(dropped, 0, heights + share)


def _support(values: jax.Array, total: jax.Array) -> jax.Array:
    """The entries that stay positive, by Michelot's method: a few passes, where a sort is slow.

    The level at which the kept entries would sum to `total` never exceeds the true one, so each
    pass may drop the entries below it.
    """
    dtype = working_dtype(values.dtype)
    values, total = values.astype(dtype), total.astype(dtype)
    depths = jnp.max(values) - values

    def drop(levels: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        kept = depths <= levels[0]
        level = (total + jnp.sum(jnp.where(kept, depths, 0))) / jnp.sum(kept, dtype=dtype)
        return level, levels[0]

    level = jax.lax.while_loop(lambda levels: levels[0] < levels[1], drop, drop((total, total)))[1]
    return ~(depths > level)


def sums_to(x: jax.Array, total: ArrayLike) -> jax.Array:
    """Whether the entries of `x` sum to `total`, up to rounding."""
    total = like(total, x)
    return jnp.abs(jnp.sum(x) - total) <= rounding(x) * total


class Simplex(Geometry):
    """`x >= 0` with `sum(x) = total`, under the Euclidean map. See also `Entropy`.

    Examples:
        >>> import numpy as np
        >>> from sbmd_jax.geometry import Simplex
        >>> print(np.array(Simplex().project([1.0, 0.8, -1.0])).round(3))
        [0.6 0.4 0. ]
    """

    total: ArrayLike = parameter(default=1.0)
    penalties = SEPARABLE

    def validate(self) -> None:
        require_positive("Simplex total", self.total)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return project_simplex(x, like(self.total, x))

    def room(self, x: jax.Array) -> Room:
        return Room(0.0, like(self.total, x))

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        point, thresholds = absorb_ridge(penalty, z - stepsize * grad, stepsize)
        # Here the l1 norm is linear, and with equal weights it is constant.
        weighted = thresholds.l1 is not None and thresholds.l1.ndim > 0
        return self.project(point - thresholds.l1 if weighted else point)

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        return jnp.all(x >= -rounding(x) * largest(x)) & sums_to(x, self.total)

    def constants(self, shape: Shape) -> GeometryConstants:
        size, total = math.prod(shape), jnp.asarray(self.total, float)
        edge = total * float(size > 1)
        return GeometryConstants(total**2 * (1 - 1 / size) / 2, 1.0, 2**0.5 * edge, edge**2)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        return like(self.total, grad) * jnp.min(grad)


class L1Ball(Geometry):
    """`|x|_1 <= radius`, under the Euclidean map.

    Examples:
        >>> from sbmd_jax.geometry import L1Ball
        >>> print(L1Ball().project([1.0, -0.5, 0.1]))
        [ 0.75 -0.25  0.  ]
    """

    radius: ArrayLike = parameter(default=1.0)
    penalties = SEPARABLE

    def validate(self) -> None:
        require_positive("L1Ball radius", self.radius)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        radius, sizes = like(self.radius, x), jnp.abs(x)
        return jnp.where(jnp.sum(sizes) <= radius, x, jnp.sign(x) * project_simplex(sizes, radius))

    def room(self, x: jax.Array) -> Room:
        return ball_room(x, jnp.sum(jnp.abs(x)), self.radius)

    def constants(self, shape: Shape) -> GeometryConstants:
        return ball_constants(self.radius)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        return -like(self.radius, grad) * largest(grad)
