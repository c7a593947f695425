import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.geometry import Ball, Box, Entropy, Euclidean
from tests.theory.problems import HESSIAN, NOISE, SLOPES, kinked, lasso

KEY = jax.random.key(0)


@pytest.mark.parametrize("c", [1.0, 1e-25, 1e25])
def test_noise_and_curvature_of_a_coupled_quadratic_at_any_scale(c):
    problem = lasso(c)
    constants = sbmd.estimate_constants(problem, KEY)
    assert_allclose(constants.L, c * np.diag(HESSIAN), rtol=1e-3)
    assert_allclose(constants.sigma, c * NOISE, rtol=0.02)
    assert constants.estimated and constants.mu == problem.constants.mu


@pytest.mark.parametrize("light_tails", [False, True])
def test_M_is_the_root_mean_square_or_for_light_tails_the_largest_norm(light_tails):
    problem = kinked(M=None, L=7.0, sigma=7.0, light_tails=light_tails)
    filled = sbmd.with_estimated_constants(problem, KEY, num_samples=4000)
    assert_allclose(filled.constants.M, SLOPES * (2 if light_tails else 2**0.5), rtol=0.03)
    assert filled.constants.L == filled.constants.sigma == 7 and problem.constants.M is None
    assert sbmd.with_estimated_constants(filled, KEY) is filled
    known = kinked(M=filled.constants.M)
    assert_allclose(sbmd.nonsmooth(filled).bound(100), sbmd.nonsmooth(known).bound(100))


class Squares(sbmd.Oracle):
    columns: jax.Array

    def refresh(self, x):
        return jnp.einsum("irj,ij->r", self.columns, x)

    def update(self, cache, block, change):
        return cache + self.columns[block.index] @ change

    def block_grad(self, x, block, batch, cache):
        return cache @ self.columns[block.index]


def test_L_of_wide_blocks_behind_a_cache_is_the_top_eigenvalue():
    columns = np.random.default_rng(0).normal(size=(4, 30, 12))
    problem = sbmd.Problem(sbmd.Blocks(Euclidean(), 4, 12), oracle=Squares(jnp.asarray(columns)))
    found = sbmd.estimate_constants(problem, KEY, names=["L"]).L
    assert_allclose(found, np.linalg.norm(columns, 2, axis=(1, 2)) ** 2, rtol=0.01)


def test_each_block_is_measured_in_its_own_norm_and_keeps_its_number():
    slopes = jnp.array([[3.0, 4.0], [3.0, 4.0], [0.0, 0.0]])
    problem = sbmd.Problem(
        sbmd.Blocks([Ball(2.0), Entropy(), Ball(1.0)], 3, 2),
        loss=lambda x, _: jnp.sum(slopes * x) + 7 * jnp.sum(x[2] ** 2) / 2 + x[1, 0] ** 2,
    )
    constants = sbmd.estimate_constants(problem, KEY)
    assert_allclose(constants.M, [5, 5, 7], rtol=1e-4)
    # Along the simplex, 2 x_0 changes by one unit for each unit of l1 distance. The linear
    # block borrows the least positive L.
    assert_allclose(constants.L, [1, 1, 7], rtol=1e-3)
    assert not constants.sigma.any()


def test_bad_input():
    problem = sbmd.Problem(sbmd.Blocks(Box(-1.0, 1.0), 2, 1), grad=lambda x, _: jnp.sqrt(x))
    with pytest.raises(ValueError, match=r"block \d is not finite"):
        sbmd.estimate_constants(problem, KEY, names="M")
    for message, options in {
        "overstate mu": {"names": ["mu"]},
        "num_samples must be at least 2": {"num_samples": 1},
        "radius must be": {"radius": 0},
        "x0 is outside": {"x0": jnp.full((2, 1), 2.0)},
    }.items():
        with pytest.raises(ValueError, match=message):
            sbmd.estimate_constants(problem, KEY, **options)
    with pytest.raises(TypeError, match="instance of Problem"):
        sbmd.with_estimated_constants(None, KEY)
