"""Runs that are given by one seed a step, so that a part of their randomness can be redrawn.

A *splice* is a row of `num_steps + 1` seeds: the first for the instance and `init`, and one for
each step's block and batch. A step's keys depend only on its number and its seed. So a row of
random seeds is a random run, and changing one seed redraws one step and leaves the others alone.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import put, take
from sbmd_jax._base.machine import num_cores
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax._base.xla import Hinted
from sbmd_jax.engine import loop
from sbmd_jax.engine.cores import in_slices, most_that_fit
from sbmd_jax.engine.draws import CHUNK, VECTOR_CHUNK
from sbmd_jax.engine.job import Job

#: The most steps, and the most rows, that one call is given on a CPU.
_CALL_STEPS = 2**20
_CALL_ROWS = 256


class Replayer:
    """Runs splices on all cores and devices.

    Args:
        job: The method and the start.
        key: The key that all seeds are folded into.
        devices: The devices to use.
        room: The bytes for runs side by side under `vmap`, or None to take them in turn.
    """

    def __init__(self, job: Job, key: jax.Array, devices: Sequence[Any], room: int | None) -> None:
        copies = [jax.device_put((job, key), device) for device in devices]
        on_cpu = devices[0].platform == "cpu"
        workers = max(num_cores(), len(copies)) if on_cpu else len(copies)
        self._inputs = [copies[worker % len(copies)] for worker in range(workers)]
        self._room, self._on_cpu = room, on_cpu
        self._size = 0

    def run(
        self, splices: np.ndarray, on_progress: Callable[[int], None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors and the status codes of the rows. `on_progress` is given finished runs."""
        width = splices.shape[1]
        size = self._size = self._size or self._rows_per_call(*splices.shape)

        def compute(worker: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            inputs, count = self._inputs[worker], len(rows)
            slots = np.zeros((size, width), np.uint32)
            slots[:count] = rows
            if self._room is not None:
                errors, codes = _side_by_side(*inputs, slots)
            else:
                errors, codes = _in_turn(*inputs, slots, count)
            return np.asarray(errors, float)[:count], np.asarray(codes, int)[:count]

        nothing = compute(0, splices[:0])  # This compiles.
        if not len(splices):
            return nothing
        return in_slices(compute, splices, len(self._inputs), (size, size), on_progress)

    def _rows_per_call(self, num_rows: int, width: int) -> int:
        def compiled(count: int) -> jax.stages.Compiled:
            splices = np.zeros((count, width), np.uint32)
            return _side_by_side.lower(*self._inputs[0], splices).compile()

        if self._room is None:
            return min(max(_CALL_STEPS // width, 1), _CALL_ROWS)
        wanted = _CALL_ROWS if self._on_cpu else -(-num_rows // len(self._inputs))
        return most_that_fit(compiled, wanted, self._room)


def _outcome(
    job: Job, key: jax.Array, splice: jax.Array, longest: int, fuse: bool
) -> tuple[jax.Array, jax.Array]:
    """The error and the status code of one splice, with chunks of at most `longest` steps."""
    num_steps, fold = len(splice) - 1, jax.random.fold_in
    first_key = with_unrolled_keys(lambda key: fold(fold(key, 0), splice[0]), key)
    stepper, x0 = job.instance(first_key)
    state = stepper.start(first_key, num_steps, x0)
    segment = loop.Segment(0, num_steps)
    state = loop.advance(stepper, state, key, segment, seeds=splice[1:], longest=longest, fuse=fuse)
    return job.conclude(stepper, x0, stepper.commit(state), {})[:2]


@jax.jit
def _side_by_side(job: Job, key: jax.Array, splices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The errors and codes of all `splices`, under `vmap`."""
    return jax.vmap(lambda splice: _outcome(job, key, splice, VECTOR_CHUNK, False))(splices)


@Hinted
def _in_turn(
    job: Job, key: jax.Array, splices: jax.Array, count: Any, fuse: bool
) -> tuple[jax.Array, jax.Array]:
    """The errors and codes of the first `count` of `splices`, one after another."""

    def one(row: jax.Array, results: Any) -> Any:
        error, code = _outcome(job, key, take(splices, row), CHUNK, fuse)
        return put(results[0], row, error.astype(float)), put(results[1], row, code)

    return lax.fori_loop(
        0, count, one, (jnp.zeros(len(splices)), jnp.zeros(len(splices), jnp.int32))
    )
