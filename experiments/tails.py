"""The far tail on two hard instances: light noise against heavy, with and without clipping."""

from typing import Any, NamedTuple

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.report import Report, Row, panels
from sbmd_jax._base.jax_compat import enable_x64
from sbmd_jax.reports import style

NUM_BLOCKS = 4
#: Gradients are clipped at this many standard deviations of the noise.
LIMIT = 3.0
_PLAIN_CHANCE = 0.01


class Setting(NamedTuple):
    instance: str
    noise: str
    clipped: bool


class Size(NamedTuple):
    num_steps: int
    num_particles: int
    num_seeds: int
    chances: tuple[float, ...]


class Outcome(NamedTuple):
    """A search, and the error that plain runs exceed with the chance `_PLAIN_CHANCE`."""

    setting: Setting
    tail: sbmd.RareEvent
    plain: float


SETTINGS = [
    Setting(instance, noise, clipped)
    for instance in ("ramp", "bowl")
    for noise in ("gaussian", "heavy")
    for clipped in (False, True)
]
FULL = Size(10_000, 4096, 2000, (_PLAIN_CHANCE, 1e-6, 1e-9, 1e-12))


def method_of(setting: Setting, num_steps: int) -> sbmd.Method:
    """On each instance, all settings take the same steps and average in the same way."""
    if setting.instance == "ramp":
        stepsize = (NUM_BLOCKS / num_steps) ** 0.5
        problem = sbmd.models.ramp(num_blocks=NUM_BLOCKS, slope=3.5 * stepsize, noise=setting.noise)
        if setting.clipped:
            return sbmd.clipped(problem, limit=LIMIT, stepsize=stepsize)
        return sbmd.nonsmooth(problem, stepsize=stepsize)
    problem = sbmd.models.bowl(num_blocks=NUM_BLOCKS, noise=setting.noise)
    if setting.clipped:
        limit = LIMIT * float(np.max(problem.constants.sigma))
        return sbmd.clipped(problem, limit=limit, stepsize=_falling, averaging="linear")
    return sbmd.strongly_convex(problem)


def _falling(count: jax.Array) -> jax.Array:
    """The steps of Cor 2.5."""
    return 2 * NUM_BLOCKS / (count + 2)


def measure(setting: Setting, size: Size) -> Outcome:
    # In float32 the heavy noise would end at 260 standard deviations.
    with enable_x64(setting.noise == "heavy"):
        method, key = method_of(setting, size.num_steps), jax.random.key(0)
        tail = sbmd.rare_event(
            method,
            key,
            size.num_steps,
            min_probability=size.chances[-1],
            num_particles=size.num_particles,
        )
        study = sbmd.study(method, key, size.num_seeds, size.num_steps)
    return Outcome(setting, tail, float(study.quantile(1 - _PLAIN_CHANCE).value[0]))


def _error_at(tail: sbmd.RareEvent, chance: float) -> float | None:
    return tail.error_at(chance).value if chance > tail.probability / 1.5 else None


def _draw(ax: Any, outcome: Outcome, size: Size) -> Row:
    setting, tail = outcome.setting, outcome.tail
    noise = "light" if setting.noise == "gaussian" else "heavy"
    color = style.COLORS[(noise == "heavy") + 2 * setting.clipped]
    line = {"color": color, "linestyle": ":" if setting.clipped else "-"}
    tail.plot(ax, label=noise + ", clipped" * setting.clipped, bound=False, **line)
    ax.plot(outcome.plain, _PLAIN_CHANCE, "o", color=color, markerfacecolor="none", markersize=6)

    row: Row = {
        "Instance": setting.instance,
        "Noise": noise + ", clipped" * setting.clipped,
        "Status": f"`{tail.status}`",
        "Plain runs, $10^{-2}$": outcome.plain,
    }
    for chance in size.chances:
        row[f"$10^{{{np.log10(chance):.0f}}}$"] = _error_at(tail, chance)
    row["Bound / error"] = None
    if noise == "light" and not setting.clipped:
        method, chances = (
            method_of(setting, size.num_steps),
            np.geomspace(0.5, size.chances[-1], 30),
        )
        bounds = [method.tail_bound(size.num_steps, chance) for chance in chances]
        ax.plot(bounds, chances, label="tail bound, light", **style.BOUND)
        rarest = _error_at(tail, size.chances[-1])
        row["Bound / error"] = rarest and bounds[-1] / rarest
    ax.set(ylim=(size.chances[-1] / 3, 1.3), title=setting.instance)
    return row


def summary(outcomes: list[Outcome], size: Size) -> Report:
    figure, (left, right) = panels(2, height=3.6)
    rows = [_draw(left if o.setting.instance == "ramp" else right, o, size) for o in outcomes]
    for ax in (left, right):
        if ax.lines:
            ax.legend(loc="lower left")
    caption = (
        f"The error that is exceeded with each probability, after {size.num_steps:,} steps on "
        f"{NUM_BLOCKS} blocks, from one search of {size.num_particles:,} particles. Rings are from "
        f"{size.num_seeds:,} plain runs, and bands are 95% intervals. The bound is compared at the "
        "last probability."
    )
    return Report(figure, caption, rows)


def report(quick: bool) -> Report:
    if quick:
        size = Size(50, 512, 10_000, (_PLAIN_CHANCE, 1e-3))
        settings = [Setting("bowl", "gaussian", False)]
    else:
        size, settings = FULL, SETTINGS
    return summary([measure(setting, size) for setting in settings], size)
