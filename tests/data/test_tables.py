import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

from sbmd_jax.data import read

pytestmark = pytest.mark.quick
CLEAN = "größe,mass,y\n1.5,3750,0.25\n-2.25,12500.5,1\n0.125,3250,-3\n"
X = [[1.5, 3750], [-2.25, 12500.5], [0.125, 3250]]
Y = [0.25, 1, -3]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


def with_column(*cells):
    return "".join(f"{a},{b}\n" for a, b in zip(cells, CLEAN.splitlines(), strict=True))


SAME_TABLE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "crlf with a mark, quotes and a blank line": (
        CLEAN.replace("1\n", '"1"\n\n').replace("\n", "\r\n").encode("utf-8-sig")
    ),
    "a name on two lines": CLEAN.replace("mass", '"mass\n"'),
    "cr": CLEAN.replace("\n", "\r"),
    "padding": CLEAN.strip() + "\x00\x00\x1a",
    "markdown fence": f"```csv\n{CLEAN}```\n",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "thousands points": GERMAN.replace("3750", "3.750").replace("12500", "12.500"),
    "thousands spaces": GERMAN.replace("12500", "12\u202f500"),
    "thousands commas": CLEAN.replace("3750", '"3,750"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "quotes": each_line(lambda line: '"' + line.replace(",", '" , "') + '"'),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()
    ),
    "trailing separators": each_line(lambda line: line + ",,"),
    "blank rows": "\n" + each_line(lambda line: line + "\n  \n,,"),
    "title": "Trial of 2024\n\n" + CLEAN,
    "padded title": "Trial,,\n,,\n" + CLEAN,
    "comments": "# by lab 3, room 2\n# checked\n" + CLEAN,
    "group names": "Body,,Result\n" + CLEAN,
    "units": CLEAN.replace("y\n", "y\ncm,g,-\n"),
    "dashes": CLEAN.replace("y\n", "y\n-,-,-\n"),
    "sep line": "sep=;\n" + GERMAN,
    "pandas index": with_column("", "0", "1", "2"),
    "pandas index twice": with_column("Unnamed: 0", "7", "3", "4"),
    "row names": with_column('""', "ash", "elm", "oak"),
    "R row names": with_column("", '"1"', '"2"', '"3"')[1:],
    "id": with_column("ID", "a7", "a9", "b1"),
    "customer id": with_column("customer_id", "17", "4", "9"),
    "camel id": with_column("PassengerId", "1", "2", "3"),
    "ids as floats": with_column("id", "1.0", "2.0", "3.0"),
    "R row names of a subset": with_column("", '"4"', '"9"', '"12"')[1:],
    "R row names of a resample": with_column('""', '"4"', '"4.1"', '"2"'),
    "names of the rows": with_column("who", "ann", "bob", "cy"),
    "dollars": CLEAN.replace("3750", '"$3,750"').replace("12500.5", '"$12,500.50"'),
    "euros": GERMAN.replace("3750", "3.750,00 €").replace("-2,25", "-€2,25"),
    "debts in brackets": CLEAN.replace("-2.25", "(2.25)").replace("-3", "($3)"),
    "whole debts": CLEAN.replace("-2.25", "2.25-").replace("-3", "(3)"),
    "percentages": CLEAN.replace("1.5", "150%")
    .replace("-2.25", "-225 %")
    .replace("0.125", "12.5%"),
    "dates": with_column("day", "2024-01-31", "2024-02-01 09:30", "2024-02-02T10:00:00Z"),
    "named months": with_column("day", "31 Jan 2024", "1-Feb-24", '"March 3, 2024"'),
    "times": with_column("at", "9:30", "10:15", "11:00"),
    "serial dates": with_column("Date", "45296", "45297", "45298"),
    "serial days": with_column("Trade day", "45296", "45297", "45298"),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_a_table_reads_the_same_however_it_was_saved(write, form):
    data = read(write(SAME_TABLE[form]))
    assert (data.features, data.target) == (("größe", "mass"), "y")
    assert (data.X.tolist(), data.y.tolist()) == (X, Y)


@pytest.mark.parametrize("seed", range(12))
def test_what_pandas_writes_comes_back_exactly(tmp_path, seed):
    random = np.random.default_rng(seed)
    shape = random.integers(2, 300), random.integers(3, 60)
    values = random.normal(size=shape) * 10.0 ** random.integers(-9, 9, shape[1])
    separator, decimal = [",.", ";,", "\t.", "\t,"][seed % 4]
    header = seed % 3 > 0  # pandas then names the columns 0, 1, 2, ...
    pd.DataFrame(values).to_csv(
        tmp_path / "t", sep=separator, decimal=decimal, header=header, index=seed % 3 == 2
    )
    data = read(tmp_path / "t")
    np.testing.assert_array_equal(np.column_stack([data.X, data.y]), values)


@pytest.mark.parametrize(
    ("content", "message", "remedy", "expected"),
    [
        ("a,y\n1,2\n\nNA,3\n4,\n", "line 4, column 'a'.*2 of 3 rows", {"drop_missing": True}, [1]),
        ("a,y\n1,2\n3+,4\n1,5\n", "line 3.*--categories", {"categories": "a"}, [1, 0, 1]),
        ("a,b,y\n1,2 kg,2\n3,4.5 kg,4\n", "'b' holds numbers with units", {"ignore": "b"}, [1, 3]),
        ("a,b,y\n1,,2\n3,,4\n", "column 'b'.*--ignore", {"features": "a"}, [1, 3]),
        ("a;y\n1,250;2\n", "line 2: '1,250'.*--decimal", {"decimal": ","}, [1.25]),
        ("a;y\n1.250;2\n", "line 2: '1.250'.*--decimal", {"decimal": ","}, [1250]),
        ("400,y\n1,2\n3,4\n", "line 1.*--header", {"header": True}, [1, 3]),
        ("0,1,2\n5,6,7\n", "line 1.*--no-header", {"header": False}, [0, 5]),
        ("a,y\n1,2\n3,4\nTotal,6\n", "line 4.*--skip-footer", {"skip_footer": 1}, [1, 3]),
        ("a,y\n" + "1,2\n" * 5 + "5,10\n", "line 7.*totals", {"skip_footer": 0}, [1] * 5 + [5]),
        ("a,y\n1,2\n3,4\nthe end\n", "line 4 has 1 cell", {"skip_footer": 1}, [1, 3]),
        ("n,2\nby,me\na,y\n1,2\n3,4\n", "line", {"skip_rows": 2}, [1, 3]),
        ("a:y\n1:2\n", "--delimiter", {"delimiter": ":"}, [1]),
    ],
)
def test_a_message_names_the_flag_that_settles_it(write, content, message, remedy, expected):
    path = write(content)
    with pytest.raises(ValueError, match=message):
        read(path)
    assert read(path, **remedy).X[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        ("a,y\n", "no rows of data"),
        ("a,y\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("a,b,y\n1,2,3\n3,4\n6,7,8\n", "line 3 has 2 cells"),
        ('a,y\n1,2\n3,"4\n5,6\n', "line 3 has a stray or unclosed quote"),
        ("a,y\n1,2\n1e999,3\n", "line 3, column 'a' is infinite"),
        ("a,y\n1,2\n3,-inf\n", "line 3, column 'y' is infinite"),
        ("a,y\n1,2\n2024_01,3\n4,5\n", "line 3, column 'a': '2024_01' is not a number"),
        ("a,y\n1,2\n1\x002,3\n4,5\n", "line 3, column 'a'.* is not a number"),
        ("a;y\n1,5;2\n2.5;3\n4;5\n", "line 3.*decimal mark ','"),
        ("a,y\n1,no\n2,yes\n", "line 2, column 'y'.*numeric --target"),
        (b"\x80\x04\x95", "pickle"),
        (b"PAR1\x15\x04", "Parquet file, but is damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "workbook"),
        ('a,y\n1,2\n"3"4,5\n', "line 3 has a stray"),
        ('a,b,y\n"1,000.5",2,3\n4,5\n6,7,8\n', "line 3 has 2 cells"),
        ("a,y\n5%,1\n0.07,2\n", "line 3, column 'a': '0.07' is in other units than '5%'"),
        ("a,y\n$5,1\n7 €,2\n", "line 3.*other units"),
        (bytes(range(1, 200)), "neither text nor NumPy"),
        (gzip.compress(CLEAN.encode())[:-12], "cannot be decompressed"),
    ],
)
def test_a_faulty_file_is_refused_with_its_name_and_the_cause(write, content, message):
    with pytest.raises(ValueError, match=f"data0: .*{message}"):
        read(write(content))


def test_decimal_commas_are_not_taken_for_separators(write):
    data = read(write("a;town;y\n0,5;Ulm;no\n1,5;Hof;yes\n"), "classification", ignore="town")
    assert data.X.tolist() == [[0.5], [1.5]]


def test_a_slip_in_the_first_row_is_not_taken_for_a_caption(write):
    with pytest.raises(ValueError, match="line 2, column 'a'"):
        read(write("a,y\nabout 1,yes\n2,no\n3,yes\n4,no\n"), "classification")


def test_all_that_is_left_out_is_noted(write):
    data = read(write("Trial\nid,day,a,y\n7,1/2/24,1,2\n8,1/3/24,?,3\n"), drop_missing=True)
    for fact in "Skipped line 1", "'id'", "'day'", "1 of 2 rows for missing values (line 4)":
        assert fact in " ".join(data.notes)
    assert read(write(CLEAN)).notes == ()


def test_columns_are_chosen_by_name_or_number_and_keep_their_order(write):
    path = write('id,"a, b",C,d,y\n1,2,3,4,5\n6,7,8,9,10\n')
    assert read(path, target="c").features == ("a, b", "d", "y")
    assert read(path, target=2).y.tolist() == read(path, target="-4").y.tolist() == [2, 7]
    assert read(path, features=["d,id", "a, b"]).X.tolist() == [[1, 2, 4], [6, 7, 9]]
    assert read(path, ignore="y").target == "d"
    with pytest.raises(ValueError, match="Did you mean 'id'"):
        read(path, target="idd")
    with pytest.raises(ValueError, match="both the target and in --features"):
        read(path, features=["d", "y"])


def test_a_measurement_named_index_is_kept(write):
    assert read(write("index,y\n101.5,1\n99.25,2\n")).X.tolist() == [[101.5], [99.25]]


def test_repeated_names_stay_apart_and_booleans_are_numbers(write):
    data = read(write("a,a,y\nTRUE,2,3\nfalse,5,6\n"))
    assert data.features == ("a (column 1)", "a (column 2)")
    assert data.X.tolist() == [[1, 2], [0, 5]]


def test_a_code_page_can_be_named(write):
    path = write("вес,y\n1,2\n".encode("cp1251"))
    assert "--encoding" in read(path).notes[0]
    assert read(path, encoding="cp1251").features == ("вес",)


def test_a_test_file_is_read_by_the_training_columns(write):
    train = read(write("a,b,note,y\n1,2,u,3\n4,5,v,6\n"), ignore="note")
    shuffled = read(write("Y;extra;b;a\n9;w;8,5;7\n"), like=train)
    assert (shuffled.X.tolist(), shuffled.y.tolist()) == ([[7, 8.5]], [9])
    assert read(write("7,8,u,9\n1,2,v,3\n"), like=train).X.tolist() == [[7, 8], [1, 2]]
    with pytest.raises(ValueError, match="one column named 'b'"):
        read(write("a,y\n1,2\n"), like=train)
    with pytest.raises(ValueError, match="5 columns and the training file 4"):
        read(write("1,2,3,4,5\n"), like=train)


@pytest.mark.parametrize("content", ["b,a\n8,7\n", "a,b,y\n7,8,\n", "7,8\n", "7,8,u\n7,8,v\n"])
def test_a_test_file_may_lack_the_target(write, content):
    train = read(write("y,a,b,note\n3,1,2,u\n6,4,5,v\n"), target="y", ignore="note")
    data = read(write(content), like=train)
    assert (data.X[0].tolist(), data.y) == ([7, 8], None)
    assert "not scored" in data.notes[-1]


@pytest.mark.parametrize(
    ("names", "target", "note"),
    [
        ("target,a,b", "target", "'target' is taken as the target"),
        ("a,Label,b", "Label", "'Label' is taken as the target"),
        ("y,a,b", "b", "If it is 'y', pass --target"),
        ("label,a,y", "y", "If it is 'label', pass --target"),
        ("X,a,b", "b", "'X' only counts upwards"),
    ],
)
def test_a_telling_name_gets_a_note(write, names, target, note):
    data = read(write(f"{names}\n1,2,3\n4,5,6\n"))
    assert data.target == target
    assert note in data.notes[0]


def test_a_percentage_keeps_its_number_under_a_name_that_says_so(write):
    train = read(write("fat_pct,rate,y\n40.5%,40.5%,1\n"))
    assert train.X.tolist() == [[40.5, 0.405]]
    assert "had % signs in 'rate'," in read(write("fat_pct,rate,y\n1,2,3\n"), like=train).notes[0]


def test_words_become_a_column_for_each_category(write):
    rows = "town,a,smokes,y\nUlm,1,yes,1\nnone,2,No,2\n ulm.,3,no,3\nNA,4,no,4\nHof,5,YES,5\n"
    train = read(write(rows), drop_missing=True)
    assert train.features == ("town=Hof", "town=none", "town=Ulm", "a", "smokes")
    assert train.X.tolist() == [[0, 0, 1, 1, 1], [0, 1, 0, 2, 0], [0, 0, 1, 3, 0], [1, 0, 0, 5, 1]]
    test = read(write("smokes,a,town\nno,7,Kiel\nno,8,HOF\n"), like=train)
    assert test.X.tolist() == [[0, 0, 0, 7, 0], [1, 0, 0, 8, 0]]
    assert "'Kiel' in 1 row" in test.notes[0]
    with pytest.raises(ValueError, match="line 5, column 'town' has no value"):
        read(write(rows))


def test_free_text_is_asked_about_and_many_categories_are_sparse(write):
    path = write("text,y\n" + "".join(f"t{row // 2},{row}\n" for row in range(5000)))
    with pytest.raises(ValueError, match="2,500 different texts in 5,000 rows"):
        read(path)
    X = read(path, categories="text").X
    assert (X.shape, X.nnz) == ((5000, 2500), 5000)


@pytest.mark.parametrize(
    ("line", "outcome"),
    [
        ("NA,NA,NA", "line 202, column 'a' has no value"),
        ("1,2", "line 202 has 2 cells"),
        ("1,2,3,4", "line 202 has 4 cells"),
        ("1,2\n1,2,3,4", "line 202 has 2 cells"),
        ("1,two,3", "line 202, column 'b': 'two' is not a number"),
        (" , ,", [1, 2]),
        ("", [1, 2]),
        ('TRUE,"2,000.5",3', [1, 2000.5]),
    ],
)
@pytest.mark.parametrize("after", ["", "1,2,3\n"])
def test_what_lies_below_the_first_rows_is_seen_too(write, line, outcome, after):
    path = write("a,b,y\n" + "1,2,3\n" * 200 + line + "\n" + after)
    if isinstance(outcome, str):
        with pytest.raises(ValueError, match=outcome):
            read(path)
    else:
        assert read(path).X[-1 - bool(after)].tolist() == outcome


def test_a_file_that_pandas_splits_among_cores_is_checked_alike(write):
    rows = [f"{row:040},{row % 7}.5,{'yes' if row % 3 else 'no'}" for row in range(130_000)]
    rows[70_000] = ""
    data = read(write("\r\n".join(["Trial", "a,b,y", *rows])), "classification")
    assert data.lines.tolist() == (data.X[:, 0] + 3).tolist()
    assert data.y.tolist() == np.where(data.X[:, 0] % 3, 1, -1).tolist()
    rows[100_000] = "1,2"
    with pytest.raises(ValueError, match="line 100002 has 2 cells"):
        read(write("\n".join(["a,b,y", *rows])), "classification")


def test_a_late_number_decides_or_doubts_the_decimal_mark(write):
    top = "a;y\n" + "1;2\n" * 200 + "1.250;2\n"
    assert read(write(top + "0,5;2\n")).X[-2:].tolist() == [[1250], [0.5]]
    with pytest.raises(ValueError, match=r"line 202: '1\.250' may be"):
        read(write(top))


@pytest.mark.parametrize("name", ["winequality-red.csv", "eyedata.csv", "riboflavin.csv"])
def test_real_tables_match_numpy(data_dir, name):
    data = read(data_dir / name)
    expected = np.loadtxt(data_dir / name, delimiter=";" if "wine" in name else ",", skiprows=1)
    np.testing.assert_array_equal(np.column_stack([data.X, data.y]), expected)
