"""The outcome of a study, and what can be read from it."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbmd_jax.kernel.status import Status
from sbmd_jax.reports import estimates, plots, tables
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.studies.guarantees import Guarantee


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `study` and `load_study` return. It prints as a table.

    A failed run is never dropped: its error is infinite, so it makes the mean infinite, ranks
    last among the quantiles, and counts in every tail.

    Attributes:
        name: The method's name.
        num_steps: The horizons, in the order given.
        errors: The error of each run, seeds x horizons.
        status: How each run ended, seeds x horizons.
    """

    name: str
    num_steps: np.ndarray
    errors: np.ndarray
    status: Status
    _guarantees: tuple[Guarantee, ...]

    def __repr__(self) -> str:
        return tables.of_study(self)

    @property
    def num_seeds(self) -> int:
        """The number of runs at each horizon."""
        return len(self.errors)

    @property
    def num_failed(self) -> np.ndarray:
        """The number of failed runs at each horizon."""
        return self.num_seeds - np.count_nonzero(self.status.ok, axis=0)

    @property
    def mean(self) -> np.ndarray:
        """The mean error at each horizon."""
        with np.errstate(over="ignore"):
            return self.errors.mean(axis=0)

    @property
    def standard_error(self) -> np.ndarray:
        """The standard error of `mean`."""
        return estimates.standard_error(self.errors)

    @property
    def bound(self) -> np.ndarray | None:
        """The theorem's bound on the mean error at each horizon.

        None if there is none, or NaN at the horizons that lack one. `bound_reason` says why.
        """
        bounds = np.array([guarantee.bound for guarantee in self._guarantees], float)
        return None if np.isnan(bounds).all() else bounds

    @property
    def bound_reason(self) -> str | None:
        """Why a bound is missing, or None if none is."""
        return next(filter(None, (g.bound_reason for g in self._guarantees)), None)

    @property
    def tail_bound(self) -> dict[float, np.ndarray] | None:
        """For 0.1, 0.01 and other probabilities, the errors exceeded with at most that chance.

        None or NaN as for `bound`, with the reason in `tail_bound_reason`.
        """
        curves = [dict(g.tail_bound or ()) for g in self._guarantees]
        chances = max(curves, key=len)
        return {p: np.array([curve.get(p) for curve in curves], float) for p in chances} or None

    @property
    def tail_bound_reason(self) -> str | None:
        """Why a tail bound is missing, or None if none is."""
        return next(filter(None, (g.tail_bound_reason for g in self._guarantees)), None)

    @property
    def bound_estimated(self) -> bool:
        """Whether the bounds rest on estimated constants, and so are estimates themselves."""
        return any(guarantee.estimated for guarantee in self._guarantees)

    def rate(self, *, min_steps: int = 1, confidence: float = 0.95) -> Estimate:
        """The exponent r in `mean error ~ N^r`, by least squares on logarithms.

        The interval allows for the horizons' sharing their seeds. It covers the error from
        having finitely many seeds, and not the bend of a curve that is no power law.

        Args:
            min_steps: Shorter horizons are left out of the fit.
            confidence: The interval's level.

        Raises:
            ValueError: If fewer than two horizons remain, or a mean has no logarithm.
        """
        used = self.num_steps >= min_steps
        if used.sum() < 2:
            beyond = f" of at least min_steps = {min_steps:,}" if min_steps > 1 else ""
            raise ValueError(f"A rate needs two or more horizons{beyond}.")
        for n, mean in zip(self.num_steps[used], self.mean[used], strict=True):
            if mean == np.inf:
                raise ValueError(f"The mean error at {n:,} steps is infinite, since runs failed.")
            if mean <= 0:
                raise ValueError(
                    f"The mean error at {n:,} steps is {mean:.3g}, which has no logarithm: the "
                    "runs reached the optimum to rounding, or the stated optimum is too high."
                )
        errors = self.errors if used.all() else self.errors[:, used]
        weights = estimates.slope_weights(self.num_steps[used])
        return estimates.log_contrast(errors, weights, confidence)

    def quantile(self, q: ArrayLike, *, confidence: float = 0.95) -> Estimate:
        """The error that a share `q` of the runs do not exceed, at each horizon.

        The interval is exact for any distribution: it lies between two of the errors, and an end
        is infinite where the seeds are too few. An array `q` adds its axes in front.
        """
        return estimates.quantile(self.errors, q, confidence)

    def tail(self, threshold: ArrayLike, *, confidence: float = 0.95) -> Estimate:
        """`P(error >= threshold)` at each horizon, with the exact Clopper-Pearson interval.

        An array `threshold` adds its axes in front. Each interval holds for its own threshold.
        """
        return estimates.tail(self.errors, threshold, confidence)

    def to_frame(self) -> Any:
        """A pandas table with a row for each run: `seed`, `num_steps`, `error` and `status`."""
        import pandas as pd

        codes, labels = pd.factorize(np.ravel(self.status.code), sort=True)
        return pd.DataFrame(
            {
                "seed": np.repeat(np.arange(self.num_seeds), len(self.num_steps)),
                "num_steps": np.tile(self.num_steps, self.num_seeds),
                "error": self.errors.flatten(),
                "status": pd.Categorical.from_codes(codes, Status(labels).name),
            }
        )

    def plot(self, path: Any = None, *, title: str | None = None) -> Any:
        """The rate and tail plots side by side: a matplotlib figure, saved to `path` if given."""
        return plots.side_by_side(self.plot_rate, self.plot_tail, path, title)

    def plot_rate(self, ax: Any = None) -> Any:
        """Draw the mean, the 99th percentile and the bound against the horizon. Returns `ax`."""
        with plots.axes(ax) as ax:
            plots.rate(ax, self)
        return ax

    def plot_tail(self, ax: Any = None, *, num_steps: ArrayLike | None = None) -> Any:
        """Draw the tails with their 95% bands, against the tail bound. Returns `ax`.

        Args:
            ax: The matplotlib axes; by default those of a new figure.
            num_steps: The horizons to draw; by default the first, the middle and the last.
        """
        if num_steps is None:
            ordered = np.sort(self.num_steps)
            num_steps = np.unique(ordered[[0, len(ordered) // 2, -1]])
        columns = [column_of(self, n) for n in np.ravel(num_steps)]
        with plots.axes(ax) as ax:
            plots.tails(ax, [(f"$N$ = {self.num_steps[h]:,}", self, h) for h in columns])
        return ax


def column_of(study: Study, num_steps: int) -> int:
    horizons = study.num_steps.tolist()
    if num_steps not in horizons:
        raise ValueError(f"num_steps must be among the horizons {horizons}, got {num_steps}.")
    return horizons.index(num_steps)
