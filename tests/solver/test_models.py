"""Every model against cvxpy and the reference optima."""

import json

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer

import sbmd_jax as sbmd
from tests.solver.reference import load, minimum, objective

SETTINGS = [
    ("lasso", {"l1": 0.05}),
    ("lasso", {"l1": 0.05, "l2": 0.1}),
    ("lasso", {"l1": 0, "l2": 0.1}),
    ("lasso", {"l1": 0}),
    ("group-lasso", {"l1": 0.2, "group_size": 3}),
    ("group-lasso", {"l1": 0.2, "l2": 0.1, "group_size": 3}),
    ("logistic", {"l1": 0.02}),
    ("logistic", {"l2": 0.01}),
    ("logistic", {"l1": 0.02, "l2": 0.01}),
    ("logistic", {"l2": 0}),
    ("svm", {"l2": 0.01}),
    ("svm", {"l2": 0}),
]


def sample(model, seed, rows=80, width=11):
    """Uncentred, correlated and unevenly scaled columns, of which one is full."""
    random = np.random.default_rng(seed)
    X = random.normal(1, 1, (rows, width)) + random.normal(size=(rows, 1))
    X[:, 1:] *= random.random((rows, width - 1)) < 0.4
    y = X[:, :4] @ [1, -1, 0.5, 0.2] + 2 * random.normal(size=rows)
    X *= 10 ** random.uniform(-1, 1, width)
    return X, np.sign(y) if model in ("svm", "logistic") else y


def assert_certified(fit, model, X, y, best, group_size=None, slack=1e-9):
    """Each gap on the way bounds the true error, and the objective is that of the weights."""
    assert fit.objective == pytest.approx(objective(model, X, y, fit, group_size), rel=1e-10)
    _, objectives, gaps = fit.history.T
    assert (objectives - best <= gaps + slack).all()
    assert fit.objective >= best - slack
    assert fit.history[-1].tolist() == [fit.steps, fit.objective, fit.gap]


@pytest.mark.quick
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("model", "options"), SETTINGS)
def test_dense_and_sparse_fits_match_cvxpy(model, options, intercept):
    for seed in range(2):
        X, y = sample(model, seed)
        best = minimum(model, X, y, intercept=intercept, **options)
        for form in np.asarray, sparse.csr_array, sparse.csc_matrix:
            fit = sbmd.solve(model, form(X), y, intercept=intercept, key=seed, **options)
            assert fit.status == "converged"
            assert fit.gap <= (1e-4 if model == "svm" else 1e-6) * best
            assert intercept or fit.intercept == 0
            assert_certified(fit, model, X, y, best, options.get("group_size"))


@pytest.mark.parametrize(("model", "options"), SETTINGS)
def test_a_fit_cut_short_says_so_and_its_gap_still_holds(model, options):
    X, y = sample(model, 2)
    with pytest.warns(UserWarning, match="not converged"):
        fit = sbmd.solve(model, X, y, max_steps=7, **options)
    assert (fit.status, fit.steps) == ("max_steps", 7)
    assert "Allow more steps" in fit.message
    assert_certified(fit, model, X, y, minimum(model, X, y, **options), options.get("group_size"))


@pytest.mark.parametrize(("model", "options"), [SETTINGS[k] for k in (0, 4, 6, 10)])
def test_wide_data_needs_several_working_sets(model, options):
    X, y = sample(model, 3, rows=30, width=250)
    best = minimum(model, X, y, **options)
    for form in np.asarray, sparse.csc_array:
        fit = sbmd.solve(model, form(X), y, **options)
        assert fit.status == "converged"
        assert_certified(fit, model, X, y, best, options.get("group_size"))
        assert model == "svm" or np.count_nonzero(fit.weights) < 90


@pytest.mark.parametrize(("model", "options"), [SETTINGS[k] for k in (0, 3, 6, 7, 10)])
def test_raw_breast_cancer_data_is_ill_conditioned_but_solved(model, options):
    X, y = load_breast_cancer(return_X_y=True)
    X, y = X[:200], 2.0 * y[:200] - 1
    fit = sbmd.solve(model, X, y, **options)
    assert fit.status == "converged"
    assert_certified(fit, model, X, y, minimum(model, X, y, **options))


def test_conjugate_gradients_serve_where_the_hessian_is_too_large():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(20, 1100)) + 5 * random.normal(size=(20, 1)), random.normal(size=20)
    fit = sbmd.solve("lasso", X, y, l1=0, l2=0.1, intercept=False, tolerance=1e-12)
    ridge = X.T @ np.linalg.solve(X @ X.T + 2 * np.eye(20), y)
    assert fit.weights == pytest.approx(ridge, abs=1e-6)


def test_a_group_too_large_for_an_eigenvalue_still_converges():
    X, y = sample("lasso", 4, rows=30, width=140)
    fit = sbmd.solve("group-lasso", X, y, l1=0.5, group_size=130)
    assert fit.status == "converged"
    assert_certified(fit, "lasso", X, y, minimum("lasso", X, y, 0.5, group_size=130), 130, 1e-8)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["stocks", "bets"])
def test_portfolios_match_cvxpy(kind, seed):
    random = np.random.default_rng(seed)
    X = np.exp(0.05 * random.normal(size=(60, 12)) + 0.1 * random.normal(size=(60, 1)))
    if kind == "bets":
        X *= 5 * ((random.random((60, 12)) < 0.2) | np.eye(12, dtype=bool)[np.arange(60) % 11])
    best = minimum("portfolio", X, None)
    for form in np.asarray, sparse.csc_array:
        fit = sbmd.solve("portfolio", form(X))
        assert fit.status == "converged"
        assert fit.weights.min() >= 0
        assert fit.weights.sum() == pytest.approx(1, abs=1e-15)
        assert_certified(fit, "portfolio", X, None, best, slack=1e-8)


@pytest.mark.parametrize("number", range(17))
def test_the_defaults_reach_each_reference_optimum(data_dir, number):
    case = json.loads((data_dir / "optima.json").read_text())["optima"][number]
    model, X, y, options = load(data_dir, case)
    fit = sbmd.solve(model, X, y, intercept=False, **options)
    assert fit.status == "converged"
    assert fit.objective == pytest.approx(case["optimum"], rel=1e-3 if model == "svm" else 1e-6)
    slack = case["duality_gap"] + 1e-15
    assert_certified(fit, model, X, y, case["optimum"], options.get("group_size"), slack)
    used = np.flatnonzero(fit.weights)
    assert len(used) == case.get("nonzeros", len(used))
    if model == "group-lasso":
        assert sorted(set(used // 10)) == case["active_groups"]
    if model == "portfolio":
        assert used.tolist() == case["support"]
        assert np.prod(X @ fit.weights) >= 0.999 * case["final_wealth"]
