"""A matrix game: the average of the iterates closes the duality gap, and the last does not."""

import functools

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.report import Report

KEY = jax.random.key(0)


def report(quick: bool) -> Report:
    size, horizons = (8, [100, 1000]) if quick else (50, [100, 1000, 10_000])
    problem = sbmd.models.matrix_game(np.random.default_rng(0).uniform(-1, 1, (size, size)))

    def make(scale: float, averaging: bool | str) -> sbmd.Method:
        def stepsize(count: jax.Array) -> jax.Array:
            return scale / (count + 1) ** 0.5

        return sbmd.nonsmooth(problem, stepsize=stepsize, averaging=averaging)

    methods = {"average, the theorem's step": sbmd.nonsmooth(problem)}
    for name, averaging in {"average": "uniform", "last iterate": False}.items():
        tuned = functools.partial(make, averaging=averaging)
        grid = {"scale": 2.0 ** np.arange(-6, 5)}
        best = sbmd.sweep(tuned, grid, KEY, 16, horizons[-1]).best()
        methods[f"{name}, step {best['scale']:g} / sqrt(k)"] = tuned(**best)
    comparison = sbmd.compare(methods, jax.random.key(1), 32, horizons)
    studies = comparison.studies
    table = [
        {"Steps": n, "Bound": float(studies["average, the theorem's step"].bound[h])}
        | {name: float(study.mean[h]) for name, study in studies.items()}
        for h, n in enumerate(horizons)
    ]
    caption = f"{size} strategies each, 32 seeds. The table gives the mean duality gap."
    return Report(comparison.plot_rate().figure, caption, table)
