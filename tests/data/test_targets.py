import numpy as np
import pandas as pd
import pytest

from sbmd_jax.data import read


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


def test_more_classes_need_a_positive_one(write):
    path = write(labelled("ash", "elm", "ash", "oak"))
    with pytest.raises(ValueError, match=r"3 labels.*line 5.*--positive"):
        read(path, "classification")
    with pytest.raises(ValueError, match="'fir' is not among"):
        read(path, "classification", positive="fir")
    train = read(path, "classification", positive="Ash")
    assert (train.y.tolist(), train.classes) == ([1, -1, 1, -1], (None, "ash"))
    assert read(write(labelled("fir", "ash")), like=train).y.tolist() == [-1, 1]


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


def test_a_count_of_periods_is_no_asset(write, market):
    data = read(write(table(market, index=pd.RangeIndex(1, 201, name="t")).to_csv()), "portfolio")
    np.testing.assert_array_equal(data.X, market)
    assert "'t'" in data.notes[0]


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
    [("a,b\n0.01,0.02\n0.03,-0.01\n", "line 3, column 'b'.*add 1"), ("a,b\n1,1\n0,0\n", "line 3")],
)
def test_returns_and_ruin_are_refused(write, content, message):
    with pytest.raises(ValueError, match=message):
        read(write(content), "portfolio")


@pytest.mark.parametrize("name", ["msci.csv", "nyse_o.csv"])
def test_real_markets_are_recognised_in_both_forms(data_dir, tmp_path, name):
    expected = np.loadtxt(data_dir / name, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(read(data_dir / name, "portfolio").X, expected)
    np.save(tmp_path / "prices.npy", expected.cumprod(axis=0))
    np.testing.assert_allclose(read(tmp_path / "prices.npy", "portfolio").X, expected[1:])
