"""The inverse of a bound: the steps and the batch size that an accuracy needs."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sbmd_jax.theory.symbols import NoBoundError, NoWeightError

#: The longest horizons tried: with a closed form, and with a bound that sums over every step.
_LONGEST, _LONGEST_SUMMED = 2**62, 2**25


class Plan(NamedTuple):
    """What `Method.plan` returns.

    Attributes:
        num_steps: The horizon.
        batch_size: The `batch_size` to make the method with; None for single samples.
    """

    num_steps: int
    batch_size: int | None


def make_plan(
    bound: Callable[[int, int | None], float],
    accuracy: float,
    batch_size: int | None,
    *,
    closed_form: bool,
    has_floor: bool,
) -> Plan:
    """The shortest run with `bound(num_steps, batch_size) <= accuracy`.

    `closed_form` says that a bound takes the same time for every horizon.
    `has_floor` says that the bound tends to a multiple of `1 / batch_size` instead of zero. A
    batch size of None is then chosen so that this floor is half of the accuracy.
    """
    longest = _LONGEST if closed_form else _LONGEST_SUMMED
    remedy = "Ask for less, or if you chose stepsize, try a smaller or decaying stepsize."
    if has_floor:
        far = longest if closed_form else 2**16
        floor = 2 * (bound(far, 1) - bound(far, 2))
        enough = math.ceil(2 * floor / accuracy * (1 - 1e-12))
        if floor == 0:
            remedy += " Mini-batches lower noise only if every norm comes from an inner product."
        if batch_size is None:
            batch_size = enough if enough > 1 else None
        elif enough > batch_size:
            remedy = f"Use batch_size={enough}, or leave it out to have it planned."

    def error(num_steps: int) -> float:
        try:
            return bound(num_steps, batch_size)
        except NoWeightError:  # as in the first step of a warm-up
            return math.inf

    short, long = 0, 1
    while (reached := error(long)) > accuracy:
        if long == longest:
            raise NoBoundError(
                f"The bound is still {reached:.3g} after {long:.3g} steps, above "
                f"accuracy = {accuracy:g}. {remedy}"
            )
        short, long = long, 2 * long
    while long - short > max(1, 0 if closed_form else long // 1000):
        middle = (short + long) // 2
        short, long = (middle, long) if error(middle) > accuracy else (short, middle)
    return Plan(long, batch_size)
