"""The one way in for data files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import numpy as np
from scipy import sparse

from sbmd_jax._base.checks import as_count
from sbmd_jax.data.arrays import is_numpy, parse_numpy
from sbmd_jax.data.dataset import Dataset, Name, Options, Parsed, Task, counted, listing
from sbmd_jax.data.labels import signs, unlabelled
from sbmd_jax.data.libsvm import is_libsvm, parse_libsvm
from sbmd_jax.data.prices import relatives
from sbmd_jax.data.source import decode, load
from sbmd_jax.data.table import parse_table


def read(
    path: str | os.PathLike[str],
    task: Task = "regression",
    *,
    like: Dataset | None = None,
    target: Name | None = None,
    features: Sequence[Name] | None = None,
    ignore: Sequence[Name] = (),
    positive: str | None = None,
    drop_missing: bool = False,
    prices: bool | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    skip_footer: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    index_base: int | None = None,
) -> Dataset:
    r"""Read a CSV, TSV, LIBSVM or NumPy file, compressed or not.

    The format is found from the content, as is every option left at None. Messages name
    options as `sbmd solve` spells them: `--drop-missing` is `drop_missing=True`.

    Args:
        path: The file.
        task: "regression" has a numeric target, "classification" two classes that become
            +1 and -1, and "portfolio" price relatives and no target.
        like: A training set. The file is read as its test set: with its task, options,
            columns, classes and index base, in place of the other arguments.
        target: The target's name, or its number from 1. By default the last column.
        features: The columns to use, which keep the file's order. By default all but the
            target, dates and row labels.
        ignore: Columns to leave out.
        positive: The label that becomes +1, against all others. By default the larger number
            or the later word.
        drop_missing: Leave out rows that lack a value in a column that is used.
        prices: Whether a portfolio's file holds prices and not price relatives.
        header: Whether the table starts with a row of names.
        skip_rows: Lines to skip at the top.
        skip_footer: Rows to skip at the bottom. If None, a row of totals is refused.
        delimiter: The character between cells. A space stands for any run of spaces.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text without a byte-order mark.
        index_base: LIBSVM's first index. By default 1, unless the file uses index 0.

    Returns:
        The arrays and their names, with notes on all that was inferred or left out.

    Raises:
        ValueError: If the file is faulty, ambiguous or too large. The message gives the
            place and the remedy.
        OSError: If the file cannot be opened.

    Examples:
        >>> import pathlib, tempfile
        >>> from sbmd_jax.data import read
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "trial.csv")
        ...     _ = path.write_text("dose;cured\n0,5;no\n1,5;yes\n")
        ...     data = read(path, "classification")
        >>> data.features, data.X.tolist(), data.y.tolist()
        (('dose',), [[0.5], [1.5]], [-1.0, 1.0])
    """
    options = Options(
        task=task,
        target=target,
        features=[features] if isinstance(features, str) else features,
        ignore=[ignore] if isinstance(ignore, str) else ignore,
        positive=None if positive is None else str(positive),
        drop_missing=drop_missing,
        prices=prices,
        header=header,
        skip_rows=as_count("--skip-rows", skip_rows, 0),
        skip_footer=None if skip_footer is None else as_count("--skip-footer", skip_footer, 0),
        delimiter="\t" if delimiter in ("tab", r"\t") else delimiter,
        decimal=decimal,
        encoding=encoding,
        index_base=index_base,
    )
    if like is not None:
        options = like._options._replace(prices=like.prices or like._options.prices)
    _check(options)
    try:
        return _read(Path(path), options, like)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _check(options: Options) -> None:
    if options.task not in get_args(Task):
        raise ValueError(f"task must be one of {listing(get_args(Task))}, got {options.task!r}.")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', got {options.decimal!r}.")
    if options.index_base not in (None, 0, 1):
        raise ValueError(f"--index-base must be 0 or 1, got {options.index_base!r}.")
    if options.delimiter is not None and (len(options.delimiter) != 1 or options.delimiter == '"'):
        raise ValueError(f"--delimiter must be one character or 'tab', got {options.delimiter!r}.")
    for flag, value, applies in (
        ("--target", options.target, options.task != "portfolio"),
        ("--positive", options.positive, options.task == "classification"),
        ("--prices", options.prices, options.task == "portfolio"),
    ):
        if value is not None and not applies:
            raise ValueError(f"{flag} has no meaning for {options.task} data. Leave it out.")


def _read(path: Path, options: Options, like: Dataset | None) -> Dataset:
    notes: list[str] = []
    parsed = _complete_rows(_parse(path, options, like, notes), options.drop_missing, notes)
    X, y, classes, prices = parsed.X, parsed.y, None, False
    if options.task == "classification":
        y, classes = signs(parsed, options.positive, like, notes)
    elif options.task == "portfolio":
        X, prices = relatives(parsed, options.prices, notes)
    return Dataset(
        X, y, parsed.features, parsed.target, classes, prices, tuple(notes), parsed.columns, options
    )


def _parse(path: Path, options: Options, like: Dataset | None, notes: list[str]) -> Parsed:
    content = load(path)
    if is_numpy(content):
        if options.skip_rows or options.skip_footer:
            raise ValueError("--skip-rows and --skip-footer are for text files. Leave them out.")
        return parse_numpy(content, options, like)
    text = decode(content, options.encoding, notes)
    del content
    if options.delimiter is None and is_libsvm(text, options.skip_rows):
        return parse_libsvm(text, options, like, notes)
    return parse_table(text, options, like, notes)


def _complete_rows(parsed: Parsed, drop: bool, notes: list[str]) -> Parsed:
    """Refuse infinite values, and missing ones unless their rows may be dropped."""
    X, y = parsed.X, parsed.y
    if sparse.issparse(X):
        faults = np.flatnonzero(~np.isfinite(X.data))
        rows, columns = np.searchsorted(X.indptr, faults, "right") - 1, X.indices[faults]
        infinite = np.isinf(X.data[faults])
    else:
        rows, columns = np.nonzero(~np.isfinite(X))
        infinite = np.isinf(X[rows, columns])
    if y is not None:  # the target counts as column -1
        endless = np.isinf(y) if y.dtype.kind == "f" else np.zeros(len(y), bool)
        faults = np.flatnonzero(unlabelled(y) | endless)
        rows, columns = np.r_[rows, faults], np.r_[columns, np.full(len(faults), -1)]
        infinite = np.r_[infinite, endless[faults]]
    if not rows.size:
        return parsed

    def name(column: int) -> Name | None:
        return parsed.target if column < 0 else parsed.features[column]

    def cell(fault: np.integer) -> str:
        return f"{parsed.place(rows[fault])}, column {name(columns[fault])!r}"

    if infinite.any():
        raise ValueError(f"{cell(infinite.argmax())} is infinite. Mend it, or mark it as missing.")
    gaps = np.unique(rows)
    if len(gaps) == X.shape[0]:
        worst = int(np.bincount(columns + 1).argmax()) - 1
        remedy = "Leave that column out with --ignore" if worst >= 0 else "Name another --target"
        raise ValueError(
            f"every row lacks a value, most often in column {name(worst)!r}. {remedy}."
        )
    share = f"{len(gaps):,} of {counted(X.shape[0], 'row')}"
    if not drop:
        raise ValueError(
            f"{cell(rows.argmin())} has no value. Pass --drop-missing to leave out the {share} "
            "with missing values, or leave out the column with --ignore."
        )
    places = listing(parsed.lines[gaps], 12)
    notes.append(f"Left out {share} for missing values ({parsed.unit} {places}).")
    keep = np.delete(np.arange(X.shape[0]), gaps)
    return parsed._replace(
        X=X[keep],
        y=None if y is None else y[keep],
        lines=parsed.lines[keep],
        dates=None if parsed.dates is None else parsed.dates[keep],
    )
