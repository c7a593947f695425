"""Nutini, Schmidt, Laradji, Friedlander and Koepke (2015): greedy against random coordinates."""

import functools

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.report import Report, panels

KEY = jax.random.key(0)


def report(quick: bool) -> Report:
    rows, b = (200, 30) if quick else (400, 200)
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, b)) + 0.5
    X /= np.sqrt((X**2).mean(axis=0))  # Every L_i is 1.
    y = X[:, :: b // 5] @ random.normal(size=5) + random.normal(size=rows) / 10
    optimum = sbmd.solve("lasso", X, y, l1=0.01, intercept=False, tolerance=1e-9).objective
    problem = sbmd.models.with_optimum(sbmd.models.lasso(X, y, l1=0.01, intercept=False), optimum)

    make = functools.partial(sbmd.composite, problem, averaging=False)
    grid = {"order": ["random", "greedy"], "stepsize": [0.5, 0.75, 1.0, 1.3, 1.6, 1.9]}
    curves = sbmd.sweep(make, grid, KEY, 8, num_passes=16, trace_at=200)
    needed = curves.steps_to(1e-4).value.reshape(2, -1)
    best = {
        order: grid["stepsize"][row.argmin()]
        for order, row in zip(grid["order"], needed, strict=True)
    }

    methods = {order: make(order=order, stepsize=stepsize) for order, stepsize in best.items()}
    comparison = sbmd.compare(methods, jax.random.key(1), 8, num_passes=16, trace_at=200)
    figure, axes = panels()
    for ax, unit in zip(axes, ("steps", "passes"), strict=True):
        comparison.plot_curves(x=unit, ax=ax, xscale="log")
    table = [
        {"Order": order, "Tuned step": best[order]}
        | {unit.title(): float(study.steps_to(1e-4, x=unit).value) for unit in ("steps", "passes")}
        for order, study in comparison.studies.items()
    ]
    return Report(figure, f"{rows} by {b}, 8 seeds. The table gives the work to 1e-4.", table)
