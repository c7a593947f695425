"""A step that chooses its blocks or samples, or looks further, against a built-in step."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from sklearn.linear_model import SGDClassifier

import sbmd_jax as sbmd
from experiments.benchmarks.baselines import SIZE, noisy_l1
from experiments.benchmarks.bench_kernel import by_run
from experiments.benchmarks.bench_models import L2, svm_data
from experiments.benchmarks.timing import Row, race

#: `run` keeps one core busy, so other work on the machine disturbs this clock the least.
timed = partial(race, clock=time.process_time)


class Plain(sbmd.Rule):
    gamma: float

    def schedule(self, shared: None, k: jax.Array) -> tuple[sbmd.Step, None]:
        return sbmd.Step(self.gamma), shared


class Polyak(Plain):
    def update(self, step: sbmd.Step, shared: None, block: sbmd.DrawnBlock, own: None) -> Any:
        grad = block.grad()
        ideal = block.loss() / (jnp.sum(grad**2) + 1e-30)
        return block.prox(grad, jnp.minimum(ideal, step.stepsize)), own


class Extragradient(Plain):
    def update(self, step: sbmd.Step, shared: None, block: sbmd.DrawnBlock, own: None) -> Any:
        half = block.prox(block.grad(), step.stepsize)
        return block.prox(block.grad(at=half), step.stepsize), own


class Armijo(Plain):
    def update(self, step: sbmd.Step, shared: None, block: sbmd.DrawnBlock, own: None) -> Any:
        grad, loss = block.grad(), block.loss()

        def too_long(size: jax.Array) -> jax.Array:
            trial = block.prox(grad, size)
            promised = jnp.sum(grad * (block.value - trial.value)) / 2
            return (block.loss(at=trial) > loss - promised) & (size > 1e-6)

        size = jax.lax.while_loop(too_long, lambda size: size / 2, jnp.float32(step.stepsize))
        return block.prox(grad, size), own


def _on_blocks(b: int) -> dict[str, tuple[sbmd.Method, float]]:
    built_in = noisy_l1(b)
    problem = built_in.problem
    chained = sbmd.Problem(
        problem.blocks,
        oracle=problem.oracle,
        sample=problem.sample,
        chain=sbmd.Chain(lambda key: jnp.zeros(SIZE), lambda z, draw: 0.9 * z + draw),
    )
    return {
        f"noisy l1, {b:,} blocks": (built_in, 1),
        "16 blocks": (sbmd.from_rule(Plain(0.01), problem, blocks_per_step=16), 16),
        "adaptive draws": (sbmd.from_rule(Plain(0.01), problem, order="adaptive"), 5),
        "a chain": (sbmd.from_rule(Plain(0.01), chained), 1.5),
        "extragradient": (sbmd.from_rule(Extragradient(0.01), problem), 2.5),
    }


def _on_rows(count: int) -> dict[str, tuple[sbmd.Method, float]]:
    X = np.random.default_rng(0).normal(size=(count, 13))
    problem = sbmd.models.logistic(X, X[:, 0] > X[::-1, 1], l2=0.01, sampled=True)
    return {
        f"logistic loss, {count:,} rows": (sbmd.composite(problem), 1),
        "`saga`": (sbmd.saga(problem, stepsize=0.01, averaging=True), 1.5),
        "shuffled rows": (sbmd.from_rule(Plain(0.01), problem, samples="shuffled"), 1.5),
    }


def _on_sparse_rows(b: int) -> dict[str, tuple[sbmd.Method, float]]:
    X = sparse.random_array((1000, b), density=10 / b, format="csr", rng=0)
    options: Any = {"l1": 0.0, "intercept": False, "sampled": True, "block_size": 1}
    problem = sbmd.models.lasso(X, X @ np.ones(b), **options)
    return {
        f"sparse least squares, {b:,} blocks": (sbmd.composite(problem, stepsize=0.1), 1),
        "Polyak's step": (sbmd.from_rule(Polyak(1.0), problem), 1.5),
        "Armijo's search": (sbmd.from_rule(Armijo(2.0), problem), 2.5),
    }


def rows(quick: bool) -> Iterator[Row | str]:
    steps = 100 if quick else 2**19
    cases = ((_on_blocks, 1000), (_on_rows, 270), (_on_sparse_rows, 1000))
    for make, size in cases[1:2] if quick else cases:
        for factor in (1,) if quick else (1, 1000):
            (base, _), *names = (methods := make(size * factor)).items()
            theirs, *timings = timed(*(by_run(m, steps) for m, _ in methods.values()), repeats=3)
            for (name, (_, most)), ours in zip(names, timings, strict=True):
                yield Row(
                    f"{name}: {base}",
                    "a built-in step",
                    ours.per(steps),
                    theirs.per(steps),
                    1 / most,
                )
    yield from _svm_rows(quick)


def _svm_rows(quick: bool) -> Iterator[Row | str]:
    """Each side runs its default steps for the fewest epochs that come within 1% of the optimum."""
    if (loaded := svm_data("rcv1_1000.svm")) is None:
        yield "Skipped the SVM: set SBMD_DATA to a folder that holds rcv1_1000.svm."
        return
    X, y, value, optimum = loaded
    goal = (2 if quick else 1.01) * optimum

    def built(samples: str) -> sbmd.Method:
        problem = sbmd.models.svm(X, y, l2=L2, intercept=False, block_size=1)
        return sbmd.strongly_convex(problem, order="touched", samples=samples)

    def ours(method: Callable[[], sbmd.Method], epochs: int, seed: int = 0) -> np.ndarray:
        return np.ravel(sbmd.run(method(), jax.random.key(seed), epochs * len(y), progress=False).x)

    def theirs(epochs: int, seed: int = 0) -> np.ndarray:
        options = {"fit_intercept": False, "tol": None, "max_iter": epochs, "random_state": seed}
        return SGDClassifier(alpha=L2, average=True, **options).fit(X, y).coef_[0]

    def needed(fit: Callable[..., np.ndarray]) -> int:
        candidates = np.unique(np.geomspace(4, 400, 50).astype(int)).tolist()
        return next(n for n in candidates if np.mean([value(fit(n, s)) for s in range(3)]) <= goal)

    their_epochs = needed(theirs)
    for samples in ("shuffled",) if quick else ("shuffled", "random"):
        method = built(samples)
        ready = partial(ours, lambda method=method: method)
        epochs = needed(ready)
        fits = partial(ready, epochs), partial(ours, partial(built, samples), epochs)
        *timings, rival = timed(*fits, partial(theirs, their_epochs), repeats=1 if quick else 7)
        for part, timing in zip(("`run`", "from the arrays"), timings, strict=True):
            work = f"SVM on rcv1_1000 to 1%, {part}, {epochs} {samples} epochs"
            yield Row(work, f"SGDClassifier, {their_epochs} epochs", timing, rival, 1 / 2.5)
