"""The entropy map against the Euclidean one, on simplices of growing dimension."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import sbmd_jax as sbmd
from experiments.duel import duel
from experiments.report import Report

NUM_BLOCKS = 4


def problem(geometry: sbmd.geometry.Geometry, dimension: int) -> sbmd.Problem:
    """Each vertex but the first costs 1, and each cost is seen with a noise of -1 or 1."""
    costs = jnp.asarray(np.arange(dimension) > 0, float)
    # No entry of a gradient exceeds 2, and its squared Euclidean norm has the mean 2 d - 1.
    square = 4 if isinstance(geometry, sbmd.geometry.Entropy) else 2 * dimension - 1
    return sbmd.Problem(
        sbmd.Blocks(geometry, NUM_BLOCKS, dimension),
        block_grad=Partial(_block_grad, costs),
        sample=Partial(_noise, costs),
        objective=Partial(_objective, costs),
        optimum=0.0,
        constants=sbmd.Constants(M=square**0.5),
    )


def _block_grad(costs: jax.Array, x: jax.Array, i: jax.Array, noise: jax.Array) -> jax.Array:
    return costs + noise


def _noise(costs: jax.Array, key: jax.Array) -> jax.Array:
    return jax.random.rademacher(key, costs.shape, costs.dtype)


def _objective(costs: jax.Array, x: jax.Array) -> jax.Array:
    return (x @ costs).sum()


def methods(dimension: int) -> dict[str, sbmd.Method]:
    geometries = sbmd.geometry.Entropy(), sbmd.geometry.Simplex()
    return {type(g).__name__: sbmd.nonsmooth(problem(g, dimension)) for g in geometries}


def report(quick: bool) -> Report:
    return duel(
        methods,
        "dimension $d$",
        (100,) if quick else (2, 8, 32, 128, 512),
        num_seeds=8,
        num_steps=1000 if quick else 8000,
        setting=f"{NUM_BLOCKS} simplices",
    )
