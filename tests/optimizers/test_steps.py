"""The transformation's steps, against NumPy and against the native methods."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax import schedules
from sbmd_jax.geometry import Ball, Box, Entropy, Euclidean, Simplex, Spectrahedron
from sbmd_jax.penalties import L1, Ridge
from tests.optimizers.training import assert_close, descend, minimise, noise_like

KEY = jax.random.key(0)


def test_mixed_blocks_follow_the_native_method(x64):
    params = {
        "columns": jnp.full((4, 3), 0.25),
        "groups": jnp.array([0.5, 1.0, 0.0, 0.5, 0.0]),
        "layer": (jnp.zeros((2, 2)), jnp.zeros(2)),
        "matrix": jnp.eye(2) / 2,
    }
    layout = {
        "columns": sbmd.Slices(Entropy(), axis=1),
        "groups": sbmd.Groups([Entropy(), Simplex()], [[0, 3], [1, 2, 4]]),
        "layer": sbmd.Whole(Ball(0.5)),
        "matrix": Spectrahedron(),
    }
    rate, chances = lambda count: 10 / (20 + count.astype(float)), np.arange(1, 8) / 28
    optimizer = sbmd.block_mirror_descent(rate, layout, key=KEY, probabilities=chances)
    problem = sbmd.Problem(
        sbmd.Blocks.from_tree(params, layout),
        grad=lambda x, noise: jax.tree.map(jnp.add, x, noise),
    )
    method = sbmd.nonsmooth(problem, stepsize=rate)

    def step(carry, noise):
        params, state, native = carry
        block = sbmd.next_block(state)
        updates, state = optimizer.update(jax.tree.map(jnp.add, params, noise), state, params)
        params, native = optax.apply_updates(params, updates), method.update(native, block, noise)
        return (params, state, native), (block, params, method.iterate(native))

    @jax.jit
    def both(params):
        start = (params, optimizer.init(params), method.init(KEY, 60, params))
        (params, state, native), path = jax.lax.scan(step, start, noise_like(params, 60))
        return *path, sbmd.averaged_params(state, params), method.output(native)

    drawn, ours, theirs, mean, output = both(params)
    assert len(set(drawn.tolist())) == 7
    assert_close((ours, mean), (theirs, output), 1e-12)


CONSTANTS = {
    "M": np.array([1.0, 2.0, 3.0]),
    "L": np.array([1.0, 2.0, 1.5]),
    "sigma": 0.7,
    "mu": 0.9,
}
M, L, SIGMA, MU = CONSTANTS.values()
RULES = {
    "2.2a": (sbmd.nonsmooth, {}, lambda: schedules.nonsmooth(3, 40, M=M, D=1.0)),
    "2.2b": (sbmd.nonsmooth, {"distance": 2}, lambda: schedules.nonsmooth(3, 40, M=M, distance=2)),
    "anytime": (sbmd.nonsmooth, {"rule": "anytime"}, lambda: schedules.nonsmooth(3, M=M, D=1.0)),
    "2.5": (sbmd.strongly_convex, {}, lambda: schedules.strongly_convex(3, mu=MU)),
    "3.2": (
        sbmd.composite,
        {"distance": 0.5},
        lambda: schedules.composite(3, 40, L=L, sigma=SIGMA, distance=0.5),
    ),
    "3.2 anytime": (
        sbmd.composite,
        {"distance": 1.0, "rule": "anytime"},
        lambda: schedules.composite(3, L=L, sigma=SIGMA),
    ),
    "3.4": (
        sbmd.strongly_convex_composite,
        {},
        lambda: schedules.strongly_convex_composite(3, L=L, mu=MU),
    ),
    "3.1": (sbmd.composite, {"stepsize": 0.1}, lambda: 0.1),
}


@pytest.mark.quick_cases("2.2a")
@pytest.mark.parametrize("name", RULES)
def test_each_rule_gives_the_native_iterate_and_output(name, x64):
    variant, options, rate = RULES[name]
    penalty = L1(0.2) if name.startswith("3") else None
    blocks, constants = sbmd.Blocks(Box(-1.0, 1.0), 3, 2), sbmd.Constants(**CONSTANTS)
    problem = sbmd.Problem(blocks, grad=jnp.add, constants=constants, penalty=penalty)
    method = variant(problem, **options)
    optimizer = sbmd.block_mirror_descent(rate(), blocks, key=KEY, penalty=penalty)

    def step(carry, inputs):
        (x, state, native), (key, noise) = carry, inputs
        updates, state = optimizer.update(x + noise, state, x, block_key=key)
        return (x + updates, state, method.step(native, key, noise)), None

    @jax.jit
    def both(x):
        inputs = jax.random.split(KEY, 40), noise_like(x, 40)
        start = (x, optimizer.init(x), method.init(KEY, 40))
        (x, state, native), _ = jax.lax.scan(step, start, inputs)
        return (x, sbmd.averaged_params(state, x)), (method.iterate(native), method.output(native))

    assert_close(*both(jnp.zeros((3, 2))), 1e-12)


def test_the_schedules_are_the_papers_formulas():
    k, D = np.arange(1.0, 6), np.array([1.0, 4.0, 9.0])
    norm, sigma = np.linalg.norm(M), SIGMA * 3**0.5
    for schedule, steps in [
        (schedules.nonsmooth(3, 50, M=M, D=D), 0.2 * 6 / norm),
        (schedules.nonsmooth(3, 50, M=M, distance=2.0), (6 / 50) ** 0.5 * 2 / norm),
        (schedules.nonsmooth(3, M=M, D=D), 6 / norm / (k**0.5 + (k - 1) ** 0.5)),
        (schedules.strongly_convex(3, mu=MU, Q=2.0), 12 / (MU * (k + 1))),
        (schedules.composite(3, 300, L=L, sigma=SIGMA), 0.1 / sigma),
        (schedules.composite(3, 300, L=L, sigma=0.0), 0.25),
        (schedules.strongly_convex_composite(3, L=L, mu=MU, Q=2.0), 12 / (MU * (k + 53))),
        (schedules.nonconvex(3, 10, L=L), 0.5),
    ]:
        np.testing.assert_allclose(schedule(np.arange(5)), np.broadcast_to(steps, 5), rtol=1e-6)
    assert schedules.strongly_convex(1, mu=1.0)(jnp.int32(2**31 - 1)) > 0


def test_the_nonconvex_rule_outputs_a_uniformly_drawn_iterate():
    rate = schedules.nonconvex(1, 4, L=1.0)

    def output(key):
        optimizer = sbmd.block_mirror_descent(rate, Euclidean(), key=key)
        x, state, _ = descend(optimizer, jnp.zeros(()), -jnp.ones(4))
        return sbmd.averaged_params(state, x)

    values, counts = np.unique(jax.jit(jax.vmap(output))(jnp.arange(2000)), return_counts=True)
    assert values.tolist() == [0, 1, 2, 3]
    assert abs(counts - 500).max() < 80


def test_moving_all_blocks_is_mirror_descent_and_proximal_sgd(x64):
    params = {"rows": jnp.full((3, 4), 0.25), "weights": jnp.zeros(5)}
    optimizer = sbmd.block_mirror_descent(
        0.3,
        Euclidean(),
        key=KEY,
        blocks={"rows": sbmd.Slices(Entropy()), "weights": None},
        penalty=L1(1.0),
        averaging="linear",
        order="all",
    )
    grads = noise_like(params, 12)
    found, state, _ = descend(optimizer, params, grads)
    rows, weights, reached = np.full((3, 4), 0.25), np.zeros(5), []
    for row_grad, weight_grad in zip(*grads.values(), strict=True):
        rows = rows * np.exp(-0.3 * row_grad)
        rows /= rows.sum(axis=1, keepdims=True)
        weights = weights - 0.3 * weight_grad
        weights = np.sign(weights) * np.maximum(abs(weights) - 0.3, 0)
        reached.append(weights)
    assert_close(found, {"rows": rows, "weights": weights}, 1e-12)
    assert (weights == 0).any() and np.array_equal(found["weights"] == 0, weights == 0)
    mean = np.average(reached, 0, np.arange(1, 13))
    assert_close(sbmd.averaged_params(state, found)["weights"], mean, 1e-12)


@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ({}, [1 / 3] * 3),
        ({"probabilities": [0.1, 0.2, 0.7]}, [0.1, 0.2, 0.7]),
        ({"order": "shuffled"}, None),
    ],
)
def test_one_block_moves_at_a_time_as_often_as_asked(options, shares):
    optimizer = sbmd.block_mirror_descent(1.0, sbmd.Slices(Euclidean()), key=KEY, **options)
    moved = np.array(descend(optimizer, jnp.zeros(3), jnp.ones((6000, 3)))[2]) != 0
    assert (moved.sum(axis=1) == 1).all()
    if shares is None:
        assert (moved.reshape(-1, 3, 3).sum(axis=1) == 1).all()
    else:
        np.testing.assert_allclose(moved.mean(axis=0), shares, atol=0.025)


@pytest.mark.parametrize(("averaging", "mean"), [("uniform", 1.5), (lambda count: count >= 2, 2.5)])
def test_other_weights(averaging, mean):
    rate = optax.piecewise_constant_schedule(1.0, {3: 7.0})
    optimizer = sbmd.block_mirror_descent(rate, Euclidean(), key=KEY, averaging=averaging)
    x, state, _ = descend(optimizer, jnp.zeros(()), -jnp.ones(4))
    assert (x, sbmd.averaged_params(state, x)) == (10, mean)


@pytest.mark.quick
def test_the_average_outlasts_float32(optimized):
    """A plain float32 sum is 2% off by here."""
    optimizer = sbmd.block_mirror_descent(0.1, Euclidean(), key=KEY, order="all")
    x, state = minimise(optimizer, jnp.float32(1.3), lambda x: 0 * x, 2_000_000)
    assert sbmd.averaged_params(state, x) == pytest.approx(1.3, rel=1e-6)


def test_derivatives_in_the_rate_and_the_penalty_match_finite_differences(x64):
    layout = [sbmd.Slices(Entropy()), Euclidean()]
    params = [jnp.full((2, 3), 1 / 3), jnp.ones(2)]

    @jax.jit
    def outcome(settings):
        optimizer = sbmd.block_mirror_descent(settings[0], layout, key=1, penalty=L1(settings[1]))
        x, state, _ = descend(optimizer, params, noise_like(params, 12))
        return sum((leaf**2).sum() for leaf in sbmd.averaged_params(state, x))

    at = np.array([0.2, 0.3])
    differences = [(outcome(at + h) - outcome(at - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert min(map(abs, differences)) > 0.01
    np.testing.assert_allclose(jax.jit(jax.grad(outcome))(at), differences, rtol=1e-6)


def test_run_takes_the_same_path_through_the_adapter():
    blocks = sbmd.Blocks(Entropy(), 4, 3)
    problem = sbmd.Problem(blocks, grad=jnp.add, sample=lambda key: jax.random.normal(key, (4, 3)))
    optimizer = sbmd.block_mirror_descent(0.1, blocks, key=123, averaging=False)
    wrapped = sbmd.from_optax(optimizer, problem, averaging=True)
    native = sbmd.nonsmooth(problem, stepsize=0.1)
    assert_close(*jax.jit(lambda: [sbmd.run(method, KEY, 50).x for method in (wrapped, native)])())


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        (sbmd.Whole(Euclidean()), [[-0.5, 0], [-0.5, 0]]),
        (sbmd.Slices(Euclidean()), [[-0.5, -0.5], [0, 0]]),  # one strength for each block
        (sbmd.Slices(Euclidean(), size=2), [[-0.5, 0], [-0.5, 0]]),
    ],
)
def test_a_ridge_vector_is_for_the_blocks_if_it_fits_them_and_else_for_the_entries(
    layout, expected
):
    optimizer = sbmd.block_mirror_descent(1.0, layout, key=0, penalty=Ridge([1, 0]), order="all")
    assert_close(descend(optimizer, np.ones((2, 2)), np.zeros((1, 2, 2)))[2][0], np.array(expected))


@pytest.mark.parametrize(
    "geometry", [Simplex(np.arange(1.0, 7)), Box(0.0, np.arange(6.0)[:, None])]
)
def test_slices_along_two_axes_are_the_rows_of_the_reshaped_leaf(geometry):
    def run(layout, reshape):
        optimizer = sbmd.block_adam(0.5, layout, key=0, hold=2, averaging=False)
        start = optimizer.project(reshape(np.ones((1, 6, 4)))[0])
        return descend(optimizer, start, reshape(noise_like(np.ones((6, 4)), 30)))[0]

    def crossed(rows):
        return np.asarray(rows).reshape(-1, 3, 2, 4).transpose(0, 2, 3, 1)

    rows = run(sbmd.Slices(geometry), lambda rows: rows)
    assert_close(run(sbmd.Slices(geometry, axis=(-1, 0)), crossed), crossed(rows)[0])
