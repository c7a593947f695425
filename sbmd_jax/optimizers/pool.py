"""Storage that blocks take turns in, about as large as the largest of them.

optax deals in trees like the parameters. A tree that is zero but for one block would cost their
whole size wherever XLA must store it, as it must the result of a branch. So the block is kept in a
pool, and each leaf of the tree is a view of the pool, which XLA fuses into whatever reads it.

The pool's slots are shaped, and sharded, like the arrays of the largest block. Another block's
array takes a slot of its own shape if there is one. If not, it is flattened into the slots that are
left; or on a mesh, where that would move data between devices, it gets a further slot.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax.geometry.base import Shape
from sbmd_jax.problem.families import Leaves


class Kind(NamedTuple):
    """What an array and a slot must have in common for one to stand for the other."""

    shape: Shape
    dtype: np.dtype
    split: Hashable = None  # how it is sharded, where types tell

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class _Run(NamedTuple):
    """The next `size` entries of an array lie in a slot, from its entry `start` on."""

    slot: int
    start: int
    size: int


@dataclasses.dataclass(frozen=True)
class Pool:
    """Where the arrays of each member, such as the leaves of each block, lie in the slots."""

    members: tuple[tuple[Kind, ...], ...]
    slots: tuple[Kind, ...]
    #: For each member and each of its arrays, the runs that hold it.
    runs: tuple[tuple[tuple[_Run, ...], ...], ...]

    def slots_of(self, member: int) -> list[int]:
        return sorted({run.slot for runs in self.runs[member] for run in runs})

    def owner_of(self, slot: int) -> tuple[int, int] | None:
        """A member and the number of an array of it that is just like this slot, if any is."""
        for member, kinds in enumerate(self.members):
            for number, (kind, runs) in enumerate(zip(kinds, self.runs[member], strict=True)):
                if kind == self.slots[slot] and runs[0].slot == slot:
                    return member, number
        return None

    def zeros(self) -> Leaves:
        return [jnp.zeros(slot.shape, slot.dtype) for slot in self.slots]

    def pack(self, arrays: dict[int, Leaves]) -> Leaves:
        """The slots that hold the sum of these members' arrays, and zeros elsewhere."""
        contents: list[list[tuple[_Run, jax.Array]]] = [[] for _ in self.slots]
        for member, own in arrays.items():
            for array, runs in zip(own, self.runs[member], strict=True):
                ends = np.cumsum([run.size for run in runs])[:-1]
                pieces = jnp.split(array.ravel(), ends) if ends.size else [array]
                for run, piece in zip(runs, pieces, strict=True):
                    contents[run.slot].append((run, piece))
        return [_filled(*pair) for pair in zip(self.slots, contents, strict=True)]

    def unpack(self, slots: Leaves, member: int) -> Leaves:
        """The arrays of one member."""

        def view(kind: Kind, runs: tuple[_Run, ...]) -> jax.Array:
            if len(runs) == 1 and self.slots[runs[0].slot].shape == kind.shape:
                return slots[runs[0].slot]
            pieces = [slots[slot].ravel()[start : start + size] for slot, start, size in runs]
            return jnp.concatenate(pieces).reshape(kind.shape)

        return [view(*pair) for pair in zip(self.members[member], self.runs[member], strict=True)]


def _filled(slot: Kind, contents: list[tuple[_Run, jax.Array]]) -> jax.Array:
    whole = [piece for _, piece in contents if piece.shape == slot.shape]
    partial = [(run, piece) for run, piece in contents if piece.shape != slot.shape]
    # Summed from the shortest up, small arrays are not each padded to the size of a large slot.
    total = jnp.zeros(0, slot.dtype)
    for run, piece in sorted(partial, key=lambda pair: pair[0].start + pair[0].size):
        piece = jnp.pad(piece.ravel(), (run.start, 0))
        total = jnp.pad(total, (0, piece.size - total.size)) + piece
    if partial or not whole:
        whole.append(jnp.pad(total, (0, slot.size - total.size)).reshape(slot.shape))
    return functools.reduce(jnp.add, whole)


@functools.lru_cache(maxsize=64)
def pool_for(members: tuple[tuple[Kind, ...], ...], flatten: bool) -> Pool:
    """The pool for these members. Without `flatten`, each array has a slot of its own kind."""
    slots: list[Kind] = []
    runs = {}
    sizes = [sum(kind.size for kind in kinds) for kinds in members]
    for member in sorted(range(len(members)), key=lambda member: -sizes[member]):
        runs[member] = _place(members[member], slots, flatten)
    return Pool(members, tuple(slots), tuple(runs[member] for member in range(len(members))))


def _place(
    kinds: tuple[Kind, ...], slots: list[Kind], flatten: bool
) -> tuple[tuple[_Run, ...], ...]:
    """The runs of one member's arrays. What finds no room is appended to `slots`."""
    used = dict.fromkeys(sorted(range(len(slots)), key=lambda slot: -slots[slot].size), 0)
    placed: list[list[_Run]] = [[] for _ in kinds]
    for kind, runs in zip(kinds, placed, strict=True):
        if (slot := next((slot for slot in used if slots[slot] == kind), None)) is not None:
            runs.append(_Run(slot, 0, kind.size))
            del used[slot]
    for kind, runs in zip(kinds, placed, strict=True):
        if runs:
            continue
        left = kind.size
        for slot in used if flatten else ():
            size = min(left, slots[slot].size - used[slot])
            if size and slots[slot].dtype == kind.dtype:
                runs.append(_Run(slot, used[slot], size))
                used[slot] += size
                left -= size
        if left or not runs:
            slots.append(Kind((left,), kind.dtype) if runs else kind)
            runs.append(_Run(len(slots) - 1, 0, left))
    return tuple(map(tuple, placed))
