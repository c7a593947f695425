"""A sweep against a study for each setting, and a study with traces against one without."""

import importlib.util
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.benchmarks.baselines import noisy_l1, numba_loop
from experiments.benchmarks.timing import Row, race

KEY = jax.random.key(0)
STEPSIZES = np.geomspace(0.01, 0.3, 16)


def rows(quick: bool) -> Iterator[Row | str]:
    seeds, steps = (16, 256) if quick else (128, 16_384)
    method = noisy_l1(100)

    def make(stepsize: float) -> sbmd.Method:
        return sbmd.nonsmooth(method.problem, stepsize=stepsize)

    def sweep() -> np.ndarray:
        return sbmd.sweep(make, {"stepsize": STEPSIZES}, KEY, seeds, steps, progress=False).mean

    def studies() -> np.ndarray:
        return np.array(
            [sbmd.study(make(s), KEY, seeds, steps, progress=False).mean for s in STEPSIZES]
        )

    rivals = {"16 studies": (studies, 4)}
    if importlib.util.find_spec("numba"):
        loop = numba_loop()

        def half(number: int) -> list[np.ndarray]:
            generator = np.random.default_rng(number)
            return [loop(generator, seeds // 2, 100, steps, stepsize) for stepsize in STEPSIZES]

        def threads() -> np.ndarray:
            with ThreadPoolExecutor(2) as pool:
                return np.hstack(list(pool.map(half, range(2)))).mean(axis=1, keepdims=True)

        rivals["Numba, two threads"] = (threads, 4)
    ours, *theirs = race(sweep, *(rival for rival, _ in rivals.values()), repeats=3)
    total, means = seeds * steps * len(STEPSIZES), sweep()
    for (name, (rival, target)), timing in zip(rivals.items(), theirs, strict=True):
        if not np.allclose(rival(), means, rtol=0.05):
            raise RuntimeError(f"{name} does not compute what sweep does.")
        yield Row("`sweep`: 16 steps, noisy l1", name, ours.per(total), timing.per(total), target)

    steps = 1000 if quick else 100_000
    traced, plain = race(
        lambda: sbmd.study(method, KEY, seeds, steps, trace_at=100, progress=False).errors,
        lambda: sbmd.study(method, KEY, seeds, steps, progress=False).errors,
    )
    total = seeds * steps
    yield Row("`study`: 100 trace points", "none", traced.per(total), plain.per(total), 1 / 1.3)
