"""Theorems 2 to 5 through `tail_bound`, on unlike blocks, against their statements in NumPy."""

import itertools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.theory import segments
from tests.theory import sharp
from tests.theory.problems import RADII, TARGET, B, boxes

pytestmark = pytest.mark.usefixtures("x64")

N, MU, DELTA = 120, 0.5, 1.5
K = np.arange(1.0, N + 1)
UNIFORM, SKEWED = np.full(B, 1 / B), np.array([0.2, 0.3, 0.5])
M, SIGMA = np.array([3.0, 5.0, 4.0]), np.array([2.0, 0.5, 3.0])
L, H = np.array([1.0, 2.0, 0.6]), np.array([1.0, 2.0, 0.3])
FREE = sbmd.Blocks(sbmd.geometry.Euclidean(), B, 1)
RARITIES = (0.5, 20.0)


class Loose(sbmd.geometry.Box):
    """A box that admits to a Q of 3."""

    def constants(self, shape):
        return super().constants(shape)._replace(Q=3.0)


def problem_of(mu=0.0, blocks=None, **constants):
    """Only its constants matter."""
    known = {"M": M, "L": L, "H": H, "sigma": SIGMA / 2, "light_sigma": SIGMA, "Delta": DELTA}
    return sbmd.Problem(
        blocks or boxes(RADII),
        grad=lambda x, _: x,
        solution=TARGET[:, None],
        constants=sbmd.Constants(**known | constants, mu=mu or None, light_tails=True),
    )


def known_of(size, p=UNIFORM, mu=0.0, Q=1.0):
    return sharp.Known(p, size, 2 * RADII, TARGET**2 / 2, mu, Q, L, H, DELTA)


def tail(method, rarity, theorem="closed_form", num_steps=N):
    return method.tail_bound(num_steps, np.exp(-rarity), theorem=theorem)


def decaying(count):
    return 0.2 / (count + 1.0) ** 0.5


@pytest.mark.quick
def test_each_form_of_theorem_2_wins_somewhere():
    winners = set()
    for step, mu, rarity in itertools.product((1e-4, 0.01, 0.03, 0.3), (0.0, 4.0), RARITIES):
        steps, known = step / K**0.5, known_of(M, SKEWED, mu)
        forms = sharp.theorem_2(known, rarity, np.sum(known.V / SKEWED), steps, steps)
        options = {"stepsize": lambda count, step=step: step / (count + 1.0) ** 0.5}
        for blocks, letters in ((None, "abcd"), (FREE, "d")):
            method = sbmd.nonsmooth(problem_of(mu, blocks), probabilities=SKEWED, **options)
            assert_allclose(tail(method, rarity), min(forms[letter] for letter in letters))
        winners.add(min(forms, key=forms.get))
    assert winners == set("abcd")


@pytest.mark.parametrize(
    "rule", [None, "per_block", "adagrad", "anytime", "anytime_uniform", "anytime_linear"]
)
def test_theorem_2_for_the_rules_of_nonsmooth(rule):
    k = np.arange(1.0, 10_001)
    known, ones, f = known_of(M, SKEWED), k**0, 1.0
    D, Omega = (np.sum(size * RADII**2 / SKEWED) for size in (0.5, 2))
    start, letters = np.sum(known.V / SKEWED), "acd"
    if rule is None:
        steps = weights = ones * np.sqrt(2 * D / (M @ M) / len(k))
    elif rule == "anytime":
        steps = weights = np.sqrt(D / (M @ M)) / (k**0.5 + (k - 1) ** 0.5)
    elif rule == "per_block":
        steps, weights, f = ones, ones, RADII / np.sqrt(len(k) * SKEWED) / M
        start = np.sum(known.V / (f * SKEWED))
    elif rule == "adagrad":
        steps, weights, f = ones, ones, 2 * np.sqrt(2 * RADII**2 / (len(k) * SKEWED)) / M
        start, letters = np.sum(4 * RADII**2 / (f * SKEWED)), "a"
    else:
        steps, weights = np.sqrt(Omega / (M @ M) / k), k ** (rule == "anytime_linear")
        start, letters = Omega * weights[-1] / steps[-1], "a"
    method = sbmd.nonsmooth(problem_of(), rule=rule, probabilities=SKEWED)
    slack = 1.07 if "anytime" in str(rule) else 1 + 1e-9  # An integral stands in for each sum.
    for rarity in RARITIES:
        forms = sharp.theorem_2(known, rarity, start, steps, weights, f)
        expected = min(forms[letter] for letter in letters)
        assert 1 - 1e-9 <= tail(method, rarity, num_steps=len(k)) / expected < slack


def test_theorem_2_scales_the_start_with_the_weights_of_theorem_2_4():
    known, steps = known_of(M, mu=MU), decaying(K - 1)
    weights = steps / np.cumprod([1, *(1 - steps[1:] * MU / B)])
    forms = sharp.theorem_2(known, 5, (B - steps[0] * MU) * known.V.sum(), steps, weights)
    method = sbmd.strongly_convex(problem_of(MU), stepsize=decaying)
    assert_allclose(tail(method, 5), min(forms["a"], forms["b"]))
    k = np.arange(1.0, 100_001)
    forms = sharp.theorem_2(known, 5, 0.0, 2 * B / (MU * (k + 1)), k)
    assert 1 <= tail(sbmd.strongly_convex(problem_of(MU)), 5, num_steps=len(k)) / forms["b"] < 1.001


@pytest.mark.parametrize("num_steps", [1, N, 20_000])
def test_theorems_3_and_5(num_steps):
    k, known = np.arange(1.0, num_steps + 2), known_of(SIGMA)
    strong, per_block = known._replace(mu=MU), known.rescaled(1 / L)

    def constant(known):
        variance = known.size @ known.size / 4
        return k**0 * min(
            1 / (2 * known.L.max()), np.sqrt(B * known.V.sum() / num_steps / variance)
        )

    for rarity in RARITIES:
        for options, symbols, steps in (
            ({}, known, constant(known)),
            ({"rule": "per_block"}, per_block, constant(per_block)),
            ({"stepsize": decaying}, known, decaying(k - 1)),
        ):
            free = sharp.theorem_5(symbols, rarity, steps)
            bounded = min(free, *sharp.theorem_3(symbols, rarity, steps))
            assert_allclose(
                tail(sbmd.composite(problem_of(), **options), rarity, num_steps=num_steps), bounded
            )
            method = sbmd.composite(problem_of(blocks=FREE), **options)
            assert_allclose(tail(method, rarity, num_steps=num_steps), free)
        for stepsize, steps in ((None, 2 * B / (MU * (k + 48))), (decaying, decaying(k - 1))):
            method = sbmd.strongly_convex_composite(problem_of(MU), stepsize=stepsize)
            expected = min(sharp.theorem_3(strong, rarity, steps, MU))
            slack = 1 + 1e-9 if stepsize else 1.02  # Cor 3.4 only bounds one sum of squares.
            assert 1 - 1e-9 <= tail(method, rarity, num_steps=num_steps) / expected < slack


def test_a_mini_batch_lowers_the_mean_but_not_the_tail():
    one, many = (sbmd.composite(problem_of(), stepsize=0.1, batch_size=size) for size in (1, 64))
    assert many.bound(N) < one.bound(N)
    for theorem in ("closed_form", "recursion"):
        assert tail(many, 5, theorem) == tail(one, 5, theorem)


def test_the_constants_that_stand_in_for_missing_ones():
    def bounds(**constants):
        method = sbmd.composite(problem_of(**constants), stepsize=0.1)
        return method.bound(N), tail(method, 5)

    assert bounds(light_sigma=None, H=None) == bounds(light_sigma=2 * M, H=M)
    assert bounds(sigma=None) == bounds(sigma=SIGMA)
    assert bounds(sigma=0.0, light_sigma=None) == bounds(sigma=0.0, light_sigma=0.0)


WEIGHTS = {
    "uniform": lambda k: k**0,
    "linear": lambda k: k,
    "suffix": lambda k: 1.0 * (k > len(k) // 2),
    lambda count: 1.0 + count % 2: lambda k: 1 + (k - 1) % 2,
}


@pytest.mark.parametrize("composite", [False, True])
@pytest.mark.parametrize(
    ("averaging", "mu", "Q"), [*zip(WEIGHTS, (0, MU, MU, 0), (1, 3, 1, 3), strict=True)]
)
def test_theorem_4_for_weights_of_ones_own(averaging, mu, Q, composite):
    p = UNIFORM if composite else SKEWED
    radii = RADII[:, None]
    problem = problem_of(mu, sbmd.Blocks(Loose(-radii, radii), B, 1) if Q > 1 else None)
    variant = sbmd.composite if composite else sbmd.nonsmooth
    method = variant(problem, stepsize=decaying, averaging=averaging, probabilities=p)
    known = known_of(SIGMA if composite else M, p, mu, Q)
    run = decaying(K - 1), WEIGHTS[averaging](K), composite
    assert_allclose(tail(method, 20, "recursion"), sharp.theorem_4(known, 20, *run), rtol=0.02)
    halved = known._replace(size=SIGMA / 2) if composite else known
    assert_allclose(method.bound(N), sharp.theorem_4(halved, None, *run))


def test_theorem_4_for_steps_of_each_block():
    known, D = known_of(M, SKEWED, MU), RADII**2 / 2
    f = np.sqrt(2 * D / (N * SKEWED)) / M
    scaled = known.rescaled(f)._replace(mu=MU * f.min())
    method = sbmd.nonsmooth(
        problem_of(MU), rule="per_block", probabilities=SKEWED, averaging="linear"
    )
    assert_allclose(
        tail(method, 20, "recursion"), sharp.theorem_4(scaled, 20, K**0, K, False), rtol=0.02
    )

    scaled = known_of(SIGMA).rescaled(1 / L)
    step = min(1 / 2, np.sqrt(4 * B * scaled.V.sum() / N / (scaled.size @ scaled.size)))
    expected = sharp.theorem_4(scaled, 20, step * K**0, K**0, True)
    assert_allclose(
        tail(sbmd.composite(problem_of(), rule="per_block"), 20, "recursion"), expected, rtol=0.02
    )


def test_strongly_convex_has_a_bound_under_any_probabilities():
    method = sbmd.strongly_convex(problem_of(MU), probabilities=SKEWED)
    expected = sharp.theorem_4(known_of(M, SKEWED, MU), None, 2 * B / (MU * (K + 1)), K, False)
    assert_allclose(method.bound(N), expected)


@pytest.mark.parametrize("composite", [False, True])
def test_a_warm_up_from_zero_has_a_bound(composite):
    variant = sbmd.composite if composite else sbmd.nonsmooth
    warm_up = optax.linear_schedule(0.0, 0.125, 16)
    steps = np.minimum(K - 1, 16) / 128
    known = known_of(SIGMA if composite else M)
    # The first step moves nothing, so its point counts with the error of the start.
    rest = sharp.theorem_4(known, 20, steps[1:], K[1:] ** 0, composite)
    method = variant(problem_of(), stepsize=warm_up, averaging="uniform")
    assert_allclose(tail(method, 20, "recursion"), (DELTA + (N - 1) * rest) / N, rtol=0.02)

    # Where a weight of Thm 3.1 would be negative, the step itself stands in.
    weights = steps + composite * (B - 1) * (steps - np.minimum(K, 16) / 128)
    weights = np.where(weights < 0, steps, weights)
    expected = sharp.theorem_4(known, 20, steps[1:], weights[1:], composite)
    assert_allclose(
        tail(variant(problem_of(), stepsize=warm_up), 20, "recursion"), expected, rtol=0.02
    )


def test_the_weight_of_a_pause_counts_with_the_largest_error():
    def pausing(count):
        return jnp.where(count // 10 == 1, 0.0, 0.1)

    method = sbmd.nonsmooth(problem_of(), stepsize=pausing, averaging="uniform")
    moving = sbmd.nonsmooth(problem_of(), stepsize=0.1).bound(N - 10)
    assert_allclose(method.bound(N), ((N - 10) * moving + 10 * H @ (2 * RADII)) / N)
    with pytest.raises(sbmd.NoBoundError, match="size zero"):
        sbmd.nonsmooth(problem_of(blocks=FREE), stepsize=pausing, averaging="uniform").bound(N)


LONG = np.arange(1.0, 3001)
JUMPY = np.where(LONG % 1000 > 400, 0.05, 0.01)
GEOMETRIC = (1 - 0.2 * MU / B) ** -LONG


@pytest.mark.parametrize(
    ("variant", "options", "steps", "weights"),
    [
        (sbmd.strongly_convex, {}, 2 * B / (MU * (LONG + 1)), LONG),
        (sbmd.strongly_convex, {"stepsize": 0.2}, 0.2 * LONG**0, GEOMETRIC / GEOMETRIC[-1]),
        (sbmd.strongly_convex_composite, {}, 2 * B / (MU * (LONG + 48)), LONG + 48 - B),
        (
            sbmd.strongly_convex_composite,
            {"averaging": "suffix"},
            2 * B / (MU * (LONG + 48)),
            LONG > 1500,
        ),
        (
            sbmd.composite,
            {"stepsize": lambda n: jnp.asarray(JUMPY)[n], "averaging": "linear"},
            JUMPY,
            LONG,
        ),
    ],
)
def test_segments_lie_just_above_single_steps(variant, options, steps, weights, monkeypatch):
    monkeypatch.setattr(segments, "step_numbers", lambda n: np.array_split(np.arange(1, n + 1), 3))
    composite = "composite" in variant.__name__
    known = known_of(SIGMA if composite else M, mu=MU)
    expected = sharp.theorem_4(known, 10, steps, 1.0 * weights, composite)
    found = tail(variant(problem_of(MU), **options), 10, "recursion", len(steps))
    assert 0.995 < found / expected < 1.05  # The reference has a grid of lambda too.


@pytest.mark.parametrize("variant", [sbmd.strongly_convex, sbmd.strongly_convex_composite])
@pytest.mark.parametrize("averaging", [True, "suffix"])
def test_the_rate_holds_far_beyond_any_pass_over_the_steps(variant, averaging):
    method = variant(problem_of(MU), averaging=averaging)
    scaled = [n * tail(method, 10, None, n) for n in (10**7, 10**15)]
    assert_allclose(*scaled, rtol=0.01)


@pytest.mark.parametrize("variant", [sbmd.nonsmooth, sbmd.composite])
def test_a_constant_step_settles_at_its_floor(variant):
    method = variant(problem_of(MU, sigma=SIGMA), stepsize=0.01, averaging="suffix")
    floor = method.bound(10**7)
    for num_steps in (10**9, 10**12, 10**18):
        assert_allclose(
            [method.bound(num_steps), tail(method, 10, "recursion", num_steps)], floor, rtol=0.05
        )


def test_the_least_bound_is_returned():
    names = "closed_form", "recursion", "markov", "largest_error"
    method, winners = sbmd.composite(problem_of(light_sigma=2 * SIGMA), stepsize=1e-3), set()
    for num_steps, rarity in itertools.product((10, 10**4, 10**7), (0.01, 3, 30)):
        bounds = {name: tail(method, rarity, name, num_steps) for name in names}
        assert tail(method, rarity, None, num_steps) == min(bounds.values())
        winners.add(min(bounds, key=bounds.get))
    assert winners == set(names)
    assert_allclose(bounds["largest_error"], H @ (2 * RADII))


def test_a_fixed_block_changes_nothing():
    def bounds(radii, rule):
        constants = sbmd.Constants(M=2.0, light_tails=True)
        problem = sbmd.Problem(boxes(radii), grad=lambda x, _: x, constants=constants)
        method = sbmd.nonsmooth(problem, rule=rule)
        return [tail(method, 5), tail(method, 5, "recursion")]

    for rule in (None, "per_block"):
        assert_allclose(bounds([1.0, 0.0, 2.0], rule), bounds([1.0, 2.0], rule))
