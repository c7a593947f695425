"""Nemirovski, Juditsky, Lan and Shapiro (2009): entropy against Euclidean steps on a simplex.

Our utility has one kink where theirs has many, which gives the objective in closed form. M comes
from a formula, and not from samples.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import sbmd_jax as sbmd
from experiments.report import Report

SIZE, STEPS = 500, 2000
RETURNS = jnp.arange(1, SIZE + 1) / SIZE


def shortfall(x: jax.Array) -> jax.Array:
    """`E max(0, 1 - <RETURNS + noise, x>)` for standard normal noise."""
    gap, spread = 1 - jnp.vdot(RETURNS, x), jnp.linalg.norm(x)
    return gap * norm.cdf(gap / spread) + spread * norm.pdf(gap / spread)


def gradient(x: jax.Array, noise: jax.Array) -> jax.Array:
    return jnp.where(jnp.vdot(RETURNS + noise, x) < 1, -(RETURNS + noise), 0)[None]


def sample(key: jax.Array) -> jax.Array:
    return jax.random.normal(key, (SIZE,))


def report(quick: bool) -> Report:
    # The least spread for a given mean is at weights in proportion to (RETURNS - level)_+.
    weights = jnp.maximum(RETURNS - jnp.linspace(0, 0.999, 4000)[:, None], 0)
    optimum = float(jax.vmap(shortfall)(weights / weights.sum(axis=1, keepdims=True)).min())

    def make(geometry: str, theta: float) -> sbmd.Method:
        blocks = sbmd.Blocks(getattr(sbmd.geometry, geometry)(), 1, SIZE)
        M = 1 + np.sqrt(2 * np.log(SIZE)) if geometry == "Entropy" else np.sqrt(4 * SIZE / 3)
        D = np.log(SIZE) if geometry == "Entropy" else 1 / 2
        problem = sbmd.Problem(
            blocks, grad=gradient, sample=sample, objective=shortfall, optimum=optimum
        )
        return sbmd.nonsmooth(problem, stepsize=theta * np.sqrt(2 * D / STEPS) / M)

    grid = {"geometry": ["Entropy", "Simplex"], "theta": np.geomspace(0.01, 100, 5 if quick else 9)}
    sweep = sbmd.sweep(make, grid, jax.random.key(0), 2 if quick else 16, STEPS)
    rows = []
    for name in grid["geometry"]:
        best = sweep.best(geometry=name)
        error = float(best.fresh().mean[0])
        rows.append({"Geometry": name, "Best multiplier": best["theta"], "Mean error": error})
    caption = f"{SIZE} weights, {STEPS:,} steps. The table's errors are from fresh seeds."
    return Report(sweep.plot(parameter="theta"), caption, rows)
