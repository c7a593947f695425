"""What a table's columns are for: labelling rows, the target, or the prices of assets."""

import re

import numpy as np

from sbmd_jax.fit.data.cells import are_dates, fold, is_word
from sbmd_jax.fit.data.clocks import counts_time
from sbmd_jax.fit.data.columns import ColumnFinder
from sbmd_jax.fit.data.dataset import listing
from sbmd_jax.fit.data.grid import Grid

_INDEX_NAME = re.compile(
    r"(?i:#|idx|index|row|row[ ._]?(id|names?|number)|unnamed: 0(\.\d)?|\.\.\.1)"
    r"|(?i:(.*[ ._-])?(uu)?id|id[ ._-].*)|.*[a-z]I[dD]"
)
_DATE_NAME = re.compile(r"date|datetime|timestamp")
_PERIOD_NAME = re.compile(r"(?<![a-z])(date|datum|fecha|day|week|month|period|time)(?![a-z])")
_DAY_NUMBER = re.compile(r"[2-5]\d{4}|(19|20)\d\d[01]\d([0-3]\d)?")  # as in Excel, or 20240131
_TARGET_NAME = re.compile(r"targets?|labels?")
_LIKELY_TARGET_NAME = re.compile(r"targets?|labels?|y|class|outcome|response")
#: The parts of a market quote. Of two in a name, as with the ticker LOW, the first counts.
_QUOTE_FIELDS = ("volume", "adj close", "adjusted", "close", "high", "open", "low")


def bookkeeping(grid: Grid, *, portfolio: bool) -> dict[int, str]:
    """The columns that label rows and measure nothing, with what each holds."""
    kinds = {}
    for j in range(len(grid.columns)):
        name = "" if grid.names is None else grid.names[j]
        if _holds_dates(grid, j, fold(name)):
            kinds[j] = "dates"
        elif not name and _is_empty(grid, j):
            kinds[j] = "nothing"
        elif grid.names is not None and j == 0 and not name:
            if _are_labels(grid, j) or _are_resampled_rows(grid, j):
                kinds[j] = "row labels"
        elif _INDEX_NAME.fullmatch(name) and _are_labels(grid, j) and _are_distinct(grid, j):
            kinds[j] = "row labels"
        if portfolio and j not in kinds and counts_time(grid, j):
            kinds[j] = "times"
    return kinds


def note_columns(
    grid: Grid,
    columns: ColumnFinder,
    aside: dict[int, str],
    used: set[int | None],
    notes: list[str],
) -> None:
    for kind in sorted(set(aside.values())):
        if names := [columns.names[j] for j in aside if aside[j] == kind and j not in used]:
            notes.append(f"Left out column {listing(names)}, which holds {kind}.")
    first = columns.names[0]
    # R calls a column of row names X when it reads its own file again.
    if 0 in used and (len(grid.lines) >= 10 or first == "X") and (_rises(grid, 0) > 0).all():
        notes.append(
            f"Column {first!r} only counts upwards. If it is an index, leave it out with --ignore."
        )
    elif 0 in used and grid.names is not None and not grid.names[0]:
        notes.append("The first column has no name. If it is an index, pass --ignore 1.")


def named_target(columns: ColumnFinder, free: list[int], notes: list[str]) -> int | None:
    """A column that its name makes the target in place of the last free one."""
    names = {j: fold(str(columns.names[j])) for j in free}
    likely = [j for j in free if _LIKELY_TARGET_NAME.fullmatch(names[j])]
    if not likely or likely[0] == free[-1]:
        return None
    is_plain = bool(_TARGET_NAME.fullmatch(names[likely[0]]))
    if free[-1] in likely and not is_plain:
        return None
    name = columns.names[likely[0]]
    if len(likely) == 1 and is_plain:
        notes.append(
            f"Column {name!r} is taken as the target, for its name. --target picks another."
        )
        return likely[0]
    last = columns.names[free[-1]]
    notes.append(f"The target is the last column, {last!r}. If it is {name!r}, pass --target.")
    return None


def assets(columns: ColumnFinder, chosen: np.ndarray, notes: list[str]) -> np.ndarray:
    """Of columns that quote open, close, volume and the like, the closing prices."""
    by_field: dict[str | None, list[int]] = {}
    for j in chosen:
        words = " ".join(re.findall(r"[a-z]+", fold(str(columns.names[j]))))
        found = (field for field in _QUOTE_FIELDS if f" {field} " in f" {words} ")
        by_field.setdefault(next(found, None), []).append(j)
    closes = next((by_field[field] for field in _QUOTE_FIELDS[1:4] if field in by_field), [])
    fields = [field for field in by_field if field is not None]
    if "volume" not in fields and len(fields) < (2 if closes else 3):
        return chosen
    if len(closes) < 2 or None in by_field:
        names = listing(columns.names[j] for field in fields for j in by_field[field])
        raise ValueError(
            f"the columns {names} are parts of a quote, and not assets. A portfolio needs one "
            "column of prices for each asset. Name those with --features."
        )
    notes.append(
        f"Only the closing prices are used: {listing(columns.names[j] for j in closes)}. "
        "--features picks others."
    )
    return np.array(closes)


def _holds_dates(grid: Grid, j: int, name: str) -> bool:
    if _DATE_NAME.fullmatch(name) or (grid.is_text(j) and are_dates(grid.text(j).levels[:1000])):
        return True
    if not _PERIOD_NAME.search(name):
        return False
    if grid.is_text(j):
        return all(map(_DAY_NUMBER.fullmatch, grid.text(j).levels))
    return all(_DAY_NUMBER.fullmatch(f"{value:.15g}") for value in grid.columns[j])


def _is_empty(grid: Grid, j: int) -> bool:
    could_be = grid.is_text(j) or np.isnan(grid.columns[j]).all()
    return bool(could_be) and not any(map(str.strip, grid.text(j).levels))


def _are_resampled_rows(grid: Grid, j: int) -> bool:
    """R names the copies of its row 4 as 4.1, 4.2 and so on."""
    values = grid.columns[j]
    if grid.is_text(j) or not _are_distinct(grid, j):
        return False
    return bool(np.isin(np.floor(values * 1.0), values).all())


def _are_labels(grid: Grid, j: int) -> bool:
    """Whether a column has only words and whole numbers, however those are written."""
    if grid.is_text(j):
        cells = grid.text(j).levels[:1000]
        return all(re.fullmatch(r"\s*\d+([.,]0*)?\s*", cell) or is_word(cell) for cell in cells)
    values = grid.columns[j]
    return bool(((values >= 0) & (values == np.floor(values * 1.0))).all())


def _are_distinct(grid: Grid, j: int) -> bool:
    distinct = grid.text(j).levels if grid.is_text(j) else np.unique(grid.columns[j])
    return len(distinct) == len(grid.lines)


def _rises(grid: Grid, j: int) -> np.ndarray:
    """The steps between the whole numbers of a column, or a zero if it holds anything else."""
    if grid.is_text(j) or len(grid.lines) < 2 or not _are_labels(grid, j):
        return np.zeros(1)
    with np.errstate(invalid="ignore"):
        return np.diff(grid.columns[j].astype(float))
