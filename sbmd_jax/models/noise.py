"""The noise that the synthetic problems add to a gradient, and the constants that it earns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from sbmd_jax._base.pytree import Struct, static
from sbmd_jax.problem.constants import Constants

#: The heavy noise has moments of every order below this one.
_TAIL_INDEX = 2.5


class AddedNoise(Struct):
    """`size` independent, symmetric entries whose standard deviation is `scale`.

    `law` is `"coin"` (plus or minus `scale`), `"gaussian"`, or `"heavy"` (a Pareto law).
    """

    scale: float
    size: int = static()
    law: str = static()

    def draw(self, key: jax.Array) -> jax.Array:
        if self.law == "gaussian":
            return self.scale * jax.random.normal(key, (self.size,))
        # Shifting by half the spacing makes the draw symmetric, and keeps it away from zero.
        shift = jnp.finfo(jnp.result_type(float)).eps
        uniform = 2 * jax.random.uniform(key, (self.size,)) - 1 + shift
        if self.law == "coin":
            return self.scale * jnp.sign(uniform)
        pareto = jnp.sign(uniform) * jnp.abs(uniform) ** (-1 / _TAIL_INDEX)
        return self.scale * (1 - 2 / _TAIL_INDEX) ** 0.5 * pareto

    def constants(self, slope: float, **others: Any) -> Constants:
        """The constants of a gradient with entries of at most `slope`, plus this noise."""
        sigma = self.scale * self.size**0.5
        if self.law == "coin" or self.scale == 0:
            M = (slope + self.scale) * self.size**0.5
            others |= {"light_sigma": sigma, "bounded_noise": True}
            return Constants(M=M, sigma=sigma, light_tails=True, **others)
        mean_square = self.size * (slope**2 + self.scale**2)
        if self.law == "heavy":
            return Constants(M=mean_square**0.5, sigma=sigma, **others)
        M = self._light_square(slope, mean_square) ** 0.5
        light_sigma = self.scale * (-2 / np.expm1(-2 / self.size)) ** 0.5
        return Constants(M=M, sigma=sigma, light_sigma=light_sigma, light_tails=True, **others)

    def _light_square(self, slope: float, mean_square: float) -> float:
        """The least `M^2` with `E exp(|G|^2 / M^2) <= e` under normal noise."""
        variance = self.scale**2

        def excess(square: float) -> float:  # from the moments of a non-central chi-squared law
            entry = slope**2 / (square - 2 * variance) - np.log1p(-2 * variance / square) / 2
            return self.size * entry - 1

        low = max(mean_square, 2 * variance * (1 + 1e-9))
        high = 2 * (mean_square + variance)
        return optimize.brentq(excess, low * (1 - 1e-12), high) * (1 + 1e-9)
