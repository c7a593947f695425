"""Where blocks pay when the prox is the cost: many matrices, each on the PSD cone.

The theorem is Cor 3.2, and there is no cache. Without coupling, one exact step on all matrices
solves the problem, while random draws need about four passes to visit each. With coupling, blocks
win by their longer steps, and beside so costly a prox they need no cache to do so.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import sbmd_jax as sbmd
from experiments.block_size import Case, compare_sizes
from experiments.report import Report

TARGET = 1e-3
#: A block is a stack of matrices, and its prox takes an eigendecomposition of each.
_CONES = sbmd.geometry.Projection(jax.vmap(sbmd.geometry.PSD().project))


def problem(centers: np.ndarray, coupling: float, size: int) -> sbmd.Problem:
    """`sum_j |X_j - C_j|^2 / 2 + coupling |sum_j (X_j - C_j)|^2 / 2`, with `size` X_j a block."""
    stacks = jnp.asarray(centers).reshape(-1, size, *centers.shape[1:])
    return sbmd.Problem(
        sbmd.Blocks(_CONES, len(stacks), stacks.shape[1:]),
        block_grad=Partial(_block_grad, stacks, coupling),
        objective=Partial(_objective, stacks, coupling),
        optimum=0.0,
        constants=sbmd.Constants(L=1 + coupling * size),
    )


def _block_grad(centers: jax.Array, coupling: float, x: jax.Array, i: int, _: None) -> jax.Array:
    return x[i] - centers[i] + coupling * (x - centers).sum(axis=(0, 1))


def _objective(centers: jax.Array, coupling: float, x: jax.Array) -> jax.Array:
    return (
        jnp.sum((x - centers) ** 2) + coupling * jnp.sum((x - centers).sum(axis=(0, 1)) ** 2)
    ) / 2


def report(quick: bool) -> Report:
    sizes, side = ((1, 8), 4) if quick else ((1, 8, 32), 24)
    factors = np.random.default_rng(0).standard_normal((sizes[-1], side, 2))
    centers = factors @ factors.mT

    def case(coupling: float) -> Case:
        def problems(size: int) -> list[sbmd.Problem]:
            return [problem(centers, coupling, size)]

        return Case(rf"$\kappa$ = {coupling:g}", sizes, problems, TARGET)

    setting = (
        f"{sizes[-1]} matrices of side {side}, with centres of rank 2. The target is {TARGET:g} of "
        "the start's error."
    )
    return compare_sizes([case(0.0), case(0.25)], 1.0, "matrices", setting)
