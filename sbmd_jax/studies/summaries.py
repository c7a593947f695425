"""What the tables of studies, comparisons and sweeps say about their errors."""

from collections.abc import Collection
from typing import Any, cast

import numpy as np

from sbmd_jax.kernel.status import Status
from sbmd_jax.reports import estimates, tables


def seeds(count: int) -> str:
    return f"{count:,} seed{'s' * (count != 1)}"


def caption(num_seeds: int, confidence: float) -> str:
    return f"{seeds(num_seeds)}, {100 * confidence:g}% intervals."


def failures(status: Status) -> list[str]:
    """A line for each way in which runs failed."""
    kinds, counts = np.unique(status.code[~status.ok], return_counts=True)
    return [
        f"{count:,} of {status.code.size:,} runs failed, and count as infinite errors. {message}"
        for count, message in zip(counts, Status(cast(Any, kinds)).message, strict=True)
    ]


def heavy_tail_note(errors: np.ndarray, num_steps: np.ndarray) -> str | None:
    """A caution if a few seeds carry the mean of some column of `errors`."""
    heavy = num_steps[estimates.heavy_tailed(errors)]
    if not len(heavy):
        return None
    horizons = ", ".join(tables.counts(heavy))
    return (
        f"The errors have a heavy tail at {horizons} steps, so the mean's standard error and "
        "intervals are unreliable. Those of quantile and tail still hold."
    )


def rounding_note(errors: np.ndarray, num_steps: np.ndarray, spacing: float) -> str | None:
    """A caution if some column's mean is lost in the `spacing` of the floats at the optimum."""
    with np.errstate(invalid="ignore", over="ignore"):
        lost = abs(errors.mean(axis=0)) < 2 * spacing
    # Only a difference from the optimum lies on the grid of the floats just below it.
    if not lost.any() or (errors[:, lost] % (spacing / 2)).any():
        return None
    horizons = ", ".join(tables.counts(num_steps[lost]))
    return (
        f"The errors at {horizons} steps are mostly rounding, since floats near the optimum lie "
        f"{spacing:.2g} apart. Use float64 (jax_enable_x64), or an objective whose minimum is 0."
    )


def broken_bound_note(
    errors: np.ndarray, num_steps: np.ndarray, bound: np.ndarray | None
) -> str | None:
    """A caution if the runs contradict the bound on their mean."""
    if bound is None or not len(broken := num_steps[estimates.mean_exceeds(errors, bound)]):
        return None
    horizons = ", ".join(tables.counts(broken))
    return (
        f"The mean error exceeds its bound at {horizons} steps. Unless that is rounding, a "
        "constant or the optimum is wrong. On an unbounded set, no finite M may hold."
    )


def unequal_costs(studies: Collection[Any]) -> float | None:
    """The largest ratio of costs among studies that take equal steps, if it is not one."""
    known = [study.num_passes for study in studies if study.num_passes is not None]
    if len(known) < len(studies) or len({tuple(study.num_steps) for study in studies}) > 1:
        return None
    ratio = float((np.max(known, axis=0) / np.min(known, axis=0)).max())
    return ratio if ratio > 1.01 else None


def cost_note(ratio: float | None) -> list[str]:
    if ratio is None:
        return []
    return [
        f"The steps are equal, but their costs differ by up to {ratio:.3g}x. For equal work, "
        "use num_passes."
    ]


def cost_caption(ratio: float | None) -> str:
    return "" if ratio is None else f"equal steps, but costs differ by {ratio:.3g}x"
