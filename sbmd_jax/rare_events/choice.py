"""Which estimator answers: the weighted ensemble, or else subset simulation on whole runs."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from sbmd_jax._base import variates
from sbmd_jax._base.arrays import num_bytes
from sbmd_jax._base.machine import available_memory, num_cores
from sbmd_jax.engine.seeds import run_bytes
from sbmd_jax.kernel.status import OK
from sbmd_jax.rare_events import ensemble, lanes, noise, passes, programs, readings, splitting
from sbmd_jax.rare_events.findings import Findings
from sbmd_jax.rare_events.replay import Replayer
from sbmd_jax.rare_events.splitting import REPLICATES
from sbmd_jax.rare_events.swarm import Setup
from sbmd_jax.rare_events.widening import Widener, sampler_of
from sbmd_jax.studies.request import Subject

SUBSET_SIMULATION = "subset_simulation"
#: Subset simulation holds one level of rarity at a time, and the ensemble all. With this many
#: particles for each one asked for, it is about as precise.
_LEVELS = 8
#: Beyond this horizon subset simulation takes too long for a second attempt.
_SHORT = 1000
#: A curve is refuted where this many of the ensemble's replicates lie this far above its band.
_WITNESSES, _DENIAL = 3, 10


class Question(NamedTuple):
    """The arguments of `rare_event`, checked."""

    subject: Subject
    key: jax.Array
    num_steps: int
    threshold: float | None
    min_probability: float
    num_particles: int
    vectorize: bool | None
    devices: Sequence[Any]


def estimate(question: Question, bar: Any) -> Findings:
    """The findings of the estimator that suits the question. `bar` counts runs."""
    lock = threading.Lock()

    def on_progress(runs: float) -> None:
        with lock:
            bar.update(runs)

    setup = setup_of(question, on_progress)
    needed, available = _ensemble_bytes(setup), _device_memory(setup)
    if needed > available:
        # Whole runs keep seeds in place of states, which is less if the state is large.
        if setup.num_steps <= _SHORT and _subset_bytes(setup, question) <= available:
            return subset_simulation(setup, question)._replace(remarks=("too_large",))
        raise MemoryError(
            f"{question.num_particles:,} particles a level make {setup.size * REPLICATES:,} states "
            f"of {num_bytes(question.subject.state):,} bytes, and need about "
            f"{needed / 1e9:.3g} GB, but only {available / 1e9:.3g} GB are available. "
            "Lower num_particles."
        )

    bar.total = ensemble.total_runs(setup)
    search = ensemble.search(setup, question.key, question.threshold, question.min_probability)
    first = search.findings(question.threshold, question.min_probability)
    # Subset simulation needs many exact errors, and would not meet an outlying row.
    is_unfit = setup.num_steps > _SHORT or search.pilot.is_costly or search.pilot.widener.row_share
    if first.ending != "stalled" or search.doubts or is_unfit:
        return first

    bar.total = None
    second = subset_simulation(setup, question)
    num_runs = first.num_runs + second.num_runs
    gets_further = second.ending != "stalled" or (
        second.curve.thresholds[-1] > first.curve.thresholds[-1]
    )
    # Subset simulation can miss a cause altogether, so it must not deny what the ensemble saw.
    seen = np.sort(search.runs.estimates(second.curve.thresholds), axis=1)[:, -_WITNESSES]
    denies = (seen >= _DENIAL * second.curve.high).any()
    is_refuted = denies or ensemble.refutations(second.curve, search.runs)
    if gets_further and not second.doubts and not is_refuted:
        return second._replace(num_runs=num_runs, remarks=("second_attempt",))
    return first._replace(num_runs=num_runs)


def setup_of(question: Question, on_progress: Callable[[float], None]) -> Setup:
    """The question, with what a look at the method's noise adds to it."""
    subject, key, on_cpu = question.subject, question.key, question.devices[0].platform == "cpu"
    survey = variates.survey(lambda key: sampler_of(subject.job.instance(key)[0]), key)
    steps_draw = programs.steps_draw(subject.stepper, key, subject.example.x0)
    rounds = -(-_LEVELS * question.num_particles // (REPLICATES * lanes.WIDTH))
    return Setup(
        job=subject.job,
        num_steps=question.num_steps,
        size=rounds * lanes.WIDTH,
        widener=Widener.of(survey, question.num_steps, question.min_probability),
        all_widened=survey.complete and not steps_draw,
        batch=jax.eval_shape(subject.stepper.sample, key),
        devices=question.devices,
        vectorize=not on_cpu if question.vectorize is None else question.vectorize,
        # The lanes count their steps in 32 bits.
        may_use_lanes=on_cpu and question.vectorize is None and question.num_steps < 2**31,
        on_progress=on_progress,
    )


def subset_simulation(setup: Setup, question: Question) -> Findings:
    """Split on the final errors of whole runs, and move copies by redrawing some of their steps."""
    key = question.key
    room = _device_memory(setup) // (len(setup.devices) * num_cores())
    replayer = Replayer(setup.job, key, setup.devices, room if setup.vectorize else None)
    failure, num_runs = OK, 0

    def evaluate(splices: np.ndarray) -> np.ndarray:
        nonlocal failure, num_runs
        errors, codes = replayer.run(splices, setup.on_progress)
        failure = failure or int(codes.max())
        num_runs += len(splices)
        return np.where(codes == OK, errors, np.inf)

    rng = np.random.default_rng(np.asarray(jax.random.key_data(key))).spawn(1)[0]
    size = -(-question.num_particles // REPLICATES)
    population = splitting.Population(evaluate, rng, size, setup.num_steps + 1)
    plain_errors = population.errors.flatten()
    curve, ending = splitting.split(population, question.threshold, question.min_probability)
    doubt = noise.heavy_tails(curve, plain_errors.size)
    is_beyond = curve.probabilities[-1] < doubt.chance
    doubts = [doubt] if is_beyond and noise.is_heavy_tailed(question.subject.stepper, key) else []
    return Findings(SUBSET_SIMULATION, curve, ending, failure, doubts, plain_errors, num_runs)


def _ensemble_bytes(setup: Setup) -> int:
    """The peak memory of a search."""
    state = programs.start.eval_shape(setup.job, np.zeros((1, 2), np.uint32), setup.num_steps)
    features, memories = readings.observe.eval_shape(setup.job, state)
    seen, batch = num_bytes((features, memories)), setup.batch
    draws = 2 * programs.chunk_size(batch) * num_bytes(batch) + 32 * setup.widener.num_variates
    # The tiles at work hold their old states, their parents' and the new ones.
    workers = max(num_cores(), len(setup.devices))
    at_work = REPLICATES if setup.vectorize else min(workers, REPLICATES)
    scratch = at_work * (2 * num_bytes(state) + 2 * seen + draws)
    stops = len(passes.checkpoints(setup.num_steps, True)) + len(passes.window(setup.num_steps))
    # The rehearsal's signs at every checkpoint take about 16 bytes for each particle of the main.
    main = REPLICATES * (num_bytes(state) + 256 + 16 * stops)
    pilot = passes.pilot_replicates(setup) * (num_bytes(state) + 8 * seen)
    forecasts = 8 * stops * (features.size * (features.shape[1] + 4) + 3 * memories.size)
    return setup.size * (max(main, pilot) + scratch) + forecasts


def _device_memory(setup: Setup) -> int:
    if setup.devices[0].platform == "cpu":
        return available_memory()
    return min(map(available_memory, setup.devices)) * min(len(setup.devices), REPLICATES)


def _subset_bytes(setup: Setup, question: Question) -> int:
    seeds = question.num_particles * (splitting.BYTES_PER_SEED * (setup.num_steps + 1) + 128)
    return seeds + num_cores() * run_bytes(question.subject.state, setup.batch)
