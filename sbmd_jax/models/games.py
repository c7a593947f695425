"""A zero-sum game, as a monotone operator on two simplices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbmd_jax._base.matrices import as_matrix, dense
from sbmd_jax._base.numerics import matmul
from sbmd_jax.geometry import Entropy
from sbmd_jax.models.norms import positive
from sbmd_jax.models.storage import on_device
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.constants import Constants
from sbmd_jax.problem.problem import Problem

Strategies = dict[str, jax.Array]


def matrix_game(A: Any) -> Problem:
    """The saddle point `min_x max_y y' A x` over two simplices, under `Entropy`.

    A point is `{"x": x, "y": y}`, and each player is a block. The error is the duality gap
    `max(A x) - min(A' y)`, which is zero exactly at an equilibrium. The problem suits `nonsmooth`,
    whose `bound` is then on the mean gap. Only the average converges; the iterates circle.

    Args:
        A: What x pays to y, with a row for each of y's strategies and a column for each of x's.

    References:
        Nemirovski, Juditsky, Lan and Shapiro (2009). Robust stochastic approximation approach to
        stochastic programming. SIAM Journal on Optimization 19(4).

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.matrix_game([[3.0, -1.0], [0.0, 0.0], [-3.0, 1.0]])
        >>> sbmd.run(sbmd.nonsmooth(problem), jax.random.key(0), 100_000).x["x"].round(2)
        Array([0.25, 0.75], dtype=float32)
    """
    A = dense(as_matrix("A", A))
    # A payment that is common to all entries moves no step and no gap, but would swamp M.
    A = A - (A.min() / 2 + A.max() / 2)
    payoffs = on_device(A)
    shares = {"x": np.zeros(A.shape[1]), "y": np.zeros(A.shape[0])}
    return Problem(
        Blocks.from_tree(shares, Entropy()),
        block_grad={"x": Partial(_costs, payoffs), "y": Partial(_negated_gains, payoffs)},
        error=Partial(_duality_gap, payoffs),
        constants=Constants(M=positive(A.max()))._replace(saddle=True),
    )


def _costs(payoffs: jax.Array, point: Strategies, *_: Any) -> jax.Array:
    return matmul(point["y"], payoffs)


def _negated_gains(payoffs: jax.Array, point: Strategies, *_: Any) -> jax.Array:
    return -matmul(payoffs, point["x"])


def _duality_gap(payoffs: jax.Array, point: Strategies) -> jax.Array:
    return -jnp.min(_negated_gains(payoffs, point)) - jnp.min(_costs(payoffs, point))
