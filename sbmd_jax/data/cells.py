"""What a cell of text holds: a number, a date, nothing, or a word."""

import re
import unicodedata
from functools import cache

import numpy as np

TEXT = np.dtypes.StringDType()
NO_LABEL = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", "?"})
NO_NUMBER = NO_LABEL | {"-", "--", ".", "none", "#div/0!", "#value!", "#num!", "#ref!", "#name?"}

_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "infinity": np.inf}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?(\d\d)?)?"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d\d(\d\d)?|(19|20)\d\d(-\d\d|-?q[1-4])"
    rf"|(\d\d?[-. ]+)?{_MONTH}[- ](\d\d?,? )?\d\d(\d\d)?)([ t]{_CLOCK})?|{_CLOCK}"
)


def fold(cell: str) -> str:
    """A spelling that ignores case, outer spaces, character width and how accents are stored."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return cell.strip().casefold()


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell, NaN if it is marked as missing, or None if it is no number."""
    cell = fold(cell)
    if _number_pattern(decimal).fullmatch(cell):
        return float(re.sub(rf"[^-+\de{decimal}]", "", cell).replace(",", "."))
    if cell in NO_NUMBER:
        return np.nan
    return -np.inf if cell in ("-inf", "-infinity") else _WORDS.get(cell)


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not is_missing(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def is_missing(cell: str) -> bool:
    return fold(cell) in NO_NUMBER


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def are_dates(column: np.ndarray) -> bool:
    """Whether a column has dates or times in it, and nothing else."""
    filled = (fold(cell) for cell in column if not is_missing(cell))
    return bool(_DATE.fullmatch(next(filled, ""))) and all(map(_DATE.fullmatch, filled))


def numbers(column: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """A column as float64, and a mask of the cells that are neither numbers nor missing."""
    # Python's float reads "2024_01", and would take a thousands point for a decimal one.
    traps = "_" if decimal == "." else "_."
    if not any((np.strings.find(column, trap) >= 0).any() for trap in traps):
        plain = column if decimal == "." else np.strings.replace(column, ",", ".")
        try:
            with np.errstate(over="ignore"):
                return plain.astype(np.float64), np.zeros(len(column), bool)
        except ValueError:
            pass
    values = [number(cell, decimal) for cell in column.tolist()]
    return np.array(values, np.float64), np.array([value is None for value in values])


def decimal_mark(cells: np.ndarray, lines: np.ndarray, delimiter: str) -> str:
    """The decimal mark of a table, from the first number that can be read in only one way."""
    marked = np.strings.find(cells, ",") >= 0
    if delimiter != ";" and not any(map(is_number, cells[marked])):
        return "."
    marked |= np.strings.find(cells, ".") >= 0
    doubt = None
    for line, row, mask in zip(lines, cells, marked, strict=True):
        for cell in row[mask]:
            with_point, with_comma = number(cell, "."), number(cell, ",")
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else "."
            if doubt is None and is_number(cell):
                doubt = f"line {line}: {cell!r} may be {with_point:g} or {with_comma:g}"
    if doubt:
        raise ValueError(f"{doubt}. Pass --decimal . for the first or --decimal , for the second.")
    return "."


@cache
def _number_pattern(decimal: str) -> re.Pattern[str]:
    thousands = "," if decimal == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '\u2019]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?")
