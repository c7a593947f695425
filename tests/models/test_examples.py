"""The synthetic problems attain their rates, and every example can be studied."""

import json

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.datasets import load_svmlight_file

import sbmd_jax as sbmd
from sbmd_jax import models
from sbmd_jax.engine.adapter import stepper_of
from sbmd_jax.engine.job import Job
from sbmd_jax.models import references
from sbmd_jax.problem.gradients import oracle_gradient
from tests.engine.hlo import rough_products

KEY = jax.random.key(0)
RATES = {
    "nonsmooth": -0.5,
    "strongly_convex": -1,
    "composite": -0.5,
    "strongly_convex_composite": -1,
    "nonconvex": -1,
}


@pytest.mark.parametrize("name", ["svm", *RATES])
def test_rate_and_bound(name, optimized):
    example = models.EXAMPLES[name.replace("_", "-")]
    num_seeds = 4096 if name == "nonconvex" else 32  # only its few early stops count
    study = sbmd.study(example.build(), KEY, num_seeds, example.num_steps, progress=False)
    rate = np.polyfit(np.log(example.num_steps), np.log(study.mean), 1)[0]
    assert rate == pytest.approx(RATES.get(name, -1), abs=0.1)
    assert np.all(study.mean <= study.bound)
    if name == "svm":
        assert study.errors.min() > 1e-5 and study.tail_bound is not None


@pytest.mark.quick
@pytest.mark.parametrize("name", models.EXAMPLES)
def test_example_has_a_bound_and_an_error_in_full_precision(name):
    example = models.EXAMPLES[name]
    method = example.build()
    assert method.bound(example.num_steps[0]) > method.bound(example.num_steps[-1]) > 0
    jaxpr, outcome = jax.make_jaxpr(Job.outcome, return_shape=True)(Job(stepper_of(method)), KEY, 1)
    assert outcome.error.shape == ()
    assert not rough_products(jaxpr)


@pytest.mark.parametrize("variant", RATES)
def test_synthetic_constants(x64, variant):
    """On a fine grid, with one entry a block."""
    grid = np.linspace(-1, 1, 401) * (5 if variant == "nonconvex" else 1)
    problem = models.synthetic(variant, num_blocks=401, block_size=1, noise_scale=0.5)

    @jax.jit
    def measure(x):
        values = jax.vmap(lambda v: problem.value(0 * x + v))(x[:, 0]) / 401
        return (
            values,
            oracle_gradient(problem.oracle, problem.blocks, x, np.zeros(1))[:, 0],
            problem.error(problem.solution),
        )

    values, slopes, error = map(np.asarray, measure(grid[:, None]))
    constants, curvatures = problem.constants, np.diff(slopes) / np.diff(grid)
    assert values.min() == pytest.approx(problem.optimum / 401, abs=1e-12)
    assert error == pytest.approx(0, abs=1e-10)
    assert constants.L is None or abs(curvatures).max() <= constants.L + 1e-9
    assert constants.mu is None or curvatures.min() >= constants.mu - 1e-9
    steepest = stats.norm(abs(slopes).max(), 0.5)
    moment = steepest.expect(lambda g: np.exp((g / constants.M) ** 2), lb=-15, ub=15)
    assert constants.light_tails and 2.7 < moment <= np.e


@pytest.mark.parametrize("noise", ["gaussian", "heavy"])
def test_noise(x64, noise):
    problem = models.noisy_l1(num_blocks=1, block_size=100_000, noise=noise, noise_scale=2)
    draws = np.asarray(jax.jit(problem.sample)(KEY))
    law = stats.halfnorm(scale=2) if noise == "gaussian" else stats.pareto(2.5, scale=2 / 5**0.5)
    square = law.var() + law.mean() ** 2
    assert stats.kstest(abs(draws), law.cdf).pvalue > 0.01
    assert abs(np.sign(draws).mean()) < 0.01
    assert problem.constants.sigma**2 == pytest.approx(100_000 * square)
    assert 100_000 * (1 + square) <= problem.constants.M**2 * (1 + 1e-12)
    assert problem.constants.light_tails == (noise == "gaussian")


def test_a_wrong_reference_is_refused():
    with pytest.raises(RuntimeError, match=r"duality gap of 0\.5"):
        references.hinge_optimum(-np.ones((1, 1)), np.ones(1), 1.0, weights=np.zeros(1))


def test_the_recorded_optima_of_real_data(x64, data_dir):
    X, y = load_svmlight_file(data_dir / "heart_scale")
    records = json.loads((data_dir / "optima.json").read_text())["optima"]
    optima = {row["problem"]: row["optimum"] for row in records if row["file"] == "heart_scale"}
    for name, model, penalty, weights in (
        ("svm", models.svm, "l2", references.svm_optimum(X.toarray(), y, 0.01)[1]),
        ("logistic_l1", models.logistic, "l1", references.logistic_fit(X.toarray(), y, 0.01, 0)),
        ("logistic_l2", models.logistic, "l2", references.logistic_fit(X.toarray(), y, 0, 0.01)),
    ):
        problem = model(X, y, intercept=False, **{penalty: 0.01})
        assert models.with_optimum(problem, weights=weights).optimum == pytest.approx(optima[name])
