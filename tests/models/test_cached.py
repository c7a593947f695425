"""The cached product: the trajectory of the full product, at the cost of one block."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import sparse

import sbmd_jax as sbmd
from sbmd_jax import models
from sbmd_jax.engine import loop
from sbmd_jax.engine.adapter import stepper_of
from tests.engine.hlo import whole_vector_work
from tests.models.cases import SPARSE, N, X, Y

KEY, RIDGE, COUNTS = jax.random.key(0), np.arange(5) / 10, np.arange(N) % 3.0


def poisson(y, count, noise):
    return jnp.exp(y) - (count + noise) * y


def soft_maximum(y, counts, noise):
    return jax.nn.logsumexp(y + noise * counts)


@pytest.mark.quick_cases("poisson-sparse")
@pytest.mark.parametrize("matrix", [X, SPARSE], ids=["dense", "sparse"])
@pytest.mark.parametrize("psi", [poisson, soft_maximum])
def test_a_users_psi_follows_numpy(x64, matrix, psi):
    oracle = models.CachedProduct(
        matrix, psi, offset=Y, targets=COUNTS, separable=psi is poisson, l2=RIDGE, block_size=2
    )
    blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), *oracle.shape)
    method = sbmd.composite(sbmd.Problem(blocks, oracle=oracle), stepsize=0.1)
    rng = np.random.default_rng(0)
    order, noises = rng.integers(3, size=300), rng.normal(size=300)  # past one refresh

    @jax.jit
    def follow(method):
        def step(state, inputs):
            return method.update(state, *inputs), None

        x = method.iterate(lax.scan(step, method.init(KEY, 300), (order, noises))[0])
        return x, method.problem.oracle.objective(x, 0.0)

    w = np.zeros(5)
    for i, noise in zip(order, noises, strict=True):
        y = X @ w - Y
        soft = np.exp(y + noise * COUNTS)
        slope = (np.exp(y) - COUNTS - noise) / N if psi is poisson else soft / soft.sum()
        w[2 * i : 2 * i + 2] -= 0.1 * (slope @ X + RIDGE * w)[2 * i : 2 * i + 2]
    y = X @ w - Y
    loss = np.mean(np.exp(y) - COUNTS * y) if psi is poisson else np.log(np.exp(y).sum())
    x, value = follow(method)
    np.testing.assert_allclose(np.ravel(x), [*w, 0], atol=1e-12)
    assert float(value) == pytest.approx(loss + RIDGE @ w**2 / 2, abs=1e-12)


def test_mini_batches_of_sparse_rows_fuse_and_match_dense_ones():
    def fit(matrix):
        problem = models.svm(matrix, Y > 1, l2=0.1, block_size=4)
        return sbmd.run(sbmd.nonsmooth(problem, batch_size=4), KEY, 50).x

    copies = sparse.vstack([SPARSE] * 200)
    stepper = stepper_of(
        sbmd.nonsmooth(models.svm(copies, np.arange(4800) % 2, l2=1), batch_size=4)
    )
    state = jax.eval_shape(lambda: stepper.init(KEY, 10))
    # Tracing raises an error if the loop holds a scatter or an operation on all the entries.
    jax.eval_shape(
        lambda state: loop.advance(stepper, state, KEY, loop.Segment(0, 10), fuse=True), state
    )
    np.testing.assert_allclose(fit(SPARSE), fit(X), rtol=1e-4, atol=1e-5)


def large_work_in_steps(problem, size):
    stepper = stepper_of(sbmd.composite(problem))

    def steps(stepper, state, order):
        batch = None if problem.sample is None else order[0]
        return lax.scan(
            lambda state, i: (stepper.propose(stepper.commit(state), i, batch), None), state, order
        )[0]

    state = jax.eval_shape(lambda: stepper.init(KEY, 10))
    return whole_vector_work(jax.jit(steps).lower(stepper, state, np.zeros(9, np.int32)), size)


@pytest.mark.parametrize("sampled", [False, True])
def test_a_sparse_step_touches_nothing_as_long_as_a_row_or_a_column(sampled):
    matrix = sparse.random_array((5003, 7001), density=1e-3, rng=0)
    problem = models.lasso(matrix, np.arange(5003.0), l1=0.1, sampled=sampled, block_size=2)
    assert large_work_in_steps(problem, 3000) == []


def test_a_dense_step_forms_no_full_product():
    problem = models.lasso(np.ones((50, 7001)), np.arange(50.0), l1=0.1)
    assert large_work_in_steps(problem, 3000) == []


def test_one_full_column_does_not_pad_the_others():
    size = 200_000  # dense, or padded to the longest column, this would take 160 GB
    matrix = sparse.eye_array(size) + sparse.coo_array(
        (np.ones(size), (np.arange(size), np.zeros(size, int))), (size, size)
    )
    for problem in (
        models.lasso(matrix, np.ones(size), l1=0.1),
        models.svm(matrix, np.arange(size) % 2, l2=0.1, block_size=100),
    ):
        assert sum(leaf.nbytes for leaf in jax.tree.leaves(problem.oracle)) < 50 * matrix.nnz


def test_bad_arguments():
    for options, message in [
        ({"offset": Y[1:]}, "offset must have one entry for each"),
        ({"targets": {"count": COUNTS[1:]}}, "targets must hold arrays with an entry"),
        ({"l2": -1}, "l2 must be non-negative"),
        ({"l2": [1, 2]}, "one for each of the 5 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            models.CachedProduct(X, poisson, **options)
    oracle = models.CachedProduct(X, lambda y, *_: y)
    with pytest.raises(ValueError, match="psi must return a scalar"):
        jax.eval_shape(oracle.objective, np.zeros(oracle.shape))
    with pytest.raises(ValueError, match=r"oracle\.shape"):
        oracle.objective(np.zeros(5))
