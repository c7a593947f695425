"""How near `rare_event` comes to exact tails, and how often its intervals hold them."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from experiments.exact_cases import CASES, Case
from experiments.hidden_causes import HIDDEN
from experiments.report import Report, Row, look, panels, plain_ticks
from sbmd_jax._base.jax_compat import enable_x64
from sbmd_jax.rare_events import api, choice, ensemble
from sbmd_jax.rare_events.result import quantiles
from sbmd_jax.rare_events.verdict import verdict

LEVELS = (1e-6, 1e-9, 1e-12)
_WITH_KINKS = ("kink", "wall")
_WIDEST = 4


class Batch(NamedTuple):
    """Searches of one case, with the keys 0, 1, ..."""

    name: str
    num_steps: int
    num_keys: int
    num_particles: int = 4096


class Reading(NamedTuple):
    """One search at one threshold.

    Attributes:
        ratio: The estimate over the truth.
        holds: Whether the interval holds the truth.
        quantile_holds: Whether that of `error_at` holds the threshold; None if it has no value,
            or the threshold is no quantile.
    """

    batch: Batch
    level: float
    is_ok: bool
    ratio: float
    holds: bool
    quantile_holds: bool | None
    seconds: float


_LONG = ("gauss", "blocks", "rows", "last", "student5")
_SHORT = [name for name in CASES if name not in (*_LONG, *_WITH_KINKS, "many", "dead")]
BATCHES = [
    *(Batch(name, 10_000, 1) for name in _LONG),
    *(Batch(name, 10_000, 1, 2048) for name in ("many", "dead")),
    *(Batch(name, 100, 6, 2048) for name in _LONG),
    *(Batch(name, 50, 8, 2048) for name in _SHORT),
    *(Batch(name, 100, 16, 2048) for name in _WITH_KINKS),
    *(Batch(name, 400 if name == "counter" else 100, 3) for name in HIDDEN),
]


def readings(batch: Batch) -> Iterator[Reading]:
    """Each search is read at all levels, as `rare_event` reads it, but has no second attempt."""
    case: Case = (CASES | HIDDEN)[batch.name](batch.num_steps)
    thresholds = [case.threshold(level) for level in LEVELS]
    with enable_x64(case.x64):
        request = api.request_of(jax.random.key(0), batch.num_steps, x0=case.x0)
        (question,) = api.questions(case.method, request, num_particles=batch.num_particles)
        setup, least = choice.setup_of(question, lambda runs: None), question.min_probability
        for seed in range(batch.num_keys):
            began = time.process_time()
            search = ensemble.search(setup, jax.random.key(seed), None, least)
            seconds = time.process_time() - began
            whole = verdict(search.findings(None, least), question)
            for level, threshold in zip(LEVELS, thresholds, strict=True):
                asked, truth = question._replace(threshold=threshold), case.tail(threshold)
                tail = verdict(search.findings(threshold, least), asked)
                holds = tail.interval[0] <= truth <= tail.interval[1]
                # The threshold lies a hair above the quantile.
                value, low, high = quantiles(whole, np.array(level))
                is_read = case.visible is None and not np.isnan(value)
                inside = bool(low <= threshold <= high * (1 + 1e-4)) if is_read else None
                ratio = tail.probability / truth
                yield Reading(batch, level, tail.status.ok, ratio, holds, inside, seconds)


def _held(found: list[Reading]) -> str:
    return f"{sum(reading.holds for reading in found)} of {len(found)}"


def _row(batch: Batch, found: list[Reading]) -> Row:
    trusted = [reading for reading in found if reading.is_ok]
    ratios = [reading.ratio for reading in trusted]
    return {
        "Case": f"`{batch.name}`",
        "Steps": batch.num_steps,
        "Estimate / truth": f"{min(ratios):#.2g}\N{EN DASH}{max(ratios):#.2g}" if ratios else None,
        "Held": _held(trusted).replace(" of ", "/"),
        "Flagged": len(found) - len(trusted),
        "CPU s": round(float(np.median([reading.seconds for reading in found]))),
    }


def summary(found: list[Reading]) -> Report:
    batches = list(dict.fromkeys(reading.batch for reading in found))
    trusted = [reading for reading in found if reading.is_ok]
    figure, ax = panels(1, height=3.6)
    ax.axhspan(0.5, 2, color="0.93", linewidth=0)
    for number, level in enumerate(LEVELS):
        at_level = [reading for reading in trusted if reading.level == level]
        places = [batches.index(reading.batch) + (number - 1) / 4 for reading in at_level]
        ratios = np.clip([reading.ratio for reading in at_level], 1 / _WIDEST, _WIDEST)
        label = f"$P = 10^{{{np.log10(level):.0f}}}$"
        ax.plot(places, ratios, ls="none", ms=3, label=label, clip_on=False, **look(number))
    names = [f"{batch.name}, {batch.num_steps:,}" for batch in batches]
    ax.set_xticks(range(len(batches)), names, rotation=60, ha="right", rotation_mode="anchor")
    ax.set(yscale="log", ylim=(1 / _WIDEST, _WIDEST), ylabel="estimate / truth")
    plain_ticks(ax)
    ax.legend(ncols=3, loc="upper left")

    with_kinks = [reading for reading in trusted if reading.batch.name in _WITH_KINKS]
    inside = [reading.quantile_holds for reading in found if reading.quantile_holds is not None]
    caption = (
        f"Points on the edge lie beyond it. In {len(found) // len(LEVELS)} searches, "
        f"{_held(trusted)} `ok` intervals hold the truth, and {_held(with_kinks)} at walls and "
        f"kinks. So do {_held([reading for reading in found if not reading.is_ok])} flagged "
        f"intervals, and {sum(inside)} of {len(inside)} from `error_at`."
    )
    rows = [_row(batch, [r for r in found if r.batch == batch]) for batch in batches]
    return Report(figure, caption, rows)


def report(quick: bool) -> Report:
    batches = [Batch("gauss", 20, 2, 2048)] if quick else BATCHES
    return summary([reading for batch in batches for reading in readings(batch)])
