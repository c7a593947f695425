"""The outer loop: check the duality gap, choose a working set, and improve its blocks."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sbmd_jax.solver.columns import Columns
from sbmd_jax.solver.newton import polish
from sbmd_jax.solver.quadratic import Quadratic
from sbmd_jax.solver.steps import Stepper

ROUNDING = float(np.finfo(float).eps)
#: The fewest zero blocks that join a working set.
_NEWCOMERS = 64
#: Passes of block steps between Newton steps, and the most such spells in a round.
_PASSES, _SPELLS = 24, 3
#: Rounds without progress after which the solver gives up.
_PATIENCE = 50


class Assessment(NamedTuple):
    """A point's objective, a lower bound on the minimum, and each block's urge to leave zero.

    The urge is positive for a zero block that should move, and infinite for one that is in use.
    """

    objective: float
    lower: float
    urges: np.ndarray


class Fit(Protocol):
    """A model with its current point."""

    columns: Columns
    #: Whether `approximate` is exact.
    is_quadratic: bool

    def assess(self) -> Assessment: ...

    def negligible(self, objective: float) -> float:
        """A gap that is enough whatever the tolerance, since a minimum of 0 has no relative gap."""
        ...

    def approximate(self, blocks: np.ndarray) -> Quadratic:
        """The second-order model at the current point, on these blocks."""
        ...

    def move(self, quadratic: Quadratic, weights: np.ndarray) -> None:
        """Go as far towards these weights of the working set as lowers the objective."""
        ...

    def answer(self) -> tuple[np.ndarray, float]:
        """The weights and the intercept in the units of the data."""
        ...


def iterate(
    fit: Fit,
    tolerance: float,
    max_steps: int,
    random: np.random.Generator,
    report: Callable[[int, float], None],
) -> tuple[str, np.ndarray]:
    """Improve `fit` in place, and call `report(steps, relative gap)` after each round.

    Returns:
        The status, and the steps, objective and gap at the start and after each round.
    """
    stepper = Stepper(fit.columns.matrix, fit.columns.size, random)
    history: list[tuple[int, float, float]] = []
    steps, lower, idle = 0, -np.inf, 0
    best_objective = best_gap = np.inf
    while True:
        objective, bound, urges = fit.assess()
        lower = max(lower, bound)
        gap = max(objective - lower, 0) + 8 * ROUNDING * abs(objective)
        history.append((steps, objective, gap))
        report(steps, gap / abs(objective) if objective else 0.0)
        wanted = max(tolerance * (abs(objective) - gap), fit.negligible(objective))
        idle += 1
        if gap < 0.99 * best_gap or objective < best_objective - 1e-4 * gap:
            idle, best_objective, best_gap = 0, min(objective, best_objective), min(gap, best_gap)
        if gap <= wanted or steps >= max_steps or idle > _PATIENCE:
            status = (
                "converged" if gap <= wanted else "stalled" if steps < max_steps else "max_steps"
            )
            if not steps:
                stepper.prepare()
            return status, np.array(history)
        # With an exact model only missing blocks call for another round, so more are let in.
        newcomers = max(_NEWCOMERS, len(urges) // 32 if fit.is_quadratic else 0)
        blocks, complete = _working_set(urges, newcomers)
        quadratic = fit.approximate(blocks)
        # Accuracy is wasted while blocks are missing, or on a model that is only approximate.
        finest = 1e-2 if not complete else 1e-12 if fit.is_quadratic else 1e-3
        reduction = min(max((wanted / gap) ** 2, finest), 1e-2)
        weights, taken = _minimise(quadratic, stepper, reduction, max_steps - steps)
        fit.move(quadratic, weights)
        steps += taken


def _working_set(urges: np.ndarray, newcomers: int) -> tuple[np.ndarray, bool]:
    """The blocks in use and the most eager others, and whether that is all that want to move."""
    used = int(np.count_nonzero(urges == np.inf))
    count = used + max(used, newcomers)
    if count >= len(urges):
        return np.arange(len(urges)), True
    order = np.argpartition(-urges, count)
    return np.sort(order[:count]), bool(urges[order[count]] <= 0)


def _minimise(
    quadratic: Quadratic, stepper: Stepper, reduction: float, budget: int
) -> tuple[np.ndarray, int]:
    """Weights at which the squared moves have shrunk by `reduction`, and the steps taken."""
    terms, steps = quadratic.terms, 0
    weights, product = terms.start, np.zeros_like(terms.curvature)
    before = quadratic.violation()
    goal = reduction * before
    for _ in range(_SPELLS):
        limit = min(_PASSES * len(weights), budget - steps)
        weights, taken, moved = stepper.advance(
            terms, weights, product, quadratic.stepsizes, limit, goal
        )
        steps += taken
        if moved <= goal or steps == budget:
            break
        if moved >= before or moved * (moved / before) ** 2 > goal:  # too slow for two more spells
            weights = polish(quadratic, weights)
        before = moved
        product = quadratic.product(weights - terms.start)
    return weights, steps


def line_search(derivative: Callable[[float], float]) -> float:
    """A step in [0, 1] that lowers a convex function enough: 1 if that is safe.

    Derivatives stay accurate near the minimum, where differences of values are lost to rounding.
    """
    initial = derivative(0.0)
    if not initial < 0:
        return 0.0

    def slope(step: float) -> float:  # tilted, so that a step ends where the function turns flat
        return derivative(step) - 1e-3 * initial

    end = slope(1.0)
    if end <= 0 or end + slope(0.5) <= 0:
        return 1.0
    high = 1.0
    while slope(high / 16) > 0:
        high /= 16
    low = high / 16
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (low, middle) if slope(middle) > 0 else (middle, high)
    return low
