"""Small methods for the tests of studies, in this process and in its children."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import sbmd_jax as sbmd

#: Enough work to be stopped in the middle of.
SEEDS, STEPS = 2000, [10, 2000]


def _gradient(center, cliff, x, i, batch):
    return jnp.where(batch > cliff, jnp.nan, x[i] - center + batch)


def _objective(center, x):
    return ((x - center) ** 2).sum() / 2


def _sample(key):
    return jax.random.uniform(key, (1,), minval=-1.0)


def quadratic(center=0.5, cliff=2.0, optimum=0.0, **constants):
    """Two blocks, uniform noise. A sample above `cliff` ruins the run. All share one program."""
    return sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=2, block_size=1),
        block_grad=Partial(_gradient, center, cliff),
        sample=_sample,
        objective=Partial(_objective, center),
        optimum=optimum,
        constants=sbmd.Constants(**{"M": 3.0, "mu": 1.0, "light_tails": True} | constants),
    )


def method(**options):
    return sbmd.strongly_convex(quadratic(**options))


def tuned(stepsize):
    return sbmd.nonsmooth(quadratic(), stepsize=stepsize)


def sweep(num_seeds=600, **options):
    return sbmd.sweep(tuned, {"stepsize": [0.1, 0.2, 0.4]}, 0, num_seeds, 50, trace_at=4, **options)


class SampleMean:
    """A foreign method: N times its error is `scale` times chi-squared with 1 degree of freedom."""

    def __init__(self, scale=1.0):
        self.scale = scale

    def init(self, key, num_steps):
        return jnp.zeros(()), jnp.zeros(())

    def sample(self, key):
        return jax.random.normal(key)

    def step(self, state, key, batch):
        return state[0] + batch, state[1] + 1

    def output(self, state):
        return state[0] / state[1]

    def error(self, state):
        return jnp.mean(self.scale * self.output(state) ** 2)


def assert_same(ours, theirs):
    np.testing.assert_array_equal(ours.num_steps, theirs.num_steps)
    np.testing.assert_array_equal(ours.errors, theirs.errors)
    np.testing.assert_array_equal(ours.status.code, theirs.status.code)
