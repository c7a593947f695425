"""Which methods a problem gets, and what comes of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbmd_jax._base.matrices import Matrix, entries
from sbmd_jax.fit.solver import diagnosis
from sbmd_jax.fit.solver.design import Design, LinearTask
from sbmd_jax.fit.solver.dual import DualFit
from sbmd_jax.fit.solver.linear import LinearFit
from sbmd_jax.fit.solver.losses import Hinge, Logistic
from sbmd_jax.fit.solver.portfolio import PortfolioFit
from sbmd_jax.fit.solver.quasi_newton import QuasiNewton
from sbmd_jax.fit.solver.rounds import Rounds
from sbmd_jax.fit.solver.working_set import Approximable, WorkingSet

#: Stored values from which a special method pays.
LARGE = 20_000

#: Weights, and the intercept if that is known.
Start = tuple[np.ndarray, float | None]

_NOT_UNIQUE = "it fits the data perfectly, so other weights may do as well. Add a penalty."


class Answer(NamedTuple):
    status: str
    weights: np.ndarray
    intercept: float
    remark: str = ""  # the cause of a stall, or a caveat
    exponent: int = 0  # the user's objective is the recorded one times `4 ** exponent`
    default_l1: float = 0.0


def fit_portfolio(
    X: Matrix, shares: np.ndarray, start: Start | None, rounds: Rounds, random: np.random.Generator
) -> Answer:
    fit = PortfolioFit(X, shares)
    if start is not None:
        fit.start_at(*start)
    status = _by_working_sets(fit, rounds, random)
    remark = ""
    if status == "stalled":
        gap = rounds.history[-1][2]
        remark = diagnosis.PRECISION if gap < 1e-9 else "Allow a larger tolerance."
    return Answer(status, *fit.answer(), remark)


def fit_linear(
    task: LinearTask,
    start: Start | None,
    rounds: Rounds,
    random: np.random.Generator,
    name: Callable[[int], str],
) -> Answer:
    """`name(j)` names a column in a message."""
    large = entries(task.X).size >= LARGE
    slopes = None
    if large and task.loss is Hinge and 1e-100 < task.l2 < 1e100 and start is None:
        dual = DualFit(task, random)
        if dual.suits:
            status = rounds.run(dual, dual.improve)
            if status != "stalled":
                return Answer(status, *dual.answer())
            start = dual.answer()
            slopes = dual.slopes()

    design = Design(task)
    fit = LinearFit(design, rounds.tolerance)
    if start is not None:
        fit.start_at(*start)
    if slopes is not None and isinstance(fit.loss, Hinge):
        fit.loss.centre = slopes
    status = "stalled"
    is_smooth = task.loss is Logistic and task.l2 > 0 and not design.l1.any()
    if large and is_smooth and not sparse.issparse(task.X):
        status = rounds.run(fit, QuasiNewton(fit).improve)
    if status == "stalled":
        status = _by_working_sets(fit, rounds, random)

    _, objective, gap = rounds.history[-1]
    remark = ""
    if status == "stalled":
        remark = diagnosis.cause_of_stall(fit, gap, name)
    elif fit.negligible(objective) or not objective:
        if not task.l2 and not design.l1.all():
            remark = _NOT_UNIQUE[0].upper() + _NOT_UNIQUE[1:]
    elif task.loss is Logistic and (count := diagnosis.separated_rows(fit)):
        remark = f"In {count:,} of {len(task.y):,} rows {_NOT_UNIQUE}"
    return Answer(status, *fit.answer(), remark, design.exponent, design.default_l1)


def _by_working_sets(fit: Approximable, rounds: Rounds, random: np.random.Generator) -> str:
    method = WorkingSet(fit, random)
    status = rounds.run(fit, method.improve)
    if not rounds.steps:
        method.stepper.prepare()
    return status
