"""Algorithm 2, restarted from its own output each time that the error has been halved."""

import math

import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax.extensions.stages import Staged, Stages, planning_symbols, stage_ends
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.orders import Uniform
from sbmd_jax.methods.options import check_moduli
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import Symbols

#: More halvings than float64 can tell apart.
_MOST_STAGES = 128


def composite_restarts(
    problem: Problem, *, x0: PyTree = None, batch_size: int | None = None
) -> Staged:
    """Restarted `composite` for a strongly convex f. It needs `L`, `mu`, `sigma` and `Delta`.

    A stage that starts with a mean error of at most B halves it by Cor 3.2, in
    `max(4 (b - 1 + 2 b L Q / mu), 64 b Q sigma^2 / (mu B))` steps. So after j stages
    `E error <= Delta / 2^j`, a linear rate when there is no noise.

    Args:
        problem: A smooth problem whose geometries have a finite Q. It may have a penalty.
        x0: The start; by default the minimiser of the mirror map.
        batch_size: How many samples each step averages.

    Returns:
        A method whose output changes at its `stage_ends`.

    References:
        Ghadimi and Lan (2013). Optimal stochastic approximation algorithms for strongly convex
        stochastic composite optimization, II. SIAM Journal on Optimization 23(4).

    Examples:
        >>> import sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
        ...     loss=lambda x, batch: ((x - 1) ** 2).sum() / 2,
        ...     optimum=0.0,
        ...     constants=sbmd.Constants(L=1.0, mu=1.0),
        ... )
        >>> method = sbmd.extensions.composite_restarts(problem)
        >>> method.stage_ends[:3], method.bound(60)
        ([20, 40, 60], 0.125)
    """
    symbols = planning_symbols("composite_restarts", problem, x0, batch_size)
    check_moduli(symbols)
    b, L, Q, mu = symbols.b, float(symbols.L.max()), float(symbols.Q), float(symbols.mu)
    variance, first_error = float(symbols.sigma2), float(symbols.Delta)
    lengths: list[int] = []
    stepsizes = []
    for error in first_error / 2.0 ** np.arange(_MOST_STAGES):
        noisy = 0 if variance == 0 else 64 * b * Q * variance / mu / error if error else math.inf
        length = math.ceil(min(max(4 * (b - 1 + 2 * b * L * Q / mu), noisy), 2**60))
        tuned = math.sqrt(Q * error / mu * b / length / variance) if variance else math.inf
        if lengths and sum(lengths) + length >= 2**60:
            break
        lengths.append(length)
        stepsizes.append(min(1 / (2 * L), tuned))
    rule = Halving(stage_ends(lengths), np.array(stepsizes), first_error)
    return Staged(
        problem, "composite_restarts", MiniBatch.of(batch_size), rule, Uniform(b), x0=symbols.x0
    )


class Halving(Stages):
    """Stages of Algorithm 2, each of which halves the mean error."""

    first_error: float
    weighs_result = True
    uses_sigma = True

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        return self.first_error / 2 ** self.completed(num_steps)
