"""Several blocks a step."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sbmd_jax as sbmd
from sbmd_jax.kernel.orders import in_turn, make_order
from tests.kernel import coupled
from tests.kernel.rules import Plain
from tests.problems import bowl

KEY = jax.random.key(0)


def draws(order, count):
    keys, seed = jax.random.split(KEY, count), order.seed(KEY)
    return np.asarray(jax.jit(jax.vmap(order.draw, (0, 0, None)))(keys, jnp.arange(count), seed))


def test_every_small_set_is_equally_likely():
    sets = np.sort(draws(make_order("random", 6, None, 3), 40_000))
    found, counts = np.unique(sets, axis=0, return_counts=True)
    assert list(map(tuple, found)) == list(itertools.combinations(range(6), 3))
    assert stats.chisquare(counts).pvalue > 1e-3


def test_every_pair_of_a_large_set_is_equally_likely():
    b, size, count = 70, 35, 20_000
    members = np.zeros((count, b))
    np.put_along_axis(members, draws(make_order("random", b, None, size), count), 1, axis=1)
    assert (members.sum(axis=1) == size).all()
    pairs = (members.T @ members / count)[np.triu_indices(b, 1)]
    chance = size * (size - 1) / b / (b - 1)
    scores = (pairs - chance) / np.sqrt(chance * (1 - chance) / count)
    assert abs(scores).max() < 4.5 and 0.85 < scores.std() < 1.15


def test_sets_in_passes_meet_every_block():
    assert draws(make_order("cyclic", 5, None, 3), 3).tolist() == [[0, 1, 2], [3, 4, 0], [1, 2, 3]]
    passes = draws(make_order("shuffled", 11, None, 4), 30).reshape(10, 3, 4)
    assert all(len(np.unique(one)) == 11 for one in passes)
    assert all(len(set(one)) == 4 for one in passes.reshape(-1, 4))
    assert len({tuple(one.ravel()) for one in passes}) == 10


@pytest.mark.parametrize(("size", "count"), [(3, 1000), (513, 10**7 + 1), (77, 2**31 - 5)])
def test_places_in_turn_outlast_the_product_of_steps_and_size(size, count):
    steps = 2**31 - 70_000
    rounds, places = in_turn(jnp.int32(steps), size, count)
    expected = [divmod(size * steps + n, count) for n in range(size)]
    assert list(zip(rounds.tolist(), places.tolist(), strict=True)) == expected


@pytest.mark.quick
def test_the_blocks_of_a_set_read_one_point_and_are_averaged():
    method = sbmd.from_rule(Plain(0.05), coupled.mixed(), blocks_per_step=3)
    x, total = np.zeros(9), 0
    for row, state in coupled.by_hand(method, 12):
        total, grad = total + x, coupled.row_gradient(x, int(row))
        for i in state.last_block.tolist():
            x = coupled.moved(x, i, grad, 0.05)
    assert_allclose(coupled.flat(method.iterate(state)), x, atol=1e-6)
    assert_allclose(coupled.flat(method.output(state)), total / 12, atol=1e-6)


def test_a_cache_follows_every_block_of_a_set():
    problem = sbmd.models.lasso(coupled.A, coupled.y, l1=0.0, intercept=False)
    method, x = sbmd.from_rule(Plain(0.2), problem, blocks_per_step=4), np.zeros(9)
    state = method.init(KEY, 10)
    for chosen in np.random.default_rng(0).permuted(np.tile(np.arange(9), (10, 1)), axis=1)[:, :4]:
        x[chosen] -= 0.2 * (coupled.A.T @ (coupled.A @ x - coupled.y))[chosen] / 7
        state = method.update(state, chosen)
    assert_allclose(method.iterate(state).ravel(), x, atol=1e-6)


def test_a_set_costs_its_share_of_a_pass():
    method = sbmd.from_rule(Plain(0.1), bowl(10), blocks_per_step=4, batch_size=3)
    assert method.passes_per_step == pytest.approx(1.2)


def test_faulty_sets_are_refused():
    problem = bowl(4)
    with pytest.raises(ValueError, match="only 4 blocks"):
        sbmd.from_rule(Plain(0.1), problem, blocks_per_step=5)
    with pytest.raises(ValueError, match="leave out probabilities"):
        sbmd.from_rule(Plain(0.1), problem, blocks_per_step=2, probabilities=[0.1, 0.2, 0.3, 0.4])
    method = sbmd.from_rule(Plain(0.1), problem, blocks_per_step=2)
    state, batch = method.init(KEY, 1), method.sample(KEY)
    with pytest.raises(TypeError, match="2 numbers of blocks"):
        method.update(state, 1, batch)
    with pytest.raises(ValueError, match="distinct"):
        method.update(state, [1, 1], batch)
    assert method.status(jax.jit(method.update)(state, jnp.array([1, 1]), batch)) == "invalid_step"
