"""`sbmd.solve` against jaxopt, scikit-learn and skglm, to a relative error of 1e-6 (SVM: 1e-4).

Each contestant gets the matrix layout that it likes best, and the loosest of its settings whose
true error is small enough; finding that setting is not timed. A user cannot do so without knowing
the optimum, so `solve` is also timed with its defaults, which certify that error.
"""

import importlib.util
import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.svm import LinearSVC

import sbmd_jax as sbmd
from experiments.benchmarks.timing import Row, Timing, race
from sbmd_jax._base.jax_compat import enable_x64
from sbmd_jax.data import read

PATIENCE = 4.0  # seconds for each of jaxopt's solvers
TOLERANCES = [10 ** (-k / 4) for k in range(1, 45)]
Fit = Callable[[], Any]  # returns the weights


class Case(NamedTuple):
    name: str
    model: str
    X: Any  # by columns with an l1 penalty, and by rows without
    y: Any
    l1: float = 0.0
    l2: float = 0.0
    target: float = 1.0  # the least wanted speed-up over scikit-learn
    is_large: bool = False  # so that only scikit-learn is timed, and less often

    @property
    def error(self) -> float:
        return 1e-4 if self.model == "svm" else 1e-6

    def objective(self, weights: Any) -> float:
        weights = np.ravel(weights)
        p = self.X @ weights
        if self.model == "lasso":
            losses = (p - self.y) ** 2 / 2
        elif self.model == "svm":
            losses = np.maximum(0, 1 - self.y * p)
        else:
            losses = np.logaddexp(0, -self.y * p)
        penalty = self.l1 * np.abs(weights).sum() + self.l2 * weights @ weights / 2
        return float(losses.mean() + penalty)

    def solve(self, tolerance: float | None = None) -> sbmd.Solution:
        options: dict[str, Any] = {"l1": self.l1} if self.l1 else {"l2": self.l2}
        options |= {"tolerance": tolerance, "intercept": False, "progress": False}
        return sbmd.solve(self.model, self.X, self.y, **options)


def dense_classes(rows: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns of unit variance that share ten factors, and labels from a logistic model."""
    random = np.random.default_rng(0)
    factors = random.normal(size=(rows, 10)) @ random.normal(size=(10, width)) / 10**0.5
    X = (factors + random.normal(size=(rows, width))) / 2**0.5
    scores = X[:, :20] @ random.normal(size=20) / 2
    return X, np.sign(scores + random.logistic(size=rows))


def documents(rows: int, width: int, length: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Rows like those of RCV1: words by Zipf's law, weighted by rarity, and of unit norm."""
    random = np.random.default_rng(0)
    frequencies = 1 / (20 + np.arange(width))
    frequencies /= frequencies.sum()
    words = random.choice(width, rows * length, p=frequencies).astype(np.int32)
    starts = np.arange(rows + 1, dtype=np.int32) * length
    X = sparse.csr_array((-np.log(frequencies[words]), words, starts), (rows, width))
    X.sum_duplicates()
    X.data /= np.repeat(sparse.linalg.norm(X, axis=1), np.diff(X.indptr))
    scores = X @ (random.normal(size=width) * (np.arange(width) < 500))
    return X, np.sign(scores - np.median(scores) + 0.1 * random.normal(size=rows))


def large_cases() -> Iterator[Case]:
    """Ten times the values of riboflavin, and of rcv1_1000."""
    large = partial(Case, target=0.5, is_large=True)
    for rows, width in (20_000, 150), (710, 4088):
        X, y = dense_classes(rows, width)
        name = f"logistic, dense {rows:,} x {width:,}"
        yield large(f"l2 {name}", "logistic", X, y, l2=1 / rows)
        yield large(f"l1 {name}", "logistic", np.asfortranarray(X), y, l1=0.5 / rows**0.5)
    X, y = documents(10_000, 47_117, 80)
    yield large("SVM, sparse 10,000 x 47,117", "svm", X, y, l2=1e-4)
    yield large("lasso, sparse 10,000 x 47,117", "lasso", X.tocsc(), y, l1=1e-4, target=1)


def cases(quick: bool) -> Iterator[Case]:
    if quick:
        random = np.random.default_rng(0)
        X = np.asfortranarray(random.normal(size=(30, 20)))
        y = np.sign(X[:, 0] + random.normal(size=30))
        yield Case("lasso, generated", "lasso", X, y, 0.1)
        yield Case("l1 logistic, generated", "logistic", sparse.csc_array(X), y, 0.1)
        yield Case("l2 logistic, generated", "logistic", *dense_classes(30, 20), l2=0.1)
        yield Case("SVM, generated", "svm", *documents(30, 20, 5), l2=0.1)
        return
    folder = Path(os.environ.get("SBMD_DATA", ""))
    if (path := folder / "riboflavin.csv").exists():
        data = read(path)
        X = np.asfortranarray((data.X - data.X.mean(axis=0)) / data.X.std(axis=0))
        yield Case("lasso, riboflavin", "lasso", X, data.y - np.mean(np.asarray(data.y)), 0.05)
    else:
        print(f"Skipped {path.name}: it is not in the folder SBMD_DATA.")
    if (path := folder / "rcv1_1000.svm").exists():
        data = read(path)
        yield Case("lasso, rcv1_1000", "lasso", data.X.tocsc(), data.y, 0.001)
        yield Case("l1 logistic, rcv1_1000", "logistic", data.X.tocsc(), data.y, 0.001)
    else:
        print(f"Skipped {path.name}: it is not in the folder SBMD_DATA.")
    yield from large_cases()


def coefficients(estimator: Any, X: Any, y: np.ndarray) -> np.ndarray:
    return estimator.fit(X, y).coef_


def ladder(make: Callable[..., Any], X: Any, y: np.ndarray, **options: Any) -> Iterator[Fit]:
    """An estimator at ever finer tolerances."""
    for tolerance in TOLERANCES:
        yield partial(coefficients, make(tol=tolerance, fit_intercept=False, **options), X, y)


def scikit_learn(case: Case) -> dict[str, Iterable[Fit]]:
    if case.model == "lasso":
        make = partial(Lasso, case.l1, max_iter=10**6, random_state=0)
        return {
            f"scikit-learn, {order}": ladder(make, case.X, case.y, selection=order)
            for order in ("cyclic", "random")
        }
    inverse = len(case.y) * (case.l1 or case.l2)
    if case.model == "svm":
        make = partial(LinearSVC, loss="hinge", C=1 / inverse, max_iter=10**6, random_state=0)
        return {"scikit-learn, liblinear": ladder(make, case.X, case.y)}
    by_rows = case.X.tocsr() if sparse.issparse(case.X) else np.ascontiguousarray(case.X)
    layouts = {"liblinear": by_rows}
    if not case.l1:
        layouts = {"lbfgs": by_rows, "newton-cg": by_rows}
        if case.X.shape[1] < 1000:
            layouts["newton-cholesky"] = by_rows
    strength = {"C": 1 / inverse}
    if "alpha" in LogisticRegression().get_params():  # scikit-learn 1.10 and later
        strength = {"alpha": inverse}
        if case.l1:
            layouts["newton-cd"] = case.X
    kind: dict[str, Any] = {"l1_ratio": float(case.l1 > 0)}
    if LogisticRegression().get_params().get("penalty") == "l2":  # scikit-learn before 1.8
        kind = {"penalty": "l1" if case.l1 else "l2"}
    make = partial(LogisticRegression, max_iter=10_000, random_state=0, **kind, **strength)
    return {
        f"scikit-learn, {solver}": ladder(make, X, case.y, solver=solver)
        for solver, X in layouts.items()
    }


def skglm(case: Case) -> dict[str, Iterable[Fit]]:
    from skglm import Lasso, SparseLogisticRegression

    X = sparse.csc_matrix(case.X) if sparse.issparse(case.X) else case.X
    make = Lasso if case.model == "lasso" else SparseLogisticRegression
    return {"skglm": ladder(make, X, case.y, alpha=case.l1)}


def jaxopt(case: Case, optimum: float) -> Iterator[tuple[str, Timing]]:
    """Its block coordinate descent and its FISTA, timed until accurate or out of patience."""
    from jaxopt import BlockCoordinateDescent, ProximalGradient, objective, prox

    data = jnp.asarray(case.X), jnp.asarray(case.y)
    kinds = ("coordinate descent", BlockCoordinateDescent, 10), ("FISTA", ProximalGradient, 50)
    for name, kind, updates in kinds:
        solver = kind(objective.least_squares, prox.prox_lasso)

        @jax.jit
        def chunk(pair: Any, data: Any, solver: Any = solver, updates: int = updates) -> Any:
            def update(_: Any, pair: Any) -> Any:
                return tuple(solver.update(*pair, case.l1, data=data))

            return jax.lax.fori_loop(0, updates, update, pair)

        start = jnp.zeros(case.X.shape[1])
        pair = start, solver.init_state(start, case.l1, data=data)
        compiling = race(partial(chunk, pair, data), repeats=1)[0].compile
        spent, error = 0.0, np.inf
        while error > case.error and spent < PATIENCE:
            began = time.perf_counter()
            pair = jax.block_until_ready(chunk(pair, data))
            spent += time.perf_counter() - began
            error = case.objective(pair[0]) / optimum - 1
        short = f", stopped at an error of {error:.0e}" * (error > case.error)
        yield f"jaxopt, {name}{short}", Timing(spent, compiling)


def loosest(fits: Iterable[Fit], case: Case, optimum: float) -> tuple[Fit, float]:
    """The first fit that is accurate enough, and the time that the first of all spent compiling."""
    fits = iter(fits)
    first = next(fits)
    compiling = race(first, repeats=1)[0].compile
    for fit in itertools.chain([first], fits):
        if case.objective(fit()) <= optimum * (1 + case.error):
            return fit, compiling
    raise RuntimeError(f"A contestant never reached {case.error:g} on {case.name}.")


def compare(case: Case, quick: bool) -> Iterator[Row]:
    compiling = race(case.solve, repeats=1)[0].compile
    exact = case.solve(case.error / 1000)
    optimum = exact.objective - exact.gap
    ours, _ = loosest((lambda t=t: case.solve(t).weights for t in TOLERANCES), case, optimum)

    def both(against: str, mine: list[Timing], theirs: Timing, target: float | None) -> list[Row]:
        works = case.name, f"{case.name}, certified"
        return [
            Row(work, against, Timing(timing.warm, compiling), theirs, target)
            for work, timing in zip(works, mine, strict=True)
        ]

    repeats = 1 if quick else 7 if case.is_large else 15
    only_scikit_learn = quick or case.is_large  # the others take long to compile
    for peer, target in (scikit_learn, case.target), (skglm, None):
        if peer is skglm and (only_scikit_learn or not installed("skglm")):
            continue
        settings = {name: loosest(fits, case, optimum) for name, fits in peer(case).items()}
        timings = race(ours, case.solve, *(fit for fit, _ in settings.values()), repeats=repeats)
        name, best = min(zip(settings, timings[2:], strict=True), key=lambda pair: pair[1].warm)
        yield from both(name, timings[:2], Timing(best.warm, settings[name][1]), target)
    if not only_scikit_learn and not sparse.issparse(case.X) and installed("jaxopt"):
        for name, theirs in jaxopt(case, optimum):
            yield from both(name, race(ours, case.solve), theirs, None if "FISTA" in name else 20)


def installed(name: str) -> bool:
    found = importlib.util.find_spec(name) is not None
    if not found:
        print(f"Skipped {name}: it is not installed.")
    return found


def rows(quick: bool) -> Iterator[Row]:
    for case in cases(quick):
        with enable_x64(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt is unmaintained
            warnings.filterwarnings("ignore", "The solver 'liblinear'", FutureWarning)
            found = list(compare(case, quick))
        yield from found
