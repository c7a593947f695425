"""An error is a difference from the optimum, and is no finer than the floats are there."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import sbmd_jax as sbmd
from tests.studies.problems import quadratic

pytestmark = pytest.mark.filterwarnings("error:.*float64")
STEPS = [30, 300, 3000]


def _objective(offset, x):
    return ((x - 0.5) ** 2).sum() / 2 + offset


def raised(offset, **known):
    plain = quadratic()
    problem = sbmd.Problem(
        plain.blocks,
        oracle=plain.oracle,
        sample=plain.sample,
        objective=Partial(_objective, offset),
        constants=plain.constants,
        **known or {"optimum": offset},
    )
    return sbmd.strongly_convex(problem)


@pytest.mark.parametrize("known", [{}, {"solution": jnp.full((2, 1), 0.5)}])
def test_errors_below_the_spacing_give_a_warning_and_no_rate(known, tmp_path):
    with pytest.warns(UserWarning, match="at 3,000 steps.*float64"):
        study = sbmd.study(raised(5000.0, **known), 0, 16, STEPS, out=tmp_path)
    for result in study, sbmd.load_study(tmp_path):
        with pytest.raises(ValueError, match="float64"):
            result.rate()
        assert "No fitted rate" in str(result)


def test_errors_that_the_floats_resolve_keep_their_rate():
    plain, high = (sbmd.study(raised(offset), 0, 16, STEPS) for offset in (0.0, 10.0))
    np.testing.assert_allclose(high.rate().value, plain.rate().value, atol=1e-3)


@pytest.mark.quick
def test_a_sweep_warns_if_rounding_picked_its_winner():
    with pytest.warns(UserWarning, match="best setting.*float64"):
        sbmd.sweep(raised, {"offset": [5000.0]}, 0, 16, 3000)


def test_a_projected_gradient_is_no_difference_from_the_optimum():
    assert sbmd.study(sbmd.nonconvex(raised(1e7).problem, stepsize=0.1), 0, 16, 30).mean < 1
