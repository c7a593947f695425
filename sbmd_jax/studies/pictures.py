"""From studies to the series of a plot. A `study` is a `Study`, whose module imports this one."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sbmd_jax.reports import charts, style
from sbmd_jax.reports.charts import Series
from sbmd_jax.reports.names import as_typed, in_figure
from sbmd_jax.reports.plots import Scale
from sbmd_jax.studies import curves, summaries
from sbmd_jax.studies.labels import is_number, labels_of, settings_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The keywords of `plot` for each series, or None where it takes the next that is free.
Looks = Sequence[dict[str, Any] | None]

_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".pgf", ".ps", ".jpg", ".jpeg", ".tif", ".webp")


def metric_and_place(metric: Any, ax: Any, path: Any, study: Any) -> tuple[str, Any, Any]:
    """The arguments of `plot_curves`, whose first may be axes or a path, as in the other plots."""
    if isinstance(metric, str):
        is_file = os.path.splitext(metric)[1].lower() in _SUFFIXES
        if metric in study.traces or not is_file:
            return metric, ax, path
    if ax is not None and path is not None:
        raise TypeError(f"metric must be one of {list(study.traces)}, got {metric!r}.")
    return "error", metric, path if ax is None else ax


def axis_label(unit: str) -> str:
    return "steps $N$" if unit == "steps" else unit


def prefixed(label: str | None, names: Iterable[str]) -> list[str]:
    """The names for a legend, each after the user's label if there is one."""
    return [f"{as_typed(label)}: {as_typed(name)}" if label else name for name in names]


def panels_of(result: Any, study: Any, metric: str, x: str) -> list[Callable[["Axes"], object]]:
    """The panels of a study, or of a comparison that has this one among its studies."""
    if not study.traces:
        return [result.plot_rate, result.plot_tail]
    rates = [result.plot_rate] if len(study.num_steps) > 1 else []  # One point says nothing new.
    return [lambda ax: result.plot_curves(metric, x=x, ax=ax), *rates, result.plot_tail]


def series_of(study: Any, label: str, x: np.ndarray | None = None) -> Series:
    """The study's errors against its horizons, or against `x` in their place."""
    try:
        slope = summaries.fitted_rate(study)
    except ValueError:  # The table gives the reason.
        slope = None
    x = study.num_steps if x is None else x
    return Series(
        label, x, study.errors, study.bound, study.tail_bound, study.bound_estimated, slope
    )


def draw_curves(
    ax: "Axes",
    studies: Sequence[Any],
    labels: Sequence[str],
    metric: str,
    band: tuple[float, float] | None,
    x: str,
    color: Any,
    xscale: str | None,
    looks: Looks | None = None,
    diverged: np.ndarray | None = None,
) -> None:
    """A curve for each study. `diverged` says which are known to end far above their start."""
    every = []
    for n, study in enumerate(studies):
        values = curves.curves_of(study, metric)
        look = None if looks is None else looks[n]
        lost = diverged is not None and diverged.flat[n]
        every.append(Series(labels[n], curves.axis_of(study, x), values, look=look, diverged=lost))
    paces = [study.trace_passes[-1] / study.trace_steps[-1] for study in studies]
    ratio = max(paces) / min(paces)
    note = f"a step's cost differs by {ratio:.3g}x" if x == "steps" and ratio > 1.01 else ""
    measure = studies[0].measure if metric == "error" else metric
    charts.curves(ax, every, band, x, measure, note, color, xscale)


def keyed(
    ax: "Axes", labels: Mapping[str, list[str]], label: str | None, color: Any
) -> tuple[list[str], Looks]:
    """The label and the look of each setting of a grid.

    If several names vary, the one with the most values gets the colours and the others the dashes,
    and this draws their key.
    """
    shape = [len(values) for values in labels.values()]
    named = prefixed(label, settings_named(labels, as_typed)) if labels else [label or "mean"]
    hues = max(shape, default=1)
    dashes = math.prod(shape) // hues
    if color is not None or not 1 < dashes <= len(style.DASHES) or hues > len(style.COLORS):
        return named, [None] * len(named)
    axis = shape.index(hues)
    others = dict(labels)
    colored = {(name := list(labels)[axis]): others.pop(name)}
    keys = prefixed(label, settings_named(colored, as_typed)), settings_named(others, as_typed)
    looks = np.array(style.crossed_looks(ax, *([*map(in_figure, key)] for key in keys)))
    looks = looks.reshape(hues, *map(len, others.values()))
    return named, np.moveaxis(looks, 0, axis).ravel().tolist()


def draw_grid(
    ax: "Axes",
    grid: Mapping[str, list[Any]],
    parameter: str,
    errors: np.ndarray,
    diverged: np.ndarray,
    measure: str,
    note: str,
    label: str | None,
    color: Any,
) -> None:
    """The means of `errors`, grid x seeds, against one name, with a curve for the others."""
    values, axis = grid[parameter], list(grid).index(parameter)
    numeric = all(map(is_number, values))
    x = np.array(values, float) if numeric else np.arange(len(values))
    others = {name: labels_of(own) for name, own in grid.items() if name != parameter}
    labels, looks = keyed(ax, others, label, color)
    errors = np.moveaxis(errors, axis, -1).reshape(len(labels), -1, len(x))
    diverged = np.moveaxis(diverged, axis, -1).reshape(len(labels), len(x))
    every = [
        Series(labels[n], x, errors[n], look=looks[n], diverged=diverged[n])
        for n in range(len(labels))
    ]
    scale = Scale(as_typed(parameter), numeric and bool(0 < 10 * x.min() <= x.max()))
    charts.means(ax, every, scale, measure, note, color)
    if not numeric or (len(x) <= 6 and all(isinstance(value, int) for value in values)):
        ax.set_xticks(x, list(map(as_typed, labels_of(values))))
        ax.set_xticks([], minor=True)
