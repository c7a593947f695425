"""The theorems for convex problems say nothing about the models that are not."""

import numpy as np
import pytest

import sbmd_jax as sbmd
from sbmd_jax import models

MODELS = {
    "nmf": lambda: models.nmf(np.eye(3), rank=1),
    "robust": lambda: models.with_optimum(
        models.robust_regression([[1.0], [1.0]], [2.0, 9.0], scale=1.0), weights=[2.0], intercept=0
    ),
    "cosine": lambda: models.synthetic("nonconvex", num_blocks=2, noise_scale=0.0),
}


@pytest.mark.parametrize("name", MODELS)
def test_only_the_nonconvex_theorem_gives_a_bound(name):
    problem = MODELS[name]()
    for method in (
        sbmd.accelerated(problem),
        sbmd.composite(problem),
        sbmd.composite(problem, rule="per_block"),
        sbmd.composite(problem, averaging="suffix"),
        sbmd.nonsmooth(problem, stepsize=0.01),
    ):
        with pytest.raises(sbmd.NoBoundError, match=r"not convex.*nonconvex"):
            method.bound(1000)
        with pytest.raises(sbmd.NoBoundError, match="not convex"):
            method.tail_bound(1000, 0.1)
    assert sbmd.nonconvex(problem).bound(1000) > 0


@pytest.mark.quick
def test_relative_smoothness_covers_no_step_above_one_over_l():
    faint = models.nmf(np.eye(3), rank=1, background=1e-3)
    with pytest.raises(sbmd.NoBoundError, match="at most 1 / L"):
        sbmd.nonconvex(faint, stepsize=1.5).bound(1000)
    assert sbmd.nonconvex(faint, stepsize=1.0).bound(1000) > 0
    plain = MODELS["nmf"]()
    assert sbmd.nonconvex(plain, stepsize=1.5 / plain.constants.L).bound(1000) > 0
