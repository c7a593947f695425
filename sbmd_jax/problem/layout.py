"""How users cut a pytree into blocks, and the families that result."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, eagerly, is_traced
from sbmd_jax._base.checks import as_count
from sbmd_jax._base.pytree import Parametrised
from sbmd_jax.geometry.base import Geometry, Shape
from sbmd_jax.geometry.euclidean import Euclidean
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.families import Crossed, Family, Indexed, Joined, Sliced, Stacked

#: A family and the numbers of its blocks within their part (None: all of them, in order).
Placed = tuple[Family, np.ndarray | None]


@dataclasses.dataclass(frozen=True, eq=False)
class Whole:
    """Makes one block of a leaf, or of all the leaves of a subtree.

    Several leaves are flattened and concatenated for the geometry and the penalty.

    Args:
        geometry: The block's geometry.
        penalty: The block's own penalty, in place of the problem's.
        name: Parts of a layout with the same name form one block, wherever they are in the
            tree. They must be given the same geometry and penalty objects.
    """

    geometry: Geometry
    _: dataclasses.KW_ONLY
    penalty: Penalty | None = None
    name: str | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Slices:
    """Makes a block of each slice of a leaf.

    Args:
        geometry: One geometry, or a list with one for each block.
        axis: The axis to cut. Several axes give a block for each choice of their indices.
        size: The length of a slice, the last one being shorter if need be. By default block `i`
            is index `i` of the axis, and the axis is dropped.
        penalty: One penalty or a list, in place of the problem's.
        joint: Whether slice `i` of every leaf below is one block, as for layers that are stacked
            for `scan`. The slices are flattened and concatenated for the geometry and the penalty.

    Examples:
        >>> import jax.numpy as jnp, sbmd_jax as sbmd
        >>> layers = {"kernel": jnp.zeros((12, 8, 8)), "bias": jnp.zeros((12, 8))}
        >>> layout = sbmd.Slices(sbmd.geometry.Euclidean(), joint=True)
        >>> sbmd.Blocks.from_tree(layers, layout).num_blocks
        12
    """

    geometry: Geometry | Sequence[Geometry]
    _: dataclasses.KW_ONLY
    axis: int | tuple[int, ...] = 0
    size: int | None = None
    penalty: Penalty | Sequence[Penalty | None] | None = None
    joint: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """Makes a block of each group of indices along an axis of a leaf.

    Args:
        geometry: One geometry, or a list with one for each group.
        indices: The groups, of any sizes. Every index must be in exactly one.
        axis: The axis that the indices refer to.
        penalty: One penalty or a list, in place of the problem's.
    """

    geometry: Geometry | Sequence[Geometry]
    indices: Sequence[Sequence[int]] | Any
    _: dataclasses.KW_ONLY
    axis: int = 0
    penalty: Penalty | Sequence[Penalty | None] | None = None


def parts_of(params: PyTree, layout: PyTree) -> list[list[Placed]]:
    """The families of each part of a layout. A part is a leaf, or the leaves that share blocks."""
    shapes = [tuple(np.shape(leaf)) for leaf in jax.tree.leaves(params)]
    treedef: Any
    specs, treedef = jax.tree.flatten(layout, lambda node: isinstance(node, Geometry))
    try:
        subtrees = treedef.flatten_up_to(params)
    except ValueError as error:
        reason = str(error)
        if reason.startswith("Expected None"):
            reason = "None is no geometry. For unconstrained leaves, write Euclidean()."
        elif isinstance(layout, dict) and isinstance(params, Mapping) and type(params) is not dict:
            kind = type(params).__name__  # such as the State of Flax NNX
            reason = f"they are a {kind}, and the layout is a dict. Write {kind}(layout)."
        raise ValueError(f"layout must be a prefix of the parameters' tree: {reason}") from None

    members: dict[Hashable, tuple[Any, list[int]]] = {}
    numbers = iter(range(len(shapes)))
    for place, (spec, subtree) in enumerate(zip(specs, subtrees, strict=True)):
        if not isinstance(spec, Geometry | Whole | Slices | Groups):
            raise TypeError(
                "Expected a geometry such as geometry.Euclidean(), or Whole, Slices or Groups, "
                f"got {spec!r}. A projection function goes inside geometry.Projection."
            )
        for _ in jax.tree.leaves(subtree):
            number = next(numbers)
            if isinstance(spec, Slices) and spec.joint:
                members.setdefault(("subtree", place), (spec, []))[1].append(number)
                continue
            if not isinstance(spec, Whole):
                members[number] = (Whole(spec) if isinstance(spec, Geometry) else spec, [number])
                continue
            first, leaves = members.setdefault(spec.name or ("subtree", place), (spec, []))
            if first.geometry is not spec.geometry or first.penalty is not spec.penalty:
                raise ValueError(
                    f"The parts named {spec.name!r} must share one geometry and one penalty: "
                    "use the same Whole object for all of them."
                )
            leaves.append(number)
    # A part without entries has nothing to move, so it has no blocks.
    filled = [part for part in members.values() if any(0 not in shapes[n] for n in part[1])]
    if not filled:
        raise ValueError(f"params must have at least one entry, got only the shapes {shapes}.")
    return [
        _cut(spec, tuple(leaves), [shapes[number] for number in leaves], part)
        for part, (spec, leaves) in enumerate(filled)
    ]


def _cut(spec: Any, leaves: tuple[int, ...], shapes: list[Shape], part: int) -> list[Placed]:
    for name, kind in (("geometry", Geometry), ("penalty", Penalty | None)):
        value = getattr(spec, name)
        listed = isinstance(value, Sequence) and not isinstance(spec, Whole)
        if not all(isinstance(item, kind) for item in (value if listed else [value])):
            raise TypeError(f"{name} must be an instance of {name.title()}, got {value!r}.")
    if isinstance(spec, Whole):
        shape = shapes[0] if len(shapes) == 1 else (sum(int(np.prod(s)) for s in shapes),)
        return [(Joined(spec.geometry, _for_blocks(spec.penalty, 1), leaves, 1, shape, part), None)]

    if len(shapes) > 1:
        return [(_stacked(spec, leaves, shapes, part), None)]
    (shape,) = shapes
    axis, *others = _checked_axes(spec.axis, shape)
    if others:
        return [(_crossed(spec, leaves, shape, part, (axis, *others)), None)]
    length = shape[axis]
    dropped = isinstance(spec, Slices) and spec.size is None

    def block_shape(size: int) -> Shape:
        return (*shape[:axis], *([] if dropped else [size]), *shape[axis + 1 :])

    if isinstance(spec, Groups):
        groups = _checked_groups(spec.indices, length)
    else:
        size = 1 if dropped else as_count("size", spec.size)
        alike = not any(isinstance(value, Sequence) for value in (spec.geometry, spec.penalty))
        if alike and length % size == 0:
            penalty = _for_blocks(spec.penalty, length // size)
            common = (spec.geometry, penalty, leaves, length // size, block_shape(size), part)
            return [(Sliced(*common, axis, spec.size and size), None)]
        groups = np.split(np.arange(length), range(size, length, size))

    kinds: dict[Hashable, list[int]] = {}
    owners = _owners(spec, len(groups))
    for number, group in enumerate(groups):
        listed_kinds = [_kind(owner[number]) for owner in owners if isinstance(owner, Sequence)]
        kinds.setdefault((len(group), *listed_kinds), []).append(number)

    placed: list[Placed] = []
    for numbers in kinds.values():
        indices = np.stack([groups[number] for number in numbers]).astype(np.int32)
        ids, one = np.array(numbers), block_shape(indices.shape[1])
        geometry, penalty = (select(owner, ids, len(groups), one) for owner in owners)
        consecutive = bool(np.all(np.diff(indices) == 1))
        common = (geometry, penalty, leaves, len(ids), one, part)
        with eagerly():
            placed.append((Indexed(*common, jnp.asarray(indices), axis, consecutive), ids))
    return placed


def _checked_axes(axis: int | Sequence[int], shape: Shape) -> list[int]:
    axes = list(axis) if isinstance(axis, Sequence) else [axis]
    for one in axes:
        if not -len(shape) <= one < len(shape):
            raise ValueError(f"axis {one} does not exist in a leaf of shape {shape}.")
    axes = [one % len(shape) for one in axes]
    if not axes or len(set(axes)) < len(axes):
        raise ValueError(f"axis must name one or more different axes, got {axis}.")
    return axes


def _crossed(
    spec: Slices | Groups, leaves: tuple[int, ...], shape: Shape, part: int, axes: tuple[int, ...]
) -> Crossed:
    if isinstance(spec, Groups) or spec.size is not None:
        raise ValueError(f"Groups, and Slices with a size, cut one axis, got axis={spec.axis}.")
    count = math.prod(shape[axis] for axis in axes)
    block = tuple(length for axis, length in enumerate(shape) if axis not in axes)
    geometry, penalty = _of_one_kind("Slices along several axes", spec, count, block)
    return Crossed(geometry, penalty, leaves, count, block, part, axes)


def _stacked(spec: Slices, leaves: tuple[int, ...], shapes: list[Shape], part: int) -> Stacked:
    lengths = {tuple(shape[axis] for axis in _checked_axes(spec.axis, shape)) for shape in shapes}
    if len(lengths) > 1:
        raise ValueError(
            f"Slices with joint=True need leaves of one length along axis {spec.axis}, got the "
            f"shapes {shapes}. Give the leaves that are not stacked a layout of their own."
        )
    plain = Slices(Euclidean(), axis=spec.axis, size=spec.size)
    cuts = tuple(_cut(plain, (0,), [shape], 0)[0][0] for shape in shapes)
    if isinstance(cuts[0], Indexed):
        raise ValueError(
            f"Slices with joint=True need a size that divides the axis, got {spec.size} for the "
            f"shapes {shapes}."
        )
    count, block = cuts[0].count, (sum(math.prod(cut.shape) for cut in cuts),)
    geometry, penalty = _of_one_kind("Slices with joint=True", spec, count, block)
    return Stacked(geometry, penalty, leaves, count, block, part, cuts)


def _of_one_kind(name: str, spec: Slices, count: int, block: Shape) -> list[Any]:
    """The geometry and the penalty of `count` blocks that must form one family."""
    owners = _owners(spec, count)
    if any(isinstance(owner, Sequence) and len(set(map(_kind, owner))) > 1 for owner in owners):
        raise ValueError(f"{name} need geometries and penalties of one kind.")
    return [select(owner, np.arange(count), count, block) for owner in owners]


def _owners(spec: Slices | Groups, count: int) -> list[Any]:
    """The geometry and the penalty of `count` blocks, each as one for all or as a list."""
    penalty = _for_blocks(_one_each("penalty", spec.penalty, count), count)
    return [_one_each("geometry", spec.geometry, count), penalty]


def _for_blocks(penalty: Any, count: int | None) -> Any:
    if isinstance(penalty, Sequence):
        return [_for_blocks(one, None) for one in penalty]
    return None if penalty is None else penalty.for_blocks(count)


def _checked_groups(indices: Any, length: int) -> list[np.ndarray]:
    groups = [np.asarray(group) for group in indices]
    if not groups or any(g.ndim != 1 or not g.size or g.dtype.kind not in "iu" for g in groups):
        raise ValueError("indices must be a list of non-empty lists of integers, one a group.")
    flat = np.concatenate(groups).astype(np.int64)
    if flat.min() < 0 or flat.max() >= length:
        raise ValueError(f"indices must lie in 0..{length - 1}, got {flat.min()}..{flat.max()}.")
    uses = np.bincount(flat, minlength=length)
    if np.any(uses != 1):
        index = int(np.argmax(uses != 1))
        raise ValueError(
            f"indices must hold every index exactly once, but {index} occurs {uses[index]} times."
        )
    return groups


def _one_each(name: str, value: Any, count: int) -> Any:
    if isinstance(value, Sequence) and len(value) != count:
        raise ValueError(f"{name} lists {len(value)} entries for {count} blocks. Give one each.")
    return value


def _kind(owner: Parametrised | None) -> Hashable:
    """Equal for geometries (or penalties) whose parameters can be stacked."""
    if owner is None:
        return None
    names = [name for name in owner.parameter_ranks(0) if getattr(owner, name) is not None]
    leaves, treedef = jax.tree.flatten(owner)
    if len(leaves) > len(names):
        return id(owner)
    return treedef, tuple(np.shape(leaf) for leaf in leaves)


def select(owner: Any, ids: np.ndarray, count: int, shape: Shape) -> Any:
    """The geometry (or penalty) of blocks `ids`, from a list or from one for `count` blocks."""
    if owner is None:
        return None
    if isinstance(owner, Sequence):
        return _stack([owner[number] for number in ids], shape)

    def pick(values: Any) -> Any:
        if len(values) != count:
            raise ValueError(
                f"A parameter of {type(owner).__name__} has shape {np.shape(values)}, but its "
                f"first axis must have one entry for each of the {count} blocks of shape {shape}."
            )
        return values[ids]

    return owner.map_per_block(len(shape), pick)


def _stack(owners: list[Any], shape: Shape) -> Any:
    first = owners[0]
    if all(owner is first for owner in owners):
        return first
    xp: Any = jnp if is_traced(owners) else np
    stacked = {}
    for name, rank in first.parameter_ranks(len(shape)).items():
        if getattr(first, name) is not None:
            values = xp.stack([getattr(owner, name) for owner in owners])
            ones = [1] * (rank + 1 - values.ndim)
            stacked[name] = values.reshape(len(owners), *ones, *values.shape[1:])
    return first._replace(**stacked)
