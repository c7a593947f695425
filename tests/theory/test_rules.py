"""The `rule=` options: their steps against NumPy, and their guarantees over seeds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from tests.theory import problems
from tests.theory.problems import HESSIAN, NOISE, RADII, SLOPES, TARGET, B, kinked, lasso, waves

N = 60
K = np.arange(1.0, N + 1)
M, D, OMEGA = 2 * SLOPES, RADII**2 / 2, 2 * RADII**2


def shares(mass):
    return mass / mass.sum()


def expected_rule(rule):
    """The steps `(k, i, gradient) ->`, the weights, and the bound times sqrt(N)."""
    total = np.linalg.norm(M)
    if rule == "anytime":
        scale, weights = np.sqrt(D).sum() / total, 1 / (np.sqrt(K) + np.sqrt(K - 1))
        bound = scale * total**2 * (1 + (5 + np.log(N)) / 8)
        return lambda k, i, g: scale * weights[k - 1], weights, bound
    if rule == "per_block":
        p = shares(np.cbrt(M**2 * D))
        return lambda k, i, g: np.sqrt(2 * D / (N * p))[i] / M[i], K**0, M @ np.sqrt(2 * D / p)
    if rule == "adagrad":
        squares, p = np.zeros(B), shares(np.cbrt(M**2 * OMEGA))

        def stepsize(k, i, g):
            squares[i] += g**2
            return np.sqrt(OMEGA[i] / squares[i]) if squares[i] else 0.0

        return stepsize, K**0, 2 * M @ np.sqrt(OMEGA / p)
    scale, linear = np.sqrt(OMEGA).sum() / total, rule == "anytime_linear"
    return lambda k, i, g: scale / k**0.5, K**linear, (2 + linear * 2 / 3) * scale * total**2


@pytest.mark.parametrize(
    "rule", ["anytime", "anytime_uniform", "anytime_linear", "adagrad", "per_block"]
)
def test_nonsmooth_rules(rule, x64):
    method = sbmd.nonsmooth(kinked(solved=False), rule=rule)
    (stepsize, weights, bound), run = expected_rule(rule), problems.simulate(method, N)
    path, _ = problems.kinked_path(*run.script, stepsize)
    assert_allclose(run.output, shares(weights) @ path[:-1], rtol=1e-10)
    assert_allclose(method.bound(N), bound / np.sqrt(N))

    early, late = (problems.simulate(method, n).errors for n in (100, 10_000))
    assert early.mean() <= method.bound(100) and late.mean() <= method.bound(10_000)
    assert late.mean() < early.mean() / 4
    assert late.max() <= method.tail_bound(10_000, 0.05)


def test_adagrad_needs_no_constants():
    method = sbmd.nonsmooth(kinked(M=None), rule="adagrad")
    assert_allclose(method.order.probabilities, shares(np.cbrt(OMEGA)), rtol=1e-6)
    with pytest.raises(sbmd.NoBoundError, match="M is missing"):
        method.bound(N)


@pytest.mark.parametrize("rule", ["anytime_uniform", "adagrad", "per_block"])
def test_rules_that_need_a_bounded_set_say_so(rule):
    blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), 2, 1)
    problem = sbmd.Problem(blocks, loss=lambda x, _: x.sum(), constants=sbmd.Constants(M=1.0))
    with pytest.raises(ValueError, match="needs a finite"):
        sbmd.nonsmooth(problem, rule=rule)


@pytest.mark.parametrize("rule", ["anytime", "per_block"])
def test_composite_rules(rule, x64):
    problem, L = lasso(noise=4.0), np.diag(HESSIAN)
    method = sbmd.composite(problem, rule=rule)
    run = problems.simulate(method, N)
    V, start = np.ravel(problem.solution) ** 2 / 2, TARGET @ HESSIAN @ TARGET / 2 - problem.optimum
    if rule == "anytime":
        variance = 16 * NOISE @ NOISE
        steps = np.minimum(1 / (2 * L.max()), np.sqrt(V.sum() * B / variance / np.r_[K, N + 1]))
        weights, table = B * steps[:-1] - (B - 1) * steps[1:], np.outer(steps, np.ones(B))
        squares = np.sum(steps[:-1] ** 2 / (2 - 2 * steps[:-1] * L.max()))
        bound = (B - 1) * steps[0] * start + B * V.sum() + variance * squares
        bound /= weights.sum()
    else:
        variance, weights = 16 * NOISE**2 @ (1 / L), K**0
        step = min(1 / 2, np.sqrt(L @ V * B / N / variance))
        table = np.outer(weights, step / L)
        bound = ((B - 1) * start + B * L @ V / step) / N + variance * step / (2 - 2 * step)
    x, mean = np.zeros(B), 0
    for step, weight, i, batch in zip(table, shares(weights), *run.script, strict=False):
        grad = HESSIAN[i] @ (x - TARGET) + 4 * NOISE[i] * batch
        x[i] = problems.soft(x[i] - step[i] * grad, 0.3 * step[i])
        mean = mean + weight * x
    assert_allclose(run.output, mean)
    assert_allclose(method.bound(N), bound)

    early, late = (problems.simulate(method, n).errors.mean() for n in (100, 10_000))
    assert early <= method.bound(100) and late <= min(method.bound(10_000), early / 4)


def test_nonconvex_per_block(x64):
    method = sbmd.nonconvex(waves(noise=0.1), rule="per_block")
    x, run = np.zeros(B), problems.simulate(method, N, 2000, 1000)
    for i, batch in zip(*run.script, strict=True):
        x[i] -= np.cos(x[i]) + 0.1 * NOISE[i] * batch / SLOPES[i]
    assert_allclose(run.iterate, x)
    for steps in (10, 1000):
        bound = 2 * SLOPES.sum() ** 2 / steps + 0.01 * NOISE @ NOISE
        assert_allclose(method.bound(steps), bound)
        assert bound / 4 < problems.simulate(method, steps, 2000, 1000).errors.mean() <= bound


def test_the_error_at_a_stationary_point_of_scalar_blocks_is_zero():
    method = sbmd.nonconvex(waves(noise=0.0))
    state = method.init(0, 1, np.full((B, 1), -np.pi / 2))
    assert method.error(state) == 0
