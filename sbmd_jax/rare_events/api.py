"""The probability of an error far too rare for a study of many seeds to meet."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import as_count, require
from sbmd_jax._base.jax_compat import is_transformed, placing_by_hand
from sbmd_jax._base.progress import progress_bar
from sbmd_jax._base.threefry import with_pure_draws
from sbmd_jax.engine.seeds import checked_devices
from sbmd_jax.rare_events.choice import Question, estimate
from sbmd_jax.rare_events.result import RareEvent
from sbmd_jax.rare_events.verdict import verdict
from sbmd_jax.studies.request import Request, Studied


def rare_event(
    method: Studied,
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
    steps draw from a wider law, which finds the errors that one huge draw or outlying row causes.
    If that stalls on a short run, or the states do not fit in memory, subset simulation on whole
    runs takes over. The result's `estimator` says which one answered.

    No search can rule out a cause of large errors that all its runs missed, so the result's
    `blind_spot` says how rare one would have to be. If the problem knows no optimum, the objective
    itself stands in for the error.

    Args:
        method: A method, or any object with the method interface. Or a function from a key to
            one, which JAX can trace, for a fresh instance for each run.
        key: The source of all randomness. The result does not depend on the number of cores.
        num_steps: The horizon.
        threshold: The error whose tail is wanted. Without one, the tail is followed down to
            `min_probability`, and the result's `threshold` is the error that is so rare.
        min_probability: Where the search ends if it has not met the threshold.
        num_particles: The runs kept at each level of rarity. The ensemble holds all levels at
            once, in eight times as many states. Four times the particles halve the interval, and
            take four times the time and the memory.
        x0: The start of every run, or a function from a key to each run's own. By default the
            minimiser of the mirror map.
        vectorize: Whether runs go side by side under `vmap`. By default they do on a GPU or TPU.
            On a CPU long runs go in SIMD lanes, or else one after another, as False asks.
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
        >>> tail.error_at(0.1).high < tail.error_at(1e-3).low
        True

    References:
        Huber and Kim (1996), "Weighted-ensemble Brownian dynamics simulations for protein
        association reactions". Au and Beck (2001), "Estimation of small failure probabilities in
        high dimensions by subset simulation".
    """
    (question,) = questions(
        method,
        request_of(key, as_count("num_steps", num_steps), x0=x0),
        threshold=threshold,
        min_probability=min_probability,
        num_particles=num_particles,
        vectorize=vectorize,
        devices=devices,
    )
    return answer(question, progress)


def request_of(key: jax.Array, num_steps: Any, **options: Any) -> Request:
    """The arguments that a search has in common with a study."""
    if is_transformed():
        raise TypeError("A search adapts as it goes. Call it outside jit, vmap and grad.")
    return Request(key, 1, num_steps, **options)


def questions(
    method: Studied,
    request: Request,
    *,
    threshold: float | None = None,
    min_probability: float = 1e-12,
    num_particles: int = 4096,
    vectorize: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> list[Question]:
    """A search for each horizon, checked before any work."""
    if threshold is not None:
        require("threshold", threshold, lambda v: np.isfinite(v), "a finite number")
        threshold = _as_number("threshold", threshold)
    require("min_probability", min_probability, lambda v: (v >= 1e-100) & (v < 1), "in [1e-100, 1)")
    min_probability = _as_number("min_probability", min_probability)
    num_particles = as_count("num_particles", num_particles, 256)
    chosen = checked_devices(devices)
    subject = request.subject(method)
    if subject.in_python:
        raise TypeError(
            "JAX cannot trace the function that makes each run's method or start, and a search "
            "has too many runs to make them in Python. Write it with jax.numpy, or search on one "
            "instance."
        )
    key = with_pure_draws(request.key)
    return [
        Question(subject, key, n, threshold, min_probability, num_particles, vectorize, chosen)
        for n in subject.horizons
    ]


def answer(question: Question, progress: bool | None) -> RareEvent:
    with placing_by_hand(), progress_bar(None, "run", progress) as bar:
        findings = estimate(question, bar)
    return verdict(findings, question)


def _as_number(name: str, value: Any) -> float:
    if np.ndim(value):
        raise TypeError(
            f"{name} must be one number, got shape {np.shape(value)}. Pass the most extreme one, "
            "and read the others from the result's curve."
        )
    return float(value)
