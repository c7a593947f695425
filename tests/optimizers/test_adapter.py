"""`from_optax`, against NumPy loops, closed forms and cvxpy."""

import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax import geometry, penalties

KEY = jax.random.key(0)
TARGET = np.array([[2.0, 0.5, -0.1], [-3.0, 0.7, 0.2]], np.float32)


def quadratic(**options):
    blocks = sbmd.Blocks(geometry.Box(-1.0, 1.0), 2, 3)

    def loss(x, batch):
        return ((x - TARGET - (0 if batch is None else batch)) ** 2).sum() / 2

    return sbmd.Problem(blocks, loss=loss, **options)


@pytest.mark.quick
def test_proximal_momentum_matches_numpy(x64):
    problem = quadratic(penalty=penalties.L1(0.3))
    options = {"prox_stepsize": 0.1, "averaging": "linear", "batch_size": 4}
    method = sbmd.from_optax(lambda horizon: optax.sgd(2 / horizon, 0.5), problem, **options)
    batches = np.random.default_rng(0).normal(size=(20, 4, 2, 3))
    result = sbmd.run(method, KEY, 20, batches=batches)

    x, velocity, visited = np.zeros((2, 3)), 0, []
    for batch in batches:
        visited.append(x)
        velocity = 0.5 * velocity + x - TARGET - batch.mean(axis=0)
        x = x - 0.1 * velocity
        x = np.clip(np.sign(x) * np.maximum(abs(x) - 0.03, 0), -1, 1)
    np.testing.assert_allclose(method.iterate(result.state), x, atol=1e-12)
    np.testing.assert_allclose(result.x, np.average(visited, 0, np.arange(1, 21)), atol=1e-12)


def test_a_penalty_acts_by_its_subgradient_by_default():
    method = sbmd.from_optax(optax.adam(0.002), quadratic(penalty=penalties.L1(0.3)))
    expected = [[1, 0.2, 0], [-1, 0.4, 0]]
    np.testing.assert_allclose(sbmd.run(method, KEY, 3000).x, expected, atol=5e-3)


def test_a_line_search_gets_the_values_that_it_needs():
    blocks = sbmd.Blocks(geometry.Euclidean(), 2, 3)
    problem = sbmd.Problem(
        blocks,
        block_grad=lambda x, i, batch: 50 * (x[i] - jnp.asarray(TARGET)[i]),
        objective=lambda x: 25 * ((x - TARGET) ** 2).sum(),
    )
    optimizer = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(30))
    result = sbmd.run(sbmd.from_optax(optimizer, problem), KEY, 200)
    np.testing.assert_allclose(result.x, TARGET, atol=1e-3)


def test_a_polyak_step_gets_the_loss_of_the_row_that_gave_its_gradient():
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(100, 20)), rng.normal(size=20)
    problem = sbmd.models.lasso(rows, rows @ weights, l1=0.0, intercept=False, sampled=True)
    x = sbmd.run(sbmd.from_optax(optax.polyak_sgd(), problem), KEY, 1000).x
    assert np.mean((rows @ (np.ravel(x)[:20] - weights)) ** 2) / 2 < 1e-6


def test_values_that_do_not_belong_to_the_gradient_get_a_warning(recwarn):
    problem = sbmd.models.noisy_l1(num_blocks=2)
    sbmd.from_optax(optax.adam(0.1), problem)
    assert not recwarn
    with pytest.warns(UserWarning, match="exact objective beside a noisy gradient"):
        sbmd.from_optax(optax.polyak_sgd(), problem)


class PlainStep(sbmd.Rule):
    def schedule(self, shared, k):
        return sbmd.Step(0.1), shared


CHAIN = sbmd.Chain(jax.random.normal, lambda z, draw: 0.9 * z + draw)


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        ({"num_samples": 5}, {"samples": "shuffled", "batch_size": 2}),
        ({"sample": jax.random.normal, "chain": CHAIN}, {}),
    ],
)
def test_epochs_and_chains_give_it_the_samples_of_a_native_method(noise, options):
    blocks = sbmd.Blocks(geometry.Euclidean(), 1, 1)
    problem = sbmd.Problem(blocks, grad=jnp.subtract, **noise)
    native = sbmd.from_rule(PlainStep(), problem, **options)
    methods = native, sbmd.from_optax(optax.sgd(0.1), problem, **options)
    points = jax.jit(lambda: [m.iterate(sbmd.run(m, KEY, 12).state) for m in methods])()
    np.testing.assert_allclose(*points, rtol=1e-5)


def test_the_optimizers_own_noise_follows_the_runs_key():
    method = sbmd.from_optax(optax.noisy_sgd(0.1, eta=1.0, key=0), quadratic())
    first, again, other = (sbmd.run(method, seed, 5).x for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert abs(first - other).max() > 1e-3


def test_an_infinite_update_is_reported_though_the_box_hides_it():
    result = sbmd.run(sbmd.from_optax(optax.sgd(3e38), quadratic()), KEY, 3)
    assert result.status == "diverged"
    leaves = sbmd.Blocks.from_tree([np.zeros(1, np.float32)] * 17, geometry.Box(-1.0, 1.0))
    problem = sbmd.Problem(leaves, loss=lambda x, _: 9 * x[16].sum())
    assert sbmd.run(sbmd.from_optax(optax.sgd(3e38), problem), KEY, 3).status == "diverged"


WEIGHTS = np.array([0.1, 0.6, 0.0, 0.3])


@pytest.mark.parametrize(
    ("space", "constraints"),
    [
        (geometry.Entropy(2.0), lambda u: [u >= 0, sum(u) == 2]),
        (geometry.Entropy(floor=0.1), lambda u: [u >= 0.1, sum(u) == 1]),
        (geometry.UnnormalizedEntropy(), lambda u: [u >= 0]),
        (geometry.UnnormalizedEntropy(1.0), lambda u: [u >= 0, sum(u) <= 1]),
        (geometry.Diagonal([1.0, 2.0, 3.0, 4.0], upper=1.0), lambda u: [u <= 1]),
        (geometry.PNorm(1.5), lambda u: []),
    ],
)
def test_mirror_geometries_get_the_euclidean_prox(space, constraints):
    x, u = np.array([1.5, 0.9, -0.4, 0.1], np.float32), cp.Variable(4)
    objective = cp.sum_squares(u - x) / 2 + 0.5 * WEIGHTS @ cp.abs(u)
    cp.Problem(cp.Minimize(objective), constraints(u)).solve(solver=cp.CLARABEL)
    found = jax.jit(type(space).nearest)(space, x, jnp.float32(0.5), penalties.L1(WEIGHTS))
    np.testing.assert_allclose(found, u.value, atol=1e-5)


def test_the_spectrahedron_gets_its_nearest_point():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    x, expected = (rotation * values @ rotation.T for values in ([1, 0.8, -1], [0.6, 0.4, 0]))
    found = jax.jit(geometry.Spectrahedron().nearest)(x, jnp.float32(0), None)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.quick
def test_bad_input_is_refused():
    adam = optax.adam(0.1)
    with pytest.raises(TypeError, match="optimizer must be"):
        sbmd.from_optax(quadratic(), quadratic())
    with pytest.raises(TypeError, match="problem must be"):
        sbmd.from_optax(adam, adam)
    with pytest.raises(ValueError, match="averaging must be"):
        sbmd.from_optax(adam, quadratic(), averaging="mean")
    ball = sbmd.Problem(sbmd.Blocks(geometry.PNorm(1.5, 1.0), 1, 2), grad=lambda x, _: x)
    with pytest.raises(ValueError, match=r"nearest point.*PNorm"):
        sbmd.from_optax(adam, ball)
    free, prox = sbmd.Blocks(geometry.Euclidean(), 1, 2), penalties.Prox(lambda x, scale: x)
    with pytest.raises(ValueError, match="Pass prox_stepsize"):
        sbmd.from_optax(adam, sbmd.Problem(free, grad=lambda x, _: x, penalty=prox))
    method = sbmd.from_optax(adam, quadratic())
    with pytest.raises(ValueError, match="x0 is outside"):
        method.init(KEY, 10, TARGET)
    with pytest.raises(ValueError, match="x0 is outside"):
        sbmd.run(method, KEY, 10, x0=TARGET)
    with pytest.raises(sbmd.NoBoundError):
        method.bound(10)


def test_study_and_rare_event_accept_it():
    """SGD at rate 1 lands on each noise, so the mean of 0 and 19 of them is normal."""
    problem = sbmd.Problem(
        sbmd.Blocks(geometry.Euclidean(), 1, 1),
        grad=jnp.subtract,
        sample=lambda key: jax.random.normal(key, (1, 1)),
        objective=lambda x: (x**2).sum() / 2,
        optimum=0.0,
    )
    method = sbmd.from_optax(optax.sgd(1.0), problem, averaging=True)
    variance, errors = 19 / 400, sbmd.study(method, KEY, 4000, 20).errors
    assert np.mean(errors) == pytest.approx(variance / 2, rel=0.08)
    tail = sbmd.rare_event(method, KEY, 20, threshold=8 * variance)
    assert 0.5 < tail.probability / math.erfc(8**0.5) < 2


def test_an_uncalled_optimizer_does_not_get_the_horizon_as_its_rate():
    with pytest.raises(TypeError, match=r"optax\.sgd.*Call it"):
        sbmd.from_optax(optax.sgd, quadratic())
