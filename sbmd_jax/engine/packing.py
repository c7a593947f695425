"""Many small leaves as the rows of a few arrays, so that they share the code of a step.

XLA compiles a dozen kernels for each family of blocks, and every leaf of its own shape is a family.
Where each entry steps alone, a leaf may as well be a row that is padded to a common width: the
padding gets no gradient, and nothing reads it. A run on the rows draws the same blocks and takes
the same steps. NumPy packs its start and unpacks its result, which compiles nothing.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base import branches
from sbmd_jax._base.arrays import PyTree, take
from sbmd_jax._base.pytree import static
from sbmd_jax._base.stamps import holds_foreign_code
from sbmd_jax.geometry.base import Shape
from sbmd_jax.geometry.overrides import steps_entrywise
from sbmd_jax.kernel.averaging import Share, Sum
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.state import Move, Record, State
from sbmd_jax.problem.families import Family, Joined, Sliced
from sbmd_jax.problem.gradients import block_gradient
from sbmd_jax.problem.layout import select
from sbmd_jax.problem.oracles import BlockGradients, Oracle, OverBatch, PreparedOracle, describe
from sbmd_jax.problem.partition import Partition

#: The widths of the rows. A larger leaf keeps its own code, since padding it would slow its steps.
_WIDTHS = (16, 64, 256, 512, 1024, 2048, 4096)
#: With fewer leaves to pack, the code for the rows is no smaller than their own.
_FEWEST = 16


class Rows(NamedTuple):
    """The numbers of the families that are the rows of one array, and its width."""

    members: tuple[int, ...]
    width: int


class Unpacked(PreparedOracle):
    """An oracle on the packed leaves: the arrays of rows, and then the leaves that were kept."""

    oracle: Oracle
    blocks: Partition
    groups: tuple[Rows, ...] = static()
    kept_families: tuple[int, ...] = static()
    kept_leaves: tuple[int, ...] = static()

    def unpack(self, packed: list) -> PyTree:
        """The parameters, from NumPy or JAX arrays."""
        blocks = self.blocks
        leaves = dict(zip(self.kept_leaves, packed[len(self.groups) :], strict=True))
        for group, rows in zip(self.groups, packed, strict=False):
            for j, number in enumerate(group.members):
                family = blocks.families[number]
                leaves[family.leaves[0]] = _unpadded(rows, j, family)
        return blocks.treedef.unflatten(leaves[n] for n in sorted(leaves))

    def prepare(
        self, point: Callable[[], PyTree], i: jax.Array, over_batch: OverBatch
    ) -> BlockGradients:
        gradient = self._unpacked_gradients(lambda: self.unpack(point()), i, over_batch)

        def row(number: int, width: int) -> jax.Array:
            grad = gradient(number, jnp.int32(0)).ravel()
            return jnp.pad(grad, (0, width - grad.size))

        def packed_gradient(number: int, j: jax.Array) -> jax.Array:
            if number >= len(self.groups):
                return gradient(self.kept_families[number - len(self.groups)], j)
            members, width = self.groups[number]
            return lax.switch(j, [functools.partial(row, member, width) for member in members])

        return packed_gradient

    def _unpacked_gradients(
        self, point: Callable[[], PyTree], i: jax.Array, over_batch: OverBatch
    ) -> BlockGradients:
        oracle, blocks = self.oracle, self.blocks
        if isinstance(oracle, PreparedOracle) and (ready := oracle.prepare(point, i, over_batch)):
            return ready

        def of_family(x: PyTree, number: int, j: jax.Array) -> jax.Array:
            family = blocks.families[number]
            block = describe(blocks, number, i, family.read(family.own(jax.tree.leaves(x)), j))
            return over_batch(
                lambda sample: block_gradient(oracle, blocks, number, x, block, sample, None)
            )

        def gradients() -> list[jax.Array]:
            x = point()
            return [of_family(x, number, j) for number, (_, j) in enumerate(blocks.locate(i))]

        finish = branches.prepare(gradients, blocks.family_of(i))
        return lambda number, _: finish(number)


def _unpadded(rows: jax.Array, j: int, family: Family) -> jax.Array:
    # A fused loop allows a dynamic slice of a large array, but no other.
    row = rows[j] if isinstance(rows, np.ndarray) else take(rows, j)
    return row[: math.prod(family.shape)].reshape(family.shape)


class Packing(NamedTuple):
    """A method on packed leaves, and the way there and back."""

    method: Method
    oracle: Unpacked

    @classmethod
    def of(cls, method: Method, x0: PyTree) -> Self | None:
        """The packing of a method with known values, or None if there is nothing to gain."""
        problem, rule = method.problem, method.rule
        # Another rule might look at a block's shape, or at its padding.
        plain = not holds_foreign_code(rule) and method.needs.sequences is None and method.is_plain
        blocks = problem.blocks
        if not plain or len(blocks.families) < _FEWEST or blocks.num_blocks >= 2**20:
            return None
        x = jax.eval_shape(blocks.zeros) if x0 is None else x0
        groups = _groups(blocks, jax.tree.leaves(x))
        packed = {number for group in groups for number in group.members}
        if len(packed) < _FEWEST or jax.eval_shape(problem.oracle.refresh, x) is not None:
            return None
        gone = {blocks.families[number].leaves[0] for number in packed}
        oracle = Unpacked(
            problem.oracle,
            blocks,
            groups,
            kept_families=tuple(n for n in range(len(blocks.families)) if n not in packed),
            kept_leaves=tuple(n for n in range(len(blocks.leaves)) if n not in gone),
        )
        problem = problem._replace(blocks=_packed_blocks(blocks, oracle), oracle=oracle)
        return cls(method._replace(problem=problem), oracle)

    def pack(self, x: PyTree) -> PyTree:
        """A start as packed leaves. Padding repeats an entry, and so is feasible."""
        if x is None:
            return None
        leaves, families = jax.tree.leaves(x), self.oracle.blocks.families

        def row(number: int, width: int) -> np.ndarray:
            return np.resize(np.asarray(leaves[families[number].leaves[0]]), width)

        stacks = [
            np.stack([row(n, width) for n in members]) for members, width in self.oracle.groups
        ]
        return stacks + [leaves[n] for n in self.oracle.kept_leaves]

    def unpack(self, packed: list) -> PyTree:
        count = len(self.oracle.groups)
        return jax.device_put(self.oracle.unpack(jax.device_get(packed[:count]) + packed[count:]))

    def unpack_state(self, state: State) -> State:
        """The state that the original method would be in, from a committed one."""
        families, count = self.oracle.blocks.families, len(self.oracle.groups)
        records = dict(zip(self.oracle.kept_families, state.records[count:], strict=True))
        moves = dict(zip(self.oracle.kept_families, state.moves[count:], strict=True))
        values, stacked = jax.device_get((state.stale[:count], state.records[:count]))
        for group, rows, all_records in zip(self.oracle.groups, values, stacked, strict=True):
            for j, number in enumerate(group.members):
                record = _record(all_records, j, families[number])
                records[number] = jax.tree.map(lambda entry: np.array(entry)[None], record)
                # A family's latest move has been committed, so it equals what is stored.
                value = _unpadded(rows, j, families[number]).copy()
                moves[number] = Move(np.zeros((), np.int32), value, record, None)  # type: ignore[arg-type]
        return state._replace(
            stale=self.unpack(state.stale),
            records=jax.device_put(tuple(records[n] for n in sorted(records))),
            moves=jax.device_put(tuple(moves[n] for n in sorted(moves))),
        )


def _record(records: Record, j: int, family: Family) -> Record:
    """The record of row `j`, without its padding."""
    record = jax.tree.map(lambda rows: rows[j, ...], records)
    if records.dual is not None:
        record = record._replace(dual=_unpadded(records.dual, j, family))
    if isinstance(records.share, Share):
        weighted = Sum(*(_unpadded(rows, j, family) for rows in records.share.sum))
        record = record._replace(share=record.share._replace(sum=weighted))
    return record


def _groups(blocks: Partition, leaves: list[jax.Array]) -> tuple[Rows, ...]:
    """The families that can be rows, by their kind and width."""
    found: dict[tuple[Hashable, int], list[int]] = {}
    for number, family in enumerate(blocks.families):
        leaf, owners = leaves[family.leaves[0]], (family.geometry, family.penalty)
        parameters, kind = jax.tree.flatten(owners)
        alone = isinstance(family, Joined) and len(family.leaves) == 1
        small = leaf.size <= _WIDTHS[-1] and leaf.dtype.itemsize >= 4
        uniform = steps_entrywise(*owners) and not any(map(np.ndim, parameters))
        if alone and small and uniform and jax.typeof(leaf).sharding.mesh.empty:
            width = next(width for width in _WIDTHS if leaf.size <= width)
            stored = blocks.leaves[family.leaves[0]][1]
            found.setdefault(((kind, leaf.dtype, stored), width), []).append(number)
    return tuple(Rows(tuple(members), width) for (_, width), members in found.items())


def _packed_blocks(blocks: Partition, oracle: Unpacked) -> Partition:
    """The same blocks under the same numbers, in the packed leaves."""
    families: list[Family] = []
    leaves: list[tuple[Shape, str]] = []
    numbers = []
    for part, (members, width) in enumerate(oracle.groups):
        alike, count = [blocks.families[number] for number in members], len(members)
        geometry, penalty = (
            select([getattr(family, name) for family in alike], np.arange(count), count, (width,))
            for name in ("geometry", "penalty")
        )
        families.append(Sliced(geometry, penalty, (part,), count, (width,), part, 0, None))
        leaves.append(((count, width), blocks.leaves[alike[0].leaves[0]][1]))
        numbers += [blocks.numbers(number) for number in members]
    renumbered = {leaf: len(leaves) + n for n, leaf in enumerate(oracle.kept_leaves)}
    for number in oracle.kept_families:
        family = blocks.families[number]
        own = tuple(renumbered[leaf] for leaf in family.leaves)
        families.append(family._replace(leaves=own, part=len(oracle.groups) + family.part))
        numbers.append(blocks.numbers(number))
    leaves += [blocks.leaves[leaf] for leaf in oracle.kept_leaves]
    return blocks._replace(
        families=tuple(families),
        places=jax.device_put(np.argsort(np.concatenate(numbers)).astype(np.int32)),
        treedef=jax.tree.structure([0] * len(leaves)),
        leaves=tuple(leaves),
    )
