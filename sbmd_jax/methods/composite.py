"""Algorithm 2 for a smooth convex f plus a penalty: Thm 3.1 and Cor 3.2."""

from typing import Literal, get_args

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sbmd_jax._base.pytree import static
from sbmd_jax.kernel.covered import Covered
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch, Samples
from sbmd_jax.kernel.options import OrderLike, order_for
from sbmd_jax.kernel.per_block import PerBlockSteps
from sbmd_jax.kernel.rule import Rule, Step
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.methods.greedy import greedy_descent, is_greedy_descent
from sbmd_jax.methods.options import (
    check_choice,
    given_probabilities,
    symbols_for,
    variant,
    warn_of_unlike_blocks,
)
from sbmd_jax.methods.stepsizes import AveragedResults, Stepsize, as_stepsize, first_fault
from sbmd_jax.methods.weighted import Piece, WeightedRun
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.algorithm2 import Algorithm2
from sbmd_jax.theory.analysis import Analysis
from sbmd_jax.theory.bernstein import Sizes
from sbmd_jax.theory.recursion import Recursion
from sbmd_jax.theory.segments import Formula
from sbmd_jax.theory.smoothness import proved_smoothness, smoothness
from sbmd_jax.theory.symbols import NoBoundError, Symbols

RuleName = Literal["anytime", "per_block"]


def composite(
    problem: Problem,
    *,
    stepsize: Stepsize | None = None,
    rule: RuleName | None = None,
    distance: float | None = None,
    probabilities: ArrayLike | None = None,
    order: OrderLike = "random",
    blocks_per_step: int = 1,
    batch_size: BatchSize = None,
    samples: Samples = "random",
    averaging: Averaging = True,
) -> Method:
    """SBMD for a smooth convex f plus a penalty (Algorithm 2). It needs `L` and `sigma`.

    The default is Cor 3.2, with the step `min(1 / (2 L), Dt sqrt(b / N) / sigma)`:
    `E error <= ((b - 1) Delta + 2 b L V1) / N + sigma sqrt(b / N) (V1 / Dt + Dt)`. `bound` is a
    little below that. Tail bounds need the constants `light_sigma` and `H`.

    Args:
        problem: The problem.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule, with
            the weights of Thm 3.1. It needs no constants. Above `1 / (2 L)` it has no bound.
        rule: Another rule. `"anytime"` uses the step count k in place of the horizon N.
            `"per_block"` divides each block's step by its own `L_i` instead of the largest.
        distance: A guess at `sqrt(V(x_1, x*))` (the paper's D tilde), each block weighted by
            `L_i` for `"per_block"`. It defaults to what the problem tells, or else to 1.
        probabilities: The chance of drawing each block. The steps are tuned for uniform ones.
        order: As for `from_rule`. `"random"` carries a bound, and so does `"touched"` without a
            penalty or a ridge. With exact gradients `"greedy"` steps by `1 / L_i`, and outputs the
            last iterate, which has a bound.
        blocks_per_step: How many blocks a step moves. The default steps and the bounds then use
            `blocks_per_step * L`, or the smaller constants that a linear model's data gives.
        batch_size: How many samples each step averages; see `from_rule` for sizes that vary.
        samples: `"shuffled"` or `"cyclic"` takes a finite sum's rows in epochs, with no bound.
        averaging: False for the last iterate, or other weights than the theorem's: `"uniform"`,
            `"linear"`, `"suffix"` (the last half), or a function of the count.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
        ...     loss=lambda x, batch: ((x - 1) ** 2).sum() / 2,
        ...     penalty=sbmd.penalties.L1(0.25),
        ...     constants=sbmd.Constants(L=1.0),
        ... )
        >>> sbmd.run(sbmd.composite(problem), jax.random.key(0), 10_000).x.round(2)
        Array([[0.75], [0.75]], dtype=float32)
    """
    check_choice(rule, get_args(RuleName), stepsize, distance)
    p = given_probabilities(problem, probabilities, order)
    mini_batch = MiniBatch.of(batch_size, samples)
    draws = order_for(problem, order, p, blocks_per_step, mini_batch)
    symbols = symbols_for(problem, draws, mini_batch, p)
    if stepsize is None and is_greedy_descent(symbols):
        return greedy_descent("composite", symbols, draws, mini_batch, averaging)
    policy = _tuned(symbols, rule, distance) if stepsize is None else general(symbols, stepsize)
    return variant("composite", policy, symbols, draws, mini_batch, averaging)


def _tuned(symbols: Symbols, rule: str | None, distance: chex.Numeric | None) -> Rule:
    """The rule of this name."""
    xp, per_block = symbols.xp, rule == "per_block"
    if not per_block:
        warn_of_unlike_blocks("composite", symbols)
    v = smoothness(symbols)
    scale = v if per_block else 1.0
    limit = 1 / (2 * xp.max(v / scale))
    variance = symbols.total(symbols.sigma**2 / scale)
    if distance is None:
        distance = symbols.ideal_distance(scale)
    # The step is 1 / max(1 / limit, noise sqrt(N)), which needs no special case for sigma = 0.
    noise = xp.sqrt(xp.where(variance > 0, variance, 1) / symbols.epoch) / distance * (variance > 0)
    if rule == "anytime":
        return GivenCompositeSteps(Partial(_anytime, limit, noise), None, limit, symbols.epoch)
    policy = CompositeStep(limit, noise, distance, per_block)
    return PerBlockSteps(policy, 1 / scale) if per_block else policy


def general(symbols: Symbols, stepsize: Stepsize, decay: chex.Numeric | None = None) -> Rule:
    """The rule for a user's own steps."""
    limit = 1 / (2 * symbols.L.max()) if symbols.has("L") else np.inf
    rule = GivenCompositeSteps(as_stepsize(stepsize), decay, limit, symbols.epoch)
    rule.check(1)
    return rule


def _anytime(limit: chex.Numeric, noise: chex.Numeric, count: jax.Array) -> jax.Array:
    return 1 / jnp.maximum(1 / limit, noise * jnp.sqrt(count.astype(float) + 1))


class CompositeStep(Covered):
    """One step for the whole horizon, with equal weights (Cor 3.2)."""

    limit: chex.Numeric
    noise: chex.Numeric
    distance: chex.Numeric
    per_block: bool = static()
    weighs_result = True
    uses_sigma = True

    def init(self, key: jax.Array, num_steps: jax.Array) -> jax.Array:
        return _anytime(self.limit, self.noise, num_steps - 1)

    def schedule(self, gamma: jax.Array, k: jax.Array) -> tuple[Step, jax.Array]:
        return Step(stepsize=gamma, weight=1.0), gamma

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        v = proved_smoothness(symbols)
        gamma = 1 / max(1 / float(self.limit), float(self.noise) * num_steps**0.5)
        factors = 1 / v if self.per_block else 1.0
        steps = Sizes.constant(gamma, num_steps)
        sums = Algorithm2(
            symbols,
            start=gamma * symbols.start_term + symbols.divergence(symbols.over_p(1 / factors)),
            total=steps.total,
            t=steps,
            first=gamma,
            tau=gamma if num_steps > 1 else 0.0,
            products=steps.times(gamma / (1 - gamma * np.max(factors * v))),
            factors=factors,
            convex=True,
        )
        formula = Formula.constant(gamma, num_steps)
        return Analysis(symbols, sums, Recursion(symbols, formula, composite=True, factors=factors))


class GivenCompositeSteps(AveragedResults, Covered):
    """Any steps, with the weights of Thm 3.1 or 3.3. Up to `1 / (2 L)` they have a bound."""

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        L = proved_smoothness(symbols).max()
        run = WeightedRun(self, num_steps)
        if fault := first_fault(self._replace(limit=1 / (2 * L)).short, run.chunks()):
            sets = (
                "" if symbols.sampling.is_plain else " Here L is that of a step on several blocks."
            )
            raise NoBoundError(fault + sets)
        recursion = Recursion(symbols, run.steps(), composite=True)
        if not symbols.uniform and not self.closed_form:
            return Analysis(symbols, "These weights are for uniform probabilities.", recursion)
        if fault := first_fault(self.hypotheses, run.chunks()):
            return Analysis(symbols, fault, recursion)

        weights, t, products, ratios = run.sizes(
            lambda piece: piece.t,
            lambda piece: piece.t * piece.steps / (1 - piece.steps * L),
            _ratios,
        )
        share = 1 - run.first * (self.decay or 0)
        start = run.first * symbols.start_term + share * symbols.divergence(symbols.over_p(1.0))
        sums = Algorithm2(
            symbols,
            start=start * run.unit,
            total=weights.total,
            t=t,
            first=run.first * run.unit,
            tau=ratios.largest,
            products=products,
            convex=self.decay is None,
        )
        return Analysis(symbols, sums, recursion)


def _ratios(piece: Piece) -> np.ndarray:
    """`t_k^2 / theta_k`, where theta_k is the weight of the point that step k leaves."""
    squares = piece.t**2
    with np.errstate(divide="ignore"):
        return np.divide(squares, piece.previous_weights, out=0 * squares, where=squares > 0)
