"""The outcome of a study, and what can be read from it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sbmd_jax.kernel.status import Status
from sbmd_jax.reports import estimates, plots, tables
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.reports.plots import Series, Target
from sbmd_jax.studies import summaries
from sbmd_jax.studies.guarantees import Guarantee
from sbmd_jax.studies.record import StudyRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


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
        num_passes: The passes that each horizon takes. None if an older archive does not say.
        measure: `"error"`; or `"objective"` if no optimum is known, and the errors are its values.
        traces: The error and each other metric along the runs of the longest horizon, as seeds x
            points; NaN from a run's failure on. Empty unless `trace` or `trace_at` was given.
        trace_steps: The steps that they were recorded after, or None.
        trace_passes: The passes that those steps take.
        trace_seconds: The time that they take one worker, from the measured time of a step.
        engine: What ran the seeds: `"simd"` for SIMD lanes, or `"xla"`; or `"both"` if a saved
            study had to go on with the other. They differ in rounding.
        engine_reason: Why it was not the faster SIMD lanes alone, or None if it was.
        spacing: The distance between the floats at the optimum, which no error can resolve.
    """

    name: str
    num_steps: np.ndarray
    errors: np.ndarray
    status: Status
    _guarantees: tuple[Guarantee, ...]
    num_passes: np.ndarray | None = None
    measure: str = "error"
    traces: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    trace_steps: np.ndarray | None = None
    trace_passes: np.ndarray | None = None
    trace_seconds: np.ndarray | None = None
    engine: str = "xla"
    engine_reason: str | None = None
    spacing: float = 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"traces": {}} | state)  # Older pickles have none.

    def __repr__(self) -> str:
        columns = {
            "steps": tables.counts(self.num_steps),
            f"mean {self.measure}": tables.numbers(self.mean),
            "std. error": tables.numbers(self.standard_error, "{:.1e}"),
            "99th percentile": tables.numbers(self.quantile(0.99).value),
        }
        title = f"{self.name}, {summaries.seeds(self.num_seeds)}"
        return tables.text(title, columns | self._last_columns(tables.numbers), self._notes())

    def _last_columns(self, write: Callable[[np.ndarray], list[str]]) -> dict[str, list[str]]:
        title = "bound (estimated)" if self.bound_estimated else "bound"
        bounds = {} if self.bound is None else {title: write(self.bound)}
        return bounds | {"failed": tables.counts(self.num_failed)}

    def _notes(self) -> list[str]:
        lines = [self._rate_note()] if self.measure == "error" else []
        if self.bound_reason is not None:
            where = "" if self.bound is None else " at some horizons"
            lines.append(f"No bound{where}: {self.bound_reason}")
        if self.bound is not None and self.tail_bound_reason is not None:
            lines.append(f"No tail bound: {self.tail_bound_reason}")
        cautions = [note for note in cautions_of(self) if note not in "".join(lines)]
        return [*lines, *cautions, *summaries.failures(self.status)]

    def _rate_note(self) -> str:
        try:
            rate = fitted_rate(self)
        except ValueError as error:
            return f"No fitted rate: {error}"
        line = f"Fitted rate: N^{rate.value:.3f} (95% interval {rate.low:.3f} to {rate.high:.3f})"
        if self.bound is not None and (self.bound > 0).all():
            slope = estimates.slope_weights(self.num_steps) @ np.log(self.bound)
            line += f"; the bound's is N^{slope:.3f}"
        if (ends := estimates.end_slopes(self.num_steps, self.errors)) is not None:
            line += f"\nThe curve bends: its slope goes from {ends[0]:.2f} to {ends[1]:.2f}."
        return line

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
            ValueError: If fewer than two horizons remain, or a mean is lost in rounding or has no
                logarithm.
        """
        if self.measure != "error":
            raise ValueError("A rate needs the optimum. Pass optimum= or solution= to Problem.")
        used = self.num_steps >= min_steps
        if used.sum() < 2:
            beyond = f" of at least min_steps = {min_steps:,}" if min_steps > 1 else ""
            raise ValueError(f"A rate needs two or more horizons{beyond}.")
        errors = self.errors if used.all() else self.errors[:, used]
        if note := summaries.rounding_note(errors, self.num_steps[used], self.spacing):
            raise ValueError(note)
        for n, mean in zip(self.num_steps[used], self.mean[used], strict=True):
            if mean == np.inf:
                raise ValueError(f"The mean error at {n:,} steps is infinite, since runs failed.")
            if mean <= 0:
                raise ValueError(
                    f"The mean error at {n:,} steps is {mean:.3g}, which has no logarithm: the "
                    "runs reached the optimum to rounding, or the stated optimum is too high."
                )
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

    def to_frame(self, *, traces: bool = False) -> "DataFrame":
        """A pandas table with a row for each run: `seed`, `num_steps`, `error` and `status`.

        With `traces` it has a row for each seed and point: `seed`, `step`, `passes`, `seconds`, and
        a column for each metric, or for each entry of one that is an array.
        """
        import pandas as pd

        if traces:
            return pd.DataFrame(self._trace_columns())
        codes, labels = pd.factorize(np.ravel(self.status.code), sort=True)
        return pd.DataFrame(
            {
                "seed": np.repeat(np.arange(self.num_seeds), len(self.num_steps)),
                "num_steps": np.tile(self.num_steps, self.num_seeds),
                "error": self.errors.flatten(),
                "status": pd.Categorical.from_codes(codes, Status(labels).name),
            }
        )

    def _trace_columns(self) -> dict[str, np.ndarray]:
        count, points = trace_of(self, "error").shape
        along = {
            "step": self.trace_steps,
            "passes": self.trace_passes,
            "seconds": self.trace_seconds,
        }
        columns = {"seed": np.repeat(np.arange(count), points)}
        columns |= {name: np.tile(x, count) for name, x in along.items() if x is not None}
        for name, values in self.traces.items():
            for index in np.ndindex(values.shape[2:]):
                title = f"{name}{list(index)}" if index else name
                columns[f"{title} (trace)" if title in columns else title] = values[
                    :, :, *index
                ].ravel()
        return columns

    def to_latex(self, *, confidence: float = 0.95) -> str:
        """The table with intervals, as a `tabular` for the package booktabs."""
        columns = {
            "steps": tables.counts(self.num_steps),
            f"mean {self.measure}": tables.latex_intervals(estimates.mean(self.errors, confidence)),
            "median": tables.latex_intervals(self.quantile(0.5, confidence=confidence)),
            "99th percentile": tables.latex_intervals(self.quantile(0.99, confidence=confidence)),
        }
        notes = [summaries.caption(self.num_seeds, confidence), *self._notes()]
        return tables.latex(columns | self._last_columns(tables.latex_numbers), notes)

    def plot(self, path: Target = None, *, title: str | None = None) -> "Figure":
        """The curves if there are any, the rate and the tail, as a matplotlib figure.

        It is saved to `path` if given, whose suffix picks the format, such as `.png` or `.pdf`.
        """
        return plots.figure(panels_of(self, self), path, title)

    def plot_curves(
        self,
        metric: str = "error",
        *,
        band: tuple[float, float] | None = (0.05, 0.95),
        x: str = "steps",
        ax: "Axes | None" = None,
        path: Target = None,
    ) -> "Axes":
        """Draw a metric's median along the traced runs. Returns `ax`.

        Args:
            metric: A name in `traces`.
            band: The quantiles of the seeds to shade between, or None.
            x: `"steps"`, `"passes"` or `"seconds"`.
            ax: The matplotlib axes; by default those of a new figure.
            path: Where to save the figure, if anywhere.
        """
        with plots.axes(ax, path) as ax:
            draw_curves(ax, {self.name: self}, metric, band, x)
        return ax

    def plot_rate(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the mean, the 99th percentile and the bound against the horizon. Returns `ax`."""
        with plots.axes(ax) as ax:
            plots.rate(
                ax, series_of(self, self.name if ax.lines else ""), "steps $N$", self.measure
            )
        return ax

    def plot_tail(self, ax: "Axes | None" = None, *, num_steps: ArrayLike | None = None) -> "Axes":
        """Draw the tails with their 95% bands, against the tail bound. Returns `ax`.

        Args:
            ax: The matplotlib axes; by default those of a new figure.
            num_steps: The horizons to draw; by default the first, the middle and the last.
        """
        if num_steps is None:
            ordered = np.sort(self.num_steps)
            num_steps = np.unique(ordered[[0, len(ordered) // 2, -1]])
        columns = [column_of(self, n) for n in np.ravel(num_steps)]
        curves = [(series_of(self, f"$N$ = {self.num_steps[h]:,}"), h) for h in columns]
        with plots.axes(ax) as ax:
            plots.tails(ax, curves, self.measure)
        return ax


def study_of(
    record: StudyRecord, horizons: list[int], errors: np.ndarray, codes: np.ndarray
) -> Study:
    """The study with these runs, as seeds x horizons, and the record's traces of their seeds."""
    known = set(horizons) <= set(record.passes)
    study = Study(
        record.settings["method"],
        np.array(horizons),
        errors,
        Status(cast(Any, codes)),
        tuple(record.guarantees[n] for n in horizons),
        np.array([record.passes[n] for n in horizons]) if known else None,
        record.measure,
        engine=record.engine or "xla",
        engine_reason=record.engine_reason,
        spacing=record.spacing,
    )
    if (curves := record.curves) is None:
        return study
    steps, pace = np.array(curves.steps), curves.seconds_per_step
    return dataclasses.replace(
        study,
        traces={name: rows[: len(errors)] for name, rows in curves.values.items()},
        trace_steps=steps,
        trace_passes=np.array(curves.passes),
        trace_seconds=None if pace is None else pace * steps,
    )


def cautions_of(study: Study) -> list[str]:
    """The reasons to doubt its means or its bounds."""
    heavy = summaries.heavy_tail_note(study.errors, study.num_steps)
    broken = summaries.broken_bound_note(study.errors, study.num_steps, study.bound)
    rounded = summaries.rounding_note(study.errors, study.num_steps, study.spacing)
    return [note for note in (heavy, broken, rounded) if note is not None]


def panels_of(result: Any, study: Study) -> list[Callable[["Axes"], object]]:
    """The panels of a study, or of a comparison that has this one among its studies."""
    if not study.traces:
        return [result.plot_rate, result.plot_tail]
    rates = [result.plot_rate] if len(study.num_steps) > 1 else []  # One point says nothing new.
    return [lambda ax: result.plot_curves(ax=ax), *rates, result.plot_tail]


def column_of(study: Study, num_steps: int) -> int:
    horizons = study.num_steps.tolist()
    if num_steps not in horizons:
        raise ValueError(f"num_steps must be among the horizons {horizons}, got {num_steps}.")
    return horizons.index(num_steps)


def fitted_rate(study: Study) -> Estimate:
    """The study's rate. Raises ValueError if it has none, or if a power law does not fit."""
    rate = study.rate()
    if not estimates.follows_power_law(study.num_steps, study.errors, rate.value):
        raise ValueError("The mean errors do not follow a power law.")
    return rate


def series_of(study: Study, label: str, x: np.ndarray | None = None) -> Series:
    """The study's errors against its horizons, or against `x` in their place."""
    try:
        slope = fitted_rate(study)
    except ValueError:  # The table gives the reason.
        slope = None
    x = study.num_steps if x is None else x
    return Series(
        label, x, study.errors, study.bound, study.tail_bound, study.bound_estimated, slope
    )


def trace_of(study: Study, metric: str) -> np.ndarray:
    if not study.traces:
        raise ValueError("Nothing was traced. Pass trace_at= or trace= to record curves.")
    if metric not in study.traces:
        raise ValueError(f"metric must be one of {list(study.traces)}, got {metric!r}.")
    return study.traces[metric]


def draw_curves(
    ax: "Axes", studies: Mapping[str, Study], metric: str, band: tuple[float, float] | None, x: str
) -> None:
    """A curve for each study, by its label."""
    if x not in ("steps", "passes", "seconds"):
        raise ValueError(f"x must be 'steps', 'passes' or 'seconds', got {x!r}.")
    every = []
    for label, study in studies.items():
        values, along = trace_of(study, metric), getattr(study, f"trace_{x}")
        if values.ndim > 2:
            raise ValueError(
                f"{metric!r} has the shape {values.shape[2:]}. A curve needs a number."
            )
        if along is None:
            raise ValueError("Only a finished study or comparison has timed its steps.")
        every.append(Series(label, along, values))
    paces = [cast(Any, s.trace_passes)[-1] / cast(Any, s.trace_steps)[-1] for s in studies.values()]
    ratio = max(paces) / min(paces)
    note = f"a step's cost differs by {ratio:.3g}x" if x == "steps" and ratio > 1.01 else ""
    measure = next(iter(studies.values())).measure
    plots.curves(ax, every, band, x, measure if metric == "error" else metric, note)
