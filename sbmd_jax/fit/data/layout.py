"""Where the table is in a delimited text: its separator, header and rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from sbmd_jax.fit.data.cells import fold, is_missing, is_number, is_word
from sbmd_jax.fit.data.dataset import Options, counted, listing
from sbmd_jax.fit.data.source import lines_of

_SAMPLE_ROWS = 100
_SAMPLE_COLUMNS = 40


class Row(NamedTuple):
    line: int
    cells: list[str]


class TextLayout(NamedTuple):
    """What the first rows of a text show."""

    delimiter: str
    header: list[str] | None
    header_line: int
    sample: list[Row]  # the first rows of data
    length: int  # the cells in a row
    width: int  # less the empty ones that trailing separators leave

    def names(self, first_column: Callable[[], list[str]]) -> list[str] | None:
        """A name for each column, if there is a header."""
        if self.header is None:
            return None
        names = list(self.header)
        if len(names) == self.width - 1 > 1 and _are_row_names(first_column()):
            names.insert(0, "")  # R gives them no heading.
        if len(names) < self.width or any(names[self.width :]):
            raise ValueError(
                f"line {self.header_line} has {counted(len(names), 'name')}, but the rows have "
                f"{counted(self.width, 'cell')}. Mend it, or pass --skip-rows or --delimiter."
            )
        return names[: self.width]


def find_layout(content: bytes, options: Options, notes: list[str]) -> TextLayout:
    """Look at the first rows, and note each line that is neither blank, header nor data."""
    skip = options.skip_rows
    delimiter = options.delimiter
    if skip:
        notes.append(f"Skipped the first {counted(skip, 'line')}, as --skip-rows asks.")
    if hint := re.match(rb'"?sep=([ -~\t])"?.?\r?\n', content):  # Excel's way to name the separator
        skip = max(skip, 1)
        delimiter = delimiter or hint[1].decode()
    delimiter = delimiter or _find_delimiter(content, skip)

    sample = _sample(rows_of(content, delimiter, skip, options.skip_footer, []))
    if not sample:
        raise ValueError("it has no rows of data.")
    length = _usual_length(sample)
    width = _width(sample, length)
    headers, start = _find_header(sample, width, options.header)
    names = None
    if headers:
        names = _joined(headers, width)
        stacked = 1 < start < len(sample) and _filled(sample[start - 2].cells) > 1
        if stacked and _names_the_index(sample[start]):
            names[0] = sample[start].cells[0].strip()
            headers.append(sample[start])
            start += 1
    if skipped := [row.line for row in sample[:start] if row not in headers]:
        notes.append(f"Skipped line {listing(skipped)} above the data as a title or caption.")
    if start == len(sample):
        raise ValueError("it has column names but no rows of data.")
    if not headers and options.header is None:
        notes.append(f"Line {sample[start].line} is read as data. If it is names, pass --header.")
    return TextLayout(
        delimiter, names, headers[0].line if headers else 0, sample[start:], length, width
    )


def rows_of(
    content: bytes, delimiter: str, skip: int, footer: int | None, notes: list[str]
) -> Iterator[Row]:
    """The rows that are not blank. The csv module knows their lines, which pandas does not."""
    rows = _rows(content, delimiter, skip, notes)
    return _without_footer(rows, footer, notes) if footer else rows


def _sample(rows: Iterator[Row]) -> list[Row]:
    """The first rows, and fewer of a wide table."""
    sample = list(islice(rows, _SAMPLE_ROWS // 5))
    if sample and len(sample[-1].cells) < 1000:
        sample += islice(rows, _SAMPLE_ROWS - len(sample))
    return sample


def _rows(content: bytes, delimiter: str, skip: int, notes: list[str]) -> Iterator[Row]:
    lines: Iterator[str] = islice(lines_of(content), skip, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") for line in lines)
    else:
        padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = skip + 1
    joined = []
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


def _find_delimiter(content: bytes, skip: int) -> str:
    """The separator that puts the most text into numbers. Spaces are the last resort."""
    scores = {}
    for delimiter in "\t;,|":
        sample: list[Row] = []
        with suppress(ValueError):  # quotes look stray under a wrong separator
            sample.extend(islice(_rows(content, delimiter, skip, []), _SAMPLE_ROWS))
        if sample and _usual_length(sample) > 1:
            cells = [cell for row in sample[-10:] for cell in row.cells[:_SAMPLE_COLUMNS]]
            scores[delimiter] = sum(len(cell) for cell in cells if is_number(cell))
    if scores:
        return max(scores, key=scores.__getitem__)
    lengths = [len(line.split()) for line in islice(lines_of(content), skip, skip + _SAMPLE_ROWS)]
    one_column = 2 * lengths.count(1) > len(lengths) - lengths.count(0) - 1
    return "\t" if one_column else " "  # A lone column's name may have spaces.


def _usual_length(sample: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in sample)
    return max(counts, key=lambda length: (counts[length], length))


def _width(sample: list[Row], length: int) -> int:
    rows = [row.cells for row in sample if len(row.cells) == length]
    return next(j for j in range(length, 0, -1) if any(cells[j - 1].strip() for cells in rows))


def _find_header(sample: list[Row], width: int, wanted: bool | None) -> tuple[list[Row], int]:
    """The rows of names, and the position in `sample` of the first row of data."""
    first = next((i for i, row in enumerate(sample) if not _is_title(row.cells, width)), 0)
    if wanted is not None:
        return ([sample[first]], first + 1) if wanted else ([], first)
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
        names = max(sample[first:start], key=_distinct)
        if _distinct(names) >= _filled(names.cells):
            return [names], start
        # Names come in levels, such as a field and a ticker. A level of merged cells is sparse.
        above = [row for row in sample[:first][-1:] if _filled(row.cells) > 1]
        levels = [row for row in sample[first:start] if any(map(is_word, row.cells))]
        return above + levels, start
    if not numeric and body:  # nothing but text, which later checks explain by column
        return [sample[first]], first + 1
    if _has_numbered_names(sample[first], any(map(is_word, probe(sample[first]))), body):
        return [sample[first]], first + 1
    return [], first


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a row starts with words and leaves much of the table's width empty."""
    if cells[0].startswith("#") and len(cells) != width:
        return True
    return is_word(cells[0]) and (2 * _filled(cells) <= width or len(cells) < width - 1)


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


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _distinct(row: Row) -> int:
    return len(set(map(fold, row.cells)) - {""})


def _joined(headers: list[Row], width: int) -> list[str]:
    """One name for each column. A blank in an upper level continues the cell on its left."""
    names = list(headers[-1].cells)
    for row in reversed(headers[:-1]):
        upper = ""
        for j, cell in enumerate(row.cells[: min(width, len(names))]):
            upper = cell.strip() or upper
            names[j] = f"{upper} {names[j]}"
    names = [" ".join(name.split()) for name in names]
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes it
    return names


def _names_the_index(row: Row) -> bool:
    """Whether a row has one word and nothing else, as pandas writes below several header rows."""
    return len(row.cells) > 1 and _filled(row.cells) == 1 and is_word(row.cells[0])


def _are_row_names(cells: list[str]) -> bool:
    if len(set(cells)) < len(cells):
        return False
    if all(cell.isdecimal() for cell in cells):  # Some rows may have been taken out.
        return cells[0] == "1" or (len(cells) > 2 and sorted(cells, key=int) == cells)
    return cells[0] == "1" or is_word(cells[0])
