"""Run a method for many seeds at several horizons."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sbmd_jax.engine.seeds import SeedRunner
from sbmd_jax.methods.status import Status


class Study(NamedTuple):
    """The errors and statuses of many runs, as seeds x horizons."""

    num_steps: np.ndarray
    errors: np.ndarray
    status: Status

    @property
    def mean(self) -> np.ndarray:
        return self.errors.mean(axis=0)


def study(
    method: Any, key: jax.Array, num_seeds: int, num_steps: Any, *, x0: Any = None,
    vectorize: bool | None = None, devices: Any = None, progress: bool | None = None,
) -> Study:  # fmt: skip
    """Run `num_seeds` seeds at each horizon in `num_steps`."""
    runner = SeedRunner(method, key, x0, vectorize, devices)
    horizons = [runner.check(n) for n in np.atleast_1d(num_steps).tolist()]
    errors, codes = zip(*(runner.run(np.arange(num_seeds), n) for n in horizons), strict=True)
    return Study(np.array(horizons), np.stack(errors, 1), Status(np.stack(codes, 1)))
