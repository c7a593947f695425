"""Reshuffling and SAGA (Defazio, Bach and Lacoste-Julien, 2014) against independent samples."""

import functools

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.report import Report

KEY = jax.random.key(0)


def report(quick: bool) -> Report:
    rows, columns, epochs = (100, 5, 30) if quick else (500, 20, 30)
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, columns)) / columns**0.5
    y = X @ random.normal(size=columns) + random.normal(size=rows)
    hessian = X.T @ X / rows + 0.01 * np.eye(columns)
    weights = np.linalg.solve(hessian, X.T @ y / rows)
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Euclidean(), 1, columns),
        loss=jax.tree_util.Partial(row_loss, X, y),
        num_samples=rows,
        # The excess objective as a quadratic form, which keeps its digits near the minimiser.
        error=lambda x: (x[0] - weights) @ hessian @ (x[0] - weights) / 2,
    )

    plain = functools.partial(sbmd.composite, problem, averaging=False)
    makers = {
        "independent": plain,
        "reshuffled": functools.partial(plain, samples="shuffled"),
        "SAGA": functools.partial(sbmd.saga, problem),
    }
    grid = {"stepsize": np.geomspace(1e-3, 0.512, 19)}
    best = {n: sbmd.sweep(m, grid, KEY, 16, num_epochs=epochs).best() for n, m in makers.items()}
    methods = {name: make(**best[name]) for name, make in makers.items()}
    ends = range(rows, rows * epochs + 1, rows)
    comparison = sbmd.compare(methods, jax.random.key(1), 64, num_epochs=epochs, trace_at=ends)
    table = [
        {"Method": name, "Tuned step": best[name]["stepsize"], "Mean error": float(study.mean[0])}
        for name, study in comparison.studies.items()
    ]
    caption = f"{rows} by {columns}, {epochs} epochs, 64 seeds."
    return Report(comparison.plot_curves(x="epochs", xscale="linear").figure, caption, table)


def row_loss(X: jax.Array, y: jax.Array, x: jax.Array, row: jax.Array) -> jax.Array:
    return (X[row] @ x[0] - y[row]) ** 2 / 2 + 0.01 * (x**2).sum() / 2
