"""Algorithm 1 on ever smaller sets, each of which very likely holds the solution."""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, take
from sbmd_jax._base.pytree import parameter
from sbmd_jax.extensions.stages import Stage, Staged, Stages, planning_symbols, stage_ends
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.overrides import mirror_step
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.orders import Uniform
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.algorithm1 import noise_scale
from sbmd_jax.theory.symbols import NoBoundError, Symbols
from sbmd_jax.theory.tails import as_accuracy, as_probability


def domain_shrinking(
    problem: Problem, accuracy: float, probability: float, *, x0: PyTree = None
) -> Staged:
    """Halve the error of a strongly convex f in stages. It needs `M`, `mu` and light tails.

    A stage that starts with an error of at most B runs Algorithm 1 within `sqrt(2 B / mu)` of its
    start in each block. After the last stage, `P(error > accuracy) <= probability`. That takes
    `O(b^2 max M_i^2 log(1 / probability) / (mu accuracy))` steps, with a constant so large that
    `strongly_convex` earns the same guarantee sooner.

    Args:
        problem: A problem without a penalty, on bounded sets with a quadratic mirror map.
        accuracy: The error to reach.
        probability: The chance of missing it.
        x0: The start; by default the minimiser of the mirror map.

    Returns:
        A method whose output changes at its `stage_ends`. Run it to the last of them.

    References:
        Ghadimi and Lan (2013). Optimal stochastic approximation algorithms for strongly convex
        stochastic composite optimization, II. SIAM Journal on Optimization 23(4).

    Examples:
        >>> import sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=1, block_size=1),
        ...     loss=lambda x, batch: ((x - 0.5) ** 2).sum() / 2,
        ...     constants=sbmd.Constants(M=2.0, mu=1.0, light_tails=True),
        ... )
        >>> method = sbmd.extensions.domain_shrinking(problem, accuracy=0.3, probability=0.05)
        >>> method.tail_bound(method.stage_ends[-1], 0.05)
        0.25
    """
    symbols = planning_symbols("domain_shrinking", problem, x0, None)
    accuracy, probability = as_accuracy(accuracy), as_probability(probability)
    symbols.require_no_penalty("domain_shrinking", "composite_restarts")
    for geometry in (family.geometry for family in problem.blocks.families):
        if geometry.stores_dual or not geometry.inner_product or symbols.geometry.Q.max() != 1:
            raise ValueError(
                "domain_shrinking has an exact prox only for quadratic mirror maps, such as those "
                "of Box, Ball and Simplex. Use strongly_convex, whose tail bound is better anyway."
            )
    noise_scale(symbols)
    b, M, mu = symbols.b, float(symbols.M.max()), float(symbols.mu)
    first_error = float(symbols.M2) / (2 * mu)
    with contextlib.suppress(NoBoundError):
        first_error = min(first_error, float(symbols.Delta))
    first_error = max(first_error, accuracy)

    count = next(j for j in itertools.count(1) if math.ldexp(first_error, -j) <= accuracy)
    level = math.log(2 * count) - math.log(probability)
    factor = math.sqrt(1 + level) + 4 * math.sqrt(3 * level)
    errors = np.ldexp(first_error, -np.arange(count))
    with np.errstate(over="ignore"):
        lengths = np.ceil(np.minimum(8 * (b * M * factor) ** 2 / mu / errors, 1e300))
    radii = np.sqrt(2 * errors / mu)
    stepsizes = radii / M / np.sqrt((1 + level) * lengths)
    rule = Shrinking(
        stage_ends(list(map(int, lengths))), stepsizes, radii, first_error, probability
    )
    return Shrunk(problem, "domain_shrinking", MiniBatch(), rule, Uniform(b), x0=symbols.x0)


class Shrinking(Stages):
    """Stages that each halve the error, except with an equal share of `probability`."""

    radii: chex.Array
    first_error: float
    probability: float

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        raise NoBoundError("domain_shrinking bounds a tail, not the mean. Use tail_bound.")

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> dict[str, float]:
        completed = self.completed(num_steps)
        risked = self.probability * (completed / len(self.ends))
        if probability < risked:
            raise NoBoundError(
                f"These stages may fail with probability {risked:g}. For a bound at "
                f"{probability:g}, pass that probability to domain_shrinking."
            )
        return {"stages": self.first_error / 2**completed}


class Shrunk(Staged):
    """Each stage keeps every block within the stage's radius of the previous output."""

    rule: Shrinking

    def open(self, clock: Stage) -> tuple[PyTree, Stage]:
        centers = self.problem.blocks.map_families(lambda _, __, block: block, clock.best)
        return clock.best, clock._replace(extra=centers)

    def within(self, clock: Stage) -> Problem:
        blocks, radius = self.problem.blocks, take(self.rule.radii, clock.number)
        families = tuple(
            family._replace(geometry=Nearby(family.geometry, centers, radius))
            for family, centers in zip(blocks.families, clock.extra, strict=True)
        )
        return self.problem._replace(blocks=blocks._replace(families=families))


class Nearby(Geometry):
    """The part of a set with a quadratic mirror map that is within `radius` of `center`.

    By duality its prox is the set's own, with the point pulled towards the centre and the step
    shortened by one factor. The distance grows with that factor, so bisection finds it.
    """

    whole: Geometry
    center: jax.Array = parameter(rank=None)
    radius: jax.Array = parameter()

    def map_per_block(self, block_rank: int, function: Callable[[Any], Any]) -> Self:
        whole = self.whole.map_per_block(block_rank, function)
        return self._replace(whole=whole, center=function(self.center))

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        def outside(point: jax.Array) -> jax.Array:
            return self.whole.norm(point - self.center) > jnp.asarray(self.radius, z.dtype)

        def refine(carry: Any) -> Any:
            width, share, best = carry
            trial = share + width
            pulled = self.center + trial * (z - self.center)
            point = mirror_step(self.whole, pulled, grad, trial * stepsize, None)
            far = outside(point)
            return width / 2, jnp.where(far, share, trial), jnp.where(far, best, point)

        free = mirror_step(self.whole, z, grad, stepsize, None)
        binds, half = outside(free), jnp.array(0.5, z.dtype)
        first = jnp.where(binds, half, 0), 0 * half, jnp.where(binds, self.center, free)
        return lax.while_loop(lambda c: c[0] > jnp.finfo(z.dtype).eps / 4, refine, first)[2]
