"""What a CPU can show of the programs that a GPU or a TPU would run."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax._base.variates import survey
from sbmd_jax.engine.adapter import stepper_of
from sbmd_jax.engine.job import Job
from sbmd_jax.engine.programs import side_by_side
from sbmd_jax.engine.settings import Settings
from sbmd_jax.geometry import Entropy, Simplex
from sbmd_jax.rare_events import programs, readings, replay
from sbmd_jax.rare_events.forecast import Forecast
from sbmd_jax.rare_events.widening import Widener, WideSteps
from tests.engine.hlo import rough_products, whole_vector_work
from tests.geometry.cases import CASES
from tests.problems import VARIANTS, bowl

KEY = jax.random.key(5)
#: A number of seeds that is the size of nothing else.
SEEDS = jnp.arange(37)


def lowered(function, *arguments):
    program = jax.jit(function)
    return jax.export.export(program, platforms=("cuda", "tpu"))(*arguments).mlir_module()


def faults(module):
    """What would send an accelerator back to its host, or has no place on one."""
    return set(re.findall(r"xla_cpu|callback|f64(?=>)|stablehlo\.(?:send|recv|outfeed)", module))


def lanes_of(*methods):
    return Settings.of([Job(stepper_of(method)) for method in methods])


def test_the_check_catches_float64(x64):
    assert faults(lowered(jnp.sin, 1.0)) == {"f64"}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_study_lowers_with_its_seeds_side_by_side(variant):
    geometry = Simplex() if "strongly" in variant.__name__ else Entropy()
    lanes = lanes_of(variant(bowl(geometry=geometry)))
    module = lowered(lambda key, seeds: side_by_side(lanes, key, seeds, 1000), KEY, SEEDS)
    assert not faults(module)
    assert re.search(r"stablehlo\.scatter", module) and "tensor<37x3x2xf32>" in module


def test_a_sweep_lowers_with_its_traces():
    lanes = lanes_of(*(sbmd.composite(bowl(), stepsize=size) for size in (0.1, 0.2)))
    stops = jnp.array([10, 1000])
    module = lowered(lambda key, seeds: side_by_side(lanes, key, seeds, 1000, stops), KEY, SEEDS)
    assert not faults(module)
    assert "tensor<37x2x3x2xf32>" in module


def test_the_geometries_multiply_in_full_precision():
    assert rough_products(jax.make_jaxpr(jnp.vdot)(jnp.ones(2), jnp.ones(2))) == 1
    for label, case in CASES.items():
        step = jax.make_jaxpr(lambda x, case=case: case.geometry.prox(x, x, 1.0))
        assert not rough_products(step(jnp.ones(case.shape))), label


def test_a_run_lowers():
    method = sbmd.variance_reduced(bowl(), stepsize=0.1, period=10)
    assert not faults(lowered(lambda key: sbmd.run(method, key, 1000).x, KEY))


@pytest.mark.parametrize("make", [sbmd.block_mirror_descent, sbmd.block_adam])
def test_an_optimizer_lowers(make):
    optimizer = make(0.1, Entropy(), blocks=sbmd.Slices(Entropy()), key=KEY)

    def step(x):
        updates, state = optimizer.update(x, optimizer.init(x), x)
        return optax.apply_updates(x, updates), state

    assert not faults(lowered(lambda x: step(x)[0], jnp.full((3, 2), 0.5)))


def particles(method, monkeypatch):
    """The job, 37 states, and the function that takes ten steps of them off a CPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    job, streams = Job(stepper_of(method)), jnp.zeros((len(SEEDS), 2, 2), jnp.uint32)
    widener = Widener.of(survey(lambda _: method.sample, KEY), 1000, 1e-12)
    chunk = programs.Chunk(0, 10, SEEDS, WideSteps(SEEDS, SEEDS % 2, SEEDS / 10, SEEDS, SEEDS))
    states = programs.start.eval_shape(job, streams[:, 0], 1000)
    return job, states, lambda states: programs.advance.plain(job, widener, streams, states, chunk)


def test_a_rare_event_search_lowers_with_its_particles_side_by_side(monkeypatch):
    job, _, advance = particles(sbmd.nonsmooth(bowl()), monkeypatch)

    def search(states):
        states, ratios = advance(states)
        features, memories = readings.observe(job, states)
        slopes = jnp.ones((1, features[0].size, 6))
        forecast = Forecast(features[0], slopes, *features[0, :2], memories[0], memories[1])
        scores = readings.judge(job, states, forecast, False)
        return ratios, scores, readings.conclude(job, states)

    splices = jnp.zeros((len(SEEDS), 101), jnp.uint32)
    for module in (
        lowered(lambda seeds: search(programs.start(job, seeds, 1000)), splices[:, :2]),
        lowered(lambda splices: replay._side_by_side(job, KEY, splices), splices),
    ):
        assert not faults(module)
        assert re.search(r"stablehlo\.scatter", module) and "tensor<37x3x2xf32>" in module


def test_a_step_of_all_particles_touches_one_block_of_each(monkeypatch):
    _, states, advance = particles(sbmd.nonsmooth(bowl(20_011)), monkeypatch)
    assert not whole_vector_work(jax.jit(advance).lower(states), 20_011)


def test_a_step_of_all_seeds_touches_one_block_of_each():
    blocks = 20_011
    program = side_by_side.lower(lanes_of(sbmd.nonsmooth(bowl(blocks))), KEY, SEEDS, 1000)
    assert not whole_vector_work(program, blocks)


def test_the_vectorised_forms_share_four_devices_and_agree_with_one():
    command = [sys.executable, "-m", "tests.engine.on_devices"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
