"""Each geometry's start, norms, divergence and constants are what it states."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from sbmd_jax import geometry as geo
from sbmd_jax._base.numerics import SMALL_BLOCK
from sbmd_jax.penalties import L1
from tests.geometry.cases import BURG, CASES, dot, each_case

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:pnorm with")


@pytest.mark.quick_cases("Box", "Entropy")
@each_case
def test_stated_values_hold_on_sampled_points(case, x64):
    geometry, rng = case.geometry, np.random.default_rng(2)
    scales = np.geomspace(0.01, 30 if case.bounded else 1, 24)
    if geometry.stores_dual:
        scales = scales**0.3  # keep the reference's logarithms well conditioned
    grads = np.stack([scale * rng.normal(size=case.shape) for scale in scales])
    if case.mirror is BURG and not case.bounded:
        grads = np.maximum(grads, -0.9)  # where the step exists

    @jax.jit
    def measure(geometry, grads):
        start = geometry.start(case.shape)
        points = jax.vmap(lambda grad: geometry.prox(start, grad, 1.0))(grads)

        def compare(x, y, grad):
            return {
                "divergence": geometry.divergence(x, y),
                "distance": geometry.norm(x - y),
                "dual": geometry.dual_norm(grad),
                "projected": geometry.project(x),
                "feasible": geometry.contains(x),
                "far": geometry.contains(x + 100 * jnp.sign(grad)),
                "mended": geometry.contains(geometry.project(x + grad / 10)),
                "minimum": geometry.linear_minimum(grad) if case.bounded else 0.0,
            }

        found = jax.vmap(compare)(points, points[::-1], grads)
        return start, points, found, geometry.constants(case.shape)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        start, points, found, constants = jax.tree.map(np.array, measure(geometry, grads))

    reference, lowest = case.minimize(case.mirror.value)
    if not case.convex:  # The minimiser is not unique.
        assert case.mirror.value(cp.Constant(start)).value == pytest.approx(lowest)
    elif case.bounded or case.mirror is not BURG:
        np.testing.assert_allclose(start, reference, atol=2e-4)
    np.testing.assert_allclose(found["projected"], points, atol=1e-13)
    assert found["feasible"].all()
    assert found["mended"].all()
    outside = [case.violation(x) > 0 for x in points + 100 * np.sign(grads)]
    np.testing.assert_array_equal(found["far"], np.logical_not(outside))

    pairs = zip(points, points[::-1], strict=True)
    divergence, distance = np.array([case.mirror.divergence(*p) for p in pairs]), found["distance"]
    np.testing.assert_allclose(found["divergence"], divergence, atol=1e-8, rtol=1e-6)
    assert np.all(divergence >= distance**2 / 2 - 1e-12)
    products = ((points - points[::-1]) * grads).reshape(len(grads), -1).sum(1)
    if distance.all():
        assert np.all(abs(products) <= distance * found["dual"] * (1 + 1e-12))

    assert not np.isnan(constants).any()
    assert np.inf == constants.Q or np.all(divergence <= constants.Q * distance**2 / 2 + 1e-12)
    assert divergence.max() <= constants.Omega + 1e-9
    assert distance.max() <= constants.diameter + 1e-9
    assert (
        max(case.mirror.value(cp.Constant(x)).value for x in points) - lowest <= constants.D + 1e-8
    )
    assert np.isfinite(constants.diameter) == case.bounded
    assert np.isfinite(constants.D) == (case.bounded and case.mirror is not BURG)
    for index in (3, 20) if case.bounded else ():
        _, minimum = case.minimize(lambda u, grad=grads[index]: dot(grad, u))
        assert found["minimum"][index] == pytest.approx(minimum, rel=1e-6, abs=1e-7)


UNITS = np.eye(3)
CORNERS = np.array(list(itertools.product([-1.0, 2.0], [0.5, 1.0], [-3.0, -1.0])))
EXTREME_POINTS = [
    (geo.Box(CORNERS[0], CORNERS[-1]), CORNERS),
    (geo.Diagonal([1.0, 2.0, 0.5], CORNERS[0], CORNERS[-1]), CORNERS),
    (geo.Ball(2.0), 2 * np.r_[UNITS, -UNITS]),
    (geo.L1Ball(2.0), 2 * np.r_[UNITS, -UNITS]),
    (geo.PNorm(1.3, 2.0), 2 * np.r_[UNITS, -UNITS]),
    (geo.Simplex(2.0), 2 * UNITS),
    (geo.Simplex(2.0), np.array([[2.0]])),
    (geo.SparseSimplex(2, 2.0), 2 * UNITS),
    (geo.Transport(entropic=True), np.stack([UNITS, UNITS[[1, 2, 0]]])),
    (geo.Entropy(2.0), 2 * UNITS),
    (geo.Entropy(2.0, 0.1), 0.1 + 1.7 * UNITS),
    (geo.UnnormalizedEntropy(2.0), np.r_[2 * UNITS, [[0, 0, 0]]]),
    (geo.UnnormalizedEntropy(9.0), np.r_[9 * UNITS, [[0, 0, 0]]]),
    (geo.Spectrahedron(2.0), np.stack([np.diag(2 * unit) for unit in UNITS])),
]


@pytest.mark.parametrize(
    ("geometry", "points"), EXTREME_POINTS, ids=[type(g).__name__ for g, _ in EXTREME_POINTS]
)
def test_constants_are_attained_at_extreme_points(geometry, points, x64):
    @jax.jit
    def largest(points):
        def over_pairs(function):
            return jax.vmap(jax.vmap(function, (None, 0)), (0, None))(points, points).max()

        start = geometry.start(points.shape[1:])
        rise = jax.vmap(
            lambda x: geometry.divergence(start, x) + jnp.sum(slope(start) * (x - start))
        )(points)
        distance = over_pairs(lambda x, y: geometry.norm(x - y))
        return (
            rise.max(),
            distance,
            over_pairs(geometry.divergence),
            geometry.constants(start.shape),
        )

    def slope(x):
        return geometry.encode(x) * getattr(geometry, "metric", 1.0)

    spread, diameter, divergence, constants = jax.tree.map(float, largest(points))
    assert (spread, diameter) == pytest.approx((constants.D, constants.diameter), abs=1e-10)
    if np.isfinite(constants.Omega):
        assert divergence == pytest.approx(constants.Omega, abs=1e-10)
    else:
        assert divergence > 50  # limited only by the smallest number


def test_capped_simplex_constants_are_exact_when_the_caps_fill_the_total():
    constants = jax.jit(lambda: geo.BoxSection(0.0, 0.5).constants((4,)))()
    np.testing.assert_allclose(constants, [(0.5 - 0.25) / 2, 1, 1, 0.5], rtol=1e-6)


def test_an_unbounded_box_section_has_infinite_constants():
    plane = geo.BoxSection(-np.inf, [1.0, np.inf, np.inf], weights=[1.0, 0.0, -2.0])
    constants = jax.jit(lambda plane: plane.constants((3,)))(plane)
    np.testing.assert_array_equal(constants, [np.inf, 1, np.inf, np.inf])


@pytest.mark.parametrize("size", [1, 5, SMALL_BLOCK + 1])
def test_degenerate_box_sections(size, x64):
    """Small integers make ties, zero weights, pinned entries and totals at the edge of reach."""
    rng = np.random.default_rng(size)

    @jax.jit
    def solve(section, penalty, x):
        return section.prox(x, 0 * x, 1.0, penalty), section.linear_minimum(x)

    for trial in range(100):
        lower, weights, x = rng.integers(-2, 3, (3, size)).astype(float)
        width, threshold = rng.integers(0, 3, (2, size))
        upper = lower + width
        total = weights @ np.where(
            rng.random(size) < 0.5 if trial % 3 else weights < 0, lower, upper
        )
        lower[rng.random(size) < trial % 2 / size] = -np.inf
        upper[rng.random(size) < trial % 4 / size] = np.inf
        point, minimum = solve(geo.BoxSection(lower, upper, total, weights), L1(threshold), x)

        low, high = -100.0, 100.0
        for _ in range(50):  # bisect on the multiplier of the equation
            moved = x - (middle := (low + high) / 2) * weights
            expected = np.clip(moved - np.clip(moved, -threshold, threshold), lower, upper)
            low, high = (middle, high) if weights @ expected > total else (low, middle)
        np.testing.assert_allclose(point, expected, atol=1e-9)
        program = linprog(x, A_eq=[weights], b_eq=[total], bounds=np.c_[lower, upper])
        assert float(minimum) == pytest.approx(program.fun if program.success else -np.inf)


def test_a_projection_completes_its_constants():
    def cube(x):
        return jnp.clip(x, 1.0, 3.0)

    assert geo.Projection(cube).constants(()) == (np.inf, 1, np.inf, np.inf)
    assert geo.Projection(cube, diameter=2.0).constants(()) == ((9 - 1) / 2, 1, 2, 2)
    assert geo.Projection(cube, D=8.0).constants(()) == (8, 1, 8, 32)


@pytest.mark.parametrize(
    "label", ["Euclidean", "PNorm-open", "Burg-open", "UnnormalizedEntropy-open"]
)
def test_unbounded_sets_have_no_linear_minimum(label):
    with pytest.raises(NotImplementedError, match="bounded set"):
        CASES[label].geometry.linear_minimum([1.0, 2.0])
