"""The l1 and l2 spheres, which are not convex."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbmd_jax._base.checks import require_positive
from sbmd_jax._base.numerics import at_least, like, norm, ratio, unit_of
from sbmd_jax._base.pytree import parameter, static
from sbmd_jax.geometry.base import SEPARABLE, Geometry, GeometryConstants, Room, Shape, on_block
from sbmd_jax.geometry.euclidean import ball_constants
from sbmd_jax.geometry.simplex import project_simplex
from sbmd_jax.penalties import Penalty
from sbmd_jax.penalties.norms import absorb_ridge


class Sphere(Geometry):
    """`|x|_p = radius`, under the Euclidean map. The set is not convex, so no bound applies.

    Each step is a global minimiser of its prox problem. Among several, it takes positive signs
    and, on the l2 sphere, the first axis.

    Args:
        radius: The norm of every point.
        p: 1 or 2.

    Examples:
        >>> from sbmd_jax.geometry import Sphere
        >>> print(Sphere(10.0).project([3.0, -4.0]), Sphere(9.0, p=1).project([3.0, -4.0]))
        [ 6. -8.] [ 4. -5.]
    """

    radius: ArrayLike = parameter(default=1.0)
    p: int = static(default=2)
    penalties = SEPARABLE

    def validate(self) -> None:
        require_positive("Sphere radius", self.radius)
        if not isinstance(self.p, int | float) or self.p not in (1, 2):
            raise ValueError(f"Sphere p must be 1 or 2, got {self.p!r}.")

    def outside_theory(self) -> str | None:
        return "it is not convex"

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return self._prox(x, None)

    def room(self, x: jax.Array) -> Room:
        return Room()

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        point, thresholds = absorb_ridge(penalty, z - stepsize * grad, stepsize)
        return self._prox(point, thresholds.l1)

    def _prox(self, x: jax.Array, threshold: jax.Array | None) -> jax.Array:
        # The best point has the signs of x, and with its signs fixed the l1 norm is linear.
        signs = jnp.where(x < 0, -1, 1).astype(x.dtype)
        sizes = signs * x if threshold is None else signs * x - threshold
        radius = like(self.radius, x)
        return signs * (project_simplex(sizes, radius) if self.p == 1 else radius * _aligned(sizes))

    def constants(self, shape: Shape) -> GeometryConstants:
        """Those of the ball, so that the default steps have the right scale."""
        return ball_constants(self.radius)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        size = jnp.max(jnp.abs(grad)) if self.p == 1 else norm(grad)
        return -like(self.radius, grad) * size


def _aligned(scores: jax.Array) -> jax.Array:
    """The non-negative unit vector whose product with `scores` is largest."""
    best = jnp.arange(scores.size).reshape(scores.shape) == jnp.argmax(scores).astype(int)
    direction = jnp.where(jnp.max(scores) <= 0, best.astype(scores.dtype), at_least(scores, 0))
    direction = direction / unit_of(direction)
    return ratio(direction, norm(direction))
