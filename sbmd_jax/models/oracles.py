"""Oracles for functions of `B @ x - q`: from a cached product, or from one sampled row."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import PyTree, as_partial, is_traced, take
from sbmd_jax._base.checks import as_count, require_nonnegative
from sbmd_jax._base.matrices import as_matrix, as_vector
from sbmd_jax._base.pytree import static
from sbmd_jax.models.storage import (
    ColumnStorage,
    RowStorage,
    SparseRows,
    by_columns,
    in_blocks,
    on_device,
)
from sbmd_jax.problem.oracles import Block, Combination, LinearOracle, SparseOracle, as_scalar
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


class SampledRow(LinearOracle):
    """The f of a separable `CachedProduct`, whose batch is the number of a row.

    It keeps no cache. At a trial point it gets one: how much psi's argument and the ridge differ.
    """

    rows: RowStorage
    psi: Callable[..., jax.Array]
    offset: jax.Array | None
    ridge: jax.Array
    #: Without a ridge, a row's loss need not read all of x.
    has_ridge: bool = dataclasses.field(default=True, init=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if isinstance(self.rows, SparseRows) and not is_traced(self.ridge):
            self._set(has_ridge=bool(np.any(self.ridge)))

    @property
    def objective(self) -> Callable[..., jax.Array]:
        return Partial(SampledRow._value, self)

    @property
    def exact_passes(self) -> int:
        return self.rows.num_rows

    def block_grad(self, x: jax.Array, block: Block, batch: Any, cache: Any) -> jax.Array:
        slope = jax.grad(self.psi)(self._argument(x, batch, cache))
        return self.rows.piece(batch, block.index, slope) + self.ridge_of(block.index) * block.value

    def batch_loss(self, x: jax.Array, batch: Any, cache: Any) -> jax.Array:
        loss = self.psi(self._argument(x, batch, cache))
        if not self.has_ridge:
            return loss
        return loss + ridge_value(self.ridge, x) + (0 if cache is None else cache[1])

    def ridge_of(self, i: Any) -> jax.Array:
        return take(self.ridge, i)

    def slope(self, x: jax.Array, row: jax.Array) -> jax.Array:
        return jax.grad(self.psi)(self._argument(x, row, None))

    def piece(self, row: jax.Array, i: Any) -> jax.Array:
        return self.rows.piece(row, i)

    def shifted(self, block: Block, value: jax.Array, row: jax.Array) -> tuple[Any, Any]:
        change, ridge = value - block.value, self.ridge_of(block.index)
        inner = jnp.sum(self.piece(row, block.index) * change)
        return inner, jnp.sum(ridge * change * (value + block.value)) / 2

    def pattern(self) -> tuple[np.ndarray, int] | None:
        return self.rows.pattern() if isinstance(self.rows, SparseRows) else None

    def entries(self, row: jax.Array) -> tuple[jax.Array, Callable[[jax.Array], tuple[Any, Any]]]:
        assert isinstance(self.rows, SparseRows)
        stored = self.rows.entries
        first, last = take(stored.starts, row), take(stored.starts, row + 1)
        return last - first, lambda n: (
            take(stored.columns, first + n),
            take(stored.values, first + n),
        )

    def touches(self, x: jax.Array, row: jax.Array, most: int) -> tuple[jax.Array, jax.Array]:
        count, entry = self.entries(row)
        places = jnp.arange(most, dtype=jnp.int32)
        columns, values = jax.vmap(entry)(places)
        ids, within = divmod(columns, x.shape[1])
        pieces = values[:, None] * jax.nn.one_hot(within, x.shape[1], dtype=values.dtype)
        return jnp.where(places < count, ids, -1), self.slope(x, row) * pieces

    def _argument(self, x: jax.Array, row: Any, cache: Any) -> jax.Array:
        y = self.rows.dot(row, x)
        y = y if self.offset is None else y - take(self.offset, row)
        return y if cache is None else y + cache[0]

    def _value(self, x: jax.Array) -> jax.Array:
        y = self.rows.times(x) - (0 if self.offset is None else self.offset)
        return self.psi(y).mean() + ridge_value(self.ridge, x)


_draw_row = draw_row  # Its name in older pickles of problems.


def ridge_in_blocks(ridge: np.ndarray, block_size: int) -> jax.Array:
    """The entries that fill up the last block get a ridge too, to keep f strongly convex."""
    return on_device(in_blocks(ridge, block_size, fill=ridge.max()))


def ridge_value(ridge: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sum(ridge * x * x) / 2
