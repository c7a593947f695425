"""What is asked of a file, and what comes of reading it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np

Task = Literal["regression", "classification", "portfolio"]
Name = str | int  # a column's name, or its number where the file has no names


class Options(NamedTuple):
    """The keyword arguments of `read`, which describes them."""

    task: Task
    target: Name | None
    features: Sequence[Name] | None
    ignore: Sequence[Name]
    positive: str | None
    drop_missing: bool
    prices: bool | None
    header: bool | None
    skip_rows: int
    skip_footer: int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    index_base: int | None


class Parsed(NamedTuple):
    """The chosen columns of one file, with missing values and labels still as they came."""

    X: Any  # float64, NaN where a value is missing
    y: np.ndarray | None  # float64, or strings
    features: Sequence[Name]
    target: Name | None
    columns: Sequence[Name] | None  # all of the file's columns; None for LIBSVM
    lines: np.ndarray  # each row's place in the file, from 1
    dates: np.ndarray | None = None
    unit: str = "line"

    def place(self, row: int) -> str:
        """Where a user finds this row."""
        return f"{self.unit} {self.lines[row]}"


@dataclass(frozen=True, eq=False)
class Dataset:
    """The arrays that `read` found in a file.

    Attributes:
        X: Finite float64 values, a row for each sample: a NumPy array, or a SciPy CSR array
            if the file is sparse.
        y: The float64 target, +1 and -1 for classification, or None for a portfolio.
        features: The name of each column of `X`. Where the file has no names, its column
            numbers (from 1) or LIBSVM indices.
        target: The name or number of the target, or None if there is none.
        classes: The labels mapped to -1 and +1, or None. The first is None where it stands
            for several labels, and either is None if the file has no such row.
        prices: Whether the file held prices, which were turned into price relatives.
        notes: A sentence for each row or column left out and each reading that was inferred.
    """

    X: Any
    y: np.ndarray | None
    features: Sequence[Name]
    target: Name | None
    classes: tuple[str | None, str | None] | None
    prices: bool
    notes: tuple[str, ...]
    _columns: Sequence[Name] | None = field(repr=False)
    _options: Options = field(repr=False)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items for a message, with control characters in names escaped."""
    first = list(islice(items, most + 1))
    shown = [repr(str(item)[:60]) if isinstance(item, str) else str(item) for item in first[:most]]
    return ", ".join(shown + ["..."] * (len(first) > most))


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,024 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
