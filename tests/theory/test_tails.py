"""The paper's tail bounds against NumPy, the least against seeds, and where each must refuse."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from tests.theory.problems import RADII, SLOPES, TARGET, B, errors, kinked, lasso, waves

N, LEVEL, MU = 50, 4.0, 0.5
PROBABILITY = np.exp(-(LEVEL**2) / 3) + np.exp(-LEVEL)
K = np.arange(1.0, N + 1)
UNIFORM, SKEWED = np.full(B, 1 / B), np.array([0.2, 0.3, 0.5])
V, D, M = TARGET**2 / 2, RADII**2 / 2, 2 * SLOPES
STRONG_M = M + MU * (RADII + abs(TARGET))


def decaying(count):
    return 2.0 / (count + 1.0) ** 0.75


def theorem_2_6(start, steps, weights, p, M):
    largest, scale = np.max(M**2 / p), 2 * np.max(M * 2 * RADII / p)
    noise = (1 + LEVEL) * largest / 2 * steps @ weights + LEVEL * scale * np.linalg.norm(weights)
    return (start + noise) / weights.sum()


@pytest.mark.quick
def test_theorem_2_6a_for_any_steps_and_probabilities(x64):
    for stepsize, steps in ((decaying, 2 / K**0.75), (0.1, np.full(N, 0.1))):
        method = sbmd.nonsmooth(kinked(), stepsize=stepsize, probabilities=SKEWED)
        expected = theorem_2_6((V / SKEWED).sum(), steps, steps, SKEWED, M)
        assert_allclose(method.tail_bound(N, PROBABILITY, theorem="thm2.6a"), expected)
    x0 = np.array([-1.0, 0.5, 0.0])
    expected = theorem_2_6(((x0 - TARGET) ** 2 / 2 / SKEWED).sum(), steps, steps, SKEWED, M)
    assert_allclose(method.tail_bound(N, PROBABILITY, x0[:, None], theorem="thm2.6a"), expected)


@pytest.mark.quick
def test_corollary_2_7a(x64):
    distance, total = 0.8, np.linalg.norm(M)
    bracket = V.sum() / distance + (1 + LEVEL) * distance * B * M.max() ** 2 / total**2
    expected = total * np.sqrt(B / (2 * N)) * bracket + LEVEL * 4 * B * max(M * RADII) / np.sqrt(N)
    method = sbmd.nonsmooth(kinked(), distance=distance)
    assert_allclose(method.tail_bound(N, PROBABILITY, theorem="cor2.7a"), expected)


@pytest.mark.quick
def test_theorem_2_6b_and_its_corollaries(x64):
    def general(steps):
        weights = steps / np.cumprod([1, *(1 - steps[1:] * MU / B)])
        return theorem_2_6((B - steps[0] * MU) * V.sum(), steps, weights, UNIFORM, STRONG_M)

    method = sbmd.strongly_convex(kinked(mu=MU), stepsize=decaying)
    assert_allclose(method.tail_bound(N, PROBABILITY, theorem="thm2.6b"), general(2 / K**0.75))

    method, square = sbmd.strongly_convex(kinked(mu=MU)), (B * STRONG_M.max()) ** 2
    rarity, scale = np.log(2 / PROBABILITY), 4 * B * max(STRONG_M * RADII)
    expected = {
        "thm2.6b": general(2 * B / (MU * (K + 1))),
        "cor2.7b": 2 * (1 + LEVEL) * square / (MU * (N + 1)) + 2 * LEVEL * scale / np.sqrt(3 * N),
        "sharp": square * (48 * rarity + 4 * (1 + rarity)) / (MU * (N + 1)),
        "markov": 2 * B * STRONG_M @ STRONG_M / (MU * (N + 1)) / PROBABILITY,
    }
    for theorem, value in expected.items():
        assert_allclose(method.tail_bound(N, PROBABILITY, theorem=theorem), value)


@pytest.mark.parametrize("rule", ["anytime", "anytime_uniform", "anytime_linear"])
def test_closed_forms_lie_just_above_the_sums(rule, x64):
    k = np.arange(1.0, 10_001)
    spread = ((D if rule == "anytime" else 2 * RADII**2) / SKEWED).sum()
    steps = np.sqrt(spread / (M @ M)) / (np.sqrt(k) + np.sqrt(k - 1) * (rule == "anytime"))
    weights = {"anytime": steps, "anytime_uniform": k**0, "anytime_linear": k}[rule]
    start = (V / SKEWED).sum() if rule == "anytime" else spread * weights[-1] / steps[-1]
    method = sbmd.nonsmooth(kinked(), rule=rule, probabilities=SKEWED)
    mean = (start + M @ M / 2 * steps @ weights) / weights.sum()
    slack = 1.07 if rule == "anytime" else 1.02  # An integral stands in for each sum.
    assert 1 <= method.bound(len(k)) / mean < slack
    tail = theorem_2_6(start, steps, weights, SKEWED, M)
    assert 1 <= method.tail_bound(len(k), PROBABILITY, theorem="thm2.6a") / tail < slack


def test_per_block_steps_are_theorem_2_6a_after_rescaling(x64):
    steps = np.sqrt(2 * D / (N * SKEWED)) / M
    expected = (
        (V / steps / SKEWED).sum() / N
        + (1 + LEVEL) * max(steps * M**2 / SKEWED) / 2
        + LEVEL * 4 * max(M * RADII / SKEWED) / np.sqrt(N)
    )
    method = sbmd.nonsmooth(kinked(), rule="per_block", probabilities=SKEWED)
    assert_allclose(method.tail_bound(N, PROBABILITY, theorem="thm2.6a"), expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sbmd.nonsmooth(kinked()),
        lambda: sbmd.strongly_convex(kinked(mu=MU)),
    ],
)
def test_tail_bounds_hold_over_seeds(make, optimized):
    method, trivial = make(), 3.0
    found = errors(method, 200_000, 16)
    # Shorter runs would have a bound above the error of the start, which no run could break.
    assert found.max() <= method.tail_bound(200_000, 0.05) < trivial
    found = errors(method, 300, 2000)
    for probability in (0.5, 0.1, 0.01):
        assert np.mean(found > method.tail_bound(300, probability)) <= probability


def test_extreme_probabilities_give_ordered_finite_bounds():
    method = sbmd.strongly_convex(kinked(mu=MU))
    bounds = [method.tail_bound(10**12, p) for p in (1 - 1e-12, 0.5, 1e-9, 1e-300)]
    assert bounds[0] > 0 and np.isfinite(bounds).all() and (np.diff(bounds) > 0).all()


def plain(geometry, **constants):
    constants = sbmd.Constants(**{"M": 1.0, "mu": 1.0, "light_tails": True} | constants)
    blocks = sbmd.Blocks(geometry, 2, 2)
    return sbmd.Problem(blocks, loss=lambda x, _: jnp.sum(x**2) / 2, constants=constants)


BALL, FREE = sbmd.geometry.Ball(), sbmd.geometry.Euclidean()


LIGHT = {"L": 1.0, "sigma": 1.0, "light_sigma": 1.0, "V1": 1.0, "Delta": 1.0}


@pytest.mark.parametrize(
    ("message", "theorem", "make"),
    [
        ("bounded set", None, lambda: sbmd.strongly_convex(plain(FREE))),
        ("M is missing", None, lambda: sbmd.nonsmooth(plain(BALL, M=None), stepsize=0.1)),
        ("carry no bound", None, lambda: sbmd.nonsmooth(plain(BALL), order="cyclic")),
        ("has no bound", None, lambda: sbmd.clipped(plain(BALL), limit=1.0, stepsize=0.1)),
        (
            "other weights",
            None,
            lambda: sbmd.nonsmooth(plain(BALL), rule="adagrad", averaging="suffix"),
        ),
        (
            "averaging is -1 at step 1",
            None,
            lambda: sbmd.nonsmooth(plain(BALL), averaging=lambda n: n - 1),
        ),
        ("averaging is zero", None, lambda: sbmd.nonsmooth(plain(BALL), averaging=lambda n: 0 * n)),
        (
            "at most 1 / ",
            None,
            lambda: sbmd.composite(plain(BALL, **LIGHT), stepsize=1.0, averaging="suffix"),
        ),
        ("block 1 is unbounded", "thm2.6a", lambda: sbmd.nonsmooth(plain([BALL, FREE], V1=1.0))),
        ("bounded set", "recursion", lambda: sbmd.nonsmooth(plain(FREE, V1=1.0))),
        (
            "bounded set",
            "closed_form",
            lambda: sbmd.strongly_convex_composite(plain(FREE, **LIGHT)),
        ),
        ("light tails", "closed_form", lambda: sbmd.nonsmooth(plain(BALL, light_tails=False))),
        ("light tails", "recursion", lambda: sbmd.nonsmooth(plain(BALL, light_tails=False))),
        ("fixed before the run", "recursion", lambda: sbmd.nonsmooth(plain(BALL), rule="adagrad")),
        (
            "their own weights",
            "closed_form",
            lambda: sbmd.nonsmooth(plain(BALL), averaging="linear"),
        ),
        ("sigma cannot stand for it", "closed_form", lambda: sbmd.composite(lasso())),
        ("H is missing", "closed_form", lambda: sbmd.composite(plain(BALL, M=None, **LIGHT))),
        ("use 'path' or 'markov'", "closed_form", lambda: sbmd.nonconvex(waves())),
    ],
)
def test_a_failed_hypothesis_is_named(message, theorem, make):
    method = make()
    with pytest.raises(sbmd.NoBoundError, match=message):
        method.tail_bound(100, 0.1, theorem=theorem)


def test_without_light_tails_there_is_markovs_bound_and_the_cap():
    heavy = sbmd.nonsmooth(plain(BALL, light_tails=False, mu=None))
    assert heavy.tail_bound(10**6, 0.1) == heavy.bound(10**6) / 0.1
    assert heavy.tail_bound(10**6, 1e-9) == 4  # two blocks, each with M = 1 and a diameter of 2
    for method in (sbmd.composite(lasso()), sbmd.nonconvex(waves())):
        assert method.tail_bound(100, 1e-9) == method.bound(100) / 1e-9


@pytest.mark.parametrize("stepsize", [None, 0.1])
def test_no_M_bounds_a_strongly_convex_function_on_an_unbounded_set(stepsize):
    with pytest.raises(sbmd.NoBoundError, match="bounded set"):
        sbmd.strongly_convex(plain(FREE, V1=1.0), stepsize=stepsize).bound(100)


def test_bad_arguments():
    method = sbmd.nonsmooth(plain(BALL))
    for probability in (0, 1, 99, np.nan, [0.1, 0.2]):
        with pytest.raises(ValueError, match="probability must be"):
            method.tail_bound(100, probability)
    with pytest.raises(ValueError, match="theorem must be one of"):
        method.tail_bound(100, 0.1, theorem="2.6")
    with pytest.raises(sbmd.NoBoundError, match=r"use 'thm2\.6a' or 'cor2\.7a'"):
        method.tail_bound(100, 0.1, theorem="sharp")
