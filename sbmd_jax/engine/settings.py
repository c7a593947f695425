"""Several settings of one seed, side by side.

They share the seed's blocks and batches, whose drawing is most of a cheap step. The block's index
is shared too, so reading and writing it stay slices.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, is_key
from sbmd_jax._base.digests import digest_of_arrays
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax._base.xla import over_settings
from sbmd_jax.engine.job import Job


class Settings(Struct):
    """Jobs of one structure, as one whose leaves are stacked where they differ.

    Attributes:
        job: That job.
        stacked: For each of its leaves, whether it has a first axis with an entry for each setting.
        width: The number of settings.
    """

    job: Job
    stacked: tuple[bool, ...] = static()
    width: int = static()

    @classmethod
    def of(cls, jobs: Sequence[Job], stacked: tuple[bool, ...] | None = None) -> Self:
        """`stacked` may name more leaves than differ here, so that others share the program."""
        stacked = differing(jobs) if stacked is None else stacked
        columns = zip(*map(jax.tree.leaves, jobs), strict=True)
        leaves = [
            _stacked(column) if flag else column[0]
            for column, flag in zip(columns, stacked, strict=True)
        ]
        return cls(jax.tree.unflatten(jax.tree.structure(jobs[0]), leaves), stacked, len(jobs))

    def map(self, function: Callable[[Job], PyTree]) -> PyTree:
        """`function(job)` of each setting, stacked along a first axis."""
        if not any(self.stacked):
            result = function(self.job)
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (self.width, *x.shape)), result)
        leaves, treedef = jax.tree.flatten(self.job)

        def one(own: dict[int, jax.Array]) -> PyTree:
            merged = [own.get(number, leaf) for number, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(treedef, merged))

        return over_settings(one, {n: leaf for n, leaf in enumerate(leaves) if self.stacked[n]})


def _stacked(column: Sequence[Any]) -> jax.Array:
    return jnp.stack(column) if is_key(column[0]) else jnp.asarray(np.stack(column))


def differing(jobs: Sequence[Job]) -> tuple[bool, ...]:
    """For each leaf of jobs of one structure, whether it is not the same in all."""
    return tuple(map(_differs, zip(*map(jax.tree.leaves, jobs), strict=True)))


def _differs(column: Sequence[Any]) -> bool:
    first = column[0]
    others = [leaf for leaf in column if leaf is not first]
    if not others:  # Data that the settings share is never hashed.
        return False
    digest = digest_of_arrays(first)
    return any(digest_of_arrays(leaf) != digest for leaf in others)
