"""What a method's theorems promise at one horizon, or why they promise nothing."""

import math
from typing import Any, NamedTuple

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import member
from sbmd_jax.kernel.bounds import tail_curve
from sbmd_jax.kernel.method import Method
from sbmd_jax.theory.symbols import NoBoundError

#: The tail bound is kept at these probabilities, so that a saved study can draw it.
PROBABILITIES = (0.9, 0.5, 0.2, 0.1, 0.05, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)


class Guarantee(NamedTuple):
    """The fields are those of the saved format. A bound is None exactly when it has a reason."""

    bound: float | None
    bound_reason: str | None
    #: Pairs of a probability and the error that is exceeded with at most that probability.
    tail_bound: list[Any] | None
    tail_bound_reason: str | None
    estimated: bool


def guarantee_of(method: object, num_steps: int, x0: PyTree) -> Guarantee:
    """Ask any object with the method interface for its bounds."""

    def ask(name: str, *arguments: float) -> float:
        if member(method, name) is None:
            raise NoBoundError(f"{type(method).__name__} has no {name} method.")
        start = {} if x0 is None else {"x0": x0}
        value = float(getattr(method, name)(num_steps, *arguments, **start))
        if not math.isfinite(value):
            raise NoBoundError(f"The method's {name} is {value} for {num_steps:,} steps.")
        return value

    bound = reason = tail = tail_reason = None
    try:
        bound = ask("bound")
    except NoBoundError as error:
        reason = str(error)
    try:
        if isinstance(method, Method) and type(method).tail_bound is Method.tail_bound:
            errors = tail_curve(method, num_steps, PROBABILITIES, x0)
        else:
            errors = [ask("tail_bound", probability) for probability in PROBABILITIES]
        if not all(map(math.isfinite, errors)):
            raise NoBoundError(f"The method's tail_bound is not finite for {num_steps:,} steps.")
        tail = [list(pair) for pair in zip(PROBABILITIES, errors, strict=True)]
    except NoBoundError as error:
        tail_reason = str(error)
    constants = getattr(member(method, "problem"), "constants", None)
    return Guarantee(bound, reason, tail, tail_reason, bool(getattr(constants, "estimated", False)))


def no_guarantee(reason: str) -> Guarantee:
    return Guarantee(None, reason, None, reason, False)
