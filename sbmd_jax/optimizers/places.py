"""Where a step's blocks lie in the families, and in the entries of their leaves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.families import Family, Leaves


class Place(NamedTuple):
    """Which blocks of a family move. With neither `j` nor `lanes`, all do.

    Attributes:
        active: Whether any does.
        j: Which one, if the step has one block.
        lanes: For each block its position in the step's list, or -1.
    """

    active: Any
    j: Any = None
    lanes: jax.Array | None = None

    def masks(self, family: Family, own: Leaves) -> list[Any]:
        """For each of the family's leaves, a mask of the moving entries that broadcasts to it."""
        if self.lanes is None or family.count == 1:
            return [self.active & mask for mask in family.covers(own, self.j)]
        return [(owner >= 0) & (self.lanes[owner] >= 0) for owner in family.owners(own)]


def places_of(blocks: Blocks, block: jax.Array | None) -> list[Place]:
    """The place of one block, of a list, or with None of all blocks, in each family."""
    if block is None:
        return [Place(True)] * len(blocks.families)
    if block.ndim == 0:
        return [Place(active, j) for active, j in blocks.locate(block)]
    lanes = blocks.by_family(lanes_of(block, blocks.num_blocks))
    return [Place(jnp.any(own >= 0), lanes=own) for own in lanes]


def lanes_of(numbers: jax.Array, count: int) -> jax.Array:
    """For each number below `count` its last position in a list that -1 may pad, or else -1."""
    positions = jnp.arange(numbers.size, dtype=jnp.int32)
    numbers = jnp.where(numbers < 0, count, numbers)
    return jnp.full(count, -1, jnp.int32).at[numbers].max(positions, mode="drop")
