"""The outcome of a sweep, and what can be read from it."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from sbmd_jax.kernel.status import Status
from sbmd_jax.reports import estimates, plots, tables
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.reports.names import as_typed, in_latex
from sbmd_jax.reports.plots import Target, Where
from sbmd_jax.studies import curves, pictures, summaries
from sbmd_jax.studies.labels import is_number, labels_of, settings_named
from sbmd_jax.studies.results import Study, with_metric

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

#: `(setting, num_seeds) ->` the study of that setting on fresh seeds.
Afresh = Callable[[dict[str, Any], int | None], Study]
#: A notebook shows at most this many settings.
_MOST_ROWS = 20


class _Default(str):
    """An argument that was left out, which its identity tells from the same word typed."""


_ERROR = _Default("error")


class Best(dict[str, Any]):
    """The setting that won a sweep: a dict, which can also be tried again."""

    _afresh: Afresh | None = None

    def of(self, afresh: Afresh | None) -> Self:
        self._afresh = afresh
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Best, (dict(self),)

    def fresh(self, num_seeds: int | None = None) -> Study:
        """Its study on seeds that the sweep has not seen, by default as many.

        The least of many means is too low on average, since luck helped to pick it. This is the
        figure to report.
        """
        if self._afresh is None:
            raise ValueError("A pickle does not keep the sweep's function. Call study yourself.")
        return self._afresh(dict(self), num_seeds)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(tables.ShownAsTable):
    """What `sweep` returns. It prints as a table, of which a notebook shows the best rows.

    Each array has the grid's axes first, in order, and then those that it has in a `Study`. As
    there, a traced `metric` can stand in for the error, and plots take axes or a path.

    Attributes:
        grid: The values of each name.
        errors: The error of each run: grid x seeds x horizons.
        status: How each run ended, likewise.
        num_steps: The steps of each horizon: grid x horizons.
        num_passes: The passes that they take, likewise.
        traces: Each metric along the longest runs: grid x seeds x points. Empty without traces.
        trace_steps: The steps that they were recorded after: grid x points. None without traces.
    """

    grid: dict[str, list[Any]]
    errors: np.ndarray
    status: Status
    num_steps: np.ndarray
    num_passes: np.ndarray
    traces: dict[str, np.ndarray]
    trace_steps: np.ndarray | None
    _studies: list[Study]
    _budgets: list[float] | None
    _afresh: Afresh | None
    _unit: str = "passes"
    #: Which settings end far above their start, over the grid; None if none is known to.
    _diverged: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        grid: dict[str, list[Any]],
        studies: list[Study],
        budgets: list[float] | None,
        afresh: Afresh | None,
        unit: str = "passes",
        diverged: np.ndarray | None = None,
    ) -> Self:
        """From a study for each setting, and the passes or epochs that were asked for, if any."""

        def stacked(read: Callable[[Study], Any]) -> np.ndarray:
            rows = np.stack([read(study) for study in studies])
            return rows.reshape(*map(len, grid.values()), *rows.shape[1:])

        first = studies[0]
        if len({(study.measure, *study.traces) for study in studies}) > 1:
            raise ValueError(
                "Every setting must know its optimum or none, and have the same traces."
            )
        return cls(
            grid,
            stacked(lambda study: study.errors),
            Status(cast(Any, stacked(lambda study: study.status.code))),
            stacked(lambda study: study.num_steps),
            stacked(lambda study: study.num_passes),
            {
                name: stacked(functools.partial(curves.trace_of, metric=name))
                for name in first.traces
            },
            stacked(lambda study: study.trace_steps) if first.traces else None,
            studies,
            budgets,
            afresh,
            unit,
            diverged,
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_afresh": None}

    def __str__(self) -> str:
        return tables.text(*self._whole_table())

    def _whole_table(self) -> tuple[str, tables.Columns, list[str]]:
        columns = {f"mean {self._measure}": tables.numbers(self._means.ravel())}
        columns["std. error"] = tables.numbers(estimates.standard_error(self._last), "{:.1e}")
        columns["median"] = tables.numbers(estimates.quantile(self._last, 0.5, 0.95).value)
        columns |= curves.mean_columns(self._studies, self._longest)
        columns["failed"] = tables.counts(np.isinf(self._last).sum(axis=0))
        pairs = zip(self._winners(), estimates.heavy_tailed(self._last), strict=True)
        columns[""] = [", ".join(filter(None, [won, "heavy tail" * bool(h)])) for won, h in pairs]
        title = f"{len(self._studies):,} settings, on the same {summaries.seeds(len(self._last))}"
        notes = summaries.cost_note(self._cost_ratio) + summaries.failures(self.status)
        return title, self._after_settings(columns, latex=False), notes

    def _table(self) -> tuple[str, tables.Columns, list[str]]:
        title, columns, notes = self._whole_table()
        ranked = np.argsort(self._means, axis=None, kind="stable")
        if np.isfinite(self._means.min()):
            title = f"Best: {settings_named(self._labels)[ranked[0]]}\n{title}"
        if len(ranked) > _MOST_ROWS:
            columns = {head: [c[n] for n in ranked[:_MOST_ROWS]] for head, c in columns.items()}
            notes = [f"These are the best {_MOST_ROWS}. print() shows all.", *notes]
        return title, columns, notes

    @property
    def mean(self) -> np.ndarray:
        """The mean error: grid x horizons."""
        with np.errstate(over="ignore"):
            return self.errors.mean(axis=-2)

    @property
    def engine(self) -> np.ndarray:
        """`Study.engine` of each setting, as an array over the grid."""
        return np.array([s.engine for s in self._studies], object).reshape(self._means.shape)

    @property
    def engine_reason(self) -> str | None:
        """Why a setting did not run in SIMD lanes, or None if all did."""
        return next(filter(None, (study.engine_reason for study in self._studies)), None)

    def best(self, *, metric: Any = _ERROR, **fixed: Any) -> Best:
        """The setting with the least mean error at the longest horizon, as a dict.

        It warns if a number lies at an end of its axis, where a better one may lie beyond. The
        winner's own mean is too low on average: the result's `fresh()` studies it on new seeds.

        Args:
            metric: A name in `traces` whose mean to minimise instead, such as a held-out error.
            **fixed: Values to hold, such as `num_blocks=10` for the best setting with ten blocks.
        """
        if metric is not _ERROR and metric in self.grid.get("metric", ()):  # The grid's own name.
            metric, fixed = "error", fixed | {"metric": metric}
        means = np.where(self._where(fixed), self._means_of(metric), np.inf)
        if np.isinf(means.min()):
            raise ValueError("Runs failed in every setting, so none is best. Try shorter steps.")
        places = np.unravel_index(means.argmin(), means.shape)
        setting = {n: values[i] for (n, values), i in zip(self.grid.items(), places, strict=True)}
        held = "".join(f", with {name} = {value}" for name, value in fixed.items())
        for name, values in self.grid.items():
            # Two integers, such as numbers of blocks, are a choice and not a range.
            least = 2 if any(isinstance(value, float) for value in values) else 3
            ranged = name not in fixed and len(values) >= least and all(map(is_number, values))
            if ranged and setting[name] in (min(values), max(values)):
                warnings.warn(
                    f"The best {name}, {setting[name]:g}, lies on the edge of the grid{held}, so a "
                    "better one may lie beyond it. Extend the grid.",
                    stacklevel=2,
                )
        return Best(setting).of(self._afresh)

    def steps_to(
        self, accuracy: float, *, metric: str = "error", x: str = "steps", confidence: float = 0.95
    ) -> Estimate:
        """`Study.steps_to` of each setting, as arrays over the grid."""
        each = [curves.steps_to(study, accuracy, metric, x, confidence) for study in self._studies]
        return Estimate(*np.transpose(each).reshape(3, *self._means.shape))

    def to_frame(self, *, traces: bool = False) -> "DataFrame":
        """The settings' pandas tables, one below the other, with a column for each name."""
        import pandas as pd

        frames = []
        for places, study in zip(np.ndindex(self._means.shape), self._studies, strict=True):
            frame = study.to_frame(traces=traces)
            for column, ((name, values), i) in enumerate(
                zip(self.grid.items(), places, strict=True)
            ):
                plain = isinstance(values[i], int | float | str)
                title = f"{name} (grid)" if name in frame else name
                frame.insert(column, title, values[i] if plain else self._labels[name][i])
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def to_latex(self, *, metric: str = "error", confidence: float = 0.95) -> str:
        """The table at the longest horizon, with intervals, as a `tabular` for booktabs."""
        if metric != "error":
            return self._with(metric).to_latex(confidence=confidence)
        mean = estimates.mean(self._last, confidence)
        median = estimates.quantile(self._last, 0.5, confidence)
        heavy = estimates.heavy_tailed(self._last)
        cells = zip(tables.latex_intervals(mean), heavy, strict=True)
        columns = {f"mean {self._measure}": [c + r"\rlap{\dag}" * bool(h) for c, h in cells]}
        columns["median"] = tables.latex_intervals(median)
        columns["failed"] = tables.counts(np.isinf(self._last).sum(axis=0))
        notes = [
            summaries.caption(len(self._last), confidence),
            *summaries.cost_note(self._cost_ratio),
        ]
        if heavy.any():
            notes.append("A dagger marks a heavy tail, which makes the mean's interval unreliable.")
        return tables.latex(self._after_settings(columns, latex=True), notes)

    def plot(
        self,
        path: Where = None,
        *,
        parameter: str | None = None,
        tuned: str | None = None,
        title: str | None = None,
        ax: Where = None,
        metric: str = "error",
        label: str | None = None,
        color: Any = None,
    ) -> "Figure":
        """The mean error at the longest horizon against one name, with a curve for the others.

        A triangle at an edge marks a setting that diverged, or whose mean is zero or less.

        Args:
            path: Where to save the figure, such as `"sweep.pdf"`; or axes to draw on.
            parameter: The name along the axis; by default the one with the most numbers.
            tuned: A name, such as the step size, whose best value is taken at each point. Luck
                helps to pick it, so these means are a little too low.
            title: The title.
            ax: The matplotlib axes; by default those of a new figure.
            metric: A name in `traces` to draw, and to tune by, in place of the error.
            label: The sweep's name in the legend.
            color: One colour for all curves, which then differ in their dashes.
        """
        names, errors = list(self.grid), self._errors_of(metric)
        diverged = np.zeros(errors.shape[:-1], bool) if self._diverged is None else self._diverged
        if tuned is not None:
            if tuned not in names or len(names) < 2 or tuned == parameter:
                raise ValueError(
                    f"tuned must be one of {names}, and leave another for the axis; got {tuned!r}."
                )
            axis = names.index(tuned)
            best = self._means_of(metric).argmin(axis, keepdims=True)
            errors = np.take_along_axis(errors, best[..., None], axis).squeeze(axis)
            diverged = np.take_along_axis(diverged, best, axis).squeeze(axis)
            names.remove(tuned)
        if parameter is None:
            parameter = max(names, key=lambda name: sum(map(is_number, self.grid[name])))
        if parameter not in names:
            raise ValueError(f"parameter must be one of {names}, got {parameter!r}.")
        where = self._horizon + ("" if tuned is None else f", at the best {as_typed(tuned)}")
        note = "\n".join(filter(None, [where, summaries.cost_caption(self._cost_ratio)]))
        grid = {name: self.grid[name] for name in names}
        measure = self._measure if metric == "error" else metric
        with plots.axes(ax, path) as ax:
            pictures.draw_grid(ax, grid, parameter, errors, diverged, measure, note, label, color)
            if title is not None:
                ax.figure.suptitle(as_typed(title))
        return plots.shown_once(ax.figure)

    def plot_curves(
        self,
        metric: "str | Where" = "error",
        *,
        band: tuple[float, float] | None = None,
        x: str = "steps",
        ax: Where = None,
        path: Target = None,
        label: str | None = None,
        color: Any = None,
        xscale: str | None = None,
    ) -> "Axes":
        """Draw every setting's median along its runs, like `Study.plot_curves`.

        Over two names, the one with more values gets the colours and the other the dashes.
        """
        name, ax, path = pictures.metric_and_place(metric, ax, path, self._studies[0])
        with plots.axes(ax, path) as ax:
            labels, looks = pictures.keyed(ax, self._labels, label, color)
            pictures.draw_curves(
                ax, self._studies, labels, name, band, x, color, xscale, looks, self._diverged
            )
        return ax

    def _with(self, metric: str) -> "Sweep":
        """The sweep of the longest horizon, with this metric in place of the error."""
        studies = [with_metric(study, metric) for study in self._studies]
        budgets = self._budgets and [max(self._budgets)]
        return Sweep.of(self.grid, studies, budgets, self._afresh, self._unit, self._diverged)

    def _errors_of(self, metric: str) -> np.ndarray:
        """The metric at the longest horizon: grid x seeds."""
        if metric == "error":
            return self.errors[..., self._longest]
        return self._with(metric).errors[..., 0]

    def _means_of(self, metric: str) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self._errors_of(metric).mean(axis=-1)

    @property
    def _longest(self) -> int:
        return int(self._studies[0].num_steps.argmax())

    @functools.cached_property
    def _labels(self) -> dict[str, list[str]]:
        return {name: labels_of(values) for name, values in self.grid.items()}

    @property
    def _means(self) -> np.ndarray:
        return self._means_of("error")

    @property
    def _last(self) -> np.ndarray:
        """The errors at the longest horizon: seeds x settings."""
        return self.errors[..., self._longest].reshape(len(self._studies), -1).T

    @property
    def _measure(self) -> str:
        return self._studies[0].measure

    @property
    def _horizon(self) -> str:
        if self._budgets is None:
            return f"after {self.num_steps.max():,} steps"
        return summaries.budget(self._studies, self._longest, max(self._budgets), self._unit)

    @property
    def _cost_ratio(self) -> float | None:
        return summaries.unequal_costs(self._studies) if self._budgets is None else None

    def _winners(self) -> list[str]:
        """For each setting, whether it is the best of all, or of those with its words."""
        names = list(self.grid)
        numeric = tuple(n for n, name in enumerate(names) if all(map(is_number, self.grid[name])))
        words = [n for n in range(len(names)) if n not in numeric and self._means.shape[n] > 1]
        least_of_kind = self._means.min(axis=numeric, keepdims=True)
        won = (self._means == least_of_kind) & np.isfinite(self._means)
        best = won & (self._means == self._means.min())

        def mark(places: tuple[int, ...]) -> str:
            if best[places]:
                return "best"
            kind = ", ".join(self._labels[names[n]][places[n]] for n in words)
            return f"best for {kind}" if won[places] and numeric else ""

        return [mark(places) for places in np.ndindex(won.shape)]

    def _where(self, fixed: dict[str, Any]) -> np.ndarray:
        """Which settings have these values."""
        where = np.ones(self._means.shape, bool)
        for name, value in fixed.items():
            if value not in self.grid.get(name, ()):
                raise ValueError(f"The grid has no {name} = {value!r}. It is {self.grid}.")
            places = np.indices(where.shape)[list(self.grid).index(name)]
            where &= places == self.grid[name].index(value)
        return where

    def _after_settings(self, results: dict[str, list[str]], *, latex: bool) -> tables.Columns:
        """The columns of the results, after those of each setting and its cost."""
        labels = dict(self._labels)
        for name, values in self.grid.items() if latex else ():
            if all(map(is_number, values)):
                labels[name] = tables.amounts(values, latex=True)
            else:
                labels[name] = list(map(in_latex, labels[name]))
        settings = zip(*itertools.product(*labels.values()), strict=True)
        columns = dict(zip(self.grid, map(list, settings), strict=True))
        work = summaries.work_columns(
            self._studies, self._unit, True, latex=latex, pick=[self._longest]
        )
        for head, cells in (work | results).items():
            columns[f"{head} (run)" if head in self.grid else head] = cells
        return columns
