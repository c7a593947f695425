"""The outcome of a study, and what can be read from it."""

import dataclasses
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sbmd_jax.kernel.status import Status
from sbmd_jax.reports import charts, estimates, plots, tables
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.reports.plots import Target, Where
from sbmd_jax.studies import curves, pictures, summaries
from sbmd_jax.studies.guarantees import Guarantee, no_guarantee
from sbmd_jax.studies.record import StudyRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(tables.ShownAsTable):
    """What `study` and `load_study` return. It prints as a table.

    A failed run is never dropped: its error is infinite, so it makes the mean infinite, ranks
    last among the quantiles, and counts in every tail.

    Where a method takes `metric`, a name in `traces` stands in for the error, with its values at
    the end of the longest horizon. As with an error, less is better.

    A plot of one panel draws on matplotlib axes, or on a new figure that it saves if it is given a
    path, and returns the axes. `label` names the study in the legend, and `color` is its colour.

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
        num_epochs: The epochs that each horizon takes, or None if the problem has none.
        trace_epochs: Those that the traced steps take, likewise.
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
    num_epochs: np.ndarray | None = None
    trace_epochs: np.ndarray | None = None
    #: What the horizons were given in.
    _unit: str = "steps"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"traces": {}} | state)  # Older pickles have none.

    def _table(self) -> tuple[str, tables.Columns, list[str]]:
        columns = summaries.work_columns([self], self._unit, self._unit != "steps") | {
            f"mean {self.measure}": tables.numbers(self.mean),
            "std. error": tables.numbers(self.standard_error, "{:.1e}"),
            "99th percentile": tables.numbers(self.quantile(0.99).value),
        }
        columns |= curves.mean_columns([self]) | summaries.last_columns(self, tables.numbers)
        title = f"{self.name}, {summaries.seeds(self.num_seeds)}{summaries.failed([self])}"
        return title, columns, summaries.notes_of(self)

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

    def quantile(
        self, q: ArrayLike, *, metric: str = "error", confidence: float = 0.95
    ) -> Estimate:
        """The error that a share `q` of the runs do not exceed, at each horizon.

        The interval is exact for any distribution: it lies between two of the errors, and an end
        is infinite where the seeds are too few. An array `q` adds its axes in front.
        """
        return estimates.quantile(with_metric(self, metric).errors, q, confidence)

    def tail(
        self, threshold: ArrayLike, *, metric: str = "error", confidence: float = 0.95
    ) -> Estimate:
        """`P(error >= threshold)` at each horizon, with the exact Clopper-Pearson interval.

        An array `threshold` adds its axes in front. Each interval holds for its own threshold.
        """
        return estimates.tail(with_metric(self, metric).errors, threshold, confidence)

    def steps_to(
        self, accuracy: float, *, metric: str = "error", x: str = "steps", confidence: float = 0.95
    ) -> Estimate:
        """The median over the seeds of the first traced step at which `metric <= accuracy`.

        A run that never gets there, or fails first, counts as infinitely late, so the value is
        infinite if more than half do. The interval holds for any distribution, and its lower end
        allows for the gaps between the traced steps.

        Args:
            accuracy: The level to reach.
            metric: A name in `traces`.
            x: The unit of the answer: `"steps"`, `"passes"`, `"epochs"` or `"seconds"`.
            confidence: The interval's level.
        """
        return curves.steps_to(self, accuracy, metric, x, confidence)

    def to_frame(self, *, traces: bool = False) -> "DataFrame":
        """A pandas table with a row for each run: `seed`, `num_steps`, `error` and `status`.

        With `traces` it has a row for each seed and point: `seed`, `step`, `passes`, `seconds`, any
        `epochs`, and a column for each metric, or for each entry of one that is an array.
        """
        import pandas as pd

        if traces:
            return pd.DataFrame(curves.frame_columns(self))
        codes, labels = pd.factorize(np.ravel(self.status.code), sort=True)
        return pd.DataFrame(
            {
                "seed": np.repeat(np.arange(self.num_seeds), len(self.num_steps)),
                "num_steps": np.tile(self.num_steps, self.num_seeds),
                "error": self.errors.flatten(),
                "status": pd.Categorical.from_codes(codes, Status(labels).name),
            }
        )

    def to_latex(self, *, metric: str = "error", confidence: float = 0.95) -> str:
        """The table with intervals, as a `tabular` for the package booktabs."""
        study = with_metric(self, metric)
        median, high = (study.quantile(q, confidence=confidence) for q in (0.5, 0.99))
        mean = estimates.mean(study.errors, confidence)
        columns = summaries.work_columns([study], self._unit, self._unit != "steps", latex=True) | {
            f"mean {study.measure}": tables.latex_intervals(mean),
            "median": tables.latex_intervals(median),
            "99th percentile": tables.latex_intervals(high),
        }
        notes = [summaries.caption(study.num_seeds, confidence), *summaries.notes_of(study)]
        return tables.latex(columns | summaries.last_columns(study, tables.latex_numbers), notes)

    def plot(
        self, path: Target = None, *, metric: str = "error", title: str | None = None
    ) -> "Figure":
        """The curves if there are any, the rate and the tail, as a matplotlib figure.

        It is saved to `path` if given, whose suffix picks the format, such as `.png` or `.pdf`.
        """
        study = with_metric(self, metric)
        return plots.figure(pictures.panels_of(study, study, metric, self._unit), path, title)

    def plot_curves(
        self,
        metric: "str | Where" = "error",
        *,
        band: tuple[float, float] | None = (0.05, 0.95),
        x: str = "steps",
        ax: Where = None,
        path: Target = None,
        label: str | None = None,
        color: Any = None,
        xscale: str | None = None,
    ) -> "Axes":
        """Draw a metric's median along the traced runs.

        Args:
            metric: A name in `traces`. Axes or a file's path in its place get the error.
            band: The quantiles of the seeds to shade between, or None.
            x: `"steps"`, `"passes"`, `"epochs"` or `"seconds"`.
            ax: The matplotlib axes; by default those of a new figure.
            path: Where to save the figure, if anywhere.
            label: The name in the legend; by default the method's.
            color: The curve's colour; by default one that the axes do not have yet.
            xscale: `"log"` or `"linear"`. By default it is linear where the method converges
                linearly, which makes its curve straight.
        """
        name, ax, path = pictures.metric_and_place(metric, ax, path, self)
        with plots.axes(ax, path) as ax:
            pictures.draw_curves(ax, [self], [label or self.name], name, band, x, color, xscale)
        return ax

    def plot_rate(self, ax: Where = None, *, label: str | None = None, color: Any = None) -> "Axes":
        """Draw the mean, the 99th percentile and the bound against the horizon."""
        with plots.axes(ax) as ax:
            x = None if self._unit == "steps" else getattr(self, f"num_{self._unit}")
            series = pictures.series_of(self, label or self.name * bool(ax.lines), x)
            charts.rate(ax, series, pictures.axis_label(self._unit), self.measure, color)
        return ax

    def plot_tail(
        self,
        ax: Where = None,
        *,
        num_steps: ArrayLike | None = None,
        metric: str = "error",
        label: str | None = None,
        color: Any = None,
    ) -> "Axes":
        """Draw the tails with their 95% bands, against the tail bound.

        `num_steps` lists the horizons to draw; by default the first, the middle and the last.
        """
        study = with_metric(self, metric)
        if num_steps is None:
            ordered = np.sort(study.num_steps)
            num_steps = np.unique(ordered[[0, len(ordered) // 2, -1]])
        columns = [column_of(study, n) for n in np.ravel(num_steps)]
        with plots.axes(ax) as ax:
            own = [f"$N$ = {study.num_steps[column]:,}" for column in columns]
            labels = pictures.prefixed(label or self.name * bool(ax.lines), own)
            every = [pictures.series_of(study, text) for text in labels]
            charts.tails(ax, list(zip(every, columns, strict=True)), study.measure, color=color)
        return ax


def study_of(
    record: StudyRecord,
    horizons: list[int],
    errors: np.ndarray,
    codes: np.ndarray,
    unit: str = "steps",
) -> Study:
    """The study with these runs, as seeds x horizons, and the record's traces of their seeds."""

    def at_horizons(work: dict[int, float]) -> np.ndarray | None:
        return np.array([work[n] for n in horizons]) if set(horizons) <= set(work) else None

    study = Study(
        record.settings["method"],
        np.array(horizons),
        errors,
        Status(cast(Any, codes)),
        tuple(record.guarantees[n] for n in horizons),
        at_horizons(record.passes),
        record.measure,
        engine=record.engine or "xla",
        engine_reason=record.engine_reason,
        spacing=record.spacing,
        num_epochs=at_horizons(record.epochs),
        _unit=unit,
    )
    if (traced := record.curves) is None:
        return study
    steps, pace = np.array(traced.steps), traced.seconds_per_step
    return dataclasses.replace(
        study,
        traces={name: rows[: len(errors)] for name, rows in traced.values.items()},
        trace_steps=steps,
        trace_passes=np.array(traced.passes),
        trace_epochs=None if traced.epochs is None else np.array(traced.epochs),
        trace_seconds=None if pace is None else pace * steps,
    )


def with_metric(study: Study, metric: str) -> Study:
    """The study of the longest horizon, with the last values of a trace in place of the errors."""
    if metric == "error":
        return study
    values, longest = curves.final_values(study, metric), [int(study.num_steps.argmax())]
    return dataclasses.replace(
        study,
        num_steps=study.num_steps[longest],
        errors=values[:, None],
        status=Status(cast(Any, study.status.code[: len(values), longest])),
        _guarantees=(no_guarantee("The theorems bound the error, and no other metric."),),
        num_passes=None if study.num_passes is None else study.num_passes[longest],
        num_epochs=None if study.num_epochs is None else study.num_epochs[longest],
        measure=metric,
        spacing=0.0,
    )


def column_of(study: Study, num_steps: int) -> int:
    horizons = study.num_steps.tolist()
    if num_steps not in horizons:
        raise ValueError(f"num_steps must be among the horizons {horizons}, got {num_steps}.")
    return horizons.index(num_steps)
