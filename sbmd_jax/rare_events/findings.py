"""What an estimator found, before it is put into words."""

from typing import NamedTuple

import numpy as np

from sbmd_jax.rare_events.splitting import Curve


class Doubt(NamedTuple):
    """A reason to read a curve as only a lower bound, from one error on.

    Attributes:
        reason: The name of its message.
        error: Where it begins.
        chance: The probability that the message quotes.
    """

    reason: str
    error: float
    chance: float


class Findings(NamedTuple):
    """A curve, and all that its reader must know.

    Attributes:
        estimator: The estimator's name.
        curve: The tail as far as the replicates agree.
        ending: Why it ends there: `"ok"` (at the target), `"tied"`, `"too_rare"` or `"stalled"`.
        failure: The status code of failed runs, if they matter.
        doubts: What the replicates may all have missed.
        plain_errors: The errors of independent plain runs.
        num_runs: How many runs were simulated.
        remarks: The names of further messages, which leave the status as it is.
        widened: The kinds of draw whose extremes were sought: `"noise"` and `"rows"`.
        further: Points beyond the curve's end that can be trusted, for the quantile there.
    """

    estimator: str
    curve: Curve
    ending: str
    failure: int
    doubts: list[Doubt]
    plain_errors: np.ndarray
    num_runs: int
    remarks: tuple[str, ...] = ()
    widened: tuple[str, ...] = ()
    further: Curve | None = None
