"""The far quantiles of several searches, against their rarity and against the horizon."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sbmd_jax.rare_events.result import RareEvent, labelled, quantiles
from sbmd_jax.reports import plots, style
from sbmd_jax.studies.pictures import axis_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Errors get a linear axis, on which a light tail is a straight line, up to this ratio of curves.
_LINEAR = 20


def power_of_ten(number: float) -> str:
    """In TeX, without the dollar signs."""
    digits, power = f"{number:.2e}".split("e")
    return rf"{float(digits):g} \cdot " * (float(digits) != 1) + f"10^{{{int(power)}}}"


def against_rarity(ax: "Axes", tails: Mapping[str, RareEvent], when: str, color: Any) -> None:
    looks, ends = style.looks(ax, len(tails), color, dense=True), []
    for (name, tail), look in zip(tails.items(), looks, strict=True):
        # Errors below the median are no part of the tail.
        first = max(np.count_nonzero(tail.curve.probabilities > 0.5) - 1, 0)
        errors, *chances = (column[first:] for column in tail.curve)
        depths, deepest, least = -np.log10(chances)
        ax.plot(depths, errors, label=labelled(name, tail), **look)
        ax.fill_betweenx(errors, least, deepest, color=look["color"], **style.BAND)
        ends += [errors[-1]] if 0 < errors[-1] < np.inf else []
    if ends and tail.measure == "error" and max(ends) > _LINEAR * min(ends):
        ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel(r"$\log_{10}(1 / \delta)$")
    ax.set_ylabel(rf"{tail.measure} exceeded with probability $\delta$" + f"\n{when}")
    plots.space_labels(ax)
    style.legend(ax)


def against_horizon(
    ax: "Axes",
    tails: Mapping[str, Sequence[RareEvent]],
    horizons: Sequence[float],
    unit: str,
    probability: float,
    color: Any,
) -> None:
    rows = {
        name: np.array([quantiles(tail, np.array(probability)) for tail in row]).T
        for name, row in tails.items()
    }
    measure = next(iter(tails.values()))[0].measure
    scale = plots.Scale.of(measure, [value for value, _, _ in rows.values()])
    for (name, row), look in zip(rows.items(), style.looks(ax, len(rows), color), strict=True):
        value, low, high = map(scale.shown, row)
        worst = next((tail for tail in tails[name] if not tail.status.ok), tails[name][0])
        ax.plot(horizons, value, label=labelled(name, worst), **look)
        ax.fill_between(horizons, low, high, color=look["color"], **style.BAND)
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set(xlim=(1, 10), ylim=(0.1, 1))  # A logarithmic axis cannot scale itself to nothing.
    ax.set(xscale="log", yscale="log" if scale.log else "linear")
    ax.set_xlabel(axis_label(unit))
    ax.set_ylabel(f"{measure} exceeded with probability ${power_of_ten(probability)}$")
    plots.space_labels(ax)
    style.legend(ax)
