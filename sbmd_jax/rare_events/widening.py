"""Importance sampling of single draws, for errors that hang on one step.

Between two checkpoints a share of the particles has one *wide* step, whose variates come
from a law with far more mass at the extremes. Every particle is then weighted by its density over
that of the whole mixture. The weight is at most `1 / (1 - share)`, so widening does little harm
where it is not needed (Hesterberg, 1995, "Weighted average importance sampling and defensive
mixture distributions").

A wide step is one of three kinds:

- *far*: one variate is uniform on `[-reach, reach]`. This finds a heavy tail's one huge draw.
- *central*: one variate is log-uniformly near zero, for samplers that divide by a draw.
- *scaled*: all variates are multiplied by one factor, for a step that is large as a whole.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base import variates

#: How often a wide step is of each kind.
_FAR, _CENTRAL, _SCALED = 0.4, 0.1, 0.5
_ALL = -1
_GOLDEN = (5**0.5 - 1) / 2
#: The logarithm of a number that float32 can still sum many times.
_LOG_HUGE = 70.0


class WideSteps(NamedTuple):
    """Each particle's wide step (-1 for none), its variate (-1 for all), and that one's value."""

    step: Any
    variate: Any
    value: Any


class Widener(NamedTuple):
    """The wide law of one sampler.

    Attributes:
        spacings: For each variate, the spacing of the values of its uniform draw, or else 0.
        gamma_tables: What `variates.from_variates` needs.
        reach: The largest value of a far variate. A central one is at least `exp(-reach^2 / 2)`.
    """

    spacings: Any
    gamma_tables: tuple[Any, ...]
    reach: Any

    @classmethod
    def of(cls, survey: variates.Survey, num_steps: int, probability: float) -> "Widener":
        """One that reaches every draw which a run makes with more than this probability."""
        from scipy.special import ndtri

        rarest = probability / (100 * num_steps * max(len(survey.spacings), 1))
        reach = min(-float(ndtri(rarest)), variates.LARGEST - 0.5)
        return cls(survey.spacings, survey.gamma_tables, reach)

    @property
    def num_variates(self) -> int:
        return len(self.spacings)

    def plan(
        self, rng: np.random.Generator, shape: tuple[int, int], steps: range, share: float
    ) -> WideSteps:
        """A wide step among `steps` for this share of replicates x particles."""
        if not self.num_variates:
            return no_wide_steps(shape)
        # Neighbours have like scores. A lattice widens an even share of every neighbourhood, so
        # that none gains or loses weight by chance.
        lattice = (rng.random((shape[0], 1)) + _GOLDEN * np.arange(shape[1])) % 1
        chosen = lattice < share
        kind = lattice[chosen] / share
        signed = rng.uniform(-1, 1, len(kind))
        central = np.sign(signed) * np.exp(-np.abs(signed) * self.reach**2 / 2)
        one = rng.integers(self.num_variates, size=len(kind))

        wide = no_wide_steps(shape)
        wide.step[chosen] = rng.integers(steps.start, steps.stop, len(kind))
        wide.variate[chosen] = np.where(kind < _FAR + _CENTRAL, one, _ALL)
        wide.value[chosen] = np.where(kind < _FAR, self.reach * signed, central)
        return wide

    def draw(self, key: jax.Array, step: jax.Array, wide: WideSteps) -> jax.Array:
        """The variates of one step, as variates x particles."""
        z = jax.random.normal(key, (self.num_variates, len(wide.step)))
        if not self.num_variates:
            return z
        is_wide = step == wide.step
        z = jnp.where(is_wide & (wide.variate == _ALL), self._variance**0.5 * z, z)
        z = jnp.where(is_wide & (wide.variate == jnp.arange(len(z))[:, None]), wide.value, z)
        return jnp.clip(z, -variates.LARGEST, variates.LARGEST)

    def batch(self, sample: variates.Sampler, key: jax.Array, z: jax.Array) -> Any:
        """The batch of one particle's variates."""
        return variates.from_variates(sample, key, z, self.gamma_tables)

    def weights(self, mean_ratio: np.ndarray, share: float) -> np.ndarray:
        """The factor on each particle's weight, from the mean of `density_ratio` over its steps."""
        if not self.num_variates:
            return np.ones_like(mean_ratio)
        return 1 / (1 - share + share * mean_ratio)

    def at_resolution(self, wide: WideSteps) -> np.ndarray:
        """Who drew a uniform number that is the last one before 0, 1 / 2 or 1."""
        from scipy.special import ndtr

        if not np.any(self.spacings):
            return np.zeros(wide.step.shape, bool)
        tail = ndtr(-np.abs(wide.value))
        return (wide.variate != _ALL) & (np.minimum(tail, 0.5 - tail) < self.spacings[wide.variate])

    @property
    def _variance(self) -> float:
        """Of a scaled variate. It moves the sum of squares by seven standard deviations."""
        return 1 + 7 * (2 / self.num_variates) ** 0.5

    def density_ratio(self, z: jax.Array) -> jax.Array:
        """For each particle, the density of a wide step's variates over that of a plain one's."""
        if not self.num_variates:
            return jnp.zeros(z.shape[1])
        size, depth = jnp.abs(z), self.reach**2 / 2
        far = jnp.where(size <= self.reach, _FAR / (2 * self.reach), 0)
        is_central = (size <= 1) & (size >= jnp.exp(-depth))
        central = jnp.where(is_central, _CENTRAL / (2 * depth * size), 0)
        single = (far + central) * (2 * np.pi) ** 0.5 * jnp.exp(jnp.minimum(z**2 / 2, _LOG_HUGE))
        log_scaled = ((1 - 1 / self._variance) * z**2 - np.log(self._variance)).sum(axis=0) / 2
        return single.mean(axis=0) + _SCALED * jnp.exp(jnp.minimum(log_scaled, _LOG_HUGE))


def no_wide_steps(shape: tuple[int, int]) -> WideSteps:
    return WideSteps(np.full(shape, -1), np.full(shape, _ALL), np.zeros(shape))
