"""What `rare_event` returns, and its picture."""
# ruff: noqa: SLF001 (the functions after the class read its private fields)

import contextlib
import dataclasses
import math
import textwrap
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from sbmd_jax._base.checks import member, require
from sbmd_jax.kernel.bounds import tail_curve
from sbmd_jax.kernel.method import Method
from sbmd_jax.rare_events.splitting import CONFIDENCE, Curve
from sbmd_jax.reports import names, plots, style, tables
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.studies.request import Subject
from sbmd_jax.theory.symbols import NoBoundError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The probabilities that a table shows, as far as its curves go.
LEVELS = tuple(10.0**-power for power in (1, 2, 4, 6, 9, 12, 15, 20, 30, 50, 100))
#: A curve is read at a probability that is up to this many times below its end.
_SLACK = 1.5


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


@dataclasses.dataclass(frozen=True)
class TailBound:
    """A method's tail bound at each of `bound_levels`, or why it has none. It holds no code."""

    errors: dict[float, float]
    reason: str = ""

    @classmethod
    def of(cls, subject: Subject, num_steps: int, least: float) -> Self:
        method, x0, levels = subject.stepper.method, subject.example.x0, bound_levels(least)
        if subject.job.objective or subject.job.is_random:
            return cls({}, subject.guarantee(num_steps).tail_bound_reason or "")
        if member(method, "tail_bound") is None:
            return cls({}, "The method has no tail_bound.")
        try:
            if isinstance(method, Method) and type(method).tail_bound is Method.tail_bound:
                errors = tail_curve(method, num_steps, levels, x0)
            else:
                start = {} if x0 is None else {"x0": x0}
                errors = [float(method.tail_bound(num_steps, p, **start)) for p in levels]
        except NoBoundError as error:
            return cls({}, str(error))
        except Exception as error:  # A fault in a user's bound must not cost the search.
            return cls({}, f"The method's tail_bound raised {error!r}.")
        return cls(dict(zip(levels, errors, strict=True)))

    def __call__(self, probability: float) -> float:
        if not self.errors:
            raise NoBoundError(self.reason)
        return self.errors[probability]


def bound_levels(least: float) -> list[float]:
    """Two large probabilities, and the powers of ten down to the one nearest to `least`."""
    return [0.5, 0.2, *(10.0**-power for power in range(1, max(round(-math.log10(least)), 1) + 1))]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RareEvent:
    """An estimate of `P(error >= threshold)`, and of the whole tail that leads up to it.

    Attributes:
        probability: The estimate. It is 0 if the status is `"tied"` or `"too_rare"`, and NaN if
            it is `"stalled"`, unless the search had no threshold to reach.
        interval: A 95% confidence interval. Where the search has no estimate, or only a lower
            bound, its upper end is `plain_limit`.
        threshold: The threshold asked for, or else the error at which the search ended.
        status: `"ok"`, `"tied"`, `"too_rare"`, `"stalled"`, `"diverged"`, `"second_cause"` or
            `"heavy_tailed"`. Its `message` says in a sentence what happened and what to do.
        curve: The arrays `thresholds` (increasing), `probabilities`, `low` and `high`: the
            tail and its pointwise 95% band, as far as the search is trusted.
        num_steps: The horizon.
        num_runs: How many runs were simulated.
        estimator: `"weighted_ensemble"` or `"subset_simulation"`.
        plain_limit: An upper limit on the probability from plain runs alone. Unlike the
            estimate, it holds whatever the search has missed.
        blind_spot: What the search could have missed, in a sentence.
        measure: `"error"`, or `"objective"` if the problem knows no optimum.
    """

    probability: float
    interval: tuple[float, float]
    threshold: float
    status: Ending
    curve: Curve
    num_steps: int
    num_runs: int
    #: `probability -> error` at the `bound_levels`.
    _tail_bound: Callable[[float], float] | None
    # The defaults are for pickles from before these fields.
    estimator: str = "subset_simulation"
    plain_limit: float = 1.0
    blind_spot: str = "The search could have missed a rare and sudden cause of large errors."
    measure: str = "error"
    #: Trusted points beyond the curve, which close the interval of the quantile at its end.
    _further: Curve | None = None

    def error_at(self, probability: Any) -> Estimate:
        """The error that is exceeded with this probability, with its 95% interval.

        The interval holds every error whose band holds `probability`. It has the blind spot of
        the search, and reaches to infinity where the curve ends too soon.

        Args:
            probability: One, such as 1e-6, or an array. Beyond the curve's end the value is NaN,
                and a warning says so.
        """
        require("probability", probability, lambda p: (p > 0) & (p < 1), "between 0 and 1")
        found = quantiles(self, np.asarray(probability, float))
        if np.isnan(found.value).any():
            warnings.warn(
                f"The curve ends at the probability {self.curve.probabilities[-1]:.2g}, so rarer "
                f"errors are NaN. The search's status is {self.status}: {self.status.message}",
                stacklevel=2,
            )
        return found if np.ndim(probability) else Estimate(*map(float, found))

    def __repr__(self) -> str:
        return "\n".join([self._headline, *(textwrap.fill(note, 88) for note in self._notes)])

    def _repr_html_(self) -> str:
        levels = np.array(levels_of(self))
        errors = tables.intervals(quantiles(self, levels), "{:#.3g}")
        rows = zip(tables.numbers(levels, "{:.0e}"), errors, strict=True)
        header = ["probability", f"{self.measure} ({CONFIDENCE:.0%} interval)"]
        return tables.html(header, rows, self._headline, self._notes)

    @property
    def _headline(self) -> str:
        estimate = "is unknown" if np.isnan(self.probability) else f"= {self.probability:.3g}"
        low, high = self.interval
        return (
            f"P({self.measure} >= {self.threshold:.4g}) {estimate} after {self.num_steps:,} steps\n"
            f"{CONFIDENCE:.0%} interval: {low:.3g} to {high:.3g}, from {self.num_runs:,} runs "
            f"({self.estimator.replace('_', ' ')})"
        )

    @property
    def _notes(self) -> list[str]:
        return [f"{self.status}: {self.status.message}", self.blind_spot]

    def plot(
        self,
        ax: plots.Where = None,
        *,
        label: str = "splitting",
        color: Any = None,
        bound: bool = True,
        **line: Any,
    ) -> "Axes":
        """Draw the tail and its band, and return the axes. A dot marks the estimate.

        Args:
            ax: The matplotlib axes to draw on; by default those of a new figure. Or a path, such
                as `"tail.pdf"`, to save a new figure there.
            label: The curve's name in the legend. A status other than `"ok"` is added to it.
            color: The curve's colour; by default one that is not on the axes yet.
            bound: Whether to draw the method's tail bound too, if its hypotheses hold.
            **line: Further keywords for the curve's `ax.plot`, such as `linestyle`.
        """
        from matplotlib import cbook, lines

        # The smallest of thousands of errors can be decades below the rest, and says nothing.
        first = int(len(self.curve.thresholds) > 1)
        thresholds, probabilities, low, high = (column[first:] for column in self.curve)
        with plots.axes(ax) as ax:
            (look,) = style.looks(ax, 1, color, dense=True)
            look |= cbook.normalize_kwargs(line, lines.Line2D)
            ax.plot(thresholds, probabilities, label=labelled(label, self), **look)
            color = look["color"]
            ax.fill_between(thresholds, low, high, color=color, **style.BAND)
            if self.probability > 0:
                ax.plot(self.threshold, self.probability, "o", color=color)
            if bound and self._tail_bound is not None:
                with contextlib.suppress(NoBoundError):
                    chances = bound_levels(probabilities[-1])
                    errors = [self._tail_bound(chance) for chance in chances]
                    ax.plot(errors, chances, label="tail bound", **style.bound(ax, color))
            # A bound is often a thousand times the error, which a linear axis would hide.
            if self.measure == "error" and 0 < thresholds[-1] < np.inf:
                ax.set_xscale("log", nonpositive="mask")
                plots.space_labels(ax)
            ax.set(yscale="log", xlabel=f"{self.measure} $t$")
            ax.set_ylabel(rf"$P(\mathrm{{{self.measure}}} \geq t)$")
            # `Study.plot_tail` fixes the limits at what its seeds can show.
            ax.set_ylim(min(ax.get_ylim()[0], low[-1] / 2), 1.3)
            style.legend(ax)
        return ax


def labelled(name: str, tail: RareEvent) -> str:
    """The name for a legend, with the status unless that is ok."""
    return names.in_figure(name) + f" ({tail.status.replace('_', ' ')})" * (not tail.status.ok)


def levels_of(*tails: RareEvent) -> list[float]:
    """Those of `LEVELS` that one of the curves reaches."""
    least = min(tail.curve.probabilities[-1] for tail in tails)
    return [level for level in LEVELS if level >= least / _SLACK]


def bound_of(tail: RareEvent) -> TailBound:
    """Of a result that is no old pickle."""
    assert isinstance(tail._tail_bound, TailBound)
    return tail._tail_bound


def further_of(tail: RareEvent) -> Curve | None:
    return tail._further


def quantiles(tail: RareEvent, probabilities: np.ndarray) -> Estimate:
    """`error_at`, with no checks and no warning.

    Each end of the interval is a point of the curve, since errors between two may be impossible.
    """
    parts = [tail.curve] if tail._further is None else [tail.curve, tail._further]
    errors, chances, low, high = map(np.concatenate, zip(*parts, strict=True))
    with np.errstate(invalid="ignore"):
        value = np.interp(-np.log(probabilities), -np.log(chances), errors)
    if tail.status != "tied" and errors[-1] < np.inf:  # Or else no larger error was to be found.
        value = np.where(probabilities < tail.curve.probabilities[-1] / _SLACK, np.nan, value)
    # How many points in a row are surely too likely, and how many may be.
    surely = np.searchsorted(-np.minimum.accumulate(low), -probabilities, side="right")
    maybe = np.searchsorted(-np.maximum.accumulate(high[::-1])[::-1], -probabilities, side="right")
    ends = np.concatenate([[-np.inf], errors, [np.inf]])
    return Estimate(value, ends[surely], ends[maybe + 1])
