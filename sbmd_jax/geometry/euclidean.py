"""The whole space, boxes and balls under the Euclidean map, and the adapter for any other set."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.checks import concrete, require, require_nonnegative, require_positive
from sbmd_jax._base.numerics import at_least, cap_norm, clip, like, nonzero, norm, rounding, shrink
from sbmd_jax._base.pytree import parameter, static
from sbmd_jax.geometry.base import SEPARABLE, Geometry, GeometryConstants, Room, Shape, on_block
from sbmd_jax.penalties import GroupL2, Nuclear, Penalty, Ridge, SparseGroup
from sbmd_jax.penalties.base import call_adapted
from sbmd_jax.penalties.norms import absorb_ridge


def validate_bounds(name: str, lower: ArrayLike, upper: ArrayLike) -> None:
    """Raise ValueError unless every interval holds a number."""
    require(f"{name} lower", lower, lambda bound: bound < np.inf, "a number or -inf")
    require(f"{name} upper", upper, lambda bound: bound > -np.inf, "a number or inf")
    try:
        np.broadcast_shapes(np.shape(lower), np.shape(upper))
    except ValueError:
        raise ValueError(
            f"{name} lower and upper must broadcast together, "
            f"got shapes {np.shape(lower)} and {np.shape(upper)}."
        ) from None
    low, high = concrete(lower), concrete(upper)
    if low is not None and high is not None:
        require(f"{name} upper - lower", high - low, lambda width: width >= 0, "non-negative")


def in_box(x: jax.Array, lower: ArrayLike, upper: ArrayLike) -> jax.Array:
    """Whether each entry is within its bounds, up to its own rounding."""
    nearest = clip(x, like(lower, x), like(upper, x))
    return jnp.all(jnp.abs(nearest - x) <= rounding(x) * jnp.abs(nearest))


def box_constants(lower: jax.Array, upper: jax.Array, metric: ArrayLike = 1.0) -> GeometryConstants:
    """The constants of `sum(metric * x^2) / 2` on a box whose bounds have the block's shape."""
    spread = jnp.maximum(lower**2, upper**2) - jnp.clip(0, lower, upper) ** 2
    diameter = norm(jnp.sqrt(metric) * (upper - lower))
    return GeometryConstants(jnp.sum(metric * spread) / 2, 1.0, diameter, diameter**2 / 2)


def box_minimum(grad: jax.Array, lower: ArrayLike, upper: ArrayLike) -> jax.Array:
    """The minimum of `<grad, u>` over a box."""
    corner = jnp.where(grad > 0, like(lower, grad), like(upper, grad))
    return jnp.sum(grad * jnp.where(grad == 0, 0, corner))


def ball_constants(radius: ArrayLike) -> GeometryConstants:
    """The constants of a symmetric set whose farthest point is `radius` from the origin."""
    radius = jnp.asarray(radius, float)
    return GeometryConstants(radius**2 / 2, 1.0, 2 * radius, 2 * radius**2)


def ball_room(x: jax.Array, length: jax.Array, radius: ArrayLike) -> Room:
    """The room of a point of this `length` in a ball: each entry may grow as the whole could."""
    reach = jnp.abs(x) / nonzero(length) * like(radius, x)
    reach = jnp.maximum(reach, jnp.abs(x))
    return Room(-reach, reach)


class Euclidean(Geometry):
    """The whole space: plain (proximal) gradient steps, with any penalty.

    Examples:
        >>> from sbmd_jax.geometry import Euclidean
        >>> print(Euclidean().prox([1.0, 2.0], grad=[1.0, -1.0], stepsize=0.5))
        [0.5 2.5]
    """

    penalties = (Penalty,)
    entrywise = True

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return x

    def room(self, x: jax.Array) -> Room:
        return Room()


class Boxed:
    """The set `lower <= x <= upper` of a geometry with these fields, whatever its mirror map."""

    lower: Any
    upper: Any

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return clip(x, like(self.lower, x), like(self.upper, x))

    def room(self, x: jax.Array) -> Room:
        return Room(like(self.lower, x), like(self.upper, x))

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        return in_box(x, self.lower, self.upper)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        return box_minimum(grad, self.lower, self.upper)


class Box(Boxed, Geometry):
    """`lower <= x <= upper`. The bounds broadcast against the block and may be infinite.

    Examples:
        >>> from sbmd_jax.geometry import Box
        >>> print(Box(-1.0, 1.0).project([0.5, -3.0]))
        [ 0.5 -1. ]
    """

    lower: ArrayLike = parameter(rank=None)
    upper: ArrayLike = parameter(rank=None)
    penalties = SEPARABLE
    entrywise = True

    def validate(self) -> None:
        validate_bounds("Box", self.lower, self.upper)

    def constants(self, shape: Shape) -> GeometryConstants:
        return box_constants(jnp.full(shape, self.lower, float), jnp.full(shape, self.upper, float))


class NonNegative(Geometry):
    """`x >= 0`.

    Examples:
        >>> from sbmd_jax.geometry import NonNegative
        >>> print(NonNegative().project([2.0, -1.0]))
        [2. 0.]
    """

    penalties = (*SEPARABLE, GroupL2, SparseGroup)
    entrywise = True

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return at_least(x, 0)

    def room(self, x: jax.Array) -> Room:
        return Room(lower=0.0)

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        point, thresholds = absorb_ridge(penalty, z - stepsize * grad, stepsize)
        point = self.project(point if thresholds.l1 is None else point - thresholds.l1)
        # On a cone, the l2 norm shrinks the projection: the other order is not exact.
        return point if thresholds.group is None else shrink(point, thresholds.group)

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        return in_box(x, 0, jnp.inf)


class Ball(Geometry):
    """`|x|_2 <= radius`.

    Examples:
        >>> import numpy as np
        >>> from sbmd_jax.geometry import Ball
        >>> print(np.array(Ball(2.5).project([3.0, 4.0])).round(3))
        [1.5 2. ]
    """

    radius: ArrayLike = parameter(default=1.0)
    penalties = (*SEPARABLE, GroupL2, SparseGroup, Nuclear)

    def validate(self) -> None:
        require_positive("Ball radius", self.radius)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return cap_norm(x, like(self.radius, x))

    def room(self, x: jax.Array) -> Room:
        return ball_room(x, norm(x), self.radius)

    def constants(self, shape: Shape) -> GeometryConstants:
        return ball_constants(self.radius)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        return -like(self.radius, grad) * norm(grad)


class Projection(Geometry):
    """Any closed convex set whose Euclidean projection you have, such as `optax.projections`.

    Args:
        function: `function(x, *args)` projects one block.
        args: Further arguments. They are pytree leaves, shared by all blocks.
        diameter: The set's diameter, or a bound on it, if it is bounded.
        D: A bound on the range of `|x|^2 / 2` on the set. By default the diameter gives one.
        minimum: `minimum(grad, *args)` is the least `<grad, u>` over the set, for certificates.

    Examples:
        >>> import optax
        >>> from sbmd_jax.geometry import Projection
        >>> cube = Projection(optax.projections.projection_linf_ball, args=(2.0,))
        >>> print(cube.project([1.0, -3.0]))
        [ 1. -2.]
    """

    function: Callable[..., ArrayLike] = static()
    args: tuple[Any, ...] = ()
    diameter: ArrayLike | None = parameter(default=None)
    D: ArrayLike | None = parameter(default=None)
    minimum: Callable[..., ArrayLike] | None = static(default=None)
    penalties = (Ridge,)

    def validate(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Projection function must be callable, got {self.function!r}.")
        if not isinstance(self.args, tuple):
            raise TypeError(f"Projection args must be a tuple: write args=({self.args!r},).")
        for name, value in (("diameter", self.diameter), ("D", self.D)):
            if value is not None:
                require_nonnegative(f"Projection {name} (None if unbounded)", value)

    def _args(self, x: jax.Array) -> tuple[Any, ...]:
        def cast(leaf: Any) -> Any:
            floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
            return jnp.asarray(leaf, x.dtype) if floating else leaf

        return jax.tree.map(cast, self.args)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return call_adapted(self.function, x, *self._args(x))

    def constants(self, shape: Shape) -> GeometryConstants:
        diameter = jnp.asarray(jnp.inf if self.diameter is None else self.diameter, float)
        if self.D is None:  # no point is farther out than the start plus the diameter
            spread = diameter * (norm(self.start(shape)) + diameter / 2)
        else:
            spread = jnp.asarray(self.D, float)
            diameter = jnp.minimum(diameter, jnp.sqrt(8 * spread))
        return GeometryConstants(spread, 1.0, diameter, diameter**2 / 2)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        if self.minimum is None:
            raise NotImplementedError("This Projection has no linear_minimum. Pass minimum=.")
        return jnp.asarray(self.minimum(grad, *self._args(grad)), grad.dtype)
