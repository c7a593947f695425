"""The families behind `Blocks`: finding a block, and working on all blocks at once."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import PyTree, eagerly, is_traced, take, working_dtype
from sbmd_jax._base.numerics import norm, rounding
from sbmd_jax._base.pytree import static
from sbmd_jax._base.stamps import Stamped
from sbmd_jax.geometry.base import Geometry, GeometryConstants, Shape
from sbmd_jax.geometry.overrides import constants_of, mirror_step
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.families import Family, check_family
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

        def of(family: Family) -> jax.Array:
            own = family.own(leaves)
            slack = max(map(rounding, own))

            def inside(geometry: Geometry, _: Any, block: jax.Array) -> jax.Array:
                contained = geometry.contains(block)
                if slack > rounding(block):  # The leaves have fewer bits than the block.
                    contained |= norm(geometry.project(block) - block) <= slack * norm(block)
                return contained & jnp.isfinite(block).all()

            return family.map(inside, family.read_all(own))

        return self.in_order([of(family) for family in self.families])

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
            if is_traced(self, x):
                return x
            inside = np.asarray(_contains(self, x))
        self.require_inside(inside, x, name, f"Project it first, or leave {name} out.")
        return x

    def require_inside(self, inside: np.ndarray, x: PyTree, name: str, remedy: str) -> None:
        """Raise ValueError for the first block of `x` that is not `inside`."""
        if inside.all():
            return
        block = int(np.argmin(inside))
        owner = next(f for n, f in enumerate(self.families) if block in self.numbers(n))
        path = jax.tree_util.keystr(jax.tree.leaves_with_path(x)[owner.leaves[0]][0])
        raise ValueError(
            f"{name}{path} is outside the feasible set: block {block} is not a finite point of its "
            f"{type(owner.geometry).__name__} (entropy maps need strictly positive entries). "
            f"{remedy}"
        )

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
        place = i if self.places is None else take(self.places, i)
        ends = list(itertools.accumulate(family.count for family in self.families))
        return [
            ((first <= place) & (place < end), jnp.clip(place - first, 0, end - first - 1))
            for first, end in itertools.pairwise([0, *ends])
        ]

    def in_order(self, values: list[jax.Array]) -> jax.Array:
        """One array in block order, from one for each family."""
        with jax.numpy_dtype_promotion("standard"):
            joined = jnp.concatenate(values)
        return joined if self.places is None else joined[self.places]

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
        families = list(self.families)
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
        return self.stamped("The geometry or the penalty", _exercise, self.families)


def _exercise(families: tuple[Family, ...]) -> list[Any]:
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

    return [calls(*family.at(0), family.shape) for family in families]


_contains = jax.jit(Partition.contains)


@jax.jit
def _constants(blocks: Partition) -> GeometryConstants:
    def of(geometry: Geometry, shape: Shape) -> jax.Array:
        return jnp.stack([jnp.asarray(value, float) for value in constants_of(geometry, shape)])

    first, *others = blocks.families
    if not others and first.uniform:
        return GeometryConstants(*of(first.geometry, first.shape))
    rows = [f.map(lambda geometry, _, f=f: of(geometry, f.shape)) for f in blocks.families]
    return GeometryConstants(*blocks.in_order(rows).T)
