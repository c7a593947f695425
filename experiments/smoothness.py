"""Algorithm 2 against Algorithm 1 on a smooth problem, as its constant L grows.

All the progress is to be made in v, while the stiff entry u sets the constants. Algorithm 1 sees L
only through M, and Algorithm 2 sees L and sigma apart.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import sbmd_jax as sbmd
from experiments.duel import duel
from experiments.report import Report

NUM_BLOCKS = 4


def problem(L: float) -> sbmd.Problem:
    """Each block `(u, v)` in `[-1, 1]^2` adds `L u^2 / 2 + 1 - v`. The noise is standard normal."""
    return sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), NUM_BLOCKS, 2),
        block_grad=Partial(_block_grad, float(L)),
        sample=_noise,
        objective=Partial(_objective, float(L)),
        optimum=0.0,
        solution=np.tile([0.0, 1.0], (NUM_BLOCKS, 1)),
        constants=sbmd.Constants(M=(L**2 + 3) ** 0.5, L=L, sigma=2**0.5),
    )


def _block_grad(L: float, x: jax.Array, i: jax.Array, noise: jax.Array) -> jax.Array:
    return jnp.array([L * x[i, 0], -1.0]) + noise


def _noise(key: jax.Array) -> jax.Array:
    return jax.random.normal(key, (2,))


def _objective(L: float, x: jax.Array) -> jax.Array:
    return jnp.sum(L * x[:, 0] ** 2 / 2 + 1 - x[:, 1])


def methods(L: float) -> dict[str, sbmd.Method]:
    stiff = problem(L)
    return {"Algorithm 2": sbmd.composite(stiff), "Algorithm 1": sbmd.nonsmooth(stiff)}


def report(quick: bool) -> Report:
    return duel(
        methods,
        "smoothness $L$",
        (1, 30) if quick else (1, 3, 10, 30, 100, 300, 1000, 3000, 10_000),
        num_seeds=16,
        num_steps=20_000 if quick else 250_000,
        setting=f"{NUM_BLOCKS} blocks",
    )
