"""Where block gradients come from."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base import branches
from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.numerics import linear_combination
from sbmd_jax._base.pytree import Struct
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.partition import Partition

#: `function ->` the mean of `function(sample)` over this step's mini-batch.
OverBatch = Callable[[Callable[[PyTree], PyTree]], PyTree]
#: `(the number of a family, j) ->` the gradient of its block j.
BlockGradients = Callable[[int, jax.Array], jax.Array]


class Block(NamedTuple):
    """The block that an `Oracle` is asked about.

    Attributes:
        index: Its number among all blocks. A Python int if it is a whole leaf.
        part: The number of its leaf (or `Whole`) in the layout. Always a Python int, so an
            oracle can branch on it.
        position: Its number within that part.
        value: Its current entries, whose shape is known when tracing.
    """

    index: int | jax.Array  # type: ignore[assignment]
    part: int
    position: int | jax.Array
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
    #: Whether the cache is an affine function of x. The gradient at a combination of points, as
    #: `accelerated` takes it, then comes from one cache for each of them.
    affine: ClassVar[bool] = False

    @property
    def exact_passes(self) -> float | None:
        """How many gradients from single samples an exact one costs, if that is known."""
        return None

    def block_grad(self, x: PyTree, block: Block, batch: PyTree, cache: PyTree) -> PyTree:
        """One block of an unbiased (sub)gradient at `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define block_grad.")

    def batch_loss(self, x: PyTree, batch: PyTree, cache: PyTree) -> jax.Array:
        """The loss whose gradient this batch gives. Only line searches and Polyak steps need it."""
        raise NotImplementedError(f"{type(self).__name__} defines no batch_loss.")

    def refresh(self, x: PyTree) -> PyTree:
        """The cache at `x`, from scratch. None means that there is no cache."""
        return None

    def update(self, cache: PyTree, block: Block, change: jax.Array) -> PyTree:
        """The cache after `block` has moved by `change`, which may be zero."""
        raise NotImplementedError(f"{type(self).__name__} keeps a cache, so it must define update.")


class PreparedOracle(Oracle):
    """An oracle with work that many blocks share, which is then traced once and not for each."""

    def prepare(
        self, point: Callable[[], PyTree], i: jax.Array, over_batch: OverBatch
    ) -> BlockGradients | None:
        """Do the shared work for block `i` at `point()`. None leaves it all to `block_grad`."""
        raise NotImplementedError


class Combination(NamedTuple):
    """The cache at a linear combination of points, not yet formed: `sum(factors * caches)`."""

    factors: list[ArrayLike]
    caches: list[PyTree]

    def total(self) -> PyTree:
        def combine(first: jax.Array, *others: jax.Array) -> jax.Array:
            return linear_combination(self.factors, [first, *others])

        return jax.tree.map(combine, *self.caches)


class SparseOracle(Oracle):
    """An oracle that reads few entries of its cache, which may therefore be a `Combination`."""

    affine = True


class LinearOracle(Oracle):
    """That of `psi(row . x) + sum(ridge * x^2) / 2` for one sampled row, where x is one array."""

    def ridge_of(self, i: Any) -> jax.Array:
        """The ridge of each entry of block `i`."""
        raise NotImplementedError

    def slope(self, x: jax.Array, row: jax.Array) -> jax.Array:
        """The derivative of psi."""
        raise NotImplementedError

    def piece(self, row: jax.Array, i: Any) -> jax.Array:
        """Block `i` of a row."""
        raise NotImplementedError

    def shifted(self, block: Block, value: jax.Array, row: jax.Array) -> PyTree:
        """A cache with which the oracle answers as if the block had this value in x."""
        raise NotImplementedError

    def pattern(self) -> tuple[np.ndarray, int] | None:
        """If the rows are sparse, the share that touches each block, and their most non-zeros."""
        raise NotImplementedError

    def entries(self, row: jax.Array) -> tuple[jax.Array, Callable[[jax.Array], tuple[Any, Any]]]:
        """The number of a sparse row's non-zeros, and `n ->` the column and the value of each."""
        raise NotImplementedError

    def touches(self, x: jax.Array, row: jax.Array, most: int) -> tuple[jax.Array, jax.Array]:
        """For each non-zero, its block and its part of psi's gradient there. -1 pads."""
        raise NotImplementedError


class BlockGradient(Oracle):
    """`block_grad(x, i, batch)`: one function, or a list with one for each part."""

    functions: Callable[..., PyTree] | list[Callable[..., PyTree]]

    def block_grad(self, x: PyTree, block: Block, batch: PyTree, cache: PyTree) -> PyTree:
        if isinstance(self.functions, list):
            return self.functions[block.part](x, block.position, batch)
        return self.functions(x, block.index, batch)


class WholeFunction(PreparedOracle):
    """A function of all the parameters, from whose gradient a block is cut out.

    Attributes:
        function: The user's function.
        blocks: Where the blocks lie. `Problem` fills it in.
    """

    function: Callable[..., PyTree]
    blocks: Partition = None  # type: ignore[assignment]

    def gradient(self, x: PyTree, batch: PyTree, leaves: Sequence[int]) -> list[jax.Array]:
        """The gradient with respect to the leaves with these numbers."""
        raise NotImplementedError

    def prepare(
        self, point: Callable[[], PyTree], i: jax.Array, over_batch: OverBatch
    ) -> BlockGradients | None:
        families = self.blocks.families
        if len(families) <= branches.MANY:
            return None

        def gradients() -> list[list[jax.Array]]:
            every = range(len(self.blocks.leaves))
            leaves = over_batch(functools.partial(self.gradient, point(), leaves=every))
            return [family.own(leaves) for family in families]

        finish = branches.prepare(gradients, self.blocks.family_of(i))
        return lambda number, j: families[number].read(finish(number), j)

    def block_grad(self, x: PyTree, block: Block, batch: PyTree, cache: PyTree) -> jax.Array:
        families = self.blocks.families
        numbers = [number for number, f in enumerate(families) if f.part == block.part]
        grad = self.gradient(x, batch, families[numbers[0]].leaves)
        if len(numbers) == 1:
            return families[numbers[0]].read(grad, block.position)
        # The blocks of this part differ in kind, and only the index tells which this one is.
        places = self.blocks.locate(jnp.asarray(block.index))
        alike = [number for number in numbers if families[number].shape == block.value.shape]
        pieces = [families[number].read(grad, places[number][1]) for number in alike]
        return jnp.select([places[number][0] for number in alike], pieces, pieces[0])


class FullGradient(WholeFunction):
    """`grad(x, batch)`, of which XLA computes only what the block needs, where it can."""

    def gradient(self, x: PyTree, batch: PyTree, leaves: Sequence[int]) -> list[jax.Array]:
        with advice("grad", lacks_batch=batch is None):
            grad = self.function(x, batch)
        every = jax.tree.leaves(self.blocks.conform(grad, "The result of grad"))
        return [every[number] for number in leaves]


class Loss(WholeFunction):
    """`loss(x, batch)`, differentiated with respect to the block's leaves only."""

    def evaluate(self, x: PyTree, batch: PyTree) -> jax.Array:
        with advice("loss", lacks_batch=batch is None):
            value = self.function(x, batch)
        return as_scalar("loss", value)

    def batch_loss(self, x: PyTree, batch: PyTree, cache: PyTree) -> jax.Array:
        return self.evaluate(x, batch)

    def gradient(self, x: PyTree, batch: PyTree, leaves: Sequence[int]) -> list[jax.Array]:
        every, treedef = jax.tree.flatten(x)

        def loss(own: list[jax.Array]) -> jax.Array:
            varied = dict(zip(leaves, own, strict=True))
            merged = [varied.get(number, leaf) for number, leaf in enumerate(every)]
            return self.evaluate(jax.tree.unflatten(treedef, merged), batch)

        return jax.grad(loss)([every[number] for number in leaves])


def as_scalar(name: str, value: Any) -> jax.Array:
    if jnp.shape(value) != ():
        raise ValueError(
            f"{name} must return a scalar, got shape {jnp.shape(value)}. Sum or average it."
        )
    return jnp.asarray(value)


def describe(blocks: Partition, number: int, i: Any, value: jax.Array) -> Block:
    """Block `i`, which belongs to family `number`, as an oracle sees it."""
    part = blocks.families[number].part
    first = sum(family.count for family in blocks.families if family.part < part)
    size = sum(family.count for family in blocks.families if family.part == part)
    if len(blocks.families) > 1:
        # Under vmap every family runs, so keep the index among this part's blocks.
        i = first if size == 1 else jnp.clip(i, first, first + size - 1)
    return Block(i, part, i - first, value)
