import jax
import numpy as np
import pytest

import sbmd_jax as sbmd
from sbmd_jax.engine.adapter import stepper_of
from sbmd_jax.engine.job import Job
from sbmd_jax.rare_events.replay import Replayer

KEY = jax.random.key(3)
STEPS = 70  # Under vmap this is three chunks, the last of them short.
SPLICES = np.random.default_rng(0).integers(2**32, size=(6, STEPS + 1), dtype=np.uint32)


@pytest.fixture(scope="module")
def method():
    """Its error depends on the blocks, the noise, and the stopping step that `init` draws."""
    problem = sbmd.models.synthetic("nonconvex", num_blocks=3, block_size=2)
    return sbmd.nonconvex(problem, stepsize=0.3)


@pytest.fixture(scope="module")
def by_hand(method):
    fold = jax.random.fold_in

    @jax.jit
    def error(splice):
        def step(state, k):
            keys = [fold(fold(fold(KEY, stream), k), splice[k + 1]) for stream in (1, 2)]
            return method.step(state, keys[0], method.sample(keys[1])), None

        state = method.init(fold(fold(KEY, 0), splice[0]), STEPS)
        return method.error(jax.lax.scan(step, state, np.arange(STEPS))[0])

    return [error(splice) for splice in SPLICES]


@pytest.mark.parametrize("lanes", [None, 4])
def test_a_splice_is_the_run_with_its_keys(method, by_hand, lanes):
    replayer, finished = Replayer(Job(stepper_of(method)), KEY, jax.devices(), lanes), []
    errors, codes = replayer.run(SPLICES, finished.append)
    assert sum(finished) == len(SPLICES)
    np.testing.assert_allclose(errors, by_hand, rtol=1e-4)
    assert not codes.any()
