"""Block SVRG: the noise of a gradient cancels against that at a snapshot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import is_traced
from sbmd_jax._base.checks import as_count, require_positive
from sbmd_jax.kernel.method import Method, from_rule
from sbmd_jax.kernel.mini_batch import BatchSize, Samples
from sbmd_jax.kernel.options import OrderLike
from sbmd_jax.kernel.rule import DrawnBlock, Point, Step
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.methods.stepsizes import Scheduled, Stepsize, as_stepsize
from sbmd_jax.problem.problem import Problem


class Anchor(NamedTuple):
    """A block of the snapshot, and of the exact gradient there."""

    snapshot: jax.Array
    mean: jax.Array


class Svrg(Scheduled):
    period: int
    refresh_cost: float | None
    weighs_result = True

    def init_block(self, x: jax.Array) -> Anchor:
        return Anchor(snapshot=x, mean=jnp.zeros_like(x))

    def refresh(self, shared: None, x: jax.Array, grad: jax.Array, own: Anchor) -> Anchor:
        return Anchor(snapshot=x, mean=grad)

    def update(
        self, step: Step, shared: None, block: DrawnBlock, own: Anchor
    ) -> tuple[Point, Anchor]:
        grad = block.grad() - block.grad(x=0, snapshot=1) + own.mean
        return block.prox(grad, step.stepsize), own


def variance_reduced(
    problem: Problem,
    *,
    stepsize: Stepsize,
    period: int,
    refresh_cost: float | None = None,
    averaging: Averaging = False,
    probabilities: ArrayLike | None = None,
    order: OrderLike = "random",
    blocks_per_step: int = 1,
    batch_size: BatchSize = None,
    samples: Samples = "random",
) -> Method:
    """Block SVRG for a smooth f plus a penalty. It has no bound.

    Before the first step, and then every `period` steps, the iterate becomes the snapshot y and
    the exact gradient g(y) is computed. A step goes along `G_i(x) - G_i(y) + g_i(y)`, with both
    gradients on one batch. If f is strongly convex, a small constant step converges linearly.

    Args:
        problem: A problem with an `objective`, from which the exact gradient comes.
        stepsize: A number or an optax schedule, below `1 / L` of the single samples' losses.
        period: The steps between snapshots, such as twice the number of rows times the blocks.
        refresh_cost: The passes that an exact gradient costs, for `num_passes=`: the number of
            samples that the objective averages. The ready-made models know it.
        averaging: As for `nonsmooth`. By default the output is the last iterate.
        probabilities: The chance of drawing each block; uniform by default.
        order: Which blocks move; see `from_rule`.
        blocks_per_step: How many distinct blocks move in a step.
        batch_size: How many samples each step averages.
        samples: `"shuffled"` or `"cyclic"` takes a finite sum's rows in epochs.

    References:
        Johnson and Zhang (2013). Accelerating stochastic gradient descent using predictive
        variance reduction. NeurIPS.

        Zhao, Yu, Wang, Arora and Liu (2014). Accelerated mini-batch randomized block coordinate
        descent method. NeurIPS.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.lasso([[1], [1]], [1, 3], l1=0.5, intercept=False, sampled=True)
        >>> method = sbmd.variance_reduced(problem, stepsize=0.5, period=4)
        >>> sbmd.run(method, jax.random.key(0), 100).x.round(5)
        Array([[1.5]], dtype=float32)
    """
    period = period if is_traced(period) else as_count("period", period)
    if refresh_cost is not None:
        require_positive("refresh_cost", refresh_cost)
    return from_rule(
        Svrg(as_stepsize(stepsize), period, refresh_cost),
        problem,
        name="variance_reduced",
        averaging=averaging,
        probabilities=probabilities,
        order=order,
        blocks_per_step=blocks_per_step,
        batch_size=batch_size,
        samples=samples,
    )
