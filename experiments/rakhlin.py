"""Rakhlin, Shamir and Sridharan (2012): the last iterate, the whole average and a suffix."""

import jax

import sbmd_jax as sbmd
from experiments.report import Report

OUTPUTS = {"uniform": "uniform", "suffix": "suffix", "last": False}


def report(quick: bool) -> Report:
    # x^2 / 2 + x on [0, 1] has a slope at its minimiser, so it is not smooth there.
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Box(0.0, 1.0), 1, 1),
        grad=lambda x, z: x + z,
        sample=lambda key: jax.random.uniform(key, minval=-1, maxval=3),
        objective=lambda x: (x**2 / 2 + x).sum(),
        optimum=0.0,
    )
    methods = {
        name: sbmd.nonsmooth(problem, stepsize=lambda count: 1 / (count + 1), averaging=averaging)
        for name, averaging in OUTPUTS.items()
    }
    horizons = [100, 10_000] if quick else [100, 1000, 10_000, 100_000]
    comparison = sbmd.compare(methods, jax.random.key(0), 128 if quick else 1024, horizons)
    studies = comparison.studies
    rows = [
        {"Steps $N$": n} | {name: float(n * study.mean[h]) for name, study in studies.items()}
        for h, n in enumerate(horizons)
    ]
    caption = f"{studies['last'].num_seeds:,} seeds. The table gives $N$ times the mean error."
    return Report(comparison.plot_rate().figure, caption, rows)
