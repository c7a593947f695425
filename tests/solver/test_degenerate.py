"""Data and penalties at the edges, against closed forms."""

import numpy as np
import pytest
from scipy import sparse

import sbmd_jax as sbmd
from tests.solver.reference import objective
from tests.solver.test_models import SETTINGS, sample

FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
MODELS = pytest.mark.parametrize(("model", "options"), SETTINGS)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # so each fit must converge


def near(value, model):
    return pytest.approx(value, rel=1e-4 if model == "svm" else 1e-6, abs=0)


@FORMS
def test_an_empty_column_has_no_step_to_divide_by(form):
    fit = sbmd.solve("lasso", form(np.array([[1, 0], [1, 0]])), [1, 3], l1=0.5, intercept=False)
    assert (fit.weights.tolist(), fit.objective) == ([1.5, 0], 1.375)


def test_an_all_zero_group_stays_zero():
    options = {"l1": 0.25, "group_size": 2, "intercept": False}
    fit = sbmd.solve("group-lasso", np.eye(4), [0, 0, 3, 4], **options)
    assert fit.weights == pytest.approx([0, 0, 2.4, 3.2], abs=0, rel=1e-12)


@FORMS
@MODELS
def test_empty_and_constant_columns_get_zero_and_change_nothing(model, options, form):
    X, y = sample(model, 0)
    plain = sbmd.solve(model, X, y, **options)
    idle = np.tile([0, 0, 0, 0.1, -7e9, 0], (len(y), 1))
    fit = sbmd.solve(model, form(np.hstack([idle, X])), y, x0=np.ones(17), **options)
    assert not fit.weights[:6].any()
    assert fit.objective == near(plain.objective, model)


@FORMS
@MODELS
def test_an_all_zero_matrix_leaves_the_best_constant(model, options, form):
    fit = sbmd.solve(model, form(np.zeros((4, 3))), [1, 1, 1, -1], **options)
    entropy = -np.log(0.75) * 0.75 - np.log(0.25) * 0.25
    intercept, value = {"svm": (1, 0.5), "logistic": (np.log(3), entropy)}.get(model, (0.5, 0.375))
    assert not fit.weights.any()
    assert (fit.intercept, fit.objective) == near((intercept, value), model)


@FORMS
@pytest.mark.parametrize("l1", [None, 0, 0.1])
@pytest.mark.parametrize(("level", "intercept"), [(0, False), (0, True), (0.1, True)])
def test_a_zero_or_constant_target_is_fitted_exactly(level, intercept, l1, form):
    X, _ = sample("lasso", 0)
    fit = sbmd.solve("lasso", form(X), np.full(80, level), l1=l1, intercept=intercept)
    assert not fit.weights.any()
    assert (fit.intercept, fit.objective, fit.gap, fit.steps) == (level, 0, 0, 0)


@FORMS
@pytest.mark.parametrize("label", [-1, 1])
@pytest.mark.parametrize("model", ["svm", "logistic"])
def test_one_class_is_left_to_the_intercept(model, label, form):
    fit = sbmd.solve(model, form(sample(model, 0)[0]), np.full(80, label))
    assert not fit.weights.any()
    assert fit.intercept * label >= 1
    assert fit.objective < 1e-15


@FORMS
def test_one_row(form):
    X = form(np.array([[3.0, 4.0, 0.0]]))
    lasso = sbmd.solve("lasso", X, [2], l1=4, intercept=False)
    assert lasso.weights == pytest.approx([0, 0.25, 0], rel=1e-14, abs=0)
    assert sbmd.solve("lasso", X, [2]).intercept == 2
    svm = sbmd.solve("svm", X, [1], l2=1, intercept=False)
    assert svm.objective == near(1 / 50, "svm")
    assert sbmd.solve("portfolio", X).weights.tolist() == [0, 1, 0]


@pytest.mark.parametrize("l2", [1e-3, 1e-6, 1e-9, 1e-10])
def test_a_hard_margin_has_its_closed_form(l2):
    fit = sbmd.solve("svm", [[3, 4], [-3, -4], [9, 9]], [1, -1, 1], l2=l2)
    assert fit.objective == near(l2 / 50, "svm")


@pytest.mark.parametrize("penalty", [1e30, 1e308])
@pytest.mark.parametrize(("model", "options"), [SETTINGS[k] for k in (0, 1, 2, 4, 6, 7, 10)])
def test_huge_penalties_leave_the_best_constant(model, options, penalty):
    X, y = sample(model, 0)
    options = options | {name: penalty for name in ("l1", "l2") if options.get(name)}
    fit = sbmd.solve(model, X, y, **options)
    assert np.abs(fit.weights).max() <= 100 / penalty
    assert fit.objective == near(sbmd.solve(model, 0 * X, y, **options).objective, model)


@pytest.mark.parametrize("penalty", [1e-14, 1e-30, 5e-324])
@pytest.mark.parametrize("name", ["l1", "l2"])
def test_tiny_penalties_give_least_squares(name, penalty):
    X, y = sample("lasso", 0)
    fit = sbmd.solve("lasso", X, y, intercept=False, **{"l1": 0, name: penalty})
    assert fit.objective == near(np.linalg.lstsq(X, y)[1][0] / 160, "lasso")


@FORMS
@pytest.mark.parametrize("scale", [1e-150, 1e-19, 1e19, 1e150])
@MODELS
def test_the_units_of_the_matrix_do_not_matter(model, options, scale, form):
    X, y = sample(model, 0)
    plain = sbmd.solve(model, X, y, **options)
    powers = {"l1": 1, "l2": 2, "group_size": 0}
    options = {name: value * scale ** powers[name] for name, value in options.items()}
    fit = sbmd.solve(model, form(X * scale), y, **options)
    assert fit.objective == near(plain.objective, model)
    predictions = X * scale @ fit.weights + fit.intercept
    assert predictions == pytest.approx(X @ plain.weights + plain.intercept, abs=0.1)


@FORMS
@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_columns_from_1e_minus_300_to_1e300_in_one_matrix(unit, form):
    X, y = sample("lasso", 0)
    scales = np.logspace(-300, 300, 11)
    fit = sbmd.solve("lasso", form(X * scales), y * unit, l1=0, intercept=False)
    assert fit.weights * scales / unit == pytest.approx(np.linalg.lstsq(X, y)[0], rel=1e-6)


@pytest.mark.parametrize("unit", [1e-300, 1e-150, 1e150])
def test_the_units_of_the_target_do_not_matter(unit):
    X, y = sample("lasso", 0)
    plain, fit = sbmd.solve("lasso", X, y), sbmd.solve("lasso", X, y * unit)
    assert fit.l1 / unit == pytest.approx(plain.l1)
    assert fit.weights / unit == pytest.approx(plain.weights, abs=1e-5)


def test_an_answer_beyond_float64_is_refused():
    X, y = sample("lasso", 0)
    for matrix, target in (X, y * 1e200), (X * 1e-300, y * 1e100):
        with pytest.raises(ValueError, match="too large for float64"):
            sbmd.solve("lasso", matrix, target, l1=0)


@FORMS
def test_large_offsets_go_into_the_intercept(form):
    X, y = sample("lasso", 0)
    fit = sbmd.solve("lasso", form(X + 1e8), y + 1e8, l1=0.05)
    assert fit.weights == pytest.approx(sbmd.solve("lasso", X, y, l1=0.05).weights, abs=1e-5)


@FORMS
@pytest.mark.parametrize(("model", "options"), [SETTINGS[k] for k in (0, 3, 6, 9, 11)])
def test_repeated_rows_and_columns_keep_the_minimum(model, options, form):
    X, y = sample(model, 0)
    X2, y2 = np.tile(X, (2, 2)), np.tile(y, 2)
    fit = sbmd.solve(model, form(X2), y2, **options)
    assert objective(model, X2, y2, fit) == near(
        sbmd.solve(model, X, y, **options).objective, model
    )


@pytest.mark.parametrize(("model", "options"), [SETTINGS[k] for k in (3, 9, 11)])
def test_a_perfect_fit_without_penalties_ends_at_zero(model, options):
    X, y = sample(model, 0, rows=20, width=40)
    fit = sbmd.solve(model, X, y, **options)
    assert objective(model, X, y, fit) < 1e-12
    assert "fits the data perfectly" in fit.message


@FORMS
@pytest.mark.parametrize("noise", [1e-3, 1e-6, 1e-9])
def test_a_nearly_perfect_fit_without_penalties_is_certified(noise, form):
    X, y = sample("lasso", 0)
    fit = sbmd.solve("lasso", form(X), X.sum(axis=1) + noise * y, l1=0, intercept=False)
    best = noise**2 * np.linalg.lstsq(X, y)[1][0] / 160
    assert fit.objective - fit.gap <= best * (1 + 1e-6)
    assert fit.objective < max(best * (1 + 1e-6), 1e-13 * np.mean(X.sum(axis=1) ** 2))


def test_nearly_equal_columns_never_get_a_false_certificate(recwarn):
    random = np.random.default_rng(0)
    a, b, noise = random.normal(size=(3, 50))
    y = a + b + 0.1 * noise
    for distance in 1e-4, 1e-7, 1e-10, 1e-12:
        X = np.column_stack([a, a + distance * b])
        best = np.linalg.lstsq(np.column_stack([a, (X[:, 1] - a) / distance]), y)[1][0] / 100
        fit = sbmd.solve("lasso", X, y, l1=0, intercept=False)
        assert fit.objective - fit.gap <= best
        assert fit.status == "stalled" or fit.objective == near(best, "lasso")
    assert "The gap stopped falling" in str(recwarn.pop(UserWarning).message)


@FORMS
@pytest.mark.parametrize(
    ("X", "weights", "value"),
    [
        ([[1, 2], [1, 0.5]], [0.5, 0.5], -np.log(9 / 8) / 2),
        ([[3, 0, 0], [3, 0, 0], [0, 3, 0]], [2 / 3, 1 / 3, 0], -2 / 3 * np.log(2)),  # Kelly's bets
        ([[1e300, 2e300], [1e-300, 5e-301]], [0.5, 0.5], -np.log(9 / 8) / 2),
        ([[1, 0.9], [1, 1.05]], [1, 0], 0),
        ([[1, 1], [1, 1]], [0.5, 0.5], 0),
        ([[1 - 1e-11, 0.5]], [1, 0], 1e-11),
        ([[2], [4]], [1], -np.log(8) / 2),
    ],
)
def test_portfolios_with_closed_forms(X, weights, value, form):
    fit = sbmd.solve("portfolio", form(np.array(X)))
    assert fit.weights == pytest.approx(weights, rel=1e-4, abs=0)
    assert fit.objective == pytest.approx(value, rel=1e-6, abs=1e-13)
