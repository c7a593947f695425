"""Horizons and methods that share their draws, against a study for each."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.benchmarks.baselines import noisy_l1
from experiments.benchmarks.timing import Row, race

KEY = jax.random.key(0)


def rows(quick: bool) -> Iterator[Row]:
    seeds, steps = (8, 256) if quick else (512, 16_384)
    tuned = noisy_l1(100)
    horizons = [steps // 8, steps // 4, steps // 2, steps]
    methods = {
        "tuned": tuned,
        "given": sbmd.nonsmooth(tuned.problem, stepsize=0.05),
        "anytime": sbmd.nonsmooth(tuned.problem, rule="anytime"),
        "clipped": sbmd.clipped(tuned.problem, limit=3.0, stepsize=0.05),
    }

    def study(method: sbmd.Method, num_steps: int | list[int]) -> np.ndarray:
        return sbmd.study(method, KEY, seeds, num_steps, progress=False).errors

    def compare() -> np.ndarray:
        studies = sbmd.compare(methods, KEY, seeds, steps, progress=False).studies
        return np.hstack([study.errors for study in studies.values()])

    yield row(
        "`study`: 4 horizons, each twice the last",
        lambda: study(tuned, horizons),
        lambda: np.hstack([study(tuned, num_steps) for num_steps in horizons]),
        seeds * sum(horizons),
    )
    if not quick:
        yield row(
            "`compare`: 4 methods",
            compare,
            lambda: np.hstack([study(method, steps) for method in methods.values()]),
            seeds * steps * len(methods),
        )


def row(
    work: str, together: Callable[[], np.ndarray], apart: Callable[[], np.ndarray], total: int
) -> Row:
    ours, theirs = race(together, apart)
    if not np.allclose(together(), apart(), rtol=1e-3):
        raise RuntimeError(f"Sharing the draws changed the results of {work}.")
    return Row(work, "a `study` for each", ours.per(total), theirs.per(total), 1)
