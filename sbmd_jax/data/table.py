"""CSV and its relatives: from cells to features and a target."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from sbmd_jax.data.cells import are_dates, decimal_mark, fold, is_missing, is_word, numbers
from sbmd_jax.data.columns import Columns, choose, follow
from sbmd_jax.data.dataset import Dataset, Name, Options, Parsed, listing
from sbmd_jax.data.layout import Grid, split

_INDEX_NAME = re.compile(r"|#|id|idx|index|row|row[ ._]?(id|names?|number)|unnamed: 0(\.\d)?")
_DATE_NAME = re.compile(r"date|datetime|timestamp")
_PERIOD_NAME = re.compile(r"(?<![a-z])(date|datum|fecha|day|week|month|period|time)(?![a-z])")
_DAY_NUMBER = re.compile(r"[2-5]\d{4}|(19|20)\d\d[01]\d([0-3]\d)?")  # as in Excel, or 20240131
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?")


def parse_table(text: str, options: Options, like: Dataset | None, notes: list[str]) -> Parsed:
    """Read delimited text."""
    grid = split(text, options, notes)
    columns = Columns(_unique_names(grid))
    has_target = options.task != "portfolio"
    aside = _bookkeeping(grid)
    if options.task == "portfolio" and _counts_rows(grid.cells[:, 0]):
        aside.setdefault(0, "row labels")  # years or periods: no price rises by 1 every time
    if like is None:
        chosen, target = choose(columns, options, has_target=has_target, aside=aside)
        _note_columns(grid, columns, aside, {*chosen, target}, notes)
    else:
        chosen, target = follow(columns, like, has_target=has_target)

    numeric = chosen.tolist() + ([target] if options.task == "regression" else [])
    decimal = options.decimal or decimal_mark(grid.cells[:, numeric], grid.lines, grid.delimiter)
    if decimal == "," and not options.decimal:
        notes.append("Numbers are read with a decimal comma.")
    values = np.empty((len(grid.cells), len(numeric)), order="F")
    words = np.empty(values.shape, bool, order="F")
    for k, j in enumerate(numeric):
        values[:, k], words[:, k] = numbers(grid.cells[:, j], decimal)
    if options.skip_footer is None:
        _refuse_totals(grid, values)
    if words.any():
        raise ValueError(_explain_words(grid, columns, numeric, target, values, words, decimal))

    y = None
    if target is not None:
        y = values[:, -1] if options.task == "regression" else grid.cells[:, target]
    dates = next((grid.cells[:, j] for j, kind in aside.items() if kind == "dates"), None)
    name = None if target is None else columns.names[target]
    X = values[:, : len(chosen)]
    return Parsed(X, y, columns.pick(chosen), name, columns.names, grid.lines, dates)


def _unique_names(grid: Grid) -> Sequence[Name]:
    """A column with no name goes by its number, and a repeated name gains it."""
    if grid.names is None:
        return range(1, grid.cells.shape[1] + 1)
    counts = Counter(grid.names)
    return tuple(
        f"column {j}" if not name else f"{name} (column {j})" if counts[name] > 1 else name
        for j, name in enumerate(grid.names, 1)
    )


def _bookkeeping(grid: Grid) -> dict[int, str]:
    """The columns that label rows and measure nothing, with what each holds."""
    kinds = {}
    for j, column in enumerate(grid.cells.T):
        name = None if grid.names is None else fold(grid.names[j])
        if are_dates(column) or (name and _are_numbered_dates(name, column)):
            kinds[j] = "dates"
        elif not name and not any(map(str.strip, column)):
            kinds[j] = "nothing"
        elif name is not None and (name or j == 0) and _INDEX_NAME.fullmatch(name):
            labels = all(cell.strip().isdecimal() or is_word(cell) for cell in column)
            if labels and (not name or len(set(column)) == len(column)):
                kinds[j] = "row labels"
    return kinds


def _are_numbered_dates(name: str, column: np.ndarray) -> bool:
    if _DATE_NAME.fullmatch(name):
        return True
    return bool(_PERIOD_NAME.search(name)) and all(map(_DAY_NUMBER.fullmatch, column))


def _counts_rows(column: np.ndarray) -> bool:
    """Whether ten or more whole numbers rise in steps of one."""
    if len(column) < 10 or not re.fullmatch(r"\d{1,9}", column[0]):
        return False
    return all(cell == str(count) for count, cell in enumerate(column, int(column[0])))


def _note_columns(
    grid: Grid, columns: Columns, aside: dict[int, str], used: set[int | None], notes: list[str]
) -> None:
    for kind in sorted(set(aside.values())):
        if names := [columns.names[j] for j in aside if aside[j] == kind and j not in used]:
            notes.append(f"Left out column {listing(names)}, which holds {kind}.")
    if 0 in used and _counts_rows(grid.cells[:, 0]):
        notes.append(
            f"Column {columns.names[0]!r} only counts the rows. If it is an index, leave it out "
            "with --ignore."
        )


def _refuse_totals(grid: Grid, values: np.ndarray) -> None:
    """Stop at a last row that is labelled as a total, or that sums the rows above it."""
    labelled = any(
        _TOTAL.fullmatch(fold(cell)) and (grid.cells[:, j] == cell).sum() == 1
        for j, cell in enumerate(grid.cells[-1])
    )
    sums = False
    if len(values) > 5:
        last, above = values[-1], values[:-1]
        with np.errstate(all="ignore"):
            agrees = np.isclose(last, np.nansum(above, axis=0), rtol=1e-6, atol=0)
        stands_out = np.abs(last) > np.maximum(above.max(axis=0), -above.min(axis=0))
        sums = (agrees | np.isnan(last)).all() and (agrees & stands_out).sum() >= 2
    if labelled or sums:
        raise ValueError(
            f"line {grid.lines[-1]} looks like a row of totals. Pass --skip-footer 1 to leave "
            "it out, or --skip-footer 0 if it is data."
        )


def _explain_words(
    grid: Grid,
    columns: Columns,
    numeric: list[int],
    target: int | None,
    values: np.ndarray,
    words: np.ndarray,
    decimal: str,
) -> str:
    """Why some cells are not numbers: whole columns of text, or a slip in one cell."""
    textual = words.sum(axis=0) > (~np.isnan(values)).sum(axis=0)
    row, k = np.argwhere(words & textual if textual.any() else words)[0]
    cell, name = grid.cells[row, numeric[k]], columns.names[numeric[k]]
    fault = f"line {grid.lines[row]}, column {name!r}: {listing([cell])} is not a number"
    if not is_word(cell) and not is_missing(cell):
        return f"{fault} with the decimal mark {decimal!r}. Mend it, or pass --decimal."
    if not textual.any():
        return f"{fault}. Mend it, or empty the cell and pass --drop-missing."
    if numeric[k] == target:
        return f"{fault}. Choose a numeric --target, or use svm or logistic for two classes."
    names = [columns.names[j] for j in np.array(numeric)[textual] if j != target]
    return (
        f"{fault}. Leave out the text in {listing(names)} with --ignore, list the columns to use "
        "with --features, or name the column of labels with --target."
    )
