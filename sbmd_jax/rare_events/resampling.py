"""One checkpoint of a weighted ensemble (Huber and Kim, 1996), in NumPy.

A particle's *value* is how many offspring a unit of its weight should have. There are two. The
first is one over the chance of a larger forecast error, so that every factor of ten in that tail
holds equally many particles. The second is one over the weight at the iterate's distance from the
usual one: these *scouts* follow excursions that the forecast takes to be harmless.

Whatever the values, each replicate keeps its total weight, and each particle its expected weight.
So the estimate is unbiased, and the replicates are uncorrelated although they share the values.
"""

import numpy as np

#: Beyond this many standard deviations all distances are alike.
_FARTHEST = 12.0
#: A value that all have. It keeps enough ordinary runs, from which one huge draw can start.
_BULK = 3.0


def resample(
    rng: np.random.Generator,
    weights: np.ndarray,
    errors: np.ndarray,
    distances: np.ndarray,
    floor: float,
    scouts: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each new particle's parent within its replicate, and its weight.

    Args:
        rng: The source of randomness.
        weights: Replicates x particles. Each row sums to about one.
        errors: The errors of the particles' forecasts.
        distances: Their iterates' distances from the usual one, in standard deviations.
        floor: The chance below which nothing is split further.
        scouts: The share of the new particles that distance claims.
    """
    # The bins narrow as a normal tail steepens, and widen again far out.
    bins = (24 * np.log1p(np.minimum(distances, _FARTHEST, dtype=float) ** 2 / 48)).astype(int)
    # Unlike a tail, a bin's weight is small on a ridge even if much lies in the valley beyond.
    nearby = np.bincount(bins.ravel(), weights.ravel())[bins] / len(weights)
    above = tail_above(errors, weights)
    by_error = _share(1 - scouts, weights, _BULK + 1 / np.maximum(above, floor))
    by_distance = _share(scouts, weights, 1 / np.maximum(nearby, floor))
    values = by_error + by_distance

    # Only neighbours in this order are merged: the scouts by distance, then the rest by error.
    # Within each kind the rare end comes first, so that sums keep weights of 1e-100.
    is_scout = by_distance > by_error
    rank = np.log(np.maximum(above, 1e-300)) - 1000 * np.where(is_scout, bins + 1, 0)
    orders = np.argsort(rank, axis=1)

    size = weights.shape[1]
    parents, new_weights = np.empty(weights.shape, int), np.empty(weights.shape)
    for row, order in enumerate(orders):
        own, cut = weights[row, order], is_scout[row].sum()
        worth = own * values[row, order]
        count = round(size * worth[:cut].sum() / worth.sum())
        count = min(max(count, int(cut > 0)), size - int(cut < size))
        for old, new in ((slice(cut), slice(count)), (slice(cut, None), slice(count, None))):
            chosen, new_weights[row, new] = _stratify(rng, own[old], worth[old], len(order[new]))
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
