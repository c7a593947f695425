"""What `rare_event` returns, and its picture."""

import contextlib
import dataclasses
import os
import textwrap
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from sbmd_jax.rare_events.splitting import CONFIDENCE, Curve
from sbmd_jax.reports import plots, style
from sbmd_jax.theory.symbols import NoBoundError


class Ending(str):
    """How an estimate ended: a word, with the `ok`, `name` and `message` of a run's `Status`."""

    message: str

    def __new__(cls, name: str, message: str = "") -> Self:
        self = super().__new__(cls, name)
        self.message = message
        return self

    @property
    def name(self) -> str:
        return str(self)

    @property
    def ok(self) -> bool:
        return self == "ok"


def error_at(curve: Curve, probability: float) -> float | None:
    """The error that is exceeded with this probability, unless the curve ends well before it."""
    if probability < curve.probabilities[-1] / 1.5:
        return None
    return float(np.interp(-np.log(probability), -np.log(curve.probabilities), curve.thresholds))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RareEvent:
    """An estimate of `P(error >= threshold)`, and of the whole tail that leads up to it.

    Attributes:
        probability: The estimate. It is 0 if the status is `"tied"` or `"too_rare"`, and NaN if
            it is `"stalled"`, unless the search had no threshold to reach.
        interval: A 95% confidence interval. It allows for the status, whatever that is.
        threshold: The threshold asked for, or else the error at which the search ended.
        status: `"ok"`, `"tied"`, `"too_rare"`, `"stalled"`, `"diverged"`, `"second_cause"` or
            `"heavy_tailed"`. Its `message` says in a sentence what happened and what to do.
        curve: The arrays `thresholds` (increasing), `probabilities`, `low` and `high`: the
            tail and its pointwise 95% band, as far as the search went.
        num_steps: The horizon.
        num_runs: How many runs were simulated.
        estimator: `"weighted_ensemble"` or `"subset_simulation"`.
    """

    probability: float
    interval: tuple[float, float]
    threshold: float
    status: Ending
    curve: Curve
    num_steps: int
    num_runs: int
    #: `probability -> error`, the method's tail bound, if it has such a function.
    _tail_bound: Callable[[float], float] | None
    estimator: str = "subset_simulation"  # The only one that a result without this field had.

    def __repr__(self) -> str:
        estimate = "is unknown" if np.isnan(self.probability) else f"= {self.probability:.3g}"
        low, high = self.interval
        return (
            f"P(error >= {self.threshold:.4g}) {estimate} after {self.num_steps:,} steps\n"
            f"{CONFIDENCE:.0%} interval: {low:.3g} to {high:.3g}, from {self.num_runs:,} runs "
            f"({self.estimator.replace('_', ' ')})\n"
            + textwrap.fill(f"{self.status}: {self.status.message}", 88)
        )

    def plot(
        self, ax: Any = None, *, label: str = "splitting", bound: bool = True, **line: Any
    ) -> Any:
        """Draw the tail and its band, and return the axes. A dot marks the estimate.

        Args:
            ax: The matplotlib axes to draw on; by default those of a new figure. Or a path, such
                as `"tail.pdf"`, to save a new figure there.
            label: The curve's name in the legend. A status other than `"ok"` is added to it.
            bound: Whether to draw the method's tail bound too, if its hypotheses hold.
            **line: Keywords for the curve's `ax.plot`, such as `color`.
        """
        # The smallest of thousands of errors can be decades below the rest, and says nothing.
        first = int(len(self.curve.thresholds) > 1)
        thresholds, probabilities, low, high = (column[first:] for column in self.curve)
        if not self.status.ok:
            label = f"{label} ({self.status.replace('_', ' ')})"
        path = ax if isinstance(ax, str | os.PathLike) else None
        with plots.axes(None if path else ax, path) as ax:
            (drawn,) = ax.plot(thresholds, probabilities, label=label, **line)
            color = drawn.get_color()
            ax.fill_between(thresholds, low, high, color=color, **style.BAND)
            if self.probability > 0:
                ax.plot(self.threshold, self.probability, "o", color=color)
            if bound and self._tail_bound is not None:
                with contextlib.suppress(NoBoundError):
                    chances = np.geomspace(0.5, min(probabilities[-1], 0.1), 40)
                    errors = [self._tail_bound(chance) for chance in chances]
                    ax.plot(errors, chances, label="tail bound", **style.BOUND | {"color": color})
            # A bound is often a thousand times the error, which a linear axis would hide.
            if 0 < thresholds[-1] < np.inf:
                ax.set_xscale("log", nonpositive="mask")
                plots.space_labels(ax)
            ax.set(yscale="log", xlabel="error $t$", ylabel=r"$P(\mathrm{error} \geq t)$")
            # `Study.plot_tail` fixes the limits at what its seeds can show.
            ax.set_ylim(min(ax.get_ylim()[0], low[-1] / 2), 1.3)
            ax.legend()
        return ax
