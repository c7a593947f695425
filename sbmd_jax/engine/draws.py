"""A run's random numbers, drawn for a chunk of steps at once.

A run's key is split in three: for `init`, for the steps and for the samples. Step k, counted from
0, gets `fold_in(step_key, k)` and the batch `sample(fold_in(sample_key, k))`, so a trajectory does
not depend on how it is cut into chunks.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, num_bytes, take
from sbmd_jax._base.threefry import NARROW, with_pure_draws, with_unrolled_keys
from sbmd_jax._base.xla import row_major
from sbmd_jax.kernel.stepper import Stepper

#: Not a power of two, whose strides would collide in the CPU's cache.
CHUNK = 1040
#: For runs of less than two chunks, which would waste much of what they draw.
SHORT_CHUNK = 104
#: The steps drawn at once under vmap, where the seeds already fill the vector lanes.
VECTOR_CHUNK = 32
_CHUNK_BYTES = 2**19
_STEP_STREAM, _SAMPLE_STREAM = 1, 2


class Draws(NamedTuple):
    """For each step of a chunk, what the stepper drew from its key (a block) and its batch."""

    drawn: PyTree
    sampled: PyTree


def seed_key(key: jax.Array, seed: chex.Numeric) -> jax.Array:
    """The key of a study's run with this number."""
    return with_unrolled_keys(lambda key: jax.random.fold_in(key, seed), key)


def streams(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A run's `step_key` and `sample_key`, for its first 2^32 steps."""
    key = with_pure_draws(key)
    return seed_key(key, _STEP_STREAM), seed_key(key, _SAMPLE_STREAM)


@dataclasses.dataclass(frozen=True)
class Source:
    """Makes the draws of one run, inside a traced program.

    Attributes:
        stepper: The method.
        key: The run's key.
        size: The steps in a chunk.
        batch: The shapes of one sampled batch, or None if none is sampled.
        seeds: A number for each step to fold into its keys, so that steps can be redrawn singly.
    """

    stepper: Stepper
    key: jax.Array
    size: int
    batch: PyTree
    seeds: jax.Array | None

    @classmethod
    def of(
        cls,
        stepper: Stepper,
        key: jax.Array,
        longest: int,
        sampling: bool = True,
        seeds: jax.Array | None = None,
    ) -> Self:
        """With chunks of `longest` steps, or of fewer if the batches are large."""
        key = with_pure_draws(key)
        batch = jax.eval_shape(stepper.sample, key) if sampling else None
        longest = min(longest, max(_CHUNK_BYTES // (4 * stepper.draws_per_step), 1))
        return cls(stepper, key, chunk_size(batch, longest), batch, seeds)

    def chunk(self, state: PyTree, begin: chex.Numeric) -> Draws:
        """The draws of the steps from `begin` on."""
        draw = functools.partial(self.stepper.draw, state=state)
        drawn = self._each_step(draw, begin, _STEP_STREAM, axes=0)
        if self.batch is None:
            return Draws(drawn, None)
        batches = self._each_step(
            lambda key, _: self.stepper.sample(key), begin, _SAMPLE_STREAM, self._axes
        )
        return Draws(drawn, jax.tree.map(row_major, batches))

    def batch_at(self, draws: Draws, t: jax.Array) -> PyTree:
        """The batch of step `t` of a chunk."""
        return jax.tree.map(lambda leaf, axis: take(leaf, t, axis), draws.sampled, self._axes)

    @property
    def _axes(self) -> PyTree:
        """The axis of the steps in each leaf of a chunk of batches."""
        return jax.tree.map(lambda leaf: leaf.ndim if leaf.size <= NARROW else 0, self.batch)

    def _each_step(
        self,
        function: Callable[[jax.Array, jax.Array], PyTree],
        begin: chex.Numeric,
        stream: int,
        axes: PyTree,
    ) -> PyTree:
        """`function(step's key, step's number)` for a chunk, from one of the run's streams."""
        numbers = begin + jnp.arange(self.size)

        def draw(key: jax.Array) -> PyTree:
            # Counters beyond 32 bits move on to a fresh pair of streams.
            era = numbers[0] >> 32 if numbers.dtype == jnp.int64 else 0
            base = jax.random.fold_in(key, stream + 2 * era)

            def one(k: jax.Array) -> PyTree:
                key = jax.random.fold_in(base, k)
                if self.seeds is not None:
                    key = jax.random.fold_in(key, self.seeds[k])
                return function(key, k)

            return jax.vmap(one, out_axes=axes)(numbers)

        return with_unrolled_keys(draw, self.key)


def chunk_size(batch: PyTree, longest: int) -> int:
    """The steps in a chunk, so that batches like this one stay in the CPU's cache."""
    return int(np.clip(_CHUNK_BYTES // max(num_bytes(batch), 1), 1, longest))
