"""Penalties in Algorithm 1, unequal draws in Algorithm 2, the path of Algorithm 3, and batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sbmd_jax as sbmd
from sbmd_jax import models
from sbmd_jax.geometry import Ball, Box, Diagonal, Euclidean
from sbmd_jax.penalties import L1, ElasticNet, GroupL2, Nuclear, Prox
from sbmd_jax.theory.gradient_sizes import penalty_slope
from sbmd_jax.theory.hypotheses import light_sigma
from sbmd_jax.theory.symbols import Symbols
from tests.theory.problems import coin, few_errors, waves


def only(penalty, geometry, shape=(1,), num_blocks=1, **constants):
    """A problem that is all penalty, since f is zero."""
    return sbmd.Problem(
        sbmd.Blocks(geometry, num_blocks, shape),
        loss=lambda x, _: 0 * x.sum(),
        penalty=penalty,
        solution=np.zeros((num_blocks, *shape)),
        constants=sbmd.Constants(M=1e-9, light_tails=True, **constants),
    )


@pytest.mark.parametrize(
    ("penalty", "geometry", "steepest"),
    [
        (L1(np.array([1.0, 2.0, 2.0])), Euclidean(), np.array([1.0, 2.0, 2.0])),
        (L1(1.0), Diagonal(np.array([1.0, 4.0])), np.array([1.0, 0.25])),
        (GroupL2(2.0), Euclidean(), np.ones(3)),
        (Nuclear(2.0), Euclidean(), np.eye(2, 3)),
    ],
)
def test_the_slope_of_a_norm_is_attained(penalty, geometry, steepest):
    slope = penalty_slope(Symbols(only(penalty, geometry, steepest.shape)))
    assert slope == pytest.approx(float(penalty.value(steepest) / geometry.norm(steepest)))


def test_a_ridge_has_a_slope_only_on_a_bounded_set():
    assert penalty_slope(Symbols(only(ElasticNet(1.0, 3.0), Ball(1.0), (4,)))) == 2 + 3
    assert penalty_slope(Symbols(only(ElasticNet(1.0, 3.0), Euclidean(), (4,)))) == np.inf


def test_a_slope_joins_M_and_one_step_attains_that_bound():
    absolute = Prox(lambda x, scale: L1(2.0).prox(x, scale), lambda x: 2 * jnp.abs(x).sum())
    for problem in only(L1(2.0), Euclidean()), only(absolute, Euclidean(), H=2.0):
        # The output of one step is the start, whose error is 6.
        assert sbmd.nonsmooth(problem, stepsize=1.5).bound(1, [[3.0]]) == pytest.approx(6)
    with pytest.raises(sbmd.NoBoundError, match=r"Lipschitz constant of the penalty.*H="):
        sbmd.nonsmooth(only(absolute, Euclidean()), stepsize=1.5).bound(1)


def test_a_long_step_pays_for_the_wait_until_each_block_is_visited():
    """A block's first visit takes it to zero, which happens after b steps in the mean."""
    problem, x0 = only(L1(1.0), Box(-1.0, 1.0), num_blocks=4), np.ones((4, 1))
    method = sbmd.nonsmooth(problem, stepsize=1e3)
    assert method.bound(100, x0) == pytest.approx(4 * 4 / 100, rel=1e-3)
    assert few_errors(method, 100, 1024, x0).mean() == pytest.approx(4 * 4 / 100, rel=0.04)
    # The recursion knows only the slope.
    reweighted = sbmd.nonsmooth(problem, stepsize=1e3, averaging="uniform")
    assert reweighted.bound(100, x0) == pytest.approx(1e3 * 4 / 2, rel=1e-3)


def test_the_bounds_with_a_penalty_hold_in_runs():
    """The slope is that of `models.ramp`, but it lies in the penalty."""
    problem = sbmd.Problem(
        sbmd.Blocks(Box(0.0, 2.0), 4, 1),
        block_grad=lambda x, i, batch: batch[None],
        sample=coin,
        objective=lambda x: 0.0,
        penalty=L1(0.25),
        solution=np.zeros((4, 1)),
        constants=sbmd.Constants(M=1.0, light_tails=True),
    )
    steeper = problem._replace(
        blocks=sbmd.Blocks(Box(0.0, 2.0), 4, 1), constants=sbmd.Constants(M=1.25, light_tails=True)
    )
    method, plain = (sbmd.nonsmooth(each, stepsize=0.1) for each in (problem, steeper))
    found = few_errors(method, 400, 512)
    # From zero, the mean pays nothing for a norm.
    assert 0.6 * method.bound(400) < found.mean() < method.bound(400) == pytest.approx(0.2)
    for theorem in "closed_form", "recursion", "thm2.6a":
        ours, theirs = (m.tail_bound(400, 0.01, theorem=theorem) for m in (method, plain))
        assert np.quantile(found, 0.99) < ours == pytest.approx(theirs)


def test_growing_weights_pay_for_the_largest_penalty():
    problem = only(L1(100.0), Box(-1.0, 1.0), mu=1.0)
    # The last weight over their sum, times the slope and the diameter, less the first's share.
    assert sbmd.strongly_convex(problem).bound(99) == pytest.approx(98 / (99 * 50) * 100 * 2)


@pytest.mark.parametrize("options", [{}, {"stepsize": lambda count: 1e3 + 0 * count}])
def test_algorithm_2_waits_for_its_rarest_block(options):
    method = sbmd.composite(models.wait(num_blocks=3), probabilities=[0.02, 0.08, 0.9], **options)
    assert method.bound(1000) == pytest.approx(2 * 49 / 1000, rel=2e-3)
    if not options:
        assert few_errors(method, 1000, 512).mean() == pytest.approx(2 * 49 / 1000, rel=0.12)


def test_algorithm_2_counts_the_noise_of_a_frequent_block_more():
    problem, p = models.bowl("strongly_convex_composite", num_blocks=2), np.array([0.2, 0.8])
    constant = sbmd.composite(problem, stepsize=0.1, probabilities=p)
    assert constant.bound(1000) == pytest.approx(0.1 * 9 * (1 + 4) / (2 * 0.9))
    falling = sbmd.strongly_convex_composite(problem, probabilities=p)
    assert few_errors(falling, 1000, 64).mean() < falling.bound(1000) < falling.bound(100) / 2


def path_means(method, num_steps, num_seeds):
    def one(key):
        def step(state, key):
            gradient = method.problem.exact_gradient(method.iterate(state))
            batch = method.sample(jax.random.fold_in(key, 1))
            return method.step(state, key, batch), jnp.sum(gradient**2)

        keys = jax.random.split(key, num_steps)
        return jax.lax.scan(step, method.init(key, num_steps), keys)[1].mean()

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), num_seeds)))


def test_the_path_of_algorithm_3_without_noise():
    """Only the first block is off its minimum, so the mean along the path is the wait over N."""
    problem = sbmd.Problem(
        sbmd.Blocks(Euclidean(), 10, 1),
        loss=lambda x, _: (x[0, 0] - 1) ** 2 / 2,
        optimum=0.0,
        constants=sbmd.Constants(L=1.0),
    )
    method = sbmd.nonconvex(problem)
    quantile = stats.geom(0.1).isf(1e-12) / 1000
    assert quantile < method.tail_bound(1000, 1e-12, theorem="path") < 1.5 * quantile
    # That is no bound on the output, whose error is 1 with the probability 0.01.
    assert method.tail_bound(1000, 0.005) >= 1


def test_the_path_of_algorithm_3_with_noise():
    problem = models.synthetic("nonconvex", num_blocks=4, block_size=16, noise_scale=0.2)
    method = sbmd.nonconvex(problem, blocks_per_step=2)
    quantile = np.quantile(path_means(method, 2000, 100), 0.99)
    assert quantile < method.tail_bound(2000, 0.01, theorem="path") < 4 * quantile
    for stepsize, reason in (1.0, "stepsize <= 0.5"), (lambda k: 0.1, "constant stepsize"):
        with pytest.raises(sbmd.NoBoundError, match=reason):
            sbmd.nonconvex(waves(), stepsize=stepsize).tail_bound(10, 0.1, theorem="path")


def test_the_mean_of_a_batch_of_coins_just_has_its_light_tail():
    problem, moments = models.ramp("composite"), []
    for size in 1, 2, 3, 10, 1000:
        scale, heads = light_sigma(Symbols(problem, batch_size=size)), np.arange(size + 1)
        squares = ((2 * heads / size - 1) / scale) ** 2
        moments.append(np.exp(stats.binom.logpmf(heads, size, 0.5) + squares).sum())
    assert max(moments) <= np.e * (1 + 1e-12) and moments[-1] > 2.66


def test_a_batch_lowers_the_tail_bound_only_if_its_noise_is_bounded():
    def method(noise, size):
        problem = models.bowl("strongly_convex_composite", num_blocks=1, noise=noise)
        return sbmd.strongly_convex_composite(problem, batch_size=size)

    def bound(noise, size):
        return method(noise, size).tail_bound(500, 0.01, theorem="recursion")

    quantile = np.quantile(few_errors(method("coin", 32), 500, 200), 0.99)
    assert quantile < bound("coin", 32) < bound("coin", 1) / 9
    assert bound("gaussian", 32) == bound("gaussian", 1)
    with pytest.raises(ValueError, match="bounded_noise says that light_sigma"):
        sbmd.Constants(sigma=1.0, bounded_noise=True)
