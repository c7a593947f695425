"""The choice among a rule's tail bounds."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from sbmd_jax._base.checks import require_number
from sbmd_jax.theory.symbols import NoBoundError

#: Errors that are exceeded with at most some probability, by the theorem's name. A function puts
#: off the work until its bound is wanted, and raises NoBoundError if a hypothesis fails.
TailBounds = Mapping[str, float | Callable[[], float]]

#: The name of the error that no point of the set exceeds.
CAP = "largest_error"
#: The name of a bound on the mean of the errors along a run's path, and not on the output's error.
PATH = "path"
THEOREMS = (
    "closed_form", "recursion", "markov", CAP, PATH,
    "thm2.6a", "thm2.6b", "cor2.7a", "cor2.7b", "sharp",
)  # fmt: skip


def as_accuracy(accuracy: Any) -> float:
    """One positive number."""
    require_number("accuracy", accuracy, lambda v: v > 0, "one positive, finite number")
    return float(accuracy)


def as_probability(probability: Any) -> float:
    """One number strictly between 0 and 1."""
    expected = "one number strictly between 0 and 1 (the chance of a larger error, such as 0.01)"
    require_number("probability", probability, lambda p: (p > 0) & (p < 1), expected)
    return float(probability)


def least(bounds: TailBounds) -> float:
    """The least bound whose hypotheses hold. The cap alone says nothing about a method."""
    found, reasons = [], {}
    for name in bounds.keys() - {CAP, PATH}:
        try:
            found.append(named(bounds, name))
        except NoBoundError as error:
            reasons[name] = error
    if not found:
        # Markov's bound asks for the least, so its reason is the one to mend first.
        raise reasons["markov"]
    with contextlib.suppress(NoBoundError):
        found.append(named(bounds, CAP))
    return min(found)


def named(bounds: TailBounds, theorem: str) -> float:
    if theorem not in bounds:
        names = " or ".join(repr(name) for name in bounds if name in THEOREMS)
        raise NoBoundError(
            f"theorem={theorem!r} does not cover these steps. "
            f"Leave it out{f', or use {names}' if names else ''}."
        )
    bound = bounds[theorem]
    return float(bound() if callable(bound) else bound)
