"""Sets cut by one hyperplane, under the Euclidean map."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.checks import concrete, require, require_finite
from sbmd_jax._base.numerics import at_least, like, nonzero, norm, rounding, soft_threshold, unit_of
from sbmd_jax._base.pytree import parameter
from sbmd_jax.geometry._section import prox_section
from sbmd_jax.geometry.base import SEPARABLE, Geometry, GeometryConstants, Room, Shape, on_block
from sbmd_jax.geometry.euclidean import box_minimum, in_box, validate_bounds
from sbmd_jax.penalties import Penalty
from sbmd_jax.penalties.norms import absorb_ridge


class HalfSpace(Geometry):
    """`<normal, x> <= offset`, where `normal` broadcasts against the block.

    Examples:
        >>> from sbmd_jax.geometry import HalfSpace
        >>> print(HalfSpace(normal=[1.0, 1.0], offset=1.0).project([2.0, 1.0]))
        [1. 0.]
    """

    normal: ArrayLike = parameter(rank=None)
    offset: ArrayLike = parameter(default=0.0)
    penalties = SEPARABLE

    def validate(self) -> None:
        require_finite("HalfSpace", normal=self.normal, offset=self.offset)

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        if (normal := concrete(self.normal)) is not None and not normal.any():
            raise ValueError("HalfSpace normal is zero. For no constraint, use Euclidean().")

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        normal = jnp.full(x.shape, self.normal, x.dtype)
        unit = unit_of(normal)
        normal, offset = normal / unit, like(self.offset, x) / unit
        direction = normal / jnp.sum(normal**2)
        x = x - direction * at_least(jnp.sum(normal * x) - offset, 0)
        # A second pass removes the rounding error of a distant point. It has no derivative.
        return x - jax.lax.stop_gradient(direction * at_least(jnp.sum(normal * x) - offset, 0))

    def room(self, x: jax.Array) -> Room:
        normal = jnp.full(x.shape, self.normal, x.dtype)
        slack = at_least(like(self.offset, x) - jnp.sum(normal * x), 0) / jnp.sum(jnp.abs(normal))
        lower = jnp.where(normal < 0, x - slack, -jnp.inf)
        return Room(lower, jnp.where(normal > 0, x + slack, jnp.inf))

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        point, thresholds = absorb_ridge(penalty, z - stepsize * grad, stepsize)
        if thresholds.l1 is None:
            return self.project(point)
        normal, offset, far = like(self.normal, z), like(self.offset, z), like(jnp.inf, z)
        free = soft_threshold(point, thresholds.l1)
        on_plane = prox_section(point, normal, offset, -far, far, thresholds.l1)
        return jnp.where(jnp.sum(normal * free) <= offset, free, on_plane)


class BoxSection(Geometry):
    """`lower <= x <= upper` with `<weights, x> = total`; with unit weights, the capped simplex.

    Bounds and weights broadcast against the block, and the bounds may be infinite.

    Examples:
        >>> from sbmd_jax.geometry import BoxSection
        >>> print(BoxSection(0.0, 0.5, total=1.0).project([2.0, 0.5, 0.25]))
        [0.5   0.375 0.125]
    """

    lower: ArrayLike = parameter(rank=None)
    upper: ArrayLike = parameter(rank=None)
    total: ArrayLike = parameter(default=1.0)
    weights: ArrayLike = parameter(default=1.0, rank=None)
    penalties = SEPARABLE

    def validate(self) -> None:
        validate_bounds("BoxSection", self.lower, self.upper)
        require_finite("BoxSection", total=self.total, weights=self.weights)

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        lower, upper, weights = map(concrete, (self.lower, self.upper, self.weights))
        if lower is None or upper is None or weights is None:
            return
        weights = np.broadcast_to(weights, shape)
        ends = [weights * np.where(weights == 0, 0, bound) for bound in (lower, upper)]
        least, most = np.minimum(*ends).sum(), np.maximum(*ends).sum()
        require(
            "BoxSection total",
            self.total,
            lambda total: np.isclose(np.clip(total, least, most), total, rtol=1e-6, atol=0),
            f"between {least:g} and {most:g}, the range of <weights, x> on the box",
        )

    def _prox(self, x: jax.Array, threshold: jax.Array | None) -> jax.Array:
        lower, upper = like(self.lower, x), like(self.upper, x)
        return prox_section(x, like(self.weights, x), like(self.total, x), lower, upper, threshold)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return self._prox(x, None)

    def room(self, x: jax.Array) -> Room:
        return Room(like(self.lower, x), like(self.upper, x))

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        point, thresholds = absorb_ridge(penalty, z - stepsize * grad, stepsize)
        return self._prox(point, thresholds.l1)

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        terms = like(self.weights, x) * x
        error = jnp.abs(jnp.sum(terms) - like(self.total, x))
        return in_box(x, self.lower, self.upper) & (error <= rounding(x) * jnp.sum(jnp.abs(terms)))

    def _tight_bounds(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The range of each entry on the set: the others leave it only so much of the total."""
        weights = jnp.full(x.shape, self.weights, x.dtype)
        lower, upper = like(self.lower, x), like(self.upper, x)

        def limit(corner: jax.Array) -> jax.Array:
            """Each entry's value when all others are at `corner`, or NaN if one is infinite."""
            unbounded = jnp.isinf(corner) & (weights != 0)
            terms = weights * jnp.where(jnp.isinf(corner), 0, corner)
            value = (like(self.total, x) - (jnp.sum(terms) - terms)) / nonzero(weights)
            return jnp.where(
                (jnp.sum(unbounded) > unbounded.astype(int)) | (weights == 0), jnp.nan, value
            )

        rising = weights > 0
        most, least = limit(jnp.where(rising, lower, upper)), limit(jnp.where(rising, upper, lower))
        return (
            jnp.fmax(lower, jnp.where(rising, least, most)),
            jnp.fmin(upper, jnp.where(rising, most, least)),
        )

    def constants(self, shape: Shape) -> GeometryConstants:
        """Upper bounds, since maximising a norm over this set is a knapsack problem."""
        start = self.start(shape)
        lower, upper = self._tight_bounds(start)
        # Each square lies below its chord, and the sum of the chords is linear.
        farthest = -self.linear_minimum(-(lower + upper)) - jnp.sum(lower * upper)
        bounded = jnp.all(jnp.isfinite(upper - lower))
        spread = jnp.where(bounded, at_least(farthest - jnp.sum(start**2), 0) / 2, jnp.inf)
        diameter = jnp.minimum(norm(upper - lower), jnp.sqrt(8 * spread))
        return GeometryConstants(spread, 1.0, diameter, diameter**2 / 2)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        # A fractional knapsack: fill the cheapest entries first. The price of the last one
        # filled is the multiplier of the hyperplane.
        lower, upper, total = (like(value, grad) for value in (self.lower, self.upper, self.total))
        weights = jnp.full(grad.shape, self.weights, grad.dtype)
        prices = grad / nonzero(weights)
        order = jnp.argsort(prices.ravel())
        ends = [jnp.where(weights == 0, 0, weights * end).ravel()[order] for end in (lower, upper)]
        filled = jnp.maximum(*ends).cumsum()
        empty = jax.lax.cumsum(jnp.minimum(*ends), reverse=True)
        price = prices.ravel()[order[jnp.sum(filled[:-1] + empty[1:] < total)]]
        # In this form the last entry's cost is exactly zero, as an infinite bound needs.
        costs = jnp.where(weights == 0, grad, weights * (prices - price))
        return price * total + box_minimum(costs, lower, upper)
