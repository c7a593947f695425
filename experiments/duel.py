"""Two methods on common random numbers, while one parameter of the problem grows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.report import Report, bound_of, draw_means, panels, plain_ticks, slack
from sbmd_jax.reports import style


def duel(
    methods: Callable[[Any], dict[str, sbmd.Method]],
    parameter: str,
    values: Sequence[Any],
    *,
    num_seeds: int,
    num_steps: int,
    setting: str,
) -> Report:
    """The errors and the bounds of two methods, and the second's over the first's.

    Args:
        methods: The two methods by name, for a value of the parameter.
        parameter: Its name, for the axis and the table.
        values: Its values, which are positive.
        num_seeds: The runs of each method at each value.
        num_steps: The horizon.
        setting: The start of the caption.
    """
    comparisons = [
        sbmd.compare(methods(value), jax.random.key(0), num_seeds, num_steps) for value in values
    ]
    first, second = names = list(comparisons[0].studies)
    rows = []
    for value, comparison in zip(values, comparisons, strict=True):
        studies, ratio = comparison.studies, comparison.ratio(second)
        rows.append(
            {parameter[0].upper() + parameter[1:]: value}
            | {name: float(studies[name].mean[0]) for name in names}
            | {"Ratio": sbmd.Estimate(*(float(entry[0]) for entry in ratio))}
            | {"Ratio of bounds": bound_of(studies[second]) / bound_of(studies[first])}
            | {f"Bound / mean, {name}": slack(studies[name]) for name in names}
        )

    figure, (left, right) = panels()
    for number, name in enumerate(names):
        draw_means(left, values, [c.studies[name] for c in comparisons], number, name)
    left.set(xscale="log", xlabel=parameter, ylabel="mean error")
    left.plot([], [], label="bound", **style.BOUND)
    ratios, low, high = np.array([row["Ratio"] for row in rows]).T
    right.axhline(1, color="0.6", linewidth=0.7)
    right.plot(values, ratios, color=style.COLORS[2], marker="D", label="mean errors")
    right.fill_between(values, low, high, color=style.COLORS[2], **style.BAND)
    right.plot(values, [row["Ratio of bounds"] for row in rows], label="bounds", **style.BOUND)
    right.set(xscale="log", yscale="log", xlabel=parameter, ylabel=f"{second} / {first}")
    plain_ticks(right)
    for ax in (left, right):
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1)
    caption = (
        f"{setting}, {num_steps:,} steps and {num_seeds:,} seeds. The ratio is the mean error of "
        f"{second} over that of {first}, with a paired 95% interval."
    )
    return Report(figure, caption, rows)
