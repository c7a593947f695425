"""JAX's default generator with its rounds unrolled: the same bits, which the CPU can vectorise."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.jax_compat import define_prng_impl, threefry_partitionable, threefry_prng_impl

#: Draws up to this size are stored with the steps along their last axis, so that the CPU's vector
#: lanes draw for several steps at once.
NARROW = 16
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def rounds(key: Any, counter: Any, rotate: Callable[[Any, int], Any]) -> tuple[Any, Any]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011) of `(0, counter)`."""
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    left, right = words[0], counter + words[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = left ^ rotate(right, bits)
        left, right = left + words[group % 3], right + (words[(group + 1) % 3] + group)
    return left, right


@jax.jit
def _hash(key: jax.Array, counter: jax.Array) -> tuple[jax.Array, jax.Array]:
    return rounds(key, counter, lambda word, bits: (word << bits) | (word >> (32 - bits)))


def _counters(shape: tuple[int, ...]) -> jax.Array:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _random_bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    left, right = _hash(key, _counters(shape))
    if width == 64:
        bits = (left.astype(np.uint64) << 32) | right.astype(np.uint64)
    else:
        bits = (left ^ right).astype(f"uint{width}")
    return _stored(bits) if bits.size <= NARROW else bits


@jax.custom_batching.custom_vmap
def _stored(bits: jax.Array) -> jax.Array:
    """`bits`, which under `vmap` are written to memory with the keys along the last axis.

    XLA would otherwise fuse a whole sampler into one loop, and derive the key anew for each entry.
    """
    return bits


@_stored.def_vmap
def _(axis_size: int, in_batched: Any, bits: jax.Array) -> tuple[jax.Array, bool]:
    return jnp.moveaxis(lax.optimization_barrier(jnp.moveaxis(bits, 0, -1)), -1, 0), True


_UNROLLED: Any = None
if define_prng_impl is not None and threefry_prng_impl is not None:
    _UNROLLED = define_prng_impl(
        key_shape=(2,),
        seed=threefry_prng_impl.seed,
        split=lambda key, shape: jnp.stack(_hash(key, _counters(shape)), axis=-1),
        random_bits=_random_bits,
        fold_in=lambda key, data: jnp.stack(_hash(key, jnp.asarray(data, np.uint32))),
        name="unrolled_threefry",
        tag="ufry",
    )


def with_unrolled_keys(function: Callable[[jax.Array], Any], key: jax.Array) -> Any:
    """`function(key)`, faster where `key` is of JAX's default kind and `function` allows it."""
    same_bits = _UNROLLED is not None and getattr(threefry_partitionable, "value", False)
    if str(jax.random.key_impl(key)) != "threefry2x32" or not same_bits:
        return function(key)
    unrolled = jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)

    def restore(leaf: Any) -> Any:
        if getattr(leaf, "dtype", None) == unrolled.dtype:
            return jax.random.wrap_key_data(jax.random.key_data(leaf), impl="threefry2x32")
        return leaf

    try:
        return jax.tree.map(restore, function(unrolled))
    except (NotImplementedError, TypeError, ValueError):
        # Some samplers, such as jax.random.poisson, insist on the built-in kind. A fault in
        # `function` itself is raised again by this call.
        return function(key)


def with_pure_draws(key: jax.Array) -> jax.Array:
    """`key`, or a Threefry key hashed from it if its draws would change under `vmap`.

    A batch of `rbg` keys takes all its numbers from the first key, so they would depend on which
    steps and seeds happen to be drawn together.
    """
    if "rbg" not in str(jax.random.key_impl(key)):
        return key
    hashed = jax.random.key(0, impl="threefry2x32")
    for word in jax.random.key_data(key):
        hashed = jax.random.fold_in(hashed, word)
    return hashed
