"""Several methods on common random numbers, compared seed by seed."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sbmd_jax.engine.hosts import Hosts
from sbmd_jax.reports import estimates, names, plots, tables
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.reports.plots import Scale, Target
from sbmd_jax.studies import summaries
from sbmd_jax.studies.archive import folder_name
from sbmd_jax.studies.request import Folder, Request, Studied, as_folder
from sbmd_jax.studies.results import (
    Study,
    cautions_of,
    column_of,
    draw_curves,
    panels_of,
    series_of,
)
from sbmd_jax.studies.study import carry_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table.

    Each statistic sets the method `name` against `baseline`, by default the first method, and has
    an entry for each horizon.

    Attributes:
        studies: The study of each method, by name.
        num_passes: The work of each horizon if that is what the methods have in common, else None.
    """

    studies: dict[str, Study]
    num_passes: np.ndarray | None = None

    def __repr__(self) -> str:
        seeds = summaries.seeds(self._first.num_seeds)
        title = f"Against {next(iter(self.studies))}, on the same {seeds}, with 95% intervals"
        return tables.text(title, self._table(0.95, latex=False), self._notes())

    def difference(
        self, name: str, baseline: str | None = None, *, confidence: float = 0.95
    ) -> Estimate:
        """The mean error minus the baseline's, with the paired t interval.

        After a failed run the value is not finite, and the interval holds all numbers.
        """
        ours, theirs = self._pair(name, baseline)
        with np.errstate(invalid="ignore"):
            return estimates.mean(ours - theirs, confidence)

    def ratio(
        self, name: str, baseline: str | None = None, *, confidence: float = 0.95
    ) -> Estimate:
        """The mean error over the baseline's, with a paired interval.

        Where a mean is infinite or not positive, the value is NaN and the interval holds all
        numbers. `wins` still has an answer there.
        """
        rows = []
        for columns in zip(*(errors.T for errors in self._pair(name, baseline)), strict=True):
            pair = np.column_stack(columns)
            with np.errstate(over="ignore"):
                if all(0 < mean < np.inf for mean in pair.mean(axis=0)):
                    rows.append(np.exp(estimates.log_contrast(pair, np.array([1, -1]), confidence)))
                else:
                    rows.append(np.array([np.nan, -np.inf, np.inf]))
        return Estimate(*np.stack(rows, axis=-1))

    def wins(self, name: str, baseline: str | None = None, *, confidence: float = 0.95) -> Estimate:
        """The share of seeds with a lower error than the baseline's, with an exact interval.

        Ties are left out, as in the sign test; if all seeds tie, it is one half.
        """
        ours, theirs = self._pair(name, baseline)
        won, decided = (ours < theirs).sum(axis=0), (ours != theirs).sum(axis=0)
        return estimates.proportion(won, decided, confidence)

    def to_frame(self, *, traces: bool = False) -> "DataFrame":
        """The studies' pandas tables, one below the other, with a column `method`."""
        import pandas as pd

        frames = {name: study.to_frame(traces=traces) for name, study in self.studies.items()}
        return pd.concat(frames, names=["method"]).reset_index(0).reset_index(drop=True)

    def to_latex(self, *, confidence: float = 0.95) -> str:
        """The table with intervals, as a `tabular` for the package booktabs."""
        notes = [summaries.caption(self._first.num_seeds, confidence), *self._notes()]
        return tables.latex(self._table(confidence, latex=True), notes)

    def plot(self, path: Target = None, *, title: str | None = None) -> "Figure":
        """Any curves, the rates and the tails, as a figure that is saved to `path` if given."""
        return plots.figure(panels_of(self, self._first), path, title)

    def plot_curves(
        self,
        metric: str = "error",
        *,
        band: tuple[float, float] | None = (0.05, 0.95),
        x: str | None = None,
        ax: "Axes | None" = None,
        path: Target = None,
    ) -> "Axes":
        """Draw each method's curve, like `Study.plot_curves`. By default `x` is what they share."""
        x = x or ("steps" if self.num_passes is None else "passes")
        with plots.axes(ax, path) as ax:
            draw_curves(ax, self.studies, metric, band, x)
        return ax

    def plot_rate(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each method's mean error and bound against the horizon. Returns `ax`."""
        every = [series_of(study, name, self.num_passes) for name, study in self.studies.items()]
        x = Scale("steps $N$" if self.num_passes is None else "passes", log=True)
        with plots.axes(ax) as ax:
            plots.means(ax, every, x, self._first.measure, summaries.cost_caption(self._cost_ratio))
        return ax

    def plot_tail(self, ax: "Axes | None" = None, *, num_steps: int | None = None) -> "Axes":
        """Draw each method's tail at one of the first's horizons, by default the longest."""
        first = self._first
        column = column_of(first, first.num_steps.max() if num_steps is None else num_steps)
        where = f", at $N$ = {first.num_steps[column]:,}"
        if self.num_passes is not None:
            where = f", after {self.num_passes[column]:,g} passes"
        curves = [(series_of(study, name), column) for name, study in self.studies.items()]
        with plots.axes(ax) as ax:
            plots.tails(ax, curves, first.measure, where)
        return ax

    @property
    def _first(self) -> Study:
        return next(iter(self.studies.values()))

    @property
    def _cost_ratio(self) -> float | None:
        return summaries.unequal_costs(self.studies.values()) if self.num_passes is None else None

    def _table(self, confidence: float, *, latex: bool) -> dict[str, list[str]]:
        """A row for each method, horizon by horizon."""
        measure, count, parts = self._first.measure, len(self._first.num_steps), []
        # An objective has no natural zero, and so no ratios.
        title = "ratio of means" if measure == "error" else "difference"
        contrast = self.ratio if measure == "error" else self.difference
        for name, study in self.studies.items():
            against, won = (f(name, confidence=confidence) for f in (contrast, self.wins))
            if latex:
                mean = tables.latex_intervals(estimates.mean(study.errors, confidence))
                paired = [tables.latex_intervals(against), tables.latex_shares(won)]
            else:
                mean = tables.numbers(study.mean)
                paired = [tables.intervals(against, "{:#.3g}"), tables.intervals(won, "{:.0%}")]
            part = {"steps": tables.counts(study.num_steps)}
            if study.num_passes is not None and (self.num_passes is not None or self._cost_ratio):
                part["passes"] = tables.numbers(study.num_passes, "{:,g}")
            part["method"] = [names.in_latex(name) if latex else name] * count
            part[f"mean {measure}"] = mean
            part[title], part["seeds won"] = [[""] * count] * 2 if study is self._first else paired
            parts.append(part | {"failed": tables.counts(study.num_failed)})
        return {head: [part[head][h] for h in range(count) for part in parts] for head in parts[0]}

    def _notes(self) -> list[str]:
        notes = summaries.cost_note(self._cost_ratio)
        for name, study in self.studies.items():
            lines = [*cautions_of(study), *summaries.failures(study.status)]
            notes += [f"{name}: {line}" for line in lines]
        return notes

    def _pair(self, name: str, baseline: str | None) -> tuple[np.ndarray, np.ndarray]:
        baseline = next(iter(self.studies)) if baseline is None else baseline
        for argument, value in ("name", name), ("baseline", baseline):
            if value not in self.studies:
                raise ValueError(f"{argument} must be one of {list(self.studies)}, got {value!r}.")
        return self.studies[name].errors, self.studies[baseline].errors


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
        **options: The other keywords of `study`. With `num_passes` in place of `num_steps`, the
            methods get equal work and not equal steps.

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
    with Hosts(options.get("all_hosts", True)) as hosts:
        request, folder = Request(key, num_seeds, num_steps, **options), as_folder(out)
        # A fault in the last must not wait for the first to finish.
        subjects = {name: request.subject(method) for name, method in methods.items()}
        request.require_memory(list(subjects.values()))
        if len({subject.job.objective for subject in subjects.values()}) > 1:
            raise ValueError(
                "Only some of the problems know their optimum. Give it to all or none."
            )
        folders = None if folder is None else [folder / folder_name(name) for name in subjects]
        made = carry_out(list(subjects.values()), request, folders, hosts)
    pairs = zip(subjects, made, strict=True)
    studies = {name: dataclasses.replace(study, name=name) for name, study in pairs}
    return Comparison(studies, None if request.num_passes is None else np.array(request.num_passes))
