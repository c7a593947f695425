"""Several blocks a step: the constants against every set, and the bounds against runs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import sbmd_jax as sbmd
from sbmd_jax import models
from tests.theory.problems import few_errors, soft, waves

RANDOM = np.random.default_rng(0)
SHARED = RANDOM.normal(size=(30, 1)) + 0.3 * RANDOM.normal(size=(30, 12))
#: Each row joins two neighbours, with signs that no power iteration on |X| could use.
CHAIN = np.eye(30, 12) + np.eye(30, 12, 1) * RANDOM.choice([-1, 1], 12)
DATA = {"shared": SHARED, "orthogonal": RANDOM.normal(size=(30, 12)), "chain": CHAIN}
Y = SHARED @ RANDOM.normal(size=12)


def worst_ratio(hessian, chances, v):
    """The least factor on v with which it bounds the mean of `h_S' hessian h_S`."""
    return linalg.eigh(chances * hessian, np.diag(np.diag(chances) * v), eigvals_only=True)[-1]


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(
    ("form", "block_size", "sampled"),
    [(np.asarray, 1, False), (sparse.csr_array, 1, True), (np.asarray, 2, True)],
)
def test_the_constants_from_the_data_hold_and_are_sharp(name, form, block_size, sampled):
    X, b = DATA[name], 12 // block_size
    options = {"intercept": False, "sampled": sampled, "block_size": block_size}
    problem = models.logistic(form(X), Y > 0, l2=0.001, **options)
    hessian = X.T @ X / (4 * 30) + 0.001 * np.eye(12)  # at zero, where it is largest
    members = np.eye(b).repeat(block_size, axis=1)
    sets = np.array([members[list(S)].sum(axis=0) for S in itertools.combinations(range(b), 3)])

    mean, sure = (problem.set_smoothness(3, sure).repeat(block_size) for sure in (False, True))
    assert 0.8 < worst_ratio(hessian, sets.T @ sets / len(sets), mean) <= 1 + 1e-6
    worst = max(worst_ratio(hessian[S][:, S], np.ones((S.sum(),) * 2), sure[S]) for S in sets > 0)
    assert 0.5 < worst <= 1 + 1e-6


def test_a_method_built_under_jit_has_the_same_steps():
    problem = models.lasso(sparse.csr_array(CHAIN), Y, l1=0.1, intercept=False)

    def steps(problem):
        return sbmd.composite(problem, rule="per_block", blocks_per_step=4).rule.factors

    assert_allclose(jax.jit(steps)(problem), steps(problem), rtol=1e-6)


def aligned():
    """`(sum(x) - 8)^2 / 2`, on which a set of tau blocks has exactly tau times the curvature."""
    return sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Euclidean(), 8, 1),
        loss=lambda x, _: (x.sum() - 8) ** 2 / 2,
        solution=np.ones((8, 1)),
        constants=sbmd.Constants(L=1.0),
    )


@pytest.mark.quick
def test_the_default_step_is_safe_where_that_of_one_block_diverges():
    method = sbmd.composite(aligned(), blocks_per_step=8)
    # Each step of 1 / 16 halves the residual, so the mean residual of N steps is about 8 / N.
    assert few_errors(method, 40) == pytest.approx((8 / 40) ** 2 / 2, rel=1e-3)
    assert method.bound(40) == pytest.approx(2 * 8 * 4 / 40)
    single = sbmd.composite(aligned(), stepsize=0.5, blocks_per_step=8)
    with pytest.raises(sbmd.NoBoundError, match=r"at most 1 / \(2 L\) = 0.0625.*several blocks"):
        single.bound(40)


@pytest.fixture(scope="module")
def net():
    weights, hessian = np.zeros(12), SHARED.T @ SHARED / 30 + 0.1 * np.eye(12)
    for _ in range(3000):  # proximal gradient descent
        weights = soft(weights - 0.05 * (hessian @ weights - Y @ SHARED / 30), 0.05 * 0.1)
    problem = models.elastic_net(SHARED, Y, l1=0.1, l2=0.1, intercept=False)
    return models.with_optimum(problem, weights=weights)


def test_the_smooth_methods_meet_their_bounds_on_correlated_columns(net):
    N, rho, v = 300, 12 / 8, net.set_smoothness(8, False)
    Delta, solution = float(net.error(net.blocks.start())), np.ravel(net.solution)
    k0 = np.floor(4 * rho * v.max() / 0.1)
    W, weighted = rho * solution @ solution / 2, v @ solution**2 / 2
    stated = {
        sbmd.composite(net, rule="per_block", blocks_per_step=8): (
            ((rho - 1) * Delta + 2 * rho * weighted) / N
        ),
        sbmd.strongly_convex_composite(net, blocks_per_step=8): (
            k0 * (0.1 / rho * (k0 - 1) * W + 2 * (rho - 1) * Delta) / (N * (N + 1 + 2 * (k0 - rho)))
        ),
        sbmd.accelerated(net, blocks_per_step=8): (
            4 * (rho * (rho - 1) * Delta + rho**2 * weighted) / (N - 1 + 2 * rho) ** 2
        ),
    }
    for method, bound in stated.items():
        assert method.bound(N) == pytest.approx(bound, rel=1e-4)
        assert few_errors(method, N, 8).mean() < bound < Delta / 2


def test_algorithm_1_nearly_attains_its_bound():
    method = sbmd.nonsmooth(models.staircase(num_blocks=8, block_size=110), blocks_per_step=4)
    assert 0.93 < few_errors(method, 200, 8).mean() / method.bound(200) <= 1


@pytest.mark.parametrize(
    ("variant", "problem"),
    [
        (sbmd.nonsmooth, lambda: models.ramp(num_blocks=32, slope=0.3)),
        (sbmd.composite, lambda: models.ramp("composite", num_blocks=32, slope=0.3)),
    ],
)
def test_the_tail_bounds_count_that_a_set_shares_its_noise(variant, problem):
    """One coin serves all the blocks of a step, so their errors do not average out."""
    method = variant(problem(), blocks_per_step=16)
    found = few_errors(method, 128, 1000)
    assert found.mean() < method.bound(128)
    quantile = np.quantile(found, 0.99)
    bounds = [method.tail_bound(128, 0.01, theorem=name) for name in ("closed_form", "recursion")]
    assert quantile < min(bounds) < 4 * quantile


def test_a_step_on_all_blocks_is_one_on_a_single_large_block():
    def problem(b):
        size = (16 / b) ** 0.5  # of a block whose entries are 1
        constants = sbmd.Constants(M=size, L=1.0, mu=1.0, light_sigma=size, light_tails=True)
        return sbmd.Problem(
            sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), b, 16 // b),
            loss=lambda x, batch: (x**2).sum() / 2,
            solution=np.full((b, 16 // b), 0.5),
            constants=constants._replace(separable=True),
        )

    for variant in sbmd.nonsmooth, sbmd.strongly_convex, sbmd.composite:
        one, many = variant(problem(1)), variant(problem(16), blocks_per_step=16)
        assert many.bound(999) == pytest.approx(one.bound(999))
        for theorem in "closed_form", "recursion":
            # The separate blocks know less, but never more.
            single, joint = (m.tail_bound(999, 1e-6, theorem=theorem) for m in (one, many))
            assert single * (1 - 1e-6) <= joint < 2 * single


def test_algorithm_3_counts_the_noise_of_every_block_in_a_set():
    problem = models.synthetic("nonconvex", num_blocks=8, block_size=1, noise_scale=0.2)
    method = sbmd.nonconvex(problem, blocks_per_step=4)
    assert 0.7 < few_errors(method, 1000, 256).mean() / method.bound(1000) <= 1


def test_a_nonconvex_model_takes_its_step_from_its_data():
    problem = models.robust_regression(SHARED, Y, scale=5.0, intercept=False)
    step = sbmd.nonconvex(problem, blocks_per_step=12).rule.stepsize
    assert 0.7 < step * np.linalg.eigvalsh(SHARED.T @ SHARED / 30)[-1] <= 1


class Own(sbmd.Rule):
    def schedule(self, shared, k):
        return sbmd.Step(0.1), shared

    def bound(self, symbols, num_steps):
        return symbols.blocks_per_step + symbols.p


class OwnForSets(Own):
    bound_covers_sets = True


def test_an_own_bound_is_for_single_blocks_unless_it_says_otherwise():
    assert sbmd.from_rule(OwnForSets(), aligned(), blocks_per_step=2).bound(1) == 2.25
    with pytest.raises(sbmd.NoBoundError, match="Own is taken to be for one block a step"):
        sbmd.from_rule(Own(), aligned(), blocks_per_step=2, averaging="linear").bound(1)
    with pytest.raises(sbmd.NoBoundError, match="is taken to be for order='random'"):
        sbmd.from_rule(OwnForSets(), aligned(), order="adaptive").bound(1)


def test_what_is_not_proved_is_refused(net):
    with pytest.raises(ValueError, match=r"says nothing about a step.*Choose stepsize="):
        sbmd.nonconvex(waves(), blocks_per_step=2)
    with pytest.raises(sbmd.NoBoundError, match="says nothing about a step"):
        sbmd.nonconvex(waves(), stepsize=0.01, blocks_per_step=2).bound(10)
    with pytest.raises(sbmd.NoBoundError, match="hold only in the mean"):
        sbmd.composite(net, blocks_per_step=2).tail_bound(10, 0.1, theorem="closed_form")
    with pytest.raises(sbmd.NoBoundError, match="for one block a step"):
        sbmd.nonsmooth(models.ramp(), blocks_per_step=2).tail_bound(10, 0.1, theorem="thm2.6a")
    with pytest.raises(sbmd.NoBoundError, match=r"at most 0\.25"):
        sbmd.accelerated(aligned(), stepsize=jnp.ones(()), blocks_per_step=4).bound(10)
