"""Mirror maps that are squared norms other than the Euclidean one."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbmd_jax._base.checks import require, require_positive
from sbmd_jax._base.numerics import cap_norm, like, nonzero, norm, power, ratio, soft_threshold
from sbmd_jax._base.pytree import parameter
from sbmd_jax.geometry.base import SEPARABLE, Geometry, GeometryConstants, Room, Shape, on_block
from sbmd_jax.geometry.euclidean import Boxed, ball_room, box_constants, validate_bounds
from sbmd_jax.penalties import L1, Penalty
from sbmd_jax.penalties.norms import absorb_ridge


class Diagonal(Boxed, Geometry):
    """The map `sum(metric * x^2) / 2`: each entry's step is divided by its `metric`.

    Args:
        metric: Positive weights that broadcast against the block.
        lower: Lower bounds, as in `Box`.
        upper: Upper bounds.

    Examples:
        >>> from sbmd_jax.geometry import Diagonal
        >>> print(Diagonal([1.0, 4.0]).prox([0.0, 0.0], grad=[1.0, 1.0], stepsize=1.0))
        [-1.   -0.25]
    """

    metric: ArrayLike = parameter(rank=None)
    lower: ArrayLike = parameter(default=-jnp.inf, rank=None)
    upper: ArrayLike = parameter(default=jnp.inf, rank=None)
    penalties = SEPARABLE
    entrywise = True

    def validate(self) -> None:
        require_positive("Diagonal metric", self.metric)
        validate_bounds("Diagonal", self.lower, self.upper)

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        stepsizes = ratio(stepsize, like(self.metric, z))
        point, thresholds = absorb_ridge(penalty, z - stepsizes * grad, stepsizes)
        point = point if thresholds.l1 is None else soft_threshold(point, thresholds.l1)
        return self.project(point)

    def nearest(self, x: jax.Array, stepsize: jax.Array, penalty: Penalty | None) -> jax.Array:
        return self.project(x if penalty is None else penalty.prox(x, stepsize))

    @on_block
    def norm(self, x: jax.Array) -> jax.Array:
        return norm(x * jnp.sqrt(like(self.metric, x)))

    @on_block
    def dual_norm(self, grad: jax.Array) -> jax.Array:
        return norm(grad / jnp.sqrt(like(self.metric, grad)))

    def divergence(self, center: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.sum(like(self.metric, x) * (x - center) ** 2) / 2

    def constants(self, shape: Shape) -> GeometryConstants:
        arrays = (jnp.full(shape, value, float) for value in (self.lower, self.upper, self.metric))
        return box_constants(*arrays)


def _duality_map(x: jax.Array, order: jax.Array) -> jax.Array:
    """The gradient of `|x|^2 / 2` in the norm of this order. The dual order inverts it."""
    length = norm(x, order)
    image = jnp.sign(x) * length * power(ratio(jnp.abs(x), nonzero(length)), order - 1)
    return jnp.where(order == 2, x, image)


class PNorm(Geometry):
    """The map `|x|_p^2 / (2 (p - 1))`, on the whole space or on the ball `|x|_p <= radius`.

    With `p = 1 + 1 / log(size)` it does for sparse vectors of any sign what `Entropy` does on the
    simplex: the bounds depend on the block's size only through its logarithm.

    Args:
        p: The order of the norm, with `1 < p <= 2`. Gradients take the order `p / (p - 1)`.
        radius: The radius of the ball, or None for the whole space.

    Examples:
        >>> import numpy as np
        >>> from sbmd_jax.geometry import PNorm
        >>> print(np.array(PNorm(1.5).prox([0.0, 0.0], grad=[-2.0, -1.0], stepsize=1.0)).round(2))
        [0.96 0.24]
    """

    p: ArrayLike = parameter()
    radius: ArrayLike | None = parameter(default=None)
    stores_dual = True
    inner_product = False
    penalties = (L1,)

    def validate(self) -> None:
        require("PNorm p", self.p, lambda p: (p > 1) & (p <= 2), "above 1 and at most 2")
        if self.radius is not None:
            require_positive("PNorm radius (None for the whole space)", self.radius)

    def _modulus(self, x: jax.Array) -> jax.Array:
        """`p - 1`, subtracted before a narrow dtype can round `p` to 1."""
        return like(jnp.asarray(self.p, float) - 1, x)

    def _dual_order(self, x: jax.Array) -> jax.Array:
        return 1 + 1 / self._modulus(x)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return x if self.radius is None else cap_norm(x, like(self.radius, x), self.p)

    def room(self, x: jax.Array) -> Room:
        return Room() if self.radius is None else ball_room(x, self.norm(x), self.radius)

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        # The map keeps signs and zeros, and scales with x, so both steps work on the dual point.
        z = z - stepsize * grad
        z = z if penalty is None else penalty.prox(z, stepsize)
        if self.radius is None:
            return z
        return cap_norm(z, like(self.radius, z) / self._modulus(z), self._dual_order(z))

    def nearest(self, x: jax.Array, stepsize: jax.Array, penalty: Penalty | None) -> jax.Array:
        if self.radius is not None:
            return super().nearest(x, stepsize, penalty)
        return x if penalty is None else penalty.prox(x, stepsize)

    def encode(self, x: jax.Array) -> jax.Array:
        return _duality_map(x, like(self.p, x)) / self._modulus(x)

    def decode(self, z: jax.Array) -> jax.Array:
        return _duality_map(z, self._dual_order(z)) * self._modulus(z)

    @on_block
    def norm(self, x: jax.Array) -> jax.Array:
        return norm(x, self.p)

    @on_block
    def dual_norm(self, grad: jax.Array) -> jax.Array:
        return norm(grad, self._dual_order(grad))

    def divergence(self, center: jax.Array, x: jax.Array) -> jax.Array:
        rise = (self.norm(x) ** 2 - self.norm(center) ** 2) / (2 * self._modulus(x))
        return rise - jnp.sum(self.encode(center) * (x - center))

    def constants(self, shape: Shape) -> GeometryConstants:
        p = jnp.asarray(self.p, float)
        radius = jnp.asarray(jnp.inf if self.radius is None else self.radius, float)
        spread = radius**2 / (2 * (p - 1))
        return GeometryConstants(spread, jnp.where(p == 2, 1.0, jnp.inf), 2 * radius, 4 * spread)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        if self.radius is None:
            return super().linear_minimum(grad)
        return -like(self.radius, grad) * self.dual_norm(grad)
