"""The methods for large problems, on small ones that cvxpy can check."""

import numpy as np
import pytest
from scipy import sparse

import sbmd_jax as sbmd
from sbmd_jax.fit.solver import dual, strategy
from tests.solver.hard import draw
from tests.solver.reference import minimum
from tests.solver.test_models import assert_certified, sample

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(strategy, "LARGE", 0)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("model", "form"), [("svm", sparse.csr_array), ("svm", np.asarray), ("logistic", np.asarray)]
)
def test_they_reach_the_minimum_without_working_sets(model, form, intercept, monkeypatch):
    monkeypatch.delattr(strategy, "WorkingSet")
    X, y = sample(model, 0)
    X[3] = 0
    fit = sbmd.solve(model, form(X), y, l2=0.3, intercept=intercept)
    assert_certified(fit, model, X, y, minimum(model, X, y, l2=0.3, intercept=intercept))


def test_newton_takes_over_where_the_dual_crawls(monkeypatch):
    monkeypatch.setattr(dual, "_PATIENCE", 10)
    X, y = sample("svm", 1)
    fit = sbmd.solve("svm", X, y, l2=1e-3)
    assert fit.history[1, 0] == 6 * len(y)  # the dual's first round
    assert_certified(fit, "svm", X, y, minimum("svm", X, y, l2=1e-3))


@pytest.mark.parametrize("model", ["svm", "logistic"])
@pytest.mark.parametrize("steps", [0, 7, 30])
def test_they_keep_to_the_steps_allowed(model, steps):
    X, y = sample(model, 0)
    with pytest.warns(UserWarning, match="steps ran out"):
        fit = sbmd.solve(model, X, y, l2=0.01, max_steps=steps)
    assert fit.steps == steps
    assert_certified(fit, model, X, y, minimum(model, X, y, l2=0.01))


@pytest.mark.parametrize("seed", range(20, 24))
@pytest.mark.parametrize("model", ["svm", "logistic"])
def test_their_gap_holds_with_weights_and_wild_scales(model, seed):
    case = draw(model, seed)._replace(l1=np.zeros(9), l2=0.1)
    for each in case, case._replace(scale=np.ones(9), offset=np.zeros(9)):
        fit = each.solve()
        _, objectives, gaps = fit.history.T
        assert (objectives - gaps).max() <= each.upper_bound() * (1 + 1e-12)
        assert abs(each.objective_of(fit) - fit.objective) <= fit.gap + 1e-13
