"""The columns of numbers that count time in a file of prices, where all others are assets."""

import re
from collections.abc import Collection

import numpy as np

from sbmd_jax.fit.data.cells import fold, is_number, number
from sbmd_jax.fit.data.grid import Grid

_CYCLE = r"quarter|month|week|day|hour|minute|seconds"  # These may start again.
#: A whole name, since "3 month" and "time deposit" are assets. So are the tickers T and MS.
_TIME_NAME = re.compile(
    rf"(?-i:ts?)|([\W_]*({_CYCLE}|year|date|time|stamp|period|epoch|unix)s?)+([\W_]+[mun]?s)?\W*",
    re.IGNORECASE,
)
_CASH_NAME = re.compile(r"cash|account|bank|bill|bond|deposit|fund|money|saving|risk|\brf\b")
#: 202401, 20240131, 31012024 or 1312024.
_DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?|[0-3]?\d[0-3]\d(19|20)\d\d")
_DAYS = (1, 7, *range(28, 32), *range(89, 93), 364, 365, 366)  # from one row to the next


def counts_time(grid: Grid, j: int) -> bool:
    """Whether a column is a clock. A cash account also only rises, but not as a calendar does."""
    name = _name(grid, j)
    values = _numbers(grid, j, 1000)
    values = values[np.isfinite(values)]
    steps = np.diff(np.sort(values))
    whole = not (steps % 1).any()
    if _TIME_NAME.fullmatch(name) and (whole or (_is_monotone(values) and not name.isupper())):
        return True  # DAY and YEAR are tickers too.
    if not steps.any() or _CASH_NAME.search(fold(name)):
        return False
    if all(_DIGITS.fullmatch(f"{value:.17g}") for value in values):
        return True
    first = values.min()
    step = np.median(steps)
    regular = steps.all() and (steps == step).mean() > 0.6  # which shows in shuffled rows too
    # Over a few rows a price may go 100, 101, 102 as well.
    calendar = whole and first > 1800 and (len(values) >= 5 or step == 1 or first > 1e8)
    long_enough = calendar or len(values) >= 10
    if not (step and long_enough and (regular or _is_monotone(values))) or _compounds(values):
        return False
    return bool(
        (whole and steps.all() and step in _DAYS)  # rows, years, or days from any origin
        or (first == 0 or np.isclose(first, step))  # time since the start, in any unit
        or (1800 < first < 2100 and step <= 1)  # years with a fraction
        or (first > 1800 and step < 2e-6 * first)  # days with a fraction: too slow for interest
        or first > 1e8  # Unix seconds, or a finer unit
    )


def dates_of(
    grid: Grid, aside: dict[int, str], assets: Collection[int], notes: list[str]
) -> np.ndarray | None:
    """The text that orders the rows. Of several clocks the slowest tells, as years beside days."""
    j = next((j for j in aside if aside[j] == "dates"), None)
    if j is not None and grid.is_text(j) and not is_number(grid.columns[j][0]):
        return np.asarray(grid.text(j).cells())
    clocks = []
    counts_down = False
    for j in aside.keys() - assets:
        values = _numbers(grid, j)
        changes = np.count_nonzero(np.diff(values))
        sortable = aside[j] == "times" and not re.search(_CYCLE, fold(_name(grid, j)))
        in_order = _is_monotone(values) and counts_time(grid, j)
        if aside[j] == "row labels":  # A frame keeps its index when it is sorted, either way round.
            counts_down |= bool(changes and in_order and values[0] > values[-1])
        elif changes and (aside[j] == "dates" or sortable or in_order):
            clocks.append((aside[j] != "dates", changes, -values.max(), j))
    if counts_down and not clocks:
        notes.append(
            "The row labels count down, but the first row is taken as the oldest. If they count "
            "time, give their column the name 'date'."
        )
    return np.char.mod("%.17g", _numbers(grid, min(clocks)[-1])) if clocks else None


def _name(grid: Grid, j: int) -> str:
    return "" if grid.names is None else grid.names[j].strip()


def _numbers(grid: Grid, j: int, rows: int | None = None) -> np.ndarray:
    cells = grid.columns[j][:rows]
    return np.array([number(c, grid.decimal) for c in cells] if grid.is_text(j) else cells, float)


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return not ((steps > 0).any() and (steps < 0).any())


def _compounds(values: np.ndarray) -> bool:
    """Whether compound interest explains the values far better than a straight line does."""
    ends = values[0], values[-1], len(values)
    off_line = np.abs(values - np.linspace(*ends)).max()
    return bool(values.min() > 0 and np.abs(values - np.geomspace(*ends)).max() < off_line / 2)
