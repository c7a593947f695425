"""The sets whose prox is a search, on larger and more degenerate inputs than the table's."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, linear_sum_assignment

from sbmd_jax import geometry as geo
from sbmd_jax._base.numerics import SMALL_BLOCK
from sbmd_jax.penalties import L1


@jax.jit
def project(geometry, x):
    return geometry.project(x)


def test_burg_on_a_long_simplex_matches_a_root_finder():
    rng = np.random.default_rng(0)
    x, step = rng.dirichlet(np.ones(5000)), jax.jit(geo.Burg(1.0).prox)
    for scale in (1.0, 1e4, 1e8):
        grad = scale * rng.normal(size=x.size)
        slopes = 1 / x + grad - np.min(1 / x + grad)
        shift = brentq(lambda shift, slopes=slopes: np.sum(1 / (slopes + shift)) - 1, 1, x.size)
        assert_allclose(step(x, grad, 1.0), 1 / (slopes + shift), rtol=1e-3)


def test_a_burg_step_that_does_not_exist_is_infinite_and_stays_so():
    burg, grad = geo.Burg(), jnp.array([-2.0, 1.0])

    @jax.jit
    def there_and_back(x):
        there = burg.advance(burg.encode(x), grad, jnp.ones(()), None)
        return burg.decode(there), burg.decode(burg.advance(there, -grad, jnp.ones(()), None))

    assert_allclose(there_and_back(jnp.ones(2)), [[np.inf, 0.5], [np.inf, 1]])


@pytest.mark.parametrize("entropic", [False, True])
def test_a_long_step_on_the_birkhoff_polytope_finds_the_best_assignment(entropic):
    costs, birkhoff = np.random.default_rng(0).random((4, 20, 20)), geo.Transport(entropic=entropic)
    costs[0, np.eye(20, dtype=bool)] = np.inf  # forbidden routes
    step = jax.jit(jax.vmap(lambda cost: birkhoff.prox(jnp.full((20, 20), 0.05), cost, 1e5)))
    for cost, plan in zip(costs, step(costs), strict=True):
        assert_allclose(plan, np.eye(20)[linear_sum_assignment(cost)[1]], atol=2e-4)


def test_degenerate_polyhedra(x64):
    """Small integers make repeated, zero and opposite rows, and vertices on many planes."""
    rng = np.random.default_rng(0)
    u, x, offset = cp.Variable(4), cp.Parameter(4), cp.Parameter(14)
    matrix = cp.Parameter((14, 4))
    program = cp.Problem(cp.Minimize(cp.sum_squares(u - x)), [matrix @ u <= offset])
    for _ in range(60):
        matrix.value, x.value = rng.integers(-1, 2, (14, 4)), rng.integers(-9, 10, 4)
        offset.value = matrix.value @ rng.integers(-2, 3, 4) + rng.integers(0, 2, 14)
        program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        polyhedron = geo.Polyhedron(matrix.value, offset.value)
        for dtype in (np.float32, np.float64):
            assert_allclose(project(polyhedron, x.value.astype(dtype)), u.value, atol=1e-4)


def test_a_missed_tolerance_is_reported_from_compiled_code():
    scores = np.stack([np.ones((4, 4)), 100 * np.random.default_rng(0).normal(size=(4, 4))])
    hurried = jax.jit(jax.vmap(geo.Transport(max_iterations=1).project))
    jax.block_until_ready(hurried(scores[[0, 0]]))  # A warning here would be an error.
    with pytest.warns(RuntimeWarning, match="Transport missed its tolerance of 7.6e-06"):
        jax.block_until_ready(hurried(scores))
        jax.effects_barrier()

    between = jax.jit(lambda ends: geo.Polyhedron([[1.0], [-1.0]], ends).project([5.0]))
    assert between(jnp.array([2.0, -1.0])) == 2
    with pytest.warns(RuntimeWarning, match="Polyhedron missed.*not empty"):
        jax.block_until_ready(between(jnp.array([1.0, -2.0])))
        jax.effects_barrier()


def on_simplex(x):
    return np.maximum(x - brentq(lambda level: np.maximum(x - level, 0).sum() - 1, -99, 99), 0)


@pytest.mark.parametrize("size", [5, SMALL_BLOCK + 1])
def test_the_sparse_simplex_takes_the_best_support(size):
    rng = np.random.default_rng(size)
    for x in (rng.normal(size=size) / 3, rng.integers(-1, 2, size) / 4):
        found = np.array(project(geo.SparseSimplex(2), x))
        supports = map(list, itertools.combinations(range(size), 2))
        gain = max(np.sum(x[s] ** 2 - (x[s] - on_simplex(x[s])) ** 2) for s in supports)
        assert np.count_nonzero(found) <= 2 and found.sum() == pytest.approx(1)
        assert np.sum((found - x) ** 2) == pytest.approx(np.sum(x**2) - gain, abs=1e-6)


@pytest.mark.parametrize("p", [1, 2])
def test_no_sampled_point_of_a_sphere_beats_the_step(p):
    rng = np.random.default_rng(p)
    rivals = np.r_[rng.normal(size=(20_000, 4)) ** 3, np.eye(4), -np.eye(4)]
    rivals /= np.linalg.norm(rivals, p, axis=1, keepdims=True)
    step = jax.jit(lambda x, weights: geo.Sphere(p=p).prox(x, 0 * x, 1.0, L1(weights)))
    for scale in (0, 0.01, 0.3, 3):
        x, weights = scale * rng.normal(size=4), rng.random(4)
        points = np.r_[[step(x, weights)], rivals]
        values = ((points - x) ** 2).sum(axis=1) / 2 + abs(points) @ weights
        assert np.linalg.norm(points[0], p) == pytest.approx(1)
        assert values[0] <= values.min() + 1e-6


@pytest.mark.parametrize("size", [3, SMALL_BLOCK + 1])
def test_masked_scores_get_no_weight(size):
    scores, expected = np.full(size, -np.inf), np.zeros(size)
    scores[:2], expected[:2] = 0, 0.5
    sets = [geo.Simplex(), geo.SparseSimplex(3), geo.BoxSection(0.0, 1.0), geo.Entropy(floor=1e-9)]
    for point in jax.jit(lambda x: [each.project(x) for each in sets])(scores):
        assert_allclose(point, expected, atol=1e-6)


def test_an_empty_bin_of_an_entropic_plan_stays_empty():
    rows, columns = np.array([0.5, 0, 0.5]), np.array([0.25, 0, 0.75])
    plans, grad = geo.Transport(rows, columns, entropic=True), np.arange(9.0).reshape(3, 3) ** 2 / 9
    start = jax.jit(plans.project)(np.ones((3, 3)))
    np.testing.assert_allclose(start, np.outer(rows, columns), rtol=1e-5)
    expected = np.asarray(start, float) * np.exp(-grad)
    for _ in range(500):  # Sinkhorn's sweeps
        expected *= (rows / expected.sum(axis=1).clip(1e-99))[:, None]
        expected *= columns / expected.sum(axis=0).clip(1e-99)
    moved = jax.jit(plans.prox)(start, grad, 1.0)
    np.testing.assert_allclose(moved, expected, rtol=1e-4)
    assert jax.jit(plans.contains)(moved)
