"""The state that `vmap` returns holds many runs."""

import jax
import jax.numpy as jnp
import optax
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from tests.studies.problems import quadratic

METHODS = {
    "gap": lambda problem: sbmd.extensions.with_gap(sbmd.nonsmooth(problem)),
    "optax": lambda problem: sbmd.from_optax(optax.sgd(0.1), problem, averaging=True),
}


@pytest.mark.quick_cases("optax")
@pytest.mark.parametrize("name", METHODS)
def test_each_run_is_read_as_it_would_be_alone(name):
    method = METHODS[name](quadratic())
    first = method.init(0, 10)
    batches = jnp.array([[0.1], [-0.7], [3.0]])  # The last is over the cliff.
    alone = [method.step(method.step(first, 1, batch), 2, batch) for batch in batches]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *alone)
    readers = [method.iterate, method.output, method.error, method.status]
    for read in readers + ([method.certificate] if name == "gap" else []):
        expected = [jax.tree.leaves(read(state))[0] for state in alone]
        assert_allclose(jax.tree.leaves(read(stacked))[0], expected, rtol=1e-6)
    nested = jax.tree.map(lambda leaf: leaf[None], stacked)
    assert method.status(nested).ok.tolist() == [[True, True, False]]
    with pytest.raises(ValueError, match=r"3 runs.*jax\.vmap"):
        method.step(stacked, 0, batches[0])
