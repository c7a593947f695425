"""Which block comes next. Every draw costs O(1) and uses integers only."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import eagerly, is_traced, take
from sbmd_jax._base.checks import concrete, require_positive
from sbmd_jax._base.pytree import Struct, static


class Order(Struct):
    """Independent uniform draws."""

    num_blocks: int = static()
    #: Whether blocks are drawn independently, as every theorem assumes.
    independent: ClassVar[bool] = True

    @property
    def probabilities(self) -> chex.Numeric:
        """Each block's probability, or the one that all share."""
        return 1 / self.num_blocks

    def probability(self, i: jax.Array) -> chex.Numeric:
        """The probability of block `i`."""
        p = self.probabilities
        return take(p, i) if jnp.ndim(p) else p

    def seed(self, key: jax.Array) -> jax.Array | None:
        """What the order keeps for a whole run."""
        return None

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> jax.Array:
        """The block that follows `steps` steps."""
        return _uniform(jax.random.bits(key, (2,), jnp.uint32), self.num_blocks)


class Weighted(Order):
    """Independent draws from an alias table: a uniform block, or else that block's alias."""

    weights: chex.Array
    thresholds: jax.Array
    aliases: jax.Array

    @property
    def probabilities(self) -> chex.Numeric:
        return self.weights

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> jax.Array:
        bits = jax.random.bits(key, (3,), jnp.uint32)
        block = _uniform(bits, self.num_blocks)
        return jnp.where(bits[2] < take(self.thresholds, block), block, take(self.aliases, block))


class Cyclic(Order):
    """Blocks 0, 1, 2, ... in turn."""

    independent = False

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> jax.Array:
        return (steps % self.num_blocks).astype(jnp.int32)


class Shuffled(Order):
    """Every block once a pass, in a fresh order for each pass.

    The order is a keyed Feistel permutation of a power of four, applied again until it lands on a
    block, so that no table of the blocks is needed.
    """

    independent = False

    def seed(self, key: jax.Array) -> jax.Array:
        return jax.random.bits(key, (2,), jnp.uint32)

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> jax.Array:
        assert seed is not None
        passes, position = (part.astype(jnp.uint32) for part in divmod(steps, self.num_blocks))
        half = max(2, ((self.num_blocks - 1).bit_length() + 1) // 2)
        mask = np.uint32(2**half - 1)
        secret = _mix(_mix(passes ^ seed[0]) + seed[1])

        def permute(value: jax.Array) -> jax.Array:
            left, right = value >> half, value & mask
            for round_ in range(8):
                left, right = right, (left + _mix(_mix(secret + round_) ^ right)) & mask
            return (left << half) | right

        outside = np.uint32(self.num_blocks)
        return lax.while_loop(lambda v: v >= outside, permute, permute(position)).astype(jnp.int32)


def make_order(order: str, num_blocks: int, probabilities: Any = None) -> Order:
    """The order named `order`. `probabilities` are trusted, and may hold zeros."""
    kinds = {"random": Order, "cyclic": Cyclic, "shuffled": Shuffled}
    if order not in kinds:
        raise ValueError(f"order must be one of {', '.join(map(repr, kinds))}; got {order!r}.")
    if order != "random" or probabilities is None or np.ndim(probabilities) == 0:
        return kinds[order](num_blocks)
    if is_traced(probabilities):
        shapes = [jax.ShapeDtypeStruct((num_blocks,), dtype) for dtype in (np.uint32, np.int32)]
        fixed = as_chances(probabilities, "blocks")
        table = jax.pure_callback(alias_table, tuple(shapes), fixed, vmap_method="sequential")
    elif np.ptp(probabilities) == 0:
        return Order(num_blocks)
    else:
        with eagerly():
            table = tuple(map(jnp.asarray, alias_table(probabilities)))
    return Weighted(num_blocks, probabilities, *table)


def checked_probabilities(probabilities: Any, num_blocks: int, order: str) -> Any:
    """A user's probabilities as a vector, or None if there are none."""
    if probabilities is None:
        return None
    if order != "random":
        raise ValueError(f"probabilities need order='random', got order={order!r}.")
    require_positive("probabilities", probabilities)
    known = concrete(probabilities)
    vector = _constant(jnp.asarray(probabilities, float), _refuse) if known is None else known
    if vector.shape != (num_blocks,):
        raise ValueError(
            f"probabilities must have one entry for each of the {num_blocks} blocks, "
            f"got shape {vector.shape}."
        )
    if known is not None and abs(known.sum() - 1) > 1e-5:
        raise ValueError(
            f"probabilities must sum to 1, got {known.sum():.6g}. Divide them by their sum."
        )
    return vector / vector.sum()


def as_chances(chances: jax.Array, drawn: str) -> jax.Array:
    """The chances of a draw. It is a step function of them, so their derivative is lost."""
    message = (
        f"This derivative leaves out how the chances of the {drawn} change, since a draw has no "
        "derivative. Its mean over the seeds need not be the derivative of the mean."
    )
    return _constant(chances, lambda: warnings.warn(message, stacklevel=2))


def _refuse() -> None:
    raise TypeError(
        "A run has no derivative in probabilities, since they act through the draws of blocks. "
        "Compare values with sweep, or hold them fixed with jax.lax.stop_gradient."
    )


def _constant(value: jax.Array, on_derivative: Callable[[], None]) -> jax.Array:
    """`stop_gradient(value)`, which tells when it stops one."""

    def derivative(primals: tuple[jax.Array], _: Any) -> tuple[jax.Array, jax.Array]:
        on_derivative()
        return primals[0], jnp.zeros_like(primals[0])

    same = jax.custom_jvp(lambda value: value)
    same.defjvp(derivative)
    return lax.stop_gradient(same(value))


def alias_table(probabilities: Any) -> tuple[np.ndarray, np.ndarray]:
    """Walker's table, built in float64 without a Python loop.

    Lay the deficits of the light blocks end to end, and likewise the surpluses of the heavy ones.
    A light block's alias is the heavy block whose surplus covers the start of its deficit. A heavy
    block that overpays for its last light one is topped up by the next heavy block.
    """
    mass = np.asarray(probabilities, np.float64)
    mass = mass * (mass.size / mass.sum())
    is_heavy = mass >= min(1.0, mass.max())
    light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
    deficits = np.concatenate([[0.0], np.cumsum(1 - mass[light])])
    surpluses = np.cumsum(mass[heavy] - 1)

    aliases = np.arange(mass.size, dtype=np.int32)
    aliases[light] = heavy[np.searchsorted(surpluses[:-1], deficits[:-1], side="right")]
    aliases[heavy[:-1]] = heavy[1:]
    paid = deficits[np.searchsorted(deficits[:-1], surpluses)]
    mass[heavy] = 1 - np.maximum(paid - surpluses, 0)
    return np.clip(np.round(mass * 2**32), 0, 2**32 - 1).astype(np.uint32), aliases


def uniform_below(key: jax.Array, count: jax.Array) -> jax.Array:
    """A uniform integer from 0 to `count - 1`, for a traced `count`."""
    if count.dtype == jnp.int64:
        return jax.random.randint(key, (), 0, count)
    return _uniform(jax.random.bits(key, (2,), jnp.uint32), count.astype(jnp.uint32))


@functools.partial(jax.jit, inline=True)  # so that its many operations are traced once
def _uniform(bits: jax.Array, count: Any) -> jax.Array:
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


def _mix(word: jax.Array) -> jax.Array:
    """An integer hash: xor-shifts and multiplications, with the constants of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ (word >> shift)) * np.uint32(factor)
    return word ^ (word >> 16)
