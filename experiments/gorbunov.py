"""Gorbunov, Danilova and Gasnikov (2020): clipping tames the quantiles under heavy-tailed noise.

We use fewer dimensions than they do, tune each method's step, and show the quantiles of many runs
in place of single ones.
"""

import functools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import sbmd_jax as sbmd
from experiments.report import Report

SIZE = 10


def weibull(key: jax.Array) -> jax.Array:
    """Weibull noise of shape 1 / 5, with mean zero and variance one."""
    mean, square = math.factorial(5), math.factorial(10)
    return (jax.random.exponential(key, (SIZE,)) ** 5 - mean) / math.sqrt(square - mean**2)


def report(quick: bool) -> Report:
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Euclidean(), 1, SIZE),
        grad=lambda x, noise: x + noise,
        sample=weibull,
        objective=lambda x: (x**2).sum() / 2,
        optimum=0.0,
    )
    makers = {
        "plain": functools.partial(sbmd.nonsmooth, problem, averaging=False),
        "clipped": functools.partial(sbmd.clipped, problem, limit=5.0, averaging=False),
    }
    seeds, grid = 256 if quick else 4096, {"stepsize": np.geomspace(0.002, 0.032, 9)}
    options = {"num_steps": 1000, "x0": jnp.ones((1, SIZE))}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The tail is the point.
        best = {n: sbmd.sweep(m, grid, 0, seeds // 4, **options).best() for n, m in makers.items()}
        methods = {name: make(**best[name]) for name, make in makers.items()}
        comparison = sbmd.compare(methods, 1, seeds, trace_at=range(10, 1001, 10), **options)
    rows = [
        {"Method": name, "Tuned step": best[name]["stepsize"]}
        | {f"{q:.1%}": float(study.quantile(q).value[0]) for q in (0.5, 0.9, 0.99, 0.999)}
        for name, study in comparison.studies.items()
    ]
    caption = (
        f"{SIZE} dimensions, 1,000 steps, {seeds:,} seeds. The table gives the error's quantiles."
    )
    return Report(comparison.plot(), caption, rows)
