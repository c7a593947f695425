"""Norms whose squares leave the range of float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import sbmd_jax as sbmd

BALL = sbmd.Blocks(sbmd.geometry.Ball(1.0), num_blocks=1, block_size=2)


def _given(x, i, batch):
    return batch


def _linear(slope, x, batch):
    return (slope * x).sum()


def adagrad_in_float64(gradients):
    x, squares = np.zeros(2), 0.0
    for gradient in gradients.astype(np.float64):
        squares += gradient @ gradient
        x = x - gradient * (2 / squares) ** 0.5 if squares else x
        x /= max(np.linalg.norm(x), 1)
    return x


@pytest.mark.quick_cases("[1e+20]")
@pytest.mark.parametrize(
    "scales",
    [[1.0], [1e20], [1e35], [1e-20], [1e-30], [5e18], [0, 1e-25], [1e-25, 1], [1, 1e25], [1e25, 1]],
    ids=str,
)
def test_adagrad_is_free_of_scale(scales):
    """At 5e18 each square fits, and their sum does not."""
    draws = np.random.default_rng(0).normal(size=(40, 2))
    gradients = (draws * np.repeat(scales, 40 // len(scales))[:, None]).astype(np.float32)
    method = sbmd.nonsmooth(sbmd.Problem(BALL, block_grad=_given), rule="adagrad", averaging=False)
    result = sbmd.run(method, 0, 40, batches=gradients)
    assert result.status.ok
    assert_allclose(result.x[0], adagrad_in_float64(gradients), atol=1e-5)


@pytest.mark.parametrize("scale", [1e20, 1e-25])
def test_the_stationarity_bound_is_a_length(scale):
    blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1)
    problem = sbmd.Problem(blocks, loss=Partial(_linear, scale * jnp.array([[3.0], [4.0]])))
    _, bound = sbmd.stationarity_bound(problem, jnp.zeros((2, 1)), stepsize=1.0, lipschitz=0.0)
    assert_allclose(bound, 5 * scale, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e20, 1e-25])
def test_a_polyhedron_is_free_of_the_scale_of_its_rows(scale):
    assert_allclose(_projected(scale * jnp.array([[3.0, 4.0]])), [0.64, -0.48], rtol=1e-5)


@jax.jit
def _projected(matrix):
    return sbmd.geometry.Polyhedron(matrix, jnp.zeros(1)).project(jnp.array([1.0, 0.0]))
