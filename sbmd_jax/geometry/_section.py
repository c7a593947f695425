"""The l1 prox on a box cut by a hyperplane: an exact search over one multiplier.

The solution is `u(m) = clip(soft_threshold(x - m * normal))` at the multiplier `m` where
`<normal, u(m)> = offset`. That product falls piecewise linearly with `m`, so the search finds the
right piece, without derivatives, and one differentiable linear solve finishes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sbmd_jax._base.numerics import SMALL_BLOCK, clip, nonzero, rounding, soft_threshold, unit_of

Array = jax.Array


def prox_section(
    x: Array, normal: Array, offset: Array, lower: Array, upper: Array, threshold: Array | None
) -> Array:
    """Minimise `|u - x|^2 / 2 + sum(threshold * |u|)` on the box with `<normal, u> = offset`."""
    unit = unit_of(normal)
    normal, offset = jnp.broadcast_to(normal / unit, x.shape), offset / unit
    anchor, probe = _find_piece(
        *jax.lax.stop_gradient((x, normal, offset, lower, upper, threshold))
    )

    # Which entries are free is read inside the piece; their values are taken at its nearer end.
    inside, point = x - probe * normal, x - anchor * normal
    fixed = jnp.zeros(x.shape, bool)
    if threshold is not None:
        fixed = jnp.abs(inside) < threshold
        point = jnp.where(fixed, 0, point - jnp.sign(inside) * threshold)
        inside = soft_threshold(inside, threshold)
    point = jnp.where(inside < lower, lower, jnp.where(inside > upper, upper, point))
    direction = jnp.where(fixed | (inside < lower) | (inside > upper), 0, normal)
    point += direction * ((offset - jnp.sum(normal * point)) / nonzero(jnp.sum(direction**2)))

    # What remains undoes rounding, and so leaves the derivative alone.
    repaired = _repair(*jax.lax.stop_gradient((point, normal, offset, lower, upper)))
    return repaired + (point - jax.lax.stop_gradient(point))


def _find_piece(
    x: Array, normal: Array, offset: Array, lower: Array, upper: Array, threshold: Array | None
) -> tuple[Array, Array]:
    """Two multipliers on the solution's piece: its end nearer the solution, and its middle."""

    def excess(multiplier: Array) -> Array:
        point = x - multiplier * normal
        point = point if threshold is None else soft_threshold(point, threshold)
        return jnp.sum(normal * clip(point, lower, upper)) - offset

    kinks = [lower, upper]
    if threshold is not None:
        kinks = [kink + jnp.sign(kink) * threshold for kink in kinks] + [-threshold, threshold]
    # Zero is a candidate too, so that a feasible point is its own anchor.
    ends = jnp.concatenate(
        [((x - kink) / normal).ravel() for kink in kinks] + [jnp.zeros(1, x.dtype)]
    )
    ends = jnp.where(jnp.isfinite(ends), ends, 0)
    if x.size <= SMALL_BLOCK:
        before = jax.vmap(excess)(ends) >= 0
    else:
        before = ends <= _last_root_bound(excess, jnp.sort(ends))
    far = float(jnp.finfo(x.dtype).max)
    left, right = jnp.max(jnp.where(before, ends, -far)), jnp.min(jnp.where(before, far, ends))
    use_left = (right == far) | ((left > -far) & (excess(left) <= -excess(right)))
    return jnp.where(use_left, left, right), left / 2 + right / 2


def _last_root_bound(excess: Callable[[Array], Array], ends: Array) -> Array:
    """The last of the sorted `ends` with a non-negative excess, or -inf, by bisection."""
    depth = ends.size.bit_length()

    def halve(level: Array, count: Array) -> Array:
        trial = jnp.minimum(count + (1 << (depth - 1 - level)), ends.size)
        return jnp.where(excess(ends[trial - 1]) >= 0, trial, count)

    count = jax.lax.fori_loop(0, depth, halve, 0)
    return jnp.where(count > 0, ends[count - 1], -jnp.inf)


def _repair(x: Array, normal: Array, offset: Array, lower: Array, upper: Array) -> Array:
    """`x` made feasible. An input far larger than the box rounds whole pieces away."""
    x = clip(x, lower, upper)
    missing = offset - jnp.sum(normal * x)
    missing = jnp.where(
        jnp.abs(missing) <= rounding(x) / 8 * jnp.sum(jnp.abs(normal * x)), 0, missing
    )
    room = clip(x + jnp.where(normal == 0, 0, missing / nonzero(normal)), lower, upper) - x
    return clip(x + room * jnp.minimum(missing / nonzero(jnp.sum(normal * room)), 1), lower, upper)
