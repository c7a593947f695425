"""What the tables of studies, comparisons and sweeps say about their errors.

A `study` here is a `Study`, whose module imports this one.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, cast

import numpy as np

from sbmd_jax.kernel.status import Status
from sbmd_jax.reports import estimates, tables
from sbmd_jax.reports.estimates import Estimate


def seeds(count: int) -> str:
    return f"{count:,} seed{'s' * (count != 1)}"


def caption(num_seeds: int, confidence: float) -> str:
    return f"{seeds(num_seeds)}, {100 * confidence:g}% intervals."


def failed(studies: Collection[Any]) -> str:
    """The end of a title, if any runs failed."""
    count = sum(int(study.num_failed.sum()) for study in studies)
    return f"; {count:,} failed run{'s' * (count != 1)}" if count else ""


def work_columns(
    studies: Sequence[Any], unit: str, costs: bool, *, latex: bool = False, pick: Any = slice(None)
) -> dict[str, list[str]]:
    """The steps of each study, horizon by horizon, and with `costs` the passes and any epochs."""

    def column(name: str) -> np.ndarray:
        return np.column_stack([getattr(study, f"num_{name}")[pick] for study in studies]).ravel()

    columns = {"steps": tables.counts(column("steps"))}
    if costs and all(study.num_passes is not None for study in studies):
        units = ["passes", "epochs"] if shows_epochs(studies, unit) else ["passes"]
        if latex:  # A page has no room for both.
            units = ["epochs" if unit == "epochs" else "passes"]
        for name in units:
            columns[name] = tables.amounts(column(name), latex=latex)
    return columns


def shows_epochs(studies: Collection[Any], unit: str) -> bool:
    """Whether epochs were asked for, or else differ from passes, which are mistaken for them."""
    if any(study.num_epochs is None for study in studies):
        return False
    return unit == "epochs" or any((s.num_epochs != s.num_passes).any() for s in studies)


def budget(studies: Collection[Any], column: int, amount: float, unit: str) -> str:
    """The work that these studies share at one horizon, in words."""
    words = f"after {tables.amounts([amount])[0]} {unit}"
    if unit == "passes" and shows_epochs(studies, unit):
        epochs = [study.num_epochs[column] for study in studies]
        if max(epochs) < 1.01 * min(epochs):
            words += f" ({tables.amounts([max(epochs)])[0]} epochs)"
    return words


def last_columns(study: Any, write: Callable[[np.ndarray], list[str]]) -> dict[str, list[str]]:
    title = "bound (estimated)" if study.bound_estimated else "bound"
    bounds = {} if study.bound is None else {title: write(study.bound)}
    return bounds | {"failed": tables.counts(study.num_failed)}


def notes_of(study: Any) -> list[str]:
    """The lines below a study's table."""
    lines = [_rate_note(study)] if study.measure == "error" else []
    if study.bound_reason is not None:
        where = "" if study.bound is None else " at some horizons"
        lines.append(f"No bound{where}: {study.bound_reason}")
    if study.bound is not None and study.tail_bound_reason is not None:
        lines.append(f"No tail bound: {study.tail_bound_reason}")
    cautions = [note for note in cautions_of(study) if note not in "".join(lines)]
    return [*lines, *cautions, *failures(study.status)]


def fitted_rate(study: Any) -> Estimate:
    """The study's rate. Raises ValueError if it has none, or if a power law does not fit."""
    rate = study.rate()
    if not estimates.follows_power_law(study.num_steps, study.errors, rate.value):
        raise ValueError("The mean errors do not follow a power law.")
    return rate


def _rate_note(study: Any) -> str:
    try:
        rate = fitted_rate(study)
    except ValueError as error:
        return f"No fitted rate: {error}"
    line = f"Fitted rate: N^{rate.value:.3f} (95% interval {rate.low:.3f} to {rate.high:.3f})"
    if study.bound is not None and (study.bound > 0).all():
        slope = estimates.slope_weights(study.num_steps) @ np.log(study.bound)
        line += f"; the bound's is N^{slope:.3f}"
    if (ends := estimates.end_slopes(study.num_steps, study.errors)) is not None:
        line += f"\nThe curve bends: its slope goes from {ends[0]:.2f} to {ends[1]:.2f}."
    return line


def cautions_of(study: Any) -> list[str]:
    """The reasons to doubt its means or its bounds."""
    heavy = heavy_tail_note(study.errors, study.num_steps)
    broken = broken_bound_note(study.errors, study.num_steps, study.bound)
    rounded = rounding_note(study.errors, study.num_steps, study.spacing)
    return [note for note in (heavy, broken, rounded) if note is not None]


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
