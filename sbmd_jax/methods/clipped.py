"""SBMD with clipped gradients, the baseline under heavy-tailed noise."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import eagerly, is_traced
from sbmd_jax._base.checks import require
from sbmd_jax.kernel.method import Method, from_rule
from sbmd_jax.kernel.mini_batch import BatchSize, Samples
from sbmd_jax.kernel.options import OrderLike
from sbmd_jax.kernel.rule import DrawnBlock, Point, Step
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.methods.stepsizes import Scheduled, Stepsize, as_stepsize
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import Symbols


class Clipped(Scheduled):
    """The paper's step, along the gradient cut to the length `limit`."""

    limit: chex.Numeric

    def update(self, step: Step, shared: None, block: DrawnBlock, own: None) -> tuple[Point, None]:
        grad = block.grad()
        excess = block.geometry.dual_norm(grad) / jnp.asarray(self.limit, grad.dtype)
        return block.prox(grad / jnp.maximum(excess, 1), step.stepsize), own


def clipped(
    problem: Problem,
    *,
    limit: float | jax.Array,
    stepsize: Stepsize,
    averaging: Averaging = True,
    probabilities: ArrayLike | None = None,
    order: OrderLike = "random",
    blocks_per_step: int = 1,
    batch_size: BatchSize = None,
    samples: Samples = "random",
) -> Method:
    """Algorithm 1 along `G min(1, limit / |G|)`, in each block's dual norm. It has no bound.

    A mini-batch is averaged before it is clipped. With one Euclidean block this is clipped-SGD.

    Args:
        problem: The problem. A penalty acts through its prox, and is not clipped.
        limit: The largest dual norm of a block's gradient.
        stepsize: A number or an optax schedule.
        averaging: As for `nonsmooth`. By default each iterate is weighted by its step.
        probabilities: The chance of drawing each block; uniform by default.
        order: Which blocks move; see `from_rule`.
        blocks_per_step: How many distinct blocks move in a step.
        batch_size: How many samples each step averages.
        samples: `"shuffled"` or `"cyclic"` takes a finite sum's rows in epochs.

    References:
        Gorbunov, Danilova and Gasnikov (2020). Stochastic optimization with heavy-tailed noise
        via accelerated gradient clipping. NeurIPS.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=1, block_size=1)
        >>> problem = sbmd.Problem(blocks, loss=lambda x, batch: -1000 * x.sum())
        >>> method = sbmd.clipped(problem, limit=2.0, stepsize=0.5, averaging=False)
        >>> sbmd.run(method, jax.random.key(0), 3).x
        Array([[3.]], dtype=float32)
    """
    require("limit", limit, lambda v: (v.ndim == 0) & (v > 0), "one positive number")
    blocks = Symbols(problem).problem.blocks
    with eagerly():
        norms = jnp.stack([f.at(0)[0].dual_norm(jnp.ones(f.shape)) for f in blocks.families])
    if not is_traced(norms) and not np.isfinite(norms).all():
        raise ValueError(
            "clipped measures gradients in each geometry's dual norm, but one of them is infinite. "
            "Give UnnormalizedEntropy a limit."
        )
    return from_rule(
        Clipped(as_stepsize(stepsize), limit),
        problem,
        name="clipped",
        averaging=averaging,
        probabilities=probabilities,
        order=order,
        blocks_per_step=blocks_per_step,
        batch_size=batch_size,
        samples=samples,
    )
