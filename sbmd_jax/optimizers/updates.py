"""The kernel's step in optax's terms: full gradients come in, and differences go out.

A geometry that steps on a dual point, such as log-weights, keeps that point in the optimizer's
state. It reads the parameters, which `apply_updates` rounds, only if someone else has moved them.

optax touches every parameter at each step anyway. So where each entry steps alone, all of them
step and a mask keeps the drawn blocks: XLA fuses that into the sum with the parameters, and no
device needs another's entries. Other blocks step in a branch.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, working_dtype
from sbmd_jax._base.pytree import Parametrised
from sbmd_jax._base.sharding import is_on_mesh
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.euclidean import Euclidean
from sbmd_jax.geometry.overrides import knows_room, steps_entrywise
from sbmd_jax.kernel.step import when
from sbmd_jax.optimizers.pieces import cut_up, kinds_of, with_pieces
from sbmd_jax.optimizers.places import Place, places_of
from sbmd_jax.optimizers.pool import Pool, pool_for
from sbmd_jax.optimizers.step import StepInputs, Stride, free_change, next_point, update_of
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.families import Family, Leaves


class Direction(NamedTuple):
    """What moves a family, as arrays like its leaves. Only the moving blocks' entries count.

    Attributes:
        grads: The gradient, or Adam's mean of it.
        roots: The root of Adam's mean of its squares.
    """

    grads: Leaves
    roots: Leaves | None = None


def pool_of_updates(blocks: Blocks, params: PyTree) -> Pool:
    """Storage for the update of any block that steps in a branch."""
    leaves = jax.tree.leaves(params)
    members = tuple(
        () if _is_entrywise(family) else kinds_of(family, family.own(leaves), np.dtype)
        for family in blocks.families
    )
    return pool_for(members, flatten=not is_on_mesh(params))


def block_updates(
    blocks: Blocks,
    pool: Pool,
    stride: Stride,
    direction_of: Callable[[int], Direction],
    params: PyTree,
    duals: PyTree,
) -> tuple[PyTree, PyTree]:
    """The updates of one step and the next dual points, from the direction of each family."""
    leaves, slots = jax.tree.leaves(params), pool.zeros()
    updates = [jnp.zeros_like(leaf) for leaf in leaves]
    points: Any = [None] * len(leaves) if duals is None else blocks.treedef.flatten_up_to(duals)
    places = places_of(blocks, stride.block)

    def move(number: int, _: Leaves, own_points: Leaves) -> tuple[Leaves, Leaves]:
        family, j = blocks.families[number], places[number].j
        own = family.own(leaves)
        pieces, own_points = _move_block(family, j, stride, own, direction_of(number), own_points)
        packed = pool.pack({number: pieces})
        return [packed[slot] for slot in pool.slots_of(number)], own_points

    def move_many(number: int, own_updates: Leaves, own_points: Leaves) -> tuple[Leaves, Leaves]:
        family, direction = blocks.families[number], direction_of(number)
        own, place = family.own(leaves), places[number]
        return _move_many(family, place, stride, own, direction, own_updates, own_points)

    branched = []
    for number, (family, place) in enumerate(zip(blocks.families, places, strict=True)):
        own, own_updates, own_points = map(family.own, (leaves, updates, points))
        if _is_entrywise(family):
            masks = place.masks(family, own)
            changes, moved = _move_entries(family, stride, own, direction_of(number), own_points)
            own_updates = list(map(jnp.where, masks, changes, own_updates))
            if family.geometry.stores_dual:
                own_points = list(map(jnp.where, masks, moved, own_points))
        elif stride.block is None:
            own_updates, own_points = move_many(number, own_updates, own_points)
        elif place.j is None:
            step = functools.partial(move_many, number)
            own_updates, own_points = when(blocks, place.active, step, own_updates, own_points)
        else:
            used = pool.slots_of(number)
            step, blank = functools.partial(move, number), [slots[n] for n in used]
            filled, own_points = when(blocks, place.active, step, blank, own_points)
            for n, slot in zip(used, filled, strict=True):
                slots[n] = slot
            branched.append(number)
        updates, points = family.merge(updates, own_updates), family.merge(points, own_points)

    for number in branched:
        family, (active, j, _) = blocks.families[number], places[number]
        pieces = [jnp.where(active, piece, 0) for piece in pool.unpack(slots, number)]
        updates = family.merge(updates, with_pieces(family, family.own(updates), j, pieces))
    unflatten = blocks.treedef.unflatten
    return unflatten(updates), None if duals is None else unflatten(points)


def _is_entrywise(family: Family) -> bool:
    return steps_entrywise(family.geometry, family.penalty)


def _is_free(family: Family) -> bool:
    """Whether there is neither a set nor a penalty, so that the update is the step itself."""
    return type(family.geometry) is Euclidean and family.penalty is None


def _move_entries(
    family: Family, stride: Stride, own: Leaves, direction: Direction, duals: Leaves
) -> tuple[Leaves, list[Any]]:
    """The update and the next dual point of every entry of the leaves, each at its own step."""
    geometries, penalties = (_by_leaf(family, own, o) for o in (family.geometry, family.penalty))
    changes, moved = [], []
    for n, leaf in enumerate(own):
        value = leaf.astype(working_dtype(leaf.dtype))
        grad = direction.grads[n].astype(value.dtype)
        root = None if direction.roots is None else direction.roots[n].astype(value.dtype)
        dual = duals[n] if family.geometry.stores_dual else None
        inputs, precision = StepInputs(value, dual, grad, root), _precision([leaf])
        if _is_free(family) or not leaf.size:
            change = free_change(stride, inputs).astype(leaf.dtype)
        else:
            geometry, penalty = geometries[n], penalties[n]
            new, dual = next_point(stride, geometry, penalty, inputs, precision, entrywise=True)
            change = update_of(stride, geometry, new, leaf)
        changes.append(change)
        moved.append(dual)
    return changes, moved


def _by_leaf(family: Family, own: Leaves, owner: Parametrised | None) -> list[Any]:
    """A geometry or a penalty for each leaf, its parameters laid out over the leaf's entries."""
    if owner is None:
        return [None] * len(own)
    spread = {}
    for name, rank in owner.parameter_ranks(len(family.shape)).items():
        if np.ndim(value := getattr(owner, name)):
            value = jnp.asarray(value)
            if rank == 0:  # one number for each block
                value = value.reshape(-1, *[1] * len(family.shape))
            spread[name] = family.spread(own, value)
    return [
        owner._replace(**{name: values[n] for name, values in spread.items()})
        for n in range(len(own))
    ]


def _move_block(
    family: Family, j: jax.Array, stride: Stride, own: Leaves, direction: Direction, duals: Leaves
) -> tuple[Leaves, Leaves]:
    """The pieces of block `j`'s update, and the family's next dual points."""
    inputs = _inputs(family, functools.partial(family.read, j=j), own, direction, duals)
    changes, dual = _block_step(stride, own, *family.at(j), inputs)
    pieces = _in_own_dtypes(own, changes, lambda change: cut_up(family, own, change))
    return pieces, duals if dual is None else family.write(duals, j, dual)


def _move_many(
    family: Family,
    place: Place,
    stride: Stride,
    own: Leaves,
    direction: Direction,
    updates: Leaves,
    duals: Leaves,
) -> tuple[Leaves, Leaves]:
    """`updates` and `duals` with the moves of all the family's blocks, or of the listed ones."""
    step = functools.partial(_block_step, stride, own)
    inputs = _inputs(family, family.read_all, own, direction, duals)
    if stride.block is None or place.lanes is None:
        changes, dual = family.map(step, inputs)
    else:
        size = min(stride.block.size, family.count)
        (rows,) = jnp.nonzero(place.lanes >= 0, size=size, fill_value=family.count)
        # A row that pads repeats the first, whose step is sound, and is dropped.
        read = jnp.where(rows < family.count, rows, rows[0] % family.count)
        listed = jax.tree.map(lambda stack: stack[read], inputs)
        moved = jax.vmap(lambda j, inputs: step(*family.at(j), inputs))(read, listed)
        zeros = {name: jnp.zeros_like(inputs.value, name) for name in moved[0]}
        changes, dual = jax.tree.map(
            lambda old, new: old.at[rows].set(new, mode="drop"), (zeros, inputs.dual), moved
        )
    updates = _in_own_dtypes(own, changes, lambda change: family.write_all(updates, change))
    return updates, duals if dual is None else family.write_all(duals, dual)


def _inputs(
    family: Family,
    read: Callable[[Leaves], jax.Array],
    own: Leaves,
    direction: Direction,
    duals: Leaves,
) -> StepInputs:
    value = read(own)
    dual = read(duals) if family.geometry.stores_dual else None
    root = None if direction.roots is None else read(direction.roots).astype(value.dtype)
    return StepInputs(value, dual, read(direction.grads).astype(value.dtype), root)


def _block_step(
    stride: Stride, own: Leaves, geometry: Geometry, penalty: Penalty | None, inputs: StepInputs
) -> tuple[dict[str, jax.Array], jax.Array | None]:
    """A block's update in each dtype of its leaves, and its next dual point."""
    new, dual = next_point(stride, geometry, penalty, inputs, _precision(own), entrywise=False)
    olds = {leaf.dtype.name: inputs.value.astype(leaf.dtype) for leaf in own}
    return {name: update_of(stride, geometry, new, old) for name, old in olds.items()}, dual


def _precision(own: Leaves) -> float:
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in own)


def _in_own_dtypes(
    own: Leaves, changes: dict[str, jax.Array], split: Callable[[jax.Array], Leaves]
) -> Leaves:
    """Each leaf's part of the update that was rounded for its dtype."""
    parts = {name: split(change) for name, change in changes.items()}
    return [parts[leaf.dtype.name][n] for n, leaf in enumerate(own)]


def loses_small_steps(family: Family) -> bool:
    """Whether 16-bit parameters of this family are rounded the same way at every step."""
    geometry = family.geometry
    return not geometry.stores_dual and (_is_free(family) or not knows_room(geometry))
