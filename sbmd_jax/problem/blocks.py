"""The product set: parameters cut into blocks, each with its geometry and penalty."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._arrays import PyTree, eagerly, is_traced, take
from sbmd_jax._checks import as_count
from sbmd_jax._numerics import norm, rounding
from sbmd_jax._struct import Struct, static
from sbmd_jax.geometry.base import Geometry, GeometryConstants, Shape
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.families import Family, check_family
from sbmd_jax.problem.layout import Slices, parts_of, select


class Blocks(Struct):
    """`num_blocks` blocks of `block_size` entries: x has shape `(num_blocks, block_size)`.

    Use `Blocks.from_tree` for parameters of any other structure.

    Args:
        geometry: One geometry, or a list with one for each block. A parameter of a geometry
            may also hold one value for each block, along an extra first axis.
        num_blocks: The number of blocks (the paper's b).
        block_size: The length of a block, or its shape.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> sbmd.Blocks(sbmd.geometry.Box(1.0, 2.0), num_blocks=3, block_size=2).start()
        Array([[1., 1.], [1., 1.], [1., 1.]], dtype=float32)
    """

    _families: tuple[Family, ...]
    #: Each block's place when the families are laid end to end; None if that is its number.
    _places: jax.Array | None
    _treedef: Any = static()
    #: The shape and the dtype of each leaf. The dtype `float` follows JAX's x64 setting.
    _leaves: tuple[tuple[Shape, Any], ...] = static()

    def __init__(
        self,
        geometry: Geometry | Sequence[Geometry],
        num_blocks: int,
        block_size: int | Shape,
    ) -> None:
        sizes = block_size if isinstance(block_size, tuple | list) else (block_size,)
        shape = (as_count("num_blocks", num_blocks), *(as_count("block_size", n) for n in sizes))
        self._build(jax.ShapeDtypeStruct(shape, np.float32), Slices(geometry))
        self._set(_leaves=((shape, "float"),))

    @classmethod
    def from_tree(cls, params: PyTree, layout: PyTree) -> Self:
        """Cut any pytree of arrays into blocks, numbered in the order of its leaves.

        Args:
            params: The parameters. Only their structure, shapes and dtypes are used.
            layout: A geometry, `Whole`, `Slices` or `Groups`, or a prefix of the parameters'
                tree with these as leaves. A geometry makes a block of each leaf below it.

        Examples:
            >>> import jax.numpy as jnp, sbmd_jax as sbmd
            >>> from sbmd_jax.geometry import Entropy, Euclidean
            >>> params = {"bias": jnp.zeros(3), "rows": jnp.zeros((5, 4))}
            >>> layout = {"bias": Euclidean(), "rows": sbmd.Slices(Entropy())}
            >>> sbmd.Blocks.from_tree(params, layout).num_blocks
            6
        """
        self = object.__new__(cls)
        self._build(params, layout)
        return self

    def _build(self, params: PyTree, layout: PyTree) -> None:
        paths, treedef = jax.tree.flatten_with_path(params)
        if not paths:
            raise ValueError("params has no arrays, so there is nothing to optimise.")
        for path, leaf in paths:
            numeric = hasattr(leaf, "dtype") or isinstance(leaf, float)
            if not numeric or not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                raise TypeError(
                    f"params{jax.tree_util.keystr(path)} must be a real floating-point array, "
                    f"got {getattr(leaf, 'dtype', type(leaf))}. Convert it or filter it out."
                )
        parts = parts_of(params, layout)
        families = tuple(family for part in parts for family, _ in part)
        for family in families:
            check_family(family)

        places = None
        if any(len(part) > 1 for part in parts):
            numbers, first = [], 0
            for part in parts:
                numbers += [first + (np.arange(f.count) if i is None else i) for f, i in part]
                first += sum(family.count for family, _ in part)
            with eagerly():
                places = jnp.asarray(np.argsort(np.concatenate(numbers)), jnp.int32)
        leaves = tuple((tuple(np.shape(leaf)), jnp.result_type(leaf).name) for _, leaf in paths)
        self._set(_families=families, _places=places, _treedef=treedef, _leaves=leaves)
        if self.num_blocks >= 2**31:
            raise ValueError(f"num_blocks must be below 2^31, got {self.num_blocks}.")

    @property
    def num_blocks(self) -> int:
        """The number of blocks."""
        return sum(family.count for family in self._families)

    def start(self) -> PyTree:
        """The minimiser of the mirror map, where a run starts by default."""
        leaves = [
            jnp.zeros(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in self._leaves
        ]
        return self._rewrite(
            lambda geometry, _, block: geometry.start(block.shape, block.dtype),
            self._treedef.unflatten(leaves),
        )

    def contains(self, x: PyTree) -> jax.Array:
        """Whether each block of `x` is a finite point of its set, up to its dtype's rounding."""
        leaves = jax.tree.leaves(self._conform(x))

        def of(family: Family) -> jax.Array:
            own = family.own(leaves)
            slack = max(map(rounding, own))

            def inside(geometry: Geometry, _: Any, block: jax.Array) -> jax.Array:
                contained = geometry.contains(block)
                if slack > rounding(block):  # The leaves have fewer bits than the block.
                    contained |= norm(geometry.project(block) - block) <= slack * norm(block)
                return contained & jnp.isfinite(block).all()

            return family.map(inside, family.read_all(own))

        return self._in_order([of(family) for family in self._families])

    def _conform(self, x: PyTree, name: str = "x") -> PyTree:
        """`x` as floating-point arrays, after checking its structure and shapes."""
        try:
            leaves = [jnp.asarray(leaf) for leaf in self._treedef.flatten_up_to(x)]
        except (ValueError, TypeError) as error:
            if hasattr(x, "steps") and hasattr(x, "code"):
                raise ValueError(
                    f"{name} must be a point, but is a method's state. Read the point with "
                    "method.output(state), or its error with method.error(state)."
                ) from None
            raise ValueError(f"{name} must have the structure {self._treedef}: {error}") from None
        for leaf, (shape, _) in zip(leaves, self._leaves, strict=True):
            if leaf.shape != shape or jnp.iscomplexobj(leaf):
                raise ValueError(
                    f"{name} must hold a real array of shape {shape}, got {leaf.dtype} "
                    f"of shape {leaf.shape}."
                )
        floats = [x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else float for x in leaves]
        return self._treedef.unflatten(
            leaf.astype(jax.dtypes.canonicalize_dtype(dtype))
            for leaf, dtype in zip(leaves, floats, strict=True)
        )

    def _feasible(self, x: PyTree, name: str) -> PyTree:
        """`_conform`, and an error if `x` is known to lie outside the set."""
        with eagerly():
            x = self._conform(x, name)
            if is_traced(self, x):
                return x
            inside = np.asarray(_contains(self, x))
        self._require_inside(inside, x, name, f"Project it first, or leave {name} out.")
        return x

    def _require_inside(self, inside: np.ndarray, x: PyTree, name: str, remedy: str) -> None:
        """Raise ValueError for the first block of `x` that is not `inside`."""
        if inside.all():
            return
        block = int(np.argmin(inside))
        owner = next(f for n, f in enumerate(self._families) if block in self._numbers(n))
        path = jax.tree_util.keystr(jax.tree.leaves_with_path(x)[owner.leaves[0]][0])
        raise ValueError(
            f"{name}{path} is outside the feasible set: block {block} is not a finite point of its "
            f"{type(owner.geometry).__name__} (entropy maps need strictly positive entries). "
            f"{remedy}"
        )

    def _first(self, number: int) -> int:
        return sum(family.count for family in self._families[:number])

    def _numbers(self, number: int) -> np.ndarray:
        """The block numbers of a family."""
        places = self._first(number) + np.arange(self._families[number].count)
        return places if self._places is None else np.argsort(np.asarray(self._places))[places]

    def _locate(self, i: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        """For each family: whether it holds block `i`, and if so as which of its blocks."""
        if len(self._families) == 1:
            return [(jnp.array(True), i)]
        place = i if self._places is None else take(self._places, i)
        ends = list(itertools.accumulate(family.count for family in self._families))
        return [
            ((first <= place) & (place < end), jnp.clip(place - first, 0, end - first - 1))
            for first, end in itertools.pairwise([0, *ends])
        ]

    def _in_order(self, values: list[jax.Array]) -> jax.Array:
        """One array in block order, from one for each family."""
        with jax.numpy_dtype_promotion("standard"):
            joined = jnp.concatenate(values)
        return joined if self._places is None else joined[self._places]

    def _map(self, function: Callable[..., Any], *trees: PyTree) -> list[Any]:
        flat = [jax.tree.leaves(tree) for tree in trees]
        return [
            family.map(function, *(family.read_all(family.own(leaves)) for leaves in flat))
            for family in self._families
        ]

    def _each(self, function: Callable[..., ArrayLike], *trees: PyTree) -> jax.Array:
        """The scalar `function(geometry, penalty, *blocks)` of every block."""
        return self._in_order(self._map(function, *trees))

    def _rewrite(self, function: Callable[..., jax.Array], *trees: PyTree) -> PyTree:
        """The parameters whose blocks are `function(geometry, penalty, *blocks)`."""
        return self._assemble(trees[0], self._map(function, *trees))

    def _assemble(self, like: PyTree, stacks: list[jax.Array]) -> PyTree:
        """Parameters with the dtypes of `like`, from each family's stacked blocks."""
        leaves = jax.tree.leaves(like)
        for family, blocks in zip(self._families, stacks, strict=True):
            leaves = family.merge(leaves, family.write_all(family.own(leaves), blocks))
        return self._treedef.unflatten(leaves)

    def _constants(self) -> GeometryConstants:
        """Each constant as one value if all blocks share a geometry, else one for each block."""
        with eagerly():
            return _constants(self)

    def _with_penalty(self, penalty: Penalty) -> Self:
        """These blocks, with `penalty` on those that have none of their own."""
        families = list(self._families)
        for number, family in enumerate(families):
            if family.penalty is None:
                own = penalty
                if len(families) > 1 and penalty._per_block(len(family.shape)):
                    own = select(penalty, self._numbers(number), self.num_blocks, family.shape)
                families[number] = family._replace(penalty=own)
                check_family(families[number])
        return self._replace(_families=tuple(families))


_contains = jax.jit(Blocks.contains)


@jax.jit
def _constants(blocks: Blocks) -> GeometryConstants:
    def of(geometry: Geometry, shape: Shape) -> jax.Array:
        return jnp.stack([jnp.asarray(value, float) for value in geometry.constants(shape)])

    first, *others = blocks._families
    if not others and first.uniform:
        return GeometryConstants(*of(first.geometry, first.shape))
    rows = [f.map(lambda geometry, _, f=f: of(geometry, f.shape)) for f in blocks._families]
    return GeometryConstants(*blocks._in_order(rows).T)
