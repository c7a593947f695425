"""The table of geometries and penalties, each beside an independent statement of itself."""

import dataclasses
from collections.abc import Callable

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize

from sbmd_jax import geometry as geo
from sbmd_jax import penalties as pen
from sbmd_jax._base.numerics import SMALL_BLOCK

SHAPE, LARGE = (2, 3), (SMALL_BLOCK + 8,)
WEIGHTS = np.array([[1.0, -2.0, 0.5], [0.0, 1.5, 1.0]])
METRIC = np.array([0.5, 1.0, 4.0])
LOWER, UPPER = np.array([-1.0, 0.2, -0.5]), np.array([[1.0, 0.9, -0.1], [0.3, 0.2, 2.0]])
EQUATIONS = np.array([[1.0, 2, 0, -1, 0, 1], [0, 1, 1, 1, -3, 0], [1, 3, 1, 0, -3, 1]])  # rank 2
SIDES = np.array([1.0, -0.5, 0.5])
ROWS, COLUMNS = np.array([1.5, 0.5]), np.array([0.2, 0.7, 1.1])
FACES = np.r_[-np.eye(6), [[1.0, 2, 1, 1, 0.5, 1]], [[2.0, 4, 2, 2, 1, 2]], [[0, 1, -1, 0, 0, 0]]]
LEVELS = np.r_[np.full(6, 0.25), 1.0, 2.5, -0.1]


@dataclasses.dataclass(frozen=True)
class Map:
    """A mirror map as a cvxpy expression, and its gradient in NumPy."""

    value: Callable
    gradient: Callable

    def divergence(self, center, x):
        at = [self.value(cp.Constant(point)).value for point in (center, x)]
        return at[1] - at[0] - np.sum(self.gradient(center) * (x - center))


def p_norm_map(p):
    def gradient(x):
        return np.sign(x) * abs(x) ** (p - 1) * np.linalg.norm(x.ravel(), p) ** (2 - p) / (p - 1)

    return Map(lambda u: cp.pnorm(flat(u), p) ** 2 / (2 * (p - 1)), gradient)


def flat(u):
    return cp.vec(u, order="C")


def dot(a, u):
    return cp.sum(cp.multiply(np.broadcast_to(a, u.shape), u))


def between(lower, u, upper):
    return [u >= np.broadcast_to(lower, u.shape), u <= np.broadcast_to(upper, u.shape)]


SQUARE = Map(lambda u: cp.sum_squares(u) / 2, lambda x: x)
SCALED = Map(lambda u: dot(METRIC, cp.square(u)) / 2, lambda x: METRIC * x)
ENTROPY = Map(lambda u: -cp.sum(cp.entr(u)) - cp.sum(u), np.log)
BURG = Map(lambda u: -cp.sum(cp.log(u)), lambda x: -1 / x)
MATRIX_ENTROPY = Map(lambda u: -cp.von_neumann_entr(u) - cp.trace(u), scipy.linalg.logm)


@dataclasses.dataclass(frozen=True)
class Case:
    geometry: geo.Geometry
    constraints: Callable
    mirror: Map = SQUARE
    shape: tuple = SHAPE
    bounded: bool = True
    symmetric: bool = False
    only: tuple | None = None  # a variant of a geometry is tested with these penalties alone
    slow: tuple | None = None  # a geometry that is slow to compile takes its steps with these alone

    convex = True

    @property
    def iterative(self):
        return isinstance(self.geometry, geo.Burg | geo.Transport | geo.Polyhedron)

    def minimize(self, objective):
        """The minimiser and the minimum of `objective(u)` on the set, by cvxpy."""
        u = cp.Variable(self.shape, symmetric=self.symmetric)
        problem = cp.Problem(cp.Minimize(objective(u)), self.constraints(u))
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        return u.value, problem.value

    def violation(self, x):
        errors = [np.max(rule.violation()) for rule in self.constraints(cp.Constant(x))]
        asymmetry = abs(x - x.T).max() if self.symmetric else 0.0  # which cvxpy's >> ignores
        return max([asymmetry, *errors])


@dataclasses.dataclass(frozen=True)
class Curve(Case):
    """A set that is not convex: the closed curve `constraints(t)` for t from 0 to 1."""

    convex = False

    def minimize(self, objective):
        u = cp.Variable(self.shape)
        expression = objective(u)

        def at(t):
            u.value = self.constraints(t % 1)
            return float(expression.value)

        best = min(np.arange(96) / 96, key=at)
        around = (best - 1 / 96, best + 1 / 96)
        found = scipy.optimize.minimize_scalar(at, bounds=around, options={"xatol": 1e-10})
        return self.constraints(found.x % 1), found.fun

    def violation(self, x):
        if isinstance(self.geometry, geo.Sphere):
            return abs(np.linalg.norm(x, self.geometry.p) - 1.5)
        return max(abs(x.min()), abs(x.sum() - 2))


def circle(t):
    return 1.5 * np.array([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])


def triangle(t):
    return np.array([np.interp(3 * t, range(4), ends) for ends in 2 * np.eye(3)[:, [0, 1, 2, 0]]])


def plans(u):
    return [u >= 0, cp.sum(u, axis=1) == ROWS, cp.sum(u, axis=0) == COLUMNS]


def simplex(total, floor=0.0):
    return lambda u: [u >= floor, cp.sum(u) == total]


CASES = {
    "Euclidean": Case(geo.Euclidean(), lambda u: [], bounded=False),
    "Box": Case(geo.Box(LOWER, UPPER), lambda u: between(LOWER, u, UPPER)),
    "Box-open": Case(geo.Box(-np.inf, 0.5), lambda u: [u <= 0.5], bounded=False, only=("L1",)),
    "NonNegative": Case(geo.NonNegative(), lambda u: [u >= 0], bounded=False),
    "Ball": Case(geo.Ball(1.5), lambda u: [cp.norm(flat(u)) <= 1.5]),
    "L1Ball": Case(geo.L1Ball(1.5), lambda u: [cp.sum(cp.abs(u)) <= 1.5]),
    "Simplex": Case(geo.Simplex(2.0), simplex(2.0)),
    "Simplex-large": Case(geo.Simplex(), simplex(1.0), shape=LARGE, only=("None",)),
    "HalfSpace": Case(
        geo.HalfSpace(WEIGHTS, -0.5), lambda u: [dot(WEIGHTS, u) <= -0.5], bounded=False
    ),
    "Affine": Case(
        geo.Affine(EQUATIONS, SIDES), lambda u: [EQUATIONS @ flat(u) == SIDES], bounded=False
    ),
    "BoxSection": Case(
        geo.BoxSection(LOWER, UPPER, 0.3, WEIGHTS),
        lambda u: [*between(LOWER, u, UPPER), dot(WEIGHTS, u) == 0.3],
    ),
    "BoxSection-open": Case(geo.BoxSection(0.0, np.inf, 2.0), simplex(2.0), only=("None",)),
    "BoxSection-large": Case(
        geo.BoxSection(-0.2, 0.5, 3.0),
        lambda u: [*between(-0.2, u, 0.5), cp.sum(u) == 3.0],
        shape=LARGE,
        only=("L1",),
    ),
    "PSD": Case(geo.PSD(), lambda u: [u >> 0], shape=(3, 3), bounded=False, symmetric=True),
    "Projection": Case(
        geo.Projection(
            optax.projections.projection_linf_ball,
            args=(0.75,),
            diameter=1.5 * 6**0.5,
            minimum=lambda grad, radius: -radius * jnp.abs(grad).sum(),
        ),
        lambda u: between(-0.75, u, 0.75),
    ),
    "Diagonal": Case(
        geo.Diagonal(METRIC, LOWER, UPPER), lambda u: between(LOWER, u, UPPER), SCALED
    ),
    "Diagonal-open": Case(geo.Diagonal(METRIC), lambda u: [], SCALED, bounded=False, only=("L1",)),
    "PNorm": Case(geo.PNorm(1.5, 2.0), lambda u: [cp.pnorm(flat(u), 1.5) <= 2], p_norm_map(1.5)),
    "PNorm-open": Case(
        geo.PNorm(1.25), lambda u: [], p_norm_map(1.25), bounded=False, only=("L1",)
    ),
    "Entropy": Case(geo.Entropy(2.0), simplex(2.0), ENTROPY),
    "Entropy-floor": Case(geo.Entropy(2.0, 0.1), simplex(2.0, 0.1), ENTROPY, only=("L1",)),
    "Entropy-large": Case(
        geo.Entropy(floor=0.01), simplex(1.0, 0.01), ENTROPY, LARGE, only=("None",)
    ),
    "UnnormalizedEntropy": Case(
        geo.UnnormalizedEntropy(7.0), lambda u: [u >= 0, cp.sum(u) <= 7], ENTROPY
    ),
    "UnnormalizedEntropy-open": Case(
        geo.UnnormalizedEntropy(), lambda u: [u >= 0], ENTROPY, bounded=False, only=("L1",)
    ),
    "Spectrahedron": Case(
        geo.Spectrahedron(2.0),
        lambda u: [u >> 0, cp.trace(u) == 2],
        MATRIX_ENTROPY,
        (3, 3),
        symmetric=True,
    ),
    "Burg": Case(geo.Burg(2.0), simplex(2.0), BURG, slow=("None", "ElasticNet")),
    "Burg-open": Case(geo.Burg(), lambda u: [u >= 0], BURG, bounded=False, only=("ElasticNet",)),
    "Transport": Case(geo.Transport(ROWS, COLUMNS), plans, slow=("ElasticNet",)),
    "Transport-entropic": Case(geo.Transport(ROWS, COLUMNS, True), plans, ENTROPY, only=("L1",)),
    "Polyhedron": Case(
        geo.Polyhedron(FACES, LEVELS, (EQUATIONS[1], SIDES[1]), diameter=8.0),
        lambda u: [FACES @ flat(u) <= LEVELS, EQUATIONS[1] @ flat(u) == SIDES[1]],
        slow=("Ridge",),
    ),
    "Sphere": Curve(geo.Sphere(1.5), circle, shape=(2,), slow=("None", "L1")),
    "Sphere-l1": Curve(
        geo.Sphere(1.5, p=1),
        lambda t: 1.5 * circle(t) / abs(circle(t)).sum(),
        shape=(2,),
        only=("L1",),
    ),
    "SparseSimplex": Curve(geo.SparseSimplex(2, 2.0), triangle, shape=(3,), slow=("L1",)),
}


def one_sided_prox(x, scale):
    return x - jnp.clip(x, 0, scale)


def penalties(shape):
    """Each penalty for a block of this shape, with its cvxpy expression."""
    weights = np.linspace(0.0, 0.6, np.prod(shape)).reshape(shape)
    return {
        "None": (None, lambda u: cp.Constant(0.0)),
        "L1": (pen.L1(weights), lambda u: dot(weights, cp.abs(u))),
        "Ridge": (pen.Ridge(0.7), lambda u: 0.35 * cp.sum_squares(u)),
        "ElasticNet": (
            pen.ElasticNet(0.3, 0.7),
            lambda u: 0.3 * cp.sum(cp.abs(u)) + 0.35 * cp.sum_squares(u),
        ),
        "GroupL2": (pen.GroupL2(0.8), lambda u: 0.8 * cp.norm(flat(u))),
        "SparseGroup": (
            pen.SparseGroup(weights, 0.5),
            lambda u: dot(weights, cp.abs(u)) + 0.5 * cp.norm(flat(u)),
        ),
        "Nuclear": (pen.Nuclear(0.8), lambda u: 0.8 * cp.normNuc(u)),
        "Prox": (
            pen.Prox(one_sided_prox, lambda x: jnp.maximum(x, 0).sum(), 0.4),
            lambda u: 0.4 * cp.sum(cp.pos(u)),
        ),
    }


def is_allowed(case, name):
    penalty, _ = penalties(case.shape)[name]
    return penalty is None or isinstance(penalty, case.geometry.penalties)


each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
PAIRS = [
    pytest.param(case, name, id=f"{label}-{name}")
    for label, case in CASES.items()
    for name in case.only or case.slow or penalties(case.shape)
    if is_allowed(case, name)
]
LAST_PAIRS = {pair.id.rpartition("-")[0]: pair for pair in PAIRS}
each_allowed_pair = pytest.mark.parametrize(("case", "name"), PAIRS)
