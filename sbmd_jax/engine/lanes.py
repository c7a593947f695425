"""Several settings of one seed, side by side.

They share the seed's blocks and batches, whose drawing is most of a cheap step. The block's index
is shared too, so reading and writing it stay slices.
"""

from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax._base.xla import over_lanes
from sbmd_jax.engine.job import Job


class Lanes(Struct):
    """Jobs of one structure, as one whose leaves are stacked where they differ.

    Attributes:
        job: That job.
        stacked: For each of its leaves, whether it has a first axis with an entry for each lane.
        width: The number of lanes.
    """

    job: Job
    stacked: tuple[bool, ...] = static()
    width: int = static()

    @classmethod
    def of(cls, jobs: Sequence[Job], stacked: tuple[bool, ...] | None = None) -> Self:
        """`stacked` may name more leaves than differ here, so that other lanes share a program."""
        stacked = differing(jobs) if stacked is None else stacked
        columns = zip(*map(jax.tree.leaves, jobs), strict=True)
        leaves = [
            jnp.asarray(np.stack(column)) if flag else column[0]
            for column, flag in zip(columns, stacked, strict=True)
        ]
        return cls(jax.tree.unflatten(jax.tree.structure(jobs[0]), leaves), stacked, len(jobs))

    def map(self, function: Callable[[Job], PyTree]) -> PyTree:
        """`function(job)` of each lane, stacked along a first axis."""
        if not any(self.stacked):
            result = function(self.job)
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (self.width, *x.shape)), result)
        leaves, treedef = jax.tree.flatten(self.job)

        def one(own: dict[int, jax.Array]) -> PyTree:
            merged = [own.get(number, leaf) for number, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(treedef, merged))

        return over_lanes(one, {n: leaf for n, leaf in enumerate(leaves) if self.stacked[n]})


def differing(jobs: Sequence[Job]) -> tuple[bool, ...]:
    """For each leaf of jobs of one structure, whether it is not the same in all."""
    return tuple(
        any(leaf is not first and not np.array_equal(leaf, first) for leaf in others)
        for first, *others in zip(*map(jax.tree.leaves, jobs), strict=True)
    )
