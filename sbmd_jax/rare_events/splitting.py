"""Subset simulation (Au and Beck, 2001), in NumPy, for any function of a row of seeds.

A particle is a row of seeds, and so a run. At each level the half of the particles with the
smaller errors is replaced by copies of the others. The copies then move: some of their seeds are
redrawn, and the change stands if the error stays above the level. The particles form replicates
that share the levels and the tuning but never a particle, so that their spread measures the error
of the estimate, whatever the correlation within each.
"""

from collections.abc import Callable
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from sbmd_jax.reports.estimates import Estimate, proportion

REPLICATES = 16
CONFIDENCE = 0.95
#: The most memory that a particle takes for each of its seeds, while it moves.
BYTES_PER_SEED = 20
#: The share of moves that should be accepted.
_ACCEPTANCE = 0.35
#: Copies move until the rank correlation of their errors with their parents' is this low.
_CORRELATION = 0.15
_MOST_MOVES = 20
#: The replicates' standard deviation over their mean, beyond which a few of them carry the mean.
_MOST_SPREAD = 1.0
#: The quantiles of a level's errors that become points of the curve, evenly spaced in log tail.
_POINTS = 1 - 0.5 ** (np.arange(4) / 4)


class Curve(NamedTuple):
    """`P(error >= threshold)` at increasing thresholds, with a pointwise 95% confidence band."""

    thresholds: np.ndarray
    probabilities: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Population:
    """Particles drawn from the runs whose error is above a level that rises.

    Args:
        evaluate: `rows of seeds -> errors`, with infinity for a run that fails.
        rng: The source of the seeds and of the moves.
        size: The number of particles in each replicate.
        width: The number of seeds in a particle.

    Attributes:
        errors: The particles' errors, as replicates x size.
        weights: Each replicate's estimate of the chance of being above the level. It is zero for
            one that has died out.
    """

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], np.ndarray],
        rng: np.random.Generator,
        size: int,
        width: int,
    ) -> None:
        self._evaluate, self._rng, self._share = evaluate, rng, 0.5
        self._seeds = rng.integers(2**32, size=(REPLICATES * size, width), dtype=np.uint32)
        self.errors = evaluate(self._seeds).reshape(REPLICATES, size)
        self.weights = np.ones(REPLICATES)

    @property
    def living(self) -> np.ndarray:
        """The sorted errors of the replicates that have not died out."""
        return np.sort(self.errors[self.weights > 0], axis=None)

    def tail(self, threshold: float) -> np.ndarray:
        """Each replicate's estimate of `P(error >= threshold)`, for one above the level."""
        return self.weights * (self.errors >= threshold).mean(axis=1)

    def quantile(self, probability: float) -> float:
        """The largest error whose estimated tail is at least `probability`."""
        order = np.argsort(-self.errors, axis=None)
        mass = np.cumsum(self.weights[order // self.errors.shape[1]]) / self.errors.size
        return float(self.errors.flat[order[np.searchsorted(mass, min(probability, mass[-1]))]])

    def rise(self, lowest: float) -> None:
        """Replace the particles whose error is below `lowest`."""
        self.weights = self.tail(lowest)
        size, copies, parents = self.errors.shape[1], [], []
        for replicate in np.flatnonzero(self.weights):
            kept = self.errors[replicate] >= lowest
            copies.append(replicate * size + np.flatnonzero(~kept))
            # Every survivor gets the same number of copies, give or take one.
            survivors = self._rng.permutation(replicate * size + np.flatnonzero(kept))
            parents.append(np.resize(survivors, len(copies[-1])))
        to, source = np.concatenate(copies), np.concatenate(parents)
        if len(to):
            seeds, errors = self._seeds[source], self.errors.flat[source]
            level = self.errors[self.errors < lowest].max()
            self._mix(seeds, errors, level)
            self._seeds[to], self.errors.flat[to] = seeds, errors

    def _mix(self, seeds: np.ndarray, errors: np.ndarray, level: float) -> None:
        """Move particles in place, by Metropolis steps that keep them above `level`."""
        from scipy.stats import rankdata

        def centred_ranks() -> np.ndarray:
            return rankdata(errors) - (len(errors) + 1) / 2

        rng, (count, width), before = self._rng, seeds.shape, centred_ranks()
        for _ in range(_MOST_MOVES):
            redrawn = rng.integers(2**16, size=seeds.shape, dtype=np.uint16) < self._share * 2**16
            redrawn[np.arange(count), rng.integers(width, size=count)] = True
            # One fresh seed serves a whole row, because each step hashes it with its own number.
            fresh = rng.integers(2**32, size=(count, 1), dtype=np.uint32)
            proposals = np.where(redrawn, fresh, seeds)
            proposed = self._evaluate(proposals)
            accepted = proposed > level
            seeds[accepted], errors[accepted] = proposals[accepted], proposed[accepted]
            growth = np.exp(2 * (accepted.mean() - _ACCEPTANCE))
            self._share = float(np.clip(self._share * growth, 0.1 / width, 1))
            after = centred_ranks()
            if (before * after).sum() < _CORRELATION * np.sqrt(
                (before**2).sum() * (after**2).sum()
            ):
                return


def split(
    population: Population, threshold: float | None, min_probability: float
) -> tuple[Curve, str]:
    """Raise the level to `threshold`, or if that is None until the tail is `min_probability`.

    Returns:
        The curve as far as it can be trusted, and why it ends there: `"ok"` (its last point is
        the target), `"tied"`, `"too_rare"` or `"stalled"`.
    """
    goal = np.inf if threshold is None else threshold
    points: dict[float, np.ndarray] = {}
    while True:
        errors = population.living
        # The next level keeps the errors above the median, or the largest if those tie with it.
        above = errors[errors > errors[(len(errors) - 1) // 2]]
        lowest = float(above[0] if len(above) else errors[-1])
        weights = population.tail(lowest)
        if threshold is None and weights.mean() <= min_probability:
            goal = population.quantile(min_probability)
        for error in np.quantile(errors, _POINTS, method="lower").tolist():
            if error < goal:
                points[error] = population.tail(error)
        if goal <= lowest:
            ending, points[goal] = "ok", population.tail(goal)
        elif lowest == errors[0]:
            ending = "tied"
        elif _disagree(weights):
            ending = "stalled"
            points = dict(takewhile(lambda point: not _disagree(point[1]), points.items()))
        elif weights.mean() < min_probability:
            ending, points[lowest] = "too_rare", weights
        else:
            population.rise(lowest)
            continue
        thresholds = np.array(sorted(points))
        estimates = np.array([points[error] for error in thresholds])
        return Curve(thresholds, *pool(estimates, population.errors.size)), ending


def _disagree(estimates: np.ndarray) -> bool:
    return bool(estimates.std(ddof=1) > _MOST_SPREAD * estimates.mean())


def relative_variances(estimates: np.ndarray) -> np.ndarray:
    """Of each row of replicates."""
    return (estimates / estimates.mean(axis=1, keepdims=True)).var(axis=1, ddof=1)


def pool(
    estimates: np.ndarray, num_particles: int, variances: np.ndarray | None = None
) -> Estimate:
    """The mean of each row of replicates, with its confidence interval.

    This is Clopper and Pearson's interval for the number of independent runs that would be as
    precise as the replicates are, reduced because their variance is itself an estimate. Unlike
    Student's interval it stays within (0, 1), and it leans upwards as the estimates do.
    `variances` replace the rows' own `relative_variances`.
    """
    from scipy import stats

    mean, side = estimates.mean(axis=1), (1 - CONFIDENCE) / 2
    widening = (stats.t.isf(side, REPLICATES - 1) / stats.norm.isf(side)) ** 2
    variances = relative_variances(estimates) if variances is None else variances
    relative = widening * variances / REPLICATES
    # Replicates can agree by chance or by ties, but no more precisely than independent particles.
    hits = num_particles * np.maximum(mean, 0.5)
    hits = np.minimum(hits, np.divide(1 - mean, relative, out=hits.copy(), where=relative > 0))
    # Below 1e-6 the binomial count is a Poisson one, whose interval is proportional to the mean.
    scale = np.minimum(mean / 1e-6, 1)
    _, low, high = proportion(hits, hits * (scale / mean), CONFIDENCE)
    return Estimate(mean, low * scale, high * scale)
