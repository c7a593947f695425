"""The tail of the error under light and heavy noise, beside the bounds."""

from typing import Any

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.report import Report, Row, panels
from sbmd_jax.reports import style

NUM_BLOCKS = 4
#: The variants that the tail theorems cover, and the titles of their panels.
VARIANTS = {"nonsmooth": "Cor 2.2a steps", "strongly_convex": "Cor 2.5 steps"}
#: A quantile of plain runs is reported only if this many of them lie beyond it.
_LEAST_HITS = 10
_LIGHT, _HEAVY = style.COLORS[:2]


def _method(variant: str, noise: str) -> sbmd.Method:
    problem = sbmd.models.synthetic(variant, num_blocks=NUM_BLOCKS, block_size=1, noise=noise)
    return getattr(sbmd, variant)(problem)


def _largest_error(problem: sbmd.Problem) -> float:
    """The objective is a sum of like convex terms, so it peaks where all entries are -1 or 1."""
    return max(float(problem.error(np.full((NUM_BLOCKS, 1), corner))) for corner in (-1.0, 1.0))


def _plain(study: sbmd.Study, chance: float) -> float | None:
    """The error that plain runs exceed with this chance, if there are enough of them to tell."""
    enough = chance * study.num_seeds >= _LEAST_HITS
    return float(study.quantile(1 - chance).value[0]) if enough else None


def _split(tail: sbmd.RareEvent, chance: float) -> float | None:
    """The same from the splitting curve, if it got that far."""
    curve = tail.curve
    if not tail.status.ok and chance < curve.probabilities[-1]:
        return None
    return float(np.interp(-np.log(chance), -np.log(curve.probabilities), curve.thresholds))


def _draw_plain(ax: Any, study: sbmd.Study, band: bool, **line: Any) -> None:
    chances = np.geomspace(0.5, _LEAST_HITS / study.num_seeds, 60 if band else 8)
    value, low, high = (column[:, 0] for column in study.quantile(1 - chances))
    ax.plot(value, chances, **line)
    if band:
        ax.fill_betweenx(chances, low, high, color=line["color"], **style.BAND)


def _panel(
    ax: Any, variant: str, num_steps: int, num_seeds: int, chances: list[float], particles: int
) -> list[Row]:
    light, heavy, key = _method(variant, "gaussian"), _method(variant, "heavy"), jax.random.key(0)
    plain_light, plain_heavy = (sbmd.study(m, key, num_seeds, num_steps) for m in (light, heavy))
    tail = sbmd.rare_event(
        light, key, num_steps, min_probability=chances[-1], num_particles=particles
    )

    tail.plot(ax, label="light noise, splitting", bound=False, color=_LIGHT)
    dots = {"marker": "o", "linestyle": "none", "markerfacecolor": "none", "markersize": 5}
    _draw_plain(ax, plain_light, False, color=_LIGHT, label="light noise, plain runs", **dots)
    _draw_plain(ax, plain_heavy, True, color=_HEAVY, label="heavy noise, plain runs")
    grid = np.geomspace(0.5, chances[-1], 40)
    for method, theorem, color, label in (
        (light, None, _LIGHT, "light noise, tail bound"),
        (heavy, "markov", _HEAVY, "heavy noise, Markov's bound"),
    ):
        bounds = [method.tail_bound(num_steps, p, theorem=theorem) for p in grid]
        ax.plot(bounds, grid, label=label, **style.BOUND | {"color": color})
    largest = _largest_error(light.problem)
    ax.axvline(largest, color="0.4", linestyle=":", linewidth=1.1, label="largest possible error")
    ax.set_xlim(
        plain_light.quantile(0.6).value[0] / 2, 3 * light.tail_bound(num_steps, chances[-1])
    )
    ax.set(ylim=(chances[-1] / 3, 1), title=f"{variant} ({VARIANTS[variant]})")
    ax.get_legend().remove()

    rows = []
    for chance in chances:
        error, bound = _split(tail, chance), light.tail_bound(num_steps, chance)
        far = _plain(plain_heavy, chance)
        rows.append(
            {
                "Variant": f"`{variant}`" + ("" if tail.status.ok else f" ({tail.status})"),
                "Probability": f"$10^{{{np.log10(chance):.0f}}}$",
                "Light, splitting": error,
                "Light, plain": _plain(plain_light, chance),
                "Tail bound / light": error and bound / error,
                "Heavy, plain": far,
                "Markov / heavy": far
                and heavy.tail_bound(num_steps, chance, theorem="markov") / far,
            }
        )
    return rows


def report(quick: bool) -> Report:
    num_steps, num_seeds, particles = (32, 10_000, 512) if quick else (100, 200_000, 4096)
    chances = [1e-1, 1e-2, 1e-4] if quick else [1e-1, 1e-2, 1e-4, 1e-6, 1e-9]
    variants = list(VARIANTS)[-1 if quick else 0 :]
    figure, axes = panels(2, height=3.6)
    rows = [
        row
        for ax, variant in zip(axes, variants, strict=False)
        for row in _panel(ax, variant, num_steps, num_seeds, chances, particles)
    ]
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    caption = (
        f"The error that is exceeded with each probability, after {num_steps:,} steps on "
        f"{NUM_BLOCKS} blocks of one entry. Splitting has {particles:,} particles, and the plain "
        f"studies have {num_seeds:,} seeds. Bands are 95% intervals."
    )
    return Report(figure, caption, rows)
