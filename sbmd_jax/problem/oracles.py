"""Where block gradients come from."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from sbmd_jax._arrays import PyTree
from sbmd_jax._struct import Struct
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.functions import advice


class Block(NamedTuple):
    """The block that an `Oracle` is asked about.

    Attributes:
        index: Its number among all blocks. A Python int if it is a whole leaf.
        part: The number of its leaf (or `Whole`) in the layout. Always a Python int, so an
            oracle can branch on it.
        position: Its number within that part.
        value: Its current entries, whose shape is known when tracing.
    """

    index: Any
    part: int
    position: Any
    value: jax.Array


class Oracle(Struct):
    """A gradient oracle that may keep a cache, such as the product `B @ x`.

    A subclass is a frozen dataclass and a pytree, so its fields hold its data. Define
    `block_grad` and, for a cache, `refresh` and `update`.

    Examples:
        >>> import jax
        >>> import sbmd_jax as sbmd
        >>> class LeastSquares(sbmd.Oracle):
        ...     columns: jax.Array  # (blocks, rows, block size)
        ...     target: jax.Array
        ...
        ...     def refresh(self, x):
        ...         return jax.numpy.einsum("irj,ij->r", self.columns, x) - self.target
        ...
        ...     def update(self, cache, block, change):
        ...         return cache + self.columns[block.index] @ change
        ...
        ...     def block_grad(self, x, block, batch, cache):
        ...         return cache @ self.columns[block.index]
    """

    #: Updates drift, so the cache is recomputed after this many steps for each block.
    refresh_passes: ClassVar[int] = 32

    def block_grad(self, x: PyTree, block: Block, batch: PyTree, cache: PyTree) -> PyTree:
        """One block of an unbiased (sub)gradient at `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define block_grad.")

    def refresh(self, x: PyTree) -> PyTree:
        """The cache at `x`, from scratch. None means that there is no cache."""
        return None

    def update(self, cache: PyTree, block: Block, change: jax.Array) -> PyTree:
        """The cache after `block` has moved by `change`, which may be zero."""
        raise NotImplementedError(f"{type(self).__name__} keeps a cache, so it must define update.")

    def _gradient(
        self, blocks: Blocks, number: int, j: Any, x: PyTree, block: Block, *rest: PyTree
    ) -> jax.Array:
        """`block_grad` as one array like `block.value`, for block `j` of family `number`."""
        family = blocks._families[number]
        with advice("block_grad", lacks_batch=rest[0] is None):
            grad = self.block_grad(x, block, *rest)
        pieces = [jnp.asarray(piece) for piece in jax.tree.leaves(grad)]
        shapes = [piece.shape for piece in pieces]
        if len(family.leaves) > 1 and shapes == [blocks._leaves[n][0] for n in family.leaves]:
            pieces = [family.read(pieces, j)]
        elif shapes == [()] and block.value.size == 1:
            pieces = [pieces[0].reshape(family.shape)]
        elif len(family.shape) == 1:
            # One function cannot return vectors of several lengths, so it may pad to the longest.
            longest = max(f.shape for f in blocks._families if len(f.shape) == 1)
            pieces = [
                piece[: family.shape[0]] if shapes == [longest] else piece for piece in pieces
            ]
        if [piece.shape for piece in pieces] != [family.shape]:
            raise ValueError(
                f"block_grad must return the gradient of one block, of shape {family.shape}, but "
                f"returned shape {shapes[0] if len(shapes) == 1 else shapes}. Pass a function "
                "that returns the whole gradient as grad=."
            )
        return pieces[0].astype(block.value.dtype)


class BlockGradient(Oracle):
    """`block_grad(x, i, batch)`: one function, or a list with one for each part."""

    functions: Callable[..., PyTree] | list[Callable[..., PyTree]]

    def block_grad(self, x: PyTree, block: Block, batch: PyTree, cache: PyTree) -> PyTree:
        if isinstance(self.functions, list):
            return self.functions[block.part](x, block.position, batch)
        return self.functions(x, block.index, batch)


class FullGradient(Oracle):
    """`grad(x, batch)`, of which XLA computes only what the block needs, where it can."""

    function: Callable[..., PyTree]

    def evaluate(self, blocks: Blocks, x: PyTree, batch: PyTree) -> PyTree:
        with advice("grad", lacks_batch=batch is None):
            grad = self.function(x, batch)
        return blocks._conform(grad, "The result of grad")

    def _gradient(
        self, blocks: Blocks, number: int, j: Any, x: PyTree, block: Block, *rest: PyTree
    ) -> jax.Array:
        family = blocks._families[number]
        grad = self.evaluate(blocks, x, rest[0])
        return family.read(family.own(jax.tree.leaves(grad)), j).astype(block.value.dtype)


class Loss(Oracle):
    """`loss(x, batch)`, differentiated with respect to the block's leaves only."""

    function: Callable[..., jax.Array]

    def evaluate(self, x: PyTree, batch: PyTree) -> jax.Array:
        with advice("loss", lacks_batch=batch is None):
            value = self.function(x, batch)
        return as_scalar("loss", value)

    def _gradient(
        self, blocks: Blocks, number: int, j: Any, x: PyTree, block: Block, *rest: PyTree
    ) -> jax.Array:
        family, leaves = blocks._families[number], jax.tree.leaves(x)

        def loss(own: list[jax.Array]) -> jax.Array:
            return self.evaluate(blocks._treedef.unflatten(family.merge(leaves, own)), rest[0])

        return family.read(jax.grad(loss)(family.own(leaves)), j)


def as_scalar(name: str, value: Any) -> jax.Array:
    if jnp.shape(value) != ():
        raise ValueError(
            f"{name} must return a scalar, got shape {jnp.shape(value)}. Sum or average it."
        )
    return jnp.asarray(value)


def describe(blocks: Blocks, number: int, i: Any, value: jax.Array) -> Block:
    """Block `i`, which belongs to family `number`, as an oracle sees it."""
    part = blocks._families[number].part
    first = sum(family.count for family in blocks._families if family.part < part)
    size = sum(family.count for family in blocks._families if family.part == part)
    if len(blocks._families) > 1:
        # Under vmap every family runs, so keep the index among this part's blocks.
        i = first if size == 1 else jnp.clip(i, first, first + size - 1)
    return Block(i, part, i - first, value)
