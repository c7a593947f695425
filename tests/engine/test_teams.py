"""Runs that share their draws give the results of the same runs alone."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.engine import teams
from sbmd_jax.engine.teams import Task, Team, teams_of
from sbmd_jax.studies.request import Request
from tests.problems import bowl

KEY = jax.random.key(3)
PROBLEM = bowl()
WIDTH = 1.0


@pytest.fixture
def always(monkeypatch):
    """Share whatever can be shared, on tapes of three short chunks. Lists the chunks taped."""
    chunks, fill = [], teams.programs.taped
    monkeypatch.setattr(teams, "_LEAST_SAVING", 1)
    monkeypatch.setattr(teams, "_LEAST_SHARE", 0)
    monkeypatch.setattr(teams, "_LONGEST_SECONDS", np.inf)
    monkeypatch.setattr(teams, "_TAPE_BYTES", 3 * 104 * 20)
    monkeypatch.setattr(
        teams.programs, "taped", lambda *given: (chunks.append(given[5]), fill(*given))[1]
    )
    return chunks


def errors_alone(method, num_seeds, horizons):
    def error(seed, num_steps):
        return method.error(sbmd.run(method, jax.random.fold_in(KEY, seed), num_steps).state)

    return [[error(seed, num_steps) for num_steps in horizons] for seed in range(num_seeds)]


def tasks_of(*methods, num_steps=5000, **options):
    request = Request(KEY, 1, num_steps)
    runners = [request.subject(method).runner(KEY, **options) for method in methods]
    return [Task(runner, num_steps, False) for runner in runners]


def test_horizons_read_the_tape_and_draw_beyond_it_and_resume(x64, always, tmp_path):
    method, horizons = sbmd.nonsmooth(bowl(), order="shuffled"), [1, 104, 500, 700]
    options = {"trace_at": [100, 700], "out": tmp_path}
    sbmd.study(method, KEY, 2, [104, 700], **options)
    study = sbmd.study(method, KEY, 5, horizons, **options)
    assert {1, 3} <= set(always)
    assert_allclose(study.errors, errors_alone(method, 5, horizons), rtol=1e-10)
    assert_allclose(study.traces["error"][:, -1], study.errors[:, -1])


def test_methods_share_samples_but_keep_their_own_blocks(x64, always):
    problem = bowl()
    methods = {
        "uniform": sbmd.nonsmooth(problem, stepsize=0.1),
        "uneven": sbmd.nonsmooth(problem, stepsize=0.1, probabilities=[0.6, 0.3, 0.1]),
    }
    comparison = sbmd.compare(methods, KEY, 3, 150)
    assert 2 in always
    for name, method in methods.items():
        assert_allclose(comparison.studies[name].errors, errors_alone(method, 3, [150]), rtol=1e-10)


def test_only_equal_samplers_are_shared():
    def sample(key):
        return WIDTH * jax.random.normal(key, (2,))

    global WIDTH
    narrow, WIDTH = bowl(sample=sample), 2.0
    wide, WIDTH = bowl(sample=sample), 1.0
    scaled = [sbmd.models.noisy_l1(num_blocks=3, noise_scale=scale) for scale in (1.0, 2.0)]
    tasks = tasks_of(
        sbmd.nonsmooth(PROBLEM),
        sbmd.composite(bowl()),
        sbmd.from_optax(optax.sgd(0.1), PROBLEM),
        sbmd.nonsmooth(PROBLEM, batch_size=2),
        lambda key: sbmd.nonsmooth(bowl(center=jax.random.uniform(key))),
        *map(sbmd.nonsmooth, scaled),
    )
    teamed = [isinstance(team, Team) for team in map(teams_of(tasks, 10**6).get, tasks)]
    assert teamed == [True] * 3 + [False] * 4
    drivers = [sbmd.engine.interface.driver_of(sbmd.nonsmooth(p)) for p in (narrow, wide)]
    assert not teams._same(*(driver.sampler for driver in drivers))


def test_slow_runs_go_one_by_one_so_that_each_can_be_saved(always, monkeypatch):
    tasks = tasks_of(sbmd.nonsmooth(PROBLEM), sbmd.nonsmooth(PROBLEM), num_steps=100)
    team = teams_of(tasks, 1)[tasks[0]]
    assert team.mates(tasks[0]) == tasks
    monkeypatch.setattr(teams, "_LONGEST_SECONDS", 0)
    assert team.mates(tasks[0]) == tasks[:1]


def test_small_vectorised_or_very_long_studies_use_no_tape():
    methods = sbmd.nonsmooth(PROBLEM), sbmd.composite(PROBLEM)
    for tasks, num_seeds in (
        (tasks_of(*methods), 8),
        (tasks_of(*methods, vectorize=True), 10**6),
        (tasks_of(*methods, num_steps=10**8), 10**6),
    ):
        assert not any(isinstance(team, Team) for team in teams_of(tasks, num_seeds).values())


def test_a_tape_holds_keys_and_serves_random_instances(always):
    def make(key):
        center = jax.random.uniform(key)
        problem = bowl(
            sample=lambda key: (key, center * jnp.ones(1)),
            block_grad=lambda x, i, batch: x[i] - batch[1] + jax.random.normal(batch[0], (2,)),
        )
        return sbmd.nonsmooth(problem, stepsize=0.1)

    shared = sbmd.study(make, KEY, 3, [50, 60]).errors
    assert 1 in always
    assert_allclose(shared, np.hstack([sbmd.study(make, KEY, 3, n).errors for n in (50, 60)]), 1e-5)


def test_a_sweep_in_lanes_of_one_uses_no_tape(always, monkeypatch):
    def make(scale):
        return sbmd.nonsmooth(sbmd.models.noisy_l1(num_blocks=2, noise_scale=scale))

    monkeypatch.setattr("sbmd_jax.studies.sweep._MOST_LANES", 1)
    sweep = sbmd.sweep(make, {"scale": [0.0, 1.0]}, KEY, 2, [5, 9])
    assert not always and (sweep.errors[0] != sweep.errors[1]).all()
