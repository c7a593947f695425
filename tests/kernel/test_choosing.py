"""Orders that look at the run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sbmd_jax as sbmd
from tests.kernel import coupled
from tests.kernel.rules import ByLastMove, Plain
from tests.problems import bowl

KEY = jax.random.key(0)


def test_a_sum_tree_draws_in_proportion_to_its_weights():
    weights = np.array([3.0, 0.0, 1.0, 2.0, 4.0])
    tree = sbmd.SumTree.of([1.0, 5.0, 1.0, 2.0, 4.0]).set(0, 3.0).set(1, 0.0)
    drawn, chances = jax.jit(jax.vmap(tree.draw))(jax.random.split(KEY, 20_000))
    counts = np.bincount(drawn)
    assert counts[1] == 0 and len(counts) == 5
    assert stats.chisquare(counts[weights > 0], 2000 * weights[weights > 0]).pvalue > 1e-3
    assert_allclose(chances, weights[drawn] / 10, rtol=1e-6)
    assert [int(value) for value in sbmd.SumTree.of([2.0]).set(0, 1.0).draw(KEY)] == [0, 1]


@pytest.mark.parametrize("count", [8, 9, 65, 600])
def test_a_sum_tree_of_several_levels(count):
    weights = np.zeros(count)
    weights[[1, count - 1]] = 1.0, 3.0
    tree = jax.jit(lambda w: sbmd.SumTree.of(w).set(1, 0.0).set(count - 2, 1.0))(weights)
    drawn, chances = jax.jit(jax.vmap(tree.draw))(jax.random.split(KEY, 2000))
    assert set(drawn.tolist()) == {count - 2, count - 1} and float(tree.total) == 4
    assert abs(np.mean(drawn == count - 1) - 0.75) < 0.04 and set(chances.tolist()) == {0.25, 0.75}


class Ledger(sbmd.Order):
    """Takes blocks k and k + 1, and at even steps only the first. It adds up what it sees."""

    def init(self, key, num_blocks):
        return {
            "visits": jnp.zeros(num_blocks, int),
            "moved": jnp.zeros(()),
            "grads": 0.0,
            "last": 0.0,
        }

    def choose(self, own, key, k, view):
        return jnp.array([k % 4, jnp.where(k % 2, (k + 1) % 4, -1)]), 1.0

    def observe(self, own, move):
        return {
            "visits": own["visits"].at[move.index].add(1),
            "moved": own["moved"] + move.change.sum(),
            "grads": own["grads"] + move.grad.sum() + move.grad_norm,
            "last": move.value.sum(),
        }


@pytest.mark.quick
def test_an_order_sees_each_move_once():
    method = sbmd.from_rule(Plain(0.05), coupled.mixed(), order=Ledger())
    x, visits, grads = np.zeros(9), np.zeros(4), 0
    for k, (row, state) in enumerate(coupled.by_hand(method, 9), 1):  # noqa: B007
        grad = coupled.row_gradient(x, int(row))
        for i in [k % 4, (k + 1) % 4][: 1 + k % 2]:
            x, own = coupled.moved(x, i, grad, 0.05), grad[coupled.ENTRIES[i]]
            visits[i] += 1
            grads += own.sum() + np.linalg.norm(own)
    seen = method.commit(method.commit(state)).order
    assert_allclose(coupled.flat(method.iterate(state)), x, atol=1e-6)
    assert_allclose(seen["last"], x[coupled.ENTRIES[i]].sum(), atol=1e-6)
    assert seen["visits"].tolist() == visits.tolist()
    assert_allclose([seen["moved"], seen["grads"]], [x.sum(), grads], rtol=1e-5)


def test_runs_at_different_steps_may_be_stacked():
    method = sbmd.from_rule(Plain(0.05), bowl(3), order=ByLastMove())
    first, batch = method.init(KEY, 2), method.sample(KEY)
    states = [first, method.step(first, KEY, batch)]
    both = jax.vmap(method.step, (0, None, None))(
        jax.tree.map(lambda *leaves: jnp.stack(leaves), *states), KEY, batch
    )
    assert_allclose(both.order.sums, [method.step(s, KEY, batch).order.sums for s in states], 1e-6)


@pytest.mark.parametrize("size", [1, 2])
def test_greedy_is_gauss_southwell_q(size):
    A, y, l1 = coupled.A * np.arange(1, 10), coupled.y, 0.3
    problem = sbmd.models.lasso(A, y, l1=l1, intercept=False)
    method = sbmd.from_rule(Plain(0.004), problem, order="greedy", blocks_per_step=size)
    x, L = np.zeros(9), (A**2).mean(axis=0)

    def shrunk(x, grad, step):
        return np.sign(x - step * grad) * np.maximum(abs(x - step * grad) - step * l1, 0)

    for _, state in coupled.by_hand(method, 15):
        grad = A.T @ (A @ x - y) / 7
        h = shrunk(x, grad, 1 / L) - x
        best = np.argsort(grad * h + L * h**2 / 2 + l1 * (abs(x + h) - abs(x)))[:size]
        assert np.ravel(state.last_block).tolist() == best.tolist()
        x[best] = shrunk(x, grad, 0.004)[best]
    assert_allclose(method.iterate(state).ravel(), x, atol=1e-6)
    assert method.passes_per_step == pytest.approx(1.0)


def test_greedy_does_not_stall_on_the_rounding_of_a_penalty():
    from sklearn.linear_model import Lasso

    X = np.random.default_rng(0).normal(size=(50, 20))
    y = X @ np.random.default_rng(1).normal(size=20) * 30
    method = sbmd.composite(sbmd.models.lasso(X, y, l1=3.0, intercept=False), order="greedy")
    expected = Lasso(3.0, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(X, y).coef_
    assert_allclose(sbmd.run(method, KEY, 2000).x.ravel(), expected, atol=2e-4)
    with pytest.warns(UserWarning, match="no sample and no sigma"):
        method.warn_of_noise()


def test_a_stray_weight_spoils_a_sum_tree():
    tree = sbmd.SumTree.of(np.ones(16))
    assert all(np.isnan(tree.set(*pair).total) for pair in [(16, 1.0), (-1, 1.0), (3, -1.0)])


def test_the_cost_of_chosen_blocks_of_unequal_sizes_is_rough():
    problems = coupled.mixed(), bowl(3)
    costs = [sbmd.from_rule(Plain(0.1), p, order="adaptive").cost() for p in problems]
    assert [cost.is_rough for cost in costs] == [True, False]


def test_adaptive_draws_favour_steep_blocks_and_keep_the_mean_move():
    slopes = jnp.array([[8.0], [1.0], [1.0], [0.0]])
    blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), 4, 1)
    problem = sbmd.Problem(blocks, block_grad=lambda x, i, batch: slopes[i])
    method = sbmd.from_rule(Plain(1e-3), problem, order="adaptive", averaging=False)
    result = sbmd.run(method, KEY, 40_000, trace=lambda state: state.last_block)
    assert_allclose(np.bincount(result.trace) / 40_000, 1 / 8 + slopes.ravel() / 20, atol=0.01)
    assert_allclose(result.x, -10 * slopes, rtol=0.04)


@pytest.mark.parametrize(
    "choice", [(4, 1.0), (-1, 1.0), (0, 0.0), (0, np.nan), (np.array([2, 2]), 1.0)], ids=str
)
def test_an_impossible_choice_fails_the_run(choice):
    class Fixed(sbmd.Order):
        index: jax.Array
        probability: float

        def choose(self, own, key, k, view):
            return self.index, self.probability

    method = sbmd.from_rule(Plain(0.1), bowl(4), order=Fixed(*choice))
    assert method.status(next(coupled.by_hand(method, 1))[1]) == "invalid_step"


def test_faulty_orders_are_refused():
    class Bare(sbmd.Order):
        def choose(self, own, key, k, view):
            return 0

    class Fractional(sbmd.Order):
        def choose(self, own, key, k, view):
            return k / 2, 1.0

    for order, options, error, words in [
        (ByLastMove, {}, TypeError, "must be an instance"),
        (sbmd.Order(), {}, TypeError, "must define choose"),
        (Bare(), {}, TypeError, r"must return \(index, probability\)"),
        (Fractional(), {}, TypeError, "a block's number"),
        ("gready", {}, ValueError, "'greedy'"),
        ("adaptive", {"blocks_per_step": 2}, ValueError, "leave out blocks_per_step"),
        ("greedy", {"probabilities": [0.25] * 4}, ValueError, "need order='random'"),
    ]:
        with pytest.raises(error, match=words):
            sbmd.from_rule(Plain(0.1), bowl(4), order=order, **options)
    with pytest.warns(UserWarning, match="noisy gradient"):
        method = sbmd.from_rule(Plain(0.1), bowl(4), order="greedy")
    with pytest.raises(TypeError, match="Use step"):
        method.update(None, 0)
