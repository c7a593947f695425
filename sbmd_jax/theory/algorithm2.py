"""Closed-form bounds for Algorithm 2: the mean, and Theorems 3 and 5 of docs/proofs.md."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from sbmd_jax.theory.bernstein import Sizes, self_bounded, squared_noise
from sbmd_jax.theory.hypotheses import (
    first_error,
    is_bounded,
    light_sigma,
    modulus,
    require_bounded,
    steepness,
)
from sbmd_jax.theory.smoothness import require_sure
from sbmd_jax.theory.symbols import Symbols

#: Each round of Theorem 5 gives a valid bound, and they soon settle.
_ROUNDS = 50


class StepNoise(NamedTuple):
    """What the martingale of Algorithm 2 depends on, with the error e of the iterate.

    Attributes:
        scale: The size of one step's term, the proofs' c.
        J: The draw of the block has a variance of at most `b J e`.
        oracle: The oracle adds at most b times this.
        whole: The two together are also at most b times this.
    """

    scale: float
    J: float
    oracle: float
    whole: float


def sampled_steepness(symbols: Symbols) -> Any:
    """H, as far as it makes noise: a step on all blocks has no draw."""
    return steepness(symbols) if symbols.rho > 1 else 0.0


def require_pathwise(symbols: Symbols) -> None:
    """Raise unless the inequality (B) holds on every path, and not only in the mean."""
    symbols.require_uniform("This tail bound")
    require_sure(symbols)


def mean_variance(symbols: Symbols, factors: Any) -> float:
    """The oracle's variance in Thm 3.1 and 3.3. A block counts more if it is drawn more often."""
    shares = 1.0 if symbols.uniform else symbols.rho * symbols.p
    return symbols.total(shares * factors * symbols.sigma**2)


def noise_on_set(symbols: Symbols) -> StepNoise:
    """The noise anywhere in a bounded set."""
    require_pathwise(symbols)
    require_bounded(symbols, "This tail bound")
    sigma = light_sigma(symbols)
    H = sampled_steepness(symbols)
    radius = symbols.diameter
    J = 2 * symbols.total(symbols.L * radius**2) + np.max(H * radius) if symbols.rho > 1 else 0.0
    if mu := modulus(symbols):
        J = min(J, 2 * np.max(H) ** 2 / mu)
    return StepNoise(
        scale=symbols.b * np.max((H + sigma / 3) * radius),
        J=J,
        oracle=symbols.total((sigma * radius) ** 2),
        whole=symbols.total((sigma**2 + H**2) * radius**2),
    )


@dataclasses.dataclass(frozen=True)
class Algorithm2:
    """The sums of one rule over one horizon, with `t_k = gamma_k / Gamma_k`.

    Attributes:
        symbols: The problem's constants.
        start: The terms for the error of the start and its divergence to a solution.
        total: The sum of the weights.
        t: The `t_k`.
        first: `t_1`.
        tau: The largest `t_k^2 / theta_k` for k = 2..N, which may be infinite.
        products: The `t_k gamma_k / (1 - gamma_k L)`.
        factors: Each block's factor on the step.
        convex: Whether the `t_k` are the steps themselves, as in Thm 3.1. If not, the `t_k` may
            be in any unit, as long as every field is.
    """

    symbols: Symbols
    start: float
    total: float
    t: Sizes
    first: float
    tau: float
    products: Sizes
    factors: Any = 1.0
    convex: bool = False

    def mean(self) -> float:
        """Thm 3.1 or 3.3, with the noise of step k divided by `2 (1 - gamma_k L)`."""
        variance = mean_variance(self.symbols, self.factors)
        return (self.start + self.products.total * variance / 2) / self.total

    def tail(self, rarity: float) -> float:
        """The least of Theorems 3 and 5, where they apply."""
        symbols = self.symbols
        require_pathwise(symbols)
        squares = self.factors * light_sigma(symbols) ** 2
        base = self.start + squared_noise(symbols, rarity, self.products, squares / 2)
        Delta = first_error(symbols)
        forms = [self._on_any_set(rarity, base, Delta)] if self.convex else []
        if is_bounded(symbols) or not forms:
            noise = noise_on_set(symbols)
            forms.append(self._tail(rarity, base, Delta, noise))
            if mu := modulus(symbols):
                # Near the solution the oracle's share of the variance shrinks with the error too.
                J = noise.J + 2 * np.max(light_sigma(symbols)) ** 2 / mu
                forms.append(self._pair(rarity, base, Delta, noise.scale, J, 0.0))
        return min(forms) / self.total

    def _tail(self, rarity: float, base: float, Delta: float, noise: StepNoise) -> float:
        """The better of the two pairs of Theorem 3 that need no strong convexity."""
        return min(
            self._pair(rarity, base, Delta, noise.scale, noise.J, noise.oracle),
            self._pair(rarity, base, Delta, noise.scale, 0.0, noise.whole),
        )

    def _pair(
        self, rarity: float, base: float, Delta: float, scale: float, j: float, v: float
    ) -> float:
        """Theorem 3, if the variance of a step is at most `b (j e + v)`."""
        b = self.symbols.b
        variance = b * v * self.t.squares
        feedback = 0.0
        if j > 0:
            if math.isinf(Delta) or math.isinf(self.tau):
                return math.inf
            variance += b * j * self.first**2 * Delta
            feedback = b * j * max(self.tau, self.t.largest / 2) / 2
        return self_bounded(rarity, base + rarity * scale * self.t.largest, variance, feedback)

    def _on_any_set(self, rarity: float, base: float, Delta: float) -> float:
        """Theorem 5: a run that keeps within its bound never strays far from the solution."""
        symbols = self.symbols
        b, m = symbols.b, symbols.blocks_per_step
        sigma = np.sqrt(self.factors) * light_sigma(symbols)
        H = np.sqrt(self.factors) * sampled_steepness(symbols)
        L = np.max(self.factors * symbols.L) if b > m else 0.0
        scale = np.max(H + sigma / 3)
        steepest = np.max(H)
        oracle = np.max(sigma**2)
        whole = np.max(sigma**2 + H**2)

        # Start where the pair without J, which grows as the root of the bound, equals the bound.
        growth = rarity * math.sqrt(b * m / 2) * scale * self.t.largest
        growth += math.sqrt(rarity * m * whole * self.t.squares)
        bound = (growth + math.sqrt(base + growth**2)) ** 2
        for _ in range(_ROUNDS):
            radius = math.sqrt(2 * bound * m / b)
            noise = StepNoise(
                scale=b * scale * radius,
                J=2 * L * radius**2 + steepest * radius,
                oracle=oracle * radius**2,
                whole=whole * radius**2,
            )
            bound = min(bound, self._tail(rarity, base, Delta, noise))
        return bound
