"""Algorithm 1 for convex problems: Thm 2.1, Cor 2.2, and the rules that need no horizon."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import is_traced
from sbmd_jax._base.numerics import nonzero
from sbmd_jax._base.pytree import static
from sbmd_jax.kernel.averaging import Sum
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch
from sbmd_jax.kernel.orders import checked_probabilities
from sbmd_jax.kernel.per_block import PerBlockSteps
from sbmd_jax.kernel.rule import DrawnBlock, Point, Rule, Step
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.methods.options import check_choice, variant
from sbmd_jax.methods.stepsizes import Averaged, Stepsize, as_stepsize
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import Symbols
from sbmd_jax.theory.tails import Tail

_RULES = ("anytime", "anytime_uniform", "anytime_linear", "adagrad", "per_block")


class Constant(Rule):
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

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        _require_no_penalty(symbols)
        scale = float(self.scale)
        if scale == 0:  # every block is a single point
            return 0.0
        return (_reach(symbols) / scale + symbols.M2 * scale / 2) / num_steps**0.5

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> dict[str, float]:
        _require_no_penalty(symbols)
        tail = Tail(symbols, probability)
        start = _reach(symbols) / self.scale if self.scale else 0.0
        bound = tail.bound(start, self.scale, 1.0) / num_steps**0.5
        return {"thm2.6a": bound, "cor2.7a": bound}


def nonsmooth(
    problem: Problem,
    *,
    stepsize: Stepsize | None = None,
    rule: str | None = None,
    distance: float | None = None,
    probabilities: ArrayLike | None = None,
    order: str = "random",
    batch_size: BatchSize = None,
    averaging: Averaging = True,
) -> Method:
    """SBMD for a convex f that need not be smooth (Algorithm 1). It needs the constant `M`.

    On a bounded set the default is Cor 2.2a, which draws block i in proportion to `sqrt(D_i)`:
    `E error <= sqrt(2 / N) M sum_i sqrt(D_i)`. Otherwise it is Cor 2.2b.

    Args:
        problem: The problem. A penalty acts through its prox, and leaves the method no bound.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule. It
            needs no constants, and each iterate is weighted by its step (Thm 2.1).
        rule: Another rule. `"anytime"` needs no horizon, at the price of a logarithm;
            `"anytime_uniform"` and `"anytime_linear"` avoid it on sets with a finite Omega, with
            equal and with growing weights. `"adagrad"` needs neither `M` nor the horizon.
            `"per_block"` gives each block its own constant step.
        distance: A guess at `sqrt(V(x_1, x*))` (the paper's D tilde), which selects Cor 2.2b. On
            an unbounded set it defaults to what the problem tells, or else to 1.
        probabilities: The chance of drawing each block, in place of the rule's.
        order: `"random"`, or `"cyclic"` or `"shuffled"`, which carry no bound.
        batch_size: How many samples each step averages; see `from_rule` for sizes that vary.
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
    check_choice(rule, _RULES, stepsize, distance)
    symbols = Symbols(problem)
    if distance is not None and rule not in (None, "anytime"):
        raise ValueError(f"rule={rule!r} takes its scale from the set, so leave out distance.")
    p = checked_probabilities(probabilities, symbols.b, order)
    if p is None and order == "random" and stepsize is None and distance is None:
        p = _best_probabilities(symbols, rule)
    symbols = Symbols(problem, p)
    policy = (
        _tuned(symbols, rule, distance)
        if stepsize is None
        else General(as_stepsize(stepsize), None)
    )
    return variant("nonsmooth", policy, symbols, order, MiniBatch.of(batch_size), averaging)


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
        spread, rarest = symbols.total(symbols.over_p(symbols.D)), symbols.over_p(1.0).max()
        if distance is not None:
            reach = distance**2 * rarest
        elif is_traced(spread) or np.isinf(spread):
            reach = xp.where(xp.isfinite(spread), spread, symbols.ideal_distance() ** 2 * rarest)
        else:
            reach = spread
        scale = (reach / symbols.M2) ** 0.5
        return Constant(2**0.5 * scale) if rule is None else Anytime(scale)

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
        return PerBlockSteps(PerBlock(2**0.5), xp.sqrt(symbols.over_p(size)) / symbols.M)
    scale = xp.sqrt(symbols.total(symbols.over_p(size)) / symbols.M2)
    return RootDecay(scale, rule == "anytime_linear")


class General(Averaged):
    """Any steps, weighted by their size (Thm 2.1)."""

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        _require_no_penalty(symbols)
        sums = self.sums(num_steps)
        return (_reach(symbols) + symbols.M2 / 2 * sums.squared_steps) / sums.weights

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> dict[str, float]:
        _require_no_penalty(symbols)
        tail, sums = Tail(symbols, probability), self.sums(num_steps)
        terms = _reach(symbols), sums.squared_steps, sums.squared_weights**0.5
        return {"thm2.6a": tail.bound(*(term / sums.weights for term in terms))}


class PerBlock(Constant):
    """The steps `sqrt(2 D_i / (N p_i)) / M_i`: Cor 2.2 once each mirror map is rescaled."""

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        _require_no_penalty(symbols)
        start, steps = self._terms(symbols)
        return (start + symbols.total(steps * symbols.M**2) / 2) / num_steps**0.5

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> dict[str, float]:
        _require_no_penalty(symbols)
        tail = Tail(symbols, probability)
        return {"thm2.6a": tail.bound(*self._terms(symbols), 1.0) / num_steps**0.5}

    def _terms(self, symbols: Symbols) -> tuple[float, Any]:
        """The bound's term for the start, and the blocks' steps, for N = 1."""
        steps = np.sqrt(2 * symbols.over_p(symbols.D)) / symbols.M
        return symbols.divergence(symbols.over_p(1 / np.where(steps > 0, steps, 1))), steps


class Anytime(Rule):
    """Steps and weights `scale / (sqrt(k) + sqrt(k - 1))`, which sum to `scale sqrt(N)`."""

    scale: chex.Numeric

    def schedule(self, shared: None, k: jax.Array) -> tuple[Step, None]:
        weight = 1 / (jnp.sqrt(k.astype(float)) + jnp.sqrt((k - 1).astype(float)))
        return Step(self.scale * weight, weight), None

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        _require_no_penalty(symbols)
        if self.scale == 0:
            return 0.0
        noise = self.scale * symbols.M2 * (5 + np.log(num_steps)) / 8
        return (_reach(symbols) / self.scale + noise) / num_steps**0.5

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> dict[str, float]:
        _require_no_penalty(symbols)
        tail, squares = Tail(symbols, probability), (5 + np.log(num_steps)) / 4
        start = _reach(symbols) / self.scale if self.scale else 0.0
        return {"thm2.6a": tail.bound(start, self.scale * squares, squares**0.5) / num_steps**0.5}


class RootDecay(Rule):
    """The steps `scale / sqrt(k)`, with the weights 1 or k."""

    scale: chex.Numeric
    linear: bool = static()

    def schedule(self, shared: None, k: jax.Array) -> tuple[Step, None]:
        count = k.astype(float)
        return Step(self.scale / jnp.sqrt(count), count if self.linear else 1.0), None

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        _require_no_penalty(symbols)
        # With scale^2 = sum(Omega_i / p_i) / M^2 both terms are multiples of scale M^2.
        return (2 + 2 / 3 if self.linear else 2) * self.scale * symbols.M2 / num_steps**0.5

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> dict[str, float]:
        _require_no_penalty(symbols)
        tail = Tail(symbols, probability)
        start, step, spread = (2, 4 / 3, 2 / 3**0.5) if self.linear else (1, 2, 1)
        bound = tail.bound(start * self.scale * symbols.M2, step * self.scale, spread)
        return {"thm2.6a": bound / num_steps**0.5}


class AdaGrad(Rule):
    """Each block's step is one over the root of its summed squared gradient norms.

    This is the norm version of AdaGrad (Streeter and McMahan, 2010), block by block. The bound is
    for steps that are multiplied by `sqrt(Omega_i)`.
    """

    def init_block(self, x: jax.Array) -> Sum:
        return Sum.zeros((), x.dtype)

    def schedule(self, shared: None, k: jax.Array) -> tuple[Step, None]:
        return Step(stepsize=1.0, weight=1.0), None

    def update(
        self, step: Step, shared: None, block: DrawnBlock, squares: Sum
    ) -> tuple[Point, Sum]:
        grad = block.grad()
        squares = squares.add(block.geometry.dual_norm(grad) ** 2)
        stepsize = jnp.asarray(step.stepsize, grad.dtype) / jnp.sqrt(nonzero(squares.high))
        return block.prox(grad, stepsize), squares

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        _require_no_penalty(symbols)
        per_block = symbols.M * np.sqrt(symbols.over_p(symbols.Omega))
        return 2 * symbols.total(per_block) / num_steps**0.5


def _reach(symbols: Symbols) -> float:
    return symbols.divergence(symbols.over_p(1.0))


def _require_no_penalty(symbols: Symbols) -> None:
    symbols.require_no_penalty("The bound of nonsmooth", "composite")
