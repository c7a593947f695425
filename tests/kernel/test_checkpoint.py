"""A state can be stored, and the run goes on as if it never had been."""

import jax
import numpy as np
import orbax.checkpoint as ocp
from numpy.testing import assert_array_equal

import sbmd_jax as sbmd
from sbmd_jax.geometry import Entropy
from tests.problems import bowl, updates


def test_a_state_round_trips_through_orbax(tmp_path):
    method = sbmd.strongly_convex(
        bowl(geometry=Entropy(floor=0.01)), stepsize=0.5, order="shuffled"
    )
    random = np.random.default_rng(0)
    steps = random.integers(3, size=50), random.normal(size=(50, 2))
    state, _ = updates(method, method.init(0, 100), *steps)

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", method.init(1, 100))

    assert restored.steps == 50
    jax.tree.map(assert_array_equal, *(updates(method, s, *steps) for s in (state, restored)))
