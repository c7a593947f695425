"""The sampled SVM against scikit-learn's, and a cached block step against the full product."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import SGDClassifier
from sklearn.svm import LinearSVC

import sbmd_jax as sbmd
from experiments.benchmarks.timing import Row, Timing, race
from sbmd_jax import models

L2, BATCH_SIZE = 1e-3, 8


def rows(quick: bool) -> Iterator[Row | str]:
    yield from _svm_rows(quick)
    rng = np.random.default_rng(0)
    dense, thin = (100, 1000) if quick else (1000, 100_000)
    yield _cache_row(f"dense {dense:,} x {dense:,}", rng.normal(size=(dense, dense)), quick)
    matrix = sparse.random_array((thin, thin), density=10 / thin, rng=rng)
    yield _cache_row(f"sparse {thin:,} x {thin:,}, 10 entries a column", matrix, quick)


def svm_data(name: str) -> tuple[Any, np.ndarray, Callable[[np.ndarray], float], float] | None:
    """A public file's X and y, the SVM's objective and its optimum; None without the file."""
    path = Path(os.environ.get("SBMD_DATA", "")) / name
    if not path.is_file():
        return None
    X, y = load_svmlight_file(path)
    X = sparse.csr_array((X.data, *sparse.safely_cast_index_arrays(X)), X.shape)

    def value(weights: np.ndarray) -> float:
        return np.maximum(1 - y * (X @ weights), 0).mean() + L2 * (weights @ weights) / 2

    reference = LinearSVC(loss="hinge", C=1 / (L2 * len(y)), fit_intercept=False, max_iter=10**5)
    return X, y, value, value(reference.fit(X, y).coef_[0])


def _svm_rows(quick: bool) -> Iterator[Row | str]:
    """Each side goes from the arrays to weights, by its default step rule."""
    if (loaded := svm_data("a1a.t")) is None:
        yield "Skipped the SVM: set SBMD_DATA to a folder that holds a1a.t."
        return
    X, y, value, optimum = loaded
    accuracy, seeds = (0.5, 1) if quick else (0.01, 5)
    goal = (1 + accuracy) * optimum

    def ours(X: Any, batch_size: int | None, passes: int, seed: int = 0) -> np.ndarray:
        problem = models.svm(X, y, l2=L2, intercept=False)
        method = sbmd.strongly_convex(problem, batch_size=batch_size)
        num_steps = passes * len(y) // (batch_size or 1)
        return np.ravel(sbmd.run(method, jax.random.key(seed), num_steps, progress=False).x)

    def theirs(X: Any, passes: int, seed: int = 0) -> np.ndarray:
        options = {"fit_intercept": False, "tol": None, "max_iter": passes, "random_state": seed}
        return SGDClassifier(alpha=L2, average=True, **options).fit(X, y).coef_[0]

    def passes_needed(fit: Callable[..., np.ndarray]) -> int:
        return next(
            passes
            for passes in range(1, 100)
            if np.mean([value(fit(passes, seed)) for seed in range(seeds)]) <= goal
        )

    for form, data, batch_size, target in (
        ("sparse", X, BATCH_SIZE, 1.0),
        ("sparse", X, None, 1.0),
        ("dense", X.toarray(), BATCH_SIZE, None),
    ):
        fits = partial(ours, data, batch_size), partial(theirs, data)
        first = race(*(partial(fit, 1) for fit in fits), repeats=1)
        passes = [passes_needed(fit) for fit in fits]
        warm = race(*(partial(fit, count) for fit, count in zip(fits, passes, strict=True)))
        yield Row(
            f"SVM on a1a.t to {accuracy:.0%}, {form}, batches of {batch_size or 1}, "
            f"{passes[0]} passes",
            f"SGDClassifier(average=True), {passes[1]} passes",
            Timing(warm[0].warm, first[0].compile),
            Timing(warm[1].warm, first[1].compile),
            target,
        )


class _Uncached(sbmd.Oracle):
    """The same oracle, made to form its product at every step."""

    cached: sbmd.Oracle

    def block_grad(self, x: jax.Array, block: Any, batch: None, cache: None) -> jax.Array:
        return self.cached.block_grad(x, block, batch, self.cached.refresh(x))


def _cache_row(name: str, matrix: Any, quick: bool) -> Row:
    target = matrix @ np.random.default_rng(1).normal(size=matrix.shape[1])
    # Without a penalty every step moves its block, so no update of the cache is skipped.
    cached = models.lasso(matrix, target, l1=0.0, intercept=False)
    uncached = sbmd.Problem(
        cached.blocks, oracle=_Uncached(cached.oracle), constants=cached.constants
    )
    counts = (1000, 10) if quick else (500_000, 100 if sparse.issparse(matrix) else 2000)
    runs = (
        partial(sbmd.run, sbmd.composite(problem), jax.random.key(0), count, progress=False)
        for problem, count in zip((cached, uncached), counts, strict=True)
    )
    ours, theirs = race(*runs, repeats=3)
    work = f"a cached step of least squares, {name}"
    return Row(work, "the full product", ours.per(counts[0]), theirs.per(counts[1]))
