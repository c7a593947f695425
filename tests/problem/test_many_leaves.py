"""Many unlike leaves: the same steps as with few, from a program that grows linearly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbmd_jax as sbmd
from sbmd_jax._base.branches import prepare
from sbmd_jax.engine.packing import Packing
from sbmd_jax.geometry import Ball, Box, Euclidean, UnnormalizedEntropy
from sbmd_jax.penalties import L1


def chain(weights, batch):
    return functools.reduce(lambda x, w: jnp.tanh(x @ w), weights, jnp.ones((2, 2))).sum()


def separable(leaves, batch):
    return sum(jnp.sum((leaf - 0.3) ** 2) for leaf in leaves)


def method_on(count, loss):
    weights = [np.ones((2 + n, 3 + n), np.float32) for n in range(count)]
    problem = sbmd.Problem(sbmd.Blocks.from_tree(weights, Euclidean()), loss=loss)
    return sbmd.nonsmooth(problem, stepsize=0.1)


@pytest.mark.parametrize("loss", [chain, separable])
def test_the_program_grows_linearly(loss):
    def lines(count):
        method, key = method_on(count, loss), jax.random.key(0)
        state = jax.eval_shape(method.init, key, 10)
        return str(jax.make_jaxpr(method.step)(state, key)).count(" = ")

    assert lines(20) < 2.1 * lines(10)


def test_only_the_work_that_a_result_needs_is_run():

    def results(x):
        first = x @ x
        second = first @ first
        return [first + n for n in range(3)] + [jax.jit(jnp.add)(second, n) for n in range(3)]

    @jax.jit
    def finished(x, wanted):
        finish = prepare(lambda: results(x), wanted)
        return finish(2), finish(5)

    x = jnp.full((1, 1), 2.0)
    assert finished(x, 5)[1] == 16 + 2
    assert finished(x, 2) == (4 + 2, 0 + 2)  # The second product was skipped, and left as zeros.


def test_a_packed_run_ends_in_the_state_of_single_steps():
    rng = np.random.default_rng(0)
    x0 = {f"w{n:02}": np.float32(rng.uniform(0.1, 0.2, (1 + n, 2))) for n in range(18)}
    layout = {
        name: sbmd.Whole(Box(0.0, 0.25 + n / 50), penalty=L1(n / 9)) for n, name in enumerate(x0)
    }
    layout |= {"w03": sbmd.Slices(Ball(0.4)), "w07": UnnormalizedEntropy()}

    def loss(x, noise):
        total = sum(leaf.sum() for leaf in x.values())
        return separable(x.values(), None) + jnp.sin(total) * noise

    problem = sbmd.Problem(sbmd.Blocks.from_tree(x0, layout), loss=loss, sample=jax.random.normal)
    method = sbmd.composite(problem, stepsize=0.1, batch_size=2)
    assert len(Packing.of(method, None).method.problem.blocks.families) == 4
    packed = sbmd.run(method, jax.random.key(0), 150, x0=x0)
    plain = jax.jit(lambda: sbmd.run(method, jax.random.key(0), 150, x0=x0))()
    assert packed.status == "ok"

    def same(ours, theirs):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, atol=1e-5)

    jax.tree.map(same, (packed.x, packed.state), (plain.x, plain.state))


def test_an_oracle_of_ones_own_sees_its_blocks_unpacked():
    class Pull(sbmd.Oracle):
        def block_grad(self, x, block, batch, cache):
            return block.value - block.index - x[0].sum() - block.value.size

    x0 = [np.zeros(n + 1, np.float32) for n in range(16)] + [np.zeros((2, 3), np.float32)]
    blocks = sbmd.Blocks.from_tree(x0, [Euclidean()] * 16 + [sbmd.Slices(Euclidean())])
    method = sbmd.nonsmooth(sbmd.Problem(blocks, oracle=Pull()), stepsize=1.0, order="cyclic")
    assert Packing.of(method, None) is not None
    found = sbmd.run(method, jax.random.key(0), 18).state.stale
    assert [leaf.tolist() for leaf in found[:16]] == [
        [2 * n + 1 + (n > 0)] * (n + 1) for n in range(16)
    ]
    assert found[16].tolist() == [[20] * 3, [21] * 3]
