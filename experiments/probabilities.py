"""Blocks drawn in proportion to `sqrt(D_i)` (Cor 2.2a) against uniform draws.

The uniform method has the theorem's step for uniform draws. At the largest widths the common step
is longer than a narrow block, so the measured ratio departs from that of the bounds.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import sbmd_jax as sbmd
from experiments.duel import duel
from experiments.report import Report

NUM_BLOCKS, NUM_WIDE = 64, 2


def problem(width: float) -> sbmd.Problem:
    """`sum |x_i - 0.8 r_i|` for `|x_i| <= r_i`, where a few r_i are `width` and the others one."""
    radii = np.where(np.arange(NUM_BLOCKS) < NUM_WIDE, float(width), 1.0)[:, None]
    solution = jnp.asarray(0.8 * radii)
    return sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Box(-radii, radii), NUM_BLOCKS, 1),
        block_grad=Partial(_block_grad, solution),
        sample=_noise,
        objective=Partial(_objective, solution),
        optimum=0.0,
        solution=solution,
        constants=sbmd.Constants(M=2**0.5),
    )


def _block_grad(solution: jax.Array, x: jax.Array, i: jax.Array, noise: jax.Array) -> jax.Array:
    return jnp.sign(x[i] - solution[i]) + noise


def _noise(key: jax.Array) -> jax.Array:
    return jax.random.normal(key, (1,))


def _objective(solution: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.abs(x - solution).sum()


def methods(width: float) -> dict[str, sbmd.Method]:
    uneven, uniform = problem(width), np.full(NUM_BLOCKS, 1 / NUM_BLOCKS)
    return {
        "Cor 2.2a": sbmd.nonsmooth(uneven),
        "Uniform": sbmd.nonsmooth(uneven, probabilities=uniform),
    }


def report(quick: bool) -> Report:
    return duel(
        methods,
        "width of the wide blocks",
        (300,) if quick else (1, 3, 10, 30, 100, 300, 1000, 3000),
        num_seeds=16 if quick else 32,
        num_steps=20_000 if quick else 100_000,
        setting=f"{NUM_BLOCKS} blocks of which {NUM_WIDE} are wide",
    )
