"""The transport polytope: non-negative matrices with given row and column sums."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jax.typing import ArrayLike, DTypeLike

from sbmd_jax._base.arrays import working_dtype
from sbmd_jax._base.checks import concrete, require_nonnegative
from sbmd_jax._base.numerics import at_least, largest, like, norm, rounding, unit_of
from sbmd_jax._base.pytree import parameter, static
from sbmd_jax.geometry.balancing import Marginals, balance
from sbmd_jax.geometry.base import SEPARABLE, Geometry, GeometryConstants, Room, Shape, on_block
from sbmd_jax.geometry.entropy import Entropy, least_weight, positive
from sbmd_jax.geometry.iterative import attainable, validate_limits, warn_if
from sbmd_jax.penalties import L1, Penalty
from sbmd_jax.penalties.norms import absorb_ridge

#: The totals of the two marginals may differ by this fraction, as rounded data do.
_MISMATCH = 1e-5


class Transport(Geometry):
    """Matrices `x >= 0` with `x.sum(1) = rows` and `x.sum(0) = columns`.

    With the defaults these are the doubly stochastic matrices, the Birkhoff polytope. The prox is
    iterative, and gives a RuntimeWarning when it misses its tolerance, under `jit` too.

    Args:
        rows: The sum of each row, or one number for all. A sum of 0 is an empty bin.
        columns: The sum of each column, or one number for all.
        entropic: Whether the map is the entropy, with the norms of `Entropy`, or Euclidean.
        tolerance: The l1 error allowed in the marginals, over their total. It is never below the
            default, 64 times the precision of the dtype.
        max_iterations: The most Newton steps for one prox.

    Examples:
        >>> import numpy as np
        >>> from sbmd_jax.geometry import Transport
        >>> print(np.array(Transport().project([[1.0, 0.0], [0.0, 0.0]])).round(3))
        [[0.75 0.25]
         [0.25 0.75]]
    """

    rows: ArrayLike = parameter(default=1.0, rank=1)
    columns: ArrayLike = parameter(default=1.0, rank=1)
    entropic: bool = static(default=False)
    tolerance: float | None = static(default=None)
    max_iterations: int = static(default=10_000)

    @property
    def stores_dual(self) -> bool:  # type: ignore[override]
        return self.entropic

    @property
    def inner_product(self) -> bool:  # type: ignore[override]
        return not self.entropic

    @property
    def penalties(self) -> tuple[type[Penalty], ...]:  # type: ignore[override]
        return (L1,) if self.entropic else SEPARABLE

    def validate(self) -> None:
        require_nonnegative("Transport rows", self.rows)
        require_nonnegative("Transport columns", self.columns)
        validate_limits("Transport", self.tolerance, self.max_iterations)

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        if len(shape) != 2:
            raise ValueError(f"Transport needs a matrix block, got shape {shape}. Reshape it.")
        for name, length in zip(("rows", "columns"), shape, strict=True):
            if np.shape(getattr(self, name)) not in ((), (length,)):
                raise ValueError(
                    f"Transport {name} must have {length} entries for a block of shape {shape}, "
                    f"got {np.size(getattr(self, name))}."
                )
        rows, columns = concrete(self.rows), concrete(self.columns)
        if rows is None or columns is None:
            return
        supply = np.broadcast_to(rows, shape[0]).sum()
        demand = np.broadcast_to(columns, shape[1]).sum()
        if supply == 0 or abs(supply - demand) > _MISMATCH * supply:
            raise ValueError(
                f"Transport rows and columns must have the same positive total, got {supply:g} "
                f"and {demand:g} for a block of shape {shape}. Divide each by its sum."
            )

    def _sums(self, shape: Shape, dtype: DTypeLike) -> tuple[jax.Array, jax.Array]:
        return jnp.full(shape[0], self.rows, dtype), jnp.full(shape[1], self.columns, dtype)

    def _empty(self, x: jax.Array) -> jax.Array:
        """Which entries lie in a row or a column whose sum is 0."""
        rows, columns = self._sums(x.shape, working_dtype(x.dtype))
        return (rows[:, None] == 0) | (columns[None] == 0)

    def _balance(self, scores: jax.Array, entropic: bool) -> jax.Array:
        """The projection in its stored form: the plan, or if `entropic` its logarithm."""
        wide = scores.astype(working_dtype(scores.dtype))
        rows, columns = self._sums(wide.shape, wide.dtype)
        if entropic:  # An empty bin has no logarithm. It gets a mass that no sum can feel.
            speck = rows.sum() * float(jnp.finfo(wide.dtype).eps) ** 2
            rows, columns = (jnp.where(sums == 0, speck, sums) for sums in (rows, columns))
        excess = columns.sum() / rows.sum()
        marginals = Marginals(rows, columns / excess, entropic)
        tolerance = attainable(self.tolerance, wide)
        # Aiming lower leaves room for the rounding of whoever checks the sums.
        wide, error = balance(wide, marginals, tolerance / 2, self.max_iterations)
        warn_if(
            (error > tolerance) | (jnp.abs(excess - 1) > 2 * _MISMATCH),
            f"Transport missed its tolerance of {tolerance:.2g} with max_iterations="
            f"{self.max_iterations}. Raise either, and check that rows and columns have one total.",
        )
        return (wide if entropic else at_least(wide, 0)).astype(scores.dtype)

    def encode(self, x: jax.Array) -> jax.Array:
        return jnp.log(positive(x)) if self.entropic else x

    def decode(self, z: jax.Array) -> jax.Array:
        return jnp.where(self._empty(z), 0, jnp.exp(z)) if self.entropic else z

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        return self._prox(z - stepsize * grad, stepsize, penalty, self.entropic)

    def nearest(self, x: jax.Array, stepsize: jax.Array, penalty: Penalty | None) -> jax.Array:
        return self._prox(x, stepsize, penalty, entropic=False)

    def _prox(
        self, z: jax.Array, stepsize: jax.Array, penalty: Penalty | None, entropic: bool
    ) -> jax.Array:
        z, thresholds = absorb_ridge(penalty, z, stepsize)
        return self._balance(z if thresholds.l1 is None else z - thresholds.l1, entropic)

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        plan = self.decode(self._balance(self.encode(x), self.entropic))
        return jnp.where(self._empty(x), 0, positive(plan)) if self.entropic else plan

    def room(self, x: jax.Array) -> Room:
        if not self.entropic:
            return Room(lower=0.0)
        return Room(lower=jnp.where(self._empty(x), 0, like(least_weight(x), x)))

    def start(self, shape: Shape, dtype: DTypeLike = float) -> jax.Array:
        if not self.entropic:
            return super().start(shape, dtype)
        self.check_shape(shape)
        rows, columns = self._sums(shape, dtype)
        return jnp.outer(rows, columns / columns.sum())

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        rows, columns = self._sums(x.shape, x.dtype)
        columns = columns * (rows.sum() / columns.sum())
        error = jnp.maximum(jnp.abs(x.sum(1) - rows).sum(), jnp.abs(x.sum(0) - columns).sum())
        signs = x >= -rounding(x) * largest(x)
        if self.entropic:
            signs &= (x > 0) | self._empty(x)
        return signs.all() & (error <= attainable(self.tolerance, x) * rows.sum())

    def _simplex(self, x: jax.Array) -> Entropy:
        """The simplex that holds the set, whose norms and divergence the entropic set shares."""
        return Entropy(self._sums(x.shape, x.dtype)[0].sum())

    @on_block
    def norm(self, x: jax.Array) -> jax.Array:
        return self._simplex(x).norm(x) if self.entropic else norm(x)

    @on_block
    def dual_norm(self, grad: jax.Array) -> jax.Array:
        return self._simplex(grad).dual_norm(grad) if self.entropic else norm(grad)

    def divergence(self, center: jax.Array, x: jax.Array) -> jax.Array:
        if self.entropic:
            return self._simplex(x).divergence(center, x)
        return super().divergence(center, x)

    def constants(self, shape: Shape) -> GeometryConstants:
        """Upper bounds, which a permutation matrix attains on the Birkhoff polytope."""
        rows, columns = self._sums(shape, float)
        total = rows.sum()
        if self.entropic:  # The map's rise is a mutual information, so at most either entropy.
            information = jnp.minimum(entr(rows / total).sum(), entr(columns / total).sum())
            return GeometryConstants(total * information, jnp.inf, 2 * jnp.sqrt(total), jnp.inf)
        farthest = jnp.minimum(jnp.sum(rows**2), jnp.sum(columns**2))
        spread = at_least(farthest - jnp.sum(self.start(shape) ** 2), 0) / 2
        return GeometryConstants(spread, 1.0, jnp.sqrt(2 * farthest), farthest)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        # The projection of a point far along -grad solves the linear program, to rounding.
        far = like(jnp.max(self.rows), grad) / rounding(grad)
        return jnp.sum(grad * self._balance(-far * (grad / unit_of(grad)), entropic=False))
