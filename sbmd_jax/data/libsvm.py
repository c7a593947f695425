"""LIBSVM files: a label, then `index:value` pairs, on each line."""

import re
from array import array
from itertools import islice

import numpy as np
from scipy import sparse

from sbmd_jax.data.cells import TEXT, fold, numbers
from sbmd_jax.data.dataset import Dataset, Options, Parsed, counted, listing
from sbmd_jax.data.source import LIMITS, check_size, lines_of

_START = re.compile(r"\s*([^\s,;:]+(,\d+)*\s+)?(qid:\d+\s+)?-?\d+:[^\s,;:]+(\s+\S+:|\s*(#|$))")


def is_libsvm(text: str, skip: int) -> bool:
    """Whether the text starts with pairs, and not with a table that has times of day in it."""
    sample = (line for line in lines_of(text) if line.strip() and not line.startswith("#"))
    lines = [line for line in islice(sample, skip, skip + 100) if len(line.split(None, 1)) > 1]
    return 2 * sum(bool(_START.match(line)) for line in lines) >= max(len(lines), 1)


def parse_libsvm(text: str, options: Options, like: Dataset | None, notes: list[str]) -> Parsed:
    """Read LIBSVM text. A test file takes the training file's index base and width."""
    if options.task == "portfolio":
        raise ValueError("a portfolio needs a table of price relatives, not a LIBSVM file.")
    if options.target is not None or options.features or options.ignore:
        raise ValueError(
            "it is a LIBSVM file, whose target starts each line. Leave out --target, --features "
            "and --ignore."
        )
    if like is not None and like._columns is not None:
        raise ValueError("it is LIBSVM and the training file is not. Use one format for both.")
    check_size(text.count(":"), "values")
    lines, labels, rows = _split(text, options, notes)
    X = _matrix(lines, rows)

    if like is not None:
        base, width = int(like.features[0]), len(like.features)
    else:
        has_zero = bool((X.indices == 0).any())
        if has_zero and options.index_base == 1:
            line = lines[np.searchsorted(X.indptr, np.argmin(X.indices), "right") - 1]
            raise ValueError(f"line {line} has index 0. Pass --index-base 0, or leave it out.")
        base = int(not has_zero) if options.index_base is None else options.index_base
        width = X.shape[1] - base
        if not X.nnz:
            raise ValueError("it has labels but no features.")
    unseen = X.indices[(X.indices < base) | (X.indices >= base + width)]
    if unseen.size:
        notes.append(
            f"Ignored {counted(unseen.size, 'value')} at index {listing(np.unique(unseen))}: the "
            f"training file has only indices {base} to {base + width - 1}."
        )
    X.resize(X.shape[0], base + width)

    y = np.array(labels, TEXT)
    if options.task == "regression":
        y, words = numbers(y, ".")
        if words.any():
            row = int(words.argmax())
            raise ValueError(
                f"line {lines[row]}: the target {listing([labels[row]])} is not a number. Mend "
                "it, or use svm or logistic for two classes."
            )
    return Parsed(X[:, base:], y, range(base, base + width), "label", None, np.array(lines))


def _split(text: str, options: Options, notes: list[str]) -> tuple[list[int], list[str], list[str]]:
    """Each row's line, label and pairs. Labels are kept apart since they may be words."""
    lines, labels, rows = [], [], []
    for line, content in islice(enumerate(lines_of(text), 1), options.skip_rows, None):
        if parts := content.partition("#")[0].split(None, 1):
            if ":" in parts[0]:
                raise ValueError(f"line {line} starts with {listing(parts[:1])}. Add its label.")
            lines.append(line)
            labels.append(parts[0])
            rows.append(parts[1].rstrip() if len(parts) > 1 else "")
    if options.skip_rows:
        notes.append(
            f"Skipped the first {counted(options.skip_rows, 'line')}, as --skip-rows asks."
        )
    if footer := options.skip_footer:
        notes.append(f"Skipped line {listing(lines[-footer:])}, as --skip-footer asks.")
        del lines[-footer:], labels[-footer:], rows[-footer:]
    return lines, labels, rows


def _matrix(lines: list[int], rows: list[str]) -> sparse.csr_array:
    """The values, with index j in column j.

    scikit-learn's reader is no faster, names no line in its errors and refuses unsorted indices.
    """
    indices, values, starts = array("i"), array("d"), array("i", [0])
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
            index, value = int(left), float(right)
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
