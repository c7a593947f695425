"""Workbooks and Parquet files, which pandas reads with a further package each."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

import numpy as np
import pandas as pd

from sbmd_jax.fit.data.dataset import listing
from sbmd_jax.fit.data.grid import Grid, array_grid
from sbmd_jax.fit.data.source import WORKBOOK, check_size

_LINE_BREAKS = re.compile(r"[\r\n]+")


def is_workbook(content: bytes) -> bool:
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return WORKBOOK in archive.namelist()
    return content.startswith(b"\xd0\xcf\x11\xe0")


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1\x15")


def sheet_as_csv(content: bytes, sheet: str | int | None, notes: list[str]) -> bytes:
    """A line for each row, since a sheet has titles, headers and totals just as a text has."""
    # The extra brings calamine, which is faster and reads .xls too. Many have openpyxl already.
    only_openpyxl = content.startswith(b"PK") and find_spec("python_calamine") is None
    with _reading("a workbook", "excel"):
        book = pd.ExcelFile(io.BytesIO(content), engine="openpyxl" if only_openpyxl else "calamine")
    with book:
        names = [str(name) for name in book.sheet_names]
        place = _find_sheet(names, sheet)
        with _reading("a workbook", "excel"):
            frame = pd.read_excel(book, place, header=None, dtype=object, na_filter=False)
    if sheet is None and len(names) > 1:
        notes.append(f"Read the first of the sheets {listing(names)}. --sheet picks another.")
    frame = frame.map(_one_line)
    frame = frame.loc[:, (frame != "").any()]
    return frame.to_csv(header=False, index=False, lineterminator="\n").encode()


def _one_line(cell: object) -> str:
    return "" if pd.isna(cell) else _LINE_BREAKS.sub(" ", str(cell))


def parquet_grid(content: bytes) -> Grid:
    with _reading("a Parquet file", "parquet"):
        from pyarrow import parquet

        shape = parquet.read_metadata(io.BytesIO(content))
    check_size(shape.num_rows * shape.num_columns, "values")
    with _reading("a Parquet file", "parquet"):
        frame = pd.read_parquet(io.BytesIO(content))
    if frame.empty:
        raise ValueError("it has no rows of data.")
    names = [" ".join(map(str, np.atleast_1d(name))).strip() for name in frame.columns]
    columns = [column for _, column in frame.items()]
    index = frame.index
    if any(name is not None for name in index.names) or isinstance(index, pd.DatetimeIndex):
        names = [str(name or "") for name in index.names] + names
        columns = [pd.Series(index.get_level_values(k)) for k in range(index.nlevels)] + columns
    return array_grid(names, columns)


def _find_sheet(names: list[str], sheet: str | int | None) -> int:
    if sheet is None:
        return 0
    for spellings in names, [name.casefold() for name in names]:
        if str(sheet) in spellings:
            return spellings.index(str(sheet))
    if str(sheet).isdecimal() and 0 < int(sheet) <= len(names):
        return int(sheet) - 1
    raise ValueError(f"--sheet {sheet!r} is no sheet. Use {listing(names)}, or 1 to {len(names)}.")


@contextmanager
def _reading(kind: str, extra: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
            yield
    except ImportError:
        raise ValueError(
            f"it is {kind}, whose reader is not installed. Run: pip install 'sbmd-jax[{extra}]'"
        ) from None
    except MemoryError:
        raise
    except Exception as error:  # Each engine has errors of its own.
        raise ValueError(
            f"it seems to be {kind}, but is damaged or encrypted ({error}). Save it again."
        ) from None
