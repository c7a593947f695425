"""The constants that the tail theorems assume, or the reason why a problem lacks one."""

import contextlib
import math
from typing import Any

import numpy as np

from sbmd_jax.theory.gradient_sizes import is_penalised, penalty_slope, unknown_slope
from sbmd_jax.theory.symbols import NoBoundError, Symbols

#: `2 / (1 - exp(-2))`, rounded up: the mean of T bounded noises has this over T of their square.
_BATCH = 2.32


def is_bounded(symbols: Symbols) -> bool:
    return bool(np.isfinite(symbols.diameter).all())


def require_bounded(symbols: Symbols, claim: str) -> None:
    """Raise the symbols' error unless every block has a finite diameter."""
    if not is_bounded(symbols):
        block = np.argmin(np.isfinite(symbols.diameter))
        raise symbols.missing(
            f"{claim} needs a bounded set, but block {block} is unbounded. Use a "
            "geometry such as Ball or Box that holds a solution, or give Projection a diameter."
        )


def modulus(symbols: Symbols) -> float:
    """The modulus of strong convexity, which is zero if the problem gives none."""
    return float(symbols.mu) if symbols.has("mu") else 0.0


def light_M(symbols: Symbols) -> Any:
    """Each block's M plus the slope of its penalty, if M bounds the tail of the gradient too."""
    if not symbols.problem.constants.light_tails:
        raise symbols.missing(
            "This tail bound needs light tails: E exp(|G_i|^2 / M_i^2) <= e, as when |G_i| <= M_i "
            "always. If that holds, pass Constants(M=..., light_tails=True) to Problem."
        )
    if not is_penalised(symbols) and symbols.sampling.ridge is None:
        return symbols.M
    if symbols.sampling.order != "random":
        raise NoBoundError(
            f"With a penalty or a ridge, order={symbols.sampling.order!r} has no such tail bound."
        )
    if not np.isfinite(slope := penalty_slope(symbols)).all():
        raise unknown_slope()
    return symbols.M + slope


def light_sigma(symbols: Symbols) -> Any:
    """The scale of the tail of each block's noise. A mini-batch lowers it if it is bounded."""
    constants = symbols.problem.constants
    if symbols.has("light_sigma"):
        samples = (symbols.batch_size or 1) if constants.bounded_noise else 1
        share = min(1, _BATCH / samples) if symbols.inner_product else 1
        return symbols.array(constants.light_sigma) * share**0.5
    described = symbols.has("sigma") or symbols.problem.sample is None
    if described and not symbols.sigma.any():
        return symbols.array(0.0)
    if constants.light_tails and symbols.has("M"):
        return 2 * symbols.M  # since |G - g| <= |G| + M
    raise symbols.missing(
        "This tail bound needs light-tailed noise: E exp(|G_i - g_i|^2 / s_i^2) <= e, as when "
        "|G_i - g_i| <= s_i always. If that holds, pass Constants(light_sigma=s) to Problem. "
        "The constant sigma cannot stand for it."
    )


def steepness(symbols: Symbols) -> Any:
    """Each block's H, which bounds its exact gradient plus the slope of its penalty."""
    known = []
    if symbols.has("H"):
        known.append(symbols.array(symbols.problem.constants.H))
    if symbols.has("M") and np.isfinite(slope := penalty_slope(symbols)).all():
        known.append(symbols.M + slope)
    if not known:
        raise symbols.missing(
            "The constant H is missing: a bound on |g_i| plus the Lipschitz constant of the "
            "block's penalty, on the whole set. Pass constants=Constants(H=...) to Problem."
        )
    return np.minimum(known[0], known[-1])


def largest_error(symbols: Symbols) -> float:
    """An error that no point of the set exceeds, if the problem is convex."""
    require_bounded(symbols, "The largest possible error")
    H = steepness(symbols)
    mu = modulus(symbols)
    # A block at the distance r adds at most H r - mu r^2 / 2, which peaks at r = H / mu.
    distance = np.minimum(symbols.diameter, H / mu) if mu else symbols.diameter
    return float(symbols.total(H * distance - mu * distance**2 / 2))


def first_error(symbols: Symbols) -> float:
    """A bound on the error of the start; infinite if there is none."""
    with contextlib.suppress(NoBoundError):
        return float(symbols.Delta)
    with contextlib.suppress(NoBoundError):
        return largest_error(symbols)
    return math.inf
