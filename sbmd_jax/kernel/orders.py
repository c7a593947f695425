"""Which block comes next. Every draw costs O(1) and uses integers only."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import eagerly, is_traced, take
from sbmd_jax._base.checks import as_count, concrete, require, require_option, require_positive
from sbmd_jax._base.integers import below, distinct_below, mix, shuffled
from sbmd_jax._base.pytree import Struct, static


class Uniform(Struct):
    """Independent uniform draws."""

    num_blocks: int = static()
    #: Whether blocks are drawn independently, as every theorem assumes.
    independent: ClassVar[bool] = True

    @property
    def blocks_per_step(self) -> int:
        return 1

    @property
    def is_set(self) -> bool:
        """Whether a step has a vector of blocks."""
        return self.blocks_per_step > 1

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
        return below(jax.random.bits(key, (2,), jnp.uint32), self.num_blocks)


class Weighted(Uniform):
    """Independent draws from an alias table: a uniform block, or else that block's alias."""

    weights: chex.Array
    thresholds: jax.Array
    aliases: jax.Array

    @property
    def probabilities(self) -> chex.Numeric:
        return self.weights

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> jax.Array:
        bits = jax.random.bits(key, (3,), jnp.uint32)
        block = below(bits, self.num_blocks)
        return jnp.where(bits[2] < take(self.thresholds, block), block, take(self.aliases, block))


class Cyclic(Uniform):
    """Blocks 0, 1, 2, ... in turn."""

    independent = False

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> jax.Array:
        return (steps % self.num_blocks).astype(jnp.int32)


class Shuffled(Uniform):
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
        secret = mix(mix(passes ^ seed[0]) + seed[1])

        def permute(value: jax.Array) -> jax.Array:
            left, right = value >> half, value & mask
            for round_ in range(8):
                left, right = right, (left + mix(mix(secret + round_) ^ right)) & mask
            return (left << half) | right

        outside = np.uint32(self.num_blocks)
        return lax.while_loop(lambda v: v >= outside, permute, permute(position)).astype(jnp.int32)


class Nice(Uniform):
    """Sets of `size` distinct blocks, all equally likely (Richtárik and Takáč, 2016)."""

    size: int = static()

    @property
    def blocks_per_step(self) -> int:
        return self.size

    @property
    def probabilities(self) -> chex.Numeric:
        return self.size / self.num_blocks

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> jax.Array:
        return distinct_below(key, self.num_blocks, self.size)


class CyclicSets(Nice):
    """The next `size` blocks in turn."""

    independent = False

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> jax.Array:
        return in_turn(steps, self.size, self.num_blocks)[1]


class ShuffledSets(Nice):
    """Every block once a pass. The last set of a pass is filled up with its first blocks."""

    independent = False

    def seed(self, key: jax.Array) -> jax.Array:
        return jax.random.bits(key, (2,), jnp.uint32)

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> jax.Array:
        assert seed is not None
        passes, number = divmod(steps, -(-self.num_blocks // self.size))
        positions = (number * self.size + jnp.arange(self.size)) % self.num_blocks
        return shuffled(seed, passes, positions, self.num_blocks)


def in_turn(steps: jax.Array, size: int, count: int) -> tuple[jax.Array, jax.Array]:
    """The rounds and the places of the next `size` of `count` items, after so many such steps."""
    whole, rest = (part.astype(jnp.uint32) for part in divmod(steps, count))
    # `rest * size` may overflow, so it is built up by the digits of `size`, modulo `count`.
    base = min(2**32 // count, size + 1)
    rounds = first = jnp.zeros_like(rest)
    for digit in _digits(size, base):
        carried, first = divmod(first * base, count)
        more, first = divmod(first + rest * digit, count)
        rounds = rounds * base + carried + more
    more, places = divmod(first + jnp.arange(size, dtype=jnp.uint32), count)
    return whole * size + rounds + more, places.astype(jnp.int32)


def _digits(number: int, base: int) -> list[int]:
    return [number] if number < base else [*_digits(number // base, base), number % base]


def as_set_size(blocks_per_step: int, num_blocks: int) -> int:
    size = as_count("blocks_per_step", blocks_per_step)
    if size > num_blocks:
        raise ValueError(f"blocks_per_step is {size}, but there are only {num_blocks} blocks.")
    return size


def make_order(
    order: str, num_blocks: int, probabilities: Any = None, blocks_per_step: int = 1
) -> Uniform:
    """The order named `order`. `probabilities` are trusted, and may hold zeros."""
    kinds = {"random": Uniform, "cyclic": Cyclic, "shuffled": Shuffled}
    require_option("order", order, kinds)
    if (size := as_set_size(blocks_per_step, num_blocks)) > 1:
        if np.ndim(probabilities) and (is_traced(probabilities) or np.ptp(probabilities) > 0):
            raise ValueError(
                "blocks_per_step draws every set with the same chance, so leave out "
                "probabilities. For another law, write an Order."
            )
        sets = {"random": Nice, "cyclic": CyclicSets, "shuffled": ShuffledSets}
        return sets[order](num_blocks, size)
    if order != "random" or probabilities is None or np.ndim(probabilities) == 0:
        return kinds[order](num_blocks)
    if is_traced(probabilities):
        shapes = [jax.ShapeDtypeStruct((num_blocks,), dtype) for dtype in (np.uint32, np.int32)]
        fixed = as_chances(probabilities, "blocks")
        table = jax.pure_callback(alias_table, tuple(shapes), fixed, vmap_method="sequential")
    elif np.ptp(probabilities) == 0:
        return Uniform(num_blocks)
    else:
        with eagerly():
            table = tuple(map(jnp.asarray, alias_table(probabilities)))
    return Weighted(num_blocks, probabilities, *table)


def checked_blocks(i: Any, order: Uniform) -> Any:
    """The block, or the vector of blocks, that a caller gives in place of this order's draw."""
    count, size = order.num_blocks, order.blocks_per_step
    if isinstance(i, list | tuple):
        i = (jnp if is_traced(i) else np).asarray(i)
    what = f"{size} numbers of blocks" if order.is_set else "one integer, the number of a block"
    is_whole = jnp.issubdtype(jnp.result_type(i), jnp.integer)
    if jnp.shape(i) != ((size,) if order.is_set else ()) or not is_whole:
        raise TypeError(f"i must be {what}, got {i!r}.")
    require("i", i, lambda i: (i >= 0) & (i < count), f"a block number from 0 to {count - 1}")
    if not is_traced(i) and len(np.unique(i)) < size:
        raise ValueError(f"i must hold distinct blocks, got {i!r}.")
    return i


def checked_probabilities(probabilities: Any, num_blocks: int, order: object) -> Any:
    """A user's probabilities as a vector, or None if there are none."""
    if probabilities is None:
        return None
    if order == "touched":  # The chances that one sample touches each block.
        require("probabilities", probabilities, lambda p: (p >= 0) & (p <= 1), "from 0 to 1")
        if np.shape(probabilities) not in ((), (num_blocks,)):
            raise ValueError(
                f"probabilities must be one chance, or one for each of the {num_blocks} blocks, "
                f"got shape {np.shape(probabilities)}."
            )
        return (jnp if is_traced(probabilities) else np).full(num_blocks, probabilities, float)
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
