"""What a method's steps cost, in passes.

A pass is the work of one stochastic gradient of the whole vector from one sample: b steps on b
equal blocks, or one step on all of them. A batch of T samples counts T times.
"""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Cost(NamedTuple):
    """The passes that a run takes.

    Attributes:
        per_step: Those of a step, or if `samples` is given, of each sample of a step.
        samples: `steps ->` the samples that each of these numbers of steps takes, if sizes vary.
        period: The steps between exact gradients, if there are any.
        per_refresh: The passes of an exact gradient; None if that is unknown, and counts as one.
        is_rough: Whether the work of a step depends on the run. A line search then counts for one
            round, and an order for uniform draws.
    """

    per_step: float = 1.0
    samples: Callable[[np.ndarray], np.ndarray] | None = None
    period: int | None = None
    per_refresh: float | None = 1.0
    is_rough: bool = False

    def passes(self, num_steps: ArrayLike) -> np.ndarray:
        """The passes that each of these numbers of steps takes."""
        steps = np.asarray(num_steps, np.int64)
        passes = self.per_step * (steps if self.samples is None else self.samples(steps))
        if self.period is None:
            return passes
        return passes + -(-steps // self.period) * (self.per_refresh or 1.0)

    def steps(self, num_passes: float) -> int:
        """The most steps that this many passes pay for, but at least one."""
        budget = num_passes * (1 + 1e-9)  # 0.1 passes a step make ten steps a pass.
        beyond = 2  # Look little further than the run goes, since sizes may have to be summed.
        while beyond < 2**62 and self.passes(beyond) <= budget:
            beyond *= 2
        candidates = range(1, beyond + 1)
        return max(bisect.bisect_right(candidates, budget, key=lambda n: float(self.passes(n))), 1)
