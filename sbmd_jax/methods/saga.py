"""SAGA: the noise of a sample's gradient cancels against the last one from that sample."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbmd_jax.kernel.method import Method, from_rule
from sbmd_jax.kernel.mini_batch import Samples
from sbmd_jax.kernel.options import OrderLike
from sbmd_jax.kernel.rule import DrawnBlock, Point, Step
from sbmd_jax.kernel.touched import TouchedBlock
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.methods.stepsizes import Scheduled, Stepsize, as_stepsize
from sbmd_jax.problem.oracles import LinearOracle
from sbmd_jax.problem.problem import Problem


class Saga(Scheduled):
    """Each sample remembers its last gradient, and each block the mean of those."""

    weighs_result = True

    def init_block(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x)

    def init_sample(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x)

    def update(
        self, step: Step, shared: None, block: DrawnBlock, mean: jax.Array
    ) -> tuple[Point, jax.Array, jax.Array]:
        grad = block.grad()
        news = grad - block.sample_memory
        return block.prox(news + mean, step.stepsize), mean + news / block.num_samples, grad


class LinearSaga(Saga):
    """For a linear model, whose gradient is a slope times the row, plus a ridge with no noise."""

    keeps_slopes = True

    def init_sample(self, x: jax.Array) -> jax.Array:
        return jnp.zeros((), x.dtype)

    def update(
        self, step: Step, shared: None, block: DrawnBlock, mean: jax.Array
    ) -> tuple[Point, jax.Array, jax.Array]:
        slope, row, ridge = block.probe.terms()
        news = (slope - block.sample_memory) * row
        # The mean acts only where the row does (Leblond, Pedregosa and Lacoste-Julien, 2017).
        chance = block.chance if isinstance(block, TouchedBlock) else 1
        point = block.prox(news + mean / chance + ridge, step.stepsize)
        return point, mean + news / block.num_samples, slope


def saga(
    problem: Problem,
    *,
    stepsize: Stepsize,
    averaging: Averaging = False,
    probabilities: ArrayLike | None = None,
    order: OrderLike = "random",
    blocks_per_step: int = 1,
    samples: Samples = "random",
) -> Method:
    """Block SAGA for a finite sum of smooth losses, plus a penalty. It has no bound.

    A step on row j goes along `G_j(x) - (row j's last gradient) + (the mean of all rows' last)`. If
    f is strongly convex, a small constant step converges linearly. The table holds a gradient for
    each row. For a linear model it holds one number for each row and block, and with
    `order="touched"` one for each row.

    Args:
        problem: A problem with `num_samples`, such as a model with `sampled=True`.
        stepsize: A number or an optax schedule, such as `1 / (3 L)` for the single rows' L.
        averaging: As for `nonsmooth`. By default the output is the last iterate.
        probabilities: The chance of drawing each block; uniform by default.
        order: Which blocks move; see `from_rule`.
        blocks_per_step: How many distinct blocks move in a step.
        samples: `"random"`, `"shuffled"` or `"cyclic"` rows.

    References:
        Defazio, Bach and Lacoste-Julien (2014). SAGA: a fast incremental gradient method with
        support for non-strongly convex composite objectives. NeurIPS.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.lasso([[1], [1]], [1, 3], l1=0.5, intercept=False, sampled=True)
        >>> sbmd.run(sbmd.saga(problem, stepsize=0.3), jax.random.key(0), 200).x.round(4)
        Array([[1.5]], dtype=float32)
    """
    is_linear = isinstance(getattr(problem, "oracle", None), LinearOracle)
    return from_rule(
        (LinearSaga if is_linear else Saga)(as_stepsize(stepsize)),
        problem,
        name="saga",
        averaging=averaging,
        probabilities=probabilities,
        order=order,
        blocks_per_step=blocks_per_step,
        samples=samples,
    )
