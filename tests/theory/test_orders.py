"""The default steps and the bounds of greedy, adaptive and touched blocks."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_svmlight_file

import sbmd_jax as sbmd
from sbmd_jax import models
from sbmd_jax.models import references
from tests.problems import VARIANTS
from tests.theory.problems import HESSIAN, TARGET, B, few_errors, kinked, lasso, soft

KEY = jax.random.key(0)


@pytest.mark.parametrize("make", [*VARIANTS, sbmd.accelerated, sbmd.clipped, sbmd.variance_reduced])
def test_every_method_takes_sets_and_epochs(make):
    problem = models.logistic(HESSIAN, [0, 1, 1], l2=1, sampled=True, block_size=1)
    needed = {"stepsize": 0.1, "limit": 1.0, "period": 5}
    given = {name: needed[name] for name in inspect.signature(make).parameters.keys() & needed}
    method = make(problem, blocks_per_step=2, samples="shuffled", **given)
    assert (method.order.blocks_per_step, method.mini_batch.samples) == (2, "shuffled")
    for ask in method.bound, method.plan:
        with pytest.raises(sbmd.NoBoundError, match=r"shuffled samples|last iterate"):
            ask(10)


def exact_lasso():
    noisy = lasso()
    return sbmd.Problem(
        noisy.blocks,
        loss=lambda x, _: noisy.objective(x),
        solution=noisy.solution,
        constants=sbmd.Constants(L=noisy.constants.L, mu=noisy.constants.mu),
    )


@pytest.mark.parametrize(
    ("variant", "size"), [(sbmd.composite, 1), (sbmd.strongly_convex_composite, 2)]
)
def test_greedy_descent_is_the_gauss_southwell_q_rule(variant, size):
    method = variant(exact_lasso(), order="greedy", blocks_per_step=size)
    x, v = np.array([0.5, 0.3, -0.2]), size * np.diag(HESSIAN)
    result = sbmd.run(method, KEY, 3, x0=x[:, None])
    assert method.error(result.state) < method.bound(3, x[:, None])
    for _ in range(3):
        g = HESSIAN @ (x - TARGET)
        h = soft(x - g / v, 0.3 / v) - x
        best = np.argsort(g * h + v * h**2 / 2 + 0.3 * (abs(x + h) - abs(x)))[:size]
        x[best] += h[best]
    assert_allclose(result.x[:, 0], x, atol=1e-6)


def round_bowl(**constants):
    """Each greedy step solves one of 32 like blocks."""
    return sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Box(0.0, 1.0), 32, 1),
        loss=lambda x, _: ((x - 1) ** 2).sum() / 2,
        optimum=0.0,
        constants=sbmd.Constants(L=1.0, **constants),
    )


def test_greedy_descent_nearly_attains_its_bounds():
    method = sbmd.composite(round_bowl(mu=1.0), order="greedy")
    assert 0.99 < few_errors(method, 4, 1)[0] / method.bound(4) <= 1
    assert method.tail_bound(4, 1e-9) == method.bound(4)
    assert sbmd.composite(round_bowl(), order="greedy").bound(1000) == 2 * 32 * 32 / 1000
    # The squared gradient falls from 32 by 1 a step, so its mean over 64 steps is 8.25.
    stationary = sbmd.nonconvex(round_bowl(), order="greedy")
    assert few_errors(stationary, 64, 512).mean() == pytest.approx(8.25, rel=0.15)
    assert stationary.bound(64) == stationary.tail_bound(64, 1e-9, theorem="path") == 16


def test_adaptive_draws_pay_for_their_floor():
    problem = models.staircase(num_blocks=4, block_size=110)
    method, plain = sbmd.nonsmooth(problem, order="adaptive"), sbmd.nonsmooth(problem)
    found = few_errors(method, 400, 16)
    assert 0.6 * method.bound(400) < found.mean() < method.bound(400)
    assert method.bound(400) == pytest.approx(2**0.5 * 4 / 10)
    for theorem in "closed_form", "recursion":
        ours, theirs = (m.tail_bound(400, 0.1, theorem=theorem) for m in (method, plain))
        assert found.max() < 2**0.5 * theirs < ours


@pytest.mark.parametrize("variant", VARIANTS[2:])
def test_adaptive_draws_halve_the_steps_that_they_may_double(variant):
    def first_step(**options):
        rule = variant(exact_lasso(), **options).rule
        return float(rule.schedule(rule.init(KEY, jnp.int32(1)), jnp.int32(1))[0].stepsize)

    assert first_step(order="adaptive") == pytest.approx(first_step() / 2, rel=0.03)


SPARSE = sparse.random_array((40, 30), density=0.1, rng=0).tocsr()
SIGNS = np.where(SPARSE @ np.random.default_rng(0).normal(size=30) > 0, 1.0, -1.0)


@pytest.fixture(scope="module")
def svm():
    optimum, _ = references.svm_optimum(SPARSE.toarray(), SIGNS, 0.02)
    problem = models.svm(SPARSE, SIGNS, l2=0.02, intercept=False, block_size=1)
    return models.with_optimum(problem, optimum)


def test_the_svm_on_touched_blocks_meets_its_bounds(svm):
    X, l2, N = SPARSE.toarray(), 0.02, 4000
    X = X[:, X.any(axis=0)]
    p, radii = (X > 0).mean(axis=0), X.mean(axis=0) / l2
    M = np.sqrt(((X + l2 * radii) ** 2).mean(axis=0))
    K, V1 = M + l2 * radii / p**0.5, min(radii @ radii, 1 / l2) / 2
    stated = {
        sbmd.nonsmooth: np.sqrt(2 * V1 * (M @ M) / N),
        sbmd.strongly_convex: 2 * (K @ K / l2 + (l2 / p) @ (2 * radii**2)) / (N + 1),
    }
    for variant, bound in stated.items():
        method = variant(svm, order="touched")
        assert method.bound(N) == pytest.approx(bound, rel=0.01)  # Empty columns add a little.
        assert few_errors(method, N, 2).mean() < min(bound, 0.03 * svm.optimum)


@pytest.mark.parametrize("options", [{"order": "touched"}, {"blocks_per_step": 3}])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_step_may_be_traced_as_in_a_sweep(variant, options):
    problem = models.logistic(SPARSE, SIGNS, l2=0.1, sampled=True, block_size=1)
    method = jax.eval_shape(lambda step: variant(problem, stepsize=step, **options), 0.1)
    assert method.rule.stepsize.shape == ()


def test_a_penalty_on_touched_blocks_costs_more_where_they_are_rare():
    """f is zero, and the first visit of a long step solves a block. The error is the wait."""
    rows = jnp.array([0] + [1] * 19)
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), 2, 1),
        oracle=sbmd.Gathered(lambda row: rows[row], lambda x, row: 0 * x.sum()),
        num_samples=20,
        penalty=sbmd.penalties.L1(1.0),
        objective=lambda x: 0.0,
        solution=np.zeros((2, 1)),
        constants=sbmd.Constants(M=1e-6),
    )
    method, x0 = sbmd.nonsmooth(problem, stepsize=100.0, order="touched"), np.ones((2, 1))
    assert method.bound(400, x0) == pytest.approx((20 + 20 / 19) / 400, rel=1e-3)
    found = few_errors(method, 400, 512, x0)
    assert found.mean() == pytest.approx(method.bound(400, x0), rel=0.12)


def test_a_smooth_model_on_touched_blocks_has_sure_constants():
    X, target = SPARSE.toarray(), SPARSE @ np.ones(30)
    options = {"l1": 0.0, "intercept": False, "sampled": True, "block_size": 1}
    problem = models.robust_regression(SPARSE, target, scale=0.1, **options)
    method = sbmd.nonconvex(problem, order="touched")
    step = float(method.rule.stepsize)
    assert 0.3 < step * np.linalg.eigvalsh(X.T @ X / 40)[-1] <= 1
    assert few_errors(method, 500, 64).mean() < method.bound(500)


def test_the_default_steps_solve_a_wide_svm_in_100_epochs(data_dir, optimized):
    X, y = load_svmlight_file(data_dir / "rcv1_1000.svm")
    problem = models.svm(X, y, l2=0.001, intercept=False, block_size=1)
    x = sbmd.run(sbmd.strongly_convex(problem, order="touched"), KEY, 100_000).x
    assert problem.value(x) == pytest.approx(0.26613244, rel=0.012)


class First(sbmd.Order):
    def choose(self, own, key, k, view):
        return 0, 1.0


def chained():
    chain = sbmd.Chain(lambda key: jnp.zeros(()), lambda z, draw: z / 2 + draw)
    return kinked()._replace(chain=chain)


NO_BOUND = {
    "Order of your own": lambda: sbmd.nonsmooth(kinked(), order=First()),
    "Chain": lambda: sbmd.nonsmooth(chained()),
    "shuffled orders": lambda: sbmd.nonsmooth(kinked(), order="cyclic", blocks_per_step=2),
    "own error=": lambda: sbmd.nonsmooth(kinked()._replace(measure=jax.tree_util.Partial(jnp.sum))),
    "'adaptive' has a bound only": lambda: sbmd.composite(lasso(), order="adaptive"),
    "their default steps": lambda: sbmd.composite(exact_lasso(), order="greedy", stepsize=0.1),
    "for the default steps": lambda: sbmd.nonconvex(exact_lasso(), order="greedy", stepsize=0.1),
    "other weights": lambda: sbmd.composite(exact_lasso(), order="greedy", averaging="linear"),
    "needs Euclidean": lambda: sbmd.composite(models.portfolio(HESSIAN + 1), order="greedy"),
    "bounded set or the constant mu": lambda: sbmd.composite(
        models.lasso(HESSIAN, TARGET, l1=0.1), order="greedy"
    ),
    "With a penalty or a ridge": lambda: sbmd.composite(
        models.logistic(SPARSE, SIGNS, l2=0.1, sampled=True, block_size=1), order="touched"
    ),
    "only with their own weights": lambda: sbmd.nonsmooth(
        models.svm(SPARSE, SIGNS, l2=0.1, block_size=1), order="touched", averaging="suffix"
    ),
}


@pytest.mark.parametrize("reason", NO_BOUND)
def test_what_is_not_proved_has_no_bound(reason):
    method = NO_BOUND[reason]()
    for ask in lambda: method.bound(B), lambda: method.tail_bound(B, 0.1):
        with pytest.raises(sbmd.NoBoundError, match=reason):
            ask()


def test_greedy_warns_of_kinks_and_momentum_refuses_it():
    for variant in VARIANTS[:2]:
        with pytest.warns(UserWarning, match="can stall at a kink"):
            method = variant(round_bowl(M=1.0, mu=1.0), order="greedy")
        with pytest.raises(sbmd.NoBoundError, match="only in the smooth variants"):
            method.bound(10)
    for order in "greedy", "adaptive", "touched", First():
        with pytest.raises(ValueError, match="accelerated cannot take order="):
            sbmd.accelerated(round_bowl(), order=order)
