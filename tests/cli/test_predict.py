"""`sbmd predict`, and the fits that only the command makes: categories and several classes."""

import csv
import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sbmd_jax as sbmd
from sbmd_jax.cli import main
from sbmd_jax.fit.cli import save

pytestmark = pytest.mark.quick
HERE = Path(__file__).parent


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(command, code=0):
        assert main(command.split()) == code
        output = capsys.readouterr()
        if code:
            return output.err
        return json.loads(output.out) if "--json" in command else output.out

    return call


@pytest.fixture
def no_plot(monkeypatch):
    monkeypatch.setattr(save, "_plot", lambda path, *rest: path.touch())


def trees(seed):
    random = np.random.default_rng(seed)
    soil = random.integers(0, 3, 60)
    height = random.normal(20, 5, 60)
    kind = np.digitize(height / 5 + soil + random.normal(size=60), [4.5, 5.5])
    columns = {"soil": np.array(["clay", "loam", "sand"])[soil], "height": height}
    return pd.DataFrame(columns | {"kind": np.array(["=ash", "elm", "oak"])[kind]})


@pytest.mark.parametrize("classes", [2, 3])
def test_predictions_are_those_of_scikit_learns_pipeline(run, classes):
    train = trees(0).query("kind != 'oak'" if classes == 2 else "kind == kind")
    new = trees(1).drop(columns="kind").replace("sand", "peat")
    train.to_csv("train.csv", index=False)
    new.iloc[:, ::-1].to_csv("new.csv", index=False, sep=";", decimal=",")
    report = run("solve logistic train.csv --standardize --tolerance 1e-12 --out fit --json")
    found = run("predict fit new.csv --json")

    encoder = (OneHotEncoder(handle_unknown="ignore"), ["soil"])
    peer = make_pipeline(
        make_column_transformer(encoder, remainder="passthrough"),
        StandardScaler(),
        OneVsRestClassifier(LogisticRegression(solver="newton-cg", tol=1e-10)),
    ).fit(train[["soil", "height"]], train["kind"])
    assert found["predictions"] == peer.predict(new).tolist()
    assert found["probabilities"] == pytest.approx(peer.predict_proba(new), abs=1e-5)
    assert "'peat'" in " ".join(found["notes"])
    assert report["train"]["accuracy"] == peer.score(train[["soil", "height"]], train["kind"])

    # Neither table holds a formula.
    rows = list(csv.reader(run("predict fit new.csv").splitlines()))
    assert rows[0][:3] == ["line", "prediction", "probability of =ash"]
    assert [row[1] for row in rows[1:]] == [p.replace("=", "'=") for p in found["predictions"]]
    weights = pd.read_csv("fit/weights.csv")
    assert len(weights) == (5 if classes == 2 else 15)
    assert classes == 2 or weights["class"][0] == "'=ash"


def test_a_test_file_without_the_target_is_predicted(run):
    Path("train.csv").write_text("body mass,y\n1,3\n2,5\n3,7\n")
    Path("new.csv").write_text("body mass\n10\n\n20\n")
    test = run("solve lasso train.csv --l1 0 --test new.csv --json")["test"]
    assert (test["lines"], test["predictions"]) == ([2, 4], pytest.approx([21, 41]))
    assert "line,prediction\n2,2" in run("solve lasso train.csv --l1 0 --test new.csv")


def test_a_column_of_categories_is_one_group(run):
    frame = trees(0).assign(a=np.arange(60) % 7, b=np.arange(60) % 5)[["a", "soil", "b", "height"]]
    frame.to_csv("train.csv", index=False)
    report = run("solve group-lasso train.csv --l1 0.05 --json")
    assert report["groups"] == [0, 1, 1, 1, 2]
    X = pd.get_dummies(frame[["a", "soil", "b"]])
    fit = sbmd.solve("group-lasso", X, frame["height"], l1=0.05, groups=[0, 1, 2, 2, 2])
    assert report["objective"] == pytest.approx(fit.objective, rel=1e-6)


def test_the_command_keeps_its_word_for_yes_and_names_it(run):
    Path("train.csv").write_text("x,y\n1,ja\n-1,nein\n")
    report = run("solve logistic train.csv --json")
    assert report["classes"] == ["nein", "ja"]
    assert report["weights"] == pytest.approx([0.675], abs=1e-3)


def test_a_high_index_costs_no_memory(run, no_plot):
    Path("wide").write_text("1 1:1\n-1 16777216:1\n1 1:2 5:1\n")
    Path("new").write_text("16777216:3 7:1\n1:3\n")
    run("solve svm wide --standardize")  # which compiles
    tracemalloc.start()
    try:
        report = run("solve svm wide --standardize --test new --out fit --json")
        found = run("predict fit new --json")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert report["features"] == [1, 5, 16777216]
    assert found["predictions"] == report["test"]["predictions"] == ["-1", "1"]
    assert peak < 1e7


@pytest.mark.parametrize(
    ("fit", "file"),
    [
        ("saved_v1/lasso", "saved_v1/table.csv"),
        ("saved_v1/logistic", "saved_v1/table.csv"),
        ("saved_v1/bare", "saved_v1/bare.csv"),
        ("saved_v1/svm", "saved_v1/pairs.svm"),
        ("saved_v1/portfolio", "saved_v1/prices.csv"),
        ("saved_v2/logistic", "saved_v2/trees.csv"),
    ],
)
def test_each_saved_version_predicts_what_it_scored_when_it_was_saved(run, fit, file):
    shutil.copytree(HERE / fit, "fit")
    shutil.copy(HERE / file, "data")
    saved = json.loads(Path("fit/model.json").read_text())
    assert f"v{saved['version']}" in fit
    predictions = np.array(run("predict fit data --json")["predictions"])
    if saved["model"] == "portfolio":
        assert predictions.prod() == pytest.approx(saved["train"]["final_wealth"])
        return
    lines = Path("data").read_text().splitlines()
    if isinstance(saved["features"][0], str):
        truth = pd.read_csv("data")[saved["target"]].to_numpy()
    else:
        truth = np.array([line.replace(",", " ").split()[0] for line in lines])
        rest = [line.replace(",", " ").split(None, 1)[1] for line in lines]
        Path("unlabelled").write_text("\n".join(rest))
        assert run("predict fit unlabelled --json")["predictions"] == predictions.tolist()
    if saved["classes"]:
        assert np.mean(predictions == truth) == saved["train"]["accuracy"]
    else:
        error = np.mean((predictions - truth.astype(float)) ** 2) ** 0.5
        assert error == pytest.approx(saved["train"]["rmse"])


@pytest.mark.parametrize(
    ("change", "content", "message"),
    [
        ({"format": "other"}, "", "not a saved fit"),
        ({"version": 99}, "", "version 99"),
        ({"raw_weights": [1]}, "", "damaged"),
        ({}, "dose,mass\n1,2\n", "one column named 'level'"),
        ({}, "dose,mass,level\n1,2,3\n1,,3\n", "line 3, column 'mass' has no value"),
        ({}, "dose,mass,level\n1,2,3\n1,2,1e308\n", "line 3 is beyond float64"),
    ],
)
def test_a_faulty_fit_or_file_is_named(run, change, content, message):
    saved = json.loads((HERE / "saved_v1/lasso/model.json").read_text())
    Path("fit.json").write_text(json.dumps(saved | change))
    Path("new.csv").write_text(content)
    assert message in run("predict fit.json new.csv", code=2)
