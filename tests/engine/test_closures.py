"""Data in a closure, which XLA sees as a constant."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import sbmd_jax as sbmd


def test_data_in_a_closure_runs_like_bound_data():
    rows = jax.random.normal(jax.random.key(0), (200, 6, 5))

    def block_grad(rows, x, i, row):
        return jnp.sign((rows[row] * x).sum() - 1) * rows[row, i]

    def output(block_grad):
        problem = sbmd.Problem(
            sbmd.Blocks(sbmd.geometry.Box(0.0, 1.0), 6, 5),
            block_grad=block_grad,
            sample=lambda key: jax.random.randint(key, (), 0, 200),
        )
        return sbmd.run(sbmd.nonsmooth(problem, stepsize=0.01), 0, 100).x

    closed = output(lambda x, i, row: block_grad(rows, x, i, row))
    np.testing.assert_allclose(closed, output(Partial(block_grad, rows)), atol=1e-6)
