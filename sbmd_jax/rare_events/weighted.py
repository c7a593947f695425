"""The tail of weighted runs, and how far it can be trusted."""

import numpy as np

from sbmd_jax.rare_events.splitting import Curve, pool, relative_variances

#: The replicates' standard deviation over their mean, beyond which a few of them carry the mean.
_MOST_SPREAD = 1.5
#: The fewest runs that an estimate may rest on, counted as `(sum w)^2 / sum w^2`.
_LEAST_HITS = 10
_POINTS_PER_HALVING = 4


class WeightedRuns:
    """Replicates x particles of errors, with weights whose rows each sum to one on average."""

    def __init__(self, errors: np.ndarray, weights: np.ndarray) -> None:
        # From the largest error down, so that sums keep the smallest weights.
        self._order = np.argsort(-errors, axis=1)
        self._errors = np.take_along_axis(errors, self._order, axis=1)
        self._weights = np.take_along_axis(weights, self._order, axis=1)

    def sums(self, thresholds: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        """Thresholds x replicates: the weight, times `factor`, of errors at least that large."""
        terms = self._weights
        if factor is not None:
            terms = terms * np.take_along_axis(factor, self._order, axis=1)
        return self._sum_above(thresholds, terms)

    def estimates(self, thresholds: np.ndarray) -> np.ndarray:
        """Thresholds x replicates: the estimates of `P(error >= threshold)`."""
        sums, totals = self.sums(thresholds), self.sums(np.array([-np.inf]))
        # Widening leaves noise in a replicate's total. Dividing by it helps a large probability,
        # and makes certainty exact, but would only add that noise to a small one.
        return np.minimum(sums / totals ** (sums / totals), 1)

    def trusted(self, thresholds: np.ndarray) -> np.ndarray:
        """Whether the replicates agree at each threshold, and enough runs reach it."""
        estimates = self.estimates(thresholds)
        agree = estimates.std(axis=1, ddof=1) < _MOST_SPREAD * estimates.mean(axis=1)
        squares = self._sum_above(thresholds, self._weights**2).sum(axis=1)
        return agree & (self.sums(thresholds).sum(axis=1) ** 2 >= _LEAST_HITS * squares)

    def levels(self, probability: float) -> np.ndarray:
        """Rising errors whose tails fall evenly from one to `probability`, or as far as they go."""
        order = np.argsort(-self._errors, axis=None)
        tails = np.cumsum(self._weights.ravel()[order]) / len(self._weights)
        count = int(np.ceil(-_POINTS_PER_HALVING * np.log2(probability))) + 1
        ranks = np.searchsorted(tails[:-1], np.geomspace(1, probability, count))
        return np.unique(self._errors.ravel()[order[ranks]])

    def band(self, thresholds: np.ndarray) -> Curve:
        """The curve at rising thresholds that some run reaches.

        Replicates that all lack a rare, heavy run are too low and agree too well. Such runs show
        at some levels only, so the widest spread so far stands for each level's own.
        """
        estimates = self.estimates(thresholds)
        variances = np.maximum.accumulate(relative_variances(estimates))
        return Curve(thresholds, *pool(estimates, self._errors.size, variances))

    def curve(self, threshold: float | None, min_probability: float) -> tuple[Curve, str]:
        """The curve and its ending, as `splitting.split` gives them. Every point is trusted."""
        levels = self.levels(min_probability)
        last, largest = levels[-1], self._errors.max()
        goal = last if threshold is None else threshold
        chance, last_chance = self.estimates(np.array([goal, last])).mean(axis=1)
        # The largest error is an atom, and nothing in the search lies beyond it.
        is_tied = last == largest and last_chance > 2 * min_probability
        points = np.append(levels[levels < goal], goal)
        count = int(np.append(self.trusted(points), False).argmin())
        if count == len(points) and chance >= min_probability / 10:
            ending = "tied" if threshold is None and is_tied and goal < np.inf else "ok"
            return self.band(points), ending
        if count >= len(levels) and (is_tied or chance < min_probability):
            return self.band(levels), "tied" if is_tied else "too_rare"
        return self.band(levels[: max(count, 1)]), "stalled"

    def _sum_above(self, thresholds: np.ndarray, terms: np.ndarray) -> np.ndarray:
        columns = [
            np.append(0, np.cumsum(row))[np.searchsorted(-errors, -thresholds, side="right")]
            for errors, row in zip(self._errors, terms, strict=True)
        ]
        return np.stack(columns, axis=1)
