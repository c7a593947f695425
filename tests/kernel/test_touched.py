"""Moving the blocks that a sample touches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import ElasticNet

import sbmd_jax as sbmd
from sbmd_jax.geometry import Ball, Euclidean
from tests.kernel import coupled
from tests.kernel.rules import Extragradient, Plain
from tests.problems import bowl

KEY = jax.random.key(0)
rng = np.random.default_rng(0)
X = rng.normal(size=(24, 8)) * (rng.uniform(size=(24, 8)) < np.linspace(0.1, 0.7, 8))
X[0], X[:, 3] = 0, 0
y = X @ np.linspace(-2, 2, 8) + rng.normal(size=24) / 4
IDS = np.array([[0, 0, 2], [1, -1, -1], [2, 3, 0], [3, 3, 3]])


def net(block_size=1):
    options = {"intercept": False, "sampled": True, "block_size": block_size}
    return sbmd.models.elastic_net(sparse.csr_array(X), y, l1=0.05, l2=0.2, **options)


def embedding_loss(rows, batch):
    return (jnp.sum(rows["table"] @ rows["w"]) - batch) ** 2 / 2


def embedding(**options):
    x = {"table": jnp.zeros((5, 2)), "w": jnp.zeros(2)}
    blocks = sbmd.Blocks.from_tree(x, {"table": sbmd.Slices(Euclidean()), "w": Ball(10.0)})
    oracle = sbmd.Gathered(lambda row: {"table": jnp.asarray(IDS)[row], "w": None}, embedding_loss)
    return sbmd.Problem(blocks, oracle=oracle, num_samples=4, **options)


@pytest.mark.quick_cases("None")
@pytest.mark.parametrize("size", [None, [3, 2]], ids=str)
def test_gathered_rows_take_a_step_on_all_blocks(size):
    table, w = np.linspace(-1, 1, 10).reshape(5, 2), np.array([0.5, -0.2])
    method = sbmd.from_rule(Plain(0.02), embedding(), order="touched", batch_size=size)
    steps, total = coupled.by_hand(method, 8, x0={"table": table, "w": w}), 0
    for k, (batch, state) in enumerate(steps):  # noqa: B007
        rows = np.atleast_1d(batch)[: size and size[min(k, 1)]]
        counts = np.array([np.bincount(IDS[row] + 1, minlength=6)[1:] for row in rows])
        errors, total = (counts @ table @ w - rows) / len(rows), total + table
        table, w = table - 0.02 * np.outer(errors @ counts, w), w - 0.02 * errors @ counts @ table
    assert_allclose(coupled.flat(method.iterate(state)), [*table.ravel(), *w], atol=1e-6)
    assert_allclose(method.output(state)["table"], total / 8, atol=1e-6)


def test_a_sparse_row_takes_the_implicit_weighted_step():
    method, x = sbmd.from_rule(Plain(0.05), net(), order="touched"), np.zeros(8)
    p = (X != 0).mean(axis=0)
    for row, state in coupled.by_hand(method, 40):  # noqa: B007
        own, ahead = X[row] != 0, x - 0.05 * X[row] * (X[row] @ x - y[row])
        shrunk = np.sign(ahead[own]) * np.maximum(abs(ahead[own]) - 0.05 * 0.05 / p[own], 0)
        x[own] = shrunk / (1 + 0.05 * 0.2 / p[own])
    assert_allclose(method.iterate(state).ravel(), x, atol=1e-6)
    assert method.passes_per_step == 1


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda: sbmd.saga(net(), stepsize=0.02, order="touched"), 1e-4),
        (lambda: sbmd.from_rule(Plain(0.002), net(2), order="touched", batch_size=3), 0.02),
        (
            lambda: sbmd.from_rule(
                Plain(0.002), net(), order="touched", batch_size=12, samples="shuffled"
            ),
            0.005,
        ),
    ],
    ids=["saga", "blocks of two", "shuffled batches"],
)
def test_the_problem_stays_the_same(make, tolerance):
    peer = ElasticNet(alpha=0.25, l1_ratio=0.2, fit_intercept=False, tol=1e-10).fit(X, y)
    method = make()
    # The run must stay at the minimiser, and bring there the column that no row touches.
    x0 = np.where(X.any(axis=0), peer.coef_, 0.1).reshape(method.problem.blocks.zeros().shape)
    assert_allclose(sbmd.run(method, KEY, 50_000, x0=x0).x.ravel(), peer.coef_, atol=tolerance)


def test_a_finite_sum_finds_the_chances_of_its_gathered_rows():
    problem = embedding(penalty=sbmd.penalties.Ridge(0.1))
    method = sbmd.from_rule(Plain(0.1), problem, order="touched", batch_size=2)
    assert_allclose(method.order.chances, 1 - (1 - np.array([0.5, 0.25, 0.5, 0.5, 0, 1])) ** 2)


def test_a_leaf_that_is_passed_whole_is_always_touched():
    problem = embedding(penalty=sbmd.penalties.Ridge(0.1))
    method = sbmd.from_rule(Plain(0.1), problem, order="touched", probabilities=0.3)
    assert_allclose(method.order.chances, [0.3] * 5 + [1])


def test_the_chances_of_shuffled_batches_that_span_epochs():
    method = sbmd.from_rule(Plain(0.1), net(), order="touched", batch_size=18, samples="shuffled")
    rows = rng.permuted(np.tile(np.arange(24), (9000, 1)), axis=1).reshape(-1, 18)
    assert_allclose(method.order.chances, (X != 0)[rows].any(axis=1).mean(axis=0), atol=0.008)


def test_a_rule_sees_the_weighted_penalty():
    class OwnProx(Plain):
        def update(self, step, shared, block, own):
            args = block.value, block.grad(), step.stepsize, block.penalty
            return block.geometry.prox(*args), own

    oracle = sbmd.Gathered(lambda row: row, lambda x, row: (x - 1).sum() ** 2 / 2)
    blocks, penalty = sbmd.Blocks(Euclidean(), 4, 1), sbmd.penalties.L1(0.1)
    problem = sbmd.Problem(blocks, oracle=oracle, num_samples=4, penalty=penalty)
    method = sbmd.from_rule(OwnProx(0.5), problem, order="touched", averaging=False)
    assert_allclose(sbmd.run(method, KEY, 300).x, 0.6, atol=1e-4)


def test_gradients_in_bfloat16_are_summed_in_float32():
    oracle = sbmd.Gathered(lambda row: 0 * row, lambda x, row: x.sum())
    problem = sbmd.Problem(sbmd.Blocks(Euclidean(), 2, 1), oracle=oracle, num_samples=4)
    method = sbmd.from_rule(Plain(1.0), problem, order="touched", batch_size=2000, averaging=False)
    with pytest.warns(UserWarning, match="bfloat16"):
        assert sbmd.run(method, KEY, 1, x0=jnp.zeros((2, 1), jnp.bfloat16)).x[0, 0] == -1


@pytest.mark.parametrize(("order", "stray"), [("touched", 3), ("touched", -2), ("cyclic", 3)])
def test_a_row_that_does_not_exist_fails_the_run(order, stray):
    oracle = sbmd.Gathered(lambda batch: batch, lambda rows, batch: (rows**2).sum())
    problem = sbmd.Problem(sbmd.Blocks(Euclidean(), 3, 2), oracle=oracle, num_samples=3)
    problem = problem._replace(sample=jax.tree_util.Partial(lambda key: jnp.array([0, stray])))
    assert not sbmd.run(sbmd.from_rule(Plain(0.1), problem, order=order), KEY, 3).status.ok


def test_what_cannot_work_is_refused_by_name():
    oracle = sbmd.Gathered(lambda batch: batch, lambda rows, batch: rows.sum())
    blocks, sample = sbmd.Blocks(Euclidean(), 3, 2), lambda key: jax.random.randint(key, (), 0, 3)
    penalised = sbmd.Problem(blocks, oracle=oracle, sample=sample, penalty=sbmd.penalties.L1(1.0))
    chained = penalised._replace(chain=sbmd.Chain(lambda key: 0, lambda z, draw: draw))
    whole = sbmd.Problem(
        sbmd.Blocks.from_tree(jnp.zeros((3, 2)), Ball()), oracle=oracle, sample=sample
    )
    for rule, problem, options, words in [
        (Plain(0.1), bowl(2), {}, "Gathered"),
        (Plain(0.1), sbmd.Problem(blocks, oracle=oracle), {}, "shape of a batch"),
        (Plain(0.1), sbmd.Problem(net().blocks, oracle=net().oracle, num_samples=9), {}, "evenly"),
        (Plain(0.1), chained, {"probabilities": 0.3, "batch_size": 2}, "from a chain"),
        (Plain(0.1), penalised, {}, "probabilities="),
        (Plain(0.1), whole, {}, "Slices"),
        (Plain(0.1), net(), {"batch_size": [1, 2]}, "one batch_size"),
        (Extragradient(0.1), net(), {}, "away from the iterate"),
    ]:
        with pytest.raises(ValueError, match=words):
            sbmd.from_rule(rule, problem, order="touched", **options)
    with pytest.raises(ValueError, match="only for saga on a sparse linear"):
        sbmd.saga(embedding(), stepsize=0.1, order="touched")
    with pytest.warns(UserWarning, match="block_size=1"):
        sbmd.from_rule(Plain(0.1), net(None), order="touched")
    given = sbmd.from_rule(Plain(0.1), penalised, order="touched", probabilities=1 / 3)
    assert_allclose(given.order.chances, [1 / 3] * 3)
