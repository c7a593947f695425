"""One checkpoint of a weighted ensemble (Huber and Kim, 1996), in NumPy.

A particle's *value* is how many offspring a unit of its weight should have. The main one is one
over the chance of a larger score, so that every factor of ten in that tail holds equally many
particles. The others are one over the weight at the particle's distance from the usual state:
these *scouts* follow excursions that the score takes to be harmless.

Whatever the values, each replicate keeps its total weight, and each particle its expected weight.
So the estimate is unbiased, and the replicates are uncorrelated although they share the values.
"""

from collections.abc import Sequence

import numpy as np

#: A value that all have. It keeps enough ordinary runs, from which one huge draw can start.
_BULK = 3.0


def resample(
    rng: np.random.Generator,
    weights: np.ndarray,
    scores: Sequence[np.ndarray],
    scouts: Sequence[tuple[float, np.ndarray]],
    floor: float,
    size: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each new particle's parent within its replicate, and its weight.

    Args:
        rng: The source of randomness.
        weights: Replicates x particles. Each row sums to about one.
        scores: Guesses of the errors that the particles are heading for. The rarest counts.
        scouts: For each kind of scout, its share of the new particles, and the particles' finite
            distances from the usual state, in standard deviations.
        floor: The chance below which nothing is split further.
        size: The new particles of a replicate; by default as many as before.
    """
    above = np.min([tail_above(score, weights) for score in scores], axis=0)
    rest = 1 - sum(share for share, _ in scouts)
    values = largest = _share(rest, weights, _BULK + 1 / np.maximum(above, floor))
    groups, first_group = np.zeros(weights.shape, int), 1
    for share, distances in scouts:
        # The bins narrow as a normal tail steepens, and widen again far out.
        bins = (24 * np.log1p(distances**2 / 48)).astype(int)
        # Unlike a tail, a bin's weight is small on a ridge even if much lies in the valley beyond.
        nearby = np.bincount(bins.ravel(), weights.ravel()) / len(weights)
        claims = _share(share, weights, (1 / np.maximum(nearby, floor))[bins])
        groups = np.where(claims > largest, first_group + bins, groups)
        values, largest = values + claims, np.maximum(largest, claims)
        first_group += len(nearby)

    # Only neighbours in this order are merged: the scouts by distance, then the rest by score.
    # Within each kind the rare end comes first, so that sums keep weights of 1e-100.
    orders = np.argsort(np.log(np.maximum(above, 1e-300)) - 1000 * groups, axis=1)
    size = size or weights.shape[1]
    parents, new_weights = np.empty((len(weights), size), int), np.empty((len(weights), size))
    for row, order in enumerate(orders):
        own, cut = weights[row, order], np.count_nonzero(groups[row])
        worth = own * values[row, order]
        count = round(size * worth[:cut].sum() / worth.sum())
        count = min(max(count, int(cut > 0)), size - int(cut < len(own)))
        for old, new in ((slice(cut), slice(count)), (slice(cut, None), slice(count, None))):
            strata = len(parents[row, new])
            chosen, new_weights[row, new] = _stratify(rng, own[old], worth[old], strata)
            parents[row, new] = order[old][chosen]
    return parents, new_weights


def _share(share: float, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values`, scaled to claim this share of the particles."""
    return values * (share / (weights * values).sum())


def tail_above(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each particle, the estimated chance of a score that is at least its own."""
    order = np.argsort(-scores, axis=None)
    falling = scores.ravel()[order]
    above = np.cumsum(weights.ravel()[order]) / len(weights)
    ends_a_tie = np.append(falling[1:] != falling[:-1], True)
    tails = np.empty(scores.size)
    tails[order] = np.minimum.accumulate(np.where(ends_a_tie, above, np.inf)[::-1])[::-1]
    return tails.reshape(scores.shape)


def _stratify(
    rng: np.random.Generator, weights: np.ndarray, worth: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut a row of particles into `count` strata of equal worth, and keep one particle of each.

    It is drawn in proportion to its weight in the stratum, and takes the weight of all.
    """
    weight_before = np.concatenate([[0], weights.cumsum()])
    worth_before = np.concatenate([[0], worth.cumsum()])
    cuts = np.arange(count + 1) * (worth_before[-1] / max(count, 1))
    edges = np.interp(cuts, worth_before, weight_before)
    edges[0], edges[-1] = 0, weight_before[-1]
    new_weights = edges[1:] - edges[:-1]
    points = edges[:-1] + rng.random() * new_weights
    return weight_before[1:-1].searchsorted(points, side="right"), new_weights
