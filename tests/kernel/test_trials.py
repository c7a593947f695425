"""A rule's losses, trial points and own draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sbmd_jax as sbmd
from sbmd_jax.geometry import Euclidean
from tests.kernel import coupled
from tests.kernel.rules import Armijo, Extragradient, Plain, Polyak, ZerothOrder
from tests.problems import bowl

KEY = jax.random.key(0)
A, y = coupled.A * (coupled.A > -0.5), coupled.y


class Reporter(Plain):
    """Keeps the losses, and the gradient with the block moved by 0.5. It never moves."""

    def init_block(self, x):
        return {"losses": jnp.zeros(2), "grad": x}

    def update(self, step, shared, block, own):
        trial = block.value + 0.5
        losses = jnp.stack([block.loss(), block.loss(at=trial)])
        return block.value, {"losses": losses, "grad": block.grad(at=trial)}


def net(matrix, **options):
    return sbmd.models.elastic_net(
        matrix, y, l1=0.1, l2=0.3, intercept=False, block_size=3, **options
    )


def grouped():
    def loss(x, rows):
        return jnp.mean((A @ x - y) ** 2) / 2 + 0.15 * x @ x

    layout = sbmd.Groups(Euclidean(), [[0, 7, 2], [3, 4, 5], [6, 1, 8]])
    blocks = sbmd.Blocks.from_tree(jnp.zeros(9), layout)
    return sbmd.Problem(blocks, grad=jax.grad(loss), objective=lambda x: loss(x, None))


@pytest.mark.parametrize(
    "make",
    [
        lambda: net(A),
        lambda: net(sparse.csc_array(A)),
        lambda: net(A, sampled=True),
        lambda: net(sparse.csr_array(A), sampled=True),
        grouped,
    ],
    ids=["cache", "sparse cache", "rows", "sparse rows", "objective"],
)
def test_a_trial_point_moves_one_block(make):
    problem, x = make(), np.linspace(-0.1, 0.1, 9)
    rows = np.array([2, 5]) if problem.sample else None
    method = sbmd.from_rule(Reporter(0.1), problem, batch_size=2)
    x0 = x.reshape(problem.blocks.zeros().shape)
    state = method.commit(method.update(method.init(KEY, 1, x0), 1, rows))
    used, trial = slice(None) if rows is None else rows, x + 0.5 * (np.arange(9) // 3 == 1)
    losses = [np.mean((A @ u - y)[used] ** 2) / 2 + 0.15 * u @ u for u in (x, trial)]
    grad = (A * (A @ trial - y)[:, None])[used].mean(axis=0) + 0.3 * trial
    assert_allclose(state.records[0].memory["losses"][1], losses, rtol=1e-5)
    assert_allclose(state.records[0].memory["grad"][1], grad[3:6], rtol=1e-5)


@pytest.mark.quick
def test_extragradient_against_numpy():
    method, x = sbmd.from_rule(Extragradient(0.1), coupled.mixed()), np.zeros(9)
    for row, state in coupled.by_hand(method, 12):
        half = coupled.moved(x, state.last_block, coupled.row_gradient(x, int(row)), 0.1)
        x = coupled.moved(x, state.last_block, coupled.row_gradient(half, int(row)), 0.1)
    assert_allclose(coupled.flat(method.iterate(state)), x, atol=1e-6)


@pytest.mark.parametrize("rule", [Polyak(100.0), Armijo(100.0), ZerothOrder(0.01)], ids=repr)
def test_a_consistent_system_is_solved_without_a_tuned_gradient_step(rule):
    X = np.random.default_rng(0).normal(size=(30, 4))
    problem = sbmd.models.lasso(X, X @ np.arange(4.0), l1=0.0, intercept=False, sampled=True)
    x = sbmd.run(sbmd.from_rule(rule, problem, averaging=False), KEY, 3000).x
    assert_allclose(x.ravel(), np.arange(4), atol=1e-3)


def test_each_step_and_block_has_a_key_of_its_own():
    class Jump(Plain):
        def update(self, step, shared, block, own):
            return jax.random.uniform(block.key, block.value.shape), own

    problem = sbmd.Problem(sbmd.Blocks(Euclidean(), 3, 1), loss=lambda x, batch: x.sum())
    method = sbmd.from_rule(Jump(0.1), problem, blocks_per_step=3)
    assert len(np.unique(sbmd.run(method, KEY, 10, trace=method.iterate).trace)) == 30


def test_trial_points_are_paid_for():
    class Thrice(Plain):
        def update(self, step, shared, block, own):
            point = jax.lax.fori_loop(0, 3, lambda _, x: x - block.grad(at=x), block.value)
            return point, own

    rules = [Polyak(1.0), Extragradient(0.1), ZerothOrder(0.1), Thrice(0.1), Armijo(1.0)]
    problem = sbmd.Problem(sbmd.Blocks(Euclidean(), 4, 1), loss=lambda x, batch: x.sum())
    costs = [sbmd.from_rule(rule, problem).cost() for rule in rules]
    assert [4 * cost.per_step for cost in costs] == [1, 2, 2, 3, 2]
    assert [cost.is_rough for cost in costs] == [False] * 4 + [True]


def test_an_own_field_named_at_keeps_its_meaning():
    class Own(NamedTuple):
        at: jax.Array

    class Shifted(Plain):
        def init_block(self, x):
            return Own(jnp.ones_like(x))

        def update(self, step, shared, block, own):
            return block.grad(at=2.0), own

    problem = sbmd.Problem(sbmd.Blocks(Euclidean(), 1, 2), loss=lambda x, batch: (x**2).sum() / 2)
    method = sbmd.from_rule(Shifted(0.1), problem, averaging=False)
    assert sbmd.run(method, KEY, 1).x.tolist() == [[2.0, 2.0]]


def test_a_loss_that_the_problem_lacks_is_refused():
    with pytest.raises(ValueError, match="has only gradients"):
        sbmd.from_rule(Polyak(1.0), bowl(2))
