"""Workbooks, Parquet files and archives give what the plain text gives."""

import gzip
import io
import sys
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

from sbmd_jax.data import read

pytestmark = pytest.mark.quick
FRAME = pd.DataFrame(
    {
        "day": pd.date_range("2024-01-01", periods=5),
        "dose": [0.1, 1e-7, np.nan, 1.25, -3.0],
        "town": pd.Categorical(["Ulm", "Hof", "Ulm", "none", "Hof"]),
        "visits": pd.array([1, 2, 3, 4, 5], "Int64"),
        "smokes": [True, False, True, True, False],
        "cured": ["no", "yes", "no", "yes", "no"],
    }
)
CSV = FRAME.to_csv(index=False).encode()


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return stream.getvalue()


def tarred(**members):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo("data/" + name.replace("_", "."))
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def workbook(*sheets, **options):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream, engine="openpyxl") as writer:
        for name, frame in zip(["Trial", "Other"], sheets, strict=False):
            frame.to_excel(writer, sheet_name=name, **options)
    return stream.getvalue()


FORMS = {
    "workbook": lambda: workbook(FRAME, index=False),
    "workbook with an index and margins": lambda: workbook(FRAME, startrow=2, startcol=7),
    "parquet": FRAME.to_parquet,
    "parquet with dates as its index": FRAME.set_index("day").to_parquet,
    "parquet with a stray index": FRAME.set_axis([9, 3, 4, 1, 0]).to_parquet,
    "zip": lambda: zipped(t_csv=CSV),
    "zip with notes": lambda: zipped(README=b"a,b", t_csv=CSV, about_txt=b"", _DS_Store=b""),
    "zip of a workbook": lambda: zipped(README_txt=b"", t_xlsx=workbook(FRAME)),
    "tar of a gzip": lambda: tarred(LICENSE=b"free", t_csv_gz=gzip.compress(CSV)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_data(write, form):
    data = read(write(FORMS[form]()), "classification", drop_missing=True)
    assert data.features == ("dose", "town=Hof", "town=none", "town=Ulm", "visits", "smokes")
    assert data.X.tolist() == [
        [0.1, 0, 0, 1, 1, 1],
        [1e-7, 1, 0, 0, 2, 0],
        [1.25, 0, 1, 0, 4, 1],
        [-3, 1, 0, 0, 5, 0],
    ]
    assert (data.y.tolist(), data.classes) == ([-1, 1, 1, -1], ("no", "yes"))


@pytest.mark.parametrize("absent", ["openpyxl", "python_calamine"])
def test_either_reader_places_a_fault_by_the_sheets_own_rows(write, monkeypatch, absent):
    path = write(workbook(FRAME, startrow=2))
    monkeypatch.setitem(sys.modules, absent, None)
    with pytest.raises(ValueError, match="line 6, column 'dose' has no value"):
        read(path, "classification")


def test_a_sheet_is_the_first_or_is_named(write):
    path = write(workbook(pd.DataFrame({"a": [1], "y": [2]}), pd.DataFrame({"b": [3], "y": [4]})))
    assert read(path).features == ("a",)
    assert "'Trial', 'Other'" in read(path).notes[0]
    assert read(path, sheet="Other").features == read(path, sheet=2).features == ("b",)
    with pytest.raises(ValueError, match=r"'b' is no column.*--sheet picks another"):
        read(path, target="b")
    with pytest.raises(ValueError, match=r"no sheet\. Use 'Trial', 'Other'"):
        read(path, sheet="Third")
    with pytest.raises(ValueError, match="no workbook"):
        read(write(CSV), sheet=1)


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_an_archive_must_hold_one_table(write, pack):
    with pytest.raises(ValueError, match=r"several files.*t\.csv.*u\.csv"):
        read(write(pack(t_csv=CSV, u_csv=CSV, README=b"")))


@pytest.mark.parametrize(("form", "extra"), [("workbook", "excel"), ("parquet", "parquet")])
def test_a_missing_reader_gives_its_install_command(write, monkeypatch, form, extra):
    path = write(FORMS[form]())
    for package in "openpyxl", "python_calamine", "pyarrow":
        monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ValueError, match=rf"pip install 'sbmd-jax\[{extra}\]'"):
        read(path)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_null_in_a_parquet_file_is_no_class(write, dtype):
    labels = pd.Series(["a", None, "b", "a", "b"], dtype=dtype)
    path = write(pd.DataFrame({"x": [0.5, 1.5, 2.5, 3.5, 4.5], "label": labels}).to_parquet())
    data = read(path, "classification", drop_missing=True)
    assert data.X.tolist() == [[0.5], [2.5], [3.5], [4.5]]


def test_a_sheet_of_numbers_alone_is_read_exactly(write):
    values = np.array([[1, 0.1, 2.5], [2.5, 1e-7, -1], [7, 3, 0.25]])
    sheet = io.BytesIO()
    pd.DataFrame(values).to_excel(sheet, header=False, index=False)
    data = read(write(sheet.getvalue()), "regression")
    np.testing.assert_array_equal(np.column_stack([data.X, data.y]), values)
