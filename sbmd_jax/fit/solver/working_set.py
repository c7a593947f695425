"""One round of proximal Newton on the blocks that matter.

References:
    Yuan, Ho and Lin (2012), An improved GLMNET for L1-regularized logistic regression.
"""

from functools import cached_property

import numpy as np

from sbmd_jax._base.matrices import entries
from sbmd_jax.fit.solver.linear import LinearFit
from sbmd_jax.fit.solver.newton import polish
from sbmd_jax.fit.solver.portfolio import PortfolioFit
from sbmd_jax.fit.solver.quadratic import Quadratic
from sbmd_jax.fit.solver.rounds import Assessment, Need
from sbmd_jax.fit.solver.steps import BlockSteps

#: The fewest zero blocks that join a working set.
_NEWCOMERS = 64
#: The fewest and the most passes of block steps between Newton steps.
_FEWEST_PASSES = 8
_MOST_PASSES = 24
#: The most such spells in a round.
_SPELLS = 3


#: A model that has a second-order approximation at its point, which is exact if `is_quadratic`.
Approximable = LinearFit | PortfolioFit


class WorkingSet:
    """Improves a model's point by block steps and Newton steps."""

    def __init__(self, fit: Approximable, random: np.random.Generator) -> None:
        self._fit = fit
        self._random = random

    @cached_property
    def stepper(self) -> BlockSteps:
        return BlockSteps(self._fit.matrix, self._random, grouped=not self._fit.grouping.is_single)

    def improve(self, assessment: Assessment, need: Need) -> int:
        fit = self._fit
        # With an exact model only missing blocks call for another round, so more are let in.
        newcomers = max(_NEWCOMERS, fit.grouping.count // 32 if fit.is_quadratic else 0)
        blocks, complete = _choose(assessment.violations, newcomers)
        quadratic = fit.approximate(blocks)
        # Accuracy is wasted while blocks are missing, or on a model that is only approximate.
        finest = 1e-2 if not complete else 1e-12 if fit.is_quadratic else 1e-3
        reduction = min(max((need.wanted / need.gap) ** 2, finest), 1e-2)
        weights, steps = self._minimise(quadratic, reduction, need.budget)
        fit.move(quadratic, weights)
        return steps

    def _minimise(
        self, quadratic: Quadratic, reduction: float, budget: int
    ) -> tuple[np.ndarray, int]:
        """Weights at which the moves have shrunk by `reduction`, and the steps taken."""
        price = _price_of_newton(quadratic)
        spell = int(np.clip(price, _FEWEST_PASSES, _MOST_PASSES)) * quadratic.grouping.count
        self.stepper.load(quadratic, quadratic.stepsizes)
        passes = self.stepper.passes(quadratic.start, min(spell, budget), reduction=reduction)
        steps = passes.steps
        before = passes.first_move
        goal = reduction * before
        for spells_left in reversed(range(_SPELLS)):
            weights = passes.weights
            move = passes.last_move
            if move <= goal or steps == budget:
                break
            too_slow = move >= before or move * (move / before) ** 2 > goal  # for two more spells
            if too_slow or price < _MOST_PASSES:
                weights = polish(quadratic, weights)
            before = move
            if spells_left:
                passes = self.stepper.passes(weights, min(spell, budget - steps), goal=goal)
                steps += passes.steps
        return weights, steps


def _price_of_newton(quadratic: Quadratic) -> float:
    """About how many passes take as long as forming and solving the Newton system."""
    used = np.count_nonzero(quadratic.start) or len(quadratic.start)
    work = 2e5 + used**2 * len(quadratic.curvature) / 100 + used**3 / 30
    return work / max(entries(quadratic.matrix).size, 1)


def _choose(violations: np.ndarray, newcomers: int) -> tuple[np.ndarray, bool]:
    """The blocks in use and the worst others, and whether that is all that should move."""
    used = int(np.count_nonzero(violations == np.inf))
    count = used + max(used, newcomers)
    if count >= len(violations):
        return np.arange(len(violations)), True
    order = np.argpartition(-violations, count)
    return np.sort(order[:count]), bool(violations[order[count]] <= 0)
