"""What is asked of a file, and what comes of reading it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from sbmd_jax._base.matrices import Matrix

Task = Literal["regression", "classification", "portfolio"]
Name = str | int  # a column's name, or its number where the file has no names
Returns = Literal["fraction", "percent", "log"]
Classes = tuple[str | None, ...]


class Options(NamedTuple):
    """The keyword arguments of `read`, which describes them."""

    task: Task
    target: Name | None = None
    features: Sequence[Name] | None = None
    ignore: Sequence[Name] = ()
    categories: Sequence[Name] = ()
    positive: str | None = None
    drop_missing: bool = False
    prices: bool | None = None
    returns: Returns | None = None
    sheet: Name | None = None
    header: bool | None = None
    skip_rows: int = 0
    skip_footer: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    index_base: int | None = None
    labelled: bool = True  # False passes over the target of a file that is only to be predicted


class Schema(NamedTuple):
    """How a file became features, which is all that it takes to read another one alike."""

    inputs: Sequence[Name]  # the columns that the features come from, or LIBSVM indices
    target: Name | None
    columns: Sequence[Name] | None = None  # all of the file's columns, if they are known
    categories: Mapping[Name, Sequence[str]] = {}  # of the inputs that have any
    percent: Sequence[Name] = ()  # the columns whose percentages became fractions
    classes: Classes | None = None
    libsvm: bool = False

    def features(self) -> Sequence[Name]:
        if not self.categories:
            return self.inputs
        names: list[Name] = []
        for name in self.inputs:
            levels = self.categories.get(name)
            names += [name] if levels is None else [f"{name}={level}" for level in levels]
        return tuple(names)


class Parsed(NamedTuple):
    """The chosen columns of one file, with missing values and labels still as they came."""

    X: Matrix  # float64: a column for each input, with NaN where a value is missing
    y: np.ndarray | None  # float64, or strings, which pandas may hold as categories
    schema: Schema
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
        y: The float64 target. Two classes are -1 and +1, and more are their places in `classes`.
            It is None for a portfolio, and for a test file without the target.
        features: The name of each column of `X`. Where the file has no names, its column
            numbers (from 1) or LIBSVM indices. A category's is `column=category`.
        target: The name or number of the target, or None if there is none.
        classes: The labels in order, or None. Of two, the first is None where it stands
            for several labels, and either is None if the file has no such row.
        prices: Whether the file held prices, which were turned into price relatives.
        notes: A sentence for each row or column left out and each reading that was inferred.
        lines: The place of each row of `X` in the file, from 1.
    """

    X: Matrix
    y: np.ndarray | None
    features: Sequence[Name]
    target: Name | None
    classes: Classes | None
    prices: bool
    notes: tuple[str, ...]
    lines: np.ndarray = field(repr=False)
    # What `like=` needs.
    schema: Schema = field(repr=False)
    options: Options = field(repr=False)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items for a message, with control characters in names escaped."""
    first = list(islice(items, most + 1))
    shown = [repr(str(item)[:60]) if isinstance(item, str) else str(item) for item in first[:most]]
    return ", ".join(shown + ["..."] * (len(first) > most))


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,024 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
