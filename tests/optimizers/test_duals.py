"""A stored dual point outlasts the rounding of the parameters, and follows any other change."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax import geometry as geo
from tests.optimizers.training import assert_close, descend

MIRRORS = {
    "burg": geo.Burg(),
    "capped": geo.UnnormalizedEntropy(1.0),
    "entropy": geo.Entropy(),
    "matrix": geo.Spectrahedron(),
    "pnorm": geo.PNorm(1.5),
    "weights": geo.UnnormalizedEntropy(),
}


@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
def test_a_coordinate_that_rounds_away_comes_back(dtype, optimized):
    """One is pushed by 20 in a step, and one by 0.5 for 200 steps."""
    grads = np.zeros((400, 2, 4), np.float32)
    grads[:2, 0, 0], grads[:, 1, 0] = [20, -20], np.repeat([0.5, -0.5], 200)
    layout = [sbmd.Slices(geo.Entropy()), geo.UnnormalizedEntropy()]
    optimizer = sbmd.block_mirror_descent(1.0, layout, order="all", averaging=False)
    found, _, _ = descend(optimizer, [jnp.full((2, 4), 0.25, dtype)] * 2, [grads] * 2)
    assert_close(found, [0.25] * 2, 1e-4 if dtype == "float32" else 2e-3)


@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
def test_parameters_that_are_loaded_after_init_are_kept(dtype):
    def point(diagonal):
        weights = np.array([[diagonal, 0.125], [0.125, 0.75 - diagonal]])
        points = dict.fromkeys(MIRRORS, weights) | {"matrix": weights + np.eye(2) / 8}
        points["weights"] = 1.1e-9 * weights  # far below the rounding of 1
        return jax.tree.map(lambda x: x.astype(dtype), points)

    optimizer = sbmd.block_mirror_descent(1.0, MIRRORS, order="all", averaging=False)
    first, loaded = point(0.25), point(0.5)
    update = jax.jit(lambda x, y: optimizer.update(optax.tree.zeros_like(y), optimizer.init(x), y))
    for name, change in update(first, loaded)[0].items():
        assert abs(np.float32(change) / np.float32(loaded[name])).max() < 1e-2, name


def test_lookahead_pulls_an_entropy_step_back():
    optimizer = optax.lookahead(sbmd.block_mirror_descent(1.0, geo.Entropy(), order="all"), 2, 0.5)
    first = optax.LookaheadParams.init_synced(jnp.array([0.5, 0.5]))
    found, _, _ = descend(optimizer, first, np.float32([[0, 0.2]] * 6))
    slow = np.array([0.5, 0.5])
    for _ in range(3):
        fast = slow * np.exp([0, -0.4])
        slow = (slow + fast / fast.sum()) / 2
    assert_close((found.slow, slow.round(3)), (slow, np.array([0.643, 0.357])))
