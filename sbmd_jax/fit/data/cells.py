"""What a cell of text holds: a number, a date, nothing, or a word."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cache

import numpy as np

NO_LABEL = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", "?"})
_ERRORS = {"-nan", "#div/0!", "#value!", "#num!", "#ref!", "#name?"}
NO_NUMBER = NO_LABEL | _ERRORS | {"-", "--", ".", "none"}

_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "infinity": np.inf}
_UNIT = re.compile(r"%|(us|r|a|c|hk)?\$|[€£¥₹₩₽₺₪]|usd|eur|gbp|jpy|chf|cny|inr|cad|aud")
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
    """The value of a cell, NaN if it is marked as missing, or None if it is no number.

    A sign of percent or currency is ignored, and an amount in brackets is negative.
    """
    cell = fold(cell)
    if cell in NO_NUMBER:
        return np.nan
    pattern = _number_pattern(decimal)
    digits = cell if pattern.fullmatch(cell) else _without_unit(cell)
    if pattern.fullmatch(digits):
        return float(re.sub(rf"[^-+\de{decimal}]", "", digits).replace(",", "."))
    return -np.inf if cell in ("-inf", "-infinity") else _WORDS.get(cell)


def unit_of(cell: str) -> str:
    """The sign of percent or currency in a number, if it has one."""
    found = _UNIT.search(fold(cell))
    return found[0] if found else ""


def _without_unit(cell: str) -> str:
    found = _UNIT.search(cell)
    if found:
        before = cell[: found.start()].strip()
        after = cell[found.end() :].strip()
        if re.search(r"\d", before) and re.search(r"\d", after):
            return cell
        cell = before + after
    # Without a unit or a mark, "(1)" is more likely a footnote or a heading than a debt.
    if cell.startswith("(") and cell.endswith(")") and (found or re.search("[.,]", cell)):
        return "-" + cell[1:-1].strip()
    return cell


def is_plain(cell: str, decimal: str) -> bool:
    """A quick guess at whether pandas reads the cell as a number."""
    try:
        float(cell.replace(decimal, "."))
    except ValueError:
        return is_missing(cell)
    return True


def decimal_evidence(cell: str) -> str | None:
    """The decimal mark, if the cell is a number with only one of the two."""
    if "," not in cell and "." not in cell:
        return None
    with_point = number(cell, ".")
    with_comma = number(cell, ",")
    if (with_point is None) != (with_comma is None):
        return "," if with_point is None else "."
    if with_point is not None and "," in cell and unit_of(cell) in ("$", "£", "¥", "₹"):
        return "."  # $1,250
    return None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not is_missing(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def is_missing(cell: str) -> bool:
    return fold(cell) in NO_NUMBER


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def are_dates(column: Iterable[str]) -> bool:
    """Whether a column has dates or times in it, and nothing else."""
    filled = (fold(cell) for cell in column if not is_missing(cell))
    return bool(_DATE.fullmatch(next(filled, ""))) and all(map(_DATE.fullmatch, filled))


@cache
def _number_pattern(decimal: str) -> re.Pattern[str]:
    thousands = "," if decimal == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '\u2019]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?")
