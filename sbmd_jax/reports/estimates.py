"""Statistics of a table of errors, seeds x horizons, each with its confidence interval."""

from typing import Any, NamedTuple

import numpy as np

from sbmd_jax._base.checks import require, require_number

#: The confidence at which a table volunteers a doubt, and the change of slope that is worth one.
_SURE, _BEND = 0.999, 0.1


class Estimate(NamedTuple):
    """A statistic with its confidence interval: numbers, or arrays whose last axis is the horizon.

    Attributes:
        value: The estimate.
        low: The interval's lower end.
        high: Its upper end.
    """

    value: Any
    low: Any
    high: Any


def mean(values: np.ndarray, confidence: float) -> Estimate:
    """The means of the columns, with Student's interval: all numbers if nothing can be said."""
    from scipy.special import stdtrit

    factor = stdtrit(max(len(values) - 1, 1), 1 - _one_side(confidence))
    margin = factor * standard_error(values)
    with np.errstate(invalid="ignore", over="ignore"):
        center = values.mean(axis=0)
        low = np.where(np.isfinite(margin), center - margin, -np.inf)
        return Estimate(center, low, np.where(np.isfinite(margin), center + margin, np.inf))


def standard_error(values: np.ndarray) -> np.ndarray:
    """Of each column's mean. Infinite for a single seed, or after a failed run."""
    if len(values) < 2:
        return np.full(values.shape[1], np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        deviations = np.array([column.std(ddof=1) for column in values.T])
    return np.where(np.isnan(deviations), np.inf, deviations) / len(values) ** 0.5


def log_contrast(errors: np.ndarray, weights: np.ndarray, confidence: float) -> Estimate:
    """`sum_h weights_h log(mean of column h)`, for positive, finite means.

    To first order a seed moves this sum by `sum_h weights_h error_h / mean_h`. The interval comes
    from the spread of that one number over the seeds, so the columns may be correlated in any way.
    """
    means = errors.mean(axis=0)
    influence = mean((errors @ (weights / means))[:, None], confidence)
    value = float(weights @ np.log(means))
    margin = float(influence.high[0] - influence.low[0]) / 2
    return Estimate(value, value - margin, value + margin)


def slope_weights(num_steps: np.ndarray) -> np.ndarray:
    """The weights whose product with `log y` is the least-squares slope against `log num_steps`."""
    centered = np.log(num_steps) - np.log(num_steps).mean()
    return centered / (centered @ centered)


def proportion(hits: Any, trials: Any, confidence: float) -> Estimate:
    """`hits / trials`, with the exact interval of Clopper and Pearson. One half for no trials."""
    from scipy.special import betaincinv

    side, misses = _one_side(confidence), trials - hits
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), misses + 1, side), 0.0)
    high = np.where(misses > 0, betaincinv(hits + 1, np.maximum(misses, 1), 1 - side), 1.0)
    return Estimate(np.where(trials > 0, hits / np.maximum(trials, 1), 0.5), low, high)


def tail(errors: np.ndarray, threshold: Any, confidence: float) -> Estimate:
    """The share of each column that is at least `threshold`."""
    require("threshold", threshold, lambda t: ~np.isnan(t), "a number")
    below = [np.searchsorted(np.sort(column), threshold) for column in errors.T]
    return proportion(len(errors) - np.stack(below, axis=-1), len(errors), confidence)


def quantile(errors: np.ndarray, q: Any, confidence: float) -> Estimate:
    """The order statistic of rank `ceil(n q)`, between two that enclose the true quantile.

    The number of errors below the true quantile is binomial, whatever their distribution.
    """
    from scipy.stats import binom

    require("q", q, lambda q: (q > 0) & (q < 1), "between 0 and 1, such as 0.99")
    count, side, q = len(errors), _one_side(confidence), np.asarray(q, float)
    ranks = np.array(
        [
            np.ceil(count * q * (1 - 1e-15)),  # 100 * 0.07 is a little more than 7.
            binom.ppf(side, count, q),
            binom.ppf(1 - side, count, q) + 1,
        ],
        int,
    )
    values = [np.concatenate([[-np.inf], np.sort(column), [np.inf]])[ranks] for column in errors.T]
    return Estimate(*np.stack(values, axis=-1))


def _one_side(confidence: float) -> float:
    """The chance that an interval may miss on each side."""
    expected = "a number between 0 and 1, such as 0.95"
    require_number("confidence", confidence, lambda c: (c > 0) & (c < 1), expected)
    return (1 - confidence) / 2


def heavy_tailed(errors: np.ndarray) -> np.ndarray:
    """For each column, whether a few large values make its standard error unreliable.

    One sign is skewness: the interval's coverage falls by about a quarter of `skewness^2 / n`.
    The other is a tail with no variance, by the estimator of Hill (1975). The margins were set by
    simulation, to flag a chi-squared column of 64 seeds one time in ten and of 256 hardly ever.
    """

    def is_heavy(column: np.ndarray) -> bool:
        count, top = len(column), int(2 * len(column) ** 0.5)
        if count < 32 or not np.isfinite(column).all() or np.ptp(column) == 0:
            return False
        heights = np.sort(column - column.min()) / np.ptp(column)
        deviations = heights - heights.mean()
        skewed = max((deviations**2 * deviations).sum(), 0) ** 2 / (deviations**2).sum() ** 3
        base = heights[-top - 1]
        index = np.log(heights[-top:] / base).mean() if base > 0 else 0
        return bool(skewed > 0.15 + 1.6 / count**0.5 or index > 0.45 + 1.8 / top**0.5)

    return np.array([is_heavy(column) for column in errors.T])


def mean_exceeds(errors: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """For each column of finite errors, whether its mean is beyond doubt above its limit.

    Under a heavy tail Student's interval says nothing, but Markov's inequality still does.
    """

    def exceeds(column: np.ndarray, limit: float) -> bool:
        if not (np.isfinite(column).all() and 0 < limit < np.inf):
            return False
        factors = np.array([2, 10, 100])
        shares = proportion((column[:, None] >= factors * limit).sum(axis=0), len(column), _SURE)
        return mean(column[:, None], _SURE).low[0] > 1.01 * limit or any(shares.low > 1 / factors)

    return np.array(list(map(exceeds, errors.T, limits)))


def end_slopes(x: np.ndarray, errors: np.ndarray) -> tuple[float, float] | None:
    """The first and the last log-log slope of the positive means, if they clearly differ."""
    order = np.argsort(x)
    first, last = np.zeros((2, len(x)))
    first[order[:2]], last[order[-2:]] = slope_weights(x[order[:2]]), slope_weights(x[order[-2:]])
    change = log_contrast(errors, last - first, _SURE)
    if change.low <= _BEND and change.high >= -_BEND:
        return None
    logs = np.log(errors.mean(axis=0))
    return float(first @ logs), float(last @ logs)


def follows_power_law(x: np.ndarray, errors: np.ndarray, slope: float) -> bool:
    """Whether the columns' means, all positive, lie near a line of this slope on log-log axes.

    Near is within a factor of 1.5, plus three standard errors. Two points cannot show a bend, but
    no method here falls much faster than `1 / N^2` unless it converges linearly.
    """
    means = errors.mean(axis=0)
    residuals = np.log(means) - slope * np.log(x)
    noise = np.minimum(3 * standard_error(errors) / means, 1)
    near = (np.abs(residuals - residuals.mean()) <= np.log(1.5) + noise).all()
    return bool(near and (len(x) > 2 or slope > -3))
