"""A table's columns as features: numbers however they are written, and categories."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from sbmd_jax.fit.data.cells import (
    NO_LABEL,
    decimal_evidence,
    fold,
    is_number,
    is_word,
    number,
    unit_of,
)
from sbmd_jax.fit.data.dataset import Name, counted, listing
from sbmd_jax.fit.data.grid import Grid, Text
from sbmd_jax.fit.data.source import check_size

_ANSWERS = ({"no": 0.0, "yes": 1.0}, {"n": 0.0, "y": 1.0})
#: A number in a form that is not read, such as "3.5 kg", "kr 120" or "1,23,456".
_QUANTITY = re.compile(r"(\D{1,3} |\W{0,2})\d[\d.,' ]*\D{0,9}")
_DEBT = re.compile(r"\s*(?:\((.+)\)|(.*\d)-)\s*")
_MOST_CATEGORIES = 1000
#: Cells beyond which a matrix that is mostly indicators is sparse.
_LARGEST_DENSE = 10_000_000


def decimal_mark(grid: Grid, used: Sequence[int]) -> str:
    """The decimal mark of these columns, from the first number that can be read in only one way."""
    if grid.decimal == "." and grid.delimiter != ";":
        cells = (cell for j in used if grid.is_text(j) for cell in grid.text(j).levels)
        if not any("," in cell and is_number(cell) for cell in cells):
            return "."
    first = (row.cells[j] for row in grid.sample for j in used if j < len(row.cells))
    if mark := next(filter(None, map(decimal_evidence, first)), None):
        return mark
    grid.make_text(j for j in used if grid.columns[j].dtype.kind == "f")
    doubt = None
    for j in filter(grid.is_text, used):
        text = grid.text(j)
        for code, cell in enumerate(text.levels):
            if mark := decimal_evidence(cell):
                return mark
            if doubt is None and is_number(cell) and number(cell, ".") != number(cell, ","):
                doubt = (
                    f"{grid.place(int(np.argmax(text.codes == code)))}: {cell!r} may be "
                    f"{number(cell, '.'):g} or {number(cell, ','):g}"
                )
    if doubt:
        raise ValueError(f"{doubt}. Pass --decimal . for the first or --decimal , for the second.")
    return "."


def holds_words(grid: Grid, j: int) -> bool:
    """Whether words outnumber a column's numbers, and are more than yes and no."""
    if not grid.is_text(j) or _answers(grid.text(j)):
        return False
    codes, levels = grid.text(j)
    counts = np.bincount(codes)[:_MOST_CATEGORIES]  # the first cells tell
    votes = [is_word(cell) - is_number(cell) for cell in levels[:_MOST_CATEGORIES]]
    return bool(counts @ votes > 0)


def categories_of(grid: Grid, j: int, name: Name, *, asked: bool) -> tuple[str, ...] | None:
    """A column's categories in order, or None if it has another word in each row."""
    spellings: dict[str, str] = {}
    for cell in grid.text(j).levels:
        spellings.setdefault(_category(cell), " ".join(cell.split()))
    levels = tuple(spellings[key] for key in sorted(spellings) if key not in NO_LABEL)
    if asked:
        return levels
    rows = len(grid.lines)
    quantities = sum(bool(_QUANTITY.fullmatch(level)) for level in levels)
    if 2 * quantities > len(levels) > min(10, rows / 2):
        raise ValueError(
            f"column {name!r} holds numbers with units or other marks, such as {levels[0]!r}. "
            "Remove those, or name the column in --categories or --ignore."
        )
    if len(levels) == rows > 2:
        return None
    if len(levels) > min(max(rows / 2, 10), _MOST_CATEGORIES):
        raise ValueError(
            f"column {name!r} has {len(levels):,} different texts in {rows:,} rows, such as "
            f"{listing(levels[:2])}. Leave it out with --ignore, or name it in --categories."
        )
    return levels


def numbers_of(
    grid: Grid, j: int, name: Name, decimal: str, remedy: str, *, is_target: bool
) -> tuple[np.ndarray, str]:
    """A column's values, with NaN for the missing ones, and their sign of percent or currency.

    `remedy` is for a column of words.
    """
    if not grid.is_text(j):
        return grid.columns[j], ""
    text = grid.text(j)
    answers = {} if is_target else _answers(text)
    values = [answers.get(fold(cell), _amount(cell, decimal)) for cell in text.levels]

    def fault(code: int) -> str:
        row = int(np.argmax(text.codes == code))
        return f"{grid.place(row)}, column {name!r}: {listing([text.levels[code]])}"

    if None in values:
        code = values.index(None)
        if not is_word(text.levels[code]):
            raise ValueError(
                f"{fault(code)} is not a number with the decimal mark {decimal!r}. Mend it, or "
                "pass --decimal."
            )
        if not (holds_words(grid, j) or _answers(text)):
            remedy = "Mend it, or empty the cell and pass --drop-missing."
            remedy += " For a column of categories, pass --categories." * (not is_target)
        raise ValueError(f"{fault(code)} is not a number. {remedy}")
    units: dict[str, int] = {}
    for code, (cell, value) in enumerate(zip(text.levels, values, strict=True)):
        if value and not np.isnan(value):  # Zero is the same in all units.
            units.setdefault(unit_of(cell), code)
    if "%" not in units:  # A ledger names its currency only now and then.
        units.pop("", None)
    if len(units) > 1:
        one, other = list(units.values())[:2]
        raise ValueError(
            f"{fault(other)} is in other units than {listing([text.levels[one]])}. Write the "
            "whole column in one way."
        )
    return np.array(values, float)[text.codes], next(iter(units), "")


def codes_of(grid: Grid, j: int, name: Name, levels: Sequence[str], notes: list[str]) -> np.ndarray:
    """Each row's place among the categories: -1 for another one, and NaN for none."""
    places = dict.fromkeys(NO_LABEL, np.nan) | {_category(c): k for k, c in enumerate(levels)}
    text = grid.text(j)
    codes = np.array([places.get(_category(cell), -1) for cell in text.levels], float)[text.codes]
    if unseen := [cell for cell in text.levels if _category(cell) not in places]:
        notes.append(
            f"Column {name!r} has {listing(unseen)} in {counted(int((codes < 0).sum()), 'row')}, "
            "which the training file lacks. All that column's features are 0 there."
        )
    return codes


def with_indicators(
    X: np.ndarray, inputs: Sequence[Name], categories: Mapping[Name, Sequence[str]]
) -> np.ndarray | sparse.csr_array:
    """`X` with a column of 0 and 1 for each category, in place of the column of `codes_of`."""
    parts = []
    for column, name in zip(X.T, inputs, strict=True):
        if name in categories:
            rows = np.flatnonzero(column >= 0)
            entries = (np.ones(len(rows)), (rows, column[rows].astype(int)))
            parts.append(sparse.csc_array(entries, (len(X), len(categories[name]))))
        else:
            parts.append(sparse.csc_array(column[:, None]))
    matrix = sparse.hstack(parts)
    cells = matrix.shape[0] * matrix.shape[1]
    if cells > max(_LARGEST_DENSE, 4 * X.size):
        return sparse.csr_array(matrix)
    check_size(cells, "values")
    return matrix.toarray()


def _amount(cell: str, decimal: str) -> float | None:
    """`number`, where among numbers `(42)` and `42-` can only be negative ones."""
    value = number(cell, decimal)
    if value is None and (debt := _DEBT.fullmatch(cell)):
        return number("-" + (debt[1] or debt[2]), decimal)
    return value


def _answers(text: Text) -> dict[str, float]:
    """The values of yes and no, if the column holds nothing else."""
    words = {fold(cell) for cell in text.levels[:100]} - NO_LABEL
    return next((answers for answers in _ANSWERS if words <= answers.keys()), {})


def _category(cell: str) -> str:
    """The same key for "New  York" and "new york.", and for the codes 7 and 7.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", " ".join(fold(cell).split())).removesuffix(".")
