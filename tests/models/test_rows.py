"""Rows that the caller picks: the right ones are read, and one that does not exist is noticed."""

import pickle

import jax
import numpy as np
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax import models
from tests.models.cases import PAIRS, RELATIVES, SIGNS, SPARSE, X, Y

KEY = jax.random.key(0)
N = len(X)


def svm_method(**options):
    return sbmd.nonsmooth(models.svm(X, SIGNS, l2=0.1), stepsize=0.01, **options)


def test_a_shuffled_pass_matches_numpy():
    rows, weights = np.random.default_rng(0).permutation(N), np.zeros(X.shape[1])
    for row in rows:
        weights -= 0.01 * (X[row] @ weights - Y[row]) * X[row]
    problem = models.lasso(X, Y, l1=1e-12, intercept=False, sampled=True)
    method = sbmd.composite(problem, stepsize=0.01)
    result = sbmd.run(method, KEY, N, batches=np.append(rows, -1))  # The last is never read.
    assert result.status == "ok"
    np.testing.assert_allclose(method.iterate(result.state).ravel(), weights, atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: models.svm(SPARSE, SIGNS, l2=0.1),
        lambda: models.basis_svm(X, SIGNS, np.eye(X.shape[1]), l2=0.1),
        lambda: models.lasso(X, Y, l1=0.1, sampled=True),
        lambda: models.portfolio(RELATIVES, sampled=True),
        lambda: models.metric_learning(X, PAIRS[:2], PAIRS[2:], l2=0.1),
    ],
)
def test_every_sampled_model_refuses_a_stray_row(make):
    with pytest.raises(ValueError, match=r"batches must hold row numbers from 0 to \d+, got -1"):
        sbmd.run(sbmd.nonsmooth(make(), stepsize=0.01), KEY, 2, batches=np.array([0, -1]))


@pytest.mark.parametrize("row", [-1, N, 2**32])
def test_every_way_in_refuses_a_stray_row(row):
    method = svm_method()
    adam = sbmd.from_optax(optax.adam(0.1), method.problem)
    state = method.init(KEY, 2)
    for call in (
        lambda: sbmd.run(method, KEY, 2, batches=np.array([0, row])),
        lambda: sbmd.run(method, KEY, 2, batches=iter([0, row])),
        lambda: sbmd.run(adam, KEY, 2, batches=np.array([0, row])),
        lambda: method.step(state, KEY, row),
        lambda: method.update(state, 0, row),
        lambda: adam.step(adam.init(KEY, 2), KEY, row),
    ):
        with pytest.raises(ValueError, match=f"from 0 to {N - 1}, got {row}"):
            call()


def test_rows_are_integers():
    with pytest.raises(TypeError, match=r"must hold row numbers .* got float64"):
        sbmd.run(svm_method(), KEY, 2, batches=X[:2])


def test_a_traced_stray_row_fails_the_run():
    method = svm_method()
    adam = sbmd.from_optax(optax.adam(0.1), method.problem)

    def statuses(row):
        state = method.init(KEY, 1)
        return [
            sbmd.run(method, KEY, 1, batches=row[None]).status,
            method.status(method.step(state, KEY, row)),
            method.status(method.update(state, 0, row)),
            adam.status(adam.step(adam.init(KEY, 1), KEY, row)),
        ]

    for status in jax.jit(jax.vmap(statuses))(np.array([-1, 0, N - 1, N])):
        assert status.name.tolist() == ["invalid_step", "ok", "ok", "invalid_step"]


def test_only_the_used_part_of_a_batch_counts():
    method = svm_method(batch_size=[1, 2])
    assert sbmd.run(method, KEY, 2, batches=np.array([[0, -1], [1, 2]])).status == "ok"
    assert sbmd.run(method, KEY, 2, batches=np.array([[0, 1], [2, -1]])).status == "invalid_step"


def test_a_sampler_pickled_under_its_older_name_opens():
    draw = pickle.loads(b"csbmd_jax.models.oracles\n_draw_row\n.")
    assert draw(N, KEY) == svm_method().problem.sample(KEY)


def test_a_study_from_before_the_mean_square_resumes_with_the_new_bound(tmp_path, monkeypatch):
    problem = models.with_optimum(models.svm(X, SIGNS, l2=0.1, intercept=False), 0.0)
    older = problem._replace(constants=problem.constants._replace(rms=None, V1=None))
    options = {"num_steps": 50, "out": tmp_path, "progress": False, "vectorize": False}
    with monkeypatch.context() as patch:
        patch.setattr("sbmd_jax.studies.versions._source_digest", lambda: "older")
        saved = sbmd.study(sbmd.strongly_convex(older), KEY, 4, **options)
    resumed = sbmd.study(sbmd.strongly_convex(problem), KEY, 6, **options)
    np.testing.assert_array_equal(resumed.errors[:4], saved.errors)
    assert resumed.bound[0] < 0.9 * saved.bound[0]
