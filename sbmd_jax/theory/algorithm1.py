"""Closed-form bounds for Algorithm 1: the paper's, and Theorem 2 of docs/proofs.md."""

import dataclasses
import math
from typing import Any

import numpy as np

from sbmd_jax.theory.bernstein import Sizes, self_bounded, squared_noise
from sbmd_jax.theory.hypotheses import is_bounded, light_M, modulus, require_bounded
from sbmd_jax.theory.symbols import Symbols


def noise_scale(symbols: Symbols) -> float:
    """`max_i M_i d_i / p_i`: the size of one step's noise, if the tail theorems apply."""
    require_bounded(symbols, "This tail bound")
    return float(np.max(symbols.over_p(light_M(symbols) * symbols.diameter)))


def noise_variance(symbols: Symbols) -> float:
    """A bound on the variance of one step's noise, anywhere in the set."""
    return float(symbols.total(symbols.over_p((symbols.M * symbols.diameter) ** 2)))


@dataclasses.dataclass(frozen=True)
class Algorithm1:
    """The sums of one rule over one horizon.

    On every path, the weighted sum of the errors is at most `start`, plus a martingale, plus
    `sum_k products_k factors_i |G_i|^2 / (2 p_i)`. The weights may be in any unit, as long as
    `start` and `products` are in that unit too.

    Attributes:
        symbols: The problem's constants.
        start: The term for the divergence from the start to a solution.
        weights: The paper's theta. Their total must be exact.
        products: Each weight times its step.
        factors: Each block's factor on the step.
        proportional: Whether the weights are proportional to the steps, as in Thm 2.1.
    """

    symbols: Symbols
    start: float
    weights: Sizes
    products: Sizes
    factors: Any = 1.0
    proportional: bool = False

    def mean(self) -> float:
        """Thm 2.1 or 2.4."""
        symbols = self.symbols
        squares = symbols.total(np.where(symbols.p > 0, self.factors * symbols.M**2, 0))
        return (self.start + self.products.total * squares / 2) / self.weights.total

    def theorem_2_6(self, rarity: float) -> float:
        """The paper's tail bound, as corrected in docs/errata.md."""
        from scipy.optimize import brentq

        symbols = self.symbols
        spread = 2 * noise_scale(symbols) * math.sqrt(self.weights.squares)
        # The paper's lambda, at which exp(-lambda^2 / 3) + exp(-lambda) is the probability.
        level = brentq(lambda level: np.logaddexp(-(level**2) / 3, -level) + rarity, 0, rarity + 4)
        squares = self.products.total * np.max(symbols.over_p(self.factors * symbols.M**2)) / 2
        return (self.start + (1 + level) * squares + level * spread) / self.weights.total

    def tail(self, rarity: float) -> float:
        """The least of the forms of Theorem 2 that apply."""
        symbols = self.symbols
        squares = self.factors * light_M(symbols) ** 2
        base = self.start + squared_noise(symbols, rarity, self.products, squares / 2)
        # The martingale's variance is at most this over `rarity`, times twice the divergence.
        wander = rarity * self.products.total * np.max(np.where(symbols.p > 0, squares, 0))
        forms = []
        if self.proportional:
            jump = rarity * math.sqrt(self.products.largest * np.max(symbols.over_p(squares)) / 18)
            root = math.sqrt(wander) + jump
            forms.append((root + math.sqrt(base + root**2 - wander)) ** 2)  # (d)
        if is_bounded(symbols) or not forms:
            base += rarity * self.weights.largest * noise_scale(symbols) / 3
            variance = self.weights.squares * noise_variance(symbols)
            forms.append(self_bounded(rarity, base, variance, 0.0))  # (a)
            if mu := modulus(symbols):
                feedback = self.weights.largest * np.max(symbols.over_p(symbols.M**2)) / mu
                forms.append(self_bounded(rarity, base, 0.0, feedback))  # (b)
            if self.proportional:
                forms.append((math.sqrt(wander) + math.sqrt(base)) ** 2)  # (c)
        return min(forms) / self.weights.total
