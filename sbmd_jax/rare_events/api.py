"""The probability of an error far too rare for a study of many seeds to meet."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import as_count, as_key, require
from sbmd_jax._base.jax_compat import is_transformed
from sbmd_jax._base.progress import progress_bar
from sbmd_jax.engine.cores import available_memory
from sbmd_jax.engine.interface import driver_of
from sbmd_jax.engine.seeds import checked_devices
from sbmd_jax.kernel.status import OK, Status
from sbmd_jax.rare_events import splitting
from sbmd_jax.rare_events.noise import is_heavy_tailed
from sbmd_jax.rare_events.replay import Replayer
from sbmd_jax.rare_events.result import Ending, RareEvent
from sbmd_jax.reports.estimates import proportion

#: Under heavy tails, an estimate is trusted only if this many of the first runs would show it.
_PLAIN_HITS = 4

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
        "it the replicates disagree. The error hangs on a few steps, as under heavy-tailed noise "
        "or large steps without averaging, or nearly all runs tie. More num_particles reach "
        "further."
    ),
    "diverged": "Some runs failed, and they count as errors above every threshold. {reason}",
    "heavy_tailed": (
        "The samples are heavy-tailed. Unless the method clips them, the likeliest cause of a rare "
        "error is one huge draw, which splitting misses: below {trusted:.2g}, read the estimate as "
        "a lower bound. More num_particles reach further."
    ),
}


def rare_event(
    method: Any,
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
    """Estimate `P(error >= threshold)` after `num_steps`, by multilevel splitting.

    With rising levels `l_1 < l_2 < ...`, each the median of the errors above the one before,
    `P(error > l_m) = prod_j P(error > l_j | error > l_(j-1))`. Every factor is near 1/2 and easy
    to estimate, so the work grows as `log(1 / P)` where that of plain Monte Carlo grows as `1 / P`.
    Runs above a level are made from each other, by redrawing the keys of some of their steps.

    Args:
        method: A method, or any object with the method interface.
        key: The source of all randomness. The result does not depend on the number of cores.
        num_steps: The horizon.
        threshold: The error whose tail is wanted. Without one, the tail is followed down to
            `min_probability`, and the result's `threshold` is the error that is so rare.
        min_probability: Where the search ends if it has not met the threshold.
        num_particles: The runs kept at each level, rounded up to a multiple of 16. Four times as
            many halve the interval and take four times as long.
        x0: The start of every run; by default the minimiser of the mirror map.
        vectorize: Whether runs go side by side under `vmap`; by default only on accelerators.
        devices: The JAX devices to use; by default all local ones.
        progress: Whether to show a progress bar. By default it appears after two seconds.

    Returns:
        The estimate with its interval, its status and the whole tail curve.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> method = sbmd.nonsmooth(sbmd.models.noisy_l1(num_blocks=1, block_size=1))
        >>> tail = sbmd.rare_event(method, jax.random.key(0), 100, 0.06, num_particles=1024)
        >>> tail.status, 1e-4 < tail.probability < 1e-2
        ('ok', True)
    """
    if is_transformed():
        raise TypeError("rare_event adapts as it goes. Call it outside jit, vmap and grad.")
    if threshold is not None:
        require("threshold", threshold, lambda v: np.isfinite(v), "a finite number")
        threshold = _as_number("threshold", threshold)
    require("min_probability", min_probability, lambda v: (v >= 1e-100) & (v < 1), "in [1e-100, 1)")
    min_probability = _as_number("min_probability", min_probability)
    size = -(-as_count("num_particles", num_particles, 256) // splitting.REPLICATES)
    driver, key = driver_of(method), as_key(key)
    num_steps, x0 = driver.checked(num_steps, x0)
    devices = checked_devices(devices)
    vectorize = devices[0].platform != "cpu" if vectorize is None else vectorize
    replayer = Replayer(driver, key, x0, devices, 256 if vectorize else None)
    _check_memory(size * splitting.REPLICATES, num_steps)

    population, failure, num_runs = None, OK, 0
    with progress_bar(None, "run", progress) as bar:

        def evaluate(splices: np.ndarray) -> np.ndarray:
            nonlocal failure, num_runs
            if population is not None:
                bar.set_postfix_str(f"down to {population.weights.mean():.0e}", refresh=False)
            errors, codes = replayer.run(splices, bar.update)
            failure, num_runs = failure or int(codes.max()), num_runs + len(splices)
            return np.where(codes == OK, errors, np.inf)

        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        population = splitting.Population(evaluate, rng, size, num_steps + 1)
        first_hits = (population.errors >= (np.inf if threshold is None else threshold)).sum()
        curve, ending = splitting.split(population, threshold, min_probability)

    findings = [] if ending == "ok" else [ending]
    if failure != OK:
        findings.append("diverged")
    trusted = _PLAIN_HITS / population.errors.size
    if curve.probabilities[-1] < trusted and is_heavy_tailed(driver, key):
        findings.append("heavy_tailed")
        # A tail only falls, so the last upper end that can be trusted holds for all beyond it.
        last = max(int((curve.probabilities >= trusted).sum()) - 1, 0)
        curve.high[last:] = curve.high[last:].max()

    error, chance, low, high = (float(column[-1]) for column in curve)
    facts = {"error": error, "chance": chance, "trusted": trusted}
    reason = Status(jax.numpy.asarray(failure)).message
    findings = findings or ["ok"]
    message = " ".join(_MESSAGES[name].format(**facts, reason=reason) for name in findings)
    if ending != "ok" and threshold is not None:
        error, chance, low = threshold, np.nan if ending == "stalled" else 0.0, 0.0
        plain = proportion(first_hits, population.errors.size, splitting.CONFIDENCE)
        high = min(high, float(plain.high))
    bound = getattr(method, "tail_bound", None)
    if bound is not None:
        bound = functools.partial(bound, num_steps, **({} if x0 is None else {"x0": x0}))
    status = Ending(findings[0], message)
    return RareEvent(chance, (low, high), error, status, curve, num_steps, num_runs, bound)


def _as_number(name: str, value: Any) -> float:
    if np.ndim(value):
        raise TypeError(
            f"{name} must be one number, got shape {np.shape(value)}. Pass the most extreme one, "
            "and read the others from the result's curve."
        )
    return float(value)


def _check_memory(num_particles: int, num_steps: int) -> None:
    needed = num_particles * (splitting.BYTES_PER_SEED * (num_steps + 1) + 128)
    if needed > (available := available_memory()):
        raise MemoryError(
            f"{num_particles:,} particles of {num_steps:,} steps need about {needed / 1e9:.3g} GB, "
            f"but only {available / 1e9:.3g} GB are available. Lower num_particles or num_steps."
        )
