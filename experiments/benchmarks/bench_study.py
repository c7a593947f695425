"""`study` against the loops that a researcher would write, in time for one step of one seed."""

import importlib.util
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import sbmd_jax as sbmd
from experiments.benchmarks.baselines import noisy_l1, numba_loop, plain_jax, stepsize
from experiments.benchmarks.fresh import first_and_second_study
from experiments.benchmarks.timing import Row, race, switched
from sbmd_jax.models.catalogue import EXAMPLES

KEY = jax.random.key(0)


def rows(quick: bool) -> Iterator[Row | str]:
    seeds, steps = (64, 256) if quick else (512, 16_384)
    total, keys = seeds * steps, jax.random.split(KEY, seeds)

    def study(method: sbmd.Method, seeds: int = seeds, steps: int = steps) -> Callable[[], Any]:
        return lambda: sbmd.study(method, KEY, seeds, steps, progress=False).errors

    def vmapped(error: Callable[[jax.Array], jax.Array]) -> Callable[[], Any]:
        program = jax.jit(jax.vmap(error))
        return lambda: program(keys)

    long, short = study(noisy_l1(100)), study(noisy_l1(10), 100 * seeds, 100)
    rivals = {"plain JAX with `vmap`": (vmapped(plain_jax(100, steps)), 5)}
    rivals["XLA, with the lanes off"] = (switched("off", long), None)
    if importlib.util.find_spec("numba"):
        loop, two = numba_loop(), "Numba, two threads"
        rivals["Numba, one thread"] = (threaded(loop, 1, 100, seeds, steps), None)
        rivals[two] = (threaded(loop, 2, 100, seeds, steps), 2)
        brief, count = threaded(loop, 2, 10, 100 * seeds, 100), 100 * seeds * 100
        yield from compared("100 steps, b = 10", short, {two: (brief, 1.3)}, count)
        yield from compared("100 steps, AVX2", switched("avx2", short), {two: (brief, 1)}, count)
        limited = {two: (rivals[two][0], 1.2)}
        yield from compared("noisy l1, AVX2", switched("avx2", long), limited, total)
    else:
        yield "Numba is not installed, so its rows are left out."
    yield from compared("noisy l1, b = 100", long, rivals, total)
    if quick:
        return
    rivals = {"plain JAX with `vmap`": (vmapped(plain_jax(10_000, steps)), 5)}
    yield from compared("noisy l1, b = 10,000", study(noisy_l1(10_000)), rivals, total, repeats=1)
    svm = EXAMPLES["svm"].build()
    rivals = {"plain JAX with `vmap`": (vmapped(plain_svm(svm, steps)), 2)}
    rivals["XLA, with the lanes off"] = (switched("off", study(svm)), None)
    yield from compared("the default SVM", study(svm), rivals, total)
    yield first_and_second_study(1024)


def compared(
    work: str, ours: Callable[[], Any], rivals: dict, total: int, repeats: int = 5
) -> Iterator[Row]:
    """Rows for rivals whose timed calls computed the same mean error as ours."""
    contestants = {"ours": ours} | {name: rival for name, (rival, _) in rivals.items()}
    errors: dict[str, np.ndarray] = {}

    def call(name: str) -> None:
        errors[name] = np.ravel(contestants[name]())

    mine, *timings = race(*(partial(call, name) for name in contestants), repeats=repeats)
    margin = 6 * errors["ours"].std() / errors["ours"].size ** 0.5
    for (name, (_, target)), timing in zip(rivals.items(), timings, strict=True):
        if abs(errors[name].mean() - errors["ours"].mean()) > margin:
            raise RuntimeError(f"{name} does not compute what study does on {work}.")
        yield Row(f"`study`: {work}", name, mine.per(total), timing.per(total), target)


def threaded(loop: Any, threads: int, b: int, seeds: int, steps: int) -> Callable[[], np.ndarray]:
    def work(number: int) -> np.ndarray:
        generator = np.random.default_rng(number)
        return loop(generator, seeds // threads, b, steps, stepsize(b, steps))

    def errors() -> np.ndarray:
        with ThreadPoolExecutor(threads) as pool:
            return np.concatenate(list(pool.map(work, range(threads))))

    return errors


def plain_svm(method: sbmd.Method, num_steps: int) -> Callable[[jax.Array], jax.Array]:
    """Cor 2.5 on the default SVM, written like `plain_jax`."""
    problem = method.problem
    zeros, l2 = problem.blocks.start(), problem.constants.mu
    radii, b = jnp.sqrt(2 * problem.blocks.geometry_constants().D), len(zeros)
    X, y = load_breast_cancer(return_X_y=True)
    data = jnp.asarray((X - X.mean(0)) / X.std(0) * (2 * y[:, None] - 1)).reshape(-1, *zeros.shape)

    def step(carry: Any, k: jax.Array) -> Any:
        key, x, total, visited = carry
        key, for_block, for_row = jax.random.split(key, 3)
        i = jax.random.randint(for_block, (), 0, b)
        row = data[jax.random.randint(for_row, (), 0, len(data))]
        moved = x[i] - 2 * b / (l2 * (k + 1)) * (l2 * x[i] - (jnp.vdot(row, x) < 1) * row[i])
        total = total.at[i].add((k - visited[i]) * (k + visited[i] + 1) / 2 * x[i])
        x = x.at[i].set(moved / jnp.maximum(jnp.linalg.norm(moved) / radii[i], 1))
        return (key, x, total, visited.at[i].set(k)), None

    def error(key: jax.Array) -> jax.Array:
        steps = jnp.arange(1.0, num_steps + 1)
        _, x, total, visited = jax.lax.scan(step, (key, zeros, zeros, jnp.zeros(b)), steps)[0]
        rest = (num_steps - visited) * (num_steps + visited + 1) / 2
        return problem.error((total + rest[:, None] * x) / steps.sum())

    return error
