"""Several methods on common random numbers, compared seed by seed."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sbmd_jax.engine.hosts import Hosts
from sbmd_jax.reports import charts, estimates, names, plots, tables
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.reports.plots import Scale, Target, Where
from sbmd_jax.studies import curves, pictures, summaries
from sbmd_jax.studies.archive import subfolder
from sbmd_jax.studies.request import Folder, Request, Studied, as_folder
from sbmd_jax.studies.results import Study, column_of, with_metric
from sbmd_jax.studies.rounds import keeping_finished
from sbmd_jax.studies.study import carry_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(tables.ShownAsTable):
    """What `compare` returns. It prints as a table.

    Each statistic sets the method `name` against `baseline`, by default the first method, and has
    an entry for each horizon. With a traced `metric` in place of the error it has one entry, for
    the longest. Plots take their arguments as a `Study`'s do: `label` goes before each method's
    name, and with one `color` the methods differ in their dashes.

    Attributes:
        studies: The study of each method, by name.
        num_passes: The work of each horizon if that is what the methods have in common, else None.
        num_epochs: Likewise, if they have their epochs in common.
    """

    studies: dict[str, Study]
    num_passes: np.ndarray | None = None
    num_epochs: np.ndarray | None = None

    def _table(self) -> tuple[str, tables.Columns, list[str]]:
        seeds = summaries.seeds(self._first.num_seeds)
        title = f"Against {next(iter(self.studies))}, on the same {seeds}, with 95% intervals"
        title += summaries.failed(self.studies.values())
        return title, self._columns(0.95, latex=False), self._notes()

    def difference(
        self,
        name: str,
        baseline: str | None = None,
        *,
        metric: str = "error",
        confidence: float = 0.95,
    ) -> Estimate:
        """The mean error minus the baseline's, with the paired t interval.

        After a failed run the value is not finite, and the interval holds all numbers.
        """
        ours, theirs = self._pair(name, baseline, metric)
        with np.errstate(invalid="ignore"):
            return estimates.mean(ours - theirs, confidence)

    def ratio(
        self,
        name: str,
        baseline: str | None = None,
        *,
        metric: str = "error",
        confidence: float = 0.95,
    ) -> Estimate:
        """The mean error over the baseline's, with a paired interval.

        Where a mean is infinite or not positive, the value is NaN and the interval holds all
        numbers. `wins` still has an answer there.
        """
        rows = []
        for columns in zip(
            *(errors.T for errors in self._pair(name, baseline, metric)), strict=True
        ):
            pair = np.column_stack(columns)
            with np.errstate(over="ignore"):
                if all(0 < mean < np.inf for mean in pair.mean(axis=0)):
                    rows.append(np.exp(estimates.log_contrast(pair, np.array([1, -1]), confidence)))
                else:
                    rows.append(np.array([np.nan, -np.inf, np.inf]))
        return Estimate(*np.stack(rows, axis=-1))

    def wins(
        self,
        name: str,
        baseline: str | None = None,
        *,
        metric: str = "error",
        confidence: float = 0.95,
    ) -> Estimate:
        """The share of seeds with a lower error than the baseline's, with an exact interval.

        Ties are left out, as in the sign test; if all seeds tie, it is one half.
        """
        ours, theirs = self._pair(name, baseline, metric)
        won, decided = (ours < theirs).sum(axis=0), (ours != theirs).sum(axis=0)
        return estimates.proportion(won, decided, confidence)

    def to_frame(self, *, traces: bool = False) -> "DataFrame":
        """The studies' pandas tables, one below the other, with a column `method`."""
        import pandas as pd

        frames = {name: study.to_frame(traces=traces) for name, study in self.studies.items()}
        table = pd.concat(frames, names=["method"]).rename(columns={"method": "method (trace)"})
        return table.reset_index(0).reset_index(drop=True)

    def to_latex(self, *, metric: str = "error", confidence: float = 0.95) -> str:
        """The table with intervals, as a `tabular` for the package booktabs.

        To fit a page it has no steps beside equal passes or epochs, and counts failed runs only if
        there are any.
        """
        if metric != "error":
            return self._with(metric).to_latex(confidence=confidence)
        notes = [summaries.caption(self._first.num_seeds, confidence), *self._notes()]
        columns = self._columns(confidence, latex=True)
        if self._unit != "steps" and self._unit in columns:
            del columns["steps"]
        if not summaries.failed(self.studies.values()):
            del columns["failed"]
        return tables.latex(columns, notes)

    def plot(
        self, path: Target = None, *, metric: str = "error", title: str | None = None
    ) -> "Figure":
        """Any curves, the rates and the tails, as a figure that is saved to `path` if given."""
        first = with_metric(self._first, metric)
        panels = pictures.panels_of(self._with(metric), first, metric, self._unit)
        return plots.figure(panels, path, title)

    def plot_curves(
        self,
        metric: "str | Where" = "error",
        *,
        band: tuple[float, float] | None = (0.05, 0.95),
        x: str | None = None,
        ax: Where = None,
        path: Target = None,
        label: str | None = None,
        color: Any = None,
        xscale: str | None = None,
    ) -> "Axes":
        """Draw each method's curve, like `Study.plot_curves`. By default `x` is what they share."""
        name, ax, path = pictures.metric_and_place(metric, ax, path, self._first)
        studies, labels = list(self.studies.values()), pictures.prefixed(label, self.studies)
        with plots.axes(ax, path) as ax:
            pictures.draw_curves(ax, studies, labels, name, band, x or self._unit, color, xscale)
        return ax

    def plot_rate(self, ax: Where = None, *, label: str | None = None, color: Any = None) -> "Axes":
        """Draw each method's mean error and bound against the horizon."""
        x = Scale(pictures.axis_label(self._unit), log=True)
        note = summaries.cost_caption(self._cost_ratio)
        with plots.axes(ax) as ax:
            charts.means(ax, self._series(label), x, self._first.measure, note, color)
        return ax

    def plot_tail(
        self,
        ax: Where = None,
        *,
        num_steps: int | None = None,
        metric: str = "error",
        label: str | None = None,
        color: Any = None,
    ) -> "Axes":
        """Draw each method's tail at one of the first's horizons, by default the longest."""
        if metric != "error":
            return self._with(metric).plot_tail(ax, num_steps=num_steps, label=label, color=color)
        first = self._first
        column = column_of(first, first.num_steps.max() if num_steps is None else num_steps)
        where = f"at $N$ = {first.num_steps[column]:,}"
        if (budgets := self._budgets) is not None:
            where = summaries.budget(self.studies.values(), column, budgets[column], self._unit)
        tails = [(series, column) for series in self._series(label)]
        with plots.axes(ax) as ax:
            charts.tails(ax, tails, first.measure, f", {where}", color)
        return ax

    @property
    def _first(self) -> Study:
        return next(iter(self.studies.values()))

    @property
    def _unit(self) -> str:
        if self.num_epochs is not None:
            return "epochs"
        return "steps" if self.num_passes is None else "passes"

    @property
    def _budgets(self) -> np.ndarray | None:
        return self.num_passes if self.num_epochs is None else self.num_epochs

    @property
    def _cost_ratio(self) -> float | None:
        return summaries.unequal_costs(self.studies.values()) if self._budgets is None else None

    def _with(self, metric: str) -> "Comparison":
        """The comparison with this metric in place of the error."""
        if metric == "error":
            return self
        studies = {name: with_metric(study, metric) for name, study in self.studies.items()}
        budgets = (self.num_passes, self.num_epochs)
        return Comparison(studies, *(None if b is None else b.max(keepdims=True) for b in budgets))

    def _series(self, label: str | None) -> list[charts.Series]:
        pairs = zip(self.studies.values(), pictures.prefixed(label, self.studies), strict=True)
        return [pictures.series_of(study, text, self._budgets) for study, text in pairs]

    def _columns(self, confidence: float, *, latex: bool) -> dict[str, list[str]]:
        """A row for each method, horizon by horizon."""
        studies, measure = list(self.studies.values()), self._first.measure

        def stacked(each: Iterable[Estimate]) -> Estimate:
            return Estimate(*np.stack(list(each), axis=-1).reshape(3, -1))

        def paired(
            statistic: Callable[..., Estimate], write: Callable[..., list[str]]
        ) -> list[str]:
            """A column that is empty for the baseline."""
            others = list(self.studies)[1:]
            cells = iter(write(stacked(statistic(name, confidence=confidence) for name in others)))
            return [next(cells) if n else "" for _ in studies[0].mean for n in range(len(studies))]

        means = stacked(estimates.mean(study.errors, confidence) for study in studies)
        costs = self._budgets is not None or self._cost_ratio is not None
        columns = summaries.work_columns(studies, self._unit, costs, latex=latex)
        shown = [names.in_latex(name) if latex else name for name in self.studies]
        columns["method"] = shown * len(self._first.num_steps)
        # An objective has no natural zero, and so no ratios.
        if measure == "error" or ("objective" not in measure and (means.value > 0).all()):
            title, contrast = "ratio of means", self.ratio
        else:
            title, contrast = "difference", self.difference
        if latex:
            columns[f"mean {measure}"] = tables.latex_intervals(means)
            columns[title] = paired(contrast, tables.latex_intervals)
            columns["seeds won"] = paired(self.wins, tables.latex_shares)
        else:
            columns[f"mean {measure}"] = tables.numbers(means.value)
            columns[title] = paired(contrast, lambda e: tables.intervals(e, "{:#.3g}"))
            columns["seeds won"] = paired(self.wins, lambda e: tables.intervals(e, "{:.0%}"))
            columns |= curves.mean_columns(studies)
        failed = np.column_stack([study.num_failed for study in studies])
        return columns | {"failed": tables.counts(failed.ravel())}

    def _notes(self) -> list[str]:
        notes = summaries.cost_note(self._cost_ratio)
        for name, study in self.studies.items():
            lines = [*summaries.cautions_of(study), *summaries.failures(study.status)]
            notes += [f"{name}: {line}" for line in lines]
        return notes

    def _pair(self, name: str, baseline: str | None, metric: str) -> list[np.ndarray]:
        baseline = next(iter(self.studies)) if baseline is None else baseline
        for argument, value in ("name", name), ("baseline", baseline):
            if value not in self.studies:
                raise ValueError(f"{argument} must be one of {list(self.studies)}, got {value!r}.")
        return [with_metric(self.studies[which], metric).errors for which in (name, baseline)]


def compare(
    methods: Mapping[str, Studied],
    key: jax.Array,
    num_seeds: int,
    num_steps: int | Iterable[int] | None = None,
    *,
    out: Folder = None,
    **options: Any,
) -> Comparison:
    """Study several methods with one key, so that seed by seed they meet the same samples.

    The noise that they share cancels from their differences, which therefore need fewer seeds.

    Args:
        methods: The methods by name. The first is the baseline.
        key: The source of all randomness.
        num_seeds: The number of runs of each method at each horizon.
        num_steps: The horizons, or a single one.
        out: A folder, in which each method's study is saved under its name.
        **options: The other keywords of `study`. With `num_passes` or `num_epochs` in place of
            `num_steps`, the methods get equal work or equal data, and not equal steps.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
        ...     block_grad=lambda x, i, batch: x[i] - 1 + batch,
        ...     sample=lambda key: jax.random.normal(key, (1,)),
        ...     objective=lambda x: ((x - 1) ** 2).sum() / 2,
        ...     optimum=0.0,
        ... )
        >>> steps = {"timid": 0.01, "bold": 0.3}
        >>> methods = {name: sbmd.nonsmooth(problem, stepsize=s) for name, s in steps.items()}
        >>> comparison = sbmd.compare(methods, jax.random.key(0), num_seeds=64, num_steps=200)
        >>> comparison.ratio("bold").high < 1
        array([ True])
    """
    if not isinstance(methods, Mapping) or not all(isinstance(n, str) and n for n in methods):
        raise TypeError(f"methods must be a dict from names to methods, got {methods!r}.")
    if len(methods) < 2:
        raise ValueError(f"methods must hold two or more methods, got {len(methods)}. Use study.")

    def comparison_of(made: list[Study]) -> Comparison:
        pairs = zip(methods, made, strict=True)
        studies = {name: dataclasses.replace(study, name=name) for name, study in pairs}
        budgets = (request.num_passes, request.num_epochs)
        return Comparison(studies, *(None if b is None else np.array(b) for b in budgets))

    kept = keeping_finished(lambda made: comparison_of(made) if made else None, out is not None)
    with Hosts(options.get("all_hosts", True)) as hosts, kept:
        request, folder = Request(key, num_seeds, num_steps, **options), as_folder(out)
        # A fault in the last must not wait for the first to finish.
        subjects = {name: request.subject(method) for name, method in methods.items()}
        request.require_memory(list(subjects.values()))
        if len({subject.job.objective for subject in subjects.values()}) > 1:
            raise ValueError(
                "Only some of the problems know their optimum. Give it to all or none."
            )
        folders = None if folder is None else [subfolder(folder, name) for name in subjects]
        return comparison_of(carry_out(list(subjects.values()), request, folders, hosts, methods))
