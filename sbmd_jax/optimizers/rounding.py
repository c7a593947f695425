"""The update that takes a parameter to its next point, given that optax will round their sum.

`apply_updates` computes `old + update` in the leaf's dtype. With `update = new - old` that can miss
`new` by a rounding error of `old`: it is exactly 0 once `new` is far smaller. So the sum is tried
here, and an update whose sum leaves the set is moved to the next float.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from sbmd_jax._base.integers import mix
from sbmd_jax._base.numerics import clip, rounding
from sbmd_jax.geometry.base import Room


@jax.custom_jvp
def update_to(
    new: jax.Array, old: jax.Array, room: Room | None, seed: jax.Array | None
) -> jax.Array:
    """The update, in the dtype of `old`, whose sum with `old` is near `new` and in its room.

    Args:
        new: A point of the set, in at least float32.
        old: The parameter.
        room: Where rounding may move `new`. With None the sum stays between `old` and `new`.
        seed: Bits that differ from step to step, if a 16-bit parameter is to be rounded up or down
            at random. A step too small to change it then still does so on average.
    """
    dtype, start = old.dtype, old.astype(new.dtype)
    if room is None:
        room, seed = Room(jnp.minimum(start, new), jnp.maximum(start, new)), None
    lower, upper = (jnp.asarray(end, new.dtype) for end in room.ends())
    if dtype != new.dtype:
        lower, upper = _rounded_up(lower, dtype), -_rounded_up(-upper, dtype)
        if seed is not None and jnp.finfo(dtype).bits < 32:
            new = _rounded_at_random(new, dtype, seed)
        new = _rounded(new, dtype)
    if room.is_everything:
        return (new - start).astype(dtype)
    update = clip(new, lower, upper) - start
    if dtype == jnp.float16:  # The way across a large box can exceed the largest number.
        most = float(jnp.finfo(dtype).max)
        update = jnp.where(jnp.isinf(update), update, clip(update, -most, most))
    update = _rounded(update, dtype)
    reached = _rounded(start + update, dtype)
    inward = jnp.where(reached < lower, jnp.inf, jnp.where(reached > upper, -jnp.inf, update))
    return jnp.nextafter(update.astype(dtype), inward.astype(dtype))


@update_to.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    update = update_to(*primals)
    return update, tangents[0].astype(update.dtype) - tangents[1]


def was_edited(
    value: jax.Array, expected: jax.Array, precision: float, entrywise: bool
) -> jax.Array:
    """Whether a block, or each entry, is further from `expected` than rounding explains.

    The error of `old + update` is relative to `old`, which is gone and may have been far larger.
    It is taken to have been no larger than 1 or the block's sum. And a sum that cancelled ends in
    zero bits, which bound its error.

    Args:
        value: The parameters, in at least float32.
        expected: Where the last update meant to take them.
        precision: The `eps` of the parameters' own dtype.
        entrywise: Whether each entry is judged alone.
    """
    value, expected = lax.stop_gradient((value, expected))
    sizes = (jnp.abs(value - expected), jnp.abs(expected), _last_bit(value))
    gap, size, last_bits = sizes if entrywise else map(jnp.sum, sizes)
    summing = 3 * jnp.minimum(precision * jnp.maximum(size, 1), last_bits)
    return gap > summing + rounding(expected) * size


def _last_bit(x: jax.Array) -> jax.Array:
    """The largest power of two that divides `x`, and infinity for 0."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(x), f"uint{info.bits}")
    without = lax.bitcast_convert_type(bits & (bits - 1), x.dtype)
    last = jnp.abs(x) - jnp.where(bits << (info.bits - info.nmant) == 0, 0, without)
    return jnp.where(last == 0, jnp.inf, last)


def _rounded(x: jax.Array, dtype: DTypeLike) -> jax.Array:
    """The nearest number of `dtype`, in the dtype of `x`."""
    if dtype == jnp.bfloat16:  # XLA may skip a cast to bfloat16 and back.
        return lax.reduce_precision(x, exponent_bits=8, mantissa_bits=7)
    return x.astype(dtype).astype(x.dtype)


def _rounded_up(x: jax.Array, dtype: DTypeLike) -> jax.Array:
    nearest = _rounded(x, dtype)
    following = jnp.nextafter(nearest.astype(dtype), jnp.asarray(jnp.inf, dtype))
    return jnp.where(nearest < x, following.astype(x.dtype), nearest)


def _rounded_at_random(x: jax.Array, dtype: DTypeLike, seed: jax.Array) -> jax.Array:
    """One of the two neighbours of `x` in `dtype`, with chances that make its mean `x`.

    The draw is a hash of the seed, of `x` and of the entry's place, so it needs no communication.
    The place enters as a sum over the axes, so that a symmetric matrix stays symmetric.
    """
    place = sum(mix(lax.broadcasted_iota(jnp.uint32, x.shape, axis)) for axis in range(x.ndim))
    bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32)
    uniform = (mix(bits ^ (mix(seed) + place)) >> 8).astype(x.dtype) / 2**24
    below, above = -_rounded_up(-x, dtype), _rounded_up(x, dtype)
    down = jnp.isinf(above - below) | (uniform * (above - below) >= x - below)
    return jnp.where(down, below, above)
