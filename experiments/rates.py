"""Each corollary's mean error against the horizon N and the number of blocks b.

Cor 2.2b is given the ideal distance. Cor 4.4 has no noise, and Cor 4.5 has mini-batches that grow
with N, since a fixed batch leaves a floor. Its shortest runs have few visits to a block and batches
of one sample, which is why they lie further below the bound.

The bounds that use M grow slightly faster in b than the theory says, because the light-tailed M is
relatively larger for a short block.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.report import Report, Row, bound_of, draw_means, panels, slack
from sbmd_jax.reports import style

#: The length of x, however many blocks it is cut into.
DIMENSION = 64
#: The number of blocks while the horizon varies.
NUM_BLOCKS = 4


class Corollary(NamedTuple):
    """`method` takes b and N. While b varies, N is the middle one of `horizons`."""

    name: str
    algorithm: int
    method: Callable[[int, int], sbmd.Method]
    horizons: tuple[int, ...] = (2**10, 2**12, 2**14, 2**16, 2**18)
    num_seeds: int = 16


def _problem(variant: str, b: int, noise: float = 1.0) -> sbmd.Problem:
    size = DIMENSION // b
    return sbmd.models.synthetic(variant, num_blocks=b, block_size=size, noise_scale=noise)


def _default(variant: str, noise: float = 1.0) -> Callable[[int, int], sbmd.Method]:
    return lambda b, _: getattr(sbmd, variant)(_problem(variant, b, noise))


def _known_distance(b: int, _: int) -> sbmd.Method:
    problem = _problem("nonsmooth", b)
    return sbmd.nonsmooth(problem, distance=float(np.linalg.norm(problem.solution)) / 2**0.5)


def _mini_batches(b: int, num_steps: int) -> sbmd.Method:
    """The batch size N / (16 b) makes the bound's two terms about equal."""
    return sbmd.nonconvex(_problem("nonconvex", b, 0.5), batch_size=num_steps // (16 * b))


# Algorithm 3's mean comes from the few runs whose random stop is early, so it needs many seeds.
_SHORT = (64, 128, 256, 512, 1024)
COROLLARIES = (
    Corollary("2.2a", 1, _default("nonsmooth")),
    Corollary("2.2b", 1, _known_distance),
    Corollary("2.5", 1, _default("strongly_convex")),
    Corollary("3.2", 2, _default("composite")),
    Corollary("3.4", 2, _default("strongly_convex_composite")),
    Corollary("4.4", 3, _default("nonconvex", noise=0.0), _SHORT, 8192),
    Corollary("4.5", 3, _mini_batches, _SHORT, 2048),
)


def exponent(x: Sequence[int], means: Any, standard_errors: Any = 0.0) -> sbmd.Estimate:
    """The r in `means ~ x^r` by least squares, with a 95% interval for independent means."""
    centered = np.log(x) - np.log(x).mean()
    weights = centered / (centered @ centered)
    value = float(weights @ np.log(means))
    margin = 1.96 * float(np.linalg.norm(weights * standard_errors / np.asarray(means)))
    return sbmd.Estimate(value, value - margin, value + margin)


def _studies(corollary: Corollary, points: list[tuple[int, int]]) -> list[sbmd.Study]:
    """A study for each b and N, each with a key of its own."""
    return [
        sbmd.study(corollary.method(b, n), jax.random.key(100 * n + b), corollary.num_seeds, n)
        for b, n in points
    ]


def _exponents(symbol: str, x: Sequence[int], studies: list[sbmd.Study]) -> Row:
    means, errors = np.array([(study.mean[0], study.standard_error[0]) for study in studies]).T
    return {
        f"Exponent of ${symbol}$": exponent(x, means, errors),
        f"Bound's, of ${symbol}$": exponent(x, [bound_of(s) for s in studies]).value,
    }


def report(quick: bool) -> Report:
    counts = (NUM_BLOCKS, 16) if quick else (1, 2, NUM_BLOCKS, 8, 16)
    corollaries: tuple[Corollary, ...] = COROLLARIES
    if quick:
        corollaries = tuple(c._replace(horizons=c.horizons[:3]) for c in COROLLARIES[:2])
    figure, axes = panels(2, 3, height=2.6)
    rows = []
    for corollary in corollaries:
        horizons, (left, right) = corollary.horizons, axes[corollary.algorithm - 1]
        middle = horizons[len(horizons) // 2]
        by_steps = _studies(corollary, [(NUM_BLOCKS, n) for n in horizons])
        by_blocks = _studies(corollary, [(b, middle) for b in counts])
        number = [c for c in corollaries if c.algorithm == corollary.algorithm].index(corollary)
        draw_means(left, horizons, by_steps, number, f"Cor {corollary.name}")
        draw_means(right, counts, by_blocks, number, f"Cor {corollary.name}")
        right.set_xlabel(f"blocks $b$, at $N$ = {middle:,}")
        slacks = [slack(study) for study in by_steps + by_blocks]
        rows.append(
            {"Corollary": corollary.name, "Seeds": corollary.num_seeds}
            | _exponents("N", horizons, by_steps)
            | _exponents("b", counts, by_blocks)
            | {"Bound / mean, least": min(slacks), "Bound / mean, most": max(slacks)}
        )
    for algorithm, (left, right) in enumerate(axes, 1):
        error = r"$\|P\|^2$" if algorithm == 3 else "error"
        left.set(xscale="log", xlabel=f"steps $N$, at $b$ = {NUM_BLOCKS}")
        left.set_ylabel(f"Algorithm {algorithm}: mean {error}")
        right.set_xscale("log", base=2)
        right.set_xticks(counts, map(str, counts))
        right.plot([], [], label="bound", **style.BOUND)
        right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    caption = f"$x$ has {DIMENSION} entries. Exponents are least-squares fits, with 95% intervals."
    return Report(figure, caption, rows)
