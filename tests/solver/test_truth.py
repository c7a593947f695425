"""The gap holds whatever the data's units, and a message names the real cause."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sbmd_jax as sbmd
from tests.solver.hard import draw
from tests.solver.test_models import sample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("c", [1e-15, 1, 1e12, 1e15, 1e18, 1e90])
def test_a_large_column_does_not_hide_a_small_one_in_its_group(c):
    X = [[1, c], [-1, c], [1, -c], [-1, -c]]
    fit = sbmd.solve("group-lasso", X, [1, -1, 1, -1], l1=0.1, group_size=2)
    assert fit.objective == pytest.approx(0.095, rel=1e-6)


@pytest.mark.parametrize("c", [1e12, 1e15, 1e18])
def test_both_columns_of_such_a_group_are_fitted(c):
    X = [[1, c], [-1, c], [1, -c], [-1, -c]]
    fit = sbmd.solve("group-lasso", X, [2, 0, 0, -2], l1=0.1, group_size=2)
    assert fit.objective == pytest.approx(0.095, rel=1e-6)
    assert fit.weights * [1, c] == pytest.approx([0.9, 1], rel=1e-6)


def test_a_group_that_float64_cannot_hold_is_refused():
    X = [[1, 1e200], [-1, 1e200], [1, -1e200], [-1, -1e200]]
    with pytest.raises(ValueError, match="differ in size by more than 1e100"):
        sbmd.solve("group-lasso", X, [2, 0, 0, -2], l1=0.1, group_size=2)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("model", ["lasso", "group-lasso", "logistic", "svm"])
def test_wild_scales_offsets_and_dependent_columns_converge_with_a_true_gap(model, seed):
    case = draw(model, seed)
    fit = case.solve(sparse.csr_array if seed % 2 else np.asarray)
    _, objectives, gaps = fit.history.T
    assert (objectives - gaps).max() <= case.upper_bound() * (1 + 1e-12)
    assert abs(case.objective_of(fit) - fit.objective) <= fit.gap + 1e-13


@pytest.mark.parametrize("seed", range(6))
def test_so_do_portfolios(seed):
    random = np.random.default_rng(seed)
    Z = np.exp(0.1 * random.normal(size=(40, 8)))
    Z[:, 1] = Z[:, 0]
    Z[:, 4] = (Z[:, 2] + Z[:, 3]) / 2
    Z[:, 5:7] *= 10 ** random.uniform(-15, 0, 2)
    Z += random.choice([0, 100])
    shares = random.dirichlet(np.ones(40))
    w = cp.Variable(8, nonneg=True)
    cp.Problem(cp.Maximize(shares @ cp.log(Z @ w)), [cp.sum(w) == 1]).solve("CLARABEL")
    X = Z * 10 ** random.uniform(-15, 18, (40, 1))
    with pytest.warns(UserWarning, match="look like prices"):
        fit = sbmd.solve("portfolio", X, sample_weight=shares, tolerance=1e-10)
    assert fit.status == "converged"
    assert fit.objective == pytest.approx(-shares @ np.log(X @ fit.weights), rel=1e-12)
    assert fit.objective - fit.gap <= -shares @ np.log(X @ (w.value / w.value.sum()))


@pytest.mark.parametrize("model", ["logistic", "svm"])
@pytest.mark.parametrize("outlier", [1e6, 1e18, 9.97e36])
def test_one_huge_value_does_not_excuse_the_rest_of_its_column(model, outlier, recwarn):
    x = np.array([1, 2, -1, -2, 0.5, -0.5])
    y = np.array([1, 1, -1, -1, -1, 1])
    # The outlier's row costs nothing at a positive weight, so it only dilutes the others.
    rest = sbmd.solve(model, x[:, None], y, l2=0.07)
    fit = sbmd.solve(model, np.append(x, outlier)[:, None], np.append(y, 1), l2=0.06)
    assert fit.objective - fit.gap <= rest.objective * 6 / 7
    assert fit.status == "converged" or "values in column X[:, 0] are over 1e8" in fit.message


def stall(*arguments, **options):
    with pytest.warns(UserWarning, match="The gap stopped falling"):
        return sbmd.solve(*arguments, **options)


def test_an_offset_that_rounds_the_intercept_is_in_the_gap_and_is_named(optimized):
    X = 2.0**50 + np.array([[0.0], [1], [3], [7]])
    y = np.array([0.1, 0.9, 2.2, 5.0])
    fit = stall("lasso", X, y, l1=0)
    constant = fit.intercept + 2.0**50 * fit.weights[0]  # exact
    true = np.mean(((X[:, 0] - 2.0**50) * fit.weights[0] + constant - y) ** 2) / 2
    assert 1e-6 * fit.objective < true - fit.objective <= fit.gap
    assert "Subtract its mean" in fit.message


def test_nearly_dependent_columns_are_named():
    a, b, c, noise = np.random.default_rng(0).normal(size=(4, 50))
    X = pd.DataFrame({"age": a, "mass": c, "years": a + 1e-12 * b})
    fit = stall("lasso", X, a + b + c + 0.1 * noise, l1=0)
    assert "The columns 'age', 'years' are nearly dependent" in fit.message


def test_a_tolerance_beyond_float64_is_named():
    X, y = sample("lasso", 0)
    fit = stall("lasso", X, X.sum(axis=1) + 1e-3 * y, l1=0, tolerance=1e-14)
    assert "as close as float64 can certify" in fit.message


@pytest.mark.parametrize(
    ("X", "y", "options", "rows"),
    [
        ([[-1], [0], [0], [1]], [0, 0, 1, 1], {"l2": 0}, 2),
        ([[4], [5], [5], [6]], [0, 0, 1, 1], {"l2": 0}, 2),
        ([[0, 1], [0, 2], [0, 3], [1, 1], [0, 4]], [0, 1, 0, 1, 1], {"l1": [0, 0.01]}, 1),
    ],
)
def test_classes_that_are_partly_separated_get_the_note(X, y, options, rows):
    message = sbmd.solve("logistic", X, y, **options).message
    assert f"In {rows} of {len(y)} rows it fits the data perfectly, so other weights" in message


def test_a_certain_row_alone_is_no_separation():
    fit = sbmd.solve("logistic", [[-1], [-1], [1], [1], [1], [90]], [0, 1, 0, 1, 1, 1], l2=0)
    assert fit.decision_function([[90]]) > 20
    assert "perfectly" not in fit.message


@pytest.mark.parametrize(
    "prices", [[[500, 10], [490, 12], [480, 15]], [[1.08, 0.66], [1.09, 0.67], [1.08, 0.66]]]
)
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_prices_in_place_of_relatives_get_a_warning(prices, form):
    with pytest.warns(UserWarning, match=r"X\[:, 0\] look like prices"):
        sbmd.solve("portfolio", form(prices))
