"""Fercoq and Richtárik (2015): accelerated against plain coordinate descent on a lasso.

Our lasso is small, dense and generated, where theirs are large and sparse.
"""

import functools

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.report import Report

KEY = jax.random.key(0)


def report(quick: bool) -> Report:
    rows, columns, passes = (20, 40, 300) if quick else (100, 400, 1000)
    random = np.random.default_rng(0)
    X = np.cumsum(random.normal(size=(rows, columns)), axis=1)  # Neighbours are correlated.
    X /= np.sqrt((X**2).mean(axis=0))  # Every L_i is 1.
    y = X[:, :: columns // 5] @ random.normal(size=5) + random.normal(size=rows) / 10
    optimum = sbmd.solve("lasso", X, y, l1=1e-3, intercept=False, tolerance=1e-8).objective
    problem = sbmd.models.with_optimum(sbmd.models.lasso(X, y, l1=1e-3, intercept=False), optimum)

    makers = {
        "plain": functools.partial(sbmd.composite, problem, averaging=False),
        "accelerated": functools.partial(sbmd.accelerated, problem),
    }
    grid = {"stepsize": [0.25, 0.5, 0.7, 1.0, 1.4, 1.9, 2.5]}
    best = {
        n: sbmd.sweep(m, grid, KEY, 4, num_passes=passes // 5).best() for n, m in makers.items()
    }
    methods = {f"{n}, step {best[n]['stepsize']:g}": make(**best[n]) for n, make in makers.items()}
    budgets = [1, passes // 100, passes // 10, passes]
    comparison = sbmd.compare(methods, jax.random.key(1), 16, num_passes=budgets, trace_at=100)
    table = [
        {"Passes": n} | {name: float(study.mean[h]) for name, study in comparison.studies.items()}
        for h, n in enumerate(budgets)
    ]
    caption = f"{rows} by {columns}, 16 seeds. The table gives the mean error."
    return Report(comparison.plot_curves().figure, caption, table)
