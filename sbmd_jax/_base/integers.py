"""Random integers: one below a count, a set of distinct ones, and a permutation with no table."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

#: Up to this size a set is drawn by comparing its members with each other.
_FEW = 32


def uniform_below(key: jax.Array, count: jax.Array) -> jax.Array:
    """A uniform integer from 0 to `count - 1`, for a traced `count`."""
    if count.dtype == jnp.int64:
        return jax.random.randint(key, (), 0, count)
    return below(jax.random.bits(key, (2,), jnp.uint32), count.astype(jnp.uint32))


@functools.partial(jax.jit, inline=True)  # so that its many operations are traced once
def below(bits: jax.Array, count: Any) -> jax.Array:
    """`floor(u * count)` for the 64-bit fraction `u` in the first two words of `bits`.

    `jax.random.randint` uses only 32 bits once `count` exceeds 2^16, a bias of `count / 2^32`.
    """
    count = jnp.asarray(count, jnp.uint32)
    low = bits[0] * count
    carry = low + _high_word(bits[1], count) < low
    return (_high_word(bits[0], count) + carry.astype(jnp.uint32)).astype(jnp.int32)


def _high_word(word: jax.Array, factor: Any) -> jax.Array:
    """The upper 32 bits of a 64-bit product."""
    upper, lower = word >> 16, word & 0xFFFF
    big, small = factor >> 16, factor & 0xFFFF
    middle = upper * small + ((lower * small) >> 16)
    return upper * big + (middle >> 16) + ((lower * big + (middle & 0xFFFF)) >> 16)


def mix(word: jax.Array) -> jax.Array:
    """An integer hash: xor-shifts and multiplications, with the constants of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ (word >> shift)) * np.uint32(factor)
    return word ^ (word >> 16)


def distinct_below(key: jax.Array, count: int, size: int) -> jax.Array:
    """`size` distinct integers below `count`, of which every set is equally likely."""
    if size > _FEW:
        bits = jax.random.bits(key, (4,), jnp.uint32)
        # The rotation gives each integer exactly its chance, whatever the hash does.
        places = permuted(bits[2:], jnp.arange(size), count).astype(jnp.uint32)
        return ((places + below(bits, count).astype(jnp.uint32)) % count).astype(jnp.int32)
    # Floyd's algorithm (Bentley and Floyd, 1987): a draw that was seen before gives way to the
    # largest that it could have been.
    tops = np.arange(count - size, count, dtype=np.int32)
    draws = below(jax.random.bits(key, (2, size), jnp.uint32), tops + 1)
    for n in range(size - 1):
        draws = jnp.where((np.arange(size) > n) & (draws == draws[n]), tops, draws)
    return draws


def has_repeats(values: jax.Array) -> jax.Array:
    """Whether an integer that is not negative stands twice in a vector."""
    if values.size <= _FEW:
        values = values.ravel()
        return jnp.triu((values[:, None] == values) & (values >= 0), 1).any()
    ordered = jnp.sort(values)
    return ((ordered[1:] == ordered[:-1]) & (ordered[1:] >= 0)).any()


def permuted(seed: jax.Array, positions: jax.Array, count: int) -> jax.Array:
    """What stands at these positions in the permutation of `range(count)` with this two-word seed.

    It is a Feistel network on a nearly square grid, applied again to what lands beyond `count`
    (Black and Rogaway, 2002). The grid is little larger than `count`, so that is seldom needed.
    """
    shift = max(2, ((count - 1).bit_length() + 1) // 2)
    mask, height = np.uint32(2**shift - 1), np.uint32(max(4, -(-count // 2**shift)))
    secrets = [(mix(seed[0] + round_), mix(seed[1] + round_)) for round_ in range(4)]

    def permute(value: jax.Array) -> jax.Array:
        row, column = value >> shift, value & mask
        for across, down in secrets:
            column = (column + mix(across ^ row)) & mask
            row = row + ((mix(down ^ column) >> 16) * height >> 16)
            row = jnp.where(row >= height, row - height, row)
        return (row << shift) | column

    def again(value: jax.Array) -> jax.Array:
        return jnp.where(value >= count, permute(value), value)

    first = permute(positions.astype(jnp.uint32))
    return lax.while_loop(lambda value: (value >= count).any(), again, first).astype(jnp.int32)


def shuffled(seed: jax.Array, epochs: jax.Array, positions: jax.Array, count: int) -> jax.Array:
    """`permuted`, with a fresh permutation for each epoch."""
    epochs = epochs.astype(jnp.uint32)
    words = mix(mix(seed[0] ^ epochs) + seed[1]), mix(mix(seed[1] ^ epochs) + seed[0])
    return permuted(jnp.stack(words), positions, count)
