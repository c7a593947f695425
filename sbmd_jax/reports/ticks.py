"""Tick labels for logarithmic axes that span little. Importing this loads matplotlib."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatterSciNotation

#: The share of an axis that one label needs.
_ROOM = {"x": 0.18, "y": 0.1}
#: Numbers in this range are shorter written out than with a power of ten.
_PLAIN = (1e-4, 1e6)


class LogLabels(LogFormatterSciNotation):
    """Powers of ten if two are in view, and otherwise round numbers that stay apart."""

    def __init__(self, *, minor: bool) -> None:
        # Infinite thresholds make matplotlib label every tick, and leave the choice to us.
        super().__init__(labelOnlyBase=False, minor_thresholds=(np.inf, np.inf))
        self.minor = minor

    def format_ticks(self, values: Any) -> list[str]:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        majors = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
        labels = super().format_ticks(values)
        if len(majors) >= 2 and high >= 10 * low:
            return [""] * len(values) if self.minor else labels
        if _PLAIN[0] <= low and high <= _PLAIN[1]:
            labels = [f"{value:,.10g}" for value in values]
        if not self.minor:
            return labels
        minors = [value for value in values if low <= value <= high]
        shown = _spaced(minors, majors, _ROOM[axis.axis_name] * np.log(high / low))
        return [label * (value in shown) for label, value in zip(labels, values, strict=True)]


def _spaced(candidates: list[float], taken: list[float], gap: float) -> list[float]:
    """`taken` and as many candidates as keep this gap between logarithms, the roundest first."""
    chosen = list(taken)
    for value in sorted(candidates, key=_is_round, reverse=True):
        if all(abs(np.log(value / other)) >= gap for other in chosen):
            chosen.append(value)
    return chosen


def _is_round(value: float) -> bool:
    mantissa, _ = f"{value:e}".split("e")
    return float(mantissa) in (1, 2, 5)
