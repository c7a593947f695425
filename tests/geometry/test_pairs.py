"""Every pair of geometry and penalty is exact, or refused by name."""

import re
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sbmd_jax import geometry as geo
from sbmd_jax import penalties as pen
from tests.geometry.cases import (
    BURG,
    CASES,
    LAST_PAIRS,
    PAIRS,
    SHAPE,
    dot,
    each_allowed_pair,
    is_allowed,
    penalties,
)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:pnorm with")
MAIN_CASES = {label: case for label, case in CASES.items() if case.only is None}
#: Each geometry with the last penalty that it takes, and each penalty without a set.
ONE_PAIR_OF_EACH = [
    *(LAST_PAIRS[label].id for label in MAIN_CASES),
    *(f"Euclidean-{name}" for name in penalties(SHAPE)),
]


def along(tree, direction, distance):
    return jax.tree.map(lambda leaf, slope: leaf + distance * slope, tree, direction)


@pytest.mark.quick_cases(*ONE_PAIR_OF_EACH)
@each_allowed_pair
def test_step_is_the_minimiser_and_has_the_right_derivative(case, name, x64):
    geometry, (penalty, expression) = case.geometry, penalties(case.shape)[name]
    rng = np.random.default_rng(0)

    @jax.jit
    def differentiate(inputs, direction):
        return jax.jvp(lambda args: args[0].prox(*args[1:]), (inputs,), (direction,))

    def step(x, grad, stepsize):
        inputs = (geometry, x, grad, stepsize, penalty)
        direction = jax.tree.map(lambda leaf: leaf * rng.uniform(0.5, 1), inputs)
        direction = jax.tree.map(lambda leaf: np.nan_to_num(leaf, posinf=0, neginf=0), direction)
        if isinstance(geometry, geo.Box | geo.BoxSection | geo.Diagonal):  # keep lower <= upper
            bounds = (
                np.nan_to_num(geometry.lower, neginf=0),
                np.nan_to_num(geometry.upper, posinf=0),
            )
            direction = (direction[0]._replace(lower=bounds[0], upper=bounds[1]), *direction[1:])
        inputs, direction = jax.tree.map(np.asarray, (inputs, direction))
        point, slope = differentiate(inputs, direction)
        ahead, behind = (
            differentiate(jax.tree.map(np.asarray, along(inputs, direction, h)), direction)[0]
            for h in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(slope, (np.array(ahead) - behind) / 2e-6, atol=1e-6, rtol=1e-6)
        return np.array(point)

    # Steps from one interior point give feasible points, both inside and on the boundary.
    tilt = rng.normal(size=case.shape) / 4 + (1 if case.mirror is BURG else 0)
    center = case.minimize(lambda u: case.mirror.value(u) + dot(tilt, u))[0]
    moves = [(rng.normal(size=case.shape), stepsize) for stepsize in (0.05, 0.3, 0.7, 1.0, 2.5)]
    points = [step(center, grad, stepsize) for grad, stepsize in moves]
    assert max(map(case.violation, points)) < 1e-12

    def objective(u, grad, stepsize):
        linear = dot(stepsize * grad - case.mirror.gradient(center), u)
        return linear + case.mirror.value(u) + stepsize * expression(u)

    for move, point in list(zip(moves, points, strict=True))[1::3]:
        reference, minimum = case.minimize(lambda u, move=move: objective(u, *move))
        assert objective(cp.Constant(point), *move).value <= minimum + 1e-7 * (1 + abs(minimum))
        np.testing.assert_allclose(point, reference, atol=5e-4, rtol=5e-4)

    # The three-point inequality: any other point of a convex set is worse by its divergence.
    for move, point, other in zip(moves, points, points[1:] + points[:1], strict=True):
        best, worse = (objective(cp.Constant(u), *move).value for u in (point, other))
        assert worse - best >= case.convex * case.mirror.divergence(point, other) - 1e-9


def is_alone(pair):
    """Whether it is a geometry without a penalty, or a penalty without a set."""
    case, name = pair.values
    return name == "None" or isinstance(case.geometry, geo.Euclidean)


@pytest.mark.quick_cases("Simplex-None", "Entropy-None")
@pytest.mark.parametrize(("case", "name"), [pair for pair in PAIRS if is_alone(pair)])
def test_float32_for_each_alone_as_users_compile_it(case, name, x64, optimized):
    check_float32_at_ties_zeros_and_extreme_scales(case, name)


@pytest.mark.parametrize(("case", "name"), [pair for pair in PAIRS if not is_alone(pair)])
def test_float32_for_the_other_pairs(case, name, x64):
    check_float32_at_ties_zeros_and_extreme_scales(case, name)


def check_float32_at_ties_zeros_and_extreme_scales(case, name):
    geometry, (penalty, _) = case.geometry, penalties(case.shape)[name]
    rng = np.random.default_rng(1)

    @jax.jit
    def step(geometry, penalty, x, grad, stepsize):
        point, pullback = jax.vjp(type(geometry).prox, geometry, x, grad, stepsize, penalty)
        return point, pullback(jnp.asarray(cotangent))

    def run(x, grad, stepsize=1.0):
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            point, slopes = step(geometry, penalty, *map(np.float32, (x, grad, stepsize)))
        assert point.dtype == np.float32
        return np.array(point, float), jax.tree.leaves(slopes)

    cotangent = rng.normal(size=case.shape).astype(np.float32)
    start = np.array(jax.jit(geometry.start, static_argnums=0)(case.shape))
    ones = np.ones(case.shape)
    patterns = [ones, -ones, rng.integers(-1, 2, case.shape), *rng.normal(size=(3, *case.shape))]
    patterns += [-np.eye(*case.shape)] if len(case.shape) == 2 else []
    scales = [0, 1e-30, 1e-20, 1e-7, 1, 1e4, 1e8, 1e20, 1e30]
    if isinstance(geometry, geo.UnnormalizedEntropy | geo.Burg) and not case.bounded:
        scales = scales[:5]  # beyond these the true answer overflows
    for scale in scales:
        for pattern in patterns:
            point, slopes = run(start, scale * pattern)
            assert np.isfinite(point).all(), (scale, pattern)
            assert all(np.isfinite(slope).all() for slope in slopes), (scale, pattern)
            size = 1 if case.bounded else max(1, scale)
            assert case.violation(point) <= 1e-5 * size, (scale, pattern)

    # A stepsize of zero, and a start where a long step has left the boundary active.
    boundary, _ = run(start, 20 * patterns[3])
    for x in (start, boundary):
        point, slopes = run(x, 0 * ones, 0.0)
        np.testing.assert_allclose(point, x, atol=2e-5 * max(1, abs(x).max()))
        assert all(np.isfinite(slope).all() for slope in slopes)

    for index in (0, -1):
        grad = patterns[3].copy()
        grad.flat[index] = np.nan
        assert np.isnan(run(start, grad)[0].flat[index])


@pytest.mark.quick
@pytest.mark.parametrize("label", MAIN_CASES)
def test_other_pairs_are_refused_by_name(label):
    case = CASES[label]
    for name, (penalty, _) in penalties(case.shape).items():
        if is_allowed(case, name):
            case.geometry.check(case.shape, penalty)
        else:
            with pytest.raises(ValueError, match=f"{label} has no exact prox .* {name}. It takes"):
                case.geometry.prox(np.ones(case.shape), np.ones(case.shape), 1.0, penalty)


@pytest.mark.quick
def test_the_cases_cover_every_public_name():
    tools = {"Geometry", "GeometryConstants", "parameter", "static"}
    assert set(MAIN_CASES) == set(geo.__all__) - tools
    assert set(penalties(SHAPE)) - {"None"} == set(pen.__all__) - {"Penalty"}


@pytest.mark.quick
def test_the_documented_table_of_pairs_is_true():
    page = (Path(__file__).parents[2] / "docs" / "geometries.md").read_text()
    table = re.search(r"## Exact pairs.*?\n(\|.*?)\n\n", page, re.DOTALL).group(1)
    header, _, *rows = [
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.splitlines()
    ]
    documented = {
        (label.strip(" `"), name): cell == "yes"
        for row in rows
        for label in row[0].split(",")
        for name, cell in zip(header[1:], row[1:], strict=True)
    }
    assert documented == {
        (label, name): is_allowed(case, name)
        for label, case in MAIN_CASES.items()
        for name in penalties(case.shape)
        if name != "None"
    }
