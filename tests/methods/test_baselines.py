"""`clipped`, `accelerated` and `variance_reduced` against their papers' forms in eager NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Lasso

import sbmd_jax as sbmd
from sbmd_jax.geometry import Entropy, UnnormalizedEntropy
from tests.methods import eager
from tests.problems import bowl, updates

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(1)
X = RANDOM.normal(size=(20, 6)) * [1, 2, 0.5, 1, 3, 1] * (RANDOM.random((20, 6)) < 0.6)
Y = X @ [1, 0, -2, 0, 0.5, 0] + RANDOM.normal(size=20) / 4
LASSO_PROX = eager.box([np.inf] * 6, l1=0.1)


def lasso(matrix=X, **options):
    problem = sbmd.models.lasso(matrix, Y, l1=0.1, intercept=False, **options)
    fit = Lasso(0.1, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(X, Y)
    return sbmd.models.with_optimum(problem, weights=fit.coef_)


@pytest.mark.quick_cases("None-prox-2")
@pytest.mark.parametrize(
    ("geometry", "prox", "order"),
    [(None, eager.box([1] * 3), 2), (Entropy(), eager.entropy, np.inf)],
)
def test_clipped_cuts_the_dual_norm_of_the_mean_of_a_mini_batch(geometry, prox, order, x64):
    method = sbmd.clipped(bowl(geometry=geometry), limit=1.0, stepsize=0.1, batch_size=2)
    blocks, batches = RANDOM.integers(3, size=60), RANDOM.standard_t(1.5, size=(60, 2, 2))

    def gradient(x, batch):
        grad = x - 0.25 + batch.mean(axis=0)
        return grad * np.minimum(1, 1 / np.linalg.norm(grad, order, axis=1, keepdims=True))

    steps = np.full(60, 0.1)
    path = eager.trajectory(method.problem.blocks.start(), gradient, prox, steps, blocks, batches)
    _, (iterates, outputs) = updates(method, method.init(0, 60), blocks, batches)
    assert_allclose(iterates, path[1:], atol=1e-12)
    assert_allclose(outputs, eager.algorithm_1(path, steps), atol=1e-12)


@pytest.mark.quick_cases("sparse")
@pytest.mark.parametrize("matrix", [X, sparse.csc_array(X)], ids=["dense", "sparse"])
def test_accelerated_is_algorithm_1_of_fercoq_and_richtarik(matrix, x64):
    method, blocks = sbmd.accelerated(lasso(matrix)), RANDOM.integers(6, size=300)
    L, theta, x, z, path = (X**2).mean(axis=0), 1 / 6, np.zeros(6), np.zeros(6), []
    for i in blocks:
        y = (1 - theta) * x + theta * z
        moved = z.copy()
        moved[i] = LASSO_PROX(i, z[i], X[:, i] @ (X @ y - Y) / 20, 1 / (6 * theta * L[i]))
        x, z = y + 6 * theta * (moved - z), moved
        theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        path.append(x)
    _, (_, outputs) = updates(method, method.init(0, 300), blocks, None)
    assert_allclose(outputs[..., 0], path, atol=1e-9)


def test_accelerated_keeps_its_published_bound():
    problem = lasso()
    study = sbmd.study(sbmd.accelerated(problem), KEY, 64, [1, 10, 100])
    start = 5 / 6 * problem.error(np.zeros((6, 1)))
    start += (X**2).mean(axis=0) @ np.ravel(problem.solution) ** 2 / 2
    assert_allclose(study.bound, 4 * 36 / (study.num_steps - 1 + 12) ** 2 * start, rtol=1e-5)
    assert (study.mean < study.bound).all()


def test_accelerated_stays_in_its_set_and_accurate_over_a_long_run():
    center = np.array([[0.7, 0.3, 0.0], [0.2, 0.2, 0.6]])
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Simplex(), 2, 3),
        grad=lambda x, _: x - center,
        constants=sbmd.Constants(L=1.0),
    )
    x = sbmd.run(sbmd.accelerated(problem), KEY, 10**6).x
    assert problem.blocks.contains(x).all()
    assert_allclose(x, center, atol=1e-5)


@pytest.mark.quick
def test_variance_reduced_is_block_svrg_however_it_is_driven(x64):
    problem = lasso(sampled=True, block_size=2)
    method = sbmd.variance_reduced(problem, stepsize=0.01, period=7)
    rows, x = RANDOM.integers(20, size=2500), np.zeros(6)
    for k, row in enumerate(rows[:50]):
        if k % 7 == 0:
            snapshot, mean = x.copy(), X.T @ (X @ x - Y) / 20
        own = slice(2 * (k % 3), 2 * (k % 3) + 2)
        grad = X[row] * (X[row] @ (x - snapshot)) + mean
        x[own] = LASSO_PROX(0, x[own], grad[own], 0.01)
    _, (_, outputs) = updates(method, method.init(0, 2500), np.arange(2500) % 3, rows)
    assert_allclose(outputs[49].ravel(), x, atol=1e-12)

    cyclic = sbmd.variance_reduced(problem, stepsize=0.01, period=7, order="cyclic")
    eagerly = sbmd.run(cyclic, KEY, 2500, batches=rows, trace=cyclic.output, trace_every=50)
    assert_allclose(eagerly.trace, outputs[49::50], atol=1e-12)
    traced = jax.jit(lambda rows: sbmd.run(cyclic, KEY, 50, batches=rows).x)(rows)
    assert_allclose(traced.ravel(), x, atol=1e-12)


def test_variance_reduced_converges_where_plain_steps_stall(x64):
    problem = lasso(sampled=True, block_size=2)
    methods = {
        "plain": sbmd.composite(problem, stepsize=0.02, averaging=False),
        "svrg": sbmd.variance_reduced(problem, stepsize=0.02, period=120),
    }
    studies = sbmd.compare(methods, KEY, 4, 60_000).studies
    assert studies["svrg"].errors.max() < 1e-12 and studies["plain"].errors.min() > 1e-5


REFUSED = {
    "limit must be one positive": lambda: sbmd.clipped(bowl(), limit=0, stepsize=0.1),
    "Give UnnormalizedEntropy a limit": lambda: sbmd.clipped(
        bowl(geometry=UnnormalizedEntropy()), limit=1, stepsize=0.1
    ),
    "L is missing": lambda: sbmd.accelerated(bowl(constants=None)),
    "for exact gradients": lambda: sbmd.accelerated(bowl()).bound(10),
    "at most 1 / L": lambda: sbmd.accelerated(lasso(), stepsize=1.0).bound(10),
    "period must be at least 1": lambda: sbmd.variance_reduced(bowl(), stepsize=0.1, period=0),
    "Pass objective=": lambda: sbmd.run(
        sbmd.variance_reduced(bowl(objective=None), stepsize=0.1, period=5), KEY, 9
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_an_infinite_gradient_is_not_clipped_away():
    problem = bowl(block_grad=lambda x, i, batch: jnp.full(2, jnp.inf))
    assert sbmd.run(sbmd.clipped(problem, limit=1, stepsize=0.1), KEY, 3).status == "diverged"
