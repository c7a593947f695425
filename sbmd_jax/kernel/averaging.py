"""The lazy weighted average, at O(block) a step.

A block's value counts with all the weight given out since the block last moved, so each block
remembers the total weight that it has `seen`. Sums are kept as pairs of floats, which gives float32
about 48 bits: enough for the difference of two totals to stay accurate after 1e9 steps.

Weights that grow geometrically would overflow. They are expressed in a unit, `2^exponent`, that the
rule may raise at any step; a block's sums are converted when it is next visited.
"""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

#: Shares are packed for this many blocks, which outgrow the CPU's cache, of up to this size.
#: With fewer blocks packing costs more than it saves.
_MANY_BLOCKS, _SMALL_BLOCK = 2**20, 8


class Sum(NamedTuple):
    """A compensated sum, `high + low`."""

    high: jax.Array
    low: jax.Array

    @classmethod
    def zeros(cls, shape: tuple[int, ...] = (), dtype: DTypeLike = float) -> Self:
        return cls(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    def add(self, term: chex.Numeric) -> "Sum":
        term = term + self.low
        high = self.high + term
        return Sum(high, term - (high - self.high))

    def minus(self, other: "Sum") -> jax.Array:
        return (self.high - other.high) + (self.low - other.low)

    def times(self, factor: jax.Array) -> "Sum":
        factor = factor.astype(self.high.dtype)
        return Sum(self.high * factor, self.low * factor)


class Total(NamedTuple):
    """The weight given out so far, in units of `2^exponent` (None: the unit never changes)."""

    weight: Sum
    exponent: jax.Array | None

    @classmethod
    def zeros(cls, rescaled: bool, shape: tuple[int, ...] = ()) -> Self:
        return cls(Sum.zeros(shape), jnp.zeros(shape, jnp.int32) if rescaled else None)

    def add(self, weight: chex.Numeric, shift: jax.Array | None) -> "Total":
        """Raise the unit by `2^shift`, then add `weight`, given in the new unit."""
        if self.exponent is None or shift is None:
            return Total(self.weight.add(weight), None)
        return Total(self.weight.times(half_to_the(shift)).add(weight), self.exponent + shift)


class Share(NamedTuple):
    """One block's weighted sum, up to the moment when the total was `seen`."""

    sum: Sum
    seen: Total

    def catch_up(self, block: jax.Array, total: Total) -> "Share":
        """Count `block` with all the weight given out since the last visit."""
        weighted, seen = self.sum, self.seen.weight
        if total.exponent is not None and self.seen.exponent is not None:
            factor = half_to_the(total.exponent - self.seen.exponent)
            weighted, seen = weighted.times(factor), seen.times(factor)
        return Share(weighted.add(total.weight.minus(seen).astype(block.dtype) * block), total)

    def mean(self, block: jax.Array, total: Total) -> jax.Array:
        """The block's average, or the block itself while no weight has been given out."""
        weighted, weight = self.catch_up(block, total).sum, total.weight.high.astype(block.dtype)
        started = weight != 0
        return jnp.where(started, weighted.high / jnp.where(started, weight, 1), block)


class PackedShare(NamedTuple):
    """A `Share` in one row, so that a visit waits for memory once for it and not four times."""

    row: jax.Array
    exponent: jax.Array | None

    @classmethod
    def of(cls, share: Share) -> Self:
        parts = (*share.sum, *share.seen.weight)
        return cls(jnp.concatenate([part.ravel() for part in parts]), share.seen.exponent)

    def unpack(self, block: jax.Array) -> Share:
        weighted = self.row[:-2].reshape(2, *block.shape)
        return Share(Sum(*weighted), Total(Sum(*self.row[-2:]), self.exponent))

    def catch_up(self, block: jax.Array, total: Total) -> Self:
        return self.of(self.unpack(block).catch_up(block, total))

    def mean(self, block: jax.Array, total: Total) -> jax.Array:
        return self.unpack(block).mean(block, total)


def first_share(block: jax.Array, num_blocks: int, rescaled: bool) -> Share | PackedShare:
    """The share of one of `num_blocks` blocks, before any weight is given out."""
    share = Share(Sum.zeros(block.shape, block.dtype), Total.zeros(rescaled))
    pays = num_blocks >= _MANY_BLOCKS and block.size <= _SMALL_BLOCK
    return PackedShare.of(share) if pays and block.dtype == share.seen.weight.high.dtype else share


def half_to_the(power: jax.Array) -> jax.Array:
    """Exactly `2^-power` for `power >= 0`, and 0 where float32 has no such number."""
    bits = jnp.maximum(127 - power, 0).astype(jnp.int32) << 23
    return jax.lax.bitcast_convert_type(bits, jnp.float32)
