"""What `study`, `sweep` and `rare_event` would launch on a GPU. `make test-gpu` runs this."""

import types

import jax
import numpy as np
import pytest

import sbmd_jax as sbmd
from sbmd_jax._base.variates import survey
from sbmd_jax.engine import programs, seeds
from sbmd_jax.engine.adapter import stepper_of
from sbmd_jax.engine.job import Job
from sbmd_jax.engine.settings import Settings
from sbmd_jax.models.catalogue import EXAMPLES
from sbmd_jax.rare_events import programs as particles
from sbmd_jax.rare_events import replay
from sbmd_jax.rare_events.widening import Widener, no_wide_steps
from tests.gpu import a100

pytestmark = pytest.mark.usefixtures("optimized", "uncached")
KEY, SEEDS = jax.random.key(0), np.zeros(8192, np.uint32)
PROBLEM = sbmd.models.noisy_l1(num_blocks=101)


def lanes_of(*methods):
    return Settings.of([Job(stepper_of(method)) for method in methods])


def assert_steps_go_in_groups(program, most_launches):
    """One loop takes 16 steps, 4 in a trip, and only the rest of a segment waits for the host."""
    (group,) = (loop for loop in a100.step_loops(program) if loop.trips)
    assert group.trips == 4
    assert len(group.launches) <= 4 * most_launches
    assert not [kind for kind, name in group.launches if name == "copy" and ",101" in kind]


@pytest.mark.parametrize(
    ("make", "stops", "most_launches"),
    [
        (lambda: [sbmd.nonsmooth(PROBLEM)], None, 11),
        (lambda: [sbmd.nonsmooth(PROBLEM)], np.array([10, 1000]), 11),
        (lambda: [EXAMPLES["svm"].build()], None, 14),
        (lambda: [sbmd.nonsmooth(PROBLEM, stepsize=size) for size in (0.1, 0.2)], None, 12),
    ],
    ids=["study", "traces", "svm", "sweep"],
)
def test_the_steps_of_a_study_do_not_wait_for_the_host(make, stops, most_launches, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    program = a100.compiled(programs.side_by_side, lanes_of(*make()), KEY, SEEDS, 1000, stops)
    assert_steps_go_in_groups(program, most_launches)


def test_the_steps_of_particles_do_not_wait_for_the_host(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    job, streams = Job(sbmd.nonsmooth(PROBLEM)), np.zeros((len(SEEDS), 2, 2), np.uint32)
    widener = Widener.of(survey(lambda _: job.stepper.sample, KEY), 1000, 1e-12)
    states = particles.start(job, streams[:, 0], 1000)
    chunk = particles.Chunk(0, 50, SEEDS, no_wide_steps(SEEDS.shape))
    program = a100.compiled(particles.advance.plain, job, widener, streams, states, chunk)
    assert_steps_go_in_groups(program, most_launches=22)


def test_the_steps_of_subset_simulation_do_not_wait_for_the_host():
    splices = np.zeros((512, 1001), np.uint32)
    job = Job(sbmd.nonsmooth(PROBLEM))
    loops = a100.step_loops(a100.compiled(replay._side_by_side, job, KEY, splices))
    assert loops and all(loop.trips for loop in loops)


def planned_on_the_card(monkeypatch, module, name):
    """Make `module.name.lower(...).compile()` compile for the card. Returns the programs so far."""
    program, made = getattr(module, name), []

    def lower(*arguments):
        made.append(a100.compiled(program, *arguments))
        return types.SimpleNamespace(compile=lambda: made[-1])

    monkeypatch.setattr(module, name, types.SimpleNamespace(lower=lower))
    return made


def seeds_of_a_call(monkeypatch, method):
    made = planned_on_the_card(monkeypatch, programs, "side_by_side")
    monkeypatch.setattr(seeds, "available_memory", lambda device: a100.MEMORY)
    runner = seeds.SeedRunner(lanes_of(method), KEY, 10**6, [1000], vectorize=True)
    runner._on_cpu = False
    return runner.full_load, made[-1].memory_analysis().temp_size_in_bytes


@pytest.fixture(scope="module")
def tall_svm():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10**6, 10)).astype(np.float32)
    problem = sbmd.models.svm(X, np.sign(X[:, 0]), l2=0.1, block_size=5, intercept=False)
    return sbmd.strongly_convex(sbmd.models.with_optimum(problem, 0.0))


def test_a_million_cheap_seeds_take_one_call(monkeypatch):
    count, planned = seeds_of_a_call(monkeypatch, sbmd.nonsmooth(PROBLEM))
    assert count >= 10**6 and planned <= a100.MEMORY / 2


def test_a_call_leaves_room_for_an_objective_on_a_million_rows(monkeypatch, tall_svm):
    count, planned = seeds_of_a_call(monkeypatch, tall_svm)
    assert 1024 <= count < 8192 and a100.MEMORY / 8 <= planned <= a100.MEMORY / 2


def test_so_does_a_call_of_subset_simulation(monkeypatch, tall_svm):
    made = planned_on_the_card(monkeypatch, replay, "_side_by_side")
    replayer = replay.Replayer(Job(tall_svm), KEY, jax.devices(), a100.MEMORY // 2)
    replayer._on_cpu = False
    assert 1024 <= replayer._rows_per_call(10**5, 101) < 8192
    assert made[-1].memory_analysis().temp_size_in_bytes <= a100.MEMORY / 2
