"""Bernstein's inequality for the sums in the proofs: Lemma 3 and Theorem 1 of docs/proofs.md.

Throughout, `rarity` is `ln(1 / probability)`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sbmd_jax.theory.symbols import Symbols


class Sizes(NamedTuple):
    """What the bounds need of a non-negative sequence. Upper bounds on each will do."""

    total: Any
    largest: Any
    squares: Any

    @classmethod
    def of(cls, values: np.ndarray) -> "Sizes":
        return cls(values.sum(), values.max(), values @ values)

    @classmethod
    def constant(cls, value: float, count: int) -> "Sizes":
        return cls(count * value, value, count * value**2)

    @classmethod
    def at_most(cls, total: Any, largest: Any) -> "Sizes":
        """For a sequence whose squares are not known."""
        return cls(total, largest, total * largest)

    def times(self, factor: float) -> "Sizes":
        return Sizes(self.total * factor, self.largest * factor, self.squares * factor**2)

    def joined(self, other: "Sizes") -> "Sizes":
        largest = max(self.largest, other.largest)
        return Sizes(self.total + other.total, largest, self.squares + other.squares)


def squared_noise(symbols: Symbols, rarity: float, products: Sizes, scales: Any) -> Any:
    """Lemma 3: the tail of `sum_k products_k scales_i W_k^2 / p_i`, with `E exp(W_k^2) <= e`."""
    largest = symbols.crowding * np.max(symbols.over_p(scales))
    spike = rarity * largest * products.largest
    mean = products.total * symbols.total(np.where(symbols.p > 0, scales, 0))
    variance = products.squares * symbols.crowding * symbols.total(symbols.over_p(scales**2))
    # The second form wins when the blocks differ, so that the largest is seldom drawn.
    return spike + np.minimum(largest * products.total, mean + 1.7 * np.sqrt(rarity * variance))


def self_bounded(rarity: float, base: float, variance: float, feedback: float) -> float:
    """Theorem 1: the tail of Z, if Z is at most `base` plus a martingale.

    The martingale's variance is at most `variance + 2 feedback Z`, and `base` includes `rarity`
    times its scale.
    """
    echo = rarity * feedback
    return base + 2 * echo + 2 * math.sqrt(echo * (echo + base) + rarity * variance / 2)
