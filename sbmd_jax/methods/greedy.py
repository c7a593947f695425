"""Greedy coordinate descent on a smooth convex problem: Theorem 8 of docs/proofs.md."""

import math

import jax
import numpy as np

from sbmd_jax.kernel.choosing import Chosen
from sbmd_jax.kernel.informed import Greedy
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.orders import Uniform
from sbmd_jax.kernel.per_block import PerBlockSteps
from sbmd_jax.kernel.rule import Rule, Step
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.methods.options import variant
from sbmd_jax.theory.hypotheses import is_bounded, modulus
from sbmd_jax.theory.smoothness import smoothness
from sbmd_jax.theory.symbols import NoBoundError, Symbols
from sbmd_jax.theory.tails import TailBounds


def is_greedy_descent(symbols: Symbols) -> bool:
    """Whether blocks are chosen greedily by exact gradients, so that every step descends."""
    return symbols.sampling.order == "greedy" and symbols.problem.sample is None


def ranked_by(order: Uniform, v: np.ndarray) -> Uniform:
    """The greedy order that ranks the blocks by the very steps `1 / v` which they then take."""
    assert isinstance(order, Chosen)
    return order._replace(order=Greedy(v, order.blocks_per_step))


def greedy_descent(
    name: str, symbols: Symbols, order: Uniform, mini_batch: MiniBatch, averaging: Averaging
) -> Method:
    """Each block steps by `1 / v_i`. The theorem's own output is the last iterate."""
    v = smoothness(symbols)
    rule, averaging = PerBlockSteps(Descent(), 1 / v), averaging is not True and averaging
    return variant(name, rule, symbols, ranked_by(order, v), mini_batch, averaging)


def require_descent(symbols: Symbols) -> None:
    """Raise unless each greedy step minimises the quadratic bound on f that the proof uses."""
    if not is_greedy_descent(symbols) or symbols.sigma.any():
        raise NoBoundError("The bound of order='greedy' is for exact gradients.")
    if symbols.geometry.Q.max() != 1:
        raise NoBoundError("The bound of order='greedy' needs Euclidean geometries.")


class Descent(Rule):
    """The step 1, which each block divides by its `v_i`."""

    weighs_result = True
    uses_sigma = True

    def schedule(self, shared: None, k: jax.Array) -> tuple[Step, None]:
        return Step(stepsize=1.0, weight=1.0), None

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        symbols.require_convex()
        require_descent(symbols)
        v, mu, Delta = smoothness(symbols), modulus(symbols), symbols.Delta
        if not (mu or is_bounded(symbols)):
            raise NoBoundError(
                "The bound of order='greedy' needs a bounded set or the constant mu, since the "
                "iterates may stray as far as the start's level set reaches."
            )
        spread = max(symbols.total(v * symbols.diameter**2), Delta)
        linear = Delta * (1 - min(mu / (symbols.epoch * v.max()), 1)) ** num_steps
        return min(2 * symbols.epoch * spread / num_steps, linear if mu else math.inf)

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> TailBounds:
        return {"closed_form": lambda: self.bound(symbols, num_steps)}  # Nothing is random.
