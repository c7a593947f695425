"""The true quantiles of the error on the hard instances: exact laws, and importance sampling.

The runs here are plain NumPy, with the steps of the corollaries written out, so that they share
nothing with the bounds. The sampler loads each coin towards a large error and weighs the run by
the exact likelihood ratio. A poor guide thus widens its interval, but cannot bias it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import sbmd_jax as sbmd

#: The log of how promising a run is after step k: `(k, entry, that entry's average so far)`.
Guide = Callable[[int, np.ndarray, np.ndarray], np.ndarray]
#: Makes the guide that aims at the quantile of a probability.
Guides = Callable[[float], Guide]


class Walk(NamedTuple):
    """A default rule on blocks of one entry, whose noise is a coin.

    Attributes:
        num_blocks: The number of entries.
        stepsizes: The steps.
        weights: Those of the start and of each step's result. They sum to 1.
        gradient: The exact gradient of an entry.
        error: The error of each row of outputs.
        size: The size of the coin.
        signs: Whether the coin is the whole gradient, and not added to it.
        start: Every entry's start.
        limit: How far from zero an entry may go.
    """

    num_blocks: int
    stepsizes: np.ndarray
    weights: np.ndarray
    gradient: Callable[[np.ndarray], np.ndarray]
    error: Callable[[np.ndarray], np.ndarray]
    size: float
    signs: bool
    start: float = 0.0
    limit: float = 1.0

    def outcomes(self, k: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where step k takes these entries for the coins 1 and -1, and the chance of each."""
        coins = np.array([[1.0], [-1.0]])
        slope = self.gradient(x)
        grad = self.size * coins + (0 if self.signs else slope)
        chances = (1 + coins * (slope / self.size if self.signs else 0 * x)) / 2
        return np.clip(x - self.stepsizes[k] * grad, -self.limit, self.limit), chances


class Runs(NamedTuple):
    """Loaded runs: each one's error and likelihood ratio, and the draws of the first."""

    errors: np.ndarray
    ratios: np.ndarray
    blocks: np.ndarray
    coins: np.ndarray

    def quantile(self, probability: float) -> sbmd.Estimate:
        """The error that is exceeded with this probability, and a 95% interval."""
        order = np.argsort(-self.errors)
        shares = self.ratios[order] / len(order)
        tail = np.cumsum(shares)
        place = np.searchsorted(tail, probability)
        if not 20 <= place < len(order) - 20:
            raise RuntimeError(f"The runs missed the quantile at {probability:g}.")
        margin = 1.96 * np.linalg.norm(shares[: place + 1])
        levels = probability + np.array([0, margin, -margin])
        return sbmd.Estimate(*np.interp(levels, tail, self.errors[order]))


def sample(walk: Walk, guide: Guide, num_runs: int, seed: int = 0) -> Runs:
    rng = np.random.default_rng(seed)
    runs = np.arange(num_runs)
    x = np.full((num_runs, walk.num_blocks), walk.start)
    sums = np.zeros_like(x)
    counted = np.zeros_like(x)  # the weight that `sums` holds
    log_ratios = np.zeros(num_runs)
    blocks, coins = [], []
    for k, so_far in enumerate(np.cumsum(walk.weights[:-1])):
        at = runs, rng.integers(walk.num_blocks, size=num_runs)
        sums[at] += (so_far - counted[at]) * x[at]
        counted[at] = so_far
        moved, chances = walk.outcomes(k, x[at])
        promise = guide(k, moved, sums[at])
        loaded = chances * np.exp(promise - promise.max(axis=0))
        loaded /= loaded.sum(axis=0)
        side = (rng.random(num_runs) >= loaded[0]).astype(int)
        log_ratios += np.log(chances[side, runs] / loaded[side, runs])
        x[at] = moved[side, runs]
        blocks.append(at[1][0])
        coins.append(1.0 - 2 * side[0])
    errors = walk.error(sums + (1 - counted) * x)
    return Runs(errors, np.exp(log_ratios), np.array(blocks), np.array(coins))


def true_quantile(walk: Walk, guides: Guides, probability: float, num_runs: int) -> sbmd.Estimate:
    """A quantile, from runs whose guide a few trial runs have aimed at it."""
    aim = probability
    for seed in (1, 2, 3):
        trial = sample(walk, guides(aim), num_runs // 4, seed)
        reached = np.mean(trial.ratios * (trial.errors >= np.median(trial.errors)))
        miss = np.log(probability) / np.log(min(reached, 0.5))
        if 0.8 < miss < 1.25:
            break
        aim **= np.clip(miss, 0.5, 2)
    return sample(walk, guides(aim), num_runs).quantile(probability)


def _weights(weights: np.ndarray, composite: bool) -> np.ndarray:
    """Algorithm 1 leaves out the last point, and Algorithm 2 the first."""
    return np.pad(weights / weights.sum(), (1, 0) if composite else (0, 1))


def ramp_walk(composite: bool, num_blocks: int, num_steps: int, slope: float) -> Walk:
    """Cor 2.2a, or Cor 3.2, on `models.ramp`."""
    stepsize = (num_blocks / num_steps / (2 if composite else 1)) ** 0.5
    return Walk(
        num_blocks,
        stepsizes=np.full(num_steps, stepsize),
        weights=_weights(np.ones(num_steps), composite),
        gradient=lambda x: np.full_like(x, slope),
        error=lambda x: slope * (x + 1).sum(axis=1),
        size=1.0,
        signs=not composite,
    )


def ramp_guides(walk: Walk) -> Guides:
    """The moment function of what an entry will still add to the error, found backwards."""
    grid = np.linspace(-1, 1, 1 + 3 * round(2 / walk.stepsizes[0]))
    moved, chances = walk.outcomes(0, grid)

    def log_moments(tilt: float) -> np.ndarray:
        table = np.ones((len(walk.weights), len(grid)))
        ahead = table[-1]
        for k in reversed(range(len(table))):
            table[k] = ahead * np.exp(tilt * walk.weights[k] * (grid + 1))
            visited = (chances * np.interp(moved, grid, table[k])).sum(axis=0)
            ahead = table[k] + (visited - table[k]) / walk.num_blocks
        return np.log(table)

    tilts = np.geomspace(0.25, 128, 19)
    cumulants = np.array([np.interp(0, grid, log_moments(tilt)[0]) for tilt in tilts])
    entropies = walk.num_blocks * (tilts * np.gradient(cumulants, tilts) - cumulants)

    def guide(probability: float) -> Guide:
        # The tilt whose relative entropy is that of a normal law shifted to this quantile.
        table = log_moments(np.interp(stats.norm.isf(probability) ** 2 / 2, entropies, tilts))
        return lambda k, x, _: np.interp(x, grid, table[k + 1])

    return guide


def bowl_walk(composite: bool, num_blocks: int, num_steps: int) -> Walk:
    """Cor 2.5, or Cor 3.4, on `models.bowl`."""
    k = np.arange(1.0, num_steps + 1)
    return Walk(
        num_blocks,
        stepsizes=2 * num_blocks / (k + (4 * num_blocks if composite else 1)),
        weights=_weights(k + 3 * num_blocks * composite, composite),
        gradient=lambda x: x,
        error=lambda x: (x**2).sum(axis=1) / 2,
        size=3.0,
        signs=not composite,
    )


def bowl_guides(walk: Walk) -> Guides:
    """The same for a normal model of the output, in which the error has a chi-squared law."""
    b = walk.num_blocks
    kicks = np.minimum(walk.stepsizes * walk.size, 1)
    # A visit forgets the past through the gradient, or faster if the walls are within reach.
    forgets = np.maximum(walk.stepsizes, walk.stepsizes / 2 + (np.pi * kicks) ** 2 / 8).clip(max=1)
    reach = walk.weights[1:].copy()  # how much of an entry after step k gets into the output
    for k in reversed(range(len(reach) - 1)):
        reach[k] += (1 - forgets[k + 1] / b) * reach[k + 1]
    variances = (reach * kicks) ** 2 / b
    to_come = variances.sum() - np.cumsum(variances)

    def guide(probability: float) -> Guide:
        tilt = (1 - b / stats.chi2.isf(probability, b)) / variances.sum()
        return lambda k, x, sums: tilt * (sums + reach[k] * x) ** 2 / (2 - 2 * tilt * to_come[k])

    return guide


def valley_walk(composite: bool, num_blocks: int, num_steps: int, slope: float) -> Walk:
    """Cor 2.2b, or Cor 3.2, on `models.valley`. Its one entry is `sum(x + 1)`, the whole state."""
    stepsize = (num_blocks / num_steps) ** 0.5 / (2**0.5 if composite else 1 + slope)
    width = num_blocks / 20

    def error(x: np.ndarray) -> np.ndarray:
        height = np.maximum(x[:, 0], 0)
        return slope * np.where(height < width, height**2 / (2 * width), height - width / 2)

    return Walk(
        num_blocks=1,
        stepsizes=np.full(num_steps, stepsize),
        weights=_weights(np.ones(num_steps), composite),
        gradient=lambda x: slope * np.clip(x / width, 0, 1),
        error=error,
        size=1.0,
        signs=False,
        start=float(num_blocks),
        limit=np.inf,
    )


def valley_guides(walk: Walk) -> Guides:
    """A shift of the mean height, as if the slope never ended."""
    reach = 1 - np.cumsum(walk.weights[:-1])

    def guide(probability: float) -> Guide:
        tilt = stats.norm.isf(probability) / np.linalg.norm(reach * walk.stepsizes)
        return lambda k, x, _: tilt * reach[k] * x

    return guide


def wait_quantile(num_blocks: int, num_steps: int, probability: float) -> float:
    """Exactly, for `composite` on `models.wait`."""
    return 2 * min(stats.geom.isf(probability, 1 / num_blocks) - 1, num_steps) / num_steps


def ramp_law(root: int, slope: float) -> tuple[np.ndarray, np.ndarray]:
    """Each error of `nonsmooth` on one block of `models.ramp`, and the exact chance of more.

    After `root^2` steps of `1 / root`, the iterate and its sum are still on a lattice.
    """
    num_steps = root**2
    top = 2 * root
    law = np.zeros((top + 1, top * num_steps + 1))  # by height, and by the sum of the heights
    law[root, 0] = 1
    for _ in range(num_steps):
        summed = np.array([np.roll(row, height) for height, row in enumerate(law)])
        law = np.zeros_like(law)
        for height, row in enumerate(summed):
            law[max(height - 1, 0)] += row * (1 + slope) / 2
            law[min(height + 1, top)] += row * (1 - slope) / 2
    chances = law.sum(axis=0)
    beyond = np.append(np.cumsum(chances[:0:-1])[::-1], 0)
    return slope * np.arange(len(chances)) / (root * num_steps), beyond
