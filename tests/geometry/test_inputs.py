"""Small inputs of the kinds that break proxes, and what the kernel relies on."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sbmd_jax import geometry as geo
from sbmd_jax import penalties as pen
from tests.geometry.cases import LARGE, SHAPE, each_allowed_pair, penalties

SWAP = np.array([[0.0, 1.0], [1.0, 0.0]], np.float32)


def test_group_shrinkage_of_a_zero_group():
    groups = jax.jit(pen.GroupL2(1.0).prox)(([0.0, 0.0], [3.0, 4.0]))
    assert_allclose(np.concatenate(groups), [0, 0, 2.4, 3.2], rtol=1e-6)


def test_simplex_threshold():
    assert_allclose(jax.jit(geo.Simplex().project)([1, 0.8, -1]), [0.6, 0.4, 0], rtol=1e-6)


def test_derivatives_of_norms_at_zero():
    @jax.jit
    def derivatives(zero):
        functions = [lambda x: geo.Euclidean().norm(x) ** 2]
        functions += [penalty(1.0).value for penalty in (pen.GroupL2, pen.L1, pen.Ridge)]
        functions += [lambda x: pen.Nuclear(1.0).value(x[None])]
        return [jax.grad(f)(zero) for f in functions], jax.jacobian(geo.Ball().project)(zero)

    gradients, jacobian = derivatives(np.zeros(2))
    assert_array_equal(gradients, np.zeros((5, 2)))
    assert_array_equal(jacobian, np.eye(2))


@pytest.mark.parametrize(
    ("function", "factor"),
    [
        (geo.PSD().project, 1),
        (lambda x: pen.Nuclear(0.25).prox(x), 1),
        (lambda x: geo.Spectrahedron(2.0).prox(x, 0 * x, 1.0), 1),
        (lambda x: geo.Spectrahedron(2.0).prox(jnp.eye(2), x, 0.5), -0.5),
    ],
    ids=["PSD", "Nuclear", "Spectrahedron-x", "Spectrahedron-grad"],
)
def test_derivatives_at_repeated_eigenvalues(function, factor):
    _, slope = jax.jit(lambda x: jax.jvp(function, (x,), (SWAP,)))(jnp.eye(2))
    assert_allclose(slope, factor * SWAP, atol=1e-6)


def test_psd_judges_matrices_by_their_own_scale():
    judge = jax.jit(lambda x: (geo.PSD().contains(x), geo.PSD().project(x)))
    for matrix in (np.diag([1, -1e-17]), 1e-9 * np.array([[2, 1], [1, 2]])):
        inside, projected = judge(matrix)
        assert inside
        assert_allclose(projected, matrix, rtol=1e-6, atol=1e-16)
    assert not judge(1e-9 * SWAP)[0]


def test_jitted_soft_threshold_of_a_pytree():
    tree = (jnp.array([2, -0.2]), jnp.array([-3.0]))
    first, second = jax.jit(lambda x, strength: pen.L1(strength).prox(x))(tree, 0.5)
    assert (first.tolist(), second.tolist()) == ([1.5, 0], [-2.5])
    assert pen.L1(0.5).value({"a": [2, -1], "b": [[4]], "c": [[1], [1, 1]]}) == 5


def test_a_ridge_may_weigh_each_entry():
    assert_array_equal(pen.Ridge([1, 0]).prox([1, 1]), [0.5, 1])
    assert pen.Ridge([1, 0]).value([1, 1]) == 0.5
    step = jax.jit(lambda penalty: geo.Box(0.0, 0.75).prox([2, 2], [0, 0], 1, penalty))
    assert_array_equal(step(pen.ElasticNet(1, [1, 0])), [0.5, 0.75])


def test_a_vector_that_could_be_meant_for_the_leaves_gets_a_warning():
    with pytest.warns(UserWarning, match="one entry for each of the 2 leaves"):
        assert_array_equal(pen.L1([0.5, 0.25]).prox(([1, 1], [1, 1])), [[0.5, 0.75]] * 2)


def test_a_penalty_passes_over_an_empty_leaf():
    tree = (np.zeros((0, 2)), [3.0, 4.0])
    value, point = jax.jit(lambda group: (group.value(tree), group.prox(tree)))(pen.GroupL2(1))
    assert value == 5 and point[0].shape == (0, 2)


@pytest.mark.parametrize("name", sorted(set(pen.__all__) - {"Penalty"}))
def test_penalty_values(name, x64):
    penalty, expression = penalties(SHAPE)[name]
    x = np.random.default_rng(0).normal(size=SHAPE)
    assert jax.jit(penalty.value)(x) == pytest.approx(expression(x).value, rel=1e-12)


def test_norms_and_shrinkage_keep_relative_accuracy_at_any_scale():
    @jax.jit
    def measure(x, scale):
        sets = geo.Ball(scale), geo.L1Ball(scale), geo.Simplex(3 * scale), geo.PNorm(2.0, scale)
        return [pen.GroupL2(scale).prox(x), *(each.project(x) for each in sets)]

    for scale in (1e-30, 1.0, 1e30):
        found = np.array(measure(np.float32([3 * scale, 4 * scale]), scale), float) / scale
        assert_allclose(found, [[2.4, 3.2], [0.6, 0.8], [0, 1], [1, 2], [0.6, 0.8]], atol=2e-6)


def test_integers_are_promoted_before_parameters_are_cast():
    assert_array_equal(geo.Box(0.5, 1.5).project([0, 2]), [0.5, 1.5])
    assert_array_equal(pen.L1(0.5).prox(np.array([0, 2])), [0, 1.5])


@pytest.mark.quick
@each_allowed_pair
def test_small_steps_fuse_and_keep_every_dtype(case, name, x64):
    geometry, (penalty, _) = case.geometry, penalties(case.shape)[name]

    def step(geometry, penalty, x):
        return geometry.project(geometry.prox(x, x, 0.5, penalty))

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        program = jax.make_jaxpr(step)(geometry, penalty, np.ones(case.shape, jnp.bfloat16))
    assert program.out_avals[0].dtype == jnp.bfloat16
    slow = set(re.findall(r"= (sort|scatter|while|scan|eigh|svd)\b", str(program)))
    if case.symmetric or name == "Nuclear":
        assert slow <= {"eigh", "svd"}
    elif case.shape == LARGE or case.iterative:
        assert slow <= {"sort", "scan", "while"}
    else:
        assert not slow


def test_scalar_blocks():
    expected = {
        geo.Euclidean(): 3.0,
        geo.Box(-1.0, 1.0): 1.0,
        geo.NonNegative(): 3.0,
        geo.Ball(2.0): 2.0,
        geo.L1Ball(2.0): 2.0,
        geo.Simplex(): 1.0,
        geo.HalfSpace(2.0, 5.0): 2.5,
        geo.BoxSection(0.0, 2.0): 1.0,
        geo.Entropy(floor=0.1): 1.0,
        geo.UnnormalizedEntropy(): np.exp(2),
        geo.PNorm(1.5): 2.0,
        geo.Diagonal(4.0): 1.5,
    }
    steps = jax.jit(lambda sets: [each.prox(1.0, -3.0, 1.0, pen.L1(1.0)) for each in sets])
    assert_allclose(steps(list(expected)), list(expected.values()), rtol=1e-6)


def test_long_vectors_stay_on_the_simplex_and_keep_small_entries():
    x = np.r_[0.9, np.full(9_999, 0.1 / 9_999)].astype(np.float32)
    sets = [geo.Simplex(), geo.Entropy(), geo.Entropy(floor=1e-6), geo.BoxSection(0.0, 1.0)]
    for point, inside in jax.jit(lambda x: [(s.project(x), s.contains(x)) for s in sets])(x):
        assert inside
        assert_allclose(point, x, rtol=1e-4)


def test_entropy_recovers_a_weight_that_underflowed(optimized):
    entropy, grad, one = geo.Entropy(), jnp.array([500.0, 0.0]), jnp.ones(())

    @jax.jit
    def there_and_back(x):
        there = entropy.advance(entropy.encode(x), grad, one, None)
        return entropy.decode(there), entropy.decode(entropy.advance(there, -grad, one, None))

    assert_allclose(there_and_back(jnp.full(2, 0.5)), [[0, 1], [0.5, 0.5]], atol=1e-4)
    assert not jax.jit(entropy.contains)([0.0, 1.0])


def test_spectrahedron_restarts_from_a_point_that_rounds_to_singular(optimized):
    geometry, grad = geo.Spectrahedron(), 100 * np.random.default_rng(0).normal(size=(8, 8))

    @jax.jit
    def there_and_back(grad):
        there = geometry.prox(geometry.start(grad.shape), grad, 1.0)
        return geometry.contains(there), jnp.sum(grad * geometry.prox(there, -grad, 1.0))

    inside, value = there_and_back(grad)
    assert inside
    assert value == pytest.approx(np.linalg.eigvalsh(grad + grad.T)[-1] / 2, rel=1e-2)
    assert not jax.jit(geometry.contains)(np.diag([1.001, -0.001]))


def test_box_feasibility_is_judged_entry_by_entry():
    assert not jax.jit(geo.NonNegative().contains)([1e9, -1.0])


@pytest.mark.quick
def test_optax_projections_work_as_they_are():
    x, normal = jnp.array([1.0, 0.8, -1.0]), np.array([1.0, 2.0, 0.0])
    twins = [
        ("non_negative", (), geo.NonNegative()),
        ("box", (-0.5, 0.9), geo.Box(-0.5, 0.9)),
        ("simplex", (2.0,), geo.Simplex(2.0)),
        ("l1_ball", (), geo.L1Ball()),
        ("l2_ball", (0.5,), geo.Ball(0.5)),
        ("halfspace", (normal, 0.1), geo.HalfSpace(normal, 0.1)),
        ("hyperplane", (normal, 0.1), geo.Affine(normal, 0.1)),
    ]
    pairs = [
        (geo.Projection(getattr(optax.projections, f"projection_{name}"), args), twin)
        for name, args, twin in twins
    ]
    step = jax.jit(lambda pairs: [[s.prox(x, -x, 0.5, pen.Ridge(0.3)) for s in p] for p in pairs])
    for adapted, own in step(pairs):
        assert_allclose(adapted, own, atol=1e-6)


def test_affine_can_be_built_from_traced_values_and_for_each_block(x64):
    rng = np.random.default_rng(0)
    matrices, offsets, x = rng.normal(size=(2, 2, 4)), rng.normal(size=(2, 2)), rng.normal(size=4)
    expected = [x - np.linalg.pinv(a) @ (a @ x - b) for a, b in zip(matrices, offsets, strict=True)]
    traced = jax.jit(jax.vmap(lambda a, b: geo.Affine(a, b).project(x)))(matrices, offsets)
    stacked = jax.jit(jax.vmap(lambda each: each.project(x)))(geo.Affine(matrices, offsets))
    assert_allclose([traced, stacked], [expected] * 2, atol=1e-12)


def test_new_parameters_do_not_trace_again():
    traces = []

    @jax.jit
    def step(geometry, penalty):
        traces.append(None)
        return geometry.prox(3.0, 0.0, 1.0, penalty)

    assert (step(geo.Box(0, 1), pen.L1(1)), step(geo.Box(0, 9), pen.L1(0.5))) == (1, 2.5)
    assert len(traces) == 1


BAD_INPUT = {
    "Box upper - lower must be non-negative": lambda: geo.Box([0, 2], 1),
    "Box lower must be a number or -inf": lambda: geo.Box(np.nan, 1),
    "Box upper must be a number or inf": lambda: geo.Box(-np.inf, -np.inf),
    "lower and upper must broadcast": lambda: geo.Box([0, 0], [1, 1, 1]),
    "Box lower has shape": lambda: geo.Box([0, 0], 1).project([1, 2, 3]),
    "Ball radius has shape": lambda: geo.Ball([1, 2]).project([1, 2]),
    "Ball radius must be positive": lambda: geo.Ball(0),
    "L1Ball radius must be positive": lambda: geo.L1Ball(-1),
    "Simplex total must be positive": lambda: geo.Simplex(0),
    "Simplex needs a block with entries": lambda: geo.Simplex().project([]),
    "floor must be below total / block size": lambda: geo.Entropy(floor=0.5).check((3,), None),
    "None for no floor": lambda: geo.Entropy(floor=0),
    "None for no limit": lambda: geo.UnnormalizedEntropy(np.inf),
    "PNorm p must be above 1": lambda: geo.PNorm(1),
    "Diagonal metric must be positive": lambda: geo.Diagonal([1, 0]),
    "HalfSpace normal is zero": lambda: geo.HalfSpace([0, 0]).project([1, 1]),
    "total must be between 0 and 0.6": lambda: geo.BoxSection(0, 0.2).project([1, 1, 1]),
    "contradict each other": lambda: geo.Affine([[1, 1], [2, 2]], [1, 3]),
    "one entry for each of the 1 rows": lambda: geo.Affine([1, 1], [1, 3]),
    "one column for each entry": lambda: geo.Affine([1, 1]).project([1, 2, 3]),
    "None for the orthant": lambda: geo.Burg(0),
    "Sphere radius must be positive": lambda: geo.Sphere(0),
    "Sphere p must be 1 or 2": lambda: geo.Sphere(p=3),
    "max_nonzero must be at least 1": lambda: geo.SparseSimplex(0),
    "same positive total, got 2 and 3": lambda: geo.Transport().check((2, 3), None),
    "same positive total, got 0 and 0": lambda: geo.Transport(0, 0).check((2, 3), None),
    "Transport rows must be non-negative": lambda: geo.Transport([2, -1]),
    "Transport columns must be non-neg": lambda: geo.Transport(1, [3, -1], entropic=True),
    "Transport rows must have 3 entries": lambda: geo.Transport([1, 2]).check((3, 3), None),
    "Transport needs a matrix": lambda: geo.Transport().project([1, 2]),
    "Transport tolerance must be between": lambda: geo.Transport(tolerance=0.0),
    "Polyhedron is empty": lambda: geo.Polyhedron([[1], [-1]], [1e-9, -2e-9]),
    "is empty for block 1": lambda: geo.Polyhedron([[1], [-1]], [[1, 0], [1, -2]]),
    "inequalities and equations contradict": lambda: geo.Polyhedron(np.eye(2), 0, ([1, 1], 1)),
    "Polyhedron matrix must be finite": lambda: geo.Polyhedron([np.nan]),
    "Polyhedron matrix must have one column": lambda: geo.Polyhedron([1, 1]).project([1, 2, 3]),
    "equations have 3 columns": lambda: geo.Polyhedron([1, 1], 0, ([1, 1, 1], 1)),
    "equations must be a tuple": lambda: geo.Polyhedron([1, 1], 0, np.eye(2)),
    "PSD needs a square matrix": lambda: geo.PSD().project([1, 2]),
    "Nuclear needs a matrix": lambda: geo.Ball().check((3,), pen.Nuclear(1)),
    "ElasticNet l2 must be non-negative": lambda: pen.ElasticNet(1, -1),
    "L1 strength has shape": lambda: pen.L1([1, 2]).prox([1, 2, 3]),
    "L1 strength has one entry for each of": lambda: pen.L1((0.5, 0.2)).prox(([1, 1], [1, 1])),
    "Ridge strength has one entry for each": lambda: pen.Ridge((1, 2)).value(([1, 1], [1, 1])),
    "Ball has no exact prox with a ridge": lambda: geo.Ball().check((2,), pen.Ridge([1, 0])),
    "stepsize must be non-negative": lambda: pen.L1(1).prox([1], -1),
    "stepsize must be one number": lambda: geo.Ball().prox([1, 1], [1, 1], [1, 1]),
    "grad must have the shape of x": lambda: geo.Ball().prox([1, 1], [1], 1),
    "penalty must be a Penalty": lambda: geo.Euclidean().prox([1], [1], 1, 0.1),
    "x must be real": lambda: geo.Ball().project([1j]),
    "must return the shape of its input": lambda: geo.Projection(jnp.sum).project([1, 2]),
    "args must be a tuple": lambda: geo.Projection(jnp.minimum, 1.0),
    "Pass a factor as strength": lambda: pen.Prox(jnp.add, 0.1),
    "This Prox has no value": lambda: pen.Prox(jnp.add).value([1]),
}


@pytest.mark.quick
@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD_INPUT[message]()


def test_parameters_may_hold_a_value_for_each_block():
    sets = geo.Ball([1.0, 2.0]), geo.Box([[0.0], [1.0]], [[0.5], [4.0]]), geo.Simplex([1.0, 2.0])
    found = jax.jit(jax.vmap(lambda sets: [each.project([0.0, 3.0]) for each in sets]))(sets)
    assert_allclose(found, [[[0, 1], [0, 2]], [[0, 0.5], [1, 3]], [[0, 1], [0, 2]]], rtol=1e-6)
