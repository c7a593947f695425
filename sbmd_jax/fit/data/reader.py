"""The one way in for data files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import numpy as np
from scipy import sparse

from sbmd_jax._base.checks import as_count
from sbmd_jax.fit.data.arrays import is_numpy, parse_numpy
from sbmd_jax.fit.data.dataset import (
    Dataset,
    Name,
    Options,
    Parsed,
    Returns,
    Schema,
    Task,
    counted,
    listing,
)
from sbmd_jax.fit.data.features import with_indicators
from sbmd_jax.fit.data.labels import encode, unlabelled
from sbmd_jax.fit.data.libsvm import is_libsvm, parse_libsvm
from sbmd_jax.fit.data.prices import relatives
from sbmd_jax.fit.data.sheets import is_parquet, is_workbook, parquet_grid, sheet_as_csv
from sbmd_jax.fit.data.source import Utf8Text, as_source, as_utf8, load, unpacked
from sbmd_jax.fit.data.table import parse_grid, parse_text


def read(
    path: str | os.PathLike[str],
    task: Task = "regression",
    *,
    like: Dataset | None = None,
    target: Name | None = None,
    features: Sequence[Name] | None = None,
    ignore: Sequence[Name] = (),
    categories: Sequence[Name] = (),
    positive: str | None = None,
    drop_missing: bool = False,
    prices: bool | None = None,
    returns: Returns | None = None,
    sheet: Name | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    skip_footer: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    index_base: int | None = None,
) -> Dataset:
    r"""Read a CSV, TSV, Excel, Parquet, LIBSVM or NumPy file, which may be packed.

    The format is found from the content, as is every option left at None. Messages name
    options as `sbmd solve` spells them: `--drop-missing` is `drop_missing=True`.

    Args:
        path: The file.
        task: "regression" has a numeric target, "classification" classes, and "portfolio"
            price relatives and no target.
        like: A training set. The file is read as its test set: with its task, options,
            columns, categories and classes, in place of the other arguments. It may lack the
            target.
        target: The target's name, or its number from 1. By default a column named
            `target` or `label`, or else the last.
        features: The columns to use, which keep the file's order. By default all but the
            target, dates and row labels.
        ignore: Columns to leave out.
        categories: Columns to read as categories, besides those that plainly are.
        positive: The label that becomes +1, against all others. By default the larger number
            or the later word.
        drop_missing: Leave out rows that lack a value in a column that is used.
        prices: Whether a portfolio's file holds prices and not price relatives.
        returns: That it holds returns, as a "fraction", in "percent" or as a "log".
        sheet: A workbook's sheet, by name or by number from 1. By default the first.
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
        categories=[categories] if isinstance(categories, str) else categories,
        positive=None if positive is None else str(positive),
        drop_missing=drop_missing,
        prices=prices,
        returns=returns,
        sheet=sheet,
        header=header,
        skip_rows=skip_rows,
        skip_footer=skip_footer,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        index_base=index_base,
    )
    if like is None:
        return read_as(path, options, None)
    return read_as(path, like.options, like.schema)


def read_as(path: str | os.PathLike[str], options: Options, like: Schema | None) -> Dataset:
    """`read`, with the training file given by its schema, as a saved fit holds that."""
    footer = options.skip_footer
    options = options._replace(
        skip_rows=as_count("--skip-rows", options.skip_rows, 0),
        skip_footer=None if footer is None else as_count("--skip-footer", footer, 0),
        delimiter="\t" if options.delimiter in ("tab", r"\t") else options.delimiter,
    )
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
    if options.returns not in (None, *get_args(Returns)):
        raise ValueError(f"--returns must be one of {listing(get_args(Returns))}.")
    if options.returns and options.prices:
        raise ValueError("--returns and --prices contradict each other. Leave one out.")
    if options.index_base not in (None, 0, 1):
        raise ValueError(f"--index-base must be 0 or 1, got {options.index_base!r}.")
    if options.delimiter is not None and (len(options.delimiter) != 1 or options.delimiter == '"'):
        raise ValueError(f"--delimiter must be one character or 'tab', got {options.delimiter!r}.")
    for flag, value, applies in (
        ("--target", options.target, options.task != "portfolio"),
        ("--positive", options.positive, options.task == "classification"),
        ("--prices", options.prices, options.task == "portfolio"),
        ("--returns", options.returns, options.task == "portfolio"),
        ("--categories", options.categories or None, options.task != "portfolio"),
    ):
        if value is not None and not applies:
            raise ValueError(f"{flag} has no meaning for {options.task} data. Leave it out.")


def _read(path: Path, options: Options, like: Schema | None) -> Dataset:
    notes: list[str] = []
    parsed = _parse(path, options, like, notes)
    if like is not None and (parsed.y is None or unlabelled(parsed.y).all()):
        parsed = parsed._replace(y=None)
        if like.target is not None and options.labelled:
            notes.append(f"It has no values of the target {like.target!r}, so it is not scored.")
    parsed = _complete_rows(parsed, options.drop_missing, notes, is_training=like is None)
    schema = like or parsed.schema
    y = parsed.y
    if options.task == "classification" and y is not None:
        y, classes = encode(parsed, options.positive, schema.classes, notes)
        schema = schema._replace(classes=classes)
    elif options.task == "portfolio":
        parsed, options = relatives(parsed, options, notes)
    X = parsed.X
    if schema.categories:
        if sparse.issparse(X) or not parsed.schema.categories:
            raise ValueError("the training file has categories, so this must be a table too.")
        X = with_indicators(X, schema.inputs, schema.categories)
    return Dataset(
        X=X,
        y=y,
        features=schema.features(),
        target=schema.target,
        classes=schema.classes,
        prices=bool(options.prices),
        notes=tuple(notes),
        lines=parsed.lines,
        schema=schema,
        options=options,
    )


def _parse(path: Path, options: Options, like: Schema | None, notes: list[str]) -> Parsed:
    stored = load(path)
    content = unpacked(stored, notes)
    if is_workbook(content):
        content = sheet_as_csv(content, options.sheet, notes)
        choices = list(notes)
        try:
            return parse_text(Utf8Text(content), options._replace(delimiter=","), like, notes)
        except ValueError as error:  # The data may be on another sheet.
            raise ValueError(" ".join([str(error), *choices])) from None
    if options.sheet is not None and like is None:
        raise ValueError("it is no workbook. Leave out --sheet.")
    if is_numpy(content) or is_parquet(content):
        if options.skip_rows or options.skip_footer:
            raise ValueError("--skip-rows and --skip-footer are for text files. Leave them out.")
        if is_parquet(content):
            return parse_grid(parquet_grid(content), options, like, notes)
        if options.categories:
            raise ValueError("--categories is for tables, and not NumPy files. Leave it out.")
        return parse_numpy(content, options, like, notes)
    content = as_utf8(content, options.encoding, notes)
    source = as_source(content, stored, path)
    del stored
    if options.delimiter is None and is_libsvm(content, options.skip_rows, like):
        return parse_libsvm(content, options, like, notes)
    return parse_text(source, options, like, notes)


def _complete_rows(parsed: Parsed, drop: bool, notes: list[str], *, is_training: bool) -> Parsed:
    """Refuse infinite values, and missing ones unless their rows may be dropped."""
    X = parsed.X
    y = parsed.y
    if sparse.issparse(X):
        faults = np.flatnonzero(~np.isfinite(X.data))
        rows = np.searchsorted(X.indptr, faults, "right") - 1
        columns = X.indices[faults]
        infinite = np.isinf(X.data[faults])
    else:
        faulty = np.flatnonzero(~np.isfinite(X).all(axis=1))
        rows, columns = np.nonzero(~np.isfinite(X[faulty]))
        rows = faulty[rows]
        infinite = np.isinf(X[rows, columns])
    if y is not None:  # the target counts as column -1
        endless = np.isinf(y) if y.dtype.kind == "f" else np.zeros(len(y), bool)
        faults = np.flatnonzero(unlabelled(y) | endless)
        rows = np.r_[rows, faults]
        columns = np.r_[columns, np.full(len(faults), -1)]
        infinite = np.r_[infinite, endless[faults]]
    if not rows.size:
        return parsed

    def name(column: int) -> Name | None:
        return parsed.schema.target if column < 0 else parsed.schema.inputs[column]

    def cell(fault: np.integer) -> str:
        return f"{parsed.place(rows[fault])}, column {name(columns[fault])!r}"

    if infinite.any():
        raise ValueError(f"{cell(infinite.argmax())} is infinite. Mend it, or mark it as missing.")
    gaps = np.unique(rows)
    if len(gaps) == X.shape[0]:
        worst = int(np.bincount(columns + 1).argmax()) - 1
        remedy = "Leave that column out with --ignore" if worst >= 0 else "Name another --target"
        remedy = remedy if is_training else "Fill it in"
        raise ValueError(
            f"every row lacks a value, most often in column {name(worst)!r}. {remedy}."
        )
    share = f"{len(gaps):,} of {counted(X.shape[0], 'row')}"
    if not drop:
        otherwise = "leave out the column with --ignore" if is_training else "fill them in"
        raise ValueError(
            f"{cell(rows.argmin())} has no value. Pass --drop-missing to leave out the {share} "
            f"with missing values, or {otherwise}."
        )
    places = listing(parsed.lines[gaps], 12)
    notes.append(f"Left out {share} for missing values ({parsed.unit} {places}).")
    keep = np.delete(np.arange(X.shape[0]), gaps)
    return parsed._replace(
        X=X[keep] if sparse.issparse(X) else X.T.take(keep, axis=1).T,
        y=None if y is None else y[keep],
        lines=parsed.lines[keep],
        dates=None if parsed.dates is None else parsed.dates[keep],
    )
