"""Non-negative matrix factorisation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike
from scipy import sparse, special

from sbmd_jax._base.arrays import take
from sbmd_jax._base.checks import as_count, as_key
from sbmd_jax._base.matrices import Matrix, as_matrix, entries, first_place, squared_norms
from sbmd_jax._base.numerics import at_least, cap_norm, clip, like, matmul, norm
from sbmd_jax._base.pytree import Struct, parameter
from sbmd_jax.geometry.base import Geometry, GeometryConstants, Shape, on_block
from sbmd_jax.models.linear import as_strength
from sbmd_jax.models.norms import positive, squared_spectral_norms
from sbmd_jax.models.storage import Entries, as_entries, on_device
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.constants import Constants
from sbmd_jax.problem.layout import Slices
from sbmd_jax.problem.problem import Problem

#: At this share of a typical entry, a background makes the Euclidean step 1,000 times too short.
_FAINT = 1 / 30


def nmf(X: Any, *, rank: int, background: float | None = None, key: Any = 0) -> Problem:
    """`|X - W H|_F^2 / 2` over non-negative factors `x = {"W": W, "H": H}`, for `nonconvex`.

    A block is a row of H or a column of W, within a ball that holds a global minimiser. The start
    is random, because zero is a saddle point. The problem's `optimum` is the lower bound 0.

    Args:
        X: A non-negative matrix: dense, pandas or SciPy sparse.
        rank: The number of components.
        background: If given, the loss is the generalised Kullback-Leibler divergence of X from
            `W H + background`, which must be positive. The Euclidean `L` grows as its inverse
            square, so below a thirtieth of X's mean non-zero the blocks step in Burg's entropy
            instead, where `L` is 1, and the balls become the boxes that enclose them.
        key: A PRNG key or a seed for the start.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.nmf([[1, 0, 2], [0, 0, 0], [2, 0, 4]], rank=1)
        >>> x = sbmd.run(sbmd.nonconvex(problem), jax.random.key(0), 10_000).x
        >>> print((x["W"] @ x["H"]).round(2))
        [[1. 0. 2.] [0. 0. 0.] [2. 0. 4.]]
    """
    X, rank = as_matrix("X", X), as_count("rank", rank)
    if (negative := entries(X) < 0).any():
        row, column = first_place(X, negative)
        raise ValueError(
            f"X must be non-negative, but has {X[row, column]:g} at row {row}, column {column}, "
            "counting from 0. Shift or clip it."
        )
    # `product` bounds |w| |h| for each component of a minimiser, which may be scaled to |w| = |h|.
    loss: _FactorLoss
    faint = False
    if background is None:
        product = curvature = squared_spectral_norms(X, X.shape[1])[0] ** 0.5
        energy = float(squared_norms(X, 0).sum())
        loss = _SparseSquares(_listed(X), energy) if sparse.issparse(X) else _Squares(on_device(X))
    else:
        background, values = as_strength("background", background, positive=True), entries(X)
        product = min(np.linalg.norm(X.sum(axis=axis)) for axis in (0, 1))
        curvature = product * values.max(initial=0) / background**2
        faint = bool(values.any() and background < _FAINT * values[values > 0].mean())
        entropy = np.sum(special.xlogy(values, values) - values)
        loss = _Divergence(_listed(X), background, float(entropy + background * np.prod(X.shape)))

    radius = float(positive(product)) ** 0.5
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    layout, shapes = {}, {"W": (X.shape[0], rank), "H": (rank, X.shape[1])}
    for axis, name in enumerate("HW"):
        draws = rng.random((rank, X.shape[1 - axis]))
        center = 2 * draws * (X.mean() / rank) ** 0.5
        counts = positive(np.ravel(X.sum(axis=axis)))
        geometry = _Counts(radius, center, counts) if faint else _Sector(radius, center)
        layout[name] = Slices(geometry, axis=axis)
    constants = Constants(L=1.0 if faint else positive(curvature))
    return Problem(
        Blocks.from_tree({name: np.zeros(shape) for name, shape in shapes.items()}, layout),
        block_grad={"H": Partial(_row_gradient, loss), "W": Partial(_column_gradient, loss)},
        objective=Partial(_value, loss),
        optimum=0.0,
        constants=constants._replace(nonconvex=True, relative=faint),
    )


class _Sector(Geometry):
    """The non-negative part of a ball, under the Euclidean map round a point near `center`."""

    radius: ArrayLike = parameter()
    center: ArrayLike = parameter(rank=None)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return cap_norm(at_least(x, 0), like(self.radius, x))

    def start(self, shape: Shape, dtype: DTypeLike = float) -> jax.Array:
        return self.project(jnp.asarray(self.center, dtype))

    def constants(self, shape: Shape) -> GeometryConstants:
        square = jnp.asarray(self.radius, float) ** 2
        return GeometryConstants(square, 1.0, jnp.sqrt(2 * square), square)


class _Counts(Geometry):
    """The box `0 < x <= radius` under the map `-sum(counts * log(x))`.

    With the sums of X's rows or columns as `counts`, the divergence is 1-smooth relative to this
    map in each block, whatever the background (after Bauschke, Bolte and Teboulle, 2017).
    """

    radius: ArrayLike = parameter()
    center: ArrayLike = parameter(rank=None)
    counts: ArrayLike = parameter(rank=None)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        return clip(x, 0, like(self.radius, x))

    def start(self, shape: Shape, dtype: DTypeLike = float) -> jax.Array:
        return self.project(jnp.asarray(self.center, dtype))

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        radius = like(self.radius, z)
        z = at_least(z, jnp.finfo(z.dtype).eps ** 2 * radius)  # The map has no step from zero.
        return z / at_least(1 + stepsize * z * grad / like(self.counts, z), z / radius)

    def nearest(self, x: jax.Array, stepsize: jax.Array, penalty: Penalty | None) -> jax.Array:
        return self.project(x)

    def norm(self, x: jax.Array) -> jax.Array:
        return norm(x * self._scale(x))

    def dual_norm(self, grad: jax.Array) -> jax.Array:
        return norm(grad / self._scale(grad))

    def _scale(self, x: jax.Array) -> jax.Array:
        """The root of the map's least curvature on the box."""
        return jnp.sqrt(like(self.counts, x)) / like(self.radius, x)

    def divergence(self, center: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.sum(like(self.counts, x) * (x / center - 1 - jnp.log(x / center)))

    def constants(self, shape: Shape) -> GeometryConstants:
        diameter = self.norm(jnp.full(shape, self.radius, float))
        return GeometryConstants(jnp.inf, jnp.inf, diameter, jnp.inf)


class _FactorLoss(Struct):
    """A loss between the data and `W @ H`."""

    def value(self, W: jax.Array, H: jax.Array) -> jax.Array:
        raise NotImplementedError

    def gradient(self, W: jax.Array, H: jax.Array, h: jax.Array) -> jax.Array:
        """The gradient for the column of W that multiplies the row `h` of H."""
        raise NotImplementedError

    def transposed(self) -> "_FactorLoss":
        raise NotImplementedError


class _Squares(_FactorLoss):
    data: jax.Array

    def value(self, W: jax.Array, H: jax.Array) -> jax.Array:
        return jnp.sum((matmul(W, H) - self.data) ** 2) / 2

    def gradient(self, W: jax.Array, H: jax.Array, h: jax.Array) -> jax.Array:
        return matmul(W, matmul(H, h)) - matmul(self.data, h)

    def transposed(self) -> _FactorLoss:
        return self._replace(data=self.data.T)


class _Listed(_FactorLoss):
    """A loss that reads only the non-zeros."""

    data: Entries

    def fitted(self, W: jax.Array, H: jax.Array) -> jax.Array:
        return jnp.sum(W[self.data.rows] * H.T[self.data.columns], axis=1)

    def transposed(self) -> _FactorLoss:
        return self._replace(
            data=self.data._replace(rows=self.data.columns, columns=self.data.rows)
        )


class _SparseSquares(_Listed):
    energy: float

    def value(self, W: jax.Array, H: jax.Array) -> jax.Array:
        square = jnp.sum(matmul(W.T, W) * matmul(H, H.T))
        return (self.energy + square) / 2 - matmul(self.data.values, self.fitted(W, H))

    def gradient(self, W: jax.Array, H: jax.Array, h: jax.Array) -> jax.Array:
        return matmul(W, matmul(H, h)) - self.data.times(h, len(W))


class _Divergence(_Listed):
    background: float
    constant: float  # the terms that hold neither factor

    def value(self, W: jax.Array, H: jax.Array) -> jax.Array:
        logs = jnp.log(self.fitted(W, H) + self.background)
        total = matmul(W.sum(axis=0), H.sum(axis=1))
        return self.constant + total - matmul(self.data.values, logs)

    def gradient(self, W: jax.Array, H: jax.Array, h: jax.Array) -> jax.Array:
        ratios = self.data.values / (self.fitted(W, H) + self.background)
        return h.sum() - self.data._replace(values=ratios).times(h, len(W))


def _listed(X: Matrix) -> Entries:
    columns = sparse.csc_array(X)
    return as_entries(columns, columns.indptr)


def _value(loss: _FactorLoss, x: dict[str, jax.Array]) -> jax.Array:
    return loss.value(x["W"], x["H"])


def _column_gradient(loss: _FactorLoss, x: dict[str, jax.Array], k: Any, batch: None) -> jax.Array:
    return loss.gradient(x["W"], x["H"], take(x["H"], k))


def _row_gradient(loss: _FactorLoss, x: dict[str, jax.Array], k: Any, batch: None) -> jax.Array:
    return loss.transposed().gradient(x["H"].T, x["W"].T, take(x["W"], k, axis=1))
