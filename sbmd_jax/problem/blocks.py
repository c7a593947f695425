"""The product set: parameters cut into blocks, each with its geometry and penalty."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, eagerly
from sbmd_jax._base.checks import as_count
from sbmd_jax.geometry.base import Geometry, Shape
from sbmd_jax.problem.families import check_family
from sbmd_jax.problem.layout import Slices, parts_of
from sbmd_jax.problem.partition import Partition


class Blocks(Partition):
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

    def __init__(
        self,
        geometry: Geometry | Sequence[Geometry],
        num_blocks: int,
        block_size: int | Shape,
    ) -> None:
        sizes = block_size if isinstance(block_size, tuple | list) else (block_size,)
        shape = (as_count("num_blocks", num_blocks), *(as_count("block_size", n) for n in sizes))
        self._build(jax.ShapeDtypeStruct(shape, np.float32), Slices(geometry))
        self._set(leaves=((shape, "float"),))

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
        self._set(families=families, places=places, treedef=treedef, leaves=leaves)
        if self.num_blocks >= 2**31:
            raise ValueError(f"num_blocks must be below 2^31, got {self.num_blocks}.")
