"""From a small projected gradient to a point that is nearly stationary: Prop 4.1."""

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, is_traced
from sbmd_jax._base.checks import require_number
from sbmd_jax._base.numerics import norm
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import NoBoundError, Symbols


def stationarity_bound(
    problem: Problem, x: PyTree, *, stepsize: float | jax.Array, lipschitz: float | jax.Array
) -> tuple[PyTree, jax.Array]:
    """One exact prox step of all blocks from `x`, and how far from stationary its result is.

    With `P = (x - result) / stepsize`, the gradient at the result, plus some subgradient of the
    penalty and some normal of the set, has a dual norm of at most
    `(Q + stepsize * lipschitz) |P|` (Prop 4.1).

    Args:
        problem: A smooth problem with an `objective` or a deterministic oracle.
        x: A feasible point, such as the output of `nonconvex`.
        stepsize: The step (the paper's gamma). With the method's own, `|P|^2` is its `error`.
        lipschitz: The Lipschitz constant of the WHOLE gradient. For a convex f the sum of the
            `L_i` will do; otherwise they say nothing about it.

    Returns:
        The new point and the bound.

    Examples:
        >>> import jax.numpy as jnp, sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=1, block_size=1)
        >>> problem = sbmd.Problem(blocks, loss=lambda x, batch: (x**2).sum() / 2)
        >>> x, bound = sbmd.stationarity_bound(problem, jnp.ones((1, 1)), stepsize=0.5, lipschitz=1)
        >>> x.item(), bound.item()
        (0.5, 1.5)
    """
    symbols, blocks = Symbols(problem), problem.blocks
    require_number("stepsize", stepsize, lambda v: v > 0, "one number > 0")
    require_number("lipschitz", lipschitz, lambda v: v >= 0, "one number >= 0")
    Q = symbols.geometry.Q.max()
    if not is_traced(Q) and np.isinf(Q):
        raise NoBoundError(
            "Prop 4.1 needs a finite Q for every geometry. Use Simplex() or Entropy(floor=...)."
        )

    def prox(
        geometry: Geometry, penalty: Penalty | None, block: jax.Array, grad: jax.Array
    ) -> jax.Array:
        return geometry.prox(block, grad, stepsize, *([] if penalty is None else [penalty]))

    x = blocks.feasible(x, "x")
    result = blocks.rewrite(prox, x, problem.exact_gradient(x))
    moves = blocks.map_blocks(lambda geometry, _, old, new: geometry.norm(old - new), x, result)
    factor = jnp.asarray(Q / stepsize + lipschitz, moves.dtype)
    return result, factor * norm(moves)
