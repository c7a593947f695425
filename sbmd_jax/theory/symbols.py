"""A problem's constants in the form that the rules and the bounds use."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, eagerly, is_traced
from sbmd_jax.geometry.base import GeometryConstants
from sbmd_jax.geometry.overrides import divergence_of
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.sampling import Sampling

_Value = TypeVar("_Value")


class NoBoundError(ValueError):
    """No theorem gives a number here. The message names the hypothesis that is missing."""


class NoWeightError(NoBoundError):
    """No step of so short a run has both a size and a weight. A longer run may have a bound."""


class Symbols:
    """The symbols of the theorems, in float64 NumPy unless the problem is being traced.

    `Rule.bound` lists those that a user's rule may read.

    Args:
        problem: The problem.
        p: The chance that a step moves each block; uniform by default.
        batch_size: The number of samples in a mini-batch, if any.
        x0: The start, if it is not the minimiser of the mirror map.
        missing: The error to raise for a constant that the problem lacks.
        batch_sizes: `counts ->` the samples of the steps that follow them, if these vary.
            `batch_size` is then the least.
        sampling: How blocks are chosen; by default as in the paper.

    Attributes:
        b: The number of blocks.
        blocks_per_step: How many of them a step moves.
        epoch: The steps in which it moves b blocks. This takes the place of b in the step rules.
    """

    def __init__(
        self,
        problem: Problem,
        p: Any = None,
        batch_size: int | None = None,
        x0: PyTree = None,
        missing: type[ValueError] = ValueError,
        batch_sizes: Callable[[np.ndarray], np.ndarray] | None = None,
        sampling: Sampling | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be an instance of Problem, got {problem!r}.")
        self.problem = problem
        self.batch_size = batch_size
        self.batch_sizes = batch_sizes
        self.x0 = x0
        self.missing = missing
        self.sampling = Sampling() if sampling is None else sampling
        self.xp: Any = jnp if is_traced(problem, p, x0) else np
        self.b = problem.blocks.num_blocks
        # A zero gradient moves nothing, so a step on the touched blocks is one on all blocks.
        self.blocks_per_step = self.b if self.sampling.order == "touched" else self.sampling.size
        self.epoch = self.b if self.blocks_per_step == 1 else self.b / self.blocks_per_step
        self.p = self.array(self.blocks_per_step / self.b if p is None else p)
        self._kept: dict[Hashable, Any] = {}

    def kept(self, make: Callable[..., _Value], *arguments: Hashable) -> _Value:
        """`make(self, *arguments)`, computed once. Bounds at many probabilities share it so."""
        key = make, arguments
        if key not in self._kept:
            self._kept[key] = make(self, *arguments)
        return self._kept[key]

    def array(self, value: Any) -> Any:
        return (jnp if is_traced(value) else self.xp).asarray(value, float)

    def total(self, values: Any) -> Any:
        """The sum over the blocks."""
        return values.sum() if np.ndim(values) else self.b * values

    def over_p(self, values: Any) -> Any:
        """`values / p`, counting as zero the fixed blocks, which are never drawn."""
        drawn = self.p > 0
        return self.xp.where(drawn, values / self.xp.where(drawn, self.p, 1), 0)

    @property
    def crowding(self) -> int:
        """The factor on the variance and the scale of a step's noise, beside `1 / p`.

        The blocks of a set may err together, and an adaptive draw may have a smaller chance.
        """
        return self.blocks_per_step * self.sampling.stretch

    @property
    def rho(self) -> float:
        """One over the least probability, which takes the place of b in Algorithm 2's bounds."""
        return self.epoch if self.uniform else float(self.over_p(1.0).max())

    @property
    def saddle(self) -> bool:
        """Whether the error is the duality gap of a game."""
        return self.problem.constants.saddle and self.problem.measure is not None

    def has(self, name: str) -> bool:
        return getattr(self.problem.constants, name) is not None

    def _constant(self, name: str) -> Any:
        if not self.has(name):
            remedy = ", or choose stepsize= yourself" if self.missing is ValueError else ""
            raise self.missing(
                f"The constant {name} is missing. Pass constants=Constants({name}=...) "
                f"to Problem{remedy}."
            )
        return self.array(getattr(self.problem.constants, name))

    @cached_property
    def M(self) -> Any:
        return self._constant("M")

    @cached_property
    def L(self) -> Any:
        return self._constant("L")

    @cached_property
    def mu(self) -> Any:
        return self._constant("mu")

    @cached_property
    def sigma(self) -> Any:
        """The noise of a mini-batch, which averaging reduces only in inner-product norms."""
        name = "light_sigma" if self.has("light_sigma") and not self.has("sigma") else "sigma"
        if self.problem.sample is None and not self.has(name):
            return self.array(0.0)
        samples = (self.batch_size or 1) if self.inner_product else 1
        return self._constant(name) / samples**0.5

    @property
    def inner_product(self) -> bool:
        """Whether every block's norm comes from an inner product."""
        return all(family.geometry.inner_product for family in self.problem.blocks.families)

    @cached_property
    def M2(self) -> Any:
        """The sum of `M_i^2` over the blocks that are drawn."""
        return self.total(self.xp.where(self.p > 0, self.M**2, 0))

    @cached_property
    def sigma2(self) -> Any:
        return self.total(self.sigma**2)

    @cached_property
    def geometry(self) -> GeometryConstants:
        """D, Q, the diameter and Omega of each block."""
        return jax.tree.map(self.array, self.problem.blocks.geometry_constants())

    @property
    def D(self) -> Any:
        return self.geometry.D

    @property
    def Omega(self) -> Any:
        return self.geometry.Omega

    @property
    def diameter(self) -> Any:
        return self.geometry.diameter

    @cached_property
    def Q(self) -> Any:
        Q = self.geometry.Q.max()
        if not is_traced(Q) and np.isinf(Q):
            families = self.problem.blocks.families
            names = {type(family.geometry).__name__ for family in families}
            raise self.missing(
                "The strongly convex rules need a finite Q for every geometry, which fails for "
                f"{' or '.join(sorted(names))}. Use Simplex() or Entropy(floor=...), or a method "
                "that does not rely on strong convexity."
            )
        return Q

    @cached_property
    def Delta(self) -> Any:
        """A bound on the error of the start."""
        given = self._constant("Delta") if self.has("Delta") else None
        if given is not None and self.x0 is None:
            return given
        try:
            with eagerly():
                excess = (_start_error if given is None else _rise)(self.problem, self.x0)
        except ValueError as error:
            remedy = "Or pass Constants(Delta=...)."
            if self.x0 is not None:
                remedy = "Constants(Delta=...) describes the default start, not x0."
            raise self.missing(f"The error of the start is unknown. {error} {remedy}") from None
        return self.xp.maximum(self.array(excess), 0) + (0 if given is None else given)

    @property
    def start_term(self) -> float:
        """`(rho - 1) Delta`, for which a step on all blocks needs no Delta."""
        return (self.rho - 1) * self.Delta if self.rho > 1 else 0.0

    @property
    def uniform(self) -> bool:
        """Whether all blocks are known to be equally likely."""
        return not is_traced(self.p) and np.ptp(self.p) <= 1e-6 / self.b

    def require_uniform(self, theorem: str) -> None:
        if not self.uniform:
            raise NoBoundError(f"{theorem} needs uniform probabilities, so leave them out.")

    def require_plain(self, theorem: str) -> None:
        if not self.sampling.is_plain:
            raise NoBoundError(f"{theorem} is for one block a step, with order='random'.")

    def require_convex(self) -> None:
        if self.problem.constants.nonconvex:
            raise NoBoundError("This model is not convex, as the theorem needs. Use nonconvex.")

    def require_no_penalty(self, theorem: str, instead: str) -> None:
        if self.problem.blocks.penalised:
            raise NoBoundError(
                f"{theorem} takes no penalty. Use {instead} if f is smooth, or else add the "
                "penalty's subgradient to the oracle, and its bound to M."
            )

    @property
    def _given_V1(self) -> Any:
        """The constant V1, carried over to `x0` where the divergence is a squared distance."""
        V1 = self._constant("V1")
        if self.x0 is None:
            return V1
        with eagerly():
            apart = self.array(_divergences(self.problem.blocks, None, self.x0)).sum()
        return self.xp.where(self.geometry.Q.max() == 1, (V1**0.5 + abs(apart) ** 0.5) ** 2, np.inf)

    def reach(self, weights: Any = 1.0) -> Any:
        """The best known bound on `sum_i weights_i V_i(x_1, x*)`; infinite if there is none."""
        xp, problem = self.xp, self.problem
        if self.saddle:  # The gap tests every point, against two sequences (Theorem 9).
            return self.total(2 * weights * self.D)
        if problem.solution is not None:
            with eagerly():
                divergences = _divergences(problem.blocks, self.x0, problem.solution)
            return self.total(weights * xp.maximum(self.array(divergences), 0))
        best = self.total(weights * (self.D if self.x0 is None else self.Omega))
        if self.has("V1"):
            best = xp.minimum(best, xp.max(weights) * self._given_V1)
        measurable = problem.objective is not None and problem.optimum is not None
        carried = self.has("Delta") and (self.x0 is None or problem.objective is not None)
        if self.has("mu") and (carried or measurable):
            Q = self.geometry.Q.max()
            growth = xp.where(xp.isinf(Q), 1, Q) * self.Delta / self.mu * xp.max(weights)
            best = xp.where(xp.isinf(Q), best, xp.minimum(best, growth))
        return best

    def divergence(self, weights: Any = 1.0) -> float:
        """`reach`, where a bound needs it to be finite. With no weights this is V1."""
        reach = float(self.reach(weights))
        if np.isinf(reach):
            raise self.missing(
                "The divergence from the start to a solution is unknown, and the set does not "
                "bound it. Pass solution= to Problem, or Constants(V1=...)."
            )
        return reach

    def ideal_distance(self, weights: Any = 1.0) -> Any:
        """The free parameter Dt of the rules: `sqrt(reach)`, or 1 if that is unknown or zero."""
        reach = self.reach(weights)
        return self.xp.sqrt(self.xp.where(self.xp.isfinite(reach) & (reach > 0), reach, 1.0))


@jax.jit
def _start_error(problem: Problem, x0: PyTree) -> jax.Array:
    return problem.error(problem.blocks.start() if x0 is None else x0)


@jax.jit
def _rise(problem: Problem, x0: PyTree) -> jax.Array:
    return problem.value(x0) - problem.value(problem.blocks.start()).astype(float)


@jax.jit
def _divergences(blocks: Blocks, x0: PyTree, solution: PyTree) -> jax.Array:
    return blocks.map_blocks(
        lambda geometry, _, center, x: divergence_of(geometry, center, x.astype(center.dtype)),
        blocks.start() if x0 is None else x0,
        solution,
    )
