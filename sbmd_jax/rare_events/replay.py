"""Runs that are given by one seed a step, so that a part of their randomness can be redrawn.

A *splice* is a row of `num_steps + 1` seeds: the first for `init`, and one for each step's block
and batch. A step's keys depend only on its number and its seed. So a row of random seeds is a
random run, and changing one seed redraws one step and leaves the others as they were.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, put, take
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax._base.xla import Hinted
from sbmd_jax.engine import loop
from sbmd_jax.engine.interface import Driver
from sbmd_jax.engine.seeds import SeedRunner

#: The most steps, and the most rows, that one call of the compiled program is given.
_CALL_STEPS = 2**20
_CALL_ROWS = 512


class Replayer(SeedRunner):
    """A `SeedRunner` whose `run` takes a matrix of splices, one a row, in place of seeds."""

    def _compute(self, inputs: Any, seeds: np.ndarray, num_steps: int) -> list[np.ndarray]:
        width = seeds.shape[1]
        size = self._lanes if self.vectorize else int(np.clip(_CALL_STEPS // width, 1, _CALL_ROWS))
        pieces = []
        for first in range(0, max(len(seeds), 1), size):
            rows, slots = seeds[first : first + size], np.zeros((size, width), np.uint32)
            slots[: len(rows)] = rows
            if self.vectorize:
                results = _side_by_side(*inputs, slots)
            else:
                results = (_in_turn if self.on_cpu else _in_turn.plain)(*inputs, slots, len(rows))
            pieces.append([np.asarray(result)[: len(rows)] for result in results])
        errors, codes = (np.concatenate(column) for column in zip(*pieces, strict=True))
        return [errors, codes, np.ones(len(errors), bool)]


def _outcome(
    driver: Driver, key: jax.Array, x0: PyTree, splice: jax.Array, longest: int, fuse: bool
) -> tuple[jax.Array, jax.Array]:
    """The error and the status code of one splice, with chunks of at most `longest` steps."""
    num_steps, fold = len(splice) - 1, jax.random.fold_in
    first_key = with_unrolled_keys(lambda key: fold(fold(key, 0), splice[0]), key)
    state = driver.init(first_key, num_steps, x0)
    span = loop.Span(0, num_steps)
    state = loop.advance(driver, state, key, span, seeds=splice[1:], longest=longest, fuse=fuse)
    return loop.conclude(driver, state)


@jax.jit
def _side_by_side(
    driver: Driver, key: jax.Array, x0: PyTree, splices: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The errors and codes of all `splices`, under `vmap`."""
    return jax.vmap(lambda splice: _outcome(driver, key, x0, splice, loop.VECTOR_CHUNK, False))(
        splices
    )


@Hinted
def _in_turn(
    driver: Driver, key: jax.Array, x0: PyTree, splices: jax.Array, count: Any, fuse: bool
) -> tuple[jax.Array, jax.Array]:
    """The errors and codes of the first `count` of `splices`, one after another."""

    def one(row: jax.Array, results: Any) -> Any:
        error, code = _outcome(driver, key, x0, take(splices, row), loop.CHUNK, fuse)
        return put(results[0], row, error.astype(float)), put(results[1], row, code)

    return lax.fori_loop(
        0, count, one, (jnp.zeros(len(splices)), jnp.zeros(len(splices), jnp.int32))
    )
