"""Small array functions that keep their value and derivative at zero and at extreme scales.

Each one lets a NaN through: conditions are written so that a NaN takes the computed branch.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

#: Up to this many entries, comparing all pairs replaces sorting, which XLA cannot fuse in a loop.
SMALL_BLOCK = 32
#: The sizes of the arrays that are reduced row by row. More rows would slow the compiler.
_MIDDLING = range(33, 257)
#: The length of a row: three of the CPU's vectors.
_ROW = 24


def as_float(x: Any) -> jax.Array:
    """`x` as an array of its own floating dtype, or of the default one if it has none."""
    x = jnp.asarray(x)
    if jnp.iscomplexobj(x):
        raise TypeError(f"x must be real, got {x.dtype}. Stack its real and imaginary parts.")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def like(value: Any, x: jax.Array) -> jax.Array:
    """`value` in the dtype of `x`, and broadcast to its shape unless it is a scalar."""
    x = as_float(x)
    value = jnp.asarray(value, x.dtype)
    return jnp.broadcast_to(value, x.shape) if value.ndim else value


def at_least(x: jax.Array, lower: ArrayLike) -> jax.Array:
    """`maximum(x, lower)`, with the derivative of `x` at a tie."""
    return jnp.where(x < lower, lower, x)


def clip(x: jax.Array, lower: ArrayLike, upper: ArrayLike) -> jax.Array:
    """`jnp.clip`, with the derivative of `x` on the boundary."""
    return jnp.where(x > upper, upper, at_least(x, lower))


def soft_threshold(x: jax.Array, threshold: jax.Array) -> jax.Array:
    """`x` moved towards zero by `threshold`. A zero threshold has the identity's derivative."""
    return jnp.where(jnp.abs(x) < threshold, 0, x - jnp.sign(x) * threshold)


def nonzero(x: jax.Array) -> jax.Array:
    """`x` with ones for its zeros: a safe denominator where the numerator vanishes too."""
    return jnp.where(x == 0, 1, x)


@jax.custom_jvp
def ratio(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """A quotient whose derivative does not square the denominator, which could overflow."""
    return numerator / denominator


@ratio.defjvp
def _ratio_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    quotient = ratio(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


def matmul(first: ArrayLike, second: ArrayLike) -> jax.Array:
    """`first @ second` in full precision. A GPU or a TPU would by default keep three digits."""
    return jnp.matmul(first, second, precision="highest")


def tiny(x: jax.Array) -> float:
    """The smallest normal number in the dtype of `x`."""
    return float(jnp.finfo(x.dtype).tiny)


def largest(x: jax.Array) -> jax.Array:
    """The largest magnitude in `x`. XLA may skip a NaN in a long maximum, so it is no check."""
    sizes = jnp.abs(x)
    return _by_rows(sizes, jnp.max, jnp.maximum) if _suits_rows(sizes) else jnp.max(sizes)


def is_finite(x: jax.Array) -> jax.Array:
    """Whether all entries are finite."""
    if _suits_rows(x):  # Flags would vectorise worse than a sum.
        return jnp.isfinite(_by_rows(0 * x, jnp.sum, jnp.add))
    return jnp.isfinite(x).all()


def _sum(x: jax.Array) -> jax.Array:
    return _by_rows(x, jnp.sum, jnp.add) if _suits_rows(x) else jnp.sum(x)


def _suits_rows(x: jax.Array) -> bool:
    return x.size in _MIDDLING and x.dtype.itemsize >= 4 and jax.typeof(x).sharding.mesh.empty


@functools.partial(jax.jit, static_argnums=(1, 2), inline=True)
def _by_rows(
    x: jax.Array, reduce: Callable[..., jax.Array], combine: Callable[..., jax.Array]
) -> jax.Array:
    """`reduce(x)`, in a form that the CPU vectorises.

    XLA cuts a reduction of more than 32 entries into windows, which it walks one entry at a time.
    On a block of a hundred entries that is a third of a step.
    """
    *rows, rest = jnp.split(x.ravel(), list(range(_ROW, x.size, _ROW)))
    return combine(reduce(functools.reduce(combine, rows)), reduce(rest))


def unit_of(x: jax.Array) -> jax.Array:
    """A positive constant by which to divide `x` before taking powers of it."""
    return jnp.clip(largest(jax.lax.stop_gradient(x)), tiny(x), 1 / tiny(x))


def norm(x: jax.Array, order: ArrayLike | None = None) -> jax.Array:
    """The l2 or l-`order` norm of all entries, with the subgradient 0 at 0."""
    x = as_float(x)
    # XLA merges this division with the caller's, and a tiny unit times a divisor can round to zero.
    unit = jnp.where(largest(x) == 0, 1, unit_of(x))
    if order is None:
        total = _sum(jnp.square(x / unit))
        return unit * jnp.where(total == 0, 0, jnp.sqrt(nonzero(total)))
    order = like(order, x)
    return unit * power(jnp.sum(power(jnp.abs(x) / unit, order)), 1 / order)


def power(x: jax.Array, exponent: ArrayLike) -> jax.Array:
    """`x ** exponent` for `x >= 0` and a positive exponent, with the derivative 0 at 0."""
    return jnp.where(x == 0, 0, nonzero(x) ** exponent)


def shrink(x: jax.Array, threshold: jax.Array) -> jax.Array:
    """`x` with its l2 norm lowered by `threshold`, or zero if it is shorter than that."""
    length = norm(x)
    vanishes = length < threshold
    return jnp.where(vanishes, 0, x - x * ratio(threshold, nonzero(jnp.where(vanishes, 1, length))))


def cap_norm(x: jax.Array, radius: jax.Array, order: ArrayLike | None = None) -> jax.Array:
    """`x`, scaled down if its norm exceeds `radius`."""
    if x.size == 1:  # An interval needs no norm, which would be half the cost of its step.
        return clip(x, -radius, radius)
    if order is not None or not _suits_rows(x):
        return _capped(x, radius, order)
    # Most points lie well inside, and a plain sum tells so without the divisions of a safe norm.
    squares = _sum(jnp.square(x)) + x.size * tiny(x)  # with those that underflow
    well_inside = squares < 0.99 * radius**2  # by far more than the sum's rounding
    return jax.lax.cond(well_inside, _as_it_is, _capped, x, radius)


def _as_it_is(x: jax.Array, radius: jax.Array) -> jax.Array:
    return x


def _capped(x: jax.Array, radius: jax.Array, order: ArrayLike | None = None) -> jax.Array:
    length = norm(x, order)
    inside = length <= radius
    return jnp.where(inside, x, radius * ratio(x, jnp.where(inside, 1, length)))


def rounding(x: jax.Array) -> float:
    """The relative error that a feasibility test forgives in the dtype of `x`."""
    return min(64 * float(jnp.finfo(as_float(x).dtype).eps), 1 / 32)


def linear_combination(factors: Sequence[ArrayLike], arrays: Sequence[jax.Array]) -> jax.Array:
    """`sum(factor * array)` in the first array's dtype. A Python 0 or 1 costs no arithmetic."""
    dtype, terms = arrays[0].dtype, []
    for factor, array in zip(factors, arrays, strict=True):
        known = factor if isinstance(factor, int | float) else None
        if known != 0:
            terms.append(array if known == 1 else jnp.asarray(factor, array.dtype) * array)
    return sum(terms[1:], terms[0]).astype(dtype) if terms else jnp.zeros_like(arrays[0])
