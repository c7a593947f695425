"""How near `rare_event` comes to exact tails, and how often its intervals hold them."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from experiments.exact_cases import CASES, Case
from experiments.report import Report, Row, look, panels, plain_ticks
from sbmd_jax._base.jax_compat import enable_x64
from sbmd_jax.engine.adapter import stepper_of
from sbmd_jax.rare_events import api, choice, ensemble
from sbmd_jax.rare_events.swarm import Particles

LEVELS = (1e-6, 1e-9, 1e-12)
_LEAST = 1e-12


class Batch(NamedTuple):
    """Searches of one case, with the keys 0, 1, ..."""

    name: str
    num_steps: int
    num_keys: int
    num_particles: int = 4096


class Reading(NamedTuple):
    """One search at one threshold. The estimate and its interval are over the truth."""

    batch: Batch
    level: float
    is_ok: bool
    ratio: float
    low: float
    high: float
    seconds: float


_LONG = ("gauss", "blocks", "rows", "last", "student5")
_SHORT = [name for name in CASES if name not in (*_LONG, "many", "dead")]
BATCHES = [
    *(Batch(name, 10_000, 1) for name in _LONG),
    *(Batch(name, 10_000, 1, 2048) for name in ("many", "dead")),
    *(Batch(name, 1000, 1, 2048) for name in ("momentum", "kink", "stop")),
    *(Batch(name, 100, 15, 2048) for name in _LONG),
    *(Batch(name, 50, 14, 2048) for name in _SHORT),
]


def readings(batch: Batch) -> Iterator[Reading]:
    """Each search is read at all levels, as `rare_event` reads it, but has no second attempt."""
    case = CASES[batch.name](batch.num_steps)
    thresholds = [case.threshold(level) for level in LEVELS]
    with enable_x64(case.x64):
        job = _job(case, batch)
        for seed in range(batch.num_keys):
            began = time.process_time()
            search = ensemble.search(job, jax.random.key(seed), None, _LEAST)
            seconds = time.process_time() - began
            for level, threshold in zip(LEVELS, thresholds, strict=True):
                tail = api.report(search.findings(threshold, _LEAST), threshold, batch.num_steps)
                ratios = np.array([tail.probability, *tail.interval]) / case.tail(threshold)
                yield Reading(batch, level, tail.status.ok, *ratios.tolist(), seconds)


def _job(case: Case, batch: Batch) -> Particles:
    stepper = stepper_of(case.method)
    request = choice.Question(
        stepper=stepper,
        key=jax.random.key(0),
        num_steps=batch.num_steps,
        threshold=None,
        min_probability=_LEAST,
        num_particles=batch.num_particles,
        x0=stepper.checked(batch.num_steps, case.x0)[1],
        vectorize=False,
        devices=jax.local_devices(),
    )
    return choice.make_job(request, lambda runs: None)


def _row(batch: Batch, found: list[Reading]) -> Row:
    row: Row = {
        "Case": f"`{batch.name}`",
        "Steps": batch.num_steps,
        "Particles": batch.num_particles,
    }
    row["Searches"] = batch.num_keys
    for level in LEVELS:
        ratios = [r.ratio for r in found if r.level == level and r.is_ok]
        if not ratios:
            text = "flagged"
        elif batch.num_keys == 1:
            text = f"{ratios[0]:.2f}"
        else:
            flagged = batch.num_keys - len(ratios)
            text = f"{min(ratios):.2f} to {max(ratios):.2f}" + f" ({flagged})" * bool(flagged)
        row[f"$10^{{{np.log10(level):.0f}}}$"] = text
    trusted = [r for r in found if r.is_ok]
    row["Held"] = f"{sum(r.low <= 1 <= r.high for r in trusted)} of {len(trusted)}"
    row["CPU s"] = round(float(np.median([r.seconds for r in found])))
    return row


def summary(found: list[Reading]) -> Report:
    batches = list(dict.fromkeys(reading.batch for reading in found))
    trusted = [reading for reading in found if reading.is_ok]
    figure, ax = panels(1, height=3.6)
    ax.axhspan(0.5, 2, color="0.93", linewidth=0)
    for number, level in enumerate(LEVELS):
        at_level = [reading for reading in trusted if reading.level == level]
        places = [batches.index(reading.batch) + (number - 1) / 4 for reading in at_level]
        ratios = [reading.ratio for reading in at_level]
        label = f"$P = 10^{{{np.log10(level):.0f}}}$"
        ax.plot(places, ratios, linestyle="none", markersize=3, label=label, **look(number))
    names = [f"{batch.name}, {batch.num_steps:,}" for batch in batches]
    ax.set_xticks(range(len(batches)), names, rotation=60, ha="right", rotation_mode="anchor")
    ax.set(yscale="log", ylim=(0.25, 4), ylabel="estimate / truth")
    plain_ticks(ax)
    ax.legend(ncols=3, loc="upper left")

    held = sum(reading.low <= 1 <= reading.high for reading in trusted)
    factors = [max(reading.ratio, 1 / reading.ratio) for reading in trusted]
    flagged = [reading for reading in found if not reading.is_ok]
    caption = (
        "The estimate over the truth, where the status is `ok`; in brackets, how many searches "
        f"were flagged. Of {len(found)} readings from {len(found) // len(LEVELS)} searches, "
        f"{len(trusted)} are `ok`. Their intervals hold the truth {held} times "
        f"({held / len(trusted):.1%}), all but {sum(f > 2 for f in factors)} are within a factor "
        f"of 2, and the worst is off by {max(factors):.1f}. The upper limits of the "
        f"{len(flagged)} others hold {sum(reading.high >= 1 for reading in flagged)} times."
    )
    rows = [_row(batch, [r for r in found if r.batch == batch]) for batch in batches]
    return Report(figure, caption, rows)


def report(quick: bool) -> Report:
    batches = [Batch("gauss", 20, 2, 2048)] if quick else BATCHES
    return summary([reading for batch in batches for reading in readings(batch)])
