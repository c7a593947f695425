"""Rate and tail plots."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sbmd_jax.reports import estimates, style

_CONFIDENCE = 0.95
#: A tail is drawn through about twice this many of its errors, whatever the number of seeds.
_POINTS = 200


@contextlib.contextmanager
def axes(ax: Any) -> Iterator[Any]:
    """The caller's axes in the caller's style, or new ones in ours."""
    if ax is not None:
        if not hasattr(ax, "loglog"):
            raise TypeError(f"ax must be one matplotlib Axes, got {ax!r}. To save, use plot(path).")
        yield ax
        return
    with style.paper():
        ax = style.panels(pyplot=True)[1]
        yield ax
        style.legend_above(ax)


def side_by_side(
    left: Callable[[Any], Any], right: Callable[[Any], Any], path: Any, title: str | None
) -> Any:
    """A figure of two panels. One that goes to a file stays unknown to pyplot."""
    with style.paper():
        figure, (first, second) = style.panels(2, pyplot=path is None)
        style.legend_above(left(first))
        style.legend_above(right(second))
        if title is not None:
            figure.suptitle(title)
        if path is not None:
            figure.savefig(path)
    return figure


def space_labels(ax: Any) -> None:
    """Keep the labels of a logarithmic x axis apart, however short its range."""
    from sbmd_jax.reports.ticks import SpacedLabels

    ax.xaxis.set_minor_formatter(SpacedLabels(labelOnlyBase=False))


def rate(ax: Any, study: Any) -> None:
    """One study: its bound, its 99th percentile, and its mean with the fitted line."""
    order = np.argsort(study.num_steps)
    steps = study.num_steps[order]
    if study.bound is not None:
        label = "bound on the mean" + " (estimated)" * study.bound_estimated
        _bound(ax, study, style.BOUND["color"], label)
    high = _positive(study.quantile(0.99).value[order])
    ax.plot(steps, high, color=style.COLORS[1], marker="^", linewidth=1, label="99th percentile")
    if np.isfinite(study.mean).any():
        _mean(ax, study, 0, "mean")
    if study.num_failed.any():  # The mean is then infinite, and the median stands in for it.
        median = _positive(study.quantile(0.5).value[order])
        ax.plot(steps, median, color=style.COLORS[2], marker="s", label="median")
    with contextlib.suppress(ValueError):  # The table gives the reason.
        slope = study.rate()
        line = np.exp(np.log(study.mean).mean() + slope.value * np.log(steps / _center(steps)))
        label = f"fit: slope ${slope.value:.3f}$"
        if np.isfinite(slope.high):
            label += rf" $\pm$ {slope.high - slope.value:.3f}"
        ax.plot(steps, line, color=style.COLORS[0], linestyle=":", linewidth=1.1, label=label)
    _finish(ax, "steps $N$", "error", _caveats(study.errors, study.mean))


def rates(ax: Any, studies: Mapping[str, Any]) -> None:
    """Several studies: the mean of each, and its bound in the same colour."""
    for number, (name, study) in enumerate(studies.items()):
        with contextlib.suppress(ValueError):
            name += f", slope ${study.rate().value:.2f}$"
        color = _mean(ax, study, number, name + _failed(study.errors))
        if study.bound is not None:
            _bound(ax, study, color, None)
    _bound_entry(ax, "bound", [study for study in studies.values() if study.bound is not None])
    _finish(ax, "steps $N$", "mean error", None)


def tails(ax: Any, curves: Sequence[tuple[str, Any, int]]) -> None:
    """For each label, study and column: the empirical tail, its band, and the tail bound."""
    bounded = []
    for number, (label, study, column) in enumerate(curves):
        errors, color = study.errors[:, column], style.COLORS[number % len(style.COLORS)]
        thresholds = _thresholds(errors)
        value, low, high = (
            e[:, 0] for e in estimates.tail(errors[:, None], thresholds, _CONFIDENCE)
        )
        label += _failed(errors) or (" (no positive error)" if len(thresholds) == 0 else "")
        marker = "o" if len(thresholds) == 1 else None
        ax.plot(thresholds, value, drawstyle="steps-pre", color=color, marker=marker, label=label)
        ax.fill_between(thresholds, low, high, step="pre", color=color, **style.BAND)
        if study.tail_bound is not None:
            chances, levels = np.array([[p, t[column]] for p, t in study.tail_bound.items()]).T
            ax.plot(_positive(levels), chances, **style.BOUND | {"color": color})
            bounded.append(study)
    _bound_entry(ax, "tail bound", bounded)
    floor = 0.5 / max(study.num_seeds for _, study, _ in curves)
    ax.set_ylim(floor, 1.3)
    _finish(ax, "threshold $t$", r"$P(\mathrm{error} \geq t)$", None)


def _thresholds(errors: np.ndarray) -> np.ndarray:
    """Errors to draw a tail through: evenly spread over the bulk, and all of the largest."""
    falling = np.sort(errors[(errors > 0) & (errors < np.inf)])[::-1]
    if len(falling) > 2 * _POINTS:
        ranks = [space(1, len(falling), _POINTS) for space in (np.linspace, np.geomspace)]
        falling = falling[np.rint(ranks).astype(int) - 1]
    return np.unique(falling)


def _mean(ax: Any, study: Any, number: int, label: str) -> str:
    order, color = np.argsort(study.num_steps), style.COLORS[number % len(style.COLORS)]
    steps, marker = study.num_steps[order], style.MARKERS[number % len(style.MARKERS)]
    value, low, high = (_positive(e[order]) for e in estimates.mean(study.errors, _CONFIDENCE))
    ax.plot(steps, value, color=color, marker=marker, label=label)
    ax.fill_between(steps, low, high, color=color, **style.BAND)
    return color


def _bound(ax: Any, study: Any, color: str, label: str | None) -> None:
    order, bound = np.argsort(study.num_steps), np.asarray(study.bound)
    look = style.BOUND | {"color": color, "marker": "_" if len(order) == 1 else None}
    ax.plot(study.num_steps[order], _positive(bound[order]), label=label, **look)


def _bound_entry(ax: Any, label: str, studies: Sequence[Any]) -> None:
    """One line in the legend for the bounds of all these studies."""
    if studies:
        estimated = any(study.bound_estimated for study in studies)
        ax.plot([], [], label=label + " (estimated)" * estimated, **style.BOUND)


def _finish(ax: Any, xlabel: str, ylabel: str, caveat: str | None) -> None:
    if not any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in ax.lines):
        ax.set(xlim=(1, 10), ylim=(0.1, 1))  # A logarithmic axis cannot scale itself to nothing.
    ax.set(xscale="log", yscale="log", xlabel=xlabel, ylabel=ylabel)
    space_labels(ax)
    ax.legend(title=caveat, title_fontsize="small", loc="best")


def _caveats(errors: np.ndarray, means: np.ndarray) -> str | None:
    """What a logarithmic axis cannot show."""
    failed, hidden = np.isinf(errors).sum(), (means <= 0).sum()
    lines = [f"{failed:,} of {errors.size:,} runs failed"] if failed else []
    lines += [f"the mean is not positive at {hidden} of {len(means)} horizons"] if hidden else []
    return "\n".join(lines) or None


def _failed(errors: np.ndarray) -> str:
    count = np.isinf(errors).sum()
    return f" ({count:,} failed)" if count else ""


def _center(steps: np.ndarray) -> float:
    return np.exp(np.log(steps).mean())


def _positive(values: np.ndarray) -> np.ndarray:
    """The values, with gaps where a logarithmic axis has no place for them."""
    return np.where((values > 0) & (values < np.inf), values, np.nan)
