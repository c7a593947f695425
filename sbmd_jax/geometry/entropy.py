"""Entropy maps, whose steps multiply each entry by `exp(-stepsize * grad)`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from sbmd_jax._base.checks import concrete, require, require_positive
from sbmd_jax._base.numerics import SMALL_BLOCK, at_least, largest, like, ratio, rounding, tiny
from sbmd_jax._base.pytree import parameter
from sbmd_jax.geometry.base import Geometry, GeometryConstants, Room, Shape, on_block
from sbmd_jax.geometry.euclidean import ball_room
from sbmd_jax.geometry.simplex import project_simplex, sums_to
from sbmd_jax.penalties import L1, Penalty
from sbmd_jax.penalties.norms import terms_of


def positive(x: jax.Array) -> jax.Array:
    """`x` raised to the smallest normal number, so that it has a logarithm."""
    return at_least(x, tiny(x))


def least_weight(x: jax.Array) -> float:
    """The least parameter that an update can still change, since tiny differences flush to 0."""
    return tiny(x) / float(jnp.finfo(x.dtype).eps)


def normalize_logs(z: jax.Array, total: jax.Array) -> jax.Array:
    """`z` shifted so that its exponentials sum to `total`."""
    z = z - jax.lax.stop_gradient(jnp.max(z))
    return z - (jnp.log(jnp.sum(jnp.exp(z))) - jnp.log(total))


def _held_at_floor(z: jax.Array, capacity: jax.Array) -> jax.Array:
    """Which log-weights end on the floor, when the total is `capacity` floors."""
    # Scale the weights to put one entry on the floor: it is held if that takes too much mass.
    values = jax.lax.stop_gradient(z).ravel()
    values = values - (top := jnp.max(values))
    if z.size <= SMALL_BLOCK:
        mass = jnp.sum(jnp.exp(jnp.maximum(values[None, :] - values[:, None], 0)), axis=1)
    else:
        values = jnp.sort(values, descending=True)
        smaller = jnp.arange(z.size)[::-1].astype(z.dtype)
        mass = jnp.cumsum(jnp.exp(values)) * jnp.exp(-values) + smaller
    least_free = jnp.min(jnp.where(mass > capacity, 0, values))
    most_held = jnp.max(jnp.where(mass > capacity, values, least_free - 2))
    # XLA may compute z twice, rounded differently, so the line must not run through an entry.
    return z - top < jnp.maximum((least_free + most_held) / 2, least_free - 1)


class _LogWeights(Geometry):
    """The map `sum(x log x - x)` on weights that sum to at most `_mass`, stored as logarithms."""

    stores_dual = True
    inner_product = False
    penalties = (L1,)

    @property
    def _mass(self) -> ArrayLike:
        raise NotImplementedError

    def _normalize(self, z: jax.Array) -> jax.Array:
        """The Bregman projection on the set, in logarithms."""
        raise NotImplementedError

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        if isinstance(penalty, L1):  # linear on positive weights
            grad = grad + like(terms_of(penalty).l1, z)
        return self._normalize(z - stepsize * grad)

    def nearest(self, x: jax.Array, stepsize: jax.Array, penalty: Penalty | None) -> jax.Array:
        if isinstance(penalty, L1):
            x = x - stepsize * like(terms_of(penalty).l1, x)
        return self._nearest_feasible(x)

    def _nearest_feasible(self, x: jax.Array) -> jax.Array:
        """The Euclidean projection on the set."""
        raise NotImplementedError

    def encode(self, x: jax.Array) -> jax.Array:
        return jnp.log(positive(x))

    def decode(self, z: jax.Array) -> jax.Array:
        return jnp.exp(z)

    @on_block
    def norm(self, x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(x)) / jnp.sqrt(like(self._mass, x))

    @on_block
    def dual_norm(self, grad: jax.Array) -> jax.Array:
        size = largest(grad)
        return size * jnp.where(size == 0, 1, jnp.sqrt(like(self._mass, grad)))

    def divergence(self, center: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.sum(x * (self.encode(x) - self.encode(center)) - (x - center))


class Entropy(_LogWeights):
    """The simplex `sum(x) = total` under the entropy map `sum(x log x)`: exponentiated gradient.

    The norm is `|x|_1 / sqrt(total)`, so gradients are measured by `sqrt(total) * max|grad|`.

    Args:
        total: The sum of the entries.
        floor: A positive lower bound on every entry. It makes Q finite, `total / floor`, which
            the strongly convex rules need.

    Examples:
        >>> import numpy as np
        >>> from sbmd_jax.geometry import Entropy
        >>> print(np.array(Entropy().prox([0.5, 0.5], np.log([1.0, 3.0]), 1.0)).round(3))
        [0.75 0.25]
    """

    total: ArrayLike = parameter(default=1.0)
    floor: ArrayLike | None = parameter(default=None)

    @property
    def _mass(self) -> ArrayLike:
        return self.total

    def validate(self) -> None:
        require_positive("Entropy total", self.total)
        if self.floor is not None:
            require_positive("Entropy floor (None for no floor)", self.floor)

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        if self.floor is not None and (total := concrete(self.total)) is not None:
            most = np.min(total) / math.prod(shape)
            expected = f"below total / block size = {most:g}"
            require("Entropy floor", self.floor, lambda floor: floor < most, expected)

    def _normalize(self, z: jax.Array) -> jax.Array:
        total = like(self.total, z)
        if self.floor is None:
            return normalize_logs(z, total)
        floor = like(self.floor, z)
        held = _held_at_floor(z, total / floor)
        left = total - floor * jnp.sum(held).astype(z.dtype)
        return jnp.where(held, jnp.log(floor), normalize_logs(jnp.where(held, -jnp.inf, z), left))

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        if self.floor is None:
            return positive(like(self.total, x) * ratio(positive(x), jnp.sum(positive(x))))
        return self._nearest_feasible(x)

    def room(self, x: jax.Array) -> Room:
        lower = least_weight(x) if self.floor is None else like(self.floor, x)
        return Room(lower, like(self.total, x))

    def _nearest_feasible(self, x: jax.Array) -> jax.Array:
        floor = like(0 if self.floor is None else self.floor, x)
        return floor + project_simplex(x - floor, like(self.total, x) - x.size * floor)

    def start(self, shape: Shape, dtype: DTypeLike = float) -> jax.Array:
        return jnp.full(shape, jnp.asarray(self.total, dtype) / math.prod(shape), dtype)

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        lowest = 0 if self.floor is None else like(self.floor, x) * (1 - rounding(x))
        return jnp.all(x > lowest) & sums_to(x, self.total)

    def constants(self, shape: Shape) -> GeometryConstants:
        size, total = math.prod(shape), jnp.asarray(self.total, float)
        if self.floor is None:
            diameter = 2 * jnp.sqrt(total) * float(size > 1)
            return GeometryConstants(total * math.log(size), jnp.inf, diameter, jnp.inf)
        floor = jnp.asarray(self.floor, float)
        peak = total - (size - 1) * floor  # a vertex is one peak among floors
        spread = peak * jnp.log(size * peak / total)
        spread += (total - peak) * jnp.log(size * floor / total)
        edge = (peak - floor) * float(size > 1)
        return GeometryConstants(
            spread, total / floor, 2 * edge / jnp.sqrt(total), edge * jnp.log(peak / floor)
        )

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        floor = like(0 if self.floor is None else self.floor, grad)
        return floor * jnp.sum(grad) + (like(self.total, grad) - grad.size * floor) * jnp.min(grad)


class UnnormalizedEntropy(_LogWeights):
    """Positive weights under the map `sum(x log x - x)`: multiplicative updates.

    The norm is `|x|_1 / sqrt(limit)`. Without a limit the map is strongly convex in no norm: the
    steps are exact, but `dual_norm` is infinite and no bound on the error applies.

    Args:
        limit: An upper bound on `sum(x)`, or None for the whole orthant.

    Examples:
        >>> import numpy as np
        >>> from sbmd_jax.geometry import UnnormalizedEntropy
        >>> grad = np.log([2.0, 0.5])
        >>> print(np.array(UnnormalizedEntropy().prox([1.0, 1.0], grad, 1.0)).round(3))
        [0.5 2. ]
    """

    limit: ArrayLike | None = parameter(default=None)

    @property
    def _mass(self) -> ArrayLike:
        return jnp.inf if self.limit is None else self.limit

    def validate(self) -> None:
        if self.limit is not None:
            require_positive("UnnormalizedEntropy limit (None for no limit)", self.limit)

    @property
    def entrywise(self) -> bool:
        return self.limit is None

    def outside_theory(self) -> str | None:
        return "its map is strongly convex in no norm" if self.limit is None else None

    def _normalize(self, z: jax.Array) -> jax.Array:
        if self.limit is None:
            return z
        capped = normalize_logs(z, like(self.limit, z))
        return jnp.where(jnp.max(z) <= jnp.max(capped), z, capped)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        x = positive(x)
        if self.limit is None:
            return x
        mass, limit = jnp.sum(x), like(self.limit, x)
        return jnp.where(mass <= limit, x, positive(limit * ratio(x, at_least(mass, limit))))

    def room(self, x: jax.Array) -> Room:
        if self.limit is None:
            return Room(lower=least_weight(x))
        upper = ball_room(x, jnp.sum(x), self.limit).ends()[1]
        return Room(least_weight(x), jnp.maximum(upper, least_weight(x)))

    def _nearest_feasible(self, x: jax.Array) -> jax.Array:
        x = at_least(x, 0)
        if self.limit is None:
            return x
        limit = like(self.limit, x)
        return jnp.where(x.sum() <= limit, x, project_simplex(x, limit))

    def start(self, shape: Shape, dtype: DTypeLike = float) -> jax.Array:
        return self.project(jnp.ones(shape, dtype))

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        within = jnp.sum(x) <= like(self._mass, x) * (1 + rounding(x))
        return jnp.all((x > 0) & jnp.isfinite(x)) & within

    def constants(self, shape: Shape) -> GeometryConstants:
        if self.limit is None:
            return GeometryConstants(jnp.inf, jnp.inf, jnp.inf, jnp.inf)
        size, limit = math.prod(shape), jnp.asarray(self.limit, float)
        entry = jnp.minimum(limit / size, 1)
        highest = jnp.maximum(limit * (jnp.log(limit) - 1), 0)  # at a vertex, or at the origin
        spread = highest - size * entry * (jnp.log(entry) - 1)
        return GeometryConstants(spread, jnp.inf, min(size, 2) * jnp.sqrt(limit), jnp.inf)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        if self.limit is None:
            return super().linear_minimum(grad)
        return like(self.limit, grad) * jnp.minimum(jnp.min(grad), 0)
