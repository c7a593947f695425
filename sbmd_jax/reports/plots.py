"""Rate, tail and convergence plots, and the convention that every plot follows.

A plot of one panel takes axes or a path, and the keywords `label` and `color`:

    def plot(self, ax: Where = None, *, label: str = "tail", color: Any = None) -> "Axes":
        with plots.axes(ax) as ax:
            (look,) = style.looks(ax, 1, color)
            ax.plot(x, y, label=names.in_figure(label), **look)
            style.legend(ax)
        return ax

A plot of several panels returns `figure(panels, path, title)`. A notebook shows either once.
"""

import contextlib
import functools
import os
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from sbmd_jax._base.checks import require
from sbmd_jax.reports import estimates, names, style
from sbmd_jax.reports.estimates import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Where a figure goes. The suffix of a path picks the format, such as PNG, PDF or SVG.
Target = str | os.PathLike[str] | IO[bytes] | None
#: Where one panel goes: on the caller's axes, or on new ones that are saved there.
Where: TypeAlias = "Axes | Target"

_CONFIDENCE = 0.95
#: A tail is drawn through about twice this many of its errors, whatever the number of seeds.
_POINTS = 200
#: A sweep's picture ends at this multiple of its curves' typical lowest point.
_FAR_ABOVE = 1e3
_PERCENTILE: dict[str, Any] = {"marker": "^", "markerfacecolor": "none", "linewidth": 0.7}
#: The finished axes that are in our style, so that what is drawn on them later is too.
_OURS: "weakref.WeakSet[Axes]" = weakref.WeakSet()


class Series(NamedTuple):
    """Errors against some quantity, such as the horizon.

    Attributes:
        label: The name in the legend.
        x: That quantity.
        errors: Seeds x its values. A failed run is infinite.
        bound: The bound on the mean at each value, if any.
        tail_bound: By probability, the errors exceeded with at most that chance, if any.
        estimated: Whether the bounds are estimates.
        slope: The exponent of the power law that the means follow, if they follow one.
    """

    label: str
    x: np.ndarray
    errors: np.ndarray
    bound: np.ndarray | None = None
    tail_bound: dict[float, np.ndarray] | None = None
    estimated: bool = False
    slope: Estimate | None = None


@contextlib.contextmanager
def axes(ax: Any, path: Target = None) -> Iterator["Axes"]:
    """The caller's axes in the style that they have, or new ones in ours; saved to any `path`.

    The path may come in the place of the axes, and the axes in the place of the path.
    """
    if _is_target(ax) or hasattr(path, "loglog"):
        ax, path = path, ax
    if not (ax is None or hasattr(ax, "loglog")) or not (path is None or _is_target(path)):
        given = " and ".join(repr(value) for value in (ax, path) if value is not None)
        raise TypeError(f"A plot takes one matplotlib Axes, a path, or one of each; got {given}.")
    ours = ax is None or ax in _OURS
    with style.paper() if ours else contextlib.nullcontext():
        if ax is None:
            _, ax = style.panels(pyplot=path is None or _in_notebook())
        yield ax
        if ours:
            style.legend_above(ax)
            _OURS.add(ax)
        if path is not None:
            ax.figure.savefig(path)


def figure(
    panels: Sequence[Callable[["Axes"], object]], path: Target, title: str | None
) -> "Figure":
    """Panels side by side. Outside a notebook, pyplot never knows of a figure for a file."""
    if not (path is None or _is_target(path)):
        raise TypeError(
            f"This plot has several panels, so it takes a path, and not {path!r}. To draw on your "
            "own axes, use a plot of one panel."
        )
    with style.paper():
        made, row = style.panels(len(panels), pyplot=path is None or _in_notebook())
        for draw, ax in zip(panels, np.ravel(row), strict=True):
            draw(ax)
            style.legend_above(ax)
            _OURS.add(ax)
        if title is not None:
            made.suptitle(names.in_figure(title))
        if path is not None:
            made.savefig(path)
    return shown_once(made)


def shown_once(made: Any) -> "Figure":
    """The figure, for a plot to return.

    A notebook shows a cell's value, and then every figure that pyplot holds. So this one leaves
    pyplot when it is shown.
    """
    if _in_notebook():
        vars(made)["_repr_mimebundle_"] = functools.partial(_leave_pyplot, made.figure)
    return made


def _leave_pyplot(made: "Figure", **_: object) -> None:
    from matplotlib import pyplot

    pyplot.close(made)


def _in_notebook() -> bool:
    import matplotlib

    return "ipykernel" in sys.modules and "inline" in matplotlib.get_backend()


def _is_target(value: object) -> bool:
    return isinstance(value, str | os.PathLike) or hasattr(value, "write")


def space_labels(ax: "Axes") -> None:
    """Give each logarithmic axis labels that are plain and apart, however short its range."""
    from sbmd_jax.reports.ticks import LogLabels

    for axis in ax.xaxis, ax.yaxis:
        if axis.get_scale() == "log":
            axis.set_major_formatter(LogLabels(minor=False))
            axis.set_minor_formatter(LogLabels(minor=True))


class Scale(NamedTuple):
    """An axis for a measured quantity: logarithmic, unless the values need a linear one."""

    label: str
    log: bool

    @classmethod
    def of(cls, label: str, values: Sequence[np.ndarray]) -> "Scale":
        """An objective has no natural zero. An error may dip below zero, but only by rounding."""
        finite = np.concatenate([part[np.isfinite(part)] for part in values])
        signed = len(finite) > 0 and finite.min() <= -1e-3 * np.abs(finite).max()
        return cls(label, not (signed or "objective" in label))

    def shown(self, values: np.ndarray) -> np.ndarray:
        """The values, with gaps where the axis has no place for them."""
        return np.where(np.isfinite(values) & ((values > 0) | (not self.log)), values, np.nan)


def rate(ax: "Axes", series: Series, xlabel: str, measure: str, color: Any = None) -> None:
    """One study in one colour: its mean with the fitted line, its 99th percentile and its bound."""
    order, errors = np.argsort(series.x), series.errors
    x, means = series.x[order], _means(series)
    scale, (look,) = Scale.of(measure, [means]), style.looks(ax, 1, color)
    name, color = names.in_figure(series.label and f"{series.label}: "), look["color"]
    if failed := np.isinf(errors).sum():  # The mean is then infinite, and the median stands in.
        median = scale.shown(estimates.quantile(errors, 0.5, _CONFIDENCE).value[order])
        ax.plot(x, median, label=f"{name}median", **look | {"marker": "x"})
    if np.isfinite(means).any():
        _mean(ax, series, scale, look, f"{name}mean")
    if (slope := series.slope) is not None:
        line = np.exp(np.log(means).mean() + slope.value * (np.log(x) - np.log(x).mean()))
        label = f"fit: slope ${slope.value:.3f}$"
        if np.isfinite(slope.high):
            label += rf" $\pm$ {slope.high - slope.value:.3f}"
        ax.plot(x, line, color=color, linestyle=":", linewidth=1.1, label=label)
    high = scale.shown(estimates.quantile(errors, 0.99, _CONFIDENCE).value[order])
    ax.plot(x, high, color=color, label="99th percentile", **_PERCENTILE)
    if series.bound is not None:
        _bound(ax, series, scale, color, "bound on the mean" + " (estimated)" * series.estimated)
    notes = [f"{failed:,} of {errors.size:,} runs failed"] if failed else []
    if measure == "error" and (hidden := (means <= 0).sum()):
        notes.append(f"the mean is not positive at {hidden} of {len(means)} horizons")
    _finish(ax, Scale(xlabel, True), scale, "\n".join(notes))


def means(
    ax: "Axes", every: Sequence[Series], x: Scale, measure: str, note: str = "", color: Any = None
) -> None:
    """Several series: the mean of each with its band, and its bound in the same colour."""
    scale = Scale.of(f"mean {measure}", [_means(series) for series in every])
    for series, look in zip(every, style.looks(ax, len(every), color), strict=True):
        slope = "" if series.slope is None else f", slope ${series.slope.value:.2f}$"
        _mean(
            ax, series, scale, look, names.in_figure(series.label) + slope + _failed(series.errors)
        )
        if series.bound is not None:
            _bound(ax, series, scale, look["color"], None)
    _bound_entry(ax, "bound", [series for series in every if series.bound is not None])
    _finish(ax, x, scale, note)


def cut_off_divergence(ax: "Axes", every: Sequence[Series]) -> None:
    """Let means that are far above the curves' lowest points leave a logarithmic picture."""
    lowest = [means.min() for means in map(_means, every) if 0 < means.min() < np.inf]
    if ax.get_yscale() == "log" and lowest:
        top = _FAR_ABOVE * float(np.median(lowest))
        if ax.get_ylim()[1] > 10 * top:
            ax.set_ylim(min(lowest) / 2, top)


def tails(
    ax: "Axes",
    curves: Sequence[tuple[Series, int]],
    measure: str,
    where: str = "",
    color: Any = None,
) -> None:
    """For each series and column: the empirical tail, its band, and the tail bound."""
    columns = [series.errors[:, column] for series, column in curves]
    scale, bounded = Scale.of(f"{measure} $t${where}", columns), []
    looks = style.looks(ax, len(curves), color, dense=True)
    for (series, column), errors, look in zip(curves, columns, looks, strict=True):
        thresholds = _thresholds(scale.shown(errors))
        tail = estimates.tail(errors[:, None], thresholds, _CONFIDENCE)
        value, low, high = (entry[:, 0] for entry in tail)
        label = names.in_figure(series.label)
        label += _failed(errors) or " (no positive error)" * (not len(thresholds))
        look |= {"marker": "o", "markevery": None} if len(thresholds) == 1 else {}
        ax.plot(thresholds, value, drawstyle="steps-pre", label=label, **look)
        ax.fill_between(thresholds, low, high, step="pre", color=look["color"], **style.BAND)
        if series.tail_bound is not None:
            chances, levels = np.array([(p, t[column]) for p, t in series.tail_bound.items()]).T
            # Markov's bound at the chances far below the picture would stretch the axis.
            near = chances >= 0.05 / len(errors)
            line = style.bound(ax, look["color"])
            ax.plot(scale.shown(levels[near]), chances[near], **line)
            bounded.append(series)
    _bound_entry(ax, "tail bound", bounded)
    ax.set_ylim(0.5 / max(map(len, columns)), 1.3)
    _finish(ax, scale, Scale(rf"$P(\mathrm{{{measure}}} \geq t)$", True), "")


def curves(
    ax: "Axes",
    every: Sequence[Series],
    band: tuple[float, float] | None,
    xlabel: str,
    metric: str,
    note: str = "",
    color: Any = None,
) -> None:
    """The median of each series along its runs, in a band between two quantiles of the seeds."""
    if band is not None:
        expected = "two increasing quantiles between 0 and 1, such as (0.05, 0.95), or None"
        require("band", band, lambda q: q.shape == (2,) and 0 <= q[0] < q[1] <= 1, expected)
    levels = [0.5, *(() if band is None else band)]
    # A run that has failed ranks last from then on.
    ranked = [np.where(np.isnan(series.errors), np.inf, series.errors) for series in every]
    rows = [np.quantile(values, levels, axis=0, method="inverted_cdf") for values in ranked]
    scale = Scale.of(names.in_figure(metric), rows)
    looks = style.looks(ax, len(every), color, dense=True)
    for number, (series, (median, *ends)) in enumerate(zip(every, rows, strict=True)):
        look = looks[number]
        look |= {"marker": "o", "markevery": None} if len(series.x) == 1 else {}
        label = names.in_figure(series.label) + _failed(ranked[number][:, -1])
        ax.plot(series.x, scale.shown(median), label=label, **look)
        if ends:
            low, high = map(scale.shown, ends)
            ax.fill_between(series.x, low, high, color=look["color"], **style.BAND)
    shown = "median"
    if band is not None:
        shown += f", and {100 * band[0]:g} to {100 * band[1]:g}% of seeds"
    _finish(ax, Scale(xlabel, True), scale, "\n".join(filter(None, [shown, note])))


def _thresholds(errors: np.ndarray) -> np.ndarray:
    """Errors to draw a tail through: evenly spread over the bulk, and all of the largest."""
    falling = np.sort(errors[~np.isnan(errors)])[::-1]
    if len(falling) > 2 * _POINTS:
        ranks = [space(1, len(falling), _POINTS) for space in (np.linspace, np.geomspace)]
        falling = falling[np.rint(ranks).astype(int) - 1]
    return np.unique(falling)


def _means(series: Series) -> np.ndarray:
    with np.errstate(over="ignore"):
        return series.errors.mean(axis=0)


def _mean(ax: "Axes", series: Series, scale: Scale, look: dict[str, Any], label: str) -> None:
    order = np.argsort(series.x)
    value, low, high = (scale.shown(e[order]) for e in estimates.mean(series.errors, _CONFIDENCE))
    ax.plot(series.x[order], value, label=label, **look)
    ax.fill_between(series.x[order], low, high, color=look["color"], **style.BAND)


def _bound(ax: "Axes", series: Series, scale: Scale, color: str, label: str | None) -> None:
    order, bound = np.argsort(series.x), np.asarray(series.bound)
    marker = "_" if len(order) == 1 else None
    look = style.bound(ax, color) | {"marker": marker}
    ax.plot(series.x[order], scale.shown(bound[order]), label=label, **look)


def _bound_entry(ax: "Axes", label: str, bounded: Sequence[Series]) -> None:
    """One line in the legend for the bounds of all these series."""
    if bounded:
        estimated = any(series.estimated for series in bounded)
        ax.plot([], [], label=label + " (estimated)" * estimated, **style.bound(ax))


def _finish(ax: "Axes", x: Scale, y: Scale, note: str) -> None:
    if not any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in ax.lines):
        ax.set(xlim=(1, 10), ylim=(0.1, 1))  # A logarithmic axis cannot scale itself to nothing.
    ax.set(xlabel=x.label, ylabel=y.label, yscale="log" if y.log else "linear")
    if x.log:
        ax.set_xscale("log")
    space_labels(ax)
    style.legend(ax, note, loc="best")


def _failed(errors: np.ndarray) -> str:
    count = np.isinf(errors).sum()
    return f" ({count:,} failed)" if count else ""
