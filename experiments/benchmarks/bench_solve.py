"""`sbmd.solve` against jaxopt, scikit-learn and skglm, to a relative error of 1e-6.

Each contestant gets the matrix layout that it likes best, and the loosest of its settings whose
true error is small enough; finding that setting is not timed. A user cannot do so without knowing
the optimum, so `solve` is also timed with its defaults, which certify 1e-6.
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

import sbmd_jax as sbmd
from experiments.benchmarks.timing import Row, Timing, race
from sbmd_jax.data import read

ERROR = 1e-6
PATIENCE = 4.0  # seconds for each of jaxopt's solvers
TOLERANCES = [10 ** (-k / 4) for k in range(4, 45)]
Fit = Callable[[], Any]  # returns the weights


class Case(NamedTuple):
    name: str
    model: str
    X: Any  # column-major
    y: Any
    l1: float

    def objective(self, weights: Any) -> float:
        weights = np.ravel(weights)
        p = self.X @ weights
        losses = (p - self.y) ** 2 / 2 if self.model == "lasso" else np.logaddexp(0, -self.y * p)
        return float(losses.mean() + self.l1 * np.abs(weights).sum())

    def solve(self, tolerance: float | None = None) -> sbmd.Solution:
        options: dict[str, Any] = {"l1": self.l1, "intercept": False, "progress": False}
        return sbmd.solve(self.model, self.X, self.y, tolerance=tolerance, **options)


def cases(quick: bool) -> Iterator[Case]:
    if quick:
        random = np.random.default_rng(0)
        X = np.asfortranarray(random.normal(size=(30, 20)))
        y = np.sign(X[:, 0] + random.normal(size=30))
        yield Case("lasso, generated", "lasso", X, y, 0.1)
        yield Case("l1 logistic, generated", "logistic", sparse.csc_array(X), y, 0.1)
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
    layouts, strength = {"liblinear": case.X.tocsr()}, {"C": 1 / (len(case.y) * case.l1)}
    if "alpha" in LogisticRegression().get_params():  # scikit-learn 1.10 and later
        layouts["newton-cd"], strength = case.X, {"alpha": len(case.y) * case.l1}
    make = partial(LogisticRegression, l1_ratio=1, random_state=0, **strength)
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
        while error > ERROR and spent < PATIENCE:
            began = time.perf_counter()
            pair = jax.block_until_ready(chunk(pair, data))
            spent += time.perf_counter() - began
            error = case.objective(pair[0]) / optimum - 1
        short = f", stopped at an error of {error:.0e}" * (error > ERROR)
        yield f"jaxopt, {name}{short}", Timing(spent, compiling)


def loosest(fits: Iterable[Fit], case: Case, optimum: float) -> tuple[Fit, float]:
    """The first fit that is accurate enough, and the time that the first of all spent compiling."""
    fits = iter(fits)
    first = next(fits)
    compiling = race(first, repeats=1)[0].compile
    for fit in itertools.chain([first], fits):
        if case.objective(fit()) <= optimum * (1 + ERROR):
            return fit, compiling
    raise RuntimeError(f"A contestant never reached {ERROR:g} on {case.name}.")


def compare(case: Case, quick: bool) -> Iterator[Row]:
    compiling = race(case.solve, repeats=1)[0].compile
    exact = case.solve(1e-12)
    optimum = exact.objective - exact.gap
    ours, _ = loosest((lambda t=t: case.solve(t).weights for t in TOLERANCES), case, optimum)

    def both(against: str, mine: list[Timing], theirs: Timing, target: float | None) -> list[Row]:
        works = case.name, f"{case.name}, certified"
        return [
            Row(work, against, Timing(timing.warm, compiling), theirs, target)
            for work, timing in zip(works, mine, strict=True)
        ]

    repeats = 1 if quick else 15
    for peer, target in (scikit_learn, 1), (skglm, None):
        if peer is skglm and (quick or not installed("skglm")):  # it takes long to compile
            continue
        settings = {name: loosest(fits, case, optimum) for name, fits in peer(case).items()}
        timings = race(ours, case.solve, *(fit for fit, _ in settings.values()), repeats=repeats)
        name, best = min(zip(settings, timings[2:], strict=True), key=lambda pair: pair[1].warm)
        yield from both(name, timings[:2], Timing(best.warm, settings[name][1]), target)
    if not quick and not sparse.issparse(case.X) and installed("jaxopt"):
        for name, theirs in jaxopt(case, optimum):
            yield from both(name, race(ours, case.solve), theirs, None if "FISTA" in name else 20)


def installed(name: str) -> bool:
    found = importlib.util.find_spec(name) is not None
    if not found:
        print(f"Skipped {name}: it is not installed.")
    return found


def rows(quick: bool) -> Iterator[Row]:
    for case in cases(quick):
        with jax.enable_x64(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt is unmaintained
            warnings.filterwarnings("ignore", "The solver 'liblinear'", FutureWarning)
            found = list(compare(case, quick))
        yield from found
