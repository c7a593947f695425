"""Several methods on common random numbers, compared seed by seed."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import quote

import jax
import numpy as np

from sbmd_jax._base.checks import as_count
from sbmd_jax.engine.interface import driver_of
from sbmd_jax.reports import estimates, plots, tables
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.studies.results import Study, column_of
from sbmd_jax.studies.study import as_folder, as_horizons, require_memory, study


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table.

    Each statistic sets the method `name` against `baseline`, by default the first method, and has
    an entry for each horizon.

    Attributes:
        studies: The study of each method, by name.
    """

    studies: dict[str, Study]

    def __repr__(self) -> str:
        return tables.of_comparison(self)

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

    def to_frame(self) -> Any:
        """The studies' pandas tables, one below the other, with a column `method`."""
        import pandas as pd

        frames = {name: result.to_frame() for name, result in self.studies.items()}
        return pd.concat(frames, names=["method"]).reset_index(0).reset_index(drop=True)

    def plot(self, path: Any = None, *, title: str | None = None) -> Any:
        """The rate and tail plots side by side: a matplotlib figure, saved to `path` if given."""
        return plots.side_by_side(self.plot_rate, self.plot_tail, path, title)

    def plot_rate(self, ax: Any = None) -> Any:
        """Draw each method's mean error and bound against the horizon. Returns `ax`."""
        with plots.axes(ax) as ax:
            plots.rates(ax, self.studies)
        return ax

    def plot_tail(self, ax: Any = None, *, num_steps: int | None = None) -> Any:
        """Draw each method's tail at one horizon, by default the longest. Returns `ax`."""
        first = next(iter(self.studies.values()))
        column = column_of(first, first.num_steps.max() if num_steps is None else num_steps)
        with plots.axes(ax) as ax:
            plots.tails(ax, [(name, result, column) for name, result in self.studies.items()])
            ax.set_xlabel(f"threshold $t$, at $N$ = {first.num_steps[column]:,}")
        return ax

    def _pair(self, name: str, baseline: str | None) -> tuple[np.ndarray, np.ndarray]:
        baseline = next(iter(self.studies)) if baseline is None else baseline
        for argument, value in ("name", name), ("baseline", baseline):
            if value not in self.studies:
                raise ValueError(f"{argument} must be one of {list(self.studies)}, got {value!r}.")
        return self.studies[name].errors, self.studies[baseline].errors


def compare(
    methods: Mapping[str, Any],
    key: jax.Array,
    num_seeds: int,
    num_steps: int | Iterable[int],
    *,
    out: str | os.PathLike[str] | None = None,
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
        **options: The other keywords of `study`.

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
    horizons, out = as_horizons(num_steps), as_folder(out)
    require_memory(as_count("num_seeds", num_seeds), len(methods) * len(horizons))
    for method in methods.values():  # A fault in the last must not wait for the first to finish.
        for n in horizons:
            driver_of(method).checked(n, options.get("x0"))
    studies = {}
    for name, method in methods.items():
        own = None if out is None else out / _folder_name(name)
        result = study(method, key, num_seeds, horizons, out=own, **options)
        studies[name] = dataclasses.replace(result, name=name)
    return Comparison(studies)


def _folder_name(name: str) -> str:
    """A distinct folder for each name, which cannot lead out of the output folder."""
    quoted = quote(name, safe=" =,+()")
    return f"%2E{quoted[1:]}" if quoted.startswith(".") else quoted
