"""What can be read from a study's traces. A `study` is a `Study`, whose module imports this one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sbmd_jax._base.checks import require_number
from sbmd_jax.reports import estimates, tables
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.studies.epochs import NO_EPOCHS

#: What a curve can be drawn against.
UNITS = ("steps", "passes", "epochs", "seconds")
#: A printed table has a column for the first few metrics.
_MOST_COLUMNS = 3


def trace_of(study: Any, metric: str) -> np.ndarray:
    if not study.traces:
        raise ValueError("Nothing was traced. Pass trace_at= or trace= to record curves.")
    if metric not in study.traces:
        raise ValueError(f"metric must be one of {list(study.traces)}, got {metric!r}.")
    return study.traces[metric]


def curves_of(study: Any, metric: str) -> np.ndarray:
    """The trace of a metric that is a number, as seeds x points."""
    if (values := trace_of(study, metric)).ndim > 2:
        raise ValueError(f"{metric!r} has the shape {values.shape[2:]}. A curve needs a number.")
    return values


def axis_of(study: Any, x: str) -> np.ndarray:
    """The traced steps in this unit."""
    if x not in UNITS:
        raise ValueError(f"x must be 'steps', 'passes', 'epochs' or 'seconds', got {x!r}.")
    if (along := getattr(study, f"trace_{x}")) is not None:
        return along
    if x == "epochs":
        raise ValueError(f"This study has no epochs. {NO_EPOCHS} Use x='passes'.")
    raise ValueError("Only a finished study or comparison has timed its steps.")


def final_values(study: Any, metric: str) -> np.ndarray:
    """The metric at the end of each longest run. Like an error, it is infinite if that failed."""
    values, last = curves_of(study, metric)[:, -1], study.num_steps.max()
    if study.trace_steps[-1] != last:
        raise ValueError(
            f"The trace of {metric!r} ends at step {study.trace_steps[-1]:,}, before the runs do. "
            f"Add step {last:,} to trace_at."
        )
    return np.where(np.isfinite(values), values, np.inf).astype(float)


def mean_columns(studies: Sequence[Any], pick: Any = slice(None)) -> dict[str, list[str]]:
    """The means of the metrics that the studies share, horizon by horizon as in a table."""

    def ends(study: Any, name: str) -> bool:
        is_number = name in study.traces and study.traces[name].ndim == 2
        return is_number and study.trace_steps[-1] == study.num_steps.max()

    first = studies[0]
    names = [name for name in first.traces if name not in ("error", first.measure)]
    names = [name for name in names if all(ends(study, name) for study in studies)]
    traced = np.ravel((first.num_steps == first.num_steps.max())[pick])
    columns = {}
    for name in names[:_MOST_COLUMNS]:
        cells = tables.numbers([final_values(study, name).mean() for study in studies])
        columns[f"mean {name}"] = [cell if shown else "" for shown in traced for cell in cells]
    return columns


def steps_to(study: Any, accuracy: float, metric: str, x: str, confidence: float) -> Estimate:
    require_number("accuracy", accuracy, lambda level: ~np.isnan(level), "one number")
    reached, along = curves_of(study, metric) <= accuracy, axis_of(study, x)
    # Each seed's first point at the accuracy, or one more point at infinity.
    first = np.column_stack([reached, np.ones(len(reached), bool)]).argmax(axis=1)
    median, low, high = np.ravel(estimates.quantile(first[:, None].astype(float), 0.5, confidence))
    at = np.append(along, np.inf)
    # A run may have got there at any step since the point before.
    adjacent = np.append(np.diff(study.trace_steps, prepend=0) == 1, False)
    earliest = np.where(adjacent, at, np.append(0, along))
    return Estimate(
        float(at[int(median)]),
        float(earliest[int(max(low, 0))]),
        float(at[int(min(high, len(along)))]),
    )


def frame_columns(study: Any) -> dict[str, np.ndarray]:
    """The columns of a table with a row for each seed and point."""
    count, points = trace_of(study, "error").shape
    along = {"step": study.trace_steps, "passes": study.trace_passes}
    along |= {"seconds": study.trace_seconds}
    if "epochs" not in study.traces:  # A metric of that name keeps its column.
        along["epochs"] = study.trace_epochs
    columns = {"seed": np.repeat(np.arange(count), points)}
    columns |= {name: np.tile(x, count) for name, x in along.items() if x is not None}
    for name, values in study.traces.items():
        for index in np.ndindex(values.shape[2:]):
            title = f"{name}{list(index)}" if index else name
            columns[f"{title} (trace)" if title in columns else title] = values[
                :, :, *index
            ].ravel()
    return columns
