"""The families behind `Blocks`: finding a block, and working on all blocks at once."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import PyTree, eagerly, is_traced, take, working_dtype
from sbmd_jax._base.jax_compat import eval_context
from sbmd_jax._base.numerics import norm, rounding
from sbmd_jax._base.pytree import static
from sbmd_jax._base.sharding import sharded_like
from sbmd_jax._base.stamps import Stamp, Stamped, holds_foreign_code
from sbmd_jax.geometry.base import Geometry, GeometryConstants, Shape
from sbmd_jax.geometry.overrides import constants_of, mirror_step, steps_entrywise
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.families import Family, Joined, Leaves, check_family
from sbmd_jax.problem.layout import select


class Partition(Stamped):
    """A tree of parameters cut into families of like blocks."""

    families: tuple[Family, ...]
    #: Each block's place when the families are laid end to end; None if that is its number.
    places: jax.Array | None
    treedef: PyTreeDef = static()
    #: The shape and the dtype of each leaf. The dtype `float` follows JAX's x64 setting.
    leaves: tuple[tuple[Shape, str], ...] = static()

    @property
    def num_blocks(self) -> int:
        """The number of blocks."""
        return sum(family.count for family in self.families)

    def start(self) -> PyTree:
        """The minimiser of the mirror map, where a run starts by default."""
        return self.rewrite(
            lambda geometry, _, block: geometry.start(block.shape, block.dtype), self.zeros()
        )

    def zeros(self) -> PyTree:
        """A tree of zeros like the parameters."""
        return self.treedef.unflatten(
            jnp.zeros(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in self.leaves
        )

    def contains(self, x: PyTree) -> jax.Array:
        """Whether each block of `x` is a finite point of its set, up to its dtype's rounding."""
        leaves = jax.tree.leaves(self.conform(x))
        return self.in_order([_inside(family, family.own(leaves)) for family in self.families])

    def conform(self, x: PyTree, name: str = "x") -> PyTree:
        """`x` as floating-point arrays, after checking its structure and shapes."""
        try:
            leaves = [jnp.asarray(leaf) for leaf in self.treedef.flatten_up_to(x)]
        except (ValueError, TypeError) as error:
            if hasattr(x, "steps") and hasattr(x, "code"):
                raise ValueError(
                    f"{name} must be a point, but is a method's state. Read the point with "
                    "method.output(state), or its error with method.error(state)."
                ) from None
            raise ValueError(f"{name} must have the structure {self.treedef}: {error}") from None
        for leaf, (shape, _) in zip(leaves, self.leaves, strict=True):
            if leaf.shape != shape or jnp.iscomplexobj(leaf):
                raise ValueError(
                    f"{name} must hold a real array of shape {shape}, got {leaf.dtype} "
                    f"of shape {leaf.shape}."
                )
        floats = [x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else float for x in leaves]
        return self.treedef.unflatten(
            leaf.astype(jax.dtypes.canonicalize_dtype(dtype))
            for leaf, dtype in zip(leaves, floats, strict=True)
        )

    def feasible(self, x: PyTree, name: str) -> PyTree:
        """`conform`, and an error if `x` is known to lie outside the set."""
        with eagerly():
            x = self.conform(x, name)
        self.require_inside(x, name, f"Project it first, or leave {name} out.")
        return x

    def require_inside(self, x: PyTree, name: str, remedy: str) -> None:
        """Raise ValueError if a block of `x` is known to lie outside its set."""
        if is_traced(self, x):
            return
        paths, leaves = zip(*jax.tree.leaves_with_path(x), strict=True)
        for number, family in enumerate(self.families):
            with eval_context():
                inside = _checked(family, family.own(list(leaves)), self.stamp)
            if not inside.all():
                path = jax.tree_util.keystr(paths[family.leaves[0]])
                block = self.numbers(number)[np.argmin(inside)]
                raise ValueError(
                    f"{name}{path} is outside the feasible set: block {block} is not a finite "
                    f"point of its {type(family.geometry).__name__} (entropy maps need strictly "
                    f"positive entries). {remedy}"
                )

    def warn_of_stalls(self, x: PyTree, stalls: Callable[[Family], bool]) -> None:
        """Warn if a leaf of `x` has 16 bits and belongs to a family that `stalls` there."""
        paths, leaves = zip(*jax.tree.leaves_with_path(x), strict=True)
        for number in (n for family in self.families if stalls(family) for n in family.leaves):
            if (info := jnp.finfo(leaves[number].dtype)).bits < 32:
                warnings.warn(
                    f"params{jax.tree_util.keystr(paths[number])} is {info.dtype}, so a step of "
                    f"less than about {float(info.eps) / 4:.2%} of an entry is lost and a run may "
                    "stall. Keep the parameters in float32, and cast them in the loss.",
                    stacklevel=3,
                )
                return

    @property
    def penalised(self) -> bool:
        """Whether some block has a penalty."""
        return any(family.penalty is not None for family in self.families)

    def outside_theory(self) -> str | None:
        """Why no theorem covers these blocks, if none does."""
        for family in self.families:
            if (reason := family.geometry.outside_theory()) is not None:
                return f"The theorems do not cover this {type(family.geometry).__name__}: {reason}."
        return None

    def dtype_of(self, family: Family) -> np.dtype:
        """The dtype of a family's blocks at the default start."""
        dtypes = [jax.dtypes.canonicalize_dtype(self.leaves[n][1]) for n in family.leaves]
        return np.result_type(*map(working_dtype, dtypes))

    def first(self, number: int) -> int:
        """The place of a family's first block, when the families are laid end to end."""
        return sum(family.count for family in self.families[:number])

    def numbers(self, number: int) -> Any:
        """The block numbers of a family."""
        places = self.first(number) + np.arange(self.families[number].count)
        if self.places is None:
            return places
        xp: Any = jnp if is_traced(self.places) else np
        return xp.argsort(xp.asarray(self.places))[places]

    def locate(self, i: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        """For each family: whether it holds block `i`, and if so as which of its blocks."""
        if len(self.families) == 1:
            return [(jnp.array(True), i)]
        place, places = self._place(i), []
        for first, family in zip(self._firsts(), self.families, strict=True):
            if family.count == 1:
                places.append((place == first, jnp.zeros_like(place)))
            else:
                holds = (first <= place) & (place < first + family.count)
                places.append((holds, jnp.clip(place - first, 0, family.count - 1)))
        return places

    def family_of(self, i: jax.Array) -> jax.Array:
        """The number of the family that holds block `i`."""
        return jnp.sum(np.array(self._firsts()[1:], np.int32) <= self._place(i), dtype=jnp.int32)

    def _place(self, i: jax.Array) -> jax.Array:
        return i if self.places is None else take(self.places, i)

    def _firsts(self) -> list[int]:
        return [0, *itertools.accumulate(family.count for family in self.families[:-1])]

    def in_order(self, values: list[jax.Array]) -> jax.Array:
        """One array in block order, from one for each family."""
        with jax.numpy_dtype_promotion("standard"):
            joined = jnp.concatenate(values)
        return joined if self.places is None else joined[self.places]

    def by_family(self, values: jax.Array) -> list[jax.Array]:
        """One array for each family, from one in block order."""
        if self.places is not None:
            values = jnp.zeros_like(values).at[self.places].set(values, unique_indices=True)
        return jnp.split(values, self._firsts()[1:])

    def map_families(self, function: Callable[..., Any], *trees: PyTree) -> list[Any]:
        """`function(geometry, penalty, *blocks)` of every block, stacked for each family."""
        return [family.map(function, *map(family.stack, trees)) for family in self.families]

    def map_blocks(
        self, function: Callable[..., ArrayLike], *trees: PyTree, per_block: jax.Array | None = None
    ) -> jax.Array:
        """The scalar `function(geometry, penalty, *blocks)` of every block.

        A block's entry of the vector `per_block` is a further argument.
        """
        values = []
        for number, family in enumerate(self.families):
            own = () if per_block is None else (per_block[self.numbers(number)],)
            values.append(family.map(function, *map(family.stack, trees), *own))
        return self.in_order(values)

    def penalty_at(self, x: PyTree) -> jax.Array:
        """The sum of the blocks' penalties."""
        return self.map_blocks(
            lambda _, penalty, block: 0.0 if penalty is None else penalty.value(block), x
        ).sum()

    def project(self, x: PyTree) -> PyTree:
        """`x` with each block projected on its set."""
        return self.rewrite(lambda geometry, _, block: geometry.project(block), x)

    def rewrite(self, function: Callable[..., jax.Array], *trees: PyTree) -> PyTree:
        """The parameters whose blocks are `function(geometry, penalty, *blocks)`."""
        return self.assemble(trees[0], self.map_families(function, *trees))

    def assemble(self, like: PyTree, stacks: list[jax.Array]) -> PyTree:
        """Parameters with the dtypes of `like`, from each family's stacked blocks."""
        leaves = jax.tree.leaves(like)
        for family, blocks in zip(self.families, stacks, strict=True):
            leaves = family.merge(leaves, family.write_all(family.own(leaves), blocks))
        return self.treedef.unflatten(leaves)

    def geometry_constants(self) -> GeometryConstants:
        """Each constant as one value if all blocks share a geometry, else one for each block."""
        with eagerly():
            return _constants(self)

    def with_penalty(self, penalty: Penalty) -> Self:
        """These blocks, with `penalty` on those that have none of their own."""
        families, penalty = list(self.families), penalty.for_blocks(self.num_blocks)
        if self.num_blocks == len(families):
            penalty.check_leaves([family.shape for family in families])
        for number, family in enumerate(families):
            if family.penalty is None:
                own = penalty
                if len(families) > 1 and penalty.per_block_parameters(len(family.shape)):
                    own = select(penalty, self.numbers(number), self.num_blocks, family.shape)
                families[number] = family._replace(penalty=own)
                check_family(families[number])
        return self._replace(families=tuple(families))

    def restamped(self) -> Self:
        """These blocks, stamped with what their geometries and penalties compute now."""
        return self.stamped(_call_all) if holds_foreign_code(self) else self


def _call_all(blocks: Partition) -> list[Any]:
    """Call all that a run may ask of the geometries and the penalties."""

    def calls(geometry: Geometry, penalty: Penalty | None, shape: Shape) -> list[Any]:
        x = geometry.start(shape)
        moved = mirror_step(geometry, geometry.encode(x), x, jnp.ones(()), penalty)
        results = [geometry.decode(moved), geometry.project(x), geometry.constants(shape)]
        results += [geometry.dual_norm(x), geometry.norm(x), geometry.divergence(x, x)]
        with contextlib.suppress(NotImplementedError, ValueError):  # Not all have these.
            results.append(None if penalty is None else penalty.value(x))
        with contextlib.suppress(NotImplementedError, ValueError):
            results.append(geometry.nearest(x, jnp.ones(()), penalty))
        return results

    return [calls(*family.at(0), family.shape) for family in blocks.families]


def _inside(family: Family, own: Leaves) -> jax.Array:
    slack = max(map(rounding, own))

    def inside(geometry: Geometry, _: Any, block: jax.Array) -> jax.Array:
        contained = geometry.contains(block)
        if slack > rounding(block):  # The leaves have fewer bits than the block.
            contained |= norm(geometry.project(block) - block) <= slack * norm(block)
        return contained & jnp.isfinite(block).all()

    return family.map(inside, family.read_all(own))


def _checked(family: Family, own: Leaves, stamp: Stamp | None) -> np.ndarray:
    """`_inside` of known values. Like families share a program, and so do all plain boxes."""
    geometry = family.geometry
    plain = steps_entrywise(geometry, None) and not any(map(np.ndim, jax.tree.leaves(geometry)))
    if plain and len({leaf.dtype for leaf in own}) == 1:
        ends = np.array([_extremes(leaf) for leaf in own if leaf.size])
        ends = np.array([ends.min(), ends.max()], own[0].dtype)
        if _compiled_inside(Joined(geometry, None, (0,), 1, (2,), 0), [ends], None)[0]:
            return np.array(True)
    return np.asarray(_compiled_inside(family.alone(), own, stamp))


def _extremes(leaf: jax.Array) -> tuple[float, float]:
    """The least and the largest entry. NumPy finds those of a small leaf without compiling."""
    small = leaf.size <= 2**20 and leaf.is_fully_addressable
    values = np.asarray(leaf, np.float64) if small else leaf
    return float(values.min()), float(values.max())


@functools.partial(jax.jit, static_argnums=2)
def _compiled_inside(family: Family, own: Leaves, stamp: Stamp | None) -> jax.Array:
    return sharded_like(jnp.zeros(family.count), _inside, family, own)


@jax.jit
def _constants(blocks: Partition) -> GeometryConstants:
    def of(geometry: Geometry, shape: Shape) -> jax.Array:
        return jnp.stack([jnp.asarray(value, float) for value in constants_of(geometry, shape)])

    first, *others = blocks.families
    if not others and first.uniform:
        return GeometryConstants(*of(first.geometry, first.shape))
    rows = [f.map(lambda geometry, _, f=f: of(geometry, f.shape)) for f in blocks.families]
    return GeometryConstants(*blocks.in_order(rows).T)
