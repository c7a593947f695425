"""Input forms, arguments, warm starts and compilation."""

import threading
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import lasso_path

import sbmd_jax as sbmd
from sbmd_jax._base.jax_compat import enable_x64
from sbmd_jax.fit.solver import steps
from tests.problems import compilations
from tests.solver.test_models import sample

X, Y = sample("lasso", 0)


@pytest.mark.parametrize(
    "matrix",
    [
        sparse.coo_array(([1.0, 3, 2], ([0, 0, 1], [0, 0, 0]))),
        sparse.csc_array(([1.0, 3, 2], np.int32([0, 0, 1]), np.int32([0, 3]))),
        sparse.csc_array(([1.0, 2, 3], np.int32([0, 1, 0]), np.int32([0, 3]))),
    ],
)
def test_repeated_sparse_entries_are_summed(matrix):
    fit = sbmd.solve("lasso", matrix, [4, 2], l1=1, intercept=False)
    assert (*fit.weights, fit.objective) == pytest.approx((0.9, 0.95))


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("indices", [[1, 0, 1], [0, 1, 1]])
def test_any_index_order_and_type_acts_as_dense_and_is_left_alone(form, index, indices):
    matrix = form((np.array([2.0, 1, 3]), index(indices), index([0, 2, 3])))
    for intercept in True, False:
        options = {"l1": 0.1, "intercept": intercept, "tolerance": 1e-12}
        fit = sbmd.solve("lasso", matrix, [21, 30], **options)
        dense = sbmd.solve("lasso", matrix.toarray(), [21, 30], **options)
        assert fit.objective == pytest.approx(dense.objective, rel=1e-11)
    sbmd.solve("portfolio", matrix)
    assert (matrix.data.tolist(), matrix.indices.tolist()) == ([2, 1, 3], indices)


@pytest.mark.parametrize("enabled", [True, False])
@pytest.mark.parametrize("form", [np.float32, np.int8, jax.numpy.bfloat16, pd.DataFrame])
def test_the_result_is_float64_and_the_setting_is_kept(form, enabled):
    with enable_x64(enabled):
        fit = sbmd.solve("lasso", form(np.eye(2)), np.float32([1, 2]), l1=0.25, intercept=False)
        assert jax.config.jax_enable_x64 == enabled
    assert fit.weights.dtype == np.float64
    assert (fit.weights.tolist(), fit.objective) == ([0.5, 1.5], 0.625)


def test_labels_of_any_spelling_give_one_fit():
    fits = [sbmd.solve("logistic", X, y) for y in (np.sign(Y), Y > 0, np.where(Y > 0, "y", "n"))]
    assert fits[0].weights.tolist() == fits[1].weights.tolist() == fits[2].weights.tolist()
    assert (fits[0].l1, fits[0].l2) == (0, 1 / 80)


def test_the_default_l1_is_a_hundredth_of_the_one_that_leaves_nothing():
    largest = 100 * sbmd.solve("lasso", X, Y).l1
    assert not sbmd.solve("lasso", X, Y, l1=1.001 * largest).weights.any()
    assert sbmd.solve("lasso", X, Y, l1=0.99 * largest).weights.any()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_warm_path_matches_scikit_learn_and_compiles_nothing(form):
    wide, _ = sample("lasso", 0, rows=40, width=400)
    y, fit = np.random.default_rng(1).normal(size=40), None
    sbmd.solve("lasso", form(wide), wide[:, 0], l1=1.0, intercept=False)
    penalties = abs(wide.T @ y).max() / len(y) * np.geomspace(1, 0.01, 6)
    _, expected, _ = lasso_path(wide, y, alphas=penalties, tol=1e-13, max_iter=10**6)
    with compilations("compile") as events:
        for seed, (l1, weights) in enumerate(zip(penalties, expected.T, strict=True)):
            options = {"l1": l1, "key": seed, "intercept": False, "tolerance": 1e-10}
            fit = sbmd.solve("lasso", form(wide), y, x0=fit, **options)
            assert fit.weights == pytest.approx(weights, abs=1e-6)
        assert not events
        jax.jit(lambda x: x + 1)(0)
        assert events  # so the listener would have heard


def test_a_first_solve_that_needs_no_step_still_compiles_for_the_next():
    tall = np.tile(X, (9, 1)), np.tile(Y, 9)  # a size that no other test has compiled
    before = steps.advance.fused._cache_size() + steps.advance.plain._cache_size()
    assert sbmd.solve("lasso", *tall, l1=1e9).steps == 0
    assert steps.advance.fused._cache_size() + steps.advance.plain._cache_size() > before


@pytest.mark.parametrize("model", ["lasso", "logistic", "portfolio"])
def test_a_solution_as_the_start_needs_no_step_and_a_wild_start_does_no_harm(model):
    data = {"lasso": (X, Y), "logistic": (X, Y > 0), "portfolio": (np.exp(X / 50),)}[model]
    fit = sbmd.solve(model, *data, tolerance=1e-12)
    assert sbmd.solve(model, *data, x0=fit).steps == 0
    wild = sbmd.solve(model, *data, x0=1e308 * np.sign(X[0] - 0.5))
    assert wild.objective == pytest.approx(fit.objective, rel=1e-6)


def test_the_key_alone_decides_the_path():
    keys = 3, jax.random.key(3), jax.random.PRNGKey(3), 4
    *same, other = (sbmd.solve("lasso", X, Y, key=key).history.tolist() for key in keys)
    assert same[0] == same[1] == same[2] != other


@pytest.mark.parametrize("progress", [True, False])
def test_progress_goes_to_standard_error(progress, capsys):
    sbmd.solve("lasso", X, Y, progress=progress)
    output = capsys.readouterr()
    assert not output.out
    assert ("steps" in output.err) == progress


def test_sparse_input_is_neither_made_dense_nor_padded():
    size = 20_000  # 3.2 GB if dense, or if padded to the full first column
    full = sparse.csc_array(np.linspace(0, 1, size)[:, None])
    matrix = sparse.hstack([full, sparse.eye_array(size)], format="csr")
    tracemalloc.start()
    try:
        fit = sbmd.solve("lasso", matrix, np.linspace(5, 7, size), l1=1e-3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.flatnonzero(fit.weights).tolist() == [0]
    assert peak < 3e7


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("size", [1, 3])
def test_no_step_copies_all_the_weights(form, size, monkeypatch):
    calls, advance = [], steps.advance
    monkeypatch.setattr(steps, "advance", lambda *call: calls.append(call) or advance(*call))
    sbmd.solve("group-lasso", form(X), Y, group_size=size)
    with enable_x64():
        text = advance.fused.lower(*calls[0]).compile().as_text()
    assert calls[0][0].shape == (256,)
    copies = [line for line in text.splitlines() if " copy(" in line and "= f64[256" in line]
    assert len(copies) <= 1  # of the argument, on entry


def broken(**parts):
    matrix = sparse.csc_array(np.eye(80, 2))
    vars(matrix).update(parts)
    return matrix


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ("ridge", {}, "model must be one of 'svm'"),
        (X, {}, "got a ndarray"),
        ("lasso", {"y": None}, "lasso needs y"),
        ("lasso", {"y": Y[1:]}, "one entry for each of the 80 rows"),
        ("lasso", {"X": X * np.nan}, "X has nan at row 0"),
        ("lasso", {"X": broken(data=np.array([1, np.inf]))}, "X has inf at row 1"),
        ("lasso", {"X": broken(indices=np.int32([0, 80]))}, "not a valid csc"),
        ("lasso", {"l1": -1}, "l1 must be non-negative"),
        ("lasso", {"l2": np.nan}, "l2 must be non-negative"),
        ("lasso", {"l1": [1, 2]}, "l1 must be one number, or one for each of the 11 columns"),
        ("lasso", {"l1": -np.ones(11)}, "l1 must be non-negative"),
        ("lasso", {"l2": [1, 2]}, "l2 must be one number"),
        ("lasso", {"sample_weight": -(Y**2)}, "sample_weight must be non-negative"),
        ("lasso", {"sample_weight": 0 * Y}, "At least one must be above zero"),
        ("lasso", {"sample_weight": [1]}, "one entry for each of the 80 rows"),
        ("lasso", {"groups": range(11)}, "groups has no meaning for lasso"),
        ("group-lasso", {"groups": range(11), "group_size": 2}, "one of the two"),
        ("group-lasso", {"groups": [0, 1]}, "a label for each of the 11 columns"),
        ("group-lasso", {"groups": [np.nan] * 11}, "missing label"),
        ("group-lasso", {"groups": [range(6), range(5, 11)]}, "exactly once"),
        ("group-lasso", {"group_size": 2, "l1": range(11)}, "within the group of column 1"),
        ("portfolio", {"y": None, "standardize": True}, "standardize has no meaning"),
        ("lasso", {"tolerance": 0}, "tolerance must be from"),
        ("lasso", {"max_steps": 1.5}, "max_steps must be a whole number"),
        ("lasso", {"intercept": "no"}, "intercept must be True or False"),
        ("lasso", {"key": "a"}, "key must be"),
        ("lasso", {"x0": [1, 2]}, "weights for the 11 columns"),
        ("lasso", {"group_size": 2}, "group_size has no meaning for lasso"),
        ("group-lasso", {}, "needs group_size"),
        ("group-lasso", {"group_size": 0}, "group_size must be at least 1"),
        ("svm", {}, "two classes"),
        ("svm", {"l1": 1}, "l1 has no meaning for svm"),
        ("portfolio", {}, "y has no meaning"),
        ("portfolio", {"y": None}, "add 1 to them"),
        ("portfolio", {"X": [[1, 1], [0, 0]], "y": None}, "Row 1 of X"),
    ],
)
def test_bad_input_is_named(model, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sbmd.solve(model, **{"X": X, "y": Y} | arguments)


def test_it_is_refused_under_jit():
    with pytest.raises(TypeError, match="cannot run inside jit"):
        jax.jit(lambda l1: sbmd.solve("lasso", X, Y, l1=l1))(0.1)


def test_repeated_solves_leave_no_threads_behind():
    sbmd.solve("lasso", X, X[:, 0])
    before = threading.active_count()
    for _ in range(5):
        sbmd.solve("lasso", X, X[:, 0])
    assert threading.active_count() <= before
