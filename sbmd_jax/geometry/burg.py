"""Burg's entropy, the mirror map for losses that grow like `-log x` at the boundary."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from sbmd_jax._base.checks import require_positive
from sbmd_jax._base.numerics import at_least, largest, like, ratio, tiny
from sbmd_jax._base.pytree import parameter
from sbmd_jax.geometry.base import SEPARABLE, Geometry, GeometryConstants, Room, Shape, on_block
from sbmd_jax.geometry.entropy import least_weight, positive
from sbmd_jax.geometry.euclidean import NonNegative
from sbmd_jax.geometry.simplex import Simplex, sums_to
from sbmd_jax.penalties import Penalty
from sbmd_jax.penalties.norms import Terms, terms_of


class Burg(Geometry):
    """Positive weights under the map `-sum(log x)`: a step adds `stepsize * grad` to `1 / x`.

    Poisson likelihoods and D-optimal design are smooth relative to this map, though their
    gradients are unbounded. On the orthant a step exists only while `stepsize * grad * x > -1`,
    unless there is a ridge term. Beyond that the entry is infinite, and a run reports divergence.

    On the simplex the norm is `|x|_1 / total`. On the orthant the map is strongly convex in no
    norm, so no bound applies, and it has no minimiser, so a run starts from ones.

    Args:
        total: The sum of the entries, or None for the whole orthant.

    Examples:
        >>> from sbmd_jax.geometry import Burg
        >>> print(Burg().prox([1.0, 1.0], grad=[1.0, -0.5], stepsize=1.0))
        [0.5 2. ]

    References:
        Bauschke, Bolte and Teboulle, A descent lemma beyond Lipschitz gradient continuity, 2017.
    """

    total: ArrayLike | None = parameter(default=None)
    inner_product = False
    penalties = SEPARABLE

    def validate(self) -> None:
        if self.total is not None:
            require_positive("Burg total (None for the orthant)", self.total)

    @property
    def entrywise(self) -> bool:
        return self.total is None

    def outside_theory(self) -> str | None:
        return "its map is strongly convex in no norm" if self.total is None else None

    def encode(self, x: jax.Array) -> jax.Array:
        return -_reciprocal(positive(x))

    def decode(self, z: jax.Array) -> jax.Array:
        return jnp.where(z >= 0, jnp.inf, -_reciprocal(z))

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        terms = Terms() if penalty is None else terms_of(penalty)
        if terms.l1 is not None:  # linear on positive weights
            grad = grad + like(terms.l1, z)
        ridge = None if terms.ridge is None else stepsize * like(terms.ridge, z)
        slope = stepsize * grad - z
        if self.total is not None:
            slope = _shifted_to_total(slope, ridge, like(self.total, z))
        # Zero stores infinity, which no later step should turn into a finite point.
        return jnp.where(z >= 0, 0, -_inverse_weights(slope, ridge))

    def nearest(self, x: jax.Array, stepsize: jax.Array, penalty: Penalty | None) -> jax.Array:
        closure = NonNegative() if self.total is None else Simplex(self.total)
        return closure.nearest(x, stepsize, penalty)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        x = positive(x)
        return x if self.total is None else positive(like(self.total, x) * ratio(x, jnp.sum(x)))

    def room(self, x: jax.Array) -> Room:
        return Room(lower=least_weight(x))

    def start(self, shape: Shape, dtype: DTypeLike = float) -> jax.Array:
        return self.project(jnp.ones(shape, dtype))

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        inside = jnp.all((x > 0) & jnp.isfinite(x))
        return inside if self.total is None else inside & sums_to(x, self.total)

    @on_block
    def norm(self, x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(x)) / self._mass(x)

    @on_block
    def dual_norm(self, grad: jax.Array) -> jax.Array:
        size = largest(grad)
        return size * jnp.where(size == 0, 1, self._mass(grad))

    def divergence(self, center: jax.Array, x: jax.Array) -> jax.Array:
        growth = x / center
        return jnp.sum(growth - 1 - jnp.log(growth))

    def constants(self, shape: Shape) -> GeometryConstants:
        if self.total is not None and math.prod(shape) == 1:
            return GeometryConstants(0.0, jnp.inf, 0.0, 0.0)
        return GeometryConstants(jnp.inf, jnp.inf, jnp.inf if self.total is None else 2.0, jnp.inf)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        if self.total is None:
            return super().linear_minimum(grad)
        return like(self.total, grad) * jnp.min(grad)

    def _mass(self, x: jax.Array) -> jax.Array:
        return like(jnp.inf if self.total is None else self.total, x)


def _reciprocal(x: jax.Array) -> jax.Array:
    return ratio(jnp.ones_like(x), x)


def _inverse_weights(slope: jax.Array, ridge: jax.Array | None) -> jax.Array:
    """`1 / u` for the minimiser of `slope * u + ridge * u^2 / 2 - log u`; 0 if there is none."""
    if ridge is None:
        return at_least(slope, 0)
    # The roots of w^2 - slope * w - ridge. The smaller in size comes from their product, since
    # the usual formula would cancel.
    unit = lax.stop_gradient(at_least(jnp.abs(slope) + jnp.sqrt(ridge), tiny(slope)))
    root = unit * jnp.sqrt(ratio(slope, unit) ** 2 + 4 * ratio(ratio(ridge, unit), unit))
    larger = at_least((jnp.abs(slope) + root) / 2, tiny(slope))
    return jnp.where(slope < 0, ratio(ridge, larger), larger)


def _shifted_to_total(slope: jax.Array, ridge: jax.Array | None, total: jax.Array) -> jax.Array:
    """`slope` plus the multiplier at which the weights sum to `total`, to rounding.

    Their sum is convex and falls with the multiplier. So Newton's method rises to the root from
    the point where the largest weight alone is `total`, in about `log2(size) + 6` steps.
    """
    curvature = jnp.zeros_like(total) if ridge is None else ridge
    slope = slope - lax.stop_gradient(jnp.min(slope))

    def newton(shift: jax.Array) -> jax.Array:
        weights = _reciprocal(_inverse_weights(slope + shift, ridge))
        shares = weights / total
        rate = total * jnp.sum(shares**2 / (1 + curvature * weights * weights))
        return shift + (jnp.sum(shares) - 1) / lax.stop_gradient(rate)

    def rises(shifts: tuple[jax.Array, jax.Array]) -> jax.Array:
        return shifts[1] > shifts[0]

    def step(shifts: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return shifts[1], lax.stop_gradient(newton(shifts[1]))

    first = lax.stop_gradient(1 / total - curvature * total)
    root, _ = lax.while_loop(rises, step, (jnp.full_like(first, -jnp.inf), first))
    # One more step from the root has the root's derivative.
    return slope + newton(lax.stop_gradient(root))
