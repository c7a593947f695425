import numpy as np
import pandas as pd
import pytest

from sbmd_jax.data import read

pytestmark = pytest.mark.quick


def labelled(*labels):
    return "a;y\n" + "".join(f"{row}.5;{label}\n" for row, label in enumerate(labels))


@pytest.mark.parametrize(
    "labels",
    [
        ("-1", "+1", "1.0"),
        ("0", "1", "1,0"),
        ("2", "10", "1e1"),
        ("no", "Yes", " YES "),
        ("FALSE", "TRUE", "true"),
        ("female", "male", "Male"),
        ("-", "+", "+"),
        ("nein", "ja", "Ja"),
        ("none", "some", "some"),
        ("brut", "s\u00e9c", "se\u0301c"),
    ],
)
def test_two_classes_of_any_spelling(write, labels):
    data = read(write(labelled(*labels)), "classification")
    assert data.y.tolist() == [-1, 1, 1]
    assert data.classes == labels[:2]


def test_more_classes_are_numbered_unless_one_is_positive(write):
    path = write(labelled("oak", "elm", "ash", "Oak"))
    data = read(path, "classification")
    assert (data.y.tolist(), data.classes) == ([2, 1, 0, 2], ("ash", "elm", "oak"))
    assert read(write(labelled("elm", "elm")), like=data).y.tolist() == [1, 1]
    with pytest.raises(ValueError, match="'fir' is not among"):
        read(path, "classification", positive="fir")
    train = read(path, "classification", positive="Ash")
    assert (train.y.tolist(), train.classes) == ([-1, -1, 1, -1], (None, "ash"))
    assert read(write(labelled("fir", "ash")), like=train).y.tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["no", "yes"] * 10 + ["yse"], "'yse' only at line 22"),
        ([1.5, 2.5, 3.5], "do not look like classes"),
        (range(30), "30 labels.*do not look like classes"),
    ],
)
def test_a_slip_or_a_measurement_is_not_taken_for_classes(write, labels, message):
    with pytest.raises(ValueError, match=message):
        read(write(labelled(*labels)), "classification")


def test_a_test_file_keeps_the_training_classes(write):
    train = read(write(labelled("no", "yes")), "classification")
    assert read(write(labelled("No", "no")), like=train).y.tolist() == [-1, -1]
    with pytest.raises(ValueError, match="line 3: the label 'maybe'"):
        read(write(labelled("no", "maybe")), like=train)


def test_a_missing_label_is_no_class(write):
    with pytest.raises(ValueError, match="line 3, column 'y' has no value"):
        read(write(labelled("yes", "NA", "yes")), "classification")


def test_an_empty_target_asks_for_another(write):
    with pytest.raises(ValueError, match="column 'y'\\. Name another --target"):
        read(write("x,y\n1,NA\n2,NA\n"), target="y")


def test_one_class_must_show_its_sign(write):
    assert read(write(labelled("0", "0")), "classification").y.tolist() == [-1, -1]
    with pytest.raises(ValueError, match="'ash' in every row"):
        read(write(labelled("ash", "ash")), "classification")


@pytest.fixture
def market():
    return np.exp(0.01 * np.random.default_rng(0).normal(size=(200, 3)))


def table(values, **options):
    return pd.DataFrame(values, columns=list("abc"), **options)


@pytest.mark.parametrize("start", [[100, 20, 5000], [1, 1, 1], [0.01, 1.1, 60]])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%Y%m%d"])
def test_prices_become_relatives(write, market, start, order, style):
    prices = start * np.cumprod(np.vstack([np.ones(3), market]), axis=0)
    days = pd.date_range("2024-01-01", periods=len(prices), name="Date").strftime(style)
    data = read(write(table(prices, index=days)[::order].to_csv()), "portfolio")
    np.testing.assert_allclose(data.X, market, rtol=1e-13)
    assert data.prices and data.y is None


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%Y%m%d", "%d %b %y"])
def test_shuffled_prices_are_sorted_by_date(write, market, style):
    days = pd.date_range("1975-10-01", periods=200, name="Date").strftime(style)
    shuffled = table(50 * market.cumprod(axis=0), index=days).sample(frac=1, random_state=0)
    data = read(write(shuffled.to_csv()), "portfolio")
    np.testing.assert_allclose(data.X, market[1:], rtol=1e-13)
    assert "sorted by date" in data.notes[-1]


@pytest.mark.parametrize("rows", [3, 12])
@pytest.mark.parametrize("start", [[1.08, 1.27, 0.66], [1.08, 1.0, 1.001], [1.08, 150, 0.66]])
def test_a_few_exchange_rates_are_prices(write, market, start, rows):
    moves = market[:rows] ** 0.3
    data = read(write(table(start * moves.cumprod(axis=0)).to_csv()), "portfolio")
    np.testing.assert_allclose(data.X, moves[1:])


def test_a_steady_bond_among_stocks_is_a_relative_with_a_note(write, market):
    values = market[:12] ** [0.1, 20, 20] * [1.05, 1, 1]
    data = read(write(table(values).to_csv(index=False)), "portfolio")
    np.testing.assert_array_equal(data.X, values)
    assert "'a' gains or loses in every period" in data.notes[0]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda X: X - 1, {}),
        (lambda X: np.strings.add((100 * X - 100).astype(str), "%"), {}),
        (lambda X: 100 * X - 100, {"returns": "percent"}),
        (np.log, {"returns": "log"}),
    ],
)
def test_returns_become_relatives_in_a_test_file_too(write, market, change, options):
    data = read(write(table(change(market)).to_csv()), "portfolio", **options)
    np.testing.assert_allclose(data.X, market, rtol=1e-14)
    gains = read(write(table(change(np.full((2, 3), 1.01))).to_csv()), like=data)
    np.testing.assert_allclose(gains.X, 1.01, rtol=1e-14)


@pytest.mark.parametrize("form", ["csv", "excel", "parquet"])
@pytest.mark.parametrize("fields", [["Close"], ["Close", "High", "Low", "Open", "Volume"]])
@pytest.mark.parametrize("by_ticker", [False, True])
def test_quotes_under_three_header_rows_give_their_closes(
    tmp_path, market, form, fields, by_ticker
):
    days = pd.date_range("2024-01-01", periods=30, name="Date")
    closes = pd.DataFrame(50 * market[:30].cumprod(axis=0), days, ["AAA", "LOW", "OPEN"])
    parts = {field: closes if field == "Close" else closes + 7 for field in fields}
    quotes = pd.concat(parts, axis=1, names=["Price", "Ticker"])
    if by_ticker:
        quotes = quotes.swaplevel(axis=1).sort_index(axis=1)
    path = tmp_path / ("quotes.xlsx" if form == "excel" else "quotes")
    getattr(quotes, f"to_{form}")(path)
    data = read(path, "portfolio")
    np.testing.assert_allclose(data.X, market[1:30], rtol=1e-13)
    assert "AAA" in data.features[0]


DAYS = pd.bdate_range("2023-11-01", periods=200)
MONTHS = pd.date_range("2001-01-01", periods=200, freq="BME")
UNIX = DAYS.as_unit("s").asi8
TICKS = np.random.default_rng(1).exponential(size=200).cumsum()
CLOCKS = {
    "Unix seconds": UNIX,
    "Unix milliseconds": UNIX * 10**3,
    "Unix nanoseconds of months": MONTHS.as_unit("ns").asi8,
    "Unix seconds of trades": 1.7e9 + TICKS,
    "Excel days": UNIX // 86400 + 25569,
    "Excel months": MONTHS.as_unit("s").asi8 // 86400 + 25569,
    "Excel hours": 45292 + np.arange(200) / 24,
    "Julian days": DAYS.to_julian_date(),
    "yyyymmdd": MONTHS.strftime("%Y%m%d"),
    "yyyymm": MONTHS.strftime("%Y%m"),
    "ddmmyyyy": DAYS.strftime("%d%m%Y"),
    "years": np.arange(1825, 2025),
    "twelfths of years": np.round(2001 + np.arange(200) / 12, 3),
    "rows": np.arange(1, 201),
    "seconds since the start": TICKS - TICKS[0],
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_clock_of_any_name_orders_the_prices_and_is_no_asset(write, market, clock):
    frame = table(50 * market.cumprod(axis=0))
    frame.insert(len(clock) % 4, "zeit", np.asarray(CLOCKS[clock]))
    train = read(write(frame.to_csv(index=False)), "portfolio")
    assert "Left out column 'zeit'" in train.notes[0]
    newest_first = frame[::-1].reset_index(drop=True)
    for data in (
        train,
        read(write(newest_first.to_csv(index=False, header=False)), "portfolio"),
        read(write(newest_first.to_csv(sep=";", decimal=",")), like=train),
    ):
        np.testing.assert_allclose(data.X, market[1:], rtol=1e-13)


@pytest.mark.parametrize(
    ("columns", "rows"),
    [
        ({"time": UNIX}, np.random.default_rng(2).permutation(200)),
        ({"zeit": UNIX}, np.random.default_rng(2).permutation(200)),
        ({"zeit": UNIX}, [2, 1, 0]),
        ({"zeit": np.where(DAYS.day == 5, np.nan, UNIX)}, np.arange(200)[::-1]),
        ({"Date": DAYS.where(DAYS.day != 5)}, np.arange(200)[::-1]),
        ({"Date": np.nan * UNIX}, np.arange(200)),
        ({"t": np.arange(200) + 0.5}, [2, 1, 0]),
        ({"Day": DAYS.day, "Month": DAYS.month, "Year": DAYS.year}, np.arange(200)[::-1]),
        ({"Day": DAYS.day, "Month": DAYS.month, "Year": DAYS.year}, np.arange(30)[::-1]),
        ({"Day": DAYS.day}, np.arange(15, 30)),
    ],
)
def test_clocks_in_parts_in_few_rows_and_out_of_order(write, market, columns, rows):
    frame = pd.DataFrame(columns).join(table(50 * market.cumprod(axis=0))).iloc[rows]
    data = read(write(frame.to_csv(index=False)), "portfolio")
    np.testing.assert_allclose(data.X, market[np.sort(rows)[1:]], rtol=1e-13)


def test_an_index_that_counts_down_keeps_the_order_of_the_rows(write, market):
    frame = table(50 * market.cumprod(axis=0), index=np.arange(200)[::-1])
    data = read(write(frame.to_csv()), "portfolio")
    np.testing.assert_allclose(data.X, market[1:], rtol=1e-13)
    assert any("count down" in note for note in data.notes)


def test_a_clock_is_found_among_relatives_and_in_numpy_files(write, tmp_path, market):
    data = read(write(table(market, index=pd.Index(UNIX, name="k")).to_csv()), "portfolio")
    np.testing.assert_array_equal(data.X, market)
    prices = np.column_stack([UNIX, 50 * market.cumprod(axis=0)])[::-1]
    for array in prices, prices.astype(">f8"), np.rec.fromarrays(prices.T, names="k,a,b,c"):
        np.save(tmp_path / "prices.npy", array)
        np.testing.assert_allclose(read(tmp_path / "prices.npy", "portfolio").X, market[1:])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *(("z", start * 1.0001 ** np.arange(200)) for start in (1, 2000, 45000, 1.7e9)),
        ("z", np.round(1e6 * 1.00003 ** np.arange(200))),
        ("z", np.round(100 + 0.01 * (UNIX - UNIX[0]) / 86400, 2)),
        ("z", 100 * 0.9999 ** np.arange(200)),
        ("3 month", 100 + 0.01 * TICKS),
        *((ticker, 17 + 0.01 * TICKS) for ticker in ("T", "MS", "JD", "YEAR", "second")),
        ("Cash", 10000 + np.arange(200)),
    ],
)
def test_a_steady_asset_is_no_clock(write, market, name, values):
    frame = pd.DataFrame({name: values}).join(table(50 * market.cumprod(axis=0)))
    data = read(write(frame.to_csv(index=False)), "portfolio")
    np.testing.assert_allclose(data.X, np.column_stack([values[1:] / values[:-1], market[1:]]))
    assert f"{name!r} moves one way only" in data.notes[-1]


def test_a_few_whole_prices_that_rise_are_no_clock(write):
    data = read(write("a,b\n100,2000\n101,2030\n102,2060\n"), "portfolio")
    assert data.X.tolist() == [[101 / 100, 2030 / 2000], [102 / 101, 2060 / 2030]]


def test_features_makes_an_asset_of_what_looks_like_a_clock(write):
    path = write("a,b\n2002,50\n2001,55\n2000,44\n")
    assert read(path, "portfolio").X.tolist() == [[55 / 44], [50 / 55]]
    assert read(path, "portfolio", features="a,b").X[:, 1].tolist() == [55 / 50, 44 / 55]


def test_relatives_are_left_alone(write, market):
    cash_and_bets = [[1, 2, 0], [1, 0.5, 9]] * 15
    for values in market, market[:3], cash_and_bets:
        data = read(write(table(values).to_csv(index=False)), "portfolio")
        np.testing.assert_array_equal(data.X, values)


def test_doubt_about_prices_is_settled_by_a_flag(write):
    path = write("a,b\n100,1\n110,1.5\n")
    with pytest.raises(ValueError, match=r"'a' looks like prices.*--no-prices"):
        read(path, "portfolio")
    assert read(path, "portfolio", prices=True).X.tolist() == [[1.1, 1.5]]
    assert read(path, "portfolio", prices=False).X.tolist() == [[100, 1], [110, 1.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1.1,0.7\n0.3,-0.6\n", "line 3, column 'b'.*--returns percent"),
        ("a,b\n1,1\n0,0\n", "line 3"),
        ("Date,Open,High,Low,Close,Volume\n2024-01-02,9,9,8,8,700\n", "'Volume' are parts of a"),
        ("ash,elm,Volume\n9,8,700\n8,9,800\n", "'Volume' are parts of a quote"),
        ("Date,a\n01/02/2024,9\n03/01/2024,8\n02/03/2024,7\n01/01/2024,9\n", "day or the month"),
        ("Date,a\n2024-01-02,9\n2024-01-03,8\n2024-01-02,70\n", "line 4 repeats the date"),
    ],
)
def test_what_is_no_market_is_refused_with_the_cause(write, content, message):
    with pytest.raises(ValueError, match=message):
        read(write(content), "portfolio")


@pytest.mark.parametrize("name", ["msci.csv", "nyse_o.csv"])
def test_real_markets_are_recognised_in_both_forms(data_dir, tmp_path, name):
    expected = np.loadtxt(data_dir / name, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(read(data_dir / name, "portfolio").X, expected)
    np.save(tmp_path / "prices.npy", expected.cumprod(axis=0))
    np.testing.assert_allclose(read(tmp_path / "prices.npy", "portfolio").X, expected[1:])
