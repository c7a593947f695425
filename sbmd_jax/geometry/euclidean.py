"""Sets under the Euclidean mirror map."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbmd_jax._struct import parameter
from sbmd_jax.geometry.base import Geometry, GeometryConstants, Shape
from sbmd_jax.penalties import L1, GroupL2, Penalty


class Euclidean(Geometry):
    """The whole space."""

    penalties = (Penalty,)

    def project(self, x: jax.Array) -> jax.Array:
        return x


class Box(Geometry):
    """`lower <= x <= upper`."""

    lower: ArrayLike = parameter(rank=None)
    upper: ArrayLike = parameter(rank=None)
    penalties = (L1,)

    def project(self, x: jax.Array) -> jax.Array:
        return jnp.clip(x, jnp.asarray(self.lower, x.dtype), jnp.asarray(self.upper, x.dtype))

    def constants(self, shape: Shape) -> GeometryConstants:
        lower, upper = jnp.broadcast_to(self.lower, shape), jnp.broadcast_to(self.upper, shape)
        spread = jnp.sum(jnp.maximum(lower**2, upper**2) - self.start(shape) ** 2) / 2
        squared = jnp.sum((upper - lower) ** 2)
        return GeometryConstants(spread, 1.0, jnp.sqrt(squared), squared / 2)


class Ball(Geometry):
    """`|x|_2 <= radius`."""

    radius: ArrayLike = parameter(default=1.0)
    penalties = (L1, GroupL2)

    def project(self, x: jax.Array) -> jax.Array:
        radius = jnp.asarray(self.radius, x.dtype)
        return x * (radius / jnp.maximum(self.norm(x), radius))

    def constants(self, shape: Shape) -> GeometryConstants:
        radius = jnp.asarray(self.radius)
        return GeometryConstants(radius**2 / 2, 1.0, 2 * radius, 2 * radius**2)
