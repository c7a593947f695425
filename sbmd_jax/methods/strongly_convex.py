"""Algorithm 1 for strongly convex problems: Thm 2.4 and Cor 2.5."""

import dataclasses

import chex
import jax
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import is_traced
from sbmd_jax.kernel.covered import Covered
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch, Samples
from sbmd_jax.kernel.options import OrderLike, order_for
from sbmd_jax.kernel.rule import Rule, Step
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.methods.options import given_probabilities, symbols_for, variant, warn_of_kinks
from sbmd_jax.methods.stepsizes import Averaged, Stepsize, as_stepsize
from sbmd_jax.methods.weighted import algorithm1_analysis
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.algorithm1 import Algorithm1
from sbmd_jax.theory.analysis import Analysis
from sbmd_jax.theory.bernstein import Sizes
from sbmd_jax.theory.hypotheses import light_M, require_bounded
from sbmd_jax.theory.recursion import Recursion
from sbmd_jax.theory.segments import Formula
from sbmd_jax.theory.symbols import Symbols

_CLAIM = "Strong convexity makes gradients grow with the distance, so a bound from M"


def strongly_convex(
    problem: Problem,
    *,
    stepsize: Stepsize | None = None,
    probabilities: ArrayLike | None = None,
    order: OrderLike = "random",
    blocks_per_step: int = 1,
    batch_size: BatchSize = None,
    samples: Samples = "random",
    averaging: Averaging = True,
) -> Method:
    """SBMD for a strongly convex f that need not be smooth (Algorithm 1). It needs `mu`.

    The default is Cor 2.5, with the steps `2 b Q / (mu (k + 1))` and the weights k. Given `M`,
    `E error <= 2 b Q M^2 / (mu (N + 1))`.

    Args:
        problem: A problem whose geometries have a finite Q. A penalty acts through its prox, and
            counts in the bounds.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule, with
            the weights of Thm 2.4. It needs no constants: without `mu` or Q they are the steps.
        probabilities: The chance of drawing each block. The steps are tuned for uniform ones.
        order: As for `from_rule`. `"random"`, `"adaptive"` and `"touched"` carry a bound.
        blocks_per_step: How many blocks a step moves. The default steps and the bounds follow it.
        batch_size: How many samples each step averages; see `from_rule` for sizes that vary.
        samples: `"shuffled"` or `"cyclic"` takes a finite sum's rows in epochs, with no bound.
        averaging: False for the last iterate, or other weights than the theorem's: `"uniform"`,
            `"linear"`, `"suffix"` (the last half), or a function of the count.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=4, block_size=1)
        >>> loss = lambda x, batch: (x**2).sum() / 2
        >>> problem = sbmd.Problem(blocks, loss=loss, constants=sbmd.Constants(M=1.0, mu=1.0))
        >>> sbmd.strongly_convex(problem).bound(999)
        0.032
    """
    p = given_probabilities(problem, probabilities, order)
    mini_batch = MiniBatch.of(batch_size, samples)
    draws = order_for(problem, order, p, blocks_per_step, mini_batch)
    symbols = symbols_for(problem, draws, mini_batch, p)
    warn_of_kinks("strongly_convex", symbols)
    rule: Rule
    if stepsize is None:
        rule = Harmonic(2 * symbols.epoch * symbols.Q / symbols.mu)
    else:
        rule = GivenStronglyConvexSteps(as_stepsize(stepsize), decay_of(symbols))
        rule.check(1)
    return variant("strongly_convex", rule, symbols, draws, mini_batch, averaging)


def decay_of(symbols: Symbols) -> chex.Numeric | None:
    """`mu / (b Q)`, or None without `mu` or a finite Q, where strong convexity goes unused."""
    Q = symbols.geometry.Q.max()
    if not symbols.has("mu") or (not is_traced(Q) and np.isinf(Q)):
        return None
    return symbols.mu / (symbols.epoch * Q)


class Harmonic(Covered):
    """The steps `scale / (k + 1)` with the weights k (Cor 2.5)."""

    scale: chex.Numeric

    def schedule(self, shared: None, k: jax.Array) -> tuple[Step, None]:
        count = k.astype(float)
        return Step(self.scale / (count + 1), count), None

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        from scipy.special import digamma

        require_bounded(symbols, _CLAIM)
        scale, N = float(self.scale), float(num_steps)
        weights = Sizes(total=N * (N + 1) / 2, largest=N, squares=N * (N + 1) * (2 * N + 1) / 6)
        steps = Formula(lambda k: scale / (k + 1), lambda k: k * 1.0, weights.total, num_steps)
        recursion = Recursion(symbols, steps)
        if not symbols.uniform:
            return Analysis(symbols, "Thm 2.4 needs uniform probabilities.", recursion)

        # The corollaries round each product, scale k / (k + 1), up to the scale.
        sums = Algorithm1(symbols, 0.0, weights, Sizes.constant(scale, num_steps), rises=N - 1)
        products = scale * (N + 1 - digamma(N + 2) - np.euler_gamma)
        exact = dataclasses.replace(sums, products=Sizes.at_most(products, scale))
        squares = weights.total**2 * 4 / (3 * N)
        rounded = dataclasses.replace(sums, weights=weights._replace(squares=squares))
        earlier = {
            "thm2.6b": exact.theorem_2_6,
            "cor2.7b": rounded.theorem_2_6,
            "sharp": lambda rarity: _absorbed(symbols, num_steps, rarity),
        }
        return Analysis(symbols, sums, recursion, earlier)


def _absorbed(symbols: Symbols, num_steps: int, rarity: float) -> float:
    """The argument of Thm 2.6, with half of the summed error absorbing the summed noise."""
    symbols.require_plain("The bound 'sharp'")
    level = rarity + np.log(2)
    factor = 48 * level + 4 * symbols.Q * (1 + level)
    return (symbols.b * light_M(symbols).max()) ** 2 * factor / (symbols.mu * (num_steps + 1))


class GivenStronglyConvexSteps(Averaged, Covered):
    """Any steps, with the weights of Thm 2.4."""

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        if self.decay is not None:
            require_bounded(symbols, _CLAIM)
        return algorithm1_analysis(self, symbols, num_steps, "thm2.6b")
