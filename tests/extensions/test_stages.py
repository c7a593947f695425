"""Composite restarts, domain shrinking and the two-phase method."""

import re
from types import SimpleNamespace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.extensions import composite_restarts, domain_shrinking, two_phase
from sbmd_jax.extensions.shrinking import Nearby
from sbmd_jax.extensions.stages import Stages, stage_ends
from tests.engine.hlo import whole_vector_work
from tests.theory import problems
from tests.theory.problems import HESSIAN, NOISE, SLOPES, TARGET, B, errors, kinked, lasso, waves


@pytest.mark.quick
def test_restarts_match_numpy(x64):
    problem, x0 = lasso(noise=0.3), np.array([1.0, 1.0, -1.0])
    method = composite_restarts(problem, x0=x0[:, None])
    error = (x0 - TARGET) @ HESSIAN @ (x0 - TARGET) / 2 + 0.9 - problem.optimum
    L, mu, variance = 4.0, np.linalg.eigvalsh(HESSIAN)[0], 0.09 * NOISE @ NOISE
    run, x, ends = problems.simulate(method, method.stage_ends[6] + 5), x0.copy(), [0]
    for _ in range(7):
        length = int(np.ceil(max(4 * (B - 1 + 2 * B * L / mu), 64 * B * variance / (mu * error))))
        step, total = min(1 / (2 * L), np.sqrt(error / mu * B / length / variance)), 0
        for i, batch in zip(*(rows[ends[-1] :][:length] for rows in run.script), strict=True):
            grad = HESSIAN[i] @ (x - TARGET) + 0.3 * NOISE[i] * batch
            x[i] = problems.soft(x[i] - step * grad, 0.3 * step)
            total = total + x
        x, error, ends = total / length, error / 2, [*ends, ends[-1] + length]
    assert method.stage_ends[:7] == ends[1:]
    assert_allclose(run.output, x)
    assert_allclose([method.bound(ends[-1]), method.bound(ends[-1] - 1)], [error, 2 * error])
    assert method.plan(1.01 * error).num_steps == ends[-1]


def test_restarts_halve_the_mean_error(x64):
    def mean_error(method, steps):
        return problems.simulate(method, steps).errors.mean()

    method = composite_restarts(lasso(noise=0.3), x0=np.zeros((B, 1)))
    for steps in method.stage_ends[:7]:
        assert mean_error(method, steps) <= method.bound(steps)
    assert_allclose(mean_error(method, method.stage_ends[0] - 1), method.bound(1))

    exact = composite_restarts(lasso(noise=0.0), x0=np.zeros((B, 1)))
    assert len(set(np.diff(exact.stage_ends))) == 1
    steps = exact.stage_ends[39]
    assert mean_error(exact, steps) <= exact.bound(steps) < 1e-11


def test_only_a_restart_touches_the_whole_vector():
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), 20_011, 4),
        block_grad=lambda x, i, _: x[i] - 1,
        constants=sbmd.Constants(M=4.0, mu=1.0, light_tails=True),
    )
    text = problems.lowered_loop(domain_shrinking(problem, 1e4, 0.1)).compile().as_text()
    text, count = re.subn(r"(?<= while\().*/restart/.*", ")", text)
    compiled = SimpleNamespace(compile=lambda: SimpleNamespace(as_text=lambda: text))
    assert count and whole_vector_work(compiled, 20_011) == []


def test_stages_beyond_the_counter_are_never_reached():
    rule = Stages(stage_ends([5, 2**30, 2**32]), np.ones(3))
    assert [int(rule.end(jnp.int32(n))) for n in range(4)] == [5, 2**30 + 5, -1, -1]
    assert rule.completed(2**33) == 3


def test_shrinking_reaches_its_accuracy(optimized):
    problem, mu = kinked(mu=4.0), 4.0
    method = domain_shrinking(problem, accuracy=2.0, probability=0.1)
    start, level = SLOPES @ abs(TARGET) + mu / 2 * TARGET @ TARGET, np.log(2 * 3 / 0.1)
    factor = B * problem.constants.M.max() * (np.sqrt(1 + level) + 4 * np.sqrt(3 * level))
    lengths = np.ceil(8 * factor**2 / (mu * start / 2 ** np.arange(3)))
    assert_allclose(method.stage_ends, np.cumsum(lengths), atol=2)
    for stage, steps in enumerate(method.stage_ends, 1):
        assert_allclose(method.tail_bound(steps, 0.1), start / 2**stage, rtol=1e-6)
    assert errors(method, steps, 8).max() <= method.tail_bound(steps, 0.1) <= 2.0
    assert sbmd.strongly_convex(problem).plan(2.0, 0.1).num_steps < steps


@pytest.mark.quick
def test_shrinking_clips_each_stage_to_its_domain(x64):
    # The theorem's domains hardly ever bind, so these stages are short and narrow.
    method, script = domain_shrinking(kinked(mu=4.0), 2.0, 0.1), problems.script(70)
    radii, steps = np.array([0.6, 0.2, 0.1]), np.array([0.1, 0.05, 0.02])
    rule = method.rule._replace(ends=stage_ends([20] * 3), radii=radii, stepsizes=steps)
    method, center = method._replace(rule=rule), np.zeros(B)
    for stage in range(3):
        x, total = center.copy(), 0
        for i, batch in zip(*(rows[20 * stage :][:20] for rows in script), strict=True):
            total = total + x
            grad = SLOPES[i] * (np.sign(x[i] - TARGET[i]) + batch) + 4 * (x[i] - TARGET[i])
            x[i] -= steps[stage] * grad
            x = x.clip(center - radii[stage], center + radii[stage])
            x = x.clip(-problems.RADII, problems.RADII)
        center = total / 20
    assert_allclose(method.output(problems.follow(method, *script))[:, 0], center)


@pytest.mark.parametrize(
    ("geometry", "metric", "constraints"),
    [
        (sbmd.geometry.Simplex(), np.ones(3), lambda u: [u >= 0, cp.sum(u) == 1]),
        (
            sbmd.geometry.Diagonal([1.0, 4.0, 0.5], 0.0, 0.5),
            np.array([1.0, 4.0, 0.5]),
            lambda u: [u >= 0, u <= 0.5],
        ),
    ],
)
def test_the_prox_on_a_shrunken_domain_matches_cvxpy(geometry, metric, constraints, x64):
    center, x, root = np.array([0.45, 0.45, 0.1]), np.array([0.5, 0.4, 0.1]), np.sqrt(metric)
    prox = jax.jit(lambda g: Nearby(geometry, center, 0.3).advance(x, g, jnp.array(0.5), None))
    for grad in np.random.default_rng(0).normal(size=(4, 3)) * [[0.1], [1], [3], [10]]:
        u = cp.Variable(3)
        goal = cp.Minimize(grad @ u + cp.sum_squares(cp.multiply(root, u - x)))
        cp.Problem(goal, [*constraints(u), cp.norm(cp.multiply(root, u - center)) <= 0.3]).solve()
        assert_allclose(prox(grad), u.value, atol=1e-4)


def test_two_phase_meets_its_guarantee_and_picks_the_best_run():
    method, variance = two_phase(waves(noise=0.3), 2.1, 0.07), 0.09 * NOISE @ NOISE
    length = int(np.ceil(32 * B * SLOPES.max() * SLOPES.sum() / 2.1))
    assert method.stage_ends == [length * j for j in range(1, 6)]
    assert method.batch_size == np.ceil(16 * variance / 2.1)
    assert method.num_validation_samples == np.ceil(32 * 5 * variance / (0.07 * 2.1))
    first, best = errors(method, length, 400), errors(method, 5 * length, 400)
    assert np.mean(best > method.tail_bound(5 * length, 0.07)) <= 0.07
    assert first.mean() <= 2.1 / 8 and best.mean() < first.mean() / 2
    assert (np.sqrt(best) <= np.sqrt(first) + np.sqrt(2.1) / 2).all()
    assert 0.1 < np.mean(best == first) < 0.3  # Each of five independent runs wins as often.
    assert_allclose(errors(method, 7 * length, 20), best[:20], rtol=1e-5)


def test_shrinking_on_mixed_blocks_in_a_users_own_loop():
    params = {"a": jnp.zeros((2, 2)), "b": jnp.zeros(3)}
    layout = {"a": sbmd.Slices(sbmd.geometry.Ball([1.0, 2.0])), "b": sbmd.geometry.Simplex()}
    problem = sbmd.Problem(
        sbmd.Blocks.from_tree(params, layout),
        loss=lambda x, _: (jnp.sum((x["a"] - 0.5) ** 2) + jnp.sum((x["b"] - 1) ** 2)) / 2,
        optimum=2 / 3,
        constants=sbmd.Constants(M=3.0, mu=1.0, light_tails=True),
    )
    method = domain_shrinking(problem, 0.2, 0.5)
    method = method._replace(rule=method.rule._replace(ends=stage_ends([1500, 1500])))
    method = method._replace(rule=method.rule._replace(stepsizes=np.full(2, 0.1)))
    output = method.output(problems.follow(method, np.arange(3000) % 3, None))
    assert_allclose(output["a"], 0.5, atol=1e-3)
    assert_allclose(output["b"], 1 / 3, atol=1e-3)


def entropic(**constants):
    blocks = sbmd.Blocks(sbmd.geometry.Entropy(floor=0.1), 2, 2)
    options = {"loss": lambda x, _: x.sum(), "sample": problems.coin}
    return sbmd.Problem(blocks, **options, constants=sbmd.Constants(**constants))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("mu is missing", lambda: composite_restarts(waves())),
        ("pass x0 to composite_restarts", lambda: composite_restarts(lasso()).init(0, 9, TARGET)),
        ("pass x0 to composite_restarts", lambda: composite_restarts(lasso()).bound(9, TARGET)),
        ("light tails", lambda: domain_shrinking(kinked(mu=1.0, light_tails=False), 1, 0.1)),
        ("takes no penalty", lambda: domain_shrinking(lasso(), 1, 0.1)),
        ("quadratic mirror maps", lambda: domain_shrinking(entropic(M=1.0, mu=1.0), 1, 0.1)),
        ("accuracy must be", lambda: domain_shrinking(kinked(mu=1.0), 0, 0.1)),
        ("Ask for a larger", lambda: domain_shrinking(kinked(mu=1.0), 1e-300, 0.1)),
        ("not the mean", lambda: domain_shrinking(kinked(mu=1.0), 1, 0.1).bound(9)),
        ("may fail", lambda: domain_shrinking(kinked(mu=1.0), 1, 0.1).tail_bound(10**9, 0.01)),
        ("probability must be", lambda: two_phase(waves(), 1, 95)),
        ("inner product", lambda: two_phase(entropic(L=1.0, sigma=1.0, Delta=1.0), 1, 0.1)),
        ("beyond the limit", lambda: two_phase(waves(), 1e-6, 1e-6)),
        ("after 3360 steps", lambda: two_phase(waves(), 1, 0.1).tail_bound(100, 0.1)),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()
