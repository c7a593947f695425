"""Why a linear fit has stalled, or has no unique answer."""

from collections.abc import Callable

import numpy as np

from sbmd_jax.fit.solver import columns
from sbmd_jax.fit.solver.design import intercept_change
from sbmd_jax.fit.solver.linear import LinearFit
from sbmd_jax.fit.solver.newton import LARGEST_HESSIAN, polish

#: The logistic loss is flat, to about six digits, beyond this margin.
_CERTAIN = 12.0

PRECISION = "That is as close as float64 can certify for this data. Allow a larger tolerance."
UNKNOWN = "Allow a larger tolerance, or raise a penalty."


def cause_of_stall(fit: LinearFit, gap: float, name: Callable[[int], str]) -> str:
    """A sentence and a remedy. `gap` is in the fit's units, and `name(j)` names a column."""
    if fit.latest.rounding > gap / 4:
        return (
            "A column or the target lies so far from zero, for its spread, that float64 cannot "
            "hold the intercept exactly enough. Subtract its mean."
        )
    if gap < 1e-11 * fit.latest.objective:
        return PRECISION
    involved = np.flatnonzero(fit.grouping.spread(fit.latest.violations > 0))
    if not fit.is_quadratic and (column := _dwarfed(fit, involved)) is not None:
        return (
            f"A few values in column {name(column)} are over 1e8 times the rest. If they stand for "
            "missing values, drop those rows."
        )
    if (dependent := _nearly_dependent(fit, involved)).size:
        names = ", ".join(name(j) for j in dependent[:8]) + ", ..." * (len(dependent) > 8)
        return (
            f"The columns {names} are nearly dependent, and the penalty is too small to settle "
            "them. Remove one of them, or raise a penalty."
        )
    if fit.negligible(1e-6 * fit.latest.objective):  # the residuals are near the data's rounding
        return PRECISION
    return UNKNOWN


def _dwarfed(fit: LinearFit, chosen: np.ndarray) -> int | None:
    """A column whose largest value is far above its median one."""
    matrix = columns.pick(fit.matrix, chosen)
    for k in np.flatnonzero(columns.largest(matrix) > 1e8 * columns.smallest(matrix)):
        sizes = np.abs(matrix[[k]].T @ np.ones(1))
        if sizes.max() > 1e8 * np.median(sizes[sizes > 0]):
            return int(chosen[k])
    return None


def _nearly_dependent(fit: LinearFit, chosen: np.ndarray) -> np.ndarray:
    """The columns of a combination that vanishes to six digits."""
    if not 1 < len(chosen) <= LARGEST_HESSIAN:
        return chosen[:0]
    quadratic = fit.design.quadratic(chosen, np.zeros(len(fit.z)), fit.loss.shares)
    scale = np.maximum(quadratic.diagonal, 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(quadratic.hessian() * scale * scale[:, None])
    return chosen[np.linalg.norm(vectors[:, values < 1e-12], axis=1) > 1e-3]


def separated_rows(fit: LinearFit) -> int:
    """How many rows a logistic model's unpenalised weights can push away without moving the rest.

    If there are any, the loss has no minimiser (Albert and Anderson, 1984).
    """
    design = fit.design
    free = np.flatnonzero((design.grouping.spread(design.l1) == 0) & (design.l2 == 0))
    certain = fit.loss.y * fit.z > _CERTAIN
    if not free.size or not certain.any():
        return 0
    z = columns.pick(fit.matrix, free).T @ fit.weights[free] + fit.intercept
    if not certain.all():
        # Take away the part of the predictions that the other rows pin down.
        curvature = fit.loss.shares * ~certain
        quadratic = design.quadratic(free, curvature * z, curvature)
        pinned = polish(quadratic, quadratic.start)
        z = z - quadratic.product(pinned) - intercept_change(quadratic, pinned, curvature * z)
    return int(np.count_nonzero(certain & (fit.loss.y * z > 1)))
