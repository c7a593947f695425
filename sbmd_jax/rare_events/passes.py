"""Splitting in time: a pass takes every particle through the steps once, and resamples them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sbmd_jax.engine.job import Job
from sbmd_jax.rare_events import scores, stand_in
from sbmd_jax.rare_events.forecast import Fit, Forecast, Signs
from sbmd_jax.rare_events.resampling import resample
from sbmd_jax.rare_events.splitting import REPLICATES
from sbmd_jax.rare_events.swarm import Setup, Swarm
from sbmd_jax.rare_events.widening import Widener

#: A stretch between checkpoints is at most this share of the run, and of the way to its nearer end.
_OF_RUN, _OF_WAY = 0.0125, 0.15
#: The longest short run, and the steps after which a counter shows. Each of them is a checkpoint.
_SHORT, _EARLY = 1000, 12
#: The steps at which the probe is resampled.
WINDOW = 48
_PILOT_RUNS = 2048
#: The share of particles with a wide step in a stretch. A last iterate hangs on the last steps.
_WIDE, _WIDE_AT_END, _END = 0.25, 0.5, 16
#: From this many terms an objective is costly, and one particle in so many gets an exact error.
_COSTLY, _THINNING, _FEWEST_KEPT = 2**16, 8, 128


def checkpoints(num_steps: int, has_counter: bool = False) -> list[int]:
    """Even ones, and ever closer ones towards both ends, where single steps can decide a run.

    A counter of steps in a row is lost within a few, so a short run that has one gets more.
    """
    half, longest = [0], _OF_RUN * num_steps
    if has_counter and num_steps <= _SHORT:
        longest = min(longest, max(longest / 4, 2))
    while half[-1] < num_steps / 2:
        half.append(half[-1] + max(1, int(min(_OF_WAY * half[-1], longest))))
    return sorted({*half[1:-1], *(num_steps - steps for steps in half)} - {0})


def window(num_steps: int) -> range:
    """The probe's checkpoints. It has none if the main pass stops at every step."""
    first = num_steps // 4
    return range(first, first + WINDOW + 1) if _OF_RUN * num_steps >= 2 else range(0)


class Pilot(NamedTuple):
    """What plain runs teach.

    Attributes:
        errors: Their errors.
        checkpoints: Those of the other passes.
        forecasts: By checkpoint, for the probe's too.
        widener: The wide law, aimed at the influential rows.
        judge: The job whose errors rank particles, which may have a cheaper objective.
        by_problem: See `readings.judge`.
        is_costly: Whether exact errors are to be had for few particles only.
    """

    errors: np.ndarray
    checkpoints: list[int]
    forecasts: dict[int, Forecast]
    widener: Widener
    judge: Job
    by_problem: bool
    is_costly: bool


def pilot_replicates(setup: Setup) -> int:
    enough = (count for count in (2, 4, 8) if count * setup.size >= _PILOT_RUNS)
    return max(next(enough, REPLICATES), setup.group)


def run_pilot(setup: Setup, rng: np.random.Generator) -> Pilot:
    swarm, fit, widener = Swarm(setup, rng, pilot_replicates(setup)), Fit(), setup.widener

    def visit(stops: Iterable[int]) -> list[np.ndarray]:
        for stop in stops:
            swarm.advance(stop)
            fit.add(*swarm.observe())
        return swarm.observe()

    early = range(1, min(_EARLY, setup.num_steps // 2) + 1)
    _, memories = visit(early)
    main = checkpoints(setup.num_steps, _has_counter(memories))
    stops = sorted({*early, *main, *window(setup.num_steps)})
    middle = max(len(stops) // 2, len(early))
    features, _ = visit(stops[len(early) : middle])
    if widener.rows is not None:
        widener = widener.aimed(swarm.influences(features.shape[2]))
    features, _ = visit(stops[middle:])
    errors, forecasts = swarm.outcomes()[0], fit.forecasts()

    judge = stand_in.with_stand_in(setup.job, features[:, 0])
    is_costly = judge is not setup.job and stand_in.num_terms(setup.job) >= _COSTLY
    if judge is not setup.job and not is_costly:
        guesses = swarm.signs(judge, forecasts[-1], False).output
        judge = judge if stand_in.ranks_alike(guesses, errors) else setup.job
    return Pilot(
        errors=errors.ravel(),
        checkpoints=main,
        forecasts=dict(zip(stops, forecasts, strict=True)),
        widener=widener,
        judge=judge,
        by_problem=_judge_by_problem(swarm, judge, forecasts[-1]),
        is_costly=is_costly,
    )


def _has_counter(memories: np.ndarray) -> bool:
    """Whether some number of the state varies among the runs, but has few values."""
    with np.errstate(invalid="ignore"):
        gaps = (np.diff(np.sort(memories, axis=0), axis=0) > 0).sum(axis=0)
    return bool(((gaps > 0) & (gaps <= _EARLY)).any())


def _judge_by_problem(finished: Swarm, judge: Job, last: Forecast) -> bool:
    """Whether the method's `error` ignores the point that it is given, and is its problem's."""
    at_mean = finished.signs(judge, last._replace(slopes=np.zeros_like(last.slopes)), False)
    sound = np.isfinite(at_mean.output)
    errors = at_mean.output[sound]
    if len(np.unique(errors)) <= 1 or not np.allclose(at_mean.forecast[sound], errors, atol=0):
        return False
    try:
        by_problem = finished.signs(judge, last, True).output[sound]
    except (AttributeError, TypeError, ValueError):  # It has no problem that measures errors.
        return False
    low, high = np.quantile(errors, (0.1, 0.9))
    return bool(np.median(np.abs(by_problem - errors)) <= 0.01 * (high - low))


class Ensemble:
    """A swarm with weights.

    Args:
        setup: What the runs share.
        pilot: What plain runs taught.
        rng: The source of its randomness.
        replicates: Their number.
        floor: The chance below which nothing is split further.

    Attributes:
        parents: Of the particles of the next stretch.
        last_digits: How many of the wide draws in each particle's past were `at_resolution`.
    """

    def __init__(
        self, setup: Setup, pilot: Pilot, rng: np.random.Generator, replicates: int, floor: float
    ) -> None:
        self._num_steps, self._pilot, self._floor = setup.num_steps, pilot, floor
        self._rng = rng
        self.swarm = Swarm(setup._replace(widener=pilot.widener), rng, replicates)
        self.parents: np.ndarray | None = None
        self.weights = np.full(self.swarm.shape, 1 / setup.size)
        self.last_digits = np.zeros(self.swarm.shape, int)

    def advance(
        self, checkpoint: int, scouts: float, blend: np.ndarray = scores.FORECAST
    ) -> scores.Generation:
        """Take the steps up to a checkpoint, and choose the parents of the next stretch."""
        swarm, widener = self.swarm, self._pilot.widener
        share = _WIDE_AT_END if self._num_steps - checkpoint < _END else _WIDE
        wide = widener.plan(self._rng, swarm.shape, range(swarm.steps, checkpoint), share)
        likelihoods = widener.weights(swarm.advance(checkpoint, self.parents, wide), share)
        self.weights *= likelihoods
        self.last_digits += widener.at_resolution(wide)
        generation = scores.Generation(self.signs(), self.parents, likelihoods)
        if checkpoint < self._num_steps:
            self.parents = self._resample(generation.signs, blend, scouts)
        return generation

    def signs(self) -> Signs:
        pilot = self._pilot
        return self.swarm.signs(pilot.judge, pilot.forecasts[self.swarm.steps], pilot.by_problem)

    def outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """The exact errors and the codes. If those are costly, the particles are thinned first."""
        size = max(self.swarm.shape[1] // _THINNING, _FEWEST_KEPT)
        if self._pilot.is_costly and size < self.swarm.shape[1]:
            self.swarm.keep(self._resample(self.signs(), scores.FORECAST, 0.05, size))
        return self.swarm.outcomes()

    def _resample(
        self, signs: Signs, blend: np.ndarray, share: float, size: int | None = None
    ) -> np.ndarray:
        scouts = [(share, signs.distance)]
        if np.ptp(signs.memory) >= 1:
            # The second kind takes part of its share from the first, and part from the rest.
            each = share / (1 + share)
            scouts = [(each, signs.distance), (each, signs.memory)]
        # A blend can be misled by a second cause or a random stop, so the forecast keeps its say.
        blends = [blend] if blend is scores.FORECAST else [blend, scores.FORECAST]
        guesses = [scores.score(signs, blend) for blend in blends]
        parents, self.weights = resample(
            self._rng, self.weights, guesses, scouts, self._floor, size
        )
        self.last_digits = np.take_along_axis(self.last_digits, parents, axis=1)
        return parents
