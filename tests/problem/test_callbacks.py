"""A sampler that calls Python works in a plain scan, and so it must where draws are batched."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd


def _on_host(words):
    return np.random.default_rng(np.asarray(words)).normal(size=1).astype(np.float32)


def _sample(key):
    return jax.pure_callback(_on_host, jax.ShapeDtypeStruct((1,), "f4"), jax.random.key_data(key))


@pytest.mark.quick_cases("None")
@pytest.mark.parametrize("batch_size", [None, 2])
def test_a_pure_callback_needs_no_vmap_method(batch_size):
    blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=1, block_size=1)
    problem = sbmd.Problem(blocks, block_grad=lambda x, i, batch: batch, sample=_sample)
    method = sbmd.nonsmooth(problem, stepsize=1.0, averaging=False, batch_size=batch_size)
    total = 0.0
    for k in range(3):
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 2), k)
        keys = [key] if batch_size is None else jax.random.split(key, batch_size)
        total += np.mean([_on_host(jax.random.key_data(key)) for key in keys])
    assert_allclose(sbmd.run(method, 0, 3).x, [[-total]], rtol=1e-5)
