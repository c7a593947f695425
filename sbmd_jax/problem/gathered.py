"""A loss that reads a few rows of a large table, such as an embedding."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import PyTree, as_partial
from sbmd_jax.problem.families import Family, Sliced
from sbmd_jax.problem.functions import advice, as_function
from sbmd_jax.problem.oracles import Loss, as_scalar


class Touch(NamedTuple):
    """The blocks of a family that a sample touches, or None for all, and their gradients."""

    ids: Any
    grads: jax.Array


class Gathered(Loss):
    """The oracle of a loss that receives `x[ids(batch)]`, and not all of x.

    With `order="touched"` a step then moves those rows alone, in a time that does not grow with the
    table. A row that is named twice gets the sum of its gradients. Each row must be a block.

    Args:
        ids: `batch ->` the numbers of rows, in an array of any shape. -1 pads, and gives the loss
            a row of zeros. If x is a tree, return a tree like it, with None for each leaf that
            the loss receives whole. All the blocks of such a leaf move at every step.
        loss: `(rows, batch) ->` a scalar whose mean is f.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=1000, block_size=2),
        ...     oracle=sbmd.Gathered(lambda batch: batch, lambda rows, batch: rows.sum()),
        ...     sample=lambda key: jax.random.randint(key, (8,), 0, 1000),
        ... )
        >>> method = sbmd.nonsmooth(problem, stepsize=1.0, order="touched", averaging=False)
        >>> float(sbmd.run(method, jax.random.key(0), 10).x.sum())
        -160.0
    """

    ids: Callable[[PyTree], PyTree] = None  # type: ignore[assignment]

    def __init__(self, ids: Callable[[PyTree], PyTree], loss: Callable[..., ArrayLike]) -> None:
        if ids is None or loss is None:
            raise TypeError("Gathered takes two functions, ids(batch) and loss(rows, batch).")
        self._set(function=as_function("loss", loss), blocks=None, ids=as_partial("ids", ids))

    @staticmethod
    def can_gather(family: Family) -> bool:
        """Whether the family's blocks are the rows of its leaf."""
        return type(family) is Sliced and family.axis == 0 and family.width is None

    def evaluate(self, x: PyTree, batch: PyTree) -> jax.Array:
        return self._loss(self._rows(x, batch), batch)

    def ids_by_family(self, batch: PyTree) -> list[jax.Array | None]:
        """The rows that a sample names in each family, as a vector; None if it reads them all."""
        named = self._ids(batch)
        for family in self.blocks.families:
            if not self.can_gather(family) and any(named[n] is not None for n in family.leaves):
                raise ValueError(
                    "order='touched' needs each row that ids can name to be a block, and all the "
                    "rows of a leaf to share their kind of geometry and penalty. Cut that leaf "
                    "with Slices(geometry)."
                )
        firsts = [named[family.leaves[0]] for family in self.blocks.families]
        return [None if ids is None else ids.ravel() for ids in firsts]

    def touches(self, x: PyTree, batch: PyTree) -> list[Touch]:
        """For each family, what one sample touches. Rows may repeat, and -1 pads."""
        grads, touches = jax.grad(self._loss)(self._rows(x, batch), batch), []
        for family, ids in zip(self.blocks.families, self.ids_by_family(batch), strict=True):
            own = family.own(grads)
            if ids is not None:
                own = [own[0].reshape(ids.size, *family.shape)]
            touches.append(Touch(ids, family.read_all(own) if ids is None else own[0]))
        return touches

    def _loss(self, rows: list[jax.Array], batch: PyTree) -> jax.Array:
        with advice("loss", lacks_batch=batch is None):
            return as_scalar("loss", self.function(self.blocks.treedef.unflatten(rows), batch))

    def _rows(self, x: PyTree, batch: PyTree) -> list[jax.Array]:
        return list(map(_gathered, jax.tree.leaves(x), self._ids(batch)))

    def _ids(self, batch: PyTree) -> list[jax.Array | None]:
        """For each leaf, the rows that a sample names."""
        with advice("ids", lacks_batch=batch is None):
            tree = self.ids(batch)
        try:
            named = [
                None if n is None else jnp.asarray(n)
                for n in self.blocks.treedef.flatten_up_to(tree)
            ]
        except (ValueError, TypeError):
            raise ValueError(
                f"ids must return a tree like the parameters, {self.blocks.treedef}, with row "
                "numbers for each table and None for each other leaf."
            ) from None
        if any(ids is not None and not jnp.issubdtype(ids.dtype, jnp.integer) for ids in named):
            raise TypeError("ids must return integers, the numbers of rows.")
        return [None if ids is None else ids.astype(jnp.int32) for ids in named]


def _gathered(leaf: jax.Array, ids: jax.Array | None) -> jax.Array:
    """`leaf[ids]`, with zeros for -1. A row that does not exist is NaN, and so is its gradient."""
    if ids is None:
        return leaf
    column = functools.partial(jnp.expand_dims, axis=range(ids.ndim, ids.ndim + leaf.ndim - 1))
    rows = jnp.where(column(ids != -1), leaf.at[ids].get(mode="clip"), 0)
    return rows * jnp.where(column((ids >= -1) & (ids < len(leaf))), 1, jnp.nan).astype(leaf.dtype)
