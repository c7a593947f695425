import csv
import json

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.preprocessing import StandardScaler

from sbmd_jax.cli import main
from sbmd_jax.fit.cli import save as solve_save

pytestmark = pytest.mark.quick
random = np.random.default_rng(0)
X = random.normal(2, 1, (60, 4)) * [1, 10, 0.1, 3] * (random.random((60, 4)) < 0.4)
Y = X @ [1, -0.2, 0, 0.5] + 5 + random.normal(size=60)
NAMES = ["=1+1", "größe", "a;@b", "plain"]


def save_csv(path, X, y):
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows([[*NAMES, "y"], *np.column_stack([X, y]).tolist()])
    return path


@pytest.fixture
def table(tmp_path):
    return save_csv(tmp_path / "train.csv", X, Y)


@pytest.fixture
def solve(capsys):
    def run(*arguments, code=0):
        assert main(["solve", *map(str, arguments), "--json"]) == code
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


@pytest.mark.parametrize(
    ("scales", "flags", "advised"),
    [(1, [], True), (1, ["--standardize"], False), ([1, 0.1, 0, 1], [], False)],
)
def test_unlike_scales_get_advice(solve, tmp_path, scales, flags, advised):
    report = solve("lasso", save_csv(tmp_path / "train.csv", X * scales, Y), *flags)
    assert any("--standardize" in note for note in report["notes"]) == advised


@pytest.mark.parametrize("form", ["csv", "libsvm"])
@pytest.mark.parametrize("flags", [[], ["--no-intercept"]])
def test_standardized_lasso_matches_scikit_learn(solve, table, form, flags):
    if form == "libsvm":
        dump_svmlight_file(X, Y, str(table))
    report = solve("lasso", table, "--l1", 0.1, "--standardize", "--tolerance", 1e-12, *flags)
    Z = StandardScaler().fit_transform(X)
    peer = Lasso(0.1, tol=1e-12).fit(Z, Y)
    objective = np.mean((peer.predict(Z) - Y) ** 2) / 2 + 0.1 * np.abs(peer.coef_).sum()
    assert report["objective"] == pytest.approx(objective, rel=1e-9)
    assert report["weights"] == pytest.approx(peer.coef_, abs=1e-5)
    assert report["intercept"] == pytest.approx(0 if flags else peer.intercept_)
    raw = X @ report["raw_weights"] + report["raw_intercept"]
    assert raw == pytest.approx(peer.predict(Z), abs=1e-4)
    assert report["train"]["r2"] == pytest.approx(peer.score(Z, Y), abs=1e-5)


def test_a_test_file_is_scored_with_the_training_scaling(solve, tmp_path):
    labels = np.where(np.median(Y) < Y, "yes", "no")
    train = save_csv(tmp_path / "my file (2).csv", X, labels)
    test = save_csv(tmp_path / "b.csv", X[:25] + 1, labels[:25])
    report = solve("logistic", train, "--l2", 0.05, "--standardize", "--test", test)
    scaler = StandardScaler().fit(X)
    peer = LogisticRegression(C=1 / (60 * 0.05), tol=1e-10).fit(scaler.transform(X), labels)
    assert report["weights"] == pytest.approx(peer.coef_[0], abs=1e-2)
    accuracy = peer.score(scaler.transform(X[:25] + 1), labels[:25])
    assert report["test"] == {"rows": 25, "accuracy": accuracy}


def test_a_portfolio_from_prices_has_covers_closed_form(solve, tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("cash,stock\n" + "10,100\n10,200\n" * 5 + "10,100\n")
    report = solve("portfolio", path)
    assert report["weights"] == pytest.approx([0.5, 0.5], abs=1e-3)
    assert report["train"]["final_wealth"] == pytest.approx((9 / 8) ** 5)


@pytest.mark.filterwarnings("error::UserWarning")
def test_not_converging_is_said_plainly(table, capsys):
    assert main(["solve", "lasso", str(table), "--l1", "0.01", "--max-steps", "1"]) == 1
    output = capsys.readouterr()
    assert "NOT CONVERGED" in output.out
    assert "not converged" in output.err


def test_out_saves_the_report_inert_names_and_a_plot(solve, table, tmp_path):
    out = tmp_path / "new" / "fit"
    report = solve("lasso", table, "--l1", 0.1, "--out", out)
    saved = json.loads((out / "model.json").read_text())
    assert saved.pop("history")["gap"][-1] == report["gap"]
    assert saved == report
    assert (saved["version"], saved["features"]) == (1, NAMES)
    rows = list(csv.reader((out / "weights.csv").read_text("utf-8-sig").splitlines()))[1:]
    assert [row[0] for row in rows] == ["'=1+1", "größe", "a;'@b", "plain", "(intercept)"]
    assert [float(row[1]) for row in rows] == [*report["weights"], report["intercept"]]
    assert (out / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_save_loses_neither_result(solve, table, tmp_path, monkeypatch):
    out = tmp_path / "fit"
    solve("lasso", table, "--l1", 0.1, "--out", out)
    before = {path.name: path.read_bytes() for path in out.iterdir()}

    def fail(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(solve_save, "_plot", fail)
    assert solve("lasso", table, "--l1", 0.2, "--out", out, code=2)["l1"] == 0.2
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("lasso absent.csv", "absent.csv"),
        ("lasso train.csv --test absent.csv", "absent.csv"),
        ("lasso train.csv --out train.csv/fit", "not a folder"),
        ("lasso train.csv --out .", "would replace weights.csv"),
        ("lasso train.csv --l1 -1", "l1"),
        ("lasso train.csv --max-steps 1.5", "--max-steps"),
        ("lasso train.csv --positive 1", "--positive"),
        ("group-lasso train.csv", "--group-size"),
        ("svm train.csv", "60 labels"),
        ("portfolio train.csv --standardize", "--standardize"),
    ],
)
def test_errors_go_to_standard_error_alone(table, capsys, monkeypatch, arguments, message):
    monkeypatch.chdir(table.parent)
    table.with_name("weights.csv").write_text("mine")
    assert main(["solve", *arguments.split(), "--json"]) == 2
    output = capsys.readouterr()
    assert not output.out
    assert message in output.err


@pytest.mark.parametrize(
    ("model", "file", "flags"),
    [
        ("svm", "heart_scale", "--l2 0.01 --no-intercept"),
        ("lasso", "winequality-red.csv", "--l1 0.01 --standardize"),
        ("group-lasso", "eyedata.csv", "--l1 0.03 --group-size 10 --standardize --no-intercept"),
        (
            "logistic",
            "penguins.csv",
            "--l2 0.01 --target sex --ignore species,island,year --drop-missing --standardize "
            "--no-intercept",
        ),
        ("portfolio", "msci.csv", ""),
    ],
)
def test_flags_reach_the_reference_optima(solve, data_dir, model, file, flags):
    optima = json.loads((data_dir / "optima.json").read_text())["optima"]
    (optimum,) = (
        case["optimum"]
        for case in optima
        if case["file"] == file and case["problem"].startswith(model.replace("-", "_"))
    )
    report = solve(model, data_dir / file, *flags.split())
    assert report["objective"] == pytest.approx(optimum, rel=1e-3 if model == "svm" else 1e-6)
    assert report["objective"] - optimum <= report["gap"] + 1e-15
