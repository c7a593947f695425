"""What a search found, as the numbers and the words that it can stand behind."""

import warnings

import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.checks import member
from sbmd_jax.kernel.status import OK, Status
from sbmd_jax.rare_events.choice import Question
from sbmd_jax.rare_events.findings import Findings
from sbmd_jax.rare_events.result import Ending, RareEvent, TailBound
from sbmd_jax.rare_events.splitting import CONFIDENCE
from sbmd_jax.reports import estimates
from sbmd_jax.studies.request import Subject
from sbmd_jax.studies.summaries import rounding_note

_MESSAGES = {
    "ok": "The estimate reached its target, and its independent replicates agree.",
    "tied": (
        "Every remaining run has the error {error:.4g}, and none went higher. Either that is the "
        "largest error possible, or larger ones are rarer than num_particles can find."
    ),
    "too_rare": (
        "The tail fell below min_probability at the error {error:.4g}, so the threshold seems "
        "rarer than that, or impossible. Lower min_probability to search on."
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
    "lone_runs": (
        "Runs outside the main pass met errors above {error:.4g}, with a chance of roughly "
        "{chance:.0e}, that it missed: from that error on, read the estimate as a lower bound."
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
_STATUSES = {"coarse": "heavy_tailed", "lone_runs": "second_cause"}
_SOUGHT = {"noise": "extreme draws of the noise", "rows": "outlying rows of data"}


def verdict(findings: Findings, question: Question) -> RareEvent:
    """The result. Where the search has no estimate to trust, plain runs give the upper limit."""
    curve, ending, threshold = findings.curve, findings.ending, question.threshold
    if findings.doubts:
        is_doubted = curve.thresholds >= min(doubt.error for doubt in findings.doubts)
        limits = np.maximum(curve.high, _plain_limit(findings, curve.thresholds))
        curve = curve._replace(high=np.where(is_doubted, limits, curve.high))
    error, chance, low, high = (float(column[-1]) for column in curve)
    status = _status(findings, question, error, chance)

    error = error if threshold is None else threshold
    plain_limit = float(_plain_limit(findings, np.array([error]))[0])
    if ending != "ok" and threshold is not None:
        chance, low, high = np.nan if ending == "stalled" else 0.0, 0.0, plain_limit
    subject = question.subject
    return RareEvent(
        probability=chance,
        interval=(low, high),
        threshold=error,
        status=status,
        curve=curve,
        num_steps=question.num_steps,
        num_runs=findings.num_runs,
        _tail_bound=TailBound.of(subject, question.num_steps, curve.probabilities[-1]),
        estimator=findings.estimator,
        plain_limit=plain_limit,
        blind_spot=_blind_spot(findings, subject),
        measure="objective" if subject.job.objective else "error",
        _further=findings.further if status.ok else None,
    )


def _plain_limit(findings: Findings, thresholds: np.ndarray) -> np.ndarray:
    """Clopper and Pearson's upper limits from the plain runs, which assume nothing."""
    errors = np.sort(findings.plain_errors)
    hits = len(errors) - errors.searchsorted(thresholds)
    return estimates.proportion(hits, len(errors), CONFIDENCE).high


def _status(findings: Findings, question: Question, error: float, chance: float) -> Ending:
    notes = [] if findings.ending == "ok" else [(findings.ending, error, chance)]
    if findings.failure != OK:
        notes.append(("diverged", error, chance))
    notes = [*notes, *findings.doubts] or [("ok", error, chance)]
    notes += [(remark, error, chance) for remark in findings.remarks]
    failure = Status(jnp.asarray(findings.failure)).message
    sentences = [
        _MESSAGES[name].format(error=at, chance=odds, failure=failure) for name, at, odds in notes
    ]
    horizons, subject = np.array([question.num_steps]), question.subject
    if rounded := rounding_note(findings.plain_errors[:, None], horizons, subject.spacing):
        warnings.warn(f"{subject.name}: {rounded}", stacklevel=5)
        sentences.append(rounded)
    return Ending(_STATUSES.get(notes[0][0], notes[0][0]), " ".join(sentences))


def _blind_spot(findings: Findings, subject: Subject) -> str:
    """Plain runs meet any cause that is likelier than their limit for no hits."""
    rarest = estimates.proportion(0, len(findings.plain_errors), CONFIDENCE).high
    runs = float(f"{1 / rarest:.2g}")
    examples = ["a rare instance or start"] * subject.job.is_random
    num_rows = getattr(member(subject.stepper.method, "problem"), "num_samples", None) or 0
    if num_rows > runs and "rows" not in findings.widened:
        examples.append("an outlying row of data")
    example = f", such as {' or '.join(examples)}," * bool(examples)
    sought = " and ".join(_SOUGHT[kind] for kind in findings.widened)
    return (
        f"The search could have missed a sudden cause of large errors{example} that strikes fewer "
        f"than 1 run in {runs:,.0f}." + f" It did look for {sought}." * bool(sought)
    )
