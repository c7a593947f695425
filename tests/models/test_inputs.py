"""Degenerate data gives the right answer, and bad input a clear error."""

import jax
import numpy as np
import pytest
from scipy import sparse

import sbmd_jax as sbmd
from sbmd_jax import models
from sbmd_jax.problem.gradients import oracle_gradient
from tests.models.cases import PAIRS, RELATIVES, SIGNS, SPARSE, X, Y
from tests.models.test_matrices import unsorted_csr
from tests.problems import compilations

KEY = jax.random.key(0)


def fit_lasso(X, y, l1, key=KEY):
    problem = models.lasso(X, y, l1=l1, intercept=False)
    result = sbmd.run(sbmd.composite(problem), key, 1_000_000)
    return models.coefficients(problem, result.x).weights, float(problem.value(result.x))


def test_an_empty_column(x64):
    weights, value = fit_lasso([[1, 0], [1, 0]], [1, 3], 0.5)
    assert weights.tolist() == [pytest.approx(1.5, abs=1e-4), 0]
    assert value == pytest.approx(1.375)
    assert fit_lasso(np.zeros((2, 2)), [1, 3], 0.5)[0].tolist() == [0, 0]


def test_float32_data_is_computed_in_float64_under_x64(x64):
    weights, value = fit_lasso(np.eye(2, dtype=np.float32), np.float32([1, 2]), 0.25)
    assert weights.dtype == np.float64
    np.testing.assert_allclose(weights, [0.5, 1.5], atol=1e-4)
    assert value == pytest.approx(0.625, abs=1e-4)


def test_repeated_sparse_entries(x64):
    repeated = sparse.coo_array(([1, 3, 2], ([0, 0, 1], [0, 0, 0])), (2, 2))
    assert models.lasso(repeated, [4, 2], l1=1, intercept=False).constants.L[0] == 20 / 2
    weights, value = fit_lasso(repeated, [4, 2], 1.0)
    np.testing.assert_allclose(weights, [0.9, 0], atol=1e-4)
    assert value == pytest.approx(0.95)


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_unsorted_and_wide_sparse_indices(x64, index_type):
    given = unsorted_csr(index_type)
    weights, dense = (fit_lasso(X, [5, 3], 0.1)[0] for X in (given, [[1, 2], [0, 3]]))
    np.testing.assert_allclose(weights, dense, rtol=1e-9)
    np.testing.assert_allclose(weights, [2.8 - 2 * 9.2 / 9 + 2, 9.2 / 9], atol=1e-3)
    assert given.indices.tolist() == [1, 0, 1]


def test_new_data_and_penalties_do_not_compile_again(x64):
    fit_lasso(np.eye(2), [1, 2], 0.25)
    key = jax.random.key(1)
    with compilations("compile") as compiled:
        weights, _ = fit_lasso(2 * np.eye(2), [4, -2], 1, key)
        assert compiled == []
        jax.jit(lambda x: x + 1)(weights)
        assert compiled
    np.testing.assert_allclose(weights, [1.5, -0.5], atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda X, v: models.svm(X, SIGNS, l2=v, block_size=2),
        lambda X, v: models.basis_svm(X, SIGNS, v * np.eye(5), l2=v),
        lambda X, v: models.elastic_net(X, v * Y, l1=v, l2=v, sampled=True),
        lambda X, v: models.group_lasso(X, Y, l1=v, group_size=2),
        lambda X, v: models.logistic(X, SIGNS, l1=v),
        lambda X, v: models.robust_regression(X, Y, scale=v, l1=v - 1),
        lambda X, v: models.portfolio(RELATIVES**v, sampled=True),
        lambda X, v: models.simplex_coding(X, v * X[:3]),
        lambda X, v: models.metric_learning(v * SPARSE, PAIRS[: int(v)], PAIRS[int(v) :], l2=v),
        lambda X, v: models.nmf(abs(X), rank=2, background=v),
        lambda X, v: models.synthetic("composite", noise_scale=v),
    ],
)
def test_every_model_keeps_its_values_out_of_its_signature(build):
    def signature(problem):
        leaves, structure = jax.tree.flatten(problem)
        return structure, [jax.typeof(leaf) for leaf in leaves]

    fewer = sparse.csr_array(X * (abs(X) > 0.3))
    assert fewer.nnz < SPARSE.nnz
    assert signature(build(SPARSE, 1)) == signature(build(fewer, np.float32(2.5)))


def test_a_pair_of_identical_points():
    problem = models.metric_learning([[1], [1], [3]], [(0, 1)], [(0, 2)], l2=1e-9)
    # Only the ridge term is left of that pair's gradient.
    assert oracle_gradient(problem.oracle, problem.blocks, np.float32([[2]]), 0) == pytest.approx(
        2e-9
    )
    problem = models.metric_learning([[1], [1], [3]], [(0, 1)], [(0, 2)], l2=1.0)
    metric = sbmd.run(sbmd.strongly_convex(problem), KEY, 10_000).x
    assert metric[0, 0] == pytest.approx(0.75, abs=0.01)


def test_factoring_a_metric():
    factor = np.array(models.metric_factor(np.diag([1, -1e-17])))
    np.testing.assert_array_equal(factor.T @ factor, np.diag([1, 0]))
    factor = np.array(models.metric_factor(1e-9 * np.array([[2, 1], [1, 2]])))
    assert np.sum((factor @ [1, 1]) ** 2) == pytest.approx(6e-9, rel=1e-5, abs=0)


@pytest.mark.parametrize("data", [[[1, 0, 2], [0, 0, 0], [2, 0, 4]], np.zeros((3, 3))])
def test_nmf_with_empty_rows_and_columns(data):
    x = sbmd.run(sbmd.nonconvex(models.nmf(data, rank=1)), KEY, 10_000).x
    np.testing.assert_allclose(np.array(x["W"]) @ np.array(x["H"]), data, atol=1e-5)


def test_kl_of_nearly_zero_data(x64):
    problem = models.nmf([[1e-323, 2]], rank=1, background=1.0)
    x = {"W": np.ones((1, 1)), "H": np.array([[9.0, 1.0]])}  # the model is [10, 2]
    assert float(jax.jit(problem.objective)(x)) == pytest.approx(10, abs=1e-12)


def test_coefficients_of_a_stack_of_points():
    problem = models.group_lasso(X, Y, l1=0.1, group_size=2)
    weights, intercept = models.coefficients(problem, np.arange(16.0).reshape(2, 4, 2))
    assert weights.tolist() == [[0, 1, 2, 3, 4], [8, 9, 10, 11, 12]]
    assert intercept.tolist() == [6, 14]


def lasso(**options):
    return models.lasso(X, Y, **{"l1": 0.1, **options})


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lasso(l1=-1), "l1 must be one non-negative"),
        (lambda: lasso(l1=[1, 2]), "l1 must be one non-negative"),
        (lambda: lasso(l1=None), "l1 must be one non-negative"),
        (lambda: lasso(block_size=0), "block_size must be at least 1"),
        (lambda: lasso(intercept="no"), "intercept must be True or False"),
        (lambda: jax.jit(lambda l1: lasso(l1=l1))(0.1), "l1 is traced"),
        (lambda: models.lasso(X, Y[1:], l1=1), "y must have one entry for each of the 24"),
        (lambda: models.lasso(1e30 * X, Y, l1=1), "overflows float32. Rescale"),
        (lambda: models.svm(X, SIGNS, l2=0), "l2 must be one positive"),
        (lambda: models.svm(X, Y, l2=1), "y must hold two classes"),
        (lambda: models.basis_svm(X, SIGNS, np.ones((3, 5)), l2=1), "pass basis.T"),
        (lambda: models.logistic(X, 0 * Y), "only one class"),
        (lambda: models.portfolio(RELATIVES - 1), "relatives must be positive.*row"),
        (lambda: models.portfolio(abs(SPARSE)), "relatives must be positive.*row"),
        (lambda: models.simplex_coding(X, X.T), "as long as a signal"),
        (lambda: models.metric_learning(X, [(0, 24)], [(0, 1)], l2=1), r"pair 0 is \[0, 24\]"),
        (lambda: models.metric_learning(X, [0, 1], [(0, 1)], l2=1), "similar must be pairs"),
        (lambda: models.metric_learning(X, [(0, 1)], [], l2=1), "at least one pair"),
        (lambda: models.nmf([[1, -2]], rank=1), "-2 at row 0, column 1"),
        (lambda: models.nmf([[1]], rank=1, background=0), "background must be one positive"),
        (lambda: models.synthetic("smooth"), "variant must be one of"),
        (lambda: models.noisy_l1(noise="light"), "'gaussian' or 'heavy'"),
        (lambda: models.coefficients(lasso(), np.zeros(5)), "x must be a point"),
        (lambda: models.coefficients(models.noisy_l1(), 0), "linear models"),
        (lambda: models.with_optimum(lasso()), "Give optimum"),
        (lambda: models.with_optimum(lasso(), np.nan), "optimum must be one finite"),
        (lambda: models.with_optimum(lasso(), weights=np.zeros(5)), "pass intercept="),
        (lambda: models.with_optimum(lasso(), weights=[1], intercept=0), "5 columns"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
