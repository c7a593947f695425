"""XLA clamps an index that is out of range, so a problem tries some draws when it is built."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

import sbmd_jax as sbmd

pytestmark = pytest.mark.filterwarnings("error:.*past the end")
BLOCKS = sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1)
DATA = jnp.arange(3.0)


def rows(stop):
    return lambda key: jax.random.randint(key, (), 0, stop)


READERS = {
    "block_grad": lambda n: {"block_grad": lambda x, i, row: x[i] - DATA[row], "sample": rows(n)},
    "loss": lambda n: {"loss": lambda x, row: (x * DATA[row[None]]).sum(), "sample": rows(n)},
    "sample": lambda n: {"grad": lambda x, y: x - y, "sample": lambda key: DATA[rows(n)(key)]},
}


@pytest.mark.quick_cases("block_grad")
@pytest.mark.parametrize("name", READERS)
def test_a_draw_past_the_data_warns(name):
    sbmd.Problem(BLOCKS, **READERS[name](3))
    with pytest.warns(UserWarning, match=r"past the end.*index 3.*size 3") as caught:
        sbmd.Problem(BLOCKS, **READERS[name](4))
    assert caught[0].filename == __file__


SOUND = {
    "choice": lambda key: jax.random.choice(key, 3, p=jnp.array([0.1, 0.1, 0.8])),
    "permutation": lambda key: jax.random.choice(key, 3, (2,), replace=False)[1],
    "negative": lambda key: rows(3)(key) - 3,
    "searched": lambda key: jnp.searchsorted(DATA[:2], 3 * jax.random.uniform(key)),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_draws_pass(name):
    sbmd.Problem(BLOCKS, block_grad=lambda x, i, row: x[i] - DATA[row], sample=SOUND[name])


def test_a_batch_may_be_the_key_itself():
    with pytest.warns(UserWarning, match="past the end"):
        sbmd.Problem(BLOCKS, grad=lambda x, key: x - DATA[rows(4)(key)], sample=lambda key: key)


def test_the_check_takes_nothing_from_a_stream_of_batches():
    taken = []

    def sample(key):
        return io_callback(lambda: taken.append(1) or np.int32(0), jax.ShapeDtypeStruct((), "i4"))

    sbmd.Problem(BLOCKS, block_grad=lambda x, i, row: x[i] - DATA[row], sample=sample)
    jax.effects_barrier()
    assert not taken
