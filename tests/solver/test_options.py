"""Weights, groups, standardizing and predictions."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.preprocessing import StandardScaler

import sbmd_jax as sbmd
from sbmd_jax.fit.solver import steps
from sbmd_jax.fit.solver.scaling import standardized
from tests.solver.test_models import SETTINGS, sample

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]
FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
X, Y = sample("lasso", 0)
COUNTS = np.random.default_rng(0).integers(0, 4, 80)


@FORMS
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    ("model", "options"), [("lasso", {}), ("logistic", {}), ("svm", {}), SETTINGS[4], SETTINGS[6]]
)
def test_a_weight_is_a_repeated_row_also_for_the_defaults(model, options, standardize, form):
    X, y = sample(model, 0)
    options = options | {"standardize": standardize, "tolerance": 1e-10}
    weighted = sbmd.solve(model, form(X), y, sample_weight=COUNTS, **options)
    repeated = sbmd.solve(model, X.repeat(COUNTS, axis=0), y.repeat(COUNTS), **options)
    assert (weighted.l1, weighted.l2) == pytest.approx((repeated.l1, repeated.l2))
    assert weighted.objective == pytest.approx(repeated.objective, rel=1e-9)
    assert weighted.decision_function(X) == pytest.approx(repeated.decision_function(X), abs=1e-3)


def test_weighted_bets_have_kellys_closed_form():
    fit = sbmd.solve("portfolio", 3 * np.eye(3), sample_weight=[3, 1, 0])
    assert fit.weights == pytest.approx([0.75, 0.25, 0], abs=1e-6)


@FORMS
def test_each_feature_has_its_own_penalty(form):
    fit = sbmd.solve("lasso", form(np.eye(2)), [1, 2], l1=[0, 0.25], intercept=False)
    assert fit.weights == pytest.approx([1, 1.5], rel=1e-12)
    assert fit.l1.tolist() == [0, 0.25]


@FORMS
@pytest.mark.parametrize(
    ("groups", "l1"),
    [
        ([1, 0, 1, 2, 2, 2, 2], [0, 1 / 7, 2 / 7]),
        (list("babcccc"), np.array([1, 0, 1, 2, 2, 2, 2]) / 7),
        ([[6, 5, 4, 3], [0, 2], [1]], [2 / 7, 1 / 7, 0]),
    ],
)
def test_unequal_scattered_groups_shrink_by_their_own_norms(groups, l1, form):
    matrix = form(np.diag([1.0, 1, 1, 1, 1, 1, 0]))
    y = [3, 9, 4, 1, 1, 1, 5]
    fit = sbmd.solve("group-lasso", matrix, y, groups=groups, l1=l1, intercept=False)
    assert fit.weights == pytest.approx([2.4, 9, 3.2, 0, 0, 0, 0], rel=1e-12, abs=0)


@FORMS
@pytest.mark.parametrize("intercept", [True, False])
def test_a_standardized_fit_predicts_from_the_original_columns(form, intercept):
    options = {"l1": 0.1, "standardize": True, "intercept": intercept}
    fit = sbmd.solve("lasso", form(X), Y, tolerance=1e-12, **options)
    Z = StandardScaler().fit_transform(X)
    assert fit.predict(form(X)) == pytest.approx(Lasso(0.1, tol=1e-12).fit(Z, Y).predict(Z))
    assert sbmd.solve("lasso", form(X), Y, x0=fit, **options).steps == 0


@FORMS
def test_constant_huge_and_tiny_columns_are_standardized(form):
    spike = np.eye(30)[0]
    columns = form(np.column_stack([np.full(30, 0.1), 0 * spike, 1e300 * spike, 1e-300 * spike]))
    result = standardized(columns, spike, np.full(30, 1 / 30), regression=True, intercept=True)
    assert sparse.issparse(result.X) == (form is sparse.csr_array)
    scaled = result.X @ np.eye(4)
    assert not scaled[:, :2].any()
    assert scaled[:, 2:].std(axis=0) == pytest.approx([1, 1])


def test_a_large_sparse_matrix_is_never_made_dense():
    with pytest.raises(ValueError, match="5,000 x 5,000 matrix dense"):
        sbmd.solve(
            "svm", sparse.eye_array(5000), np.arange(5000) % 2, standardize=True, intercept=False
        )


def test_classes_and_probabilities_match_scikit_learn():
    labels = np.where(Y > 0, "ja", "nein")
    fit = sbmd.solve("logistic", X, labels, tolerance=1e-12)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, labels)
    assert fit.classes.tolist() == peer.classes_.tolist() == ["ja", "nein"]
    assert fit.predict(X).tolist() == peer.predict(X).tolist()
    assert fit.predict_proba(X) == pytest.approx(peer.predict_proba(X), abs=1e-5)


@pytest.mark.parametrize("y", [[True, False], [7, 2], ["10", "2"], [1, 1], [0, 0], [True, True]])
def test_predictions_are_the_labels_as_given(y):
    predictions = sbmd.solve("svm", [[1], [-1]], y).predict([[1], [-1]])
    assert (predictions.tolist(), predictions.dtype) == (y, np.array(y).dtype)


def test_a_data_frames_columns_go_by_name():
    frame = pd.DataFrame(X, columns=list("abcdefghijk"))
    fit = sbmd.solve("lasso", frame, Y)
    assert fit.feature_names == tuple("abcdefghijk")
    assert fit.predict(frame.iloc[:, ::-1].assign(note="x")) == pytest.approx(fit.predict(X))
    with pytest.raises(ValueError, match="one column named 'c'"):
        fit.predict(frame.drop(columns="c"))
    with pytest.raises(ValueError, match="10 columns, and the fit 11"):
        fit.predict(X[:, 1:])
    with pytest.raises(ValueError, match="X has nan"):
        fit.predict(X * np.nan)
    with pytest.raises(ValueError, match="Only a logistic fit"):
        fit.predict_proba(X)


@pytest.mark.parametrize("options", [{}, {"standardize": True}])
def test_memory_follows_the_stored_values_and_not_the_width(options):
    width = 2**24
    matrix = sparse.csr_array(([1.0, 2, 3], ([0, 1, 2], [0, 5, width - 1])))
    tracemalloc.start()
    try:
        fit = sbmd.solve("group-lasso", matrix, [1, 2, 4], group_size=4, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.weights[-1] > 0
    assert peak < 1.2 * fit.weights.nbytes  # whose pages of zeros are never touched


def test_the_steps_run_on_the_cpu_whatever_the_default_device(monkeypatch):
    devices = []
    advance = steps.advance

    def spy(*arguments):
        devices.append(jax.config.jax_default_device)
        return advance(*arguments)

    monkeypatch.setattr(steps, "advance", spy)
    with jax.default_device("tpu"):  # which does not exist here, so any use of it raises
        assert sbmd.solve("lasso", X, Y).status == "converged"
    assert {device.platform for device in devices} == {"cpu"}
