"""LIBSVM files: a label, then `index:value` pairs, on each line."""

import re
from array import array
from collections.abc import Sequence
from itertools import filterfalse, islice

import numpy as np
from scipy import sparse

from sbmd_jax.fit.data.cells import fold, number
from sbmd_jax.fit.data.dataset import Name, Options, Parsed, Schema, counted, listing
from sbmd_jax.fit.data.source import LIMITS, check_size, lines_of

_START = re.compile(r"\s*([^\s,;:]+(,\d+)*\s+)?(qid|-?\d+):[^\s,;:]+(\s+\S+:|\s*$)")
_NO_PAIRS = re.compile(r"\s*([^\s,;:|]+\s*)?")  # at most a label, which tells nothing


def is_libsvm(content: bytes, skip: int, like: Schema | None) -> bool:
    """Whether the text starts with pairs, and not with a table that has times of day in it."""
    texts = (line.partition("#")[0] for line in islice(lines_of(content), skip, None))
    sample = list(islice(filterfalse(_NO_PAIRS.fullmatch, texts), 100))
    if like is not None and like.libsvm and (not sample or _START.match(sample[0])):
        return True  # A test file may lack the labels, or the features.
    lines = [line for line in sample if len(line.split(None, 1)) > 1]
    return 2 * sum(bool(_START.match(line)) for line in lines) >= max(len(lines), 1)


def parse_libsvm(content: bytes, options: Options, like: Schema | None, notes: list[str]) -> Parsed:
    """Read LIBSVM text. A test file takes the training file's index base and width."""
    if options.task == "portfolio":
        raise ValueError("a portfolio needs a table of price relatives, not a LIBSVM file.")
    if options.target is not None or options.features or options.ignore or options.categories:
        raise ValueError(
            "it is a LIBSVM file, whose target starts each line. Leave out --target, --features, "
            "--ignore and --categories."
        )
    if like is not None and not like.libsvm:
        raise ValueError("it is LIBSVM and the training file is not. Use one format for both.")
    check_size(content.count(b":"), "values")
    lines, labels, rows = _split(content, options, like, notes)
    X = _matrix(lines, rows)

    indices = _indices(X, lines, options.index_base) if like is None else like.inputs
    X = _selected(X, indices, notes)

    y = np.array(labels, object) if options.labelled and any(labels) else None
    if y is not None and options.task == "regression":
        values = [number(label, ".") for label in labels]
        if None in values:
            row = values.index(None)
            raise ValueError(
                f"line {lines[row]}: the target {listing([labels[row]])} is not a number. Mend "
                "it, or use svm or logistic for classes."
            )
        y = np.array(values)
    return Parsed(X, y, Schema(indices, "label", libsvm=True), np.array(lines))


def _indices(X: sparse.csr_array, lines: list[int], base: int | None) -> range:
    if not X.nnz:
        raise ValueError("it has labels but no features.")
    has_zero = bool((X.indices == 0).any())
    if has_zero and base == 1:
        line = lines[np.searchsorted(X.indptr, np.argmin(X.indices), "right") - 1]
        raise ValueError(f"line {line} has index 0. Pass --index-base 0, or leave it out.")
    return range(int(not has_zero) if base is None else base, X.shape[1])


def _selected(X: sparse.csr_array, indices: Sequence[Name], notes: list[str]) -> sparse.csr_array:
    """The columns with these rising indices, in memory that follows the stored values."""
    if isinstance(indices, range):
        places = X.indices - indices.start
        known = (places >= 0) & (places < len(indices))
    else:
        places = np.searchsorted(np.array(indices), X.indices).astype(np.int32)
        known = np.isin(X.indices, np.array(indices))
    if known.all():
        return sparse.csr_array((X.data, places, X.indptr), (X.shape[0], len(indices)))
    unseen = X.indices[~known]
    notes.append(
        f"Ignored {counted(unseen.size, 'value')} at index {listing(np.unique(unseen))}, which the "
        "training file lacks."
    )
    starts = np.append(0, np.cumsum(known))[X.indptr]
    return sparse.csr_array((X.data[known], places[known], starts), (X.shape[0], len(indices)))


def _split(
    content: bytes, options: Options, like: Schema | None, notes: list[str]
) -> tuple[list[int], list[str], list[str]]:
    """Each row's line, label and pairs. Labels are kept apart since they may be words."""
    lines: list[int] = []
    labels: list[str] = []
    rows: list[str] = []
    for line, text in islice(enumerate(lines_of(content), 1), options.skip_rows, None):
        if parts := text.partition("#")[0].split(None, 1):
            if ":" in parts[0]:
                if like is None:
                    raise ValueError(
                        f"line {line} starts with {listing(parts[:1])}. Add its label."
                    )
                parts = ["", " ".join(parts)]
            lines.append(line)
            labels.append(parts[0])
            rows.append(parts[1].rstrip() if len(parts) > 1 else "")
    if skip := options.skip_rows:
        notes.append(f"Skipped the first {counted(skip, 'line')}, as --skip-rows asks.")
    if footer := options.skip_footer:
        notes.append(f"Skipped line {listing(lines[-footer:])}, as --skip-footer asks.")
        del lines[-footer:], labels[-footer:], rows[-footer:]
    return lines, labels, rows


def _matrix(lines: list[int], rows: list[str]) -> sparse.csr_array:
    """The values, with index j in column j.

    scikit-learn's reader is no faster, names no line in its errors and refuses unsorted indices.
    """
    indices = array("i")
    values = array("d")
    starts = array("i", [0])
    for line, row in zip(lines, rows, strict=True):
        pairs = _pairs(line, row)
        indices.extend(pairs)
        values.extend(pairs.values())
        starts.append(len(values))
    width = int(np.max(indices, initial=0)) + 1
    X = sparse.csr_array(tuple(map(np.asarray, (values, indices, starts))), (len(rows), width))
    X.sort_indices()
    return X


def _pairs(line: int, row: str) -> dict[int, float]:
    """The value at each index of one line."""
    values: dict[int, float] = {}
    most = LIMITS["columns"]
    for pair in fold(row).split():
        left, _, right = pair.partition(":")
        if left == "qid":
            continue
        try:
            index = int(left)
            value = float(right)
        except ValueError:
            raise ValueError(
                f"line {line}: {listing([pair])} is not a pair such as 3:0.5. Mend it."
            ) from None
        if not 0 <= index <= most:
            raise ValueError(
                f"line {line}: index {index} is outside the limits of 0 and {most:,}. Number "
                "the features consecutively."
            )
        if index in values:
            raise ValueError(f"line {line} gives index {index} twice. Keep one of the values.")
        values[index] = value
    return values
