"""Richtárik and Takáč (2016): several coordinates a step gain as much as the rows are sparse."""

import jax
import numpy as np
from scipy import sparse

import sbmd_jax as sbmd
from experiments.report import Report, look, panels

KEY = jax.random.key(0)


def least_squares(b: int, omega: int) -> sbmd.Problem:
    """Each row has ones in omega columns. For such a matrix the safe step is also the longest."""
    random = np.random.default_rng(0)
    X = sparse.csc_array(random.permuted(np.tile(np.arange(b) < omega, (3 * b, 1)), axis=1) * 1.0)
    problem = sbmd.models.lasso(X, X @ random.normal(size=b), l1=0.0, intercept=False)
    return sbmd.models.with_optimum(problem, 0.0)


def steps_needed(problem: sbmd.Problem, tau: int) -> float:
    method = sbmd.composite(problem, rule="per_block", blocks_per_step=tau, averaging=False)
    goal = 1e-4 * problem.error(problem.blocks.start())
    done = jax.tree_util.Partial(is_done, goal)
    runs = (sbmd.run(method, key, 10**5, until=done) for key in jax.random.split(KEY, 9))
    return float(np.median([run.state.steps for run in runs]))


def is_done(goal: float, method: sbmd.Method, state: object) -> jax.Array:
    return method.error(state) <= goal


def report(quick: bool) -> Report:
    b, omegas, taus = (32, (2, 16), (1, 16)) if quick else (128, (2, 8, 32), (1, 4, 16, 64))
    (figure, ax), rows = panels(1), []
    for number, omega in enumerate(omegas):
        problem = least_squares(b, omega)
        steps = np.array([steps_needed(problem, tau) for tau in taus])
        theory = np.array(taus) / (1 + (omega - 1) * (np.array(taus) - 1) / (b - 1))
        ax.loglog(taus, steps[0] / steps, label=f"{omega} entries a row", **look(number))
        ax.loglog(taus, theory, "--", color=look(number)["color"])
        pairs = zip(taus[1:], steps[0] / steps[1:], theory[1:], strict=True)
        rows.append({"Entries a row": omega} | {str(t): f"{s:.1f} ({p:.1f})" for t, s, p in pairs})
    ax.set(xlabel="blocks a step", ylabel="speed-up in steps")
    ax.legend()
    caption = (
        f"{3 * b} by {b}, the median of 9 seeds. For each number of blocks a step, the table gives "
        "the speed-up to 1e-4 of the first error, with the theory's in brackets and dashed."
    )
    return Report(figure, caption, rows)
