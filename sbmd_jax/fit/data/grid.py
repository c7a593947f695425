"""A table's columns, as pandas parses them."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sbmd_jax.fit.data.cells import NO_NUMBER, decimal_evidence, is_plain
from sbmd_jax.fit.data.dataset import Options, counted
from sbmd_jax.fit.data.layout import Row, TextLayout, rows_of
from sbmd_jax.fit.data.source import Utf8Text, check_size

_MISSING = sorted({case(mark) for mark in NO_NUMBER for case in (str, str.upper, str.title)})
_MISSING.append("NaN")
#: Before 3.1, pandas may get a number's last digits wrong unless it is told to take care.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class Text(NamedTuple):
    """A column of text. Each distinct cell is stored, and so judged, only once."""

    codes: np.ndarray
    levels: list[str]

    def cells(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.codes, pd.Index(self.levels, object))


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
    source: Utf8Text,
    layout: TextLayout,
    options: Options,
    verbatim: Collection[int],
    notes: list[str],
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
    found = None if options.skip_footer else _as_it_stands(source, layout, decimal, as_text)
    if found is None:
        body = _tidied(source.content, layout, options.skip_footer, notes)
        columns = body.parse(decimal, as_text)
    else:
        body, columns = found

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


def array_grid(names: list[str] | None, data: Iterable[np.ndarray | pd.Series]) -> Grid:
    """A table whose columns come with their types."""
    columns = [pd.Series(column) for column in data]

    def texts(places: list[int]) -> list[np.ndarray]:
        # Before pandas 3, astype would make a word of a null, such as "None".
        return [np.where(columns[j].isna(), "", columns[j].astype(str)) for j in places]

    arrays = [
        column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "biuf" else texts([j])[0]
        for j, column in enumerate(columns)
    ]
    return Grid(names, arrays, np.arange(len(columns[0])) + 1, texts, unit="row")


def _likely_decimal(layout: TextLayout) -> str:
    """A guess that saves a second reading. The columns in use have the last word."""
    cells = (cell for row in layout.sample[:10] for cell in row.cells[:100])
    return next(filter(None, map(decimal_evidence, cells)), ".")


class _Body(NamedTuple):
    """Rows of data, one on each line after the first `skip`."""

    source: bytes | Path
    skip: int
    delimiter: str
    length: int  # cells in a row
    lines: np.ndarray
    padded: bool = False  # with spaces after the separators, which slow the parser down
    kept: slice | np.ndarray = slice(None)  # the rows that are not blank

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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again
            frame = pd.read_csv(
                io.BytesIO(self.source) if isinstance(self.source, bytes) else self.source,
                compression=None,
                skiprows=self.skip,
                sep=r"\s+" if self.delimiter == " " else self.delimiter,
                header=None,
                skipinitialspace=self.padded,
                skip_blank_lines=False,
                **_EXACT,
                **options,
            )
        return [column.to_numpy()[self.kept] for _, column in frame.items()]


def _as_it_stands(
    source: Utf8Text, layout: TextLayout, decimal: str, as_text: Collection[int]
) -> tuple[_Body, list[np.ndarray]] | None:
    """The columns, unless the text needs tidying or a fault in it needs explaining.

    pandas refuses a long row, but pads a short one and joins the parts of `"1"2` in silence.
    """
    content = source.content
    mark = layout.delimiter.encode()
    first = layout.sample[0].line
    starts = _line_starts(content)[first - 1 :]
    lines = np.arange(first, first + len(starts) - 1)
    check_size(len(lines) * layout.width, "values")
    if len(mark) > 1 or layout.delimiter == decimal or _has_inner_quote(content, starts[0], mark):
        return None
    padded = mark + b" " in content[starts[0] : starts[1]]
    body = _Body(source.path or content, first - 1, layout.delimiter, layout.length, lines, padded)
    if any(line.count(b'"') % 2 for line in io.BytesIO(content[: starts[0]])):
        body = body._replace(source=content[starts[0] :], skip=0)  # pandas skips rows, not lines
    try:
        columns = body.parse(decimal, as_text)
    except (pd.errors.ParserError, pd.errors.EmptyDataError, IndexError):
        return None
    if len(columns) != layout.length or len(columns[0]) != len(lines):
        return None
    if not all(_empty(column).all() for column in columns[layout.width :]):
        return None

    blank = []
    for row in np.flatnonzero(_empty(columns[-1])).tolist():  # Only these can be short.
        line = content[starts[row] : starts[row + 1]]
        if not line.strip(b' \t\r\n"' + mark):
            blank.append(row)
        elif _length(line, mark) < layout.length:
            return None
    if not blank:
        return body, columns
    kept = np.delete(np.arange(len(lines)), blank)
    return body._replace(lines=lines[kept], kept=kept), [column[kept] for column in columns]


def _line_starts(content: bytes) -> np.ndarray:
    """The byte at which each line starts, and then the end."""
    view = np.frombuffer(content, np.uint8)[:-1]
    step = 1 << 18  # so that the masks stay in the cache
    starts = [k + 1 + np.flatnonzero(view[k : k + step] == 10) for k in range(0, len(view), step)]
    return np.concatenate([[0], *starts, [len(content)]])


def _has_inner_quote(content: bytes, start: int, mark: bytes) -> bool:
    if content.find(b'"', start) < 0:
        return False
    inner = b'[^"\r\n' + re.escape(mark) + b"]"
    return bool(re.compile(b'"(?<=' + inner + b'")' + inner).search(content, start))


def _length(line: bytes, mark: bytes) -> int:
    """The number of cells."""
    line = re.sub(rb'"[^"]*"', b"_", line) if b'"' in line else line
    return len(line.split()) if mark == b" " else line.count(mark) + 1


def _empty(column: np.ndarray) -> np.ndarray:
    if column.dtype != object:
        return np.isnan(column)
    codes, cells = pd.factorize(column)
    return np.array([not str(cell).strip() for cell in cells] + [True])[codes]  # NaN has code -1


def _tidied(content: bytes, layout: TextLayout, footer: int | None, notes: list[str]) -> _Body:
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
