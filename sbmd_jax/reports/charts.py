"""Rate, tail and convergence plots of arrays of errors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sbmd_jax._base.checks import require
from sbmd_jax.reports import estimates, names, style
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.reports.plots import Scale, space_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONFIDENCE = 0.95
#: A tail is drawn through about twice this many of its errors, whatever the number of seeds.
_POINTS = 200
#: An error that has grown to this many times its start has diverged.
GROWTH = 1e3
_PERCENTILE: dict[str, Any] = {"marker": "^", "markerfacecolor": "none", "linewidth": 0.7}
#: The marker at each edge of a picture for the values beyond it, its height, and its meaning.
_EDGES = (("v", 0, r"$\blacktriangledown$ zero or less"), ("^", 1, r"$\blacktriangle$ diverged"))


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
        look: Its keywords for `plot`, if a key in the legend already explains them.
        diverged: At which values its errors have grown far beyond their start, if that is known.
    """

    label: str
    x: np.ndarray
    errors: np.ndarray
    bound: np.ndarray | None = None
    tail_bound: dict[float, np.ndarray] | None = None
    estimated: bool = False
    slope: Estimate | None = None
    look: dict[str, Any] | None = None
    diverged: np.ndarray | bool = False


def rate(ax: "Axes", series: Series, xlabel: str, measure: str, color: Any = None) -> None:
    """One study in one colour: its mean with the fitted line, its 99th percentile and its bound."""
    order, errors = np.argsort(series.x), series.errors
    x, means = series.x[order], _means(series)
    scale, (look,) = Scale.of(measure, [means]), style.looks(ax, 1, color)
    name, color = names.in_figure(series.label and f"{series.label}: "), look["color"]
    if failed := np.isinf(errors).sum():  # The mean is then infinite, and the median stands in.
        median = scale.shown(estimates.quantile(errors, 0.5, _CONFIDENCE).value[order])
        ax.plot(x, median, color=color, marker="x", label=f"{name}median")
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
    _finish(ax, Scale(xlabel, True), scale, *notes)


def means(
    ax: "Axes", every: Sequence[Series], x: Scale, measure: str, note: str = "", color: Any = None
) -> None:
    """Several series: the mean of each with its band, and its bound in the same colour."""
    values = [np.where(series.diverged, np.inf, _means(series)) for series in every]
    scale, beyond = Scale.of(f"mean {names.as_typed(measure)}", values), set()
    looks = _looks(ax, every, color, dense=False)
    for series, mean, look in zip(every, values, looks, strict=True):
        slope = "" if series.slope is None else f", slope ${series.slope.value:.2f}$"
        _mean(
            ax,
            series,
            scale,
            {"marker": "o"} | look,
            _label(series, slope + _failed(series.errors)),
        )
        beyond |= _mark_edges(ax, series.x, mean, scale, look["color"])
        if series.bound is not None:
            _bound(ax, series, scale, look["color"], None)
    _bound_entry(ax, "bound", [series for series in every if series.bound is not None])
    _finish(ax, x, scale, note, ", ".join(sorted(beyond)))


def tails(
    ax: "Axes",
    curves: Sequence[tuple[Series, int]],
    measure: str,
    where: str = "",
    color: Any = None,
) -> None:
    """For each series and column: the empirical tail, its band, and the tail bound."""
    columns = [series.errors[:, column] for series, column in curves]
    name = names.as_typed(measure)
    scale, bounded = Scale.of(f"{name} $t${where}", columns), []
    lowest = min(0.5 / max(map(len, columns)), ax.get_ylim()[0] if ax.has_data() else 1)
    looks = style.looks(ax, len(curves), color, dense=True)
    for (series, column), errors, look in zip(curves, columns, looks, strict=True):
        thresholds = _thresholds(scale.shown(errors))
        tail = estimates.tail(errors[:, None], thresholds, _CONFIDENCE)
        value, low, high = (entry[:, 0] for entry in tail)
        label = names.in_figure(series.label)
        label += _failed(errors) or " (no positive error)" * (not len(thresholds))
        look = _for_points(look, len(thresholds))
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
    _finish(ax, scale, Scale(rf"$P(${name}$\,\geq t)$", True))
    ax.set_ylim(lowest if lowest > 0 else None, 1.3)


def curves(
    ax: "Axes",
    every: Sequence[Series],
    band: tuple[float, float] | None,
    xlabel: str,
    metric: str,
    note: str = "",
    color: Any = None,
    xscale: str | None = None,
) -> None:
    """The median of each series along its runs, in a band between two quantiles of the seeds."""
    if xscale not in (None, "log", "linear"):
        raise ValueError(f"xscale must be 'log', 'linear' or None, got {xscale!r}.")
    if band is not None:
        expected = "two increasing quantiles between 0 and 1, such as (0.05, 0.95), or None"
        require("band", band, lambda q: q.shape == (2,) and 0 <= q[0] < q[1] <= 1, expected)
    levels = [0.5, *(() if band is None else band)]
    # A run that has failed ranks last from then on.
    ranked = [np.where(np.isnan(series.errors), np.inf, series.errors) for series in every]
    rows = [np.quantile(values, levels, axis=0, method="inverted_cdf") for values in ranked]
    # Another quantity than the error may be meant to grow, so its growth proves nothing.
    rows = _without_divergence(rows) if metric == "error" else _below_sound_curves(rows, every)
    scale, beyond = Scale.of(names.as_typed(metric), rows), set()
    if xscale is None:
        straight = any(
            _falls_geometrically(s.x, row[0]) for s, row in zip(every, rows, strict=True)
        )
        kept = any(np.size(line.get_xdata()) for line in ax.lines) and ax.get_xscale() == "linear"
        xscale = "linear" if kept or (straight and scale.log) else "log"
    looks = _looks(ax, every, color, dense=True)
    for series, runs, (median, *ends), look in zip(every, ranked, rows, looks, strict=True):
        look = _for_points(look, np.isfinite(scale.shown(median)).sum())
        label = _label(series, _failed(runs[:, -1]))
        ax.plot(series.x, scale.shown(median), label=label, **look)
        if ends:
            low, high = map(scale.shown, ends)
            ax.fill_between(series.x, low, high, color=look["color"], **style.BAND)
        if np.isnan(scale.shown(median[-1])):  # Mark where the curve leaves for good.
            gone = np.flatnonzero(np.append(True, np.isfinite(scale.shown(median))))[-1:]
            beyond |= _mark_edges(ax, series.x[gone], median[gone], scale, look["color"])
    shown = "median"
    if band is not None:
        shown += f", and {100 * band[0]:g} to {100 * band[1]:g}% of seeds"
    _finish(ax, Scale(xlabel, xscale == "log"), scale, shown, note, ", ".join(sorted(beyond)))


def _without_divergence(rows: list[np.ndarray]) -> list[np.ndarray]:
    """Each curve's quantiles, but infinite where a rising median would flatten the other curves."""
    first = min((row[0, 0] for row in rows if row[0, 0] > 0), default=np.inf)
    top = GROWTH * max(first, min(row[0, -1] for row in rows))
    return [np.where((row[0] > top) & (row[0, -1] > row[0, 0]), np.inf, row) for row in rows]


def _below_sound_curves(rows: list[np.ndarray], every: Sequence[Series]) -> list[np.ndarray]:
    """Each curve's quantiles, but infinite where one that diverges or fails is above all others."""
    lost = [s.diverged or row[0, -1] == np.inf for s, row in zip(every, rows, strict=True)]
    sound = [row[row < np.inf].max() for row, out in zip(rows, lost, strict=True) if not out]
    top = max(sound, default=np.inf)
    return [np.where(row > top, np.inf, row) for row in rows]


def _falls_geometrically(x: np.ndarray, values: np.ndarray) -> bool:
    """Whether a curve shows linear convergence, which is a straight line on a linear axis of x.

    It must fall a thousandfold, and somewhere faster than the rates here that are powers of x.
    That must not be over so early that a linear axis would hide it.
    """
    shown = np.isfinite(values) & (values > 0)
    if shown.sum() < 3:
        return False
    # A curve may oscillate. The largest value still to come hides its dips, but for a last one.
    x, envelope = np.log(x[shown]), np.maximum.accumulate(values[shown][::-1])[::-1]
    logs = np.log(np.maximum(envelope, envelope[-1 - len(x) // 20]))
    earlier = np.interp(x - np.log(4), x, logs)
    steep = (earlier - logs > 3.5 * np.log(4)) & (x > x[-1] - np.log(30))
    return bool(steep.any() and logs[0] - logs[-1] > np.log(1e3))


def _looks(ax: "Axes", every: Sequence[Series], color: Any, dense: bool) -> list[dict[str, Any]]:
    free = style.looks(ax, len(every), color, dense=dense)
    return [series.look or look for series, look in zip(every, free, strict=True)]


def _for_points(look: dict[str, Any], count: int) -> dict[str, Any]:
    """One point needs a marker, and matplotlib cannot space markers along none."""
    return look if count > 1 else {"marker": "o"} | look | {"markevery": None}


def _label(series: Series, remark: str) -> str | None:
    """The series' own entry in the legend, unless the key says all."""
    return names.in_figure(series.label) + remark if remark or series.look is None else None


def _mark_edges(
    ax: "Axes", x: np.ndarray, values: np.ndarray, scale: Scale, color: Any
) -> set[str]:
    """Mark the values that the axis has no place for. Returns what the markers mean."""
    meanings, sides = set(), ((values <= 0) & scale.log, values == np.inf)
    for beyond, (marker, height, meaning) in zip(sides, _EDGES, strict=True):
        if beyond.any():
            points = np.column_stack([x[beyond], np.full(beyond.sum(), height)])
            place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.scatter(
                points[:, 0], points[:, 1], s=20, color=color, marker=marker, zorder=3, **place
            )
            ax.update_datalim(points, updatey=False)
            meanings.add(meaning)
    return meanings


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


def _mean(
    ax: "Axes", series: Series, scale: Scale, look: dict[str, Any], label: str | None
) -> None:
    order = np.argsort(series.x)
    mean = np.where(series.diverged, np.inf, estimates.mean(series.errors, _CONFIDENCE))
    value, low, high = scale.shown(mean[:, order])
    ax.plot(series.x[order], value, label=label, **look)
    ax.fill_between(series.x[order], low, high, color=look["color"], **style.BAND)


def _bound(ax: "Axes", series: Series, scale: Scale, color: str, label: str | None) -> None:
    order, bound = np.argsort(series.x), np.asarray(series.bound)
    marker = "_" if len(order) == 1 else None
    look: dict[str, Any] = style.bound(ax, color) | {"marker": marker}
    ax.plot(series.x[order], scale.shown(bound[order]), label=label, **look)


def _bound_entry(ax: "Axes", label: str, bounded: Sequence[Series]) -> None:
    """One line in the legend for the bounds of all these series."""
    if bounded:
        estimated = any(series.estimated for series in bounded)
        ax.plot([], [], label=label + " (estimated)" * estimated, **style.bound(ax))


def _finish(ax: "Axes", x: Scale, y: Scale, *notes: str) -> None:
    # A logarithmic axis cannot scale itself to nothing.
    if not np.isfinite(ax.dataLim.intervalx).all():
        ax.update_datalim([(1, 1), (10, 1)], updatey=False)
    if not any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in ax.lines):
        ax.update_datalim([(1, 0.1), (1, 1)], updatex=False)
    ax.set(xlabel=x.label, xscale="log" if x.log else "linear")
    ax.set(ylabel=y.label, yscale="log" if y.log else "linear")
    ax.autoscale_view()
    space_labels(ax)
    style.legend(ax, "\n".join(filter(None, notes)), loc="best")


def _failed(errors: np.ndarray) -> str:
    count = np.isinf(errors).sum()
    return f" ({count:,} failed)" if count else ""
