"""Errors that Algorithm 1 exceeds only with a given probability: Thm 2.6 and Cor 2.7."""

import math
from typing import Any

import numpy as np

from sbmd_jax._base.checks import require
from sbmd_jax.theory.symbols import NoBoundError, Symbols

THEOREMS = ("thm2.6a", "thm2.6b", "cor2.7a", "cor2.7b", "sharp", "markov")


def as_accuracy(accuracy: Any) -> float:
    """One positive number."""
    expected = "one positive, finite number"
    require("accuracy", accuracy, lambda v: (v.ndim == 0) & (v > 0) & (v < np.inf), expected)
    return float(accuracy)


def as_probability(probability: Any) -> float:
    """One number strictly between 0 and 1."""
    expected = "one number strictly between 0 and 1 (the chance of a larger error, such as 0.01)"
    require("probability", probability, lambda p: (p.ndim == 0) & (p > 0) & (p < 1), expected)
    return float(probability)


def require_bounded(symbols: Symbols, claim: str) -> None:
    """Raise the symbols's error unless every block has a finite diameter."""
    finite = np.isfinite(symbols.diameter)
    if not finite.all():
        raise symbols.missing(
            f"{claim} needs a bounded set, but block {np.argmin(finite)} is unbounded. Use a "
            "geometry such as Ball or Box that holds a solution, or give Projection a diameter."
        )


def noise_scale(symbols: Symbols) -> float:
    """`S = 2 max_i M_i d_i / p_i`, the scale of a step's noise, if the tail theorems apply."""
    require_bounded(symbols, "A tail bound")
    if not symbols.problem.constants.light_tails:
        raise symbols.missing(
            "A tail bound needs light tails: E exp(|G_i|^2 / M_i^2) <= e, as when |G_i| <= M_i "
            "always. If that holds, pass Constants(M=..., light_tails=True) to Problem."
        )
    return 2 * float(np.max(symbols.over_p(symbols.M * symbols.diameter)))


class Tail:
    """The tail theorems at one probability. Making one checks their hypotheses.

    Attributes:
        level: The paper's lambda, at which `exp(-level^2 / 3) + exp(-level)` is the probability.
    """

    def __init__(self, symbols: Symbols, probability: float) -> None:
        from scipy.optimize import brentq

        self.symbols, self.scale = symbols, noise_scale(symbols)
        self.rarity = -math.log(probability)
        self.level = brentq(
            lambda level: np.logaddexp(-(level**2) / 3, -level) + self.rarity, 0, self.rarity + 4
        )

    def bound(self, start: float, stepsize: Any, spread: float) -> float:
        """Thm 2.6, from three sums, each divided by the total weight.

        Args:
            start: The term for the divergence from the start to a solution.
            stepsize: The sum of `weight * stepsize`; one number, or one for each block.
            spread: The root of the sum of the squared weights.
        """
        largest = np.max(self.symbols.over_p(stepsize * self.symbols.M**2))
        return float(start + (1 + self.level) * largest / 2 + self.level * self.scale * spread)

    def sharp(self, num_steps: int) -> float:
        """The `O(log(1 / probability) / N)` bound for the steps of Cor 2.5."""
        symbols, level = self.symbols, self.rarity + math.log(2)
        factor = 48 * level + 4 * symbols.Q * (1 + level)
        return float((symbols.b * symbols.M.max()) ** 2 * factor / (symbols.mu * (num_steps + 1)))


def choose(bounds: dict[str, float], theorem: str | None) -> float:
    """The bound of this name, or else the least."""
    if theorem is None:
        return min(bounds.values())
    if theorem not in bounds:
        names = " or ".join(repr(name) for name in bounds if name in THEOREMS)
        raise NoBoundError(
            f"theorem={theorem!r} does not cover these steps. "
            f"Leave it out{f', or use {names}' if names else ''}."
        )
    return bounds[theorem]
