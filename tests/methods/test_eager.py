"""Each variant against eager NumPy, in float64, after every step."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.geometry import Ball, Box, Entropy, Euclidean, Simplex
from sbmd_jax.penalties import L1, GroupL2
from tests.methods import eager
from tests.problems import updates

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("x64")]

B, SIZE, N = 4, 3, 300
RANDOM = np.random.default_rng(0)
FACTOR = RANDOM.normal(size=(B * SIZE, B * SIZE)) / 4
HESSIAN = FACTOR @ FACTOR.T + np.eye(B * SIZE) / 2
LINEAR = RANDOM.normal(size=(B, SIZE))
BLOCKS, NOISE = RANDOM.integers(B, size=N), RANDOM.normal(size=(N, SIZE))
RADII, WIDE = np.array([0.2, 0.5, 1.0, 2.0]), np.full(B, np.inf)
M, L, SIGMA = np.array([3.0, 4.0, 5.0, 6.0]), np.array([2.0, 2.6, 1.5, 2.2]), 1.7
MU, K = 0.45, np.arange(1, N + 2)
DECAYING = 0.19 / np.sqrt(1 + (K - 1) / 20)


def decaying(count):
    return 0.19 / jnp.sqrt(1 + count / 20)


def gradient(x, batch):
    return (HESSIAN @ x.ravel()).reshape(B, SIZE) - LINEAR + batch


def problem(geometry, penalty=None, num_blocks=B):
    return sbmd.Problem(
        sbmd.Blocks(geometry, num_blocks, SIZE),
        block_grad=lambda x, i, batch: gradient(x, batch)[i],
        sample=lambda key: jax.random.normal(key, (SIZE,)),
        constants=sbmd.Constants(M=M, L=L, sigma=SIGMA, mu=MU),
        penalty=penalty,
    )


def boxes(penalty=None):
    corner = np.outer(RADII, np.ones(SIZE))
    return problem(Box(-corner, corner), penalty)


def follow(method, prox, steps, key=0):
    """The eager path, after checking the iterates against it, and the method's outputs."""
    state = method.init(jax.random.key(key), N)
    steps = np.broadcast_to(steps, N + 1)
    path = eager.trajectory(method.iterate(state), gradient, prox, steps, BLOCKS, NOISE)
    state, (iterates, outputs) = updates(method, state, BLOCKS, NOISE)
    assert state.code == 0
    assert_allclose(iterates, path[1:], rtol=0, atol=1e-10)
    return path, steps, outputs


def cor_2_2a(D):
    return np.sqrt(2 / N) * np.sqrt(D * np.ones(B)).sum() / np.linalg.norm(M)


ALGORITHM_1 = {
    "2.2a, boxes": (
        lambda: sbmd.nonsmooth(boxes()),
        eager.box(RADII),
        cor_2_2a(SIZE * RADII**2 / 2),
        0,
    ),
    "2.2a, ball": (lambda: sbmd.nonsmooth(problem(Ball(0.5))), eager.ball(0.5), cor_2_2a(1 / 8), 0),
    "2.2a, simplex": (
        lambda: sbmd.nonsmooth(problem(Simplex())),
        eager.simplex,
        cor_2_2a((1 - 1 / SIZE) / 2),
        0,
    ),
    "2.2a, entropy": (
        lambda: sbmd.nonsmooth(problem(Entropy())),
        eager.entropy,
        cor_2_2a(np.log(SIZE)),
        0,
    ),
    "2.2b": (
        lambda: sbmd.nonsmooth(problem(Euclidean()), distance=1.5),
        eager.box(WIDE),
        np.sqrt(2 * B / N) * 1.5 / np.linalg.norm(M),
        0,
    ),
    "2.1": (lambda: sbmd.nonsmooth(boxes(), stepsize=decaying), eager.box(RADII), DECAYING, 0),
    "2.1, optax": (
        lambda: sbmd.nonsmooth(boxes(), stepsize=optax.piecewise_constant_schedule(0.25, {9: 0.5})),
        eager.box(RADII),
        np.where(K <= 9, 0.25, 0.125),
        0,
    ),
    "2.5": (lambda: sbmd.strongly_convex(boxes()), eager.box(RADII), 2 * B / MU / (K + 1), MU / B),
    "2.4": (
        lambda: sbmd.strongly_convex(boxes(), stepsize=decaying),
        eager.box(RADII),
        DECAYING,
        MU / B,
    ),
    "2.4, geometric weights": (
        lambda: sbmd.strongly_convex(boxes(), stepsize=0.5),
        eager.box(RADII),
        0.5,
        MU / B,
    ),
}


@pytest.mark.parametrize("name", ALGORITHM_1)
def test_algorithm_1(name):
    build, prox, steps, decay = ALGORITHM_1[name]
    path, steps, outputs = follow(build(), prox, steps)
    assert_allclose(outputs, eager.algorithm_1(path, steps, decay), rtol=0, atol=1e-10)


ALGORITHM_2 = {
    "3.2, noise sets the step": (
        lambda: sbmd.composite(boxes(L1(0.3)), distance=0.8),
        eager.box(RADII, 0.3),
        0.8 * np.sqrt(B / N) / (SIGMA * B**0.5),
        0,
    ),
    "3.2, L sets the step": (
        lambda: sbmd.composite(problem(Ball(0.5), GroupL2(0.3)), distance=100.0),
        eager.ball(0.5, 0.3),
        1 / (2 * L.max()),
        0,
    ),
    "3.1": (
        lambda: sbmd.composite(problem(Entropy()), stepsize=decaying),
        eager.entropy,
        DECAYING,
        0,
    ),
    "3.4": (
        lambda: sbmd.strongly_convex_composite(boxes(L1(0.3))),
        eager.box(RADII, 0.3),
        2 * B / MU / (K + np.floor(4 * B * L.max() / MU)),
        MU / B,
    ),
    "3.3": (
        lambda: sbmd.strongly_convex_composite(boxes(L1(0.3)), stepsize=decaying),
        eager.box(RADII, 0.3),
        DECAYING,
        MU / B,
    ),
}


@pytest.mark.parametrize("name", ALGORITHM_2)
def test_algorithm_2(name):
    build, prox, steps, decay = ALGORITHM_2[name]
    path, steps, outputs = follow(build(), prox, steps)
    assert_allclose(outputs, eager.algorithm_2(path, steps, decay), rtol=0, atol=1e-10)


@pytest.mark.parametrize(("stepsize", "steps"), [(None, 1 / L.max()), (decaying, DECAYING)])
def test_algorithm_3_returns_the_iterate_of_its_drawn_step(stepsize, steps):
    method = sbmd.nonconvex(boxes(L1(0.3)), stepsize=stepsize)
    stops = []
    for key in range(3):
        path, _, outputs = follow(method, eager.box(RADII, 0.3), steps, key)
        stop = int(method.init(jax.random.key(key), N).clock)
        expected = path[np.minimum(np.arange(1, N + 1), stop - 1)]
        assert_allclose(outputs, expected, rtol=0, atol=1e-10)
        stops.append(stop)
    assert len(set(stops)) == 3


def test_algorithm_3_measures_the_squared_projected_gradient():
    smooth = sbmd.Problem(
        boxes().blocks,
        loss=lambda x, _: x.ravel() @ HESSIAN @ x.ravel() / 2 - (LINEAR * x).sum(),
        constants=sbmd.Constants(L=L),
        penalty=L1(0.3),
    )
    method, step = sbmd.nonconvex(smooth), 1 / L.max()
    state, _ = updates(method, method.init(jax.random.key(0), 10), BLOCKS[:10], None)
    x, prox = np.asarray(method.output(state)), eager.box(RADII, 0.3)
    moved = [prox(i, x[i], gradient(x, 0)[i], step) for i in range(B)]
    assert_allclose(method.error(state), (((x - moved) / step) ** 2).sum(), rtol=1e-10)


def test_a_mini_batch_steps_along_the_mean_gradient():
    method = sbmd.nonconvex(boxes(), batch_size=5)
    batches = RANDOM.normal(size=(N, 5, SIZE))
    state = method.init(jax.random.key(0), N)
    steps = np.full(N, 1 / L.max())
    path = eager.trajectory(0 * LINEAR, gradient, eager.box(RADII), steps, BLOCKS, batches.mean(1))
    assert_allclose(updates(method, state, BLOCKS, batches)[1][0], path[1:], rtol=0, atol=1e-10)
    assert len(np.unique(method.sample(jax.random.key(0)))) == 5 * SIZE


def test_one_block_is_plain_mirror_descent():
    costs = RANDOM.normal(size=(N, 7))
    online = sbmd.Problem(sbmd.Blocks(Entropy(), 1, 7), loss=lambda x, cost: x[0] @ cost)
    result = sbmd.run(sbmd.nonsmooth(online, stepsize=0.1), 0, N, batches=costs)
    hedge = np.exp(-0.1 * (np.cumsum(costs, axis=0) - costs))
    hedge /= hedge.sum(axis=1, keepdims=True)
    assert_allclose(result.x[0], hedge.mean(axis=0), rtol=0, atol=1e-10)
