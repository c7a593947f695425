"""Reductions of blocks in the range of sizes that has a vectorised form, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sbmd_jax._base.numerics import is_finite, largest, norm
from sbmd_jax.geometry import Ball

SHAPES = [(33,), (48,), (3, 41), (256,)]


@pytest.mark.parametrize("shape", SHAPES)
def test_every_entry_counts(shape):
    size = np.prod(shape)
    reduce = jax.jit(jax.vmap(lambda x: (largest(x), norm(x), is_finite(x))))
    spikes = np.eye(size, dtype=bool).reshape(size, *shape)
    top, length, finite = reduce(np.where(spikes, -2e37, 1e36))
    assert_allclose(top, 2e37, rtol=1e-6)
    assert_allclose(length, 1e36 * (size - 1 + 400) ** 0.5, rtol=1e-5)
    assert finite.all()
    for bad in np.inf, np.nan:
        _, length, finite = reduce(np.where(spikes, bad, 1.0))
        assert not (finite.any() or np.isfinite(length).any())


def test_a_ball_projects_at_every_scale():
    project = jax.jit(lambda radius, x: Ball(radius).project(x))
    direction = np.random.default_rng(0).normal(size=100)
    direction /= np.linalg.norm(direction)
    for radius in 1e-25, 1.2e-19, 1.0, 1e25:
        for length in 0.0, 0.5, 0.999, 1.001, 1.5, 1e6:
            expected = direction * radius * min(length, 1)
            assert_allclose(project(radius, direction * radius * length), expected, rtol=1e-5)
    slope = jax.jit(jax.grad(lambda x: Ball(1.0).project(x) @ direction))
    assert_allclose(slope(0 * direction), direction, rtol=1e-6)
    assert_allclose(slope(2 * direction), 0, atol=1e-6)
