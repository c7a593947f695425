"""Oracles for functions of `B @ x - q`: from a cached product, or from one sampled row."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import PyTree, as_partial, take
from sbmd_jax._base.checks import as_count, require_nonnegative
from sbmd_jax._base.matrices import as_matrix, as_vector
from sbmd_jax._base.pytree import static
from sbmd_jax.models.storage import ColumnStorage, RowStorage, by_columns, in_blocks, on_device
from sbmd_jax.problem.oracles import Block, Combination, Oracle, SparseOracle, as_scalar
from sbmd_jax.problem.samples import draw_row


class CachedProduct(SparseOracle):
    """The oracle of `f(x) = E psi(B x - q) + sum(l2 * x^2) / 2` that keeps `B x - q`.

    A step never forms the full product. It costs O(rows x block) for a dense B. For a sparse B it
    costs O(the block's non-zeros) if psi is separable, and O(rows) more if not. x has the shape
    `oracle.shape`, and `x.ravel()[:columns]` is what B multiplies.

    Args:
        matrix: B: dense, pandas or SciPy sparse.
        psi: `(y, targets, batch) ->` a scalar, to be differentiated with respect to y.
        offset: q, with an entry for each row; zero by default.
        targets: Further data for psi: a pytree of arrays with an entry for each row.
        separable: If true, psi is given the y and the targets of one row, and f is its mean over
            the rows.
        l2: The weight of the ridge term: one number, or one for each column.
        block_size: The number of consecutive columns in a block.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> oracle = sbmd.models.CachedProduct(
        ...     [[1.0, 0.0], [1.0, 2.0]], lambda y, *_: y**2, offset=[1.0, 5.0], separable=True
        ... )
        >>> blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), *oracle.shape)
        >>> problem = sbmd.Problem(blocks, oracle=oracle, objective=oracle.objective)
        >>> sbmd.run(sbmd.composite(problem, stepsize=0.1), jax.random.key(0), 10**6).x.round(3)
        Array([[1.], [2.]], dtype=float32)
    """

    _columns: ColumnStorage
    _psi: Callable[..., jax.Array]
    _offset: jax.Array | None
    _targets: PyTree
    _ridge: jax.Array
    _separable: bool = static()

    def __init__(
        self,
        matrix: Any,
        psi: Callable[..., ArrayLike],
        *,
        offset: Any = None,
        targets: PyTree = None,
        separable: bool = False,
        l2: ArrayLike = 0.0,
        block_size: int = 1,
    ) -> None:
        matrix, block_size = as_matrix("matrix", matrix), as_count("block_size", block_size)
        num_rows, width = matrix.shape
        require_nonnegative("l2", l2)
        if np.shape(l2) not in ((), (width,)):
            raise ValueError(
                f"l2 must be one number or one for each of the {width} columns, "
                f"got shape {np.shape(l2)}."
            )
        targets = jax.tree.map(jnp.asarray, targets)
        for leaf in jax.tree.leaves(targets):
            if leaf.shape[:1] != (num_rows,):
                raise ValueError(
                    f"targets must hold arrays with an entry for each of the {num_rows} rows, "
                    f"got shape {leaf.shape}."
                )
        self._set(
            _columns=by_columns(matrix, block_size),
            _psi=as_partial("psi", psi),
            _offset=None if offset is None else on_device(as_vector("offset", offset, num_rows)),
            _targets=targets,
            _ridge=ridge_in_blocks(np.broadcast_to(l2, width), block_size),
            _separable=bool(separable),
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of blocks and their size: the shape of x."""
        return self._columns.x_shape

    @property
    def objective(self) -> Callable[..., jax.Array]:
        """`(x, batch=None) -> f(x)` for one batch, as a pytree that holds the data."""
        return Partial(CachedProduct._value, self)

    def refresh(self, x: jax.Array) -> jax.Array:
        if getattr(x, "shape", None) != self.shape:
            raise ValueError(
                f"x must be one array of shape {self.shape}. Use Blocks(geometry, *oracle.shape)."
            )
        product = self._columns.times(x)
        return product if self._offset is None else product - self._offset

    def update(self, cache: jax.Array, block: Block, change: jax.Array) -> jax.Array:
        return self._columns.add(cache, block.index, change)

    def block_grad(
        self, x: jax.Array, block: Block, batch: PyTree, cache: jax.Array | Combination
    ) -> jax.Array:
        columns, i, slope = self._columns, block.index, jax.grad(self._loss(batch))
        parts = cache if isinstance(cache, Combination) else Combination([1], [cache])

        def slope_of_row(entries: list[jax.Array], targets: PyTree) -> jax.Array:
            return slope(parts._replace(caches=entries).total(), targets)

        if self._separable:
            grad = columns.inner(i, slope_of_row, parts.caches, self._targets) / columns.num_rows
        else:
            grad = columns.inner(i, lambda entry: entry, slope(parts.total(), self._targets))
        return grad + take(self._ridge, i) * block.value

    def batch_loss(self, x: jax.Array, batch: PyTree, cache: jax.Array) -> jax.Array:
        loss = jax.vmap(self._loss(batch)) if self._separable else self._loss(batch)
        return loss(cache, self._targets).mean() + ridge_value(self._ridge, x)

    def _loss(self, batch: PyTree) -> Callable[..., jax.Array]:
        return lambda y, targets: as_scalar("psi", self._psi(y, targets, batch))

    def _value(self, x: jax.Array, batch: PyTree = None) -> jax.Array:
        return self.batch_loss(x, batch, self.refresh(x))


class SampledRow(Oracle):
    """The f of a separable `CachedProduct`, whose batch is the number of a row."""

    rows: RowStorage
    psi: Callable[..., jax.Array]
    offset: jax.Array | None
    ridge: jax.Array

    @property
    def objective(self) -> Callable[..., jax.Array]:
        return Partial(SampledRow._value, self)

    @property
    def exact_passes(self) -> int:
        return self.rows.num_rows

    def block_grad(self, x: jax.Array, block: Block, batch: Any, cache: None) -> jax.Array:
        grad = self.rows.piece(batch, block.index, jax.grad(self.psi)(self._argument(x, batch)))
        return grad + take(self.ridge, block.index) * block.value

    def batch_loss(self, x: jax.Array, batch: Any, cache: None) -> jax.Array:
        return self.psi(self._argument(x, batch)) + ridge_value(self.ridge, x)

    def _argument(self, x: jax.Array, row: Any) -> jax.Array:
        y = self.rows.dot(row, x)
        return y if self.offset is None else y - take(self.offset, row)

    def _value(self, x: jax.Array) -> jax.Array:
        y = self.rows.times(x) - (0 if self.offset is None else self.offset)
        return self.psi(y).mean() + ridge_value(self.ridge, x)


_draw_row = draw_row  # Its name in older pickles of problems.


def ridge_in_blocks(ridge: np.ndarray, block_size: int) -> jax.Array:
    """The entries that fill up the last block get a ridge too, to keep f strongly convex."""
    return on_device(in_blocks(ridge, block_size, fill=ridge.max()))


def ridge_value(ridge: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sum(ridge * x * x) / 2
