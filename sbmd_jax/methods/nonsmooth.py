"""Algorithm 1 for convex problems: Thm 2.1, Cor 2.2, and the rules that need no horizon."""

from typing import Any, Literal, get_args

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import is_traced
from sbmd_jax._base.numerics import nonzero, power
from sbmd_jax._base.pytree import static
from sbmd_jax.kernel.averaging import Sum
from sbmd_jax.kernel.covered import Covered
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch, Samples
from sbmd_jax.kernel.options import OrderLike, order_for
from sbmd_jax.kernel.orders import checked_probabilities
from sbmd_jax.kernel.per_block import PerBlockSteps
from sbmd_jax.kernel.rule import DrawnBlock, Point, Rule, Step
from sbmd_jax.kernel.step import in_any_run
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.methods.options import check_choice, symbols_for, variant, warn_of_kinks
from sbmd_jax.methods.stepsizes import Averaged, Stepsize, as_stepsize
from sbmd_jax.methods.weighted import algorithm1_analysis
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.algorithm1 import Algorithm1
from sbmd_jax.theory.analysis import Analysis
from sbmd_jax.theory.bernstein import Sizes
from sbmd_jax.theory.gradient_sizes import oracle_size, tuning_size
from sbmd_jax.theory.recursion import Recursion
from sbmd_jax.theory.segments import Formula
from sbmd_jax.theory.symbols import NoBoundError, Symbols

RuleName = Literal["anytime", "anytime_uniform", "anytime_linear", "adagrad", "per_block"]


class ConstantStep(Covered):
    """Algorithm 1 with the step `scale / sqrt(N)` and equal weights (Cor 2.2).

    At step k the kernel draws a block i, and lets `update` move it. The output is the average of
    the iterates `x_1, ..., x_N` with the weights `theta_k`.
    """

    scale: chex.Numeric

    def init(self, key: jax.Array, num_steps: jax.Array) -> jax.Array:
        return self.scale / jnp.sqrt(num_steps.astype(float))

    def schedule(self, gamma: jax.Array, k: jax.Array) -> tuple[Step, jax.Array]:
        return Step(stepsize=gamma, weight=1.0), gamma

    def update(
        self, step: Step, gamma: jax.Array, block: DrawnBlock, own: None
    ) -> tuple[Point, None]:
        # The default of every rule, spelt out: argmin_u <G_i, u> + V_i(x_k, u) / gamma_k.
        G = block.grad()
        return block.prox(G, step.stepsize), own

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        stepsize = float(self.scale) / num_steps**0.5
        return _constant_analysis(symbols, stepsize, num_steps, 1.0, "thm2.6a", "cor2.7a")


def nonsmooth(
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
    """SBMD for a convex f that need not be smooth (Algorithm 1). It needs the constant `M`.

    On a bounded set the default is Cor 2.2a, which draws block i in proportion to `sqrt(D_i)`:
    `E error <= sqrt(2 / N) M sum_i sqrt(D_i)`. Otherwise it is Cor 2.2b.

    Args:
        problem: The problem. A penalty acts through its prox, and counts in the bounds.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule. It
            needs no constants, and each iterate is weighted by its step (Thm 2.1).
        rule: Another rule. `"anytime"` needs no horizon, at the price of a logarithm;
            `"anytime_uniform"` and `"anytime_linear"` avoid it on sets with a finite Omega, with
            equal and with growing weights. `"adagrad"` needs neither `M` nor the horizon.
            `"per_block"` gives each block its own constant step.
        distance: A guess at `sqrt(V(x_1, x*))` (the paper's D tilde), which selects Cor 2.2b. On
            an unbounded set it defaults to what the problem tells, or else to 1.
        probabilities: The chance of drawing each block, in place of the rule's.
        order: As for `from_rule`. `"random"`, `"adaptive"` and `"touched"` carry a bound.
        blocks_per_step: How many blocks a step moves. The default steps and the bounds follow it.
        batch_size: How many samples each step averages; see `from_rule` for sizes that vary.
        samples: `"shuffled"` or `"cyclic"` takes a finite sum's rows in epochs, with no bound.
        averaging: False for the last iterate, or other weights than the theorem's: `"uniform"`,
            `"linear"`, `"suffix"` (the last half), or a function of the count.

    References:
        Dang and Lan (2015). Stochastic block mirror descent methods for nonsmooth and stochastic
        optimization. SIAM Journal on Optimization 25(2). Numbers are those of the 2013 preprint.

    Examples:
        >>> import jax.numpy as jnp, sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=4, block_size=2)
        >>> loss = lambda x, batch: jnp.abs(x - 0.5).sum()
        >>> problem = sbmd.Problem(blocks, loss=loss, constants=sbmd.Constants(M=2**0.5))
        >>> round(sbmd.nonsmooth(problem).bound(10_000), 6)
        0.16
    """
    check_choice(rule, get_args(RuleName), stepsize, distance)
    symbols = Symbols(problem)
    if distance is not None and rule not in (None, "anytime"):
        raise ValueError(f"rule={rule!r} takes its scale from the set, so leave out distance.")
    p = checked_probabilities(probabilities, symbols.b, order)
    is_plain = order == "random" and blocks_per_step == 1
    if p is None and is_plain and stepsize is None and distance is None:
        p = _best_probabilities(symbols, rule)
    mini_batch = MiniBatch.of(batch_size, samples)
    draws = order_for(problem, order, p, blocks_per_step, mini_batch)
    symbols = symbols_for(problem, draws, mini_batch, p)
    warn_of_kinks("nonsmooth", symbols)
    if stepsize is None:
        policy = _tuned(symbols, rule, distance)
    else:
        policy = GivenSteps(as_stepsize(stepsize), None)
    return variant("nonsmooth", policy, symbols, draws, mini_batch, averaging)


def _best_probabilities(symbols: Symbols, rule: str | None) -> Any:
    """The probabilities that minimise the rule's bound, or uniform ones if it is infinite."""
    xp = symbols.xp
    size = symbols.D if rule in (None, "anytime", "per_block") else symbols.Omega
    safe = xp.where(xp.isfinite(size) & (size > 0), size, 1)
    if rule == "per_block" or (rule == "adagrad" and symbols.has("M")):
        mass = xp.cbrt(symbols.M**2 * safe)
    else:
        mass = xp.cbrt(safe) if rule == "adagrad" else xp.sqrt(safe)
    if not np.ndim(mass):
        return None
    usable = xp.isfinite(size).all() & (size > 0).any()
    mass = xp.where(usable, xp.where(size > 0, mass, 0), 1)
    return mass / mass.sum()


def _tuned(symbols: Symbols, rule: str | None, distance: float | None) -> Rule:
    """The rule of this name."""
    xp = symbols.xp
    if rule in (None, "anytime"):
        # The guess at sum_i V_i(x_1, x*) / p_i, which the constant step balances against M^2.
        spread, rarest = _spread(symbols), symbols.over_p(1.0).max()
        if distance is not None:
            reach = distance**2 * rarest
        elif is_traced(spread) or np.isinf(spread):
            reach = xp.where(xp.isfinite(spread), spread, symbols.ideal_distance() ** 2 * rarest)
        else:
            reach = spread
        scale = (reach / _squared_size(symbols)) ** 0.5
        return ConstantStep(2**0.5 * scale) if rule is None else Anytime(scale)

    name = "D" if rule == "per_block" else "Omega"
    size = getattr(symbols, name)
    if not is_traced(size) and not np.isfinite(size).all():
        raise ValueError(
            f"rule={rule!r} needs a finite {name} for every block, which unbounded sets lack"
            f"{'' if name == 'D' else ', and so does entropy'}. Use rule='anytime' or the default."
        )
    if rule == "adagrad":
        return PerBlockSteps(AdaGrad(), xp.sqrt(size))
    if rule == "per_block":
        return PerBlockSteps(PerBlock(2**0.5), _per_block_factors(symbols))
    scale = xp.sqrt(symbols.total(symbols.over_p(size)) / _squared_size(symbols))
    return RootDecay(scale, rule == "anytime_linear")


def _spread(symbols: Symbols) -> Any:
    """The first term of the bound, as far as the set tells it."""
    spread = symbols.total(symbols.over_p(symbols.D))
    if symbols.sampling.order == "touched" and symbols.has("V1"):
        # The many small sets of a wide model overstate the distance to a solution by far.
        return symbols.xp.minimum(spread, symbols.problem.constants.V1)
    return 2 * spread if symbols.saddle else spread


def _squared_size(symbols: Symbols) -> Any:
    """`M^2`, summed over the blocks that are drawn."""
    return symbols.total(symbols.xp.where(symbols.p > 0, tuning_size(symbols) ** 2, 0))


def _per_block_factors(symbols: Symbols) -> Any:
    return symbols.xp.sqrt(symbols.over_p(symbols.D)) / tuning_size(symbols)


class GivenSteps(Averaged, Covered):
    """Any steps, weighted by their size (Thm 2.1)."""

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        return algorithm1_analysis(self, symbols, num_steps, "thm2.6a")


class PerBlock(ConstantStep):
    """The steps `sqrt(2 D_i / (N p_i)) / M_i`: Cor 2.2 once each mirror map is rescaled."""

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        factors = _per_block_factors(symbols)
        stepsize = float(self.scale) / num_steps**0.5
        return _constant_analysis(symbols, stepsize, num_steps, factors, "thm2.6a")


class Anytime(Covered):
    """Steps and weights `scale / (sqrt(k) + sqrt(k - 1))`, which sum to `scale sqrt(N)`."""

    scale: chex.Numeric

    def schedule(self, shared: None, k: jax.Array) -> tuple[Step, None]:
        weight = 1 / (jnp.sqrt(k.astype(float)) + jnp.sqrt((k - 1).astype(float)))
        return Step(self.scale * weight, weight), None

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        scale = float(self.scale)
        weights = Sizes(total=num_steps**0.5, largest=1.0, squares=(5 + np.log(num_steps)) / 4)
        # From the second step on, a squared weight is below 1 / (4 (k - 1)).
        products = Sizes(weights.squares, largest=1.0, squares=1 + np.pi**2 / 96).times(scale)
        sums = Algorithm1(symbols, _start(symbols, scale), weights, products, proportional=True)

        def weight(k: np.ndarray) -> np.ndarray:
            return 1 / (np.sqrt(k) + np.sqrt(k - 1))

        steps = Formula(lambda k: scale * weight(k), weight, weights.total, num_steps)
        recursion = Recursion(symbols, steps) if scale else None
        return Analysis(symbols, sums, recursion, {"thm2.6a": sums.theorem_2_6})


class RootDecay(Covered):
    """The steps `scale / sqrt(k)`, with the weights 1 or k."""

    scale: chex.Numeric
    linear: bool = static()

    def schedule(self, shared: None, k: jax.Array) -> tuple[Step, None]:
        count = k.astype(float)
        return Step(self.scale / jnp.sqrt(count), count if self.linear else 1.0), None

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        scale, N = float(self.scale), float(num_steps)
        # The largest divergence over the last step, over N.
        start = symbols.total(symbols.over_p(symbols.Omega)) / (scale or 1) / N**0.5
        # These are for weights that sum to 1, with integrals in place of the sums.
        if self.linear:
            start *= 2
            weights = Sizes(total=1.0, largest=2 / (N + 1), squares=4 / (3 * N))
            products = Sizes.at_most(4 / 3, weights.largest).times(scale / N**0.5)
        else:
            weights = Sizes.constant(1 / N, num_steps)
            products = Sizes.at_most(2 / N**0.5, 1 / N).times(scale)
        total = N * (N + 1) / 2 if self.linear else N
        rises = (N - 1) / total if self.linear else 0.0
        sums = Algorithm1(symbols, start, weights, products, first=1 / total, rises=rises)
        steps = Formula(
            lambda k: scale / np.sqrt(k), lambda k: k ** float(self.linear), total, num_steps
        )
        recursion = Recursion(symbols, steps) if scale else None
        return Analysis(symbols, sums, recursion, {"thm2.6a": sums.theorem_2_6})


class AdaGrad(Covered):
    """Each block's step is one over the root of its summed squared gradient norms.

    This is the norm version of AdaGrad (Streeter and McMahan, 2010), block by block. The bound is
    for steps that are multiplied by `sqrt(Omega_i)`. Once a block's sum leaves the float's range,
    it keeps minus the root in its place.
    """

    def init_block(self, x: jax.Array) -> Sum:
        return Sum.zeros((), x.dtype)

    def schedule(self, shared: None, k: jax.Array) -> tuple[Step, None]:
        return Step(stepsize=1.0, weight=1.0), None

    def update(
        self, step: Step, shared: None, block: DrawnBlock, squares: Sum
    ) -> tuple[Point, Sum]:
        grad = block.grad()
        length, limits = block.geometry.dual_norm(grad), jnp.finfo(grad.dtype)
        scale, summed = jnp.asarray(step.stepsize, grad.dtype), squares.add(length**2)
        in_range = (summed.high > limits.tiny / limits.eps) & (summed.high < limits.max)
        fits = (squares.high >= 0) & (in_range | (squares.high + length == 0))

        def mend(*plain: Any) -> Any:
            rooted = _by_root(scale, squares, length)
            return jax.tree.map(lambda old, new: jnp.where(fits, old, new), plain, rooted)

        stepsize = scale / jnp.sqrt(nonzero(summed.high))
        stepsize, summed = lax.cond(in_any_run(~fits), mend, lambda *same: same, stepsize, summed)
        return block.prox(grad, stepsize), summed

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        symbols.require_no_penalty("The bound of rule='adagrad'", "composite")
        if symbols.sampling.order == "adaptive" or symbols.sampling.ridge is not None:
            raise NoBoundError(f"With order={symbols.sampling.order!r}, AdaGrad has no bound here.")
        # Its regret is at most that of constant steps of any size. These give the least mean.
        per_block = np.sqrt(symbols.over_p(symbols.Omega) / num_steps)
        M = oracle_size(symbols)
        start = num_steps * symbols.total(M * per_block)
        ones = Sizes.constant(1.0, num_steps)
        sums = Algorithm1(symbols, start, ones, ones, 2 * per_block / M)
        return Analysis(symbols, sums, None)


def _by_root(scale: jax.Array, kept: Sum, length: jax.Array) -> tuple[jax.Array, Sum]:
    """AdaGrad's step, and minus the root of its sum."""
    is_root = kept.high < 0
    old = jnp.where(is_root, -kept.high, power(kept.high * ~is_root, 0.5))
    growth = length * (length / nonzero(jnp.hypot(old, length) + old))  # without cancellation
    kept = Sum(-old, kept.low * is_root).add(-growth)
    return scale / nonzero(-kept.high), kept


def _constant_analysis(
    symbols: Symbols, stepsize: float, num_steps: int, factors: Any, *theorems: str
) -> Analysis:
    """For one step throughout, which each block multiplies by its factor."""
    weights = Sizes.constant(1.0, num_steps)
    start = _start(symbols, stepsize * factors)
    sums = Algorithm1(symbols, start, weights, weights.times(stepsize), factors, proportional=True)
    steps = Formula.constant(stepsize, num_steps)
    recursion = Recursion(symbols, steps, factors=factors) if stepsize else None
    return Analysis(symbols, sums, recursion, dict.fromkeys(theorems, sums.theorem_2_6))


def _start(symbols: Symbols, stepsizes: Any) -> float:
    """`sum_i V_i(x_1, x*) / (p_i stepsize_i)`. Only a single point has a step of zero."""
    return symbols.divergence(symbols.over_p(1 / np.where(stepsizes > 0, stepsizes, 1)))
