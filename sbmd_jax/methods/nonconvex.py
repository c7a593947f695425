"""Algorithm 3 for a smooth nonconvex f plus a penalty: Thm 4.3, Cor 4.4 and Cor 4.5."""

import contextlib
from typing import Any, Literal

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import PyTree, is_traced
from sbmd_jax._base.integers import uniform_below
from sbmd_jax._base.pytree import static
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.overrides import mirror_step
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch, Samples
from sbmd_jax.kernel.options import OrderLike, order_for
from sbmd_jax.kernel.orders import as_chances, checked_probabilities
from sbmd_jax.kernel.per_block import PerBlockSteps
from sbmd_jax.kernel.rule import Rule, Step
from sbmd_jax.kernel.state import State
from sbmd_jax.methods.greedy import is_greedy_descent, ranked_by, require_descent
from sbmd_jax.methods.options import check_choice, symbols_for, warn_of_unlike_blocks
from sbmd_jax.methods.stepsizes import (
    ROUNDING,
    Conditions,
    Scheduled,
    Stepsize,
    as_stepsize,
    chunks,
    stepsize_at,
)
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.algorithm3 import path_tail
from sbmd_jax.theory.smoothness import proved_smoothness, smoothness
from sbmd_jax.theory.symbols import NoBoundError, Symbols
from sbmd_jax.theory.tails import PATH, TailBounds


def nonconvex(
    problem: Problem,
    *,
    stepsize: Stepsize | None = None,
    rule: Literal["per_block"] | None = None,
    probabilities: ArrayLike | None = None,
    order: OrderLike = "random",
    blocks_per_step: int = 1,
    batch_size: BatchSize = None,
    samples: Samples = "random",
) -> Method:
    """SBMD for a smooth f that need not be convex, plus a penalty (Algorithm 3). It needs `L`.

    The output is the iterate at a step R that `init` draws, or the current one before that step.
    Its error is the squared projected gradient `|P|^2`. The default step is `1 / L`, for which
    `E |P|^2 <= 2 b L Delta / N + sigma^2 / batch_size` (Cor 4.4 and 4.5). Only Markov's tail
    bound holds for that output; `tail_bound(theorem="path")` bounds the mean of `|P|^2` over all
    iterates of a run.

    Args:
        problem: The problem. Its `optimum` may be any lower bound.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule, with R
            drawn as in Thm 4.3. It needs no constants; from `2 / L` on it has no bound.
        rule: `"per_block"` takes the steps `1 / L_i`, and draws blocks in proportion to `L_i`.
        probabilities: The chance of drawing each block, in place of the rule's.
        order: As for `from_rule`. `"random"` carries a bound, and so does `"touched"` without a
            penalty or a ridge. With exact gradients `"greedy"` steps by `1 / L_i`, and has one too.
        blocks_per_step: How many blocks a step moves. `L` says nothing about such a step, so give
            `stepsize`, unless the problem is a model whose data tells, as `robust_regression` is.
        batch_size: How many samples each step averages (the paper's T). For sizes that vary by step
            (Thm 4.3), a list whose last entry holds from then on, or a bounded function of the
            count. Every step draws the largest size, and uses the first T_k samples.
        samples: `"shuffled"` or `"cyclic"` takes a finite sum's rows in epochs, with no bound.

    Examples:
        >>> import jax.numpy as jnp, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
        ...     loss=lambda x, batch: jnp.sin(x).sum(),
        ...     optimum=-2.0,
        ...     constants=sbmd.Constants(L=1.0),
        ... )
        >>> sbmd.nonconvex(problem).bound(1000)
        0.008
    """
    check_choice(rule, ("per_block",), stepsize, None)
    symbols = Symbols(problem)
    p = checked_probabilities(probabilities, symbols.b, order)
    is_plain = order == "random" and blocks_per_step == 1
    if rule == "per_block" and p is None and np.ndim(symbols.L) and is_plain:
        p = symbols.L / symbols.L.sum()
    mini_batch = MiniBatch.of(batch_size, samples)
    draws = order_for(problem, order, p, blocks_per_step, mini_batch)
    symbols = symbols_for(problem, draws, mini_batch, p)
    if stepsize is not None:
        return Stationary(problem, "nonconvex", mini_batch, _general(symbols, stepsize), draws)

    v = smoothness(symbols, convex=False)
    if is_greedy_descent(symbols):
        rule, draws = "per_block", ranked_by(draws, v)
    policy: Rule
    if rule == "per_block":
        policy = PerBlockSteps(RandomStop(1.0, 1.0, 1.0, "per_block"), 1 / v)
    else:
        warn_of_unlike_blocks("nonconvex", symbols)
        policy = RandomStop(1 / v.max(), v.max(), 1.0, "default")
    return Stationary(problem, "nonconvex", mini_batch, policy, draws)


def _general(symbols: Symbols, stepsize: Stepsize) -> Rule:
    """The rule for a user's own steps."""
    try:
        L = smoothness(symbols, convex=False)
    except ValueError:  # Without the constants, R is drawn in proportion to the steps.
        L = symbols.array(0.0)
    chances = symbols.p
    if not (np.ndim(L) and np.ndim(chances)):  # Then one pair is the worst for every step.
        L, chances = L.max(), chances.min()
    return RandomStop(as_stepsize(stepsize), L, chances, "general")


class RandomStop(Scheduled):
    """All the weight goes to one step R, which is the shared state.

    `L` and `p` hold the pairs over which the chance of a step is minimised.
    """

    L: chex.Numeric
    p: chex.Numeric
    kind: str = static()

    has_noise_floor = True
    uses_sigma = True

    def hypotheses(self, k: np.ndarray, step: np.ndarray, following: np.ndarray) -> Conditions:
        L = np.max(self.L)
        return {f"be below 2 / L, where L = {L:g} (Thm 4.3)": step * L < 2}

    def _short(self, k: np.ndarray, step: np.ndarray, following: np.ndarray) -> Conditions:
        holds = step * np.max(self.L) <= 1 + ROUNDING
        return {"be at most 1 / L, since this L is relative to the mirror map": holds}

    def check(self, num_steps: int) -> None:
        super().check(num_steps)
        if is_traced(self) or not callable(self.stepsize):
            return
        with contextlib.suppress(jax.errors.TracerArrayConversionError):
            if not any(steps.any() for _, steps, _ in chunks(self.stepsize, num_steps)):
                raise ValueError(
                    f"stepsize is zero throughout the first {num_steps:,} steps, so no step has "
                    "any weight, and there is no output to draw."
                )

    def chance(self, step: Any) -> Any:
        """The paper's `w_k`, to which `P(R = k)` is proportional."""
        margin = self.p * (1 - self.L * step / 2)
        return step * (margin.min() if np.ndim(self.L) else margin)

    def init(self, key: jax.Array, num_steps: jax.Array) -> jax.Array:
        if not callable(self.stepsize):
            return 1 + uniform_below(key, num_steps)
        width = 256

        def consider(chunk: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
            """Keep the earlier choice, or take a step of this chunk, in proportion to weight."""
            choice, earlier = carry
            k = 1 + chunk * width + jnp.arange(width)
            chances = jax.vmap(lambda k: self.chance(stepsize_at(self.stepsize, k)))(k)
            chances = as_chances(jnp.where(k <= num_steps, jnp.maximum(chances, 0), 0), "output")
            inside, across = jax.random.split(jax.random.fold_in(key, chunk))
            total = earlier + chances.sum()
            replace = jax.random.uniform(across) * total < chances.sum()
            candidate = k[jax.random.categorical(inside, jnp.log(chances))]
            return jnp.where(replace, candidate, choice), total

        return lax.fori_loop(0, -(-num_steps // width), consider, (num_steps, jnp.zeros(())))[0]

    def schedule(self, R: jax.Array, k: jax.Array) -> tuple[Step, jax.Array]:
        return Step(stepsize_at(self.stepsize, k), weight=(k == R).astype(float)), R

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        L, variance = proved_smoothness(symbols, convex=False), symbols.p * symbols.sigma**2
        if symbols.sampling.order == "greedy":  # It gains at least as much as a uniform draw.
            require_descent(symbols)
            if self.kind != "per_block":
                raise NoBoundError("The bound of order='greedy' is for the default steps.")
        if self.kind == "general":
            self._require(self.hypotheses, num_steps, NoBoundError)
            if symbols.problem.constants.relative:
                self._require(self._short, num_steps, NoBoundError)
        steps, noisy_steps, chances = self._sums(symbols, num_steps)
        if self.kind == "general":  # Thm 4.3
            noise = symbols.total(variance)
            return (2 if noise > 0 else 1) * (symbols.Delta + 2 * noisy_steps * noise) / chances
        # Each step lowers the objective by gamma_i (|P_i|^2 - noise) / 2, on every path.
        gamma = 1 / (L if self.kind == "per_block" else L.max())
        noise = symbols.total(gamma * variance) * noisy_steps / steps
        return (2 * symbols.Delta / num_steps + noise) / np.min(symbols.p * gamma)

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> TailBounds:
        def along_path() -> float:
            if symbols.sampling.order == "greedy":  # The path is not random.
                return self.bound(symbols, num_steps)
            v = proved_smoothness(symbols, convex=False)
            if callable(self.stepsize):
                raise NoBoundError("The bound along the path needs a constant stepsize.")
            stepsizes = float(self.stepsize) / (v if self.kind == "per_block" else 1)
            if np.max(stepsizes * v) > 1 + ROUNDING:
                limit = 1 / v.max()
                raise NoBoundError(f"The bound along the path needs a stepsize <= {limit:g}.")
            return path_tail(symbols, stepsizes, num_steps, probability)

        return {PATH: along_path}

    def _sums(self, symbols: Symbols, num_steps: int) -> np.ndarray:
        """Of `gamma_k`; of the same times step k's share of the largest variance; and of `w_k`."""
        chance = np.vectorize(self.chance) if np.ndim(self.L) else self.chance
        sizes = symbols.batch_sizes if symbols.inner_product else None
        distinct = num_steps if callable(self.stepsize) or sizes is not None else 1
        sums = np.zeros(3)
        for k, steps, _ in chunks(self.stepsize, distinct):
            shares = 1 if sizes is None else (symbols.batch_size or 1) / sizes(k - 1)
            sums += [steps.sum(), (steps * shares).sum(), chance(steps).sum()]
        return sums * (num_steps / distinct)


class Stationary(Method):
    """A method whose error is the squared projected gradient at its output."""

    averages_gradient_points = False

    def error_at(self, state: State, x: PyTree) -> jax.Array:
        k = jnp.minimum(state.clock, state.steps + 1)  # R, or the next step while R is to come
        step, _ = self.rule.schedule(state.clock, k)
        stepsizes = step.stepsize * getattr(self.rule, "factors", 1)
        grad = self.problem.exact_gradient(x)
        return squared_projected_gradients(self.problem, x, grad, stepsizes).sum()


def squared_projected_gradients(
    problem: Problem, x: PyTree, grad: PyTree, stepsize: chex.Numeric
) -> jax.Array:
    """`|x_i - prox_i(x_i, grad_i, stepsize_i)|^2 / stepsize_i^2` for each block."""

    def squared(
        geometry: Geometry, penalty: Penalty | None, x: jax.Array, grad: jax.Array, step: jax.Array
    ) -> jax.Array:
        step = step.astype(x.dtype)
        moved = geometry.decode(mirror_step(geometry, geometry.encode(x), grad, step, penalty))
        return geometry.norm((x - moved) / step) ** 2

    stepsizes = jnp.broadcast_to(stepsize, (problem.blocks.num_blocks,))
    return problem.blocks.map_blocks(squared, x, grad, per_block=stepsizes)
