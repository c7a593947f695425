"""Tick labels that do not run into each other. Importing this loads matplotlib."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatterSciNotation

#: The share of a horizontal axis that one label needs.
_WIDTH = 0.18


class SpacedLabels(LogFormatterSciNotation):
    """The minor labels of a logarithmic axis, short of those that would crowd another label."""

    def format_ticks(self, values: Any) -> list[str]:
        axis: Any = self.axis
        labels = super().format_ticks(values)
        low, high = sorted(np.log10(axis.get_view_interval()))
        taken = [place for place in np.log10(axis.get_majorticklocs()) if low <= place <= high]
        for number, place in enumerate(np.log10(values)):
            if any(abs(place - other) < _WIDTH * (high - low) for other in taken):
                labels[number] = ""
            elif labels[number] and low <= place <= high:
                taken.append(place)
        return labels
