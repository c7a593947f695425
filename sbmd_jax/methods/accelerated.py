"""Accelerated proximal block descent: APPROX."""

from typing import Literal, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import require_number
from sbmd_jax._base.pytree import static
from sbmd_jax.kernel.averaging import Sum
from sbmd_jax.kernel.choosing import Order
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch, Samples
from sbmd_jax.kernel.options import order_for
from sbmd_jax.kernel.per_block import of_block
from sbmd_jax.kernel.rule import DrawnBlock, Point, Rule, Step
from sbmd_jax.kernel.state import State
from sbmd_jax.methods.options import symbols_for
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.smoothness import smoothness
from sbmd_jax.theory.symbols import NoBoundError, Symbols


class Momentum(NamedTuple):
    u: jax.Array


class Approx(Rule):
    """Algorithm 2 of Fercoq and Richtárik. The iterate is their z, and `v` is an ESO.

    `b` is the number of blocks over the blocks of a step.

    The shared state is `1 / theta`. It grows by about a half each step, which a plain float32 sum
    would soon round away.
    """

    v: chex.Numeric
    b: float = static()
    uses_sigma = True

    def init(self, key: jax.Array, num_steps: jax.Array) -> Sum:
        return Sum.zeros().add(self.b)

    def init_block(self, x: jax.Array) -> Momentum:
        return Momentum(u=jnp.zeros_like(x))

    def schedule(self, t: Sum, k: jax.Array) -> tuple[Step, Sum]:
        # The next t solves t^2 - t = (the last t)^2.
        growth = 1 / 2 + 1 / (4 * t.high * (1 + jnp.sqrt(1 + 1 / (2 * t.high) ** 2)))
        t = t.add(jnp.where(k > 1, growth, 0))
        return Step(stepsize=t.high / self.b), t

    def update(
        self, step: Step, t: Sum, block: DrawnBlock, own: Momentum
    ) -> tuple[Point, Momentum]:
        theta = (1 / t.high).astype(block.value.dtype)
        grad = block.grad(x=1, u=theta**2)
        z = block.prox(grad, step.stepsize / of_block(self.v, block))
        u = own.u - (1 - self.b * theta) / theta**2 * (z.value - block.value)
        return z, Momentum(u)

    def output(self, t: Sum, z: jax.Array, own: Momentum) -> jax.Array:
        return z + own.u / t.high.astype(z.dtype) ** 2

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        symbols.require_convex()
        noisy = symbols.problem.sample is not None and not symbols.has("sigma")
        if noisy or symbols.sigma2 > 0:
            raise NoBoundError("The bound of accelerated is for exact gradients, with sigma = 0.")
        if np.any(self.v * (1 + 1e-6) < smoothness(symbols)):
            limit = "1 / L" if symbols.sampling.is_plain else f"{1 / smoothness(symbols).max():g}"
            raise NoBoundError(f"The bound of accelerated needs a stepsize of at most {limit}.")
        start = symbols.start_term / self.b + symbols.divergence(symbols.array(self.v))
        return 4 * self.b**2 / (num_steps - 1 + 2 * self.b) ** 2 * start


def accelerated(
    problem: Problem,
    *,
    stepsize: float | jax.Array | None = None,
    order: Literal["random", "cyclic", "shuffled"] = "random",
    blocks_per_step: int = 1,
    batch_size: BatchSize = None,
    samples: Samples = "random",
) -> Method:
    """Accelerated block descent for a smooth convex f plus a penalty (APPROX). It needs `L`.

    For exact gradients their Theorem 3 gives
    `E error <= 4 b^2 / (N - 1 + 2 b)^2 ((1 - 1 / b) Delta + sum_i L_i V_i(x_1, x*))`.
    Noise accumulates in the momentum, so with noisy gradients it runs, but has no bound. The
    output is the accelerated point; `iterate` is their auxiliary sequence z.

    Args:
        problem: The problem. Each block uses its own `L_i`.
        stepsize: One number, in place of every `1 / L_i`. It needs no constants.
        order: `"random"`, or `"cyclic"` or `"shuffled"`, which carry no bound and may diverge.
        blocks_per_step: How many blocks a step moves (their tau). `b / tau` then stands for b, and
            `tau L_i` for `L_i`, or the smaller constants that a linear model's data gives.
        batch_size: How many samples each step averages.
        samples: `"shuffled"` or `"cyclic"` takes a finite sum's rows in epochs, with no bound.

    References:
        Fercoq and Richtárik (2015). Accelerated, parallel, and proximal coordinate descent.
        SIAM Journal on Optimization 25(4).

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.lasso([[1, 0], [1, 0]], [1, 3], l1=0.5, intercept=False)
        >>> x = sbmd.run(sbmd.accelerated(problem), jax.random.key(0), 1000).x
        >>> [round(float(weight), 3) for weight in x.ravel()]
        [1.5, 0.0]
    """
    if isinstance(order, Order) or order in ("greedy", "adaptive", "touched"):
        raise ValueError(
            f"accelerated cannot take order={order!r}: its momentum is tuned to blocks that are "
            "drawn equally often, whatever the run does. Use order='random', or composite."
        )
    mini_batch = MiniBatch.of(batch_size, samples)
    draws = order_for(Symbols(problem).problem, order, None, blocks_per_step, mini_batch)
    symbols = symbols_for(problem, draws, mini_batch)
    if stepsize is not None:
        require_number("stepsize", stepsize, lambda v: v > 0, "one positive, finite number")
    rule = Approx(smoothness(symbols) if stepsize is None else 1 / stepsize, symbols.epoch)
    return Projected(problem, "accelerated", mini_batch, rule, draws, False)


class Projected(Method):
    """Its output is a convex combination of feasible points, which rounding can push outside."""

    def read(self, state: State) -> tuple[PyTree, jax.Array]:
        x, code = super().read(state)
        return self.problem.blocks.project(x), code
