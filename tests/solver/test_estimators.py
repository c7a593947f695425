"""The estimators, by scikit-learn's own checks and against its own models."""

import pytest
from sklearn import linear_model, svm
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import sbmd_jax as sbmd
from sbmd_jax.estimators import GroupLasso, Lasso, LinearSVC, LogisticRegression


@pytest.mark.quick_cases("Lasso")
@pytest.mark.parametrize("kind", [Lasso, GroupLasso, LogisticRegression, LinearSVC])
def test_scikit_learn_accepts_the_estimator(kind):
    results = check_estimator(kind(), on_skip=None, on_fail=None)
    assert len(results) > 50
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.quick
def test_a_search_over_a_pipeline_scores_as_with_scikit_learns_lasso():
    X, y = load_diabetes(return_X_y=True)
    scores = []
    for model, name in (Lasso(tolerance=1e-10), "l1"), (linear_model.Lasso(tol=1e-10), "alpha"):
        search = GridSearchCV(make_pipeline(StandardScaler(), model), {f"lasso__{name}": [0.3, 9]})
        scores.append(search.fit(X, y).cv_results_["mean_test_score"])
    assert scores[0] == pytest.approx(scores[1], abs=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("wrap", [OneVsRestClassifier, lambda model: model])
def test_three_classes_are_each_fitted_against_the_rest(wrap):
    X, y = load_iris(return_X_y=True)
    peer = OneVsRestClassifier(linear_model.LogisticRegression(solver="newton-cg", tol=1e-10))
    ours = wrap(LogisticRegression(tolerance=1e-12)).fit(X, y)
    assert ours.predict_proba(X) == pytest.approx(peer.fit(X, y).predict_proba(X), abs=1e-5)


def test_the_svm_is_libsvms():
    X, y = load_iris(return_X_y=True)
    peer = svm.SVC(kernel="linear", tol=1e-8).fit(X, y == 2)
    assert LinearSVC(tolerance=1e-9).fit(X, y == 2).coef_ == pytest.approx(peer.coef_, abs=1e-3)


def test_groups_reach_the_solver_and_a_short_fit_warns_as_scikit_learn_does():
    X, y = load_diabetes(return_X_y=True)
    groups = list("aabbbccccd")
    expected = sbmd.solve("group-lasso", X, y, l1=1.0, groups=groups).weights
    assert GroupLasso(1.0, groups=groups).fit(X, y).coef_.tolist() == expected.tolist()
    with pytest.warns(ConvergenceWarning, match="steps ran out"):
        Lasso(max_steps=1).fit(X, y)
