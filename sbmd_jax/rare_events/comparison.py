"""The tails of several methods at several horizons."""

import contextlib
import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sbmd_jax._base.checks import require
from sbmd_jax.rare_events import figures, saved
from sbmd_jax.rare_events.api import answer, questions, rare_event, request_of
from sbmd_jax.rare_events.result import RareEvent, quantiles
from sbmd_jax.reports import names, plots, tables
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.studies import archive, pictures, summaries
from sbmd_jax.studies.request import Folder, Studied, as_folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TailComparison:
    """What `compare_tails` returns. It prints as a table.

    `tails[name, horizon]` is a `RareEvent`, and so is `tails[name]` if there is one horizon.

    Attributes:
        searches: Each `RareEvent`, by its method's name and its horizon.
        unit: What the horizons were given in: `"steps"`, `"passes"` or `"epochs"`.
        probabilities: Those that the table shows.
    """

    searches: dict[tuple[str, Any], RareEvent]
    unit: str
    probabilities: tuple[float, ...]
    #: The threshold that all searches were given, and how far the costs of equal steps differ.
    _threshold: float | None
    _cost_ratio: float | None

    def __getitem__(self, index: str | tuple[str, float]) -> RareEvent:
        pair = (index, *self._horizons) if isinstance(index, str) else index
        if pair not in self.searches:
            raise KeyError(
                f"Give a name from {self._names} and a number of {self.unit} from "
                f"{self._horizons}; got {index!r}."
            )
        return self.searches[pair]

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 100) for note in self._notes]
        return tables.text(self._title, self._table(self.probabilities, latex=False), notes)

    def _repr_html_(self) -> str:
        table = self._table(self.probabilities, latex=False)
        return tables.html(table, zip(*table.values(), strict=True), self._title, self._notes)

    def to_latex(self, probabilities: Iterable[float] | None = None) -> str:
        """The table, at its own probabilities or at these, as a `tabular` for booktabs."""
        table = self._table(self._checked(probabilities), latex=True)
        return tables.latex(table, [self._title, *self._notes])

    def to_frame(self, probabilities: Iterable[float] | None = None) -> "DataFrame":
        """A pandas table with a row for each method, horizon and probability."""
        import pandas as pd

        chances = np.array(self._checked(probabilities))
        frames = []
        for (name, horizon), tail in self.searches.items():
            value, low, high = quantiles(tail, chances)
            columns = {"method": name, self.unit: horizon, "steps": tail.num_steps}
            columns |= {"status": tail.status.name, "probability": chances}
            frames.append(pd.DataFrame(columns | {tail.measure: value, "low": low, "high": high}))
        return pd.concat(frames, ignore_index=True)

    def plot(self, path: plots.Target = None, *, title: str | None = None) -> "Figure":
        """`plot_tail` and, for several horizons, `plot_rate`; saved to `path` if that is given."""
        panels: list[Any] = [self.plot_tail, self.plot_rate]
        return plots.figure(panels[: len(self._horizons)], path, title)

    def plot_tail(
        self,
        ax: plots.Where = None,
        *,
        horizon: float | None = None,
        label: str | None = None,
        color: Any = None,
    ) -> "Axes":
        """Draw each method's error against log(1 / probability), and return the axes.

        Args:
            ax: The matplotlib axes to draw on, or a path to save new ones to.
            horizon: One of the horizons; by default the longest.
            label: Goes before each method's name in the legend.
            color: One colour for all methods, which then differ in their dashes.
        """
        horizon = max(self._horizons) if horizon is None else horizon
        tails = {text: self[name, horizon] for name, text in self._labels(label)}
        with plots.axes(ax) as ax:
            figures.against_rarity(ax, tails, f"after {horizon:,.10g} {self.unit}", color)
        return ax

    def plot_rate(
        self,
        ax: plots.Where = None,
        *,
        probability: float | None = None,
        label: str | None = None,
        color: Any = None,
    ) -> "Axes":
        """Draw the error that is exceeded with one probability against the horizon.

        By default that is the least of the table's probabilities that every search has reached.
        The other arguments are those of `plot_tail`.
        """
        if probability is None:
            reached = [p for p in self.probabilities if not np.isnan(self._errors(p).value).any()]
            probability = min(reached, default=max(self.probabilities))
        (probability,) = self._checked([probability])
        horizons = sorted(self._horizons)
        tails = {text: [self[name, n] for n in horizons] for name, text in self._labels(label)}
        with plots.axes(ax) as ax:
            figures.against_horizon(ax, tails, horizons, self.unit, probability, color)
        return ax

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.searches))

    @property
    def _horizons(self) -> list[Any]:
        return list(dict.fromkeys(horizon for _, horizon in self.searches))

    @property
    def _measure(self) -> str:
        return next(iter(self.searches.values())).measure

    @property
    def _title(self) -> str:
        return f"The {self._measure} that is exceeded with each probability, with 95% intervals"

    @property
    def _notes(self) -> list[str]:
        notes = summaries.cost_note(self._cost_ratio)
        for (name, horizon), tail in self.searches.items():
            if not tail.status.ok:
                notes.append(f"{name}, {horizon:,.10g} {self.unit}: {tail.status.message}")
        return [*notes, *dict.fromkeys(tail.blind_spot for tail in self.searches.values())]

    def _labels(self, label: str | None) -> Iterable[tuple[str, str]]:
        return zip(self._names, pictures.prefixed(label, self._names), strict=True)

    def _checked(self, probabilities: Iterable[float] | None) -> tuple[float, ...]:
        if probabilities is None:
            return self.probabilities
        chances = list(probabilities) if isinstance(probabilities, Iterable) else [probabilities]
        require("probability", chances, lambda p: (p > 0) & (p < 1), "between 0 and 1")
        return tuple(map(float, chances))

    def _errors(self, probability: float) -> Estimate:
        """Of every search."""
        rows = [quantiles(tail, np.array(probability)) for tail in self.searches.values()]
        return Estimate(*np.array(rows).T)

    def _table(self, probabilities: Iterable[float], *, latex: bool) -> dict[str, list[str]]:
        text = names.in_latex if latex else str
        write = functools.partial(tables.intervals, form="{:#.3g}")
        intervals = tables.latex_intervals if latex else write
        tails = self.searches.values()
        table = {self.unit: [f"{horizon:,.10g}" for _, horizon in self.searches]}
        table["steps"] = tables.counts([tail.num_steps for tail in tails])
        table["method"] = [text(name) for name, _ in self.searches]
        if self._threshold is not None:
            chances = np.array([(tail.probability, *tail.interval) for tail in tails])
            sign = r"$\geq$" if latex else ">="
            table[f"P({self._measure} {sign} {self._threshold:g})"] = intervals(
                Estimate(*chances.T)
            )
        for chance in probabilities:
            head = f"${figures.power_of_ten(chance)}$" if latex else f"{chance:g}"
            table[head] = intervals(self._errors(chance))
        return table | {"status": [text(tail.status.name) for tail in tails]}


def compare_tails(
    methods: Mapping[str, Studied],
    key: jax.Array,
    num_steps: int | Iterable[int] | None = None,
    *,
    num_passes: float | Iterable[float] | None = None,
    num_epochs: float | Iterable[float] | None = None,
    out: Folder = None,
    progress: bool | None = None,
    **options: Any,
) -> TailComparison:
    """Follow the tails of several methods at several horizons, as `rare_event` does for one.

    `tails[name, n]` is the result of `rare_event(methods[name], key, n, **options)`.

    Args:
        methods: One or more methods, by name.
        key: The source of all randomness.
        num_steps: The horizons, or a single one.
        num_passes: In their place, the work of each run, as in `study`.
        num_epochs: Or the times that each run goes through the data.
        out: A folder in which to save each search as it finishes. Those that it already holds are
            not made again, so the same call resumes, and more methods or horizons extend it.
        progress: Whether each search shows a progress bar.
        **options: The other keywords of `rare_event`, such as `min_probability`.

    Raises:
        ValueError: Before any work, if `out` holds a search with other settings, or a damaged one.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.noisy_l1(num_blocks=1, block_size=1)
        >>> methods = {"average": sbmd.nonsmooth(problem)}
        >>> options = {"min_probability": 1e-3, "num_particles": 512}
        >>> tails = sbmd.compare_tails(methods, jax.random.key(0), [4, 16], **options)
        >>> tails["average", 16].error_at(1e-3).high < tails["average", 4].error_at(1e-3).low
        True
    """
    if not isinstance(methods, Mapping) or not all(isinstance(n, str) and n for n in methods):
        raise TypeError(f"methods must be a dict from names to methods, got {methods!r}.")
    if not methods:
        raise ValueError("methods is empty. Give at least one method.")
    if unknown := set(options) - set(inspect.signature(rare_event).parameters):
        raise TypeError(f"compare_tails has no option {', '.join(sorted(unknown))}.")
    x0 = options.pop("x0", None)
    request = request_of(key, num_steps, num_passes=num_passes, num_epochs=num_epochs, x0=x0)
    horizons = request.budgets or request.num_steps
    # A fault in the last must not wait for the first to finish.
    by_name = {name: questions(method, request, **options) for name, method in methods.items()}
    asked = {(name, n): by_name[name][h] for h, n in enumerate(horizons) for name in methods}
    if len({question.subject.job.objective for question in asked.values()}) > 1:
        raise ValueError("Only some of the problems know their optimum. Give it to all or none.")

    with contextlib.ExitStack() as stack:
        files, found = {}, {}
        if (folder := as_folder(out)) is not None:
            stack.enter_context(archive.claimed(folder))
            for index, question in asked.items():
                path = folder / archive.folder_name(index[0]) / f"tail-{question.num_steps}.json"
                files[index] = path, saved.settings_of(question)
                found[index] = saved.recalled(*files[index])
            for path, _ in files.values():
                path.parent.mkdir(exist_ok=True)
        searches = {}
        for index, question in asked.items():
            searches[index] = found.get(index) or answer(question, progress)
            if index in files and found[index] is None:
                saved.write(*files[index], searches[index])

    first = next(iter(asked.values()))
    passes = np.array(
        [[q.subject.cost.passes(q.num_steps) for q in row] for row in by_name.values()]
    )
    ratio = float((passes.max(axis=0) / passes.min(axis=0)).max())
    least = first.min_probability
    if first.threshold is not None:
        least = min(tail.curve.probabilities[-1] for tail in searches.values())
        least = min(10.0 ** np.ceil(np.log10(least)), 0.1)
    cost_ratio = ratio if request.unit == "steps" and ratio > 1.01 else None
    return TailComparison(searches, request.unit, _levels(least), first.threshold, cost_ratio)


def _levels(least: float) -> tuple[float, ...]:
    """Up to three probabilities for a table: `least`, and powers of ten evenly on the way there."""
    powers = sorted({round(-np.log10(least) * third / 3) for third in (1, 2)} - {0})
    return (*(10.0**-power for power in powers if 10.0**-power > least), float(least))
