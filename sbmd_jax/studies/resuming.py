"""Telling whether a saved study is the one at hand.

Its digests tell, unless an upgrade has changed them or the program calls back into Python. Then a
few saved seeds are run again.
"""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from sbmd_jax._base.digests import CALLS_PYTHON
from sbmd_jax.engine.seeds import Runner
from sbmd_jax.kernel.status import OK
from sbmd_jax.studies.fingerprint import difference
from sbmd_jax.studies.record import Curves, StudyRecord
from sbmd_jax.studies.request import Subject

_SEEDS, _TOLERANCE = 4, 1e-3


def resume(
    record: StudyRecord, saved: StudyRecord, subject: Subject, key: jax.Array, folder: Path
) -> None:
    """Add the saved runs to the record, unless they belong to another study."""
    if (other := mismatch(record, saved, subject, key)) is not None:
        changes = [
            f"{name} {old}, now {record.versions.get(name)}"
            for name, old in saved.versions.items()
            if old != record.versions.get(name)
        ]
        hint = f" The libraries differ too ({'; '.join(changes)})." if changes else ""
        raise ValueError(
            f"{folder} holds a study with {other}, and was left as it is.{hint} "
            "Name another output folder, or go back to the saved settings."
        )

    def is_same(curves: Curves) -> bool:
        if record.curves is None or curves.layout != record.curves.layout:
            return False
        if curves.digest == record.curves.digest:
            return True
        return saved.versions != record.versions and any(
            _same_traces(curves, subject, runner) for runner in _runners(saved, subject, key)
        )

    record.adopt(saved, next(filter(is_same, saved.all_curves), None))


def mismatch(
    record: StudyRecord, saved: StudyRecord, subject: Subject, key: jax.Array
) -> str | None:
    """What makes the saved study another one, in words; None if it is the same."""
    other = difference(saved.settings, record.settings)
    digests = {name: record.settings[name] for name in ("data", "program")}
    only_digests = difference(saved.settings | digests, record.settings) is None
    upgraded = other and only_digests and saved.versions != record.versions
    if upgraded or (not other and digests["program"].endswith(CALLS_PYTHON)):
        same = any(_same_errors(saved, subject, r) for r in _runners(saved, subject, key))
        return None if same else other or "another callback"
    return other


def _runners(saved: StudyRecord, subject: Subject, key: jax.Array) -> Iterator[Runner]:
    """The engine that made the saved runs, if it can be had, since kinks amplify rounding."""
    runner = subject.runner(key, _SEEDS)
    if saved.engine == "both":
        yield runner
    if saved.engine in ("simd", "both"):
        runner.use_simd(insist=True)
    yield runner


def _same_errors(saved: StudyRecord, subject: Subject, runner: Runner) -> bool:
    for num_steps, (errors, _) in saved.runs.items():
        seeds = np.argsort(np.isinf(errors), kind="stable")[:_SEEDS]  # Failed runs say little.
        again = runner.run(seeds, num_steps)
        if not _close(
            np.where(again.code == OK, again.error, np.inf)[:, 0], errors[seeds], subject
        ):
            return False
    return True


def _same_traces(curves: Curves, subject: Subject, runner: Runner) -> bool:
    seeds = np.arange(min(curves.num_seeds, _SEEDS))
    again = runner.run(seeds, curves.num_steps, True).traces
    return all(
        _close(again[name][:, 0], rows[seeds], subject) for name, rows in curves.values.items()
    )


def _close(again: np.ndarray, saved: np.ndarray, subject: Subject) -> bool:
    # An error is a difference from the optimum, and has the rounding of that.
    optimum = getattr(getattr(subject.stepper.method, "problem", None), "optimum", None) or 0
    rounding = 8 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * abs(optimum)
    return bool(np.allclose(again, saved, _TOLERANCE, rounding, equal_nan=True))
