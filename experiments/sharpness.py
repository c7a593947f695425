"""How far the tail bounds lie above the true quantiles, on the hard instances.

The default rules run with a coin toss for each step's noise. `quantiles.py` finds the true
quantiles from float64 copies of those runs, which the tests check against the library.

The bowl needs the recursion to come within 5 times the truth. On one block of the ramp, the least
bound is the largest possible error. The valley is unbounded, which rules out both. On short runs
the walls of the bowl hold its errors down, which the theorems do not see.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import sbmd_jax as sbmd
from experiments import quantiles
from experiments.report import Report, Row, cell, look, panels, plain_ticks

PROBABILITIES = (1e-2, 1e-4, 1e-9)
#: The horizon for each number of blocks.
HORIZONS = {1: 2000, 10: 4000, 100: 10_000}


class Case(NamedTuple):
    """A method on a hard instance, and its true quantile at a probability."""

    instance: str
    method: sbmd.Method
    num_steps: int
    quantile: Callable[[float], sbmd.Estimate]


def cases(num_blocks: int, num_steps: int, num_runs: int) -> Iterator[Case]:
    """Each instance under each variant that it is hard for."""
    size = num_blocks, num_steps

    def sampled(name: str, method: sbmd.Method, walk: quantiles.Walk, guides: Callable) -> Case:
        quantile = functools.partial(quantiles.true_quantile, walk, guides(walk), num_runs=num_runs)
        return Case(name, method, num_steps, quantile)

    def exact_wait(probability: float) -> sbmd.Estimate:
        return sbmd.Estimate(*3 * [quantiles.wait_quantile(*size, probability)])

    slope = 3.5 * (num_blocks / num_steps) ** 0.5
    for composite, variant in enumerate((sbmd.nonsmooth, sbmd.composite)):
        problem = sbmd.models.ramp(variant.__name__, num_blocks=num_blocks, slope=slope)
        walk = quantiles.ramp_walk(bool(composite), *size, slope)
        yield sampled("ramp", variant(problem), walk, quantiles.ramp_guides)
    for composite, variant in enumerate((sbmd.strongly_convex, sbmd.strongly_convex_composite)):
        problem = sbmd.models.bowl(variant.__name__, num_blocks=num_blocks)
        walk = quantiles.bowl_walk(bool(composite), *size)
        yield sampled("bowl", variant(problem), walk, quantiles.bowl_guides)
    if num_blocks > 1:  # With one block there is no wait, and the error is zero.
        method = sbmd.composite(sbmd.models.wait(num_blocks=num_blocks))
        yield Case("wait", method, num_steps, exact_wait)
    slope = (1.2 * num_blocks**0.5 + 2) / num_steps**0.5
    for composite, variant in enumerate((sbmd.nonsmooth, sbmd.composite)):
        problem = sbmd.models.valley(num_blocks=num_blocks, slope=slope)
        walk = quantiles.valley_walk(bool(composite), *size, slope)
        yield sampled("valley", variant(problem), walk, quantiles.valley_guides)


def least_bound(case: Case, probability: float, theorems: tuple[str | None, ...]) -> float:
    """The least of these theorems' bounds; infinite if none applies."""
    bounds = [np.inf]
    for theorem in theorems:
        with contextlib.suppress(sbmd.NoBoundError):
            bounds.append(case.method.tail_bound(case.num_steps, probability, theorem=theorem))
    return min(bounds)


def _ratios(case: Case, truth: dict[float, float], *theorems: str | None) -> np.ndarray:
    return np.array([least_bound(case, p, theorems) / quantile for p, quantile in truth.items()])


def _cells(values: np.ndarray | list[float]) -> str:
    return " / ".join(map(cell, values))


def _rarest(ratios: np.ndarray) -> float | None:
    return None if np.isinf(ratios[-1]) else float(ratios[-1])


def report(quick: bool) -> Report:
    horizons, num_runs = ({10: 400}, 400) if quick else (HORIZONS, 4000)
    probabilities = PROBABILITIES[:1] if quick else PROBABILITIES
    figure, axes = panels(3, height=3.3)
    rows: list[Row] = []
    margin = 0.0
    for ax, (num_blocks, num_steps) in zip(axes, horizons.items(), strict=False):
        for case in cases(num_blocks, num_steps, num_runs):
            found = [case.quantile(probability) for probability in probabilities]
            margin = max(margin, *((q.high - q.low) / (2 * q.value) for q in found))
            truth = {p: q.value for p, q in zip(probabilities, found, strict=True)}
            ratios = _ratios(case, truth, None)
            rows.append(
                {
                    "Instance": case.instance,
                    "Variant": f"`{case.method.name}`",
                    "Blocks": num_blocks,
                    "True quantile": _cells(list(truth.values())),
                    "`tail_bound`": _cells(ratios),
                    "Closed form, rarest": _rarest(_ratios(case, truth, "closed_form")),
                    "Recursion, rarest": _rarest(_ratios(case, truth, "recursion")),
                }
            )
            number = ("ramp", "bowl", "wait", "valley").index(case.instance)
            line = {"linestyle": "--" if "composite" in case.method.name else "-"} | look(number)
            ax.plot(probabilities, ratios, label=f"{case.instance}, {case.method.name}", **line)
        ax.set(xscale="log", yscale="log", ylim=(1, 10), xlabel="probability")
        ax.set(title=f"b = {num_blocks}, N = {num_steps:,}", xticks=PROBABILITIES)
        ax.invert_xaxis()
        plain_ticks(ax)
    axes[0].set(ylabel="tail bound / true quantile")
    legend = axes[len(horizons) - 1].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3)
    rows.sort(key=lambda row: (row["Instance"], row["Variant"].strip("`")))
    steps = ", ".join(f"{steps:,} for $b = {blocks}$" for blocks, steps in horizons.items())
    chances = " / ".join(f"$10^{{{np.log10(p):.0f}}}$" for p in probabilities)
    caption = (
        f"Triples are for the probabilities {chances}, and the last three "
        f"columns are bounds over the true quantile. The steps are {steps}. The quantiles "
        f"of *wait* are exact. Each of the others comes from {num_runs:,} runs under importance "
        f"sampling, and its 95% interval is within {margin:.0%} of it."
    )
    return Report(figure, caption, rows)
