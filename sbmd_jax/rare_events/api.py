"""The probability of an error far too rare for a study of many seeds to meet."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import as_count, as_key, member, require
from sbmd_jax._base.jax_compat import is_transformed, placing_by_hand
from sbmd_jax._base.progress import progress_bar
from sbmd_jax._base.threefry import with_pure_draws
from sbmd_jax.engine.adapter import Algorithm, stepper_of
from sbmd_jax.engine.seeds import checked_devices
from sbmd_jax.kernel.status import OK, Status
from sbmd_jax.rare_events.choice import Question, estimate
from sbmd_jax.rare_events.findings import Findings
from sbmd_jax.rare_events.result import Ending, RareEvent
from sbmd_jax.rare_events.splitting import CONFIDENCE
from sbmd_jax.reports.estimates import proportion

_MESSAGES = {
    "ok": "The estimate reached its target, and its independent replicates agree.",
    "tied": (
        "Every remaining run has the error {error:.4g}, and none went higher. Either that is the "
        "largest error possible, or larger ones are rarer than num_particles can find."
    ),
    "too_rare": (
        "The tail fell below min_probability at the error {error:.4g}, so the threshold is rarer "
        "than that, or impossible. Lower min_probability to search on."
    ),
    "stalled": (
        "The search stalled at the error {error:.4g}, whose probability is {chance:.2g}: beyond "
        "it the replicates disagree, or a few runs carry the estimate. More num_particles reach "
        "further."
    ),
    "diverged": "Some runs failed, and they count as errors above every threshold. {failure}",
    "heavy_tailed": (
        "The samples are heavy-tailed. Unless the method clips them, the likeliest cause of a rare "
        "error is one huge draw, which this search could not aim for: below {chance:.2g}, read the "
        "estimate as a lower bound. More num_particles reach further."
    ),
    "coarse": (
        "Errors above {error:.4g} come from uniform draws that are as extreme as their dtype "
        "allows. Below {chance:.2g} the estimate is of that truncated noise, and a lower bound for "
        "the ideal law. Enable jax_enable_x64, or make the noise from normal or exponential draws."
    ),
    "second_cause": (
        "A short excursion can lead to an error above {error:.4g} for good, as over a ridge, with "
        "a chance of roughly {chance:.0e} in a run. It fits between the search's checkpoints: from "
        "that error on, read the estimate as a lower bound."
    ),
    "not_widened": (
        "No draw was widened, because sample calls none of JAX's continuous samplers outside a "
        "loop or a branch. An error that hangs on one rare draw may be missed."
    ),
    "second_attempt": (
        "The weighted ensemble stalled, so this comes from subset simulation, which follows only "
        "the cause that leads among moderate errors."
    ),
    "too_large": (
        "The weighted ensemble's states do not fit in memory, so this comes from subset "
        "simulation, which follows only the cause that leads among moderate errors."
    ),
}
#: The messages whose status has another name.
_STATUSES = {"coarse": "heavy_tailed"}
#: The chance that a doubt quotes is rough, so the band allows for this many times more.
_ALLOWANCE = 3


def rare_event(
    method: Algorithm,
    key: jax.Array,
    num_steps: int,
    threshold: float | None = None,
    *,
    min_probability: float = 1e-12,
    num_particles: int = 4096,
    x0: PyTree = None,
    vectorize: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> RareEvent:
    """Estimate `P(error >= threshold)` after `num_steps`, down to 1e-12 and beyond.

    Many runs advance together. At checkpoints, those that are heading for a large error are
    copied, others are merged, and weights keep the estimate unbiased (a weighted ensemble). Some
    steps draw their noise from a wider law, which finds the errors that one huge draw causes.
    If that stalls on a short run, or the states do not fit in memory, subset simulation on whole
    runs takes over. The result's `estimator` says which one answered.

    Replicates that agree cannot rule out a second cause of large errors that all of them missed.

    Args:
        method: A method, or any object with the method interface.
        key: The source of all randomness. The result does not depend on the number of cores.
        num_steps: The horizon.
        threshold: The error whose tail is wanted. Without one, the tail is followed down to
            `min_probability`, and the result's `threshold` is the error that is so rare.
        min_probability: Where the search ends if it has not met the threshold.
        num_particles: The runs kept at each level of rarity. The ensemble holds all levels at
            once, in eight times as many states. Four times the particles halve the interval, and
            take four times the time and the memory.
        x0: The start of every run; by default the minimiser of the mirror map.
        vectorize: Whether runs go side by side under `vmap`; by default only on accelerators.
        devices: The JAX devices to use; by default all local ones.
        progress: Whether to show a progress bar. By default it appears after two seconds.

    Returns:
        The estimate with its interval, its status and the whole tail curve.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> method = sbmd.nonsmooth(sbmd.models.noisy_l1(num_blocks=1, block_size=1))
        >>> key = jax.random.key(0)
        >>> tail = sbmd.rare_event(method, key, 16, min_probability=1e-3, num_particles=512)
        >>> tail.status, tail.estimator, f"{tail.probability:.0e}"
        ('ok', 'weighted_ensemble', '1e-03')

    References:
        Huber and Kim (1996), "Weighted-ensemble Brownian dynamics simulations for protein
        association reactions". Au and Beck (2001), "Estimation of small failure probabilities in
        high dimensions by subset simulation".
    """
    if is_transformed():
        raise TypeError("rare_event adapts as it goes. Call it outside jit, vmap and grad.")
    if threshold is not None:
        require("threshold", threshold, lambda v: np.isfinite(v), "a finite number")
        threshold = _as_number("threshold", threshold)
    require("min_probability", min_probability, lambda v: (v >= 1e-100) & (v < 1), "in [1e-100, 1)")
    min_probability = _as_number("min_probability", min_probability)
    num_particles = as_count("num_particles", num_particles, 256)
    chosen = checked_devices(devices)
    stepper = stepper_of(method)
    num_steps, start = stepper.checked(as_count("num_steps", num_steps), x0)
    request = Question(
        stepper=stepper,
        key=with_pure_draws(as_key(key)),
        num_steps=num_steps,
        threshold=threshold,
        min_probability=min_probability,
        num_particles=num_particles,
        x0=start,
        vectorize=chosen[0].platform != "cpu" if vectorize is None else vectorize,
        devices=chosen,
    )
    with placing_by_hand(), progress_bar(None, "run", progress) as bar:
        findings = estimate(request, bar)

    bound = member(method, "tail_bound")
    if bound is not None:
        bound = functools.partial(bound, num_steps, **({} if x0 is None else {"x0": x0}))
    return report(findings, threshold, num_steps, bound)


def report(
    findings: Findings,
    threshold: float | None,
    num_steps: int,
    bound: Callable[[float], float] | None = None,
) -> RareEvent:
    """The findings in numbers and words."""
    curve, ending = findings.curve, findings.ending
    for doubt in findings.doubts:
        # A tail only falls, so the last upper end that can be trusted holds for all beyond it.
        doubted = curve.thresholds >= doubt.error
        curve.high[doubted] = max(
            curve.high[doubted].max(initial=0), min(_ALLOWANCE * doubt.chance, 1)
        )
    error, chance, low, high = (float(column[-1]) for column in curve)

    notes = [] if ending == "ok" else [(ending, error, chance)]
    if findings.failure != OK:
        notes.append(("diverged", error, chance))
    notes = [*notes, *findings.doubts] or [("ok", error, chance)]
    notes += [(remark, error, chance) for remark in findings.remarks]
    failure = Status(jax.numpy.asarray(findings.failure)).message
    message = " ".join(
        _MESSAGES[name].format(error=at, chance=odds, failure=failure) for name, at, odds in notes
    )
    status = Ending(_STATUSES.get(notes[0][0], notes[0][0]), message)

    if ending != "ok" and threshold is not None:
        error = threshold
        chance = np.nan if ending == "stalled" else 0.0
        hits = (findings.plain_errors >= threshold).sum()
        low = 0.0
        high = min(high, float(proportion(hits, findings.plain_errors.size, CONFIDENCE).high))
    return RareEvent(
        probability=chance,
        interval=(low, high),
        threshold=error,
        status=status,
        curve=curve,
        num_steps=num_steps,
        num_runs=findings.num_runs,
        _tail_bound=bound,
        estimator=findings.estimator,
    )


def _as_number(name: str, value: Any) -> float:
    if np.ndim(value):
        raise TypeError(
            f"{name} must be one number, got shape {np.shape(value)}. Pass the most extreme one, "
            "and read the others from the result's curve."
        )
    return float(value)
