"""Where the table is in a delimited text: its separator, header and rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from sbmd_jax.data.cells import TEXT, fold, is_missing, is_number, is_word
from sbmd_jax.data.dataset import Options, counted, listing
from sbmd_jax.data.source import check_size, lines_of

_SAMPLE_ROWS = 100
_SAMPLE_COLUMNS = 40
_BATCH_CELLS = 1 << 16


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    names: list[str] | None
    cells: np.ndarray  # strings, rows x columns
    lines: np.ndarray
    delimiter: str


def split(text: str, options: Options, notes: list[str]) -> Grid:
    """Cut a text into cells, and note each line that is neither blank, header nor data."""
    skip, delimiter = options.skip_rows, options.delimiter
    if skip:
        notes.append(f"Skipped the first {counted(skip, 'line')}, as --skip-rows asks.")
    if hint := re.match(r'"?sep=(.)"?.?\n', text):  # Excel's own way to name the separator
        skip, delimiter = max(skip, 1), delimiter or hint[1]
    delimiter = delimiter or _find_delimiter(text, skip)
    if delimiter != " ":
        check_size(text.count(delimiter) + text.count("\n"), "values")

    rows = _rows(text, delimiter, skip, notes)
    if options.skip_footer:
        rows = _without_footer(rows, options.skip_footer, notes)
    sample = list(islice(rows, _SAMPLE_ROWS))
    if not sample:
        raise ValueError("it has no rows of data.")
    width = _width(sample)
    header, start = _find_header(sample, width, options.header)
    if skipped := [row.line for row in sample[:start] if row is not header]:
        notes.append(f"Skipped line {listing(skipped)} above the data as a title or caption.")
    if header is None and options.header is None:
        notes.append(f"Line {sample[start].line} is read as data. If it is names, pass --header.")
    cells, lines = _gather(chain(sample[start:], rows), width, delimiter)
    return Grid(header and _names(header, cells), cells, lines, delimiter)


def _rows(text: str, delimiter: str, skip: int, notes: list[str]) -> Iterator[Row]:
    """The rows that are not blank. The csv module knows their lines, which pandas does not."""
    lines: Iterator[str] = islice(lines_of(text), skip, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") for line in lines)
    else:
        padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line, joined = skip + 1, []
    try:
        for cells in reader:
            if skip + reader.line_num > line:
                joined.append(line)
            if any(map(str.strip, cells)):
                yield Row(line, cells)
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} has a stray or unclosed quote, or a huge cell ({error}). Mend it, or "
            "pass --skip-rows if it is above the table."
        ) from None
    if joined:
        notes.append(f"A quoted cell runs over several lines from line {listing(joined)}.")


def _without_footer(rows: Iterator[Row], count: int, notes: list[str]) -> Iterator[Row]:
    held = list(islice(rows, count))
    for row in rows:
        held.append(row)
        yield held.pop(0)
    notes.append(f"Skipped line {listing(row.line for row in held)}, as --skip-footer asks.")


def _find_delimiter(text: str, skip: int) -> str:
    """The separator that puts the most text into numbers. Spaces are the last resort."""
    scores = {}
    for delimiter in "\t;,|":
        sample: list[Row] = []
        with suppress(ValueError):  # quotes look stray under a wrong separator
            sample.extend(islice(_rows(text, delimiter, skip, []), _SAMPLE_ROWS))
        if sample and _usual_length(sample) > 1:
            cells = [cell for row in sample[-10:] for cell in row.cells[:_SAMPLE_COLUMNS]]
            scores[delimiter] = sum(len(cell) for cell in cells if is_number(cell))
    return max(scores, key=scores.__getitem__, default=" ")


def _usual_length(sample: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in sample)
    return max(counts, key=lambda length: (counts[length], length))


def _width(sample: list[Row]) -> int:
    """The number of columns, less the empty ones that trailing separators leave."""
    length = _usual_length(sample)
    rows = [row.cells for row in sample if len(row.cells) == length]
    return next(j for j in range(length, 0, -1) if any(cells[j - 1].strip() for cells in rows))


def _find_header(sample: list[Row], width: int, wanted: bool | None) -> tuple[Row | None, int]:
    """The row of names, if any, and the position in `sample` of the first row of data."""
    first = next((i for i, row in enumerate(sample) if not _is_title(row.cells, width)), 0)
    if wanted is not None:
        return (sample[first], first + 1) if wanted else (None, first)
    body = [row.cells for row in sample[first + 1 :] if len(row.cells) >= width][-10:]
    half = _SAMPLE_COLUMNS // 2
    numeric = [
        j
        for j in range(width)
        if not half <= j < width - half
        and sum(is_number(cells[j]) - is_word(cells[j]) for cells in body) > 0
    ]

    def probe(row: Row) -> list[str]:
        return [row.cells[j] for j in numeric if j < len(row.cells)] if body else row.cells

    def is_caption(row: Row) -> bool:
        return any(map(is_word, probe(row))) and not any(map(is_number, probe(row)))

    def is_further_caption(row: Row) -> bool:
        """Dashes, or words that are unlike those of the data, such as its labels."""
        if not "".join(row.cells).strip("- "):
            return True
        shared = (
            is_word(cell) and cell == other
            for cells in body
            if cells is not row.cells
            for cell, other in zip(row.cells, cells, strict=False)
        )
        return is_caption(row) and not any(shared)

    if is_caption(sample[first]):
        start = first + 1  # captions may be stacked: group names, column names, units
        while start < len(sample) and is_further_caption(sample[start]):
            start += 1
        names = max(sample[first:start], key=lambda row: len(set(map(fold, row.cells)) - {""}))
        return names, start
    if not numeric and body:  # nothing but text, which later checks explain by column
        return sample[first], first + 1
    if _has_numbered_names(sample[first], any(map(is_word, probe(sample[first]))), body):
        return sample[first], first + 1
    return None, first


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a row starts with words and leaves much of the table's width empty."""
    filled = sum(bool(cell.strip()) for cell in cells)
    if cells[0].startswith("#") and len(cells) != width:
        return True
    return is_word(cells[0]) and (2 * filled <= width or len(cells) < width - 1)


def _has_numbered_names(row: Row, has_words: bool, body: list[list[str]]) -> bool:
    """Whether a first row with numbers in it is a header, such as pandas' 0,1,2 or years."""
    places = [j for j, cell in enumerate(row.cells) if is_number(cell)]
    values = [row.cells[j].strip() for j in places]
    first = int(values[0]) if values and re.fullmatch(r"0|(19|20)\d\d", values[0]) else None
    counts = first is not None and values == [str(first + j) for j in range(len(values))]
    if not has_words and not (counts and len(values) > 2):
        return False
    fractions = any(re.search("[.,]", cells[j]) for cells in body for j in places if j < len(cells))
    if counts and (has_words or fractions or is_missing(row.cells[0])):
        return True
    raise ValueError(
        f"line {row.line} ({listing(row.cells)}) may be column names or data. Pass --header or "
        "--no-header, or --skip-rows if the table starts lower."
    )


def _gather(rows: Iterator[Row], width: int, delimiter: str) -> tuple[np.ndarray, np.ndarray]:
    """All rows as one array of strings, which takes far less memory than lists do."""
    cells, lines, count = [], [], 0
    while batch := list(islice(rows, _BATCH_CELLS // width + 1)):
        for line, row in batch:
            if len(row) < width or any(map(str.strip, row[width:])):
                raise ValueError(
                    f"line {line} has {counted(len(row), 'cell')} separated by {delimiter!r}, "
                    f"where the table has {width}. Mend it, or pass --skip-rows, --skip-footer "
                    "or --delimiter."
                )
        count += len(batch) * width
        check_size(count, "values")
        cells.append(np.array([row.cells[:width] for row in batch], TEXT))
        lines.append(np.array([row.line for row in batch]))
    if not cells:
        raise ValueError("it has column names but no rows of data.")
    return np.concatenate(cells), np.concatenate(lines)


def _names(header: Row, cells: np.ndarray) -> list[str]:
    names = [" ".join(name.split()) for name in header.cells]
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes it
    width = cells.shape[1]
    if len(names) == width - 1 > 1:  # R gives its row names no heading
        first = cells[:, 0].tolist()
        if len(set(first)) == len(first) and (first[0] == "1" or is_word(first[0])):
            names.insert(0, "")
    if len(names) < width or any(names[width:]):
        raise ValueError(
            f"line {header.line} has {counted(len(names), 'name')}, but the rows have "
            f"{counted(width, 'cell')}. Mend it, or pass --skip-rows or --delimiter."
        )
    return names[:width]
