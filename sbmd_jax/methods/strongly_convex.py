"""Algorithm 1 for strongly convex problems: Thm 2.4 and Cor 2.5."""

import chex
import jax
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import is_traced
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch
from sbmd_jax.kernel.rule import Rule, Step
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.methods.options import given_probabilities, variant
from sbmd_jax.methods.stepsizes import Averaged, Stepsize, Sums, as_stepsize
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import Symbols
from sbmd_jax.theory.tails import Tail, require_bounded

_CLAIM = "Strong convexity makes gradients grow with the distance, so a bound from M"


def strongly_convex(
    problem: Problem,
    *,
    stepsize: Stepsize | None = None,
    probabilities: ArrayLike | None = None,
    order: str = "random",
    batch_size: BatchSize = None,
    averaging: Averaging = True,
) -> Method:
    """SBMD for a strongly convex f that need not be smooth (Algorithm 1). It needs `mu`.

    The default is Cor 2.5, with the steps `2 b Q / (mu (k + 1))` and the weights k. Given `M`,
    `E error <= 2 b Q M^2 / (mu (N + 1))`.

    Args:
        problem: A problem whose geometries have a finite Q. A penalty acts through its prox, and
            leaves the method no bound.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule, with
            the weights of Thm 2.4. It needs no constants: without `mu` or Q they are the steps.
        probabilities: The chance of drawing each block. Only uniform ones carry a bound.
        order: `"random"`, or `"cyclic"` or `"shuffled"`, which carry no bound.
        batch_size: How many samples each step averages; see `from_rule` for sizes that vary.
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
    symbols = Symbols(problem, given_probabilities(problem, probabilities, order))
    rule: Rule
    if stepsize is None:
        rule = Harmonic(2 * symbols.b * symbols.Q / symbols.mu)
    else:
        rule = General(as_stepsize(stepsize), decay_of(symbols))
        rule.check(1)
    return variant("strongly_convex", rule, symbols, order, MiniBatch.of(batch_size), averaging)


def decay_of(symbols: Symbols) -> chex.Numeric | None:
    """`mu / (b Q)`, or None without `mu` or a finite Q, where strong convexity goes unused."""
    Q = symbols.geometry.Q.max()
    if not symbols.has("mu") or (not is_traced(Q) and np.isinf(Q)):
        return None
    return symbols.mu / (symbols.b * Q)


class Harmonic(Rule):
    """The steps `scale / (k + 1)` with the weights k (Cor 2.5)."""

    scale: chex.Numeric

    def schedule(self, shared: None, k: jax.Array) -> tuple[Step, None]:
        count = k.astype(float)
        return Step(self.scale / (count + 1), count), None

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        _require_hypotheses(symbols)
        require_bounded(symbols, _CLAIM)
        return self.scale * symbols.M2 / (num_steps + 1)

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> dict[str, float]:
        from scipy.special import digamma

        _require_hypotheses(symbols)
        tail, count = Tail(symbols, probability), float(num_steps)
        weights, squares = count * (count + 1) / 2, count * (count + 1) * (2 * count + 1) / 6
        steps = self.scale * (count + 1 - digamma(count + 2) - np.euler_gamma)  # sum k / (k + 1)
        return {
            "thm2.6b": tail.bound(0.0, steps / weights, squares**0.5 / weights),
            "cor2.7b": tail.bound(0.0, 2 * self.scale / (count + 1), 2 / (3 * count) ** 0.5),
            "sharp": tail.sharp(num_steps),
        }


class General(Averaged):
    """Any steps below `b Q / mu` (Thm 2.4)."""

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        _require_hypotheses(symbols)
        if self.decay is not None:
            require_bounded(symbols, _CLAIM)
        sums = self.sums(num_steps)
        return (self._start(symbols, sums) + symbols.M2 / 2 * sums.squared_steps) / sums.weights

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> dict[str, float]:
        _require_hypotheses(symbols)
        tail, sums = Tail(symbols, probability), self.sums(num_steps)
        terms = self._start(symbols, sums), sums.squared_steps, sums.squared_weights**0.5
        return {"thm2.6b": tail.bound(*(term / sums.weights for term in terms))}

    def _start(self, symbols: Symbols, sums: Sums) -> float:
        # V1 is known only from above, so a negative coefficient counts as zero.
        coefficient = symbols.b * (1 - sums.first_step * (self.decay or 0))
        return coefficient * symbols.divergence() * sums.unit if coefficient > 0 else 0.0


def _require_hypotheses(symbols: Symbols) -> None:
    symbols.require_no_penalty("The bound of strongly_convex", "strongly_convex_composite")
    symbols.require_uniform("Thm 2.4")
