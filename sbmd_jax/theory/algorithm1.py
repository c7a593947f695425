"""Closed-form bounds for Algorithm 1: the paper's, and Theorem 2 of docs/proofs.md."""

import dataclasses
import math
from typing import Any

import numpy as np

from sbmd_jax.theory.bernstein import Sizes, self_bounded, squared_noise
from sbmd_jax.theory.gradient_sizes import GradientSize, gradient_sizes, unknown_slope
from sbmd_jax.theory.hypotheses import is_bounded, light_M, modulus, require_bounded
from sbmd_jax.theory.symbols import Symbols


def noise_scale(symbols: Symbols) -> float:
    """`max_i M_i d_i / p_i`: the size of one step's noise, if the tail theorems apply."""
    require_bounded(symbols, "This tail bound")
    return symbols.crowding * float(np.max(symbols.over_p(light_M(symbols) * symbols.diameter)))


def noise_variance(symbols: Symbols) -> float:
    """A bound on the variance of one step's noise, anywhere in the set."""
    squares = (light_M(symbols) * symbols.diameter) ** 2
    return symbols.crowding * float(symbols.total(symbols.over_p(squares)))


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
        first: The first weight.
        rises: The sum of the amounts by which each weight exceeds the one before.
    """

    symbols: Symbols
    start: float
    weights: Sizes
    products: Sizes
    factors: Any = 1.0
    proportional: bool = False
    first: float = 1.0
    rises: float = 0.0

    def mean(self) -> float:
        """Thm 2.1 or 2.4, with the cheaper way to pay for a penalty."""
        sizes = [s for s in gradient_sizes(self.symbols) if s.keeps_mu or self.proportional]
        if math.isinf(least := min(map(self._mean, sizes))):
            raise unknown_slope()
        return least

    def _mean(self, size: GradientSize) -> float:
        symbols = self.symbols
        squares = symbols.total(np.where(symbols.p > 0, self.factors * size.M**2, 0))
        potential = self.first * size.first if self.first else 0.0
        potential += self.rises * size.largest if self.rises else 0.0
        return (self.start + potential + self.products.total * squares / 2) / self.weights.total

    def theorem_2_6(self, rarity: float) -> float:
        """The paper's tail bound, as corrected in docs/errata.md."""
        from scipy.optimize import brentq

        symbols = self.symbols
        symbols.require_plain("Thm 2.6")
        spread = 2 * noise_scale(symbols) * math.sqrt(self.weights.squares)
        # The paper's lambda, at which exp(-lambda^2 / 3) + exp(-lambda) is the probability.
        level = brentq(lambda level: np.logaddexp(-(level**2) / 3, -level) + rarity, 0, rarity + 4)
        largest = np.max(symbols.over_p(self.factors * light_M(symbols) ** 2))
        squares = self.products.total * largest / 2
        return (self.start + (1 + level) * squares + level * spread) / self.weights.total

    def tail(self, rarity: float) -> float:
        """The least of the forms of Theorem 2 that apply."""
        symbols = self.symbols
        M = light_M(symbols)
        scales = symbols.sampling.stretch * self.factors * M**2 / 2
        base = self.start + squared_noise(symbols, rarity, self.products, scales)
        squares = symbols.crowding * self.factors * M**2
        # The martingale's variance is at most this over `rarity`, times twice the divergence.
        wander = rarity * self.products.total * np.max(np.where(symbols.p > 0, squares, 0))
        forms = []
        if self.proportional:
            K = symbols.sampling.stretch * np.max(symbols.over_p(squares))
            jump = rarity * math.sqrt(self.products.largest * K / 18)
            root = math.sqrt(wander) + jump
            forms.append((root + math.sqrt(base + root**2 - wander)) ** 2)  # (d)
        if is_bounded(symbols) or not forms:
            base += rarity * self.weights.largest * noise_scale(symbols) / 3
            variance = self.weights.squares * noise_variance(symbols)
            forms.append(self_bounded(rarity, base, variance, 0.0))  # (a)
            if mu := modulus(symbols):
                K = symbols.crowding * np.max(symbols.over_p(M**2))
                feedback = self.weights.largest * K / mu
                forms.append(self_bounded(rarity, base, 0.0, feedback))  # (b)
            if self.proportional:
                forms.append((math.sqrt(wander) + math.sqrt(base)) ** 2)  # (c)
        return min(forms) / self.weights.total
