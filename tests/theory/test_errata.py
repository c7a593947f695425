"""The counterexamples of docs/errata.md, under its numbers.

Each shows that the preprint's claim fails and that the library's holds. Where the library can
run the example it does; NumPy runs what the library refuses to do.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.geometry import Box, Entropy, Euclidean, Geometry, GeometryConstants, NonNegative
from tests.theory.problems import coin

pytestmark = pytest.mark.usefixtures("x64")


def _value(slope, curvature, x):
    return jnp.sum(slope * x + curvature * x**2 / 2)


def _gradient(slope, curvature, noise, x, i, batch):
    return slope + curvature * x[i] + noise * batch


def parabola(geometry, solution, slope=0.0, curvature=0.0, noise=0.0, b=1, penalty=None, **known):
    """`slope x + curvature x^2 / 2` in each block, whose gradient errs by `+-noise`."""
    return sbmd.Problem(
        sbmd.Blocks(geometry, b, 1),
        block_grad=Partial(_gradient, slope, curvature, noise),
        sample=coin,
        objective=Partial(_value, slope, curvature),
        solution=np.full((b, 1), solution),
        penalty=penalty,
        constants=sbmd.Constants(**known),
    )


@jax.jit
def _errors(method, coins, x0):
    def one(seed, coins):
        state = method.init(seed, len(coins), x0)
        return method.error(
            jax.lax.scan(lambda s, c: (method.update(s, 0, c), None), state, coins)[0]
        )

    return jax.vmap(one)(jnp.arange(len(coins)), coins)


def errors(method, num_steps, start=0.0, num_seeds=1):
    """The errors of runs on a problem with one block."""
    coins = np.random.default_rng(0).choice([-1.0, 1.0], (num_seeds, num_steps))
    return np.asarray(_errors(method, coins, np.full((1, 1), start)))


class Steep(Geometry):
    """The line with its usual norm and the mirror map `Q x^2 / 2`."""

    Q: float = sbmd.geometry.parameter()

    def project(self, x):
        return x

    def advance(self, z, grad, stepsize, penalty):
        return z - stepsize * grad / self.Q

    def divergence(self, center, x):
        return self.Q * jnp.sum((x - center) ** 2) / 2

    def constants(self, shape):
        return GeometryConstants(jnp.inf, self.Q, jnp.inf, jnp.inf)


def test_1_D_has_no_square_root():
    problem = parabola(Box(-100.0, 100.0), -100.0, slope=1.0, M=1.0)
    printed = np.sqrt(2 / 100 * np.sqrt(5000))  # With M = 1 this is both the step and the bound.
    (error,) = errors(sbmd.nonsmooth(problem, stepsize=printed), 100)
    assert_allclose([error, printed], [42.6, 1.19], rtol=0.005)
    method = sbmd.nonsmooth(problem)
    assert errors(method, 100) <= method.bound(100)


def test_2_corollary_2_2a_needs_a_centred_start():
    method = sbmd.nonsmooth(parabola(Box(-1.0, 1.0), -1.0, slope=1.0, M=1.0))
    (error,) = errors(method, 100, start=1.0)
    assert_allclose([error, method.bound(100)], [0.21, 0.1])
    assert error <= method.bound(100, np.ones((1, 1)))


def test_3_the_divergence_is_centred_at_the_old_point():
    entropy, old, grad = Entropy(), jnp.array([0.001, 0.999]), np.array([-1.0, 1.0])
    corner = jnp.array([0.0, 1.0])
    allowed = entropy.divergence(old, corner) + grad @ (corner - old) + 1 / 2
    grid = np.linspace(1e-6, 1 - 1e-6, 100_000)
    points = np.stack([grid, 1 - grid], axis=1)
    printed = points[np.argmin(points @ grad - np.log(points) @ np.asarray(old))]
    assert_allclose([-np.log(printed[1]), allowed], [0.695, 0.503], atol=1e-3)
    assert entropy.divergence(entropy.prox(old, grad, 1.0), corner) <= allowed


def test_4_the_penalty_is_taken_at_the_new_point():
    options = {"slope": -1.0, "curvature": 1.0, "L": 1.0, "sigma": 0.0}
    problem = parabola(Euclidean(), 0.0, penalty=sbmd.penalties.L1(1.0), **options)
    method = sbmd.composite(problem)
    assert errors(method, 100) == method.bound(100) == 0
    printed = np.mean(1 - 0.5 ** np.arange(1, 101))  # A constant penalty leaves gradient descent.
    assert_allclose(problem.error(np.full((1, 1), printed)), 0.49, atol=1e-3)


@pytest.mark.parametrize("part", ["a", "b"])
def test_5_and_6_the_tail_term_is_not_squared(part):
    c, N, level, D = 1e-8, 12_000, 4, 0.5
    mu, step, allowed = 1e-6 * c * (part == "b"), 1e-4 / c, np.exp(-16 / 3) + np.exp(-4)
    M = 2 * c + mu
    problem = parabola(Box(-1.0, 1.0), -1.0, c, mu, c, M=M, mu=mu or None, light_tails=True)
    method = (sbmd.strongly_convex if mu else sbmd.nonsmooth)(problem, stepsize=step)
    found, weights = errors(method, N, num_seeds=200), step / (1 - step * mu) ** np.arange(N)
    noise = (1 + level) * step * weights.sum() + 32 * level * D * np.linalg.norm(weights)
    printed = [((1 - step * mu) * D + M**2 * noise) / weights.sum()]
    if part == "a":  # Cor 2.7a, whose free parameter gives the same step.
        distance = step * M * np.sqrt(N / 2)
        mean = M * (2 * (1 + level) * distance + D / distance) / np.sqrt(2)
        printed.append((mean + 32 * level * M**2 * D / distance) / np.sqrt(N))
    assert all(0.25 < np.mean(found >= bound) < 0.4 for bound in printed)
    assert np.mean(found > method.tail_bound(N, allowed)) <= allowed < 0.024


def test_7_corollary_2_7b_has_the_wrong_units():
    def bounds(c):
        problem = parabola(Box(-1.0, 1.0), 0.0, curvature=c, M=c, mu=c, light_tails=True)
        printed = 4 * 5 * c / 101 + 64 * 4 * c**2 * 0.5 / np.sqrt(300)
        return printed, sbmd.strongly_convex(problem).tail_bound(100, 0.023, theorem="cor2.7b")

    printed, corrected = np.divide(bounds(1000.0), bounds(1.0))
    assert printed > 900_000 and corrected == pytest.approx(1000)


def test_8_entropy_has_no_finite_Q():
    half = jnp.full(2, 0.5)
    found = [Entropy().divergence(jnp.array([eps, 1 - eps]), half) for eps in (1e-6, 1e-60)]
    assert_allclose(found, [6.2, 68.4], atol=0.05)
    problem = sbmd.Problem(sbmd.Blocks(Entropy(), 1, 2), loss=lambda x, _: jnp.sum(x**2))
    with pytest.raises(ValueError, match="finite Q"):
        sbmd.strongly_convex(problem)


def test_9_the_other_blocks_add_to_the_gradient():
    b, L, D = 10, 1.0, 0.5
    squared = jax.grad(lambda x: x.sum() ** 2 / 2)(jnp.ones(b))[0] ** 2
    assert 8 * L**2 * D < squared == 100 <= 8 * L * (b * L) * (b * D)


def test_10_weights_must_not_be_negative():
    steps = np.array([0.1, 0.1, 0.29999])
    weights, found = 2 * steps[:2] - steps[1:], []
    for blocks in itertools.product(np.eye(2), repeat=2):
        path = np.cumprod(1 - steps[:2, None] * np.array(blocks), axis=0)
        found.append(np.sum((weights @ path / weights.sum()) ** 2) / 2)
    assert_allclose([np.mean(found), (steps[0] + 2) / weights.sum()], [4.5e5, 2.1e5], rtol=0.01)
    problem = parabola(Euclidean(), 0.0, curvature=1.0, b=2, L=1.0, sigma=0.0)
    method = sbmd.composite(problem, stepsize=lambda count: jnp.asarray(steps)[count])
    with pytest.raises(sbmd.NoBoundError, match="negative weight"):
        method.tail_bound(2, 0.1, theorem="closed_form")


def test_11_theorem_3_3_divides_by_Q():
    problem = parabola(Steep(4.0), 0.0, curvature=1.0, L=1.0, mu=1.0, sigma=0.0)
    method = sbmd.strongly_convex_composite(problem, stepsize=0.5)
    (error,), printed = errors(method, 2, start=1.0), (1 - 0.5 * 4) * 2 / (0.5 + 0.5 / (7 / 8))
    assert_allclose([error, printed], [0.33, -1.87], atol=0.005)
    assert error <= method.bound(2, np.ones((1, 1)))


def test_12_corollary_3_4_multiplies_the_noise_by_Q():
    problem = parabola(Steep(20.0), 0.0, curvature=1.0, noise=1.0, L=1.0, mu=1.0, sigma=1.0)
    method = sbmd.strongly_convex_composite(problem)
    error = errors(method, 1000, num_seeds=2000).mean()
    assert error == pytest.approx(5.5e-4, rel=0.1)
    assert 4 / (20 * 1001) < error <= method.bound(1000)


def test_13_the_radius_is_Q_plus_gamma_L():
    problem = parabola(Euclidean(), 0.0, curvature=0.1)
    x, bound = sbmd.stationarity_bound(problem, np.ones((1, 1)), stepsize=0.1, lipschitz=0.1)
    residual, printed = 0.1 * x.item(), (0.1 + 0.1) * 0.1
    assert_allclose([residual, bound], [0.099, 0.101])
    assert printed < residual <= bound


def test_14_the_radius_needs_the_whole_gradients_constant():
    hessian, start = np.array([[1.0, 1.0], [1.0, 2.0]]), np.array([[-1.0], [1.0]])
    problem = sbmd.Problem(sbmd.Blocks(Euclidean(), 2, 1), grad=lambda x, _: hessian @ x)
    lipschitz = np.linalg.norm(hessian, 2)
    x, bound = sbmd.stationarity_bound(problem, start, stepsize=0.5, lipschitz=lipschitz)
    assert x[0] == start[0] and abs(hessian @ x)[0] == 0.5  # P_1 = 0, yet block 1 has a residual.
    assert np.linalg.norm(hessian @ x) <= bound


def test_15_theorem_4_3_needs_a_factor_of_two():
    problem = parabola(NonNegative(), 0.0, slope=1.0, noise=1 / 8, L=0.01, sigma=1 / 8)
    method = sbmd.nonconvex(problem, stepsize=lambda count: jnp.where(count == 0, 1, 1 / 8))
    error, steps = errors(method, 2, 1.0, num_seeds=20_000).mean(), np.array([1, 1 / 8])
    printed = (1 + 2 * steps.sum() / 64) / (steps @ (1 - 0.01 * steps / 2))
    assert_allclose([error, printed], [0.944, 0.924], atol=0.005)
    assert_allclose(method.bound(2, np.ones((1, 1))), 2 * printed)


def test_16_corollary_4_5_holds_with_a_quarter_of_the_noise_term_and_no_less():
    problem = parabola(Euclidean(), 0.0, curvature=1.0, noise=1.0, L=1.0, sigma=1.0)
    method = sbmd.nonconvex(problem)
    assert method.bound(100) == 1
    assert 0.98 <= errors(method, 100, num_seeds=2000).mean() <= 1


@pytest.mark.parametrize("geometry", [Entropy(), Box(0.0, 0.9)])
def test_lemma_4_2_and_the_descent_inequality_hold(geometry):
    penalty, rng = sbmd.penalties.L1(np.array([0.0, 0.1, 0.5, 1.0])), np.random.default_rng(0)

    def excesses(x, grad, noise, step):
        exact, noisy = (geometry.prox(x, g, step, penalty) for g in (grad, grad + noise))
        P, Pt, size = (x - exact) / step, (x - noisy) / step, geometry.dual_norm(noise)
        rise = (penalty.value(noisy) - penalty.value(x)) / step
        change = rise - grad @ Pt + geometry.norm(Pt) ** 2 / 2  # Over the step, if L = 1 / step.
        return (
            geometry.norm(Pt) ** 2 + rise - (grad + noise) @ Pt,
            geometry.norm(Pt - P) - size,
            change + (geometry.norm(P) ** 2 - size**2) / 2,
        )

    x, steps = rng.dirichlet(np.full(4, 9), 500), rng.uniform(0.01, 2, 500)
    found = jax.jit(jax.vmap(excesses))(x, *rng.normal(size=(2, 500, 4)), steps)
    assert np.max(found) <= 1e-10
