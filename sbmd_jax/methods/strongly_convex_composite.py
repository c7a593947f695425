"""Algorithm 2 for a smooth, strongly convex f plus a penalty: Thm 3.3 and Cor 3.4."""

import chex
import jax
from jax.typing import ArrayLike

from sbmd_jax._base.pytree import static
from sbmd_jax.kernel.covered import Covered
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch, Samples
from sbmd_jax.kernel.options import OrderLike, order_for
from sbmd_jax.kernel.rule import Rule, Step
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.methods.composite import general
from sbmd_jax.methods.greedy import greedy_descent, is_greedy_descent
from sbmd_jax.methods.options import check_moduli, given_probabilities, symbols_for, variant
from sbmd_jax.methods.stepsizes import Stepsize
from sbmd_jax.methods.strongly_convex import decay_of
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.algorithm2 import Algorithm2
from sbmd_jax.theory.analysis import Analysis
from sbmd_jax.theory.bernstein import Sizes
from sbmd_jax.theory.recursion import Recursion
from sbmd_jax.theory.segments import Formula
from sbmd_jax.theory.smoothness import proved_smoothness, smoothness
from sbmd_jax.theory.symbols import Symbols


def strongly_convex_composite(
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
    """SBMD for a smooth, strongly convex f plus a penalty (Algorithm 2). It needs `L` and `mu`.

    The default is Cor 3.4, with the steps `2 b Q / (mu (k + k0))` and `k0 = floor(4 b Q L / mu)`.
    Given `sigma`, `E error <= O(1 / N^2) + 4 b Q sigma^2 / (mu (N + 1))`, and on long runs
    `bound` is half of that. Tail bounds need the constants `light_sigma` and `H`.

    Args:
        problem: A problem whose geometries have a finite Q. Only f counts towards `mu`.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule, with
            the weights of Thm 3.3. It needs no constants: a missing `mu` or Q counts as zero `mu`.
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
        ...     constants=sbmd.Constants(L=1.0, mu=1.0),
        ... )
        >>> method = sbmd.strongly_convex_composite(problem)
        >>> sbmd.run(method, jax.random.key(0), 10_000).x.round(3)
        Array([[1.], [1.]], dtype=float32)
    """
    p = given_probabilities(problem, probabilities, order)
    mini_batch = MiniBatch.of(batch_size, samples)
    draws = order_for(problem, order, p, blocks_per_step, mini_batch)
    symbols = symbols_for(problem, draws, mini_batch, p)
    check_moduli(symbols)
    if stepsize is None and is_greedy_descent(symbols):
        return greedy_descent("strongly_convex_composite", symbols, draws, mini_batch, averaging)
    rule: Rule
    if stepsize is None:
        b, L = symbols.epoch, smoothness(symbols).max()
        offset = symbols.xp.floor(4 * b * symbols.Q * L / symbols.mu)
        rule = Shifted(2 * b * symbols.Q / symbols.mu, offset, b)
    else:
        rule = general(symbols, stepsize, decay_of(symbols))
    return variant("strongly_convex_composite", rule, symbols, draws, mini_batch, averaging)


class Shifted(Covered):
    """The steps `scale / (k + k0)`; the result of step k weighs `k + k0 - b` (Cor 3.4).

    With several blocks a step, `num_blocks` is the number of steps in an epoch.
    """

    scale: chex.Numeric
    offset: chex.Numeric
    num_blocks: float = static()
    weighs_result = True
    uses_sigma = True

    def schedule(self, shared: None, k: jax.Array) -> tuple[Step, None]:
        shifted = k.astype(float) + self.offset
        return Step(self.scale / shifted, shifted - self.num_blocks), None

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        from scipy.special import digamma

        L = proved_smoothness(symbols).max()
        scale, k0 = float(self.scale), float(self.offset)
        b, N = self.num_blocks, float(num_steps)
        total = N * (N + 1 + 2 * (k0 - b)) / 2
        steps = Formula(lambda k: scale / (k + k0), lambda k: k + k0 - b, total, num_steps)
        recursion = Recursion(symbols, steps, composite=True)
        if not symbols.uniform:
            return Analysis(symbols, "Cor 3.4 needs uniform probabilities.", recursion)

        # In the unit of these weights, t_k is k + k0 - 1.
        middle = k0 + (N - 1) / 2
        t = Sizes(N * middle, largest=k0 + N - 1, squares=N * (middle**2 + (N**2 - 1) / 12))
        # t_k^2 / theta_k is convex in k, so it is largest at an end.
        tau = max(end**2 / (end - b) for end in (k0 + 1, t.largest)) if N > 1 else 0.0
        # Each product is scale (1 + excess / (k + k0 - 1 - excess)), which falls with k.
        excess = scale * L - 1
        harmonic = digamma(N + k0 - excess) - digamma(k0 - excess)
        products = Sizes.at_most(N + excess * harmonic, k0 / (k0 - excess)).times(scale)
        start = k0 * (symbols.start_term + b * (k0 - 1) * symbols.divergence() / scale)
        sums = Algorithm2(symbols, start, total, t, first=k0, tau=tau, products=products)
        return Analysis(symbols, sums, recursion)
