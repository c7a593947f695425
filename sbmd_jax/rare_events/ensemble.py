"""Splitting in time: every particle takes the steps once, and is resampled at checkpoints.

A search has three passes. The *pilot* is plain runs, to which the forecasts are fitted. The *main
pass* is the weighted ensemble. The *probe* looks, on a long run, for a cause of large errors that
acts between two checkpoints.
"""

from typing import NamedTuple

import jax
import numpy as np

from sbmd_jax.kernel.status import OK
from sbmd_jax.rare_events import noise
from sbmd_jax.rare_events.findings import Doubt, Findings
from sbmd_jax.rare_events.forecast import Fit, Forecast
from sbmd_jax.rare_events.resampling import resample
from sbmd_jax.rare_events.splitting import REPLICATES, Curve
from sbmd_jax.rare_events.swarm import Particles, Swarm
from sbmd_jax.rare_events.weighted import WeightedRuns

NAME = "weighted_ensemble"
#: A stretch between checkpoints is at most this share of the run, and of the way to its nearer end.
_OF_RUN, _OF_WAY = 0.0125, 0.15
_PILOT_RUNS = 2048
_SCOUTS = 0.2
#: The share of particles with a wide step in a stretch. A last iterate hangs on the last steps.
_WIDE, _WIDE_AT_END, _END = 0.25, 0.5, 16
#: The probe's replicates, the steps at which it is resampled, and its share of scouts.
_PROBES = 4
_WINDOW = 48
_PROBE_SCOUTS = 0.8
#: How far above the main pass's band the probe must come to contradict it.
_MARGIN = 3.0
#: Splitting goes on to this share of a rough estimate of the threshold's probability.
_BEYOND = 1 / 30
#: Failed runs are reported if they make up this share of an estimate.
_FAILURES = 0.01


class Pilot(NamedTuple):
    """The forecasts by checkpoint, how to judge them (see `programs.judge`), and plain errors."""

    forecasts: dict[int, Forecast]
    by_problem: bool
    errors: np.ndarray


class Search(NamedTuple):
    """The outcome of all passes, from which any threshold can be read.

    Attributes:
        runs: The main pass.
        failure: The status code of its likeliest failure.
        doubts: What it may have missed.
        plain_errors: The pilot's errors.
        num_runs: The runs of all passes.
        widened: Whether any draw could be widened.
    """

    runs: WeightedRuns
    failure: int
    doubts: list[Doubt]
    plain_errors: np.ndarray
    num_runs: int
    widened: bool

    def findings(self, threshold: float | None, min_probability: float) -> Findings:
        curve, ending = self.runs.curve(threshold, min_probability)
        failed = self.runs.estimates(np.array([np.inf])).mean()
        reach = curve.thresholds[-1] if ending == "ok" else np.inf
        return Findings(
            estimator=NAME,
            curve=curve,
            ending=ending,
            failure=self.failure if failed >= _FAILURES * curve.probabilities[-1] else OK,
            doubts=[doubt for doubt in self.doubts if doubt.error <= reach],
            plain_errors=self.plain_errors,
            num_runs=self.num_runs,
            remarks=() if self.widened else ("not_widened",),
        )


def checkpoints(num_steps: int) -> list[int]:
    """Even ones, and ever closer ones towards both ends, where single steps can decide a run."""
    half = [0]
    while half[-1] < num_steps / 2:
        half.append(half[-1] + max(1, int(min(_OF_WAY * half[-1], _OF_RUN * num_steps))))
    return sorted({*half[1:-1], *(num_steps - steps for steps in half)} - {0})


def window(num_steps: int) -> range:
    """The probe's checkpoints. It has none if the main pass stops at every step."""
    first = num_steps // 4
    return range(first, first + _WINDOW + 1) if _OF_RUN * num_steps >= 2 else range(0)


def pilot_replicates(size: int) -> int:
    return next((count for count in (2, 4, 8) if count * size >= _PILOT_RUNS), REPLICATES)


def total_runs(size: int, num_steps: int) -> int:
    return size * (pilot_replicates(size) + REPLICATES + (_PROBES if window(num_steps) else 0))


def search(
    job: Particles, key: jax.Array, threshold: float | None, min_probability: float
) -> Search:
    """Follow the tail down to `min_probability`, or less far if plain runs meet `threshold`."""
    from threadpoolctl import threadpool_limits

    pilot_key, main_key, second_key, probe_key, noise_key = jax.random.split(key, 5)
    # The fits are small, and on a busy machine BLAS's threads would mostly wait for each other.
    with threadpool_limits(1, "blas"):
        pilot = _pilot(job, pilot_key)
    floor = min_probability / 10
    if threshold is not None and (hits := (pilot.errors >= threshold).sum()) >= 3:
        floor = max(floor, _BEYOND * hits / pilot.errors.size)

    runs, failure, doubts = _main_pass(job, main_key, pilot, floor)
    num_runs = total_runs(job.size, job.num_steps)
    if threshold is not None and not runs.trusted(np.array([threshold]))[0]:
        # Particles that were spread far beyond the threshold may suffice if they stop there.
        nearer = _BEYOND * runs.estimates(np.array([threshold])).mean()
        if nearer > 1000 * floor:
            floor = nearer
            runs, failure, doubts = _main_pass(job, second_key, pilot, floor)
            num_runs += REPLICATES * job.size

    band = runs.band(runs.levels(floor))
    if window(job.num_steps):
        doubts += _probe(job, probe_key, pilot, min_probability / 10, band)
    if not job.all_widened and noise.has_heavy_steps(job, noise_key):
        # About an eighth of the particles are ordinary runs at any time.
        doubts.append(noise.heavy_tails(band, REPLICATES * job.size // 8))
    widened = job.all_widened or job.widener.num_variates > 0
    return Search(runs, failure, doubts, pilot.errors, num_runs, widened)


class _Ensemble:
    """A swarm with weights.

    Attributes:
        last_digits: How many of the wide draws in each particle's past were `at_resolution`.
    """

    def __init__(
        self, job: Particles, key: jax.Array, replicates: int, pilot: Pilot, floor: float
    ) -> None:
        self._job, self._pilot, self._floor = job, pilot, floor
        self._rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.swarm = Swarm(job, key, replicates)
        self.parents: np.ndarray | None = None
        self.weights = np.full(self.swarm.shape, 1 / job.size)
        self.last_digits = np.zeros(self.swarm.shape, int)

    def advance(self, checkpoint: int, scouts: float) -> None:
        """Take the steps up to a checkpoint, and choose the parents of the next stretch."""
        swarm, widener = self.swarm, self._job.widener
        share = _WIDE_AT_END if self._job.num_steps - checkpoint < _END else _WIDE
        wide = widener.plan(self._rng, swarm.shape, range(swarm.steps, checkpoint), share)
        ratios = swarm.advance(checkpoint, self.parents, wide)
        self.weights *= widener.weights(ratios, share)
        self.last_digits += widener.at_resolution(wide)
        if checkpoint < self._job.num_steps:
            errors, distances = self.scores()
            self.parents, self.weights = resample(
                self._rng, self.weights, errors, distances, self._floor, scouts
            )
            self.last_digits = np.take_along_axis(self.last_digits, self.parents, axis=1)

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        return self.swarm.scores(self._pilot.forecasts[self.swarm.steps], self._pilot.by_problem)


def _pilot(job: Particles, key: jax.Array) -> Pilot:
    swarm, fit = Swarm(job, key, pilot_replicates(job.size)), Fit()
    stops = sorted({*checkpoints(job.num_steps), *window(job.num_steps)})
    for stop in stops:
        swarm.advance(stop)
        fit.add(swarm.features())
    errors, forecasts = swarm.outcomes()[0], fit.forecasts()

    by_problem = _judge_by_problem(swarm, forecasts[-1], errors)
    return Pilot(dict(zip(stops, forecasts, strict=True)), by_problem, errors.ravel())


def _judge_by_problem(finished: Swarm, last: Forecast, errors: np.ndarray) -> bool:
    """Whether the method's `error` ignores the point that it is given, and is its problem's."""
    sound = np.isfinite(errors)
    at_mean, _ = finished.scores(last._replace(slopes=np.zeros_like(last.slopes)), False)
    if len(np.unique(at_mean[sound])) <= 1:
        return False
    try:
        by_problem, _ = finished.scores(last, True)
    except (AttributeError, TypeError, ValueError):  # It has no problem that measures errors.
        return False
    low, high = np.quantile(errors[sound], (0.1, 0.9))
    return bool(np.median(np.abs(by_problem[sound] - errors[sound])) <= 0.01 * (high - low))


def _main_pass(
    job: Particles, key: jax.Array, pilot: Pilot, floor: float
) -> tuple[WeightedRuns, int, list[Doubt]]:
    """The weighted runs, the status code of their likeliest failure, and doubts of their draws."""
    ensemble = _Ensemble(job, key, REPLICATES, pilot, floor)
    for checkpoint in checkpoints(job.num_steps):
        ensemble.advance(checkpoint, _SCOUTS)
    errors, codes = ensemble.swarm.outcomes()
    runs = WeightedRuns(errors, ensemble.weights)
    failed_weights = np.bincount(codes.ravel(), (ensemble.weights * (codes != OK)).ravel())
    doubts = _coarse_draws(runs, runs.levels(floor), ensemble.last_digits)
    return runs, int(failed_weights.argmax()), doubts


def _probe(job: Particles, key: jax.Array, pilot: Pilot, floor: float, band: Curve) -> list[Doubt]:
    """Look for short excursions that a run does not recover from, such as over a ridge.

    From a typical state, scouts are resampled at every step of a short window, and then left to
    finish. What they add to the tail, times the number of such windows in a run, is a rough
    estimate of a cause that the main pass has too few checkpoints to follow. It is held against
    `band`, the main pass's curve.
    """
    steps = window(job.num_steps)
    ensemble = _Ensemble(job, key, _PROBES, pilot, floor)
    ensemble.swarm.advance(steps[0])
    typical = ensemble.scores()[1].argmin(axis=1)
    ensemble.parents = np.repeat(typical[:, None], job.size, axis=1)
    for step in steps[1:]:
        ensemble.advance(step, _PROBE_SCOUTS)
    ensemble.swarm.advance(job.num_steps, ensemble.parents)

    # Only rare excursions count. Ordinary runs have their share of large errors too, but they have
    # it once, and not once for each window.
    windows = job.num_steps / _WINDOW
    is_rare = ensemble.weights * job.size * windows < 0.1
    scouts = WeightedRuns(ensemble.swarm.outcomes()[0], ensemble.weights * is_rare * windows)
    found = np.sort(scouts.sums(band.thresholds), axis=1)
    # All replicates but one must say so.
    if not (found[:, 1] > _MARGIN * band.high).any():
        return []
    chances = found.mean(axis=1)
    first = np.argmax(chances > band.probabilities / _MARGIN)
    return [Doubt("second_cause", band.thresholds[first], chances[first])]


def _coarse_draws(runs: WeightedRuns, levels: np.ndarray, last_digits: np.ndarray) -> list[Doubt]:
    """Whether large errors come from uniform draws at the limit of their resolution."""
    chances = runs.sums(levels).mean(axis=1)
    counts = runs.sums(levels, last_digits).mean(axis=1) / chances
    # Any long run meets such draws now and then, so only an excess over that counts.
    excessive = np.flatnonzero(
        (counts > 0.25 + counts[0] + counts[0] ** 0.5) & runs.trusted(levels)
    )
    return [Doubt("coarse", levels[n], chances[n]) for n in excessive[:1]]
