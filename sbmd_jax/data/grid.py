"""A table's columns, as pandas parses them."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from sbmd_jax.data.cells import NO_NUMBER, decimal_evidence, is_plain
from sbmd_jax.data.dataset import Options, counted
from sbmd_jax.data.layout import Layout, Row, rows_of
from sbmd_jax.data.source import check_size

_MISSING = sorted({case(mark) for mark in NO_NUMBER for case in (str, str.upper, str.title)})
_MISSING.append("NaN")


class Text(NamedTuple):
    """A column of text. Each distinct cell is stored, and so judged, only once."""

    codes: np.ndarray
    levels: list[str]

    def map(self, function: Callable[[str], object], dtype: type) -> np.ndarray:
        return np.array([function(level) for level in self.levels], dtype)[self.codes]


@dataclass(eq=False)
class Grid:
    """A table. A column is an array of numbers if all its cells are plain ones, or else of text."""

    names: list[str] | None
    columns: list[np.ndarray]
    lines: np.ndarray  # each row's place in the file, from 1
    reread: Callable[[list[int]], list[np.ndarray]]  # gives these columns as text
    unit: str = "line"
    delimiter: str = ","
    decimal: str = "."  # with which the numbers were parsed
    sample: list[Row] = field(default_factory=list)  # the first rows, as text
    _texts: dict[int, Text] = field(default_factory=dict)

    def is_text(self, j: int) -> bool:
        return self.columns[j].dtype == object

    def text(self, j: int) -> Text:
        if j not in self._texts:
            codes, levels = pd.factorize(
                self.columns[j] if self.is_text(j) else self.reread([j])[0]
            )
            self._texts[j] = Text(codes, levels.tolist())
        return self._texts[j]

    def make_text(self, places: Iterable[int]) -> None:
        """Go back to the text of these columns, in one reading."""
        if places := sorted(j for j in places if not self.is_text(j)):
            for j, column in zip(places, self.reread(places), strict=True):
                self.columns[j] = column

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"


def text_grid(
    content: bytes, layout: Layout, options: Options, verbatim: Collection[int], notes: list[str]
) -> Grid:
    """Parse a delimited text. The columns `verbatim` are kept as text even if they are numbers."""
    decimal = options.decimal or _likely_decimal(layout)
    worded = {
        j
        for row in layout.sample[:3]
        for j, cell in enumerate(row.cells[: layout.width])
        if not is_plain(cell, decimal)
    }
    as_text = {*verbatim, *worded}
    body = None if options.skip_footer or layout.delimiter == decimal else _regular(content, layout)
    columns = body and _checked_columns(body, layout, decimal, as_text)
    if not (body and columns):
        body = _tidied(content, layout, options.skip_footer, notes)
        columns = body.parse(decimal, as_text)

    columns = columns[: layout.width]
    mixed = [j for j in range(layout.width) if columns[j].dtype.kind not in "biuf"]
    if late := [j for j in mixed if j not in as_text]:  # words below the first rows
        for j, column in zip(late, body.texts(late), strict=True):
            columns[j] = column
    names = layout.names(lambda: body.texts([0])[0].tolist())
    return Grid(
        names,
        columns,
        body.lines,
        body.texts,
        delimiter=layout.delimiter,
        decimal=decimal,
        sample=layout.sample,
    )


def _likely_decimal(layout: Layout) -> str:
    """A guess that saves a second reading. The columns in use have the last word."""
    cells = (cell for row in layout.sample[:10] for cell in row.cells[:100])
    return next(filter(None, map(decimal_evidence, cells)), ".")


class _Body(NamedTuple):
    """Rows of data, one on each line from the byte `start` on."""

    content: bytes
    start: int
    delimiter: str
    length: int  # cells in a row
    lines: np.ndarray

    def parse(self, decimal: str, as_text: Collection[int]) -> list[np.ndarray]:
        missing = {j: _MISSING for j in range(self.length) if j not in as_text}
        return self._read(
            decimal=decimal,
            dtype=dict.fromkeys(as_text, object),
            na_values=missing if as_text else _MISSING,
            keep_default_na=False,
        )

    def texts(self, places: list[int]) -> list[np.ndarray]:
        return self._read(usecols=places, dtype=object, na_filter=False)

    def _read(self, **options: object) -> list[np.ndarray]:
        stream = io.BytesIO(self.content)
        stream.seek(self.start)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if self.delimiter == " " else self.delimiter,
                header=None,
                nrows=len(self.lines),
                skipinitialspace=True,
                skip_blank_lines=False,
                **options,
            )
        return [column.to_numpy() for _, column in frame.items()]


def _regular(content: bytes, layout: Layout) -> _Body | None:
    """The text as it stands, unless a count shows that its lines are not simply its rows.

    pandas would pad a short row and join the parts of `"1"2`, both in silence.
    """
    first = layout.sample[0].line
    start = 0
    for _ in range(first - 1):
        start = content.index(b"\n", start) + 1
    end = len(content)
    while content[end - 1 : end] in (b"\n", b" "):
        end -= 1
    mark = layout.delimiter.encode()
    rows = _count(content, b"\n", start, end) + 1
    check_size(rows * layout.width, "values")
    if len(mark) > 1:
        return None
    if mark != b" " and _count(content, mark, start, end) != rows * (layout.length - 1):
        return None
    if content.find(b'"', start) >= 0:
        inner = b'[^"\n' + re.escape(mark) + b"]"
        if re.compile(b'"(?<=' + inner + b'")' + inner).search(content, start):
            return None
    return _Body(content, start, layout.delimiter, layout.length, np.arange(first, first + rows))


def _count(content: bytes, mark: bytes, start: int, end: int) -> int:
    """`content.count`, several times as fast."""
    view = np.frombuffer(content, np.uint8)[start:end]
    step = 1 << 18
    pieces = (view[k : k + step] for k in range(0, len(view), step))
    return sum(int(np.count_nonzero(piece == mark[0])) for piece in pieces)


def _checked_columns(
    body: _Body, layout: Layout, decimal: str, as_text: Collection[int]
) -> list[np.ndarray] | None:
    """The columns, or None if there may be a ragged, a blank or a broken row."""
    try:
        columns = body.parse(decimal, as_text)
    except pd.errors.ParserError:
        return None
    if len(columns) != layout.length or len(columns[0]) != len(body.lines):
        return None
    if layout.length > layout.width and not all(_empty(c).all() for c in columns[layout.width :]):
        return None
    gaps = np.flatnonzero(_empty(columns[-1]))
    if gaps.size and (body.delimiter == " " or body.content.find(b'"', body.start) >= 0):
        return None  # The count of separators proves nothing there.
    gaps = gaps[_empty(columns[0][gaps])]
    blank = re.compile(b"\n[ \t" + re.escape(body.delimiter.encode()) + b"]*(\n(?=.)|(?<!\n)\\Z)")
    ending = re.compile(b"\n[ \t]*" + re.escape(body.delimiter.encode()) + b"\\W*\\Z")
    if gaps.size and (blank.search(body.content, body.start) or ending.search(body.content)):
        return None
    return columns


def _empty(column: np.ndarray) -> np.ndarray:
    return pd.isna(column) | (column == "") if column.dtype == object else np.isnan(column)


def _tidied(content: bytes, layout: Layout, footer: int | None, notes: list[str]) -> _Body:
    """The rows of an irregular text, checked and written again. This takes longer."""
    stream = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="")
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    width = layout.width
    lines = []
    for line, cells in rows_of(content, layout.delimiter, layout.sample[0].line - 1, footer, notes):
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise ValueError(
                f"line {line} has {counted(len(cells), 'cell')} separated by {layout.delimiter!r}, "
                f"where the table has {width}. Mend it, or pass --skip-rows, --skip-footer or "
                "--delimiter."
            )
        writer.writerow(cells[:width])
        lines.append(line)
        check_size(len(lines) * width, "values")
    stream.seek(0)
    return _Body(stream.buffer.read(), 0, "\t", width, np.array(lines))
