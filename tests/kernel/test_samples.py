"""Finite sums, epochs, chains and a memory for each sample."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sbmd_jax as sbmd
from sbmd_jax._base.integers import shuffled
from sbmd_jax.geometry import Euclidean
from tests.kernel import coupled
from tests.kernel.rules import Plain
from tests.problems import bowl

KEY = jax.random.key(0)


def counter(num_rows, num_blocks=1):
    """With steps of 1, entry j of x is minus the share of row j in the batches so far."""
    return sbmd.Problem(
        sbmd.Blocks(Euclidean(), num_blocks, num_rows),
        block_grad=lambda x, i, row: jax.nn.one_hot(row, num_rows),
        num_samples=num_rows,
    )


def test_a_finite_sum_knows_its_objective():
    problem, x = coupled.mixed(), {"a": np.ones((3, 2)) / 4, "b": np.ones(3)}
    expected = np.mean((coupled.A @ coupled.flat(x) - coupled.y) ** 2) / 2
    assert problem.num_samples == 7 and bowl(2).num_samples is None
    assert_allclose(problem.value(x), expected, rtol=1e-6)
    method = sbmd.variance_reduced(problem, stepsize=0.1, period=4)
    assert method.cost().per_refresh == 7


@pytest.mark.quick_cases("shuffled-None")
@pytest.mark.parametrize(("samples", "size"), [("shuffled", None), ("shuffled", 3), ("cyclic", 2)])
def test_an_epoch_takes_each_row_once(samples, size):
    method = sbmd.from_rule(Plain(1.0), counter(7), samples=samples, batch_size=size)
    trace = sbmd.run(method, KEY, 21, trace=method.iterate).trace[:, 0] * -(size or 1)
    assert_allclose(trace[6::7], np.outer([1, 2, 3], np.full(7, size or 1)), atol=1e-5)
    epochs = np.diff(trace, axis=0, prepend=0).round().reshape(3, -1)
    assert len(np.unique(epochs, axis=0)) == (3 if samples == "shuffled" else 1)


@pytest.mark.parametrize("count", [2, 5, 300])
def test_shuffled_rows_are_uniform(count):
    epochs, seed = jnp.arange(6000), jax.random.bits(KEY, (2,), jnp.uint32)
    rows = np.asarray(
        jax.vmap(lambda epoch: shuffled(seed, epoch, jnp.arange(count), count))(epochs)
    )
    assert (np.sort(rows) == np.arange(count)).all()
    assert stats.chisquare(np.bincount(rows[:, 0])).pvalue > 1e-3
    gaps = np.bincount((rows[:, 1] - rows[:, 0]) % count)[1:]
    assert count == 2 or stats.chisquare(gaps).pvalue > 1e-3


@pytest.mark.parametrize("size", [None, [3, 1, 2]], ids=str)
def test_a_chain_moves_once_for_each_sample(size):
    problem = sbmd.Problem(
        sbmd.Blocks(Euclidean(), 2, 3),
        block_grad=lambda x, i, z: x[i] - z,
        sample=lambda key: jax.random.normal(key, (3,)),
        chain=sbmd.Chain(lambda key: jnp.ones(3), lambda z, draw: 0.9 * z + draw),
    )
    method, x, z = sbmd.from_rule(Plain(0.1), problem, batch_size=size), np.zeros((2, 3)), 1
    for k, (batch, state) in enumerate(coupled.by_hand(method, 6)):
        values = [z := 0.9 * z + d for d in np.atleast_2d(batch)[: size and size[min(k, 2)]]]
        x[state.last_block] -= 0.1 * (x[state.last_block] - np.mean(values, axis=0))
    assert_allclose(method.iterate(state), x, atol=1e-6)
    assert_allclose(state.chain, z, atol=1e-6)


@pytest.mark.quick_cases("1")
@pytest.mark.parametrize("size", [1, 2])
def test_saga_against_numpy(size):
    method = sbmd.saga(coupled.mixed(), stepsize=0.05, blocks_per_step=size)
    x, table = np.zeros(9), np.zeros((7, 9))
    for row, state in coupled.by_hand(method, 40):
        grad = coupled.row_gradient(x, int(row))
        estimate = grad - table[row] + table.mean(axis=0)
        for i in np.ravel(state.last_block):
            x = coupled.moved(x, i, estimate, 0.05)
            table[row, coupled.ENTRIES[i]] = grad[coupled.ENTRIES[i]]
    assert_allclose(coupled.flat(method.output(state)), x, atol=1e-5)


@pytest.mark.parametrize("block_size", [None, 4])
def test_saga_keeps_slopes_for_a_linear_model_and_reaches_the_minimiser(block_size):
    from sklearn.linear_model import LogisticRegression

    X = np.random.default_rng(0).normal(size=(30, 7))
    labels = X[:, 0] + X[::-1, 1] > 0
    problem = sbmd.models.logistic(X, labels, l2=0.1, sampled=True, block_size=block_size)
    result = sbmd.run(sbmd.saga(problem, stepsize=0.1), KEY, 6000)
    assert result.state.tables[0].shape == (30, problem.blocks.num_blocks)
    peer = LogisticRegression(C=1 / 3, tol=1e-10).fit(X, labels)
    assert_allclose(sbmd.models.coefficients(problem, result.x).weights, peer.coef_[0], atol=1e-4)


def test_what_cannot_work_is_refused_by_name():
    chain = sbmd.Chain(lambda key: 0.0, lambda z, draw: z + draw.sum())
    blocks, loss = sbmd.Blocks(Euclidean(), 1, 10**6), lambda x, batch: x.sum()
    huge = sbmd.Problem(blocks, block_grad=lambda x, i, row: x[i], num_samples=10**9)
    in_epochs = sbmd.from_rule(Plain(0.1), counter(4), samples="shuffled")
    game = sbmd.nonsmooth(sbmd.models.matrix_game(np.eye(2)))
    chained = bowl(2, chain=chain)
    for attempt, error, words in [
        (lambda: sbmd.saga(huge, stepsize=0.1), MemoryError, "4,000,000.0 GB"),
        (lambda: sbmd.saga(bowl(2), stepsize=0.1), ValueError, "saga needs a finite sum"),
        (lambda: sbmd.from_rule(Plain(0.1), bowl(2), samples="cyclic"), ValueError, "num_samples="),
        (lambda: sbmd.from_rule(Plain(0.1), counter(4), samples="epoch"), ValueError, "'shuffled'"),
        (lambda: sbmd.run(in_epochs, KEY, 2, batches=np.arange(2)), ValueError, "no batch"),
        (lambda: sbmd.Problem(blocks, loss=loss, chain=chain), ValueError, "pass sample="),
        (lambda: bowl(2, num_samples=3), ValueError, "only one"),
        (lambda: sbmd.extensions.with_gap(game), sbmd.NoBoundError, "own error="),
        (lambda: sbmd.estimate_constants(chained, KEY), ValueError, "Chain"),
        (lambda: sbmd.extensions.with_gap(sbmd.nonsmooth(chained)), sbmd.NoBoundError, "chain"),
        (
            lambda: sbmd.from_rule(Plain(0.1), counter(4, 2), order="cyclic", samples="cyclic"),
            ValueError,
            "Shuffle one",
        ),
    ]:
        with pytest.raises(error, match=words):
            attempt()
    with pytest.warns(UserWarning, match="samples='shuffled'"):
        sbmd.from_rule(Plain(0.1), counter(4), order="shuffled")
