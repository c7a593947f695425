"""Which estimator answers: the weighted ensemble, or else subset simulation on whole runs."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from sbmd_jax._base import variates
from sbmd_jax._base.arrays import PyTree, num_bytes
from sbmd_jax.engine.cores import available_memory, num_cores
from sbmd_jax.engine.seeds import run_bytes
from sbmd_jax.kernel.status import OK
from sbmd_jax.kernel.stepper import Stepper
from sbmd_jax.rare_events import ensemble, noise, programs, splitting
from sbmd_jax.rare_events.findings import Findings
from sbmd_jax.rare_events.replay import Replayer
from sbmd_jax.rare_events.splitting import REPLICATES
from sbmd_jax.rare_events.swarm import Particles
from sbmd_jax.rare_events.widening import Widener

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

    stepper: Stepper
    key: jax.Array
    num_steps: int
    threshold: float | None
    min_probability: float
    num_particles: int
    x0: PyTree
    vectorize: bool
    devices: Sequence[Any]


def estimate(request: Question, bar: Any) -> Findings:
    """The findings of the estimator that suits the request. `bar` counts runs."""
    lock = threading.Lock()

    def on_progress(runs: float) -> None:
        with lock:
            bar.update(runs)

    job = make_job(request, on_progress)
    needed, available = _ensemble_bytes(job, request.key), _device_memory(job)
    if needed > available:
        # Whole runs keep seeds in place of states, which is less if the state is large.
        if job.num_steps <= _SHORT and _subset_bytes(job, request) <= available:
            return subset_simulation(job, request)._replace(remarks=("too_large",))
        raise MemoryError(
            f"{request.num_particles:,} particles a level make {job.size * REPLICATES:,} states of "
            f"{num_bytes(_shapes(job, request.key)[0]):,} bytes, and need about "
            f"{needed / 1e9:.3g} GB, but only {available / 1e9:.3g} GB are available. "
            "Lower num_particles."
        )

    bar.total = ensemble.total_runs(job.size, job.num_steps)
    search = ensemble.search(job, request.key, request.threshold, request.min_probability)
    first = search.findings(request.threshold, request.min_probability)
    if first.ending != "stalled" or search.doubts or request.num_steps > _SHORT:
        return first

    bar.total = None
    second = subset_simulation(job, request)
    num_runs = first.num_runs + second.num_runs
    gets_further = second.ending != "stalled" or (
        second.curve.thresholds[-1] > first.curve.thresholds[-1]
    )
    # Subset simulation can miss a cause altogether, so it must not deny what the ensemble saw.
    seen = np.sort(search.runs.estimates(second.curve.thresholds), axis=1)[:, -_WITNESSES]
    if gets_further and not second.doubts and (seen < _DENIAL * second.curve.high).all():
        return second._replace(num_runs=num_runs, remarks=("second_attempt",))
    return first._replace(num_runs=num_runs)


def make_job(request: Question, on_progress: Callable[[float], None]) -> Particles:
    """The request, with what a look at the method's noise adds to it."""
    survey = variates.survey(request.stepper.sample, request.key)
    steps_draw = programs.steps_draw(request.stepper, request.key, request.x0)
    return Particles(
        stepper=request.stepper,
        x0=request.x0,
        num_steps=request.num_steps,
        size=-(-_LEVELS * request.num_particles // REPLICATES),
        widener=Widener.of(survey, request.num_steps, request.min_probability),
        all_widened=survey.complete and not steps_draw,
        devices=request.devices,
        vectorize=request.vectorize,
        on_progress=on_progress,
    )


def subset_simulation(job: Particles, request: Question) -> Findings:
    """Split on the final errors of whole runs, and move copies by redrawing some of their steps."""
    stepper, key, num_steps = job.stepper, request.key, job.num_steps
    room = _device_memory(job) // (len(job.devices) * num_cores())
    replayer = Replayer(stepper, key, job.x0, job.devices, room if job.vectorize else None)
    failure, num_runs = OK, 0

    def evaluate(splices: np.ndarray) -> np.ndarray:
        nonlocal failure, num_runs
        errors, codes = replayer.run(splices, job.on_progress)
        failure = failure or int(codes.max())
        num_runs += len(splices)
        return np.where(codes == OK, errors, np.inf)

    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    size = -(-request.num_particles // REPLICATES)
    population = splitting.Population(evaluate, rng, size, num_steps + 1)
    plain_errors = population.errors.flatten()
    curve, ending = splitting.split(population, request.threshold, request.min_probability)
    doubt = noise.heavy_tails(curve, plain_errors.size)
    is_doubtful = curve.probabilities[-1] < doubt.chance and noise.is_heavy_tailed(stepper, key)
    doubts = [doubt] if is_doubtful else []
    return Findings(SUBSET_SIMULATION, curve, ending, failure, doubts, plain_errors, num_runs)


def _shapes(job: Particles, key: jax.Array) -> tuple[PyTree, Any, PyTree]:
    """One particle's state, features and batch."""
    state = programs.start.eval_shape(job.stepper, key, job.num_steps, job.x0, 1)
    features = programs.observe.eval_shape(job.stepper, state)
    return state, features, jax.eval_shape(job.stepper.sample, key)


def _ensemble_bytes(job: Particles, key: jax.Array) -> int:
    """The peak memory of a search."""
    state, features, batch = _shapes(job, key)
    draws = 2 * programs.chunk_size(batch) * num_bytes(batch) + 32 * job.widener.num_variates
    # The tiles at work hold their old states, their parents' and the new ones.
    at_work = REPLICATES if job.vectorize else min(max(num_cores(), len(job.devices)), REPLICATES)
    scratch = at_work * (2 * num_bytes(state) + 2 * num_bytes(features) + draws)
    main = REPLICATES * (num_bytes(state) + 256)
    pilot = ensemble.pilot_replicates(job.size) * (num_bytes(state) + 32 * features.size)
    stops = len(ensemble.checkpoints(job.num_steps)) + len(ensemble.window(job.num_steps))
    forecasts = 8 * stops * features.size * (features.shape[1] + 4)
    return job.size * (max(main, pilot) + scratch) + forecasts


def _device_memory(job: Particles) -> int:
    if job.devices[0].platform == "cpu":
        return available_memory()
    return min(map(available_memory, job.devices)) * min(len(job.devices), REPLICATES)


def _run_bytes(job: Particles, key: jax.Array) -> int:
    state, _, batch = _shapes(job, key)
    return run_bytes(state, batch)


def _subset_bytes(job: Particles, request: Question) -> int:
    seeds = request.num_particles * (splitting.BYTES_PER_SEED * (job.num_steps + 1) + 128)
    return seeds + num_cores() * _run_bytes(job, request.key)
