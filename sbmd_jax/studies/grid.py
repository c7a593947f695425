"""The outcome of a sweep, and what can be read from it."""

import collections
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from sbmd_jax.kernel.status import Status
from sbmd_jax.reports import estimates, plots, tables
from sbmd_jax.reports.names import in_latex
from sbmd_jax.reports.plots import Scale, Series, Target
from sbmd_jax.studies import summaries
from sbmd_jax.studies.results import Study, draw_curves, trace_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

#: `(setting, num_seeds) ->` the study of that setting on fresh seeds.
Afresh = Callable[[dict[str, Any], int | None], Study]


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def labels_of(values: Sequence[Any], *, exact: bool = False) -> list[str]:
    """A distinct name for each value of an axis. An `exact` one keeps all of a number's digits."""

    def label(value: Any) -> str:
        if isinstance(value, float) and not exact:
            return f"{value:.4g}"
        if isinstance(value, int | float | str | tuple | None):
            return str(value).removesuffix(".0" if isinstance(value, float) else "")
        return getattr(value, "__name__", type(value).__name__)

    labels = list(map(label, values))
    uses = collections.Counter(labels)
    if not exact and len(uses) < len(labels):
        return labels_of(values, exact=True)
    return [f"{text} {n + 1}" if uses[text] > 1 else text for n, text in enumerate(labels)]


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
class Sweep:
    """What `sweep` returns. It prints as a table.

    Each array has the grid's axes first, in order, and then those that it has in a `Study`.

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

    @classmethod
    def of(
        cls,
        grid: dict[str, list[Any]],
        studies: list[Study],
        budgets: list[float] | None,
        afresh: Afresh,
    ) -> Self:
        """From a study for each setting, and the `num_passes` that were asked for, if any."""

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
            {name: stacked(functools.partial(trace_of, metric=name)) for name in first.traces},
            stacked(lambda study: study.trace_steps) if first.traces else None,
            studies,
            budgets,
            afresh,
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_afresh": None}

    def __repr__(self) -> str:
        columns = self._first_columns(str)
        columns[f"mean {self._measure}"] = tables.numbers(self._means.ravel())
        columns["std. error"] = tables.numbers(estimates.standard_error(self._last), "{:.1e}")
        columns["median"] = tables.numbers(estimates.quantile(self._last, 0.5, 0.95).value)
        columns["failed"] = tables.counts(np.isinf(self._last).sum(axis=0))
        pairs = zip(self._winners(), estimates.heavy_tailed(self._last), strict=True)
        columns[""] = [", ".join(filter(None, [won, "heavy tail" * bool(h)])) for won, h in pairs]
        title = f"{len(self._studies):,} settings, on the same {summaries.seeds(len(self._last))}"
        notes = summaries.cost_note(self._cost_ratio) + summaries.failures(self.status)
        return tables.text(title, columns, notes)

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

    def best(self, **fixed: Any) -> Best:
        """The setting with the least mean error at the longest horizon, as a dict.

        It warns if a number lies at an end of its axis, where a better one may lie beyond. The
        winner's own mean is too low on average: the result's `fresh()` studies it on new seeds.

        Args:
            **fixed: Values to hold, such as `num_blocks=10` for the best setting with ten blocks.
        """
        means = np.where(self._where(fixed), self._means, np.inf)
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

    def to_latex(self, *, confidence: float = 0.95) -> str:
        """The table at the longest horizon, with intervals, as a `tabular` for booktabs."""
        columns = self._first_columns(in_latex)
        mean = estimates.mean(self._last, confidence)
        median = estimates.quantile(self._last, 0.5, confidence)
        heavy = estimates.heavy_tailed(self._last)
        cells = zip(tables.latex_intervals(mean), heavy, strict=True)
        columns[f"mean {self._measure}"] = [cell + r"\rlap{\dag}" * bool(h) for cell, h in cells]
        columns["median"] = tables.latex_intervals(median)
        columns["failed"] = tables.counts(np.isinf(self._last).sum(axis=0))
        notes = [
            summaries.caption(len(self._last), confidence),
            *summaries.cost_note(self._cost_ratio),
        ]
        if heavy.any():
            notes.append("A dagger marks a heavy tail, which makes the mean's interval unreliable.")
        return tables.latex(columns, notes)

    def plot(
        self,
        path: Target = None,
        *,
        parameter: str | None = None,
        tuned: str | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """The mean error at the longest horizon against one name, with a curve for the others.

        Args:
            path: Where to save the figure, such as `"sweep.pdf"`.
            parameter: The name along the axis; by default the one with the most numbers.
            tuned: A name, such as the step size, whose best value is taken at each point. Luck
                helps to pick it, so these means are a little too low.
            title: The title.
            ax: The matplotlib axes; by default those of a new figure.
        """
        names, errors = list(self.grid), self.errors[..., self._longest]
        if tuned is not None:
            if tuned not in names or len(names) < 2 or tuned == parameter:
                raise ValueError(
                    f"tuned must be one of {names}, and leave another for the axis; got {tuned!r}."
                )
            axis = names.index(tuned)
            best = self._means.argmin(axis, keepdims=True)[..., None]
            errors = np.take_along_axis(errors, best, axis).squeeze(axis)
            names.remove(tuned)
        if parameter is None:
            parameter = max(names, key=lambda name: sum(map(is_number, self.grid[name])))
        if parameter not in names:
            raise ValueError(f"parameter must be one of {names}, got {parameter!r}.")
        values = self.grid[parameter]
        numeric = all(map(is_number, values))
        x = np.array(values, float) if numeric else np.arange(len(values))
        errors = np.moveaxis(errors, names.index(parameter), -1)
        others = [name for name in names if name != parameter]
        every = [
            Series(self._label(others, places) or "mean", x, errors[places])
            for places in np.ndindex(errors.shape[:-2])
        ]
        scale = Scale(parameter, numeric and bool(0 < 10 * x.min() <= x.max()))
        where = self._horizon + ("" if tuned is None else f", at the best {tuned}")
        note = "\n".join(filter(None, [where, summaries.cost_caption(self._cost_ratio)]))
        with plots.axes(ax, path) as ax:
            plots.means(ax, every, scale, self._measure, note)
            if not numeric or (len(x) <= 6 and all(isinstance(v, int) for v in values)):
                ax.set_xticks(x, self._labels[parameter])
                ax.set_xticks([], minor=True)
            plots.cut_off_divergence(ax, every)
            if title is not None:
                ax.figure.suptitle(title)
        return plots.shown_once(ax.figure)

    def plot_curves(
        self,
        metric: str = "error",
        *,
        band: tuple[float, float] | None = None,
        x: str = "steps",
        ax: "Axes | None" = None,
        path: Target = None,
    ) -> "Axes":
        """Draw every setting's median along its runs, like `Study.plot_curves`. Returns `ax`."""
        labels = [self._label(list(self.grid), places) for places in np.ndindex(self._means.shape)]
        with plots.axes(ax, path) as ax:
            draw_curves(ax, dict(zip(labels, self._studies, strict=True)), metric, band, x)
        return ax

    @property
    def _longest(self) -> int:
        return int(self._studies[0].num_steps.argmax())

    @functools.cached_property
    def _labels(self) -> dict[str, list[str]]:
        return {name: labels_of(values) for name, values in self.grid.items()}

    @property
    def _means(self) -> np.ndarray:
        return self.mean[..., self._longest]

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
        return f"after {max(self._budgets):,g} passes"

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

    def _label(self, names: list[str], places: tuple[int, ...]) -> str:
        pairs = zip(names, places, strict=True)
        return ", ".join(f"{name} = {self._labels[name][i]}" for name, i in pairs)

    def _first_columns(self, write: Callable[[str], str]) -> dict[str, list[str]]:
        """Each setting, and its cost."""
        settings = zip(*itertools.product(*self._labels.values()), strict=True)
        columns = {n: list(map(write, row)) for n, row in zip(self.grid, settings, strict=True)}
        return columns | {
            "steps": tables.counts(self.num_steps[..., self._longest].ravel()),
            "passes": tables.numbers(self.num_passes[..., self._longest].ravel(), "{:,g}"),
        }
