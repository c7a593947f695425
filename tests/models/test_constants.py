"""Each model has the stated objective, an unbiased oracle, and constants that are bounds."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import sparse

import sbmd_jax as sbmd
from sbmd_jax import models
from sbmd_jax._base.matrices import as_matrix
from sbmd_jax.models.norms import light_tail_bound, squared_spectral_norms
from sbmd_jax.problem.gradients import oracle_gradient
from tests.models.cases import CONVEX, NONCONVEX, N, X, Y

pytestmark = pytest.mark.usefixtures("x64")
SLACK = 1 + 1e-9  # rounding, where a constant is exact


def probe(problem, batches, point):
    """At the projection x of `point`: f, the value, the oracle, x, the gradient and the start."""
    blocks = problem.blocks
    x = blocks.rewrite(lambda g, _, v: g.project(v), ravel_pytree(blocks.start())[1](point))
    grads = jax.vmap(
        lambda batch: ravel_pytree(oracle_gradient(problem.oracle, problem.blocks, x, batch))[0],
        axis_size=N,
    )
    value, grad = jax.value_and_grad(problem.objective)(x)
    flat = [ravel_pytree(tree)[0] for tree in (x, grad, blocks.start())]
    return value, problem.value(x), grads(batches), *flat


def masks(problem):
    """Which entries of the flat x each block holds."""
    shapes = [shape for shape, _ in problem.blocks.leaves]
    if len(shapes) == 2:  # the rows of H, then the columns of W
        rows, columns = np.indices(shapes[0])[0], np.indices(shapes[1])[1] + shapes[0][0]
        owners = np.concatenate([rows.ravel(), columns.ravel()])
    else:
        count = problem.blocks.num_blocks
        owners = np.repeat(np.arange(count), np.prod(shapes[0]) // count)
    return owners == np.arange(owners.max() + 1)[:, None]


def check_constants(problem):
    """Try points of all scales, each with a neighbour in one block. Returns the probe."""
    batches = None if problem.sample is None else np.arange(N)
    own, compiled = masks(problem), jax.jit(lambda point: probe(problem, batches, point))

    def at(point):
        return [np.asarray(result) for result in compiled(point)]

    entropy = not problem.blocks.families[0].geometry.inner_product
    primal, dual = (1, np.inf) if entropy else (2, 2)
    constants, rng = problem.constants, np.random.default_rng(1)
    for trial in range(300):
        scale, i = 10.0 ** rng.uniform(-2, 3), trial % len(own)
        point = scale * rng.normal(size=own.shape[1])
        f, _, grads, x, g, _ = at(point)
        np.testing.assert_allclose(grads.mean(axis=0), g, rtol=1e-8, atol=1e-10)

        def bound(name, i=i):
            return np.broadcast_to(getattr(constants, name), len(own))[i] * SLACK

        if constants.M is not None:
            assert constants.light_tails
            squares = np.linalg.norm(grads[:, own[i]], dual, axis=1) ** 2
            assert np.mean(np.exp(squares / bound("M") ** 2)) <= np.e
            assert constants.rms is None or np.mean(squares) <= bound("rms") ** 2
        if constants.sigma is not None:
            noise = np.linalg.norm((grads - g)[:, own[i]], dual, axis=1)
            assert np.mean(noise**2) <= bound("sigma") ** 2
        nudge = 10.0 ** rng.uniform(-2, 0) * rng.normal(size=len(x))
        if constants.L is not None:
            *_, y, h, _ = at(x + own[i] * nudge)
            change = np.linalg.norm((h - g)[own[i]], dual)
            assert change <= bound("L") * np.linalg.norm(y - x, primal) + 1e-9
        if constants.mu is not None:
            other, _, _, y, *_ = at(x + nudge)
            assert other >= f + g @ (y - x) + constants.mu * np.sum((y - x) ** 2) / 2 - 1e-9
    return at


@pytest.mark.parametrize("name", CONVEX)
def test_convex_model(name):
    build, solve = CONVEX[name]
    problem, (optimum, minimiser) = build(), solve()
    at, constants = check_constants(problem), problem.constants
    solution = np.ravel(models.with_optimum(problem, optimum, **minimiser).solution)
    _, value, _, nearest, _, start = at(solution)
    assert value == pytest.approx(optimum, abs=1e-6)
    np.testing.assert_allclose(nearest, solution, atol=1e-6, err_msg="the set cuts it off")
    assert constants.V1 is None or np.sum((solution - start) ** 2) / 2 <= constants.V1
    assert constants.Delta is None or at(start)[1] - optimum <= constants.Delta


@pytest.mark.parametrize("name", NONCONVEX)
def test_nonconvex_model(name):
    at = check_constants(NONCONVEX[name]())
    size = 6 if name == "robust" else 2 * sum(X.shape)
    value, _, _, x, *_ = at(np.random.default_rng(2).random(size))
    if name == "robust":
        squares = (X @ x[:5] + x[5] - Y) ** 2
        assert value == pytest.approx(np.mean(squares / (2 + 2 * squares / 0.5**2)))
        return
    V, fit = abs(X), x[10:].reshape(N, 2) @ x[:10].reshape(2, 5)
    if name == "KL nmf":
        logs = np.log(np.where(V > 0, V, 1) / (fit + 0.5))
        assert value == pytest.approx(np.sum(V * logs - V + fit + 0.5))
    else:
        assert value == pytest.approx(np.sum((V - fit) ** 2) / 2)


@pytest.mark.parametrize("background", [None, 1e-3])
def test_the_balls_of_nmf_hold_scikit_learns_factors(background):
    from sklearn.decomposition import NMF

    loss = {} if background is None else {"solver": "mu", "beta_loss": 1, "init": "nndsvda"}
    fit = NMF(2, max_iter=2000, **loss)
    sizes = np.linalg.norm(fit.fit_transform(abs(X)), axis=0)
    radius = models.nmf(abs(X), rank=2, background=background).blocks.families[0].geometry.radius
    assert np.all(sizes * np.linalg.norm(fit.components_, axis=1) <= radius**2)


def test_mu_with_an_intercept_is_below_the_least_eigenvalue():
    design = np.column_stack([X, np.ones(N)])
    least = np.linalg.eigvalsh(design.T @ design / N + np.diag([50] * 5 + [0]))[0]
    assert 0.9 * least < models.elastic_net(X, Y, l1=0, l2=50).constants.mu <= least


@pytest.mark.parametrize("block_size", [1, 3, 40])
def test_spectral_norms(block_size):
    matrix = sparse.random_array((30, 40), density=0.1, rng=0)
    for given, loosest in (
        (matrix, 1.05),
        (matrix - 2 * (matrix > 0.7), 2),
        (matrix.toarray(), SLACK),
    ):
        dense = given.toarray() if sparse.issparse(given) else given
        blocks = np.split(dense, range(block_size, 40, block_size), axis=1)
        exact = np.array([np.linalg.norm(block, 2) ** 2 for block in blocks])
        bounds = squared_spectral_norms(as_matrix("X", given), block_size)
        assert np.all(exact <= bounds * SLACK) and np.all(bounds <= loosest * exact)


def test_mean_bounds_use_the_mean_square_and_steps_the_light_tail():
    problem = models.svm(X, Y > 1, l2=0.1, intercept=False)
    radius = problem.blocks.families[0].geometry.radius
    square = np.mean((np.linalg.norm(X, axis=1) + 0.1 * radius) ** 2)
    assert sbmd.strongly_convex(problem).bound(999) == pytest.approx(2 * square / 0.1 / 1000)
    assert sbmd.nonsmooth(problem).rule.scale == pytest.approx(radius / problem.constants.M)
    assert square < 0.9 * problem.constants.M**2


@pytest.mark.parametrize("name", ["basis svm", "sampled portfolio", "metric"])
def test_a_rows_loss_has_the_oracles_gradient_and_the_objective_as_its_mean(name):
    problem = CONVEX[name][0]()
    oracle, x = problem.oracle, problem.blocks.project(problem.blocks.start() + 0.1)

    def both(row):
        loss = jax.value_and_grad(lambda x: oracle.batch_loss(x, row, oracle.refresh(x)))
        return *loss(x), oracle_gradient(oracle, problem.blocks, x, row)

    losses, gradients, expected = jax.jit(lambda rows: jax.lax.map(both, rows))(np.arange(N))
    assert np.mean(losses) == pytest.approx(problem.objective(x))
    np.testing.assert_allclose(gradients, expected, atol=1e-12)


def test_the_light_tail_bound_is_nearly_the_least():
    norms = abs(np.random.default_rng(0).standard_t(2, (500, 3))) * (np.arange(500) % 2)[:, None]
    for given in (norms, sparse.csc_array(norms)):
        M = light_tail_bound(given, 0.5)
        assert np.all(np.exp(((norms + 0.5) / M) ** 2).mean(axis=0) <= np.e)
        assert np.all(np.exp(((norms + 0.5) / (0.99 * M)) ** 2).mean(axis=0) > np.e)
