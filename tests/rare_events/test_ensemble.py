"""Whole searches against exact tails and plain runs. experiments/accuracy.py has the long ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbmd_jax as sbmd
from experiments.exact_cases import CASES
from experiments.hidden_causes import HIDDEN
from sbmd_jax.engine.job import Job
from sbmd_jax.rare_events import stand_in, swarm

KEY = jax.random.key(0)


def search(method, num_steps, threshold, num_particles=1024, **options):
    options |= {"num_particles": num_particles, "progress": False}
    tail = sbmd.rare_event(method, KEY, num_steps, threshold, **options)
    assert tail.estimator == "weighted_ensemble"
    return tail


def bowl(sample, noise):
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=1, block_size=1),
        block_grad=lambda x, i, batch: x[i] + noise(batch),
        sample=sample,
        objective=lambda x: (x**2).sum() / 2,
        optimum=0.0,
    )
    return sbmd.nonsmooth(problem, stepsize=0.1)


@pytest.mark.parametrize(
    ("name", "num_steps", "probability", "options"),
    [
        ("student5", 30, 1e-12, {"num_particles": 4096}),
        ("momentum", 40, 1e-9, {"vectorize": True}),
        ("stop", 30, 1e-6, {}),
    ],
)
def test_the_whole_curve_is_within_a_factor_of_two(name, num_steps, probability, options):
    case = CASES[name](num_steps)
    tail = search(case.method, num_steps, None, min_probability=probability, **options)
    assert tail.status == "ok" and tail.probability == pytest.approx(probability, rel=0.1)
    thresholds, probabilities = (column[:15:-6] for column in tail.curve[:2])
    ratios = probabilities / [case.tail(threshold) for threshold in thresholds]
    assert 0.5 < ratios.min() <= ratios.max() < 2


def test_the_likelier_of_two_causes_is_found():
    case = CASES["wells"](100)
    tail = search(case.method, 100, 0.22, 2048)
    assert case.tail(0.22) > 10_000 * CASES["gauss"](100).tail(0.22)
    assert tail.status == "ok" and 0.5 < tail.probability / case.tail(0.22) < 2


def test_a_cause_that_acts_between_checkpoints_is_reported():
    case, threshold = CASES["dead"](1200), CASES["gauss"](1200).threshold(1e-12)
    tail = search(case.method, 1200, threshold)
    assert not tail.status.ok and "A short excursion" in tail.status.message
    assert 1e-9 < case.tail(threshold) < tail.interval[1]


@pytest.mark.parametrize(
    ("name", "num_steps", "num_particles"), [("batches", 20, 1024), ("counter", 40, 2048)]
)
def test_a_hidden_cause_is_found(name, num_steps, num_particles, monkeypatch):
    monkeypatch.setattr(swarm, "_ROW_WORK", 1)
    case = HIDDEN[name](num_steps)
    threshold = case.threshold(1e-11)
    tail, exact = search(case.method, num_steps, threshold, num_particles), case.tail(threshold)
    assert exact > 1e-8 and tail.status == "ok" and 1 / 1.5 < tail.probability / exact < 1.5


def test_a_mistyped_row_of_a_finite_sum_is_found_and_only_few_errors_are_exact(monkeypatch):
    """The last iterate is the last row drawn, and the objective has 100,000 terms."""
    data = np.tile(np.float32([-1, 1]), 50_000)
    data[12_345] = 30
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=1, block_size=1),
        loss=lambda x, row: (x[0, 0] - jnp.asarray(data)[row]) ** 2 / 2,
        num_samples=len(data),
        objective=lambda x: jnp.mean((x[0, 0] - data) ** 2) / 2,
    )
    counts, outcomes = [], swarm.Swarm.outcomes
    monkeypatch.setattr(swarm.Swarm, "outcomes", lambda s: counts.append(s.shape) or outcomes(s))
    tail = search(sbmd.nonsmooth(problem, stepsize=1.0, averaging=False), 3, 400.0)
    assert tail.status == "ok" and tail.probability == pytest.approx(1e-5, rel=0.3)
    assert tail.curve.thresholds[0] == pytest.approx(1, abs=0.01) and counts[-1] == (16, 128)
    assert "did look for outlying rows" in tail.blind_spot


def test_the_stand_in_for_least_squares_is_its_objective_up_to_a_constant():
    rng = np.random.default_rng(0)
    X, y, points = rng.normal(size=(600, 3)), rng.normal(size=600), rng.normal(size=(100, 3))
    problem = sbmd.models.lasso(X, y, l1=0.1, intercept=False, sampled=True)
    job = Job(sbmd.nonsmooth(problem, stepsize=0.1))
    cheap = stand_in.with_stand_in(job, points).stepper.problem
    shape = problem.blocks.start().shape
    gaps = jax.vmap(lambda x: problem.value(x) - cheap.value(x))(points.reshape(-1, *shape))
    assert cheap is not problem and np.ptp(gaps) < 1e-3
    assert stand_in.ranks_alike(y + X[:, 0] / 10, y) and not stand_in.ranks_alike(X[:, 0], y)


def test_noise_that_float32_truncates_is_reported():
    case = CASES["hidden5"](30)
    tail = search(case.method, 30, case.threshold(1e-6))
    assert not tail.status.ok and "jax_enable_x64" in tail.status.message
    assert tail.interval[1] > 1e-6


def test_heavy_noise_that_the_oracle_draws_is_reported():
    method = bowl(lambda key: key, lambda key: jnp.sinh(jax.random.normal(key)))
    tail = search(method, 30, None, min_probability=1e-3)
    assert not tail.status.ok and "samples are heavy-tailed" in tail.status.message
    assert "No draw was widened" in tail.status.message


class Shrinking(sbmd.Rule):
    def schedule(self, shared, k):
        return sbmd.Step(stepsize=1 / (k + 1), weight=1.0 * k), shared


def three_blocks(**parts):
    blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=3, block_size=1)
    return sbmd.Problem(blocks, objective=lambda x: (x**2).sum() / 2, optimum=0.0, **parts)


def markov():
    chain = sbmd.Chain(lambda key: jnp.zeros(()), lambda z, draw: 0.8 * z + draw)
    return three_blocks(block_grad=lambda x, i, z: x[i] + z, sample=jax.random.normal, chain=chain)


def finite_sum():
    return three_blocks(block_grad=lambda x, i, row: x[i] + (row - 4) / 4, num_samples=9)


METHODS = {
    "from_rule": lambda problem: sbmd.from_rule(Shrinking(), problem, batch_size=2),
    "adaptive, chain": lambda _: sbmd.nonsmooth(markov(), stepsize=0.2, order="adaptive"),
    "saga, sets, shuffled": lambda _: sbmd.saga(
        finite_sum(), stepsize=0.2, blocks_per_step=2, samples="shuffled"
    ),
    "accelerated": sbmd.accelerated,
    "variance_reduced": lambda problem: sbmd.variance_reduced(problem, stepsize=0.2, period=7),
}


@pytest.mark.parametrize("name", METHODS)
def test_other_methods_agree_with_their_plain_runs(name):
    problem = sbmd.models.synthetic("composite", num_blocks=3, block_size=2)
    method = METHODS[name](problem)
    errors = sbmd.study(method, jax.random.key(1), 20_000, 20, progress=False).errors
    # Variance reduction cancels this noise, so its errors tie, and the threshold must clear them.
    threshold = 0.9999 * float(np.quantile(errors, 0.995))
    tail, share = search(method, 20, threshold), np.mean(errors >= threshold)
    # A hundred hits are good to 10%, and the search to about as much.
    assert tail.status == "ok" and tail.probability == pytest.approx(share, rel=0.4)
