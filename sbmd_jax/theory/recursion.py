"""Bounds for any steps with any weights: Theorem 4 of docs/proofs.md.

The proof weighs the divergence after step k by a number `w_k`, found backwards from the last
step. For both algorithms, and for each of a few rows of coefficients, these numbers must obey

    w_k >= lambda floor
    w_{k-1} >= w_k + curvature w_k^2 / (1 - c gamma_k w_k) + slope w_k + lambda push

Every `lambda > 0` gives a tail bound. The mean bound is the case without curvature.
"""

import contextlib
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from sbmd_jax.theory.algorithm1 import noise_scale
from sbmd_jax.theory.algorithm2 import mean_variance, noise_on_set
from sbmd_jax.theory.bernstein import Sizes, squared_noise
from sbmd_jax.theory.gradient_sizes import plain_size
from sbmd_jax.theory.hypotheses import first_error, largest_error, light_M, light_sigma, modulus
from sbmd_jax.theory.segments import Formula, Segments, Steps, Tabulated
from sbmd_jax.theory.smoothness import smoothness
from sbmd_jax.theory.symbols import NoBoundError, Symbols

#: The lambdas of the first pass, as shares of one that is surely too large.
_WIDE = np.geomspace(1, 2.0**-48, 96)
#: Those of the second, as multiples of the largest that the first found to work.
_NARROW = np.geomspace(1 / 32, 3, 160)
#: The first pass only looks for the range of lambda, and takes this many segments as one.
_MERGED = 8
#: The relative slack of an inequality that a computed root meets with equality.
_ROUNDING = 1e-12
#: Far enough back, strong convexity takes w below this, where it soon loses its digits.
_TINY = 1e-290


class _Martingale(NamedTuple):
    """The constants of the martingale. All are zero for a bound on the mean.

    Attributes:
        scale: The size of one step's term, the proofs' c.
        squares: Each block's `M_i^2`, or its light-tailed `sigma_i^2` for Algorithm 2.
        variance: The variance of a step is at most twice this times the proofs' U.
        J: As in `algorithm2.StepNoise`, times the blocks of a step.
    """

    scale: float = 0.0
    squares: Any = 0.0
    variance: float = 0.0
    J: float = 0.0


class _Pass(NamedTuple):
    """The result of the recursion, for each lambda. It is NaN for one that is too large.

    Attributes:
        trials: The lambdas.
        w: Its last value.
        products: The factors on the steps' squared gradients or squared noise.
        largest: The largest `gamma_k w_k`.
    """

    trials: np.ndarray
    w: np.ndarray
    products: Sizes
    largest: np.ndarray


@dataclasses.dataclass(frozen=True)
class Recursion:
    """Theorem 4 for one rule over one horizon.

    Attributes:
        symbols: The problem's constants.
        steps: The steps and the weights.
        composite: Whether this is Algorithm 2, which weighs the point that a step reaches. Its
            steps must be at most `1 / (2 v)`.
        factors: Each block's factor on the step.
    """

    symbols: Symbols
    steps: Formula | Tabulated
    composite: bool = False
    factors: Any = 1.0

    def mean(self) -> float:
        """The bound on the mean error, which needs neither light tails nor a bounded set."""
        return self._mean

    def tail(self, rarity: float) -> float:
        """The error that is exceeded with a probability of at most `exp(-rarity)`."""
        noise = self._noise
        if noise.scale == 0:  # Nothing is random.
            return self._mean
        segments, passes = self._passes
        bounds = []
        for found in passes:
            with np.errstate(all="ignore"):
                bound = self._start(found, segments, noise) + rarity
                bound += squared_noise(self.symbols, rarity, found.products, noise.squares / 2)
                allowed = found.largest * (noise.scale + self.symbols.rho * noise.J / 4) < 1
                bounds.append(np.where(allowed, bound / found.trials, np.nan))
        return self._least(np.concatenate(bounds), segments)

    @functools.cached_property
    def _mean(self) -> float:
        symbols = self.symbols
        if self.composite:
            variance = mean_variance(symbols, self.factors)
        else:
            variance = symbols.total(self._squares(plain_size(symbols)))
        segments = self._segments(_Martingale())
        (found,) = _search(segments.counts.tobytes(), segments.worst.tobytes(), 0.0)
        with np.errstate(all="ignore"):
            start = self._start(found, segments, _Martingale())
            bound = start + found.products.total * variance / 2
        return self._least(bound, segments)

    @functools.cached_property
    def _noise(self) -> _Martingale:
        symbols, crowding = self.symbols, self.symbols.crowding
        if not self.composite:
            scale, squares = noise_scale(symbols) / 3, self._squares(light_M(symbols))
            return _Martingale(
                scale, symbols.sampling.stretch * squares, crowding * np.max(squares)
            )
        noise, squares = noise_on_set(symbols), self._squares(light_sigma(symbols))
        variance = crowding * np.max(squares)
        return _Martingale(float(noise.scale), squares, variance, crowding * noise.J)

    @functools.cached_property
    def _passes(self) -> tuple[Segments, tuple[_Pass, ...]]:
        segments = self._segments(self._noise)
        arrays = segments.counts.tobytes(), segments.worst.tobytes()
        return segments, _search(*arrays, self._noise.scale)

    def _squares(self, sizes: Any) -> Any:
        """Those of the blocks that are drawn, once each block's norm is scaled to its step."""
        return np.where(self.symbols.p > 0, self.factors * sizes**2, 0)

    @functools.cached_property
    def _mu(self) -> float:
        """The modulus of strong convexity, once each block's norm is scaled to its step."""
        factors = np.asarray(self.factors)
        return modulus(self.symbols) * factors.min(where=factors > 0, initial=factors.max())

    @functools.cached_property
    def _ratios(self) -> list[float]:
        """The least and the largest ratio of a divergence to half the squared distance."""
        return sorted({1.0, float(self.symbols.geometry.Q.max())})

    def _segments(self, noise: _Martingale) -> Segments:
        """The coefficients are gamma, the floor, the factor from w to the squared noise, and
        then the curvature, the slope and the push of each row."""
        rows = self._rows_of_algorithm2 if self.composite else self._rows_of_algorithm1
        return self.steps.segments(functools.partial(rows, noise))

    def _rows_of_algorithm1(self, noise: _Martingale, steps: Steps) -> np.ndarray:
        p = self.symbols.p
        gamma, theta = steps.stepsize, steps.weight
        pull = self._mu * p.min(where=p > 0, initial=1)
        curvature = noise.variance * gamma**2
        row = np.array([curvature, -2 * pull * gamma, pull * theta])
        rows = [row / ratio for ratio in self._ratios]
        return np.vstack([gamma, theta / gamma, gamma**2, *rows])

    def _rows_of_algorithm2(self, noise: _Martingale, steps: Steps) -> np.ndarray:
        rho, mu = self.symbols.rho, self._mu
        L = np.max(self.factors * smoothness(self.symbols))
        gamma, theta = steps.stepsize, steps.previous_weight
        # The first step has none before it to hand its terms to. They go to `_start`.
        handed = steps.previous_stepsize > 0
        before = np.where(handed, steps.previous_stepsize, 1)
        # One row makes room for the error before the step, and the others for its divergence.
        share = handed / (rho * before)
        curvature = share * rho * noise.J * gamma**2 / 2
        rows = [(curvature, share * (rho - 1) * gamma - handed, share * theta)]
        for ratio in self._ratios:
            share = handed / (ratio + mu * before)
            curvature = (noise.variance + mu * noise.J / 2) * gamma**2
            slope = mu * (gamma * (rho - 2) / rho - before)
            rows.append((share * curvature, share * slope, share * mu * theta / rho))
        return np.vstack([gamma, steps.weight / (rho * gamma), gamma**2 / (1 - gamma * L), *rows])

    def _start(self, found: _Pass, segments: Segments, noise: _Martingale) -> np.ndarray:
        """The terms for the divergence from the start to a solution, and for its error."""
        symbols = self.symbols
        factors = np.where(np.asarray(self.factors) > 0, self.factors, 1)
        divergence = symbols.divergence(symbols.over_p(1 / factors))
        if not self.composite:
            # The divergence is known only from above, so a negative factor counts as zero.
            return np.maximum(found.w, 0) * divergence
        rho = symbols.rho
        s = segments.worst[0, 0] * found.w
        psi = s**2 / (1 - s * noise.scale)
        growth = psi * noise.variance - s * self._mu / rho
        start = (found.w + np.maximum(growth, growth / self._ratios[-1])) * divergence
        if rho > 1:
            start += ((rho - 1) * s + psi * rho * noise.J / 2) * symbols.Delta
        return start

    def _least(self, bounds: np.ndarray, segments: Segments) -> float:
        """The best of these bounds on the weighted sum of the errors, as one on the output's."""
        bound = bounds.min(where=np.isfinite(bounds), initial=math.inf)
        if segments.waiting:
            bound += segments.waiting * first_error(self.symbols)
        if segments.idle:
            cap = math.inf
            with contextlib.suppress(NoBoundError):
                cap = largest_error(self.symbols)
            bound += segments.idle * cap
        if math.isinf(bound):
            raise NoBoundError(
                "These steps and weights have no finite bound. On an unbounded set, a step of "
                "size zero may have no weight; and steps may not jump up and down too wildly."
            )
        return float(bound / segments.total)


# The arrays come as bytes, so that the same run at another probability finds its passes here.
@functools.lru_cache(maxsize=8)
def _search(count_bytes: bytes, worst_bytes: bytes, scale: float) -> tuple[_Pass, ...]:
    """A pass over a wide range of lambda, and one near the largest that works."""
    counts = np.frombuffer(count_bytes)
    worst = np.frombuffer(worst_bytes).reshape(-1, len(counts))
    if scale == 0:  # For the mean, any lambda is as good as another.
        return (_backwards(counts, worst, scale, np.ones(1)),)
    too_large = 1 / (scale * (np.max(worst[0] * worst[1]) or 1))

    def passes(merged: int) -> tuple[_Pass, _Pass]:
        first = np.union1d(0, np.arange(1, len(counts), merged))
        coarse = np.add.reduceat(counts, first), np.maximum.reduceat(worst, first, axis=1)
        wide = _backwards(*coarse, scale, too_large * _WIDE)
        largest = wide.trials.max(where=np.isfinite(wide.w), initial=wide.trials[-1])
        return wide, _backwards(counts, worst, scale, largest * _NARROW)

    wide, narrow = passes(_MERGED)
    # Merging can mislead, as when the steps jump. Then the largest lambda tried still works.
    return passes(1) if np.isfinite(narrow.w[-1]) else (wide, narrow)


def _backwards(counts: np.ndarray, worst: np.ndarray, scale: float, trials: np.ndarray) -> _Pass:
    """Run the recursion for all lambdas at once.

    Within a segment w is a line in k. If that rises enough at both of its ends then, by
    convexity, it does in between.
    """
    # The axes are the segment, the row where there is one, and lambda.
    gamma, floor, product = worst[:3, :, None]
    floor = floor * trials
    count = counts[:, None]
    curvature, slope, push = (count[:, None] * worst[3 + n :: 3].T[..., None] for n in range(3))
    gains = _Gain(curvature, scale * gamma[:, None], slope, push * trials)
    late, early = np.empty((2, *floor.shape))
    w = np.zeros(len(trials))
    with np.errstate(all="ignore"):
        # A row with so steep a slope settles within its segment, and a line would overshoot.
        settles = (slope < -1) & (count[:, None] > 1)
        least = np.maximum(floor, np.where(settles, gains.root(0, 0), 0).max(axis=1))
        for j in reversed(range(len(counts))):
            gain = _Gain(*(part[j] for part in gains))
            late[j] = w = np.maximum(w, least[j])
            rows = w + gain.at(w)
            if counts[j] > 1:
                rows = np.maximum(np.maximum(rows, floor[j]), gain.root(-1, w))
            early[j] = w = functools.reduce(np.maximum, rows)

        rise = early - late
        slack = _ROUNDING * (1 + abs(slope).max(axis=1)) * (late + abs(early) + _TINY)
        holds = (count == 1) | (gains.at(early[:, None]).max(axis=1) <= rise + slack)
        inner = rise * (1 - 1 / count)  # from the segment's last step to its first
        peak = late + np.maximum(inner, 0)
        total = (count * product * (late + inner / 2)).sum(axis=0)
        products = Sizes.at_most(total, (product * peak).max(axis=0))
        largest = (gamma * peak).max(axis=0)
    return _Pass(trials, np.where(holds.all(axis=0), w, np.nan), products, largest)


class _Gain(NamedTuple):
    """How much each row asks w to rise over a segment: a convex function of w."""

    curvature: np.ndarray
    scale: np.ndarray
    slope: np.ndarray
    push: np.ndarray

    def at(self, w: np.ndarray) -> np.ndarray:
        return (self.curvature * w / np.maximum(1 - self.scale * w, 0) + self.slope) * w + self.push

    def root(self, tilt: float, shift: Any) -> np.ndarray:
        """The least w with `at(w) + tilt w + shift = 0`, which is a quadratic equation."""
        slope = self.slope + tilt
        push = self.push + shift
        scaled = self.scale * push
        discriminant = (slope + scaled) ** 2 - 4 * self.curvature * push
        return 2 * push / (scaled - slope + np.sqrt(discriminant))
