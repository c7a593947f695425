"""Several runs of Algorithm 3, of which fresh samples pick the most nearly stationary."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, take, working_dtype
from sbmd_jax._base.integers import uniform_below
from sbmd_jax.extensions.stages import Stage, Staged, Stages, planning_symbols, stage_ends
from sbmd_jax.kernel.averaging import Sum
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.orders import Uniform
from sbmd_jax.kernel.rule import Step
from sbmd_jax.kernel.state import State
from sbmd_jax.methods.nonconvex import squared_projected_gradients
from sbmd_jax.problem.gradients import oracle_gradient
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import NoBoundError, Symbols
from sbmd_jax.theory.tails import as_accuracy, as_probability

_MOST_SAMPLES = 2**31 - 1


def two_phase(
    problem: Problem, accuracy: float, probability: float, *, x0: PyTree = None
) -> "TwoPhase":
    """`nonconvex` with a high-probability guarantee. It needs `L`, `sigma` and `Delta`.

    It makes `ceil(log2(2 / probability))` independent runs, estimates the whole gradient at each
    one's output from fresh samples, and keeps the output with the least projected gradient P.
    Then `P(|P|^2 > accuracy) <= probability`, even if the noise has heavy tails.

    Args:
        problem: A smooth problem whose norms come from inner products. It may have a penalty.
        accuracy: The squared projected gradient to reach.
        probability: The chance of missing it.
        x0: The start of every run; by default the minimiser of the mirror map.

    Returns:
        A method whose `stage_ends` are the ends of the runs. Run it to the last of them. Each
        step averages `batch_size` samples, and each output is judged on `num_validation_samples`.

    References:
        Ghadimi, Lan and Zhang (2016). Mini-batch stochastic approximation methods for nonconvex
        stochastic composite optimization. Mathematical Programming 155.

    Examples:
        >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
        ...     block_grad=lambda x, i, batch: jnp.cos(x[i]) + batch,
        ...     sample=jax.random.normal,
        ...     constants=sbmd.Constants(L=1.0, sigma=1.0, Delta=2.0),
        ... )
        >>> method = sbmd.extensions.two_phase(problem, accuracy=0.5, probability=0.25)
        >>> method.stage_ends, method.batch_size, method.num_validation_samples
        ([256, 512, 768], 64, 1536)
    """
    symbols = planning_symbols("two_phase", problem, x0, None)
    accuracy, probability = as_accuracy(accuracy), as_probability(probability)
    L, variance = float(symbols.L.max()), float(symbols.sigma2)
    if variance > 0 and problem.sample is None:
        raise ValueError(
            "two_phase draws fresh samples to judge its runs. Pass sample= to Problem."
        )
    if variance > 0 and not symbols.inner_product:
        raise NoBoundError(
            "two_phase relies on mini-batches, which lower the noise only if every norm comes "
            "from an inner product. Use Simplex() in place of Entropy(), for example."
        )
    count = math.ceil(1 - math.log2(probability))
    samples = 32 * count * variance / probability / accuracy
    if samples > _MOST_SAMPLES:
        raise ValueError(
            f"Judging each run would take {samples:.3g} samples, beyond the limit of "
            f"{_MOST_SAMPLES:.3g}. Ask for a larger accuracy or probability."
        )
    length = max(1, math.ceil(min(32 * symbols.b * L * float(symbols.Delta) / accuracy, 1e300)))
    batch_size = math.ceil(16 * variance / accuracy)
    ends, stepsizes = stage_ends([length] * count), np.full(count, 1 / L)
    rule = Runs(ends, stepsizes, accuracy, probability, max(1, math.ceil(samples)))
    size = batch_size if batch_size > 1 else None
    return TwoPhase(
        problem, "two_phase", MiniBatch.of(size), rule, Uniform(symbols.b), x0=symbols.x0
    )


class Contest(NamedTuple):
    """The raw key for the stops and the fresh samples, this run's stop, and the least score."""

    seed: jax.Array
    stop: jax.Array
    score: jax.Array


class Runs(Stages):
    """Runs of equal length, each with all its weight on one random step."""

    accuracy: float
    probability: float
    num_samples: int
    uses_sigma = True

    def schedule(self, clock: Stage, k: jax.Array) -> tuple[Step, Stage]:
        return Step(clock.stepsize, (k == clock.extra.stop).astype(float)), clock

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        raise NoBoundError("two_phase bounds a tail, not the mean. Use tail_bound.")

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> dict[str, float]:
        if num_steps < self.exact_ends[-1] or probability < self.probability:
            raise NoBoundError(
                f"These runs earn a bound after {self.exact_ends[-1]} steps, at a probability of "
                f"{self.probability:g} or more. For another, pass it to two_phase."
            )
        return {"stages": self.accuracy}


class TwoPhase(Staged):
    """A method whose stages are independent runs, and whose error is `|P|^2`."""

    rule: Runs

    @property
    def batch_size(self) -> int | None:
        """How many samples each step averages; None for single samples."""
        return self.mini_batch.size

    @property
    def num_validation_samples(self) -> int:
        """How many whole gradients judge each run's output."""
        return int(self.rule.num_samples)

    def first_extra(self, key: jax.Array, x: PyTree) -> Contest:
        seed = jax.random.bits(key, (2,), jnp.uint32)
        return Contest(seed, jnp.zeros((), int), jnp.array(jnp.inf, float))

    def _keys(self, clock: Stage) -> jax.Array:
        key = jax.random.wrap_key_data(clock.extra.seed, impl="threefry2x32")
        return jax.random.split(jax.random.fold_in(key, clock.number))

    def open(self, clock: Stage) -> tuple[PyTree, Stage]:
        length = self.rule.end(jnp.int32(0))
        stop = clock.number.astype(int) * length + 1 + uniform_below(self._keys(clock)[0], length)
        return self.first_point(), clock._replace(extra=clock.extra._replace(stop=stop))

    def conclude(self, clock: Stage, result: PyTree) -> Stage:
        grad = self._mean_gradient(result, self._keys(clock)[1])
        score = self._squared(result, grad).astype(float)
        # A NaN wins, and spoils the output, so that the status tells of it.
        result = jax.tree.map(lambda x: jnp.where(jnp.isfinite(score), x, jnp.nan), result)
        score = jnp.where(jnp.isfinite(score), score, -1)
        wins = score < clock.extra.score
        best = jax.tree.map(lambda new, old: jnp.where(wins, new, old), result, clock.best)
        contest = clock.extra._replace(score=jnp.minimum(score, clock.extra.score))
        return clock._replace(best=best, extra=contest)

    def _mean_gradient(self, x: PyTree, key: jax.Array) -> PyTree:
        problem, count = self.problem, self.rule.num_samples
        if problem.sample is None:
            return oracle_gradient(problem.oracle, problem.blocks, x, None)
        sample, leaves = problem.sample, jax.tree.leaves(x)

        def add(number: jax.Array, sums: list[Sum]) -> list[Sum]:
            grad = oracle_gradient(
                problem.oracle, problem.blocks, x, sample(jax.random.fold_in(key, number))
            )
            pairs = zip(sums, jax.tree.leaves(grad), strict=True)
            return [total.add(leaf.astype(total.high.dtype)) for total, leaf in pairs]

        zeros = [Sum.zeros(leaf.shape, working_dtype(leaf.dtype)) for leaf in leaves]
        sums = lax.fori_loop(0, count, add, zeros)
        means = [total.high / jnp.asarray(count, total.high.dtype) for total in sums]
        return jax.tree.unflatten(jax.tree.structure(x), means)

    def _squared(self, x: PyTree, grad: PyTree) -> jax.Array:
        stepsize = take(self.rule.stepsizes, 0)
        return squared_projected_gradients(self.problem, x, grad, stepsize).sum()

    def error_at(self, state: State, x: PyTree) -> jax.Array:
        return self._squared(x, self.problem.exact_gradient(x))
