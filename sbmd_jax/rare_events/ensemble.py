"""A search by a weighted ensemble, in four passes.

The *pilot* is plain runs, to which forecasts are fitted. The *rehearsal* is a small ensemble, from
which the scores are learnt. The *main pass* gives the estimate. The *probe* looks, on a long run,
for a cause of large errors that acts between two checkpoints.
"""

from typing import NamedTuple

import jax
import numpy as np

from sbmd_jax.kernel.status import OK
from sbmd_jax.rare_events import noise, passes, scores
from sbmd_jax.rare_events.findings import Doubt, Findings
from sbmd_jax.rare_events.passes import Ensemble, Pilot, window
from sbmd_jax.rare_events.splitting import REPLICATES, Curve
from sbmd_jax.rare_events.swarm import Setup
from sbmd_jax.rare_events.weighted import WeightedRuns

NAME = "weighted_ensemble"
#: The fewest replicates of the rehearsal, and those of the probe.
_REHEARSALS, _PROBES = 2, 4
#: The share of scouts, and that in the probe.
_SCOUTS, _PROBE_SCOUTS = 0.2, 0.8
#: How far above the main pass's band the probe must come to contradict it.
_MARGIN = 3.0
#: By Markov's inequality, an unbiased estimate is this far above the truth once in as many times.
_REFUTES = 1000
#: Splitting goes on to this share of a rough estimate of the threshold's probability.
_BEYOND = 1 / 30
#: Failed runs are reported if they make up this share of an estimate.
_FAILURES = 0.01


class Search(NamedTuple):
    """The outcome of all passes, from which any threshold can be read.

    Attributes:
        runs: The main pass.
        failure: The status code of its likeliest failure.
        doubts: What it may have missed.
        pilot: The plain runs.
        num_runs: The runs of all passes.
        widened: The kinds of draw that it aimed for, as in `Findings`.
        all_widened: Whether the steps have no other noise.
    """

    runs: WeightedRuns
    failure: int
    doubts: list[Doubt]
    pilot: Pilot
    num_runs: int
    widened: tuple[str, ...]
    all_widened: bool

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
            plain_errors=self.pilot.errors,
            num_runs=self.num_runs,
            remarks=() if self.widened or self.all_widened else ("not_widened",),
            widened=self.widened,
            further=self._further(curve),
        )

    def _further(self, curve: Curve) -> Curve:
        """The trusted points in the next factor of ten beyond a curve."""
        longer, _ = self.runs.curve(None, curve.probabilities[-1] / 10)
        end = min((doubt.error for doubt in self.doubts), default=np.inf)
        is_further = (curve.thresholds[-1] < longer.thresholds) & (longer.thresholds < end)
        return Curve(*(column[is_further] for column in longer))


def total_runs(setup: Setup) -> int:
    probe = _PROBES if window(setup.num_steps) else 0
    rehearsal = max(_REHEARSALS, setup.group)
    return setup.size * (passes.pilot_replicates(setup) + rehearsal + REPLICATES + probe)


def search(setup: Setup, key: jax.Array, threshold: float | None, min_probability: float) -> Search:
    """Follow the tail down to `min_probability`, or less far if `threshold` is met before."""
    from threadpoolctl import threadpool_limits

    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    floor = min_probability / 10
    # The fits are small, and on a busy machine BLAS's threads would mostly wait for each other.
    with threadpool_limits(1, "blas"):
        pilot = passes.run_pilot(setup, rng)
        blends, rehearsed = _rehearse(setup, pilot, rng, floor)
    if threshold is not None:
        floor = max(floor, _BEYOND * np.median(rehearsed.estimates(np.array([threshold]))))

    main = Ensemble(setup, pilot, rng, REPLICATES, floor)
    for checkpoint, blend in zip(pilot.checkpoints, blends, strict=True):
        main.advance(checkpoint, _SCOUTS, blend)
    errors, codes = main.outcomes()
    runs = WeightedRuns(errors, main.weights)
    failure = np.bincount(codes.ravel(), (main.weights * (codes != OK)).ravel()).argmax()

    band = runs.band(runs.levels(floor))
    doubts = _coarse_draws(runs, band.thresholds, main.last_digits)
    plain = WeightedRuns(pilot.errors[None], np.full((1, pilot.errors.size), 1 / pilot.errors.size))
    doubts += refutations(band, plain, rehearsed)
    if window(setup.num_steps):
        doubts += _probe(setup, pilot, rng, min_probability / 10, band)
    if not setup.all_widened and noise.has_heavy_steps(setup, rng):
        # About an eighth of the particles are ordinary runs at any time.
        doubts.append(noise.heavy_tails(band, REPLICATES * setup.size // 8))
    widened = ("noise",) * bool(setup.widener.num_variates) + ("rows",) * bool(setup.widener.rows)
    num_runs = total_runs(setup)
    return Search(runs, int(failure), doubts, pilot, num_runs, widened, setup.all_widened)


def _rehearse(
    setup: Setup, pilot: Pilot, rng: np.random.Generator, floor: float
) -> tuple[list[np.ndarray], WeightedRuns]:
    """The blend for each checkpoint, and the runs that they were learnt from."""
    ensemble = Ensemble(setup, pilot, rng, max(_REHEARSALS, setup.group), floor)
    generations = [ensemble.advance(stop, _SCOUTS) for stop in pilot.checkpoints]
    errors, _ = ensemble.outcomes()
    return scores.blends(generations), WeightedRuns(errors, ensemble.weights)


def refutations(band: Curve, *others: WeightedRuns) -> list[Doubt]:
    """Whether other runs met large errors that `band` denies. One heavy run is evidence."""
    seen = np.max([runs.estimates(band.thresholds).mean(axis=1) for runs in others], axis=0)
    is_refuted = seen > _REFUTES * band.high
    if not is_refuted.any():
        return []
    chance = seen[is_refuted].max()
    first = np.argmax(band.probabilities < _MARGIN * chance)
    return [Doubt("lone_runs", band.thresholds[first], chance)]


def _probe(
    setup: Setup, pilot: Pilot, rng: np.random.Generator, floor: float, band: Curve
) -> list[Doubt]:
    """Look for short excursions that a run does not recover from, such as over a ridge.

    From a typical state, scouts are resampled at every step of a short window, and then left to
    finish. What they add to the tail, times the number of such windows in a run, is a rough
    estimate of a cause that the main pass has too few checkpoints to follow. It is held against
    `band`, the main pass's curve.
    """
    steps = window(setup.num_steps)
    ensemble = Ensemble(setup, pilot, rng, _PROBES, floor)
    ensemble.swarm.advance(steps[0])
    typical = ensemble.signs().distance.argmin(axis=1)
    ensemble.parents = np.repeat(typical[:, None], setup.size, axis=1)
    for step in steps[1:]:
        ensemble.advance(step, _PROBE_SCOUTS)
    ensemble.swarm.advance(setup.num_steps, ensemble.parents)
    errors, _ = ensemble.outcomes()

    # Only rare excursions count. Ordinary runs have their share of large errors too, but they have
    # it once, and not once for each window.
    windows = setup.num_steps / passes.WINDOW
    is_rare = ensemble.weights * setup.size * windows < 0.1
    scouts = WeightedRuns(errors, ensemble.weights * is_rare * windows)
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
