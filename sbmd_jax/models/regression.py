"""Smooth losses of a linear prediction: least squares, logistic, and a bounded robust loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import special

from sbmd_jax._base.checks import as_count
from sbmd_jax._base.matrices import Matrix, as_matrix, as_signs, as_vector, entries, squared_norms
from sbmd_jax.geometry import Ball, Euclidean, Geometry
from sbmd_jax.models.linear import LinearProblem, WeightLayout, as_strength, centred
from sbmd_jax.models.norms import piece_norms, positive, squared_spectral_norms
from sbmd_jax.models.oracles import CachedProduct, SampledRow, ridge_in_blocks
from sbmd_jax.models.storage import by_rows, in_blocks, on_device
from sbmd_jax.penalties import L1, GroupL2, Penalty
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.constants import Constants
from sbmd_jax.problem.problem import Problem


def lasso(
    X: Any,
    y: Any,
    *,
    l1: float,
    intercept: bool = True,
    sampled: bool = False,
    block_size: int | None = None,
) -> Problem:
    """`|X w + c - y|^2 / (2 n) + l1 |w|_1`, for `composite`.

    Args:
        X: A row for each sample: dense, pandas or SciPy sparse.
        y: The target.
        l1: The weight of the penalty.
        intercept: Whether to fit c, which is not penalised.
        sampled: Whether gradients come from one sampled row, or exactly from a cached residual.
        block_size: The number of consecutive columns in a block. By default one, or all of them
            if `sampled`.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.lasso([[1, 0], [1, 0]], [1, 3], l1=0.5, intercept=False)
        >>> method = sbmd.composite(problem, rule="per_block")
        >>> result = sbmd.run(method, jax.random.key(0), 100_000)
        >>> [round(float(w), 3) for w in sbmd.models.coefficients(problem, result.x).weights]
        [1.5, 0.0]
    """
    options: Any = {"intercept": intercept, "sampled": sampled, "block_size": block_size}
    return elastic_net(X, y, l1=l1, l2=0.0, **options)


def elastic_net(
    X: Any,
    y: Any,
    *,
    l1: float,
    l2: float,
    intercept: bool = True,
    sampled: bool = False,
    block_size: int | None = None,
) -> Problem:
    """`|X w + c - y|^2 / (2 n) + l2 |w|^2 / 2 + l1 |w|_1`, for `strongly_convex_composite`.

    The ridge term is part of f, so it counts towards `mu`. The other arguments are `lasso`'s.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> problem = sbmd.models.elastic_net([[2], [2]], [1, 3], l1=0.5, l2=1, intercept=False)
        >>> problem.constants.L, problem.constants.mu
        (array([5.]), 1.0)
    """
    X, l1, l2 = as_matrix("X", X), as_strength("l1", l1), as_strength("l2", l2)
    layout = _layout(X, block_size, intercept, sampled)
    return _least_squares(X, y, layout, _l1_penalty(layout, l1), l1, l2, sampled)


def group_lasso(
    X: Any, y: Any, *, l1: float, group_size: int, intercept: bool = True, sampled: bool = False
) -> Problem:
    """`|X w + c - y|^2 / (2 n) + l1 sum_g |w_g|_2`, for `composite`.

    A group, and so a block, is a run of `group_size` columns; the last may be shorter. The other
    arguments are `lasso`'s.

    Examples:
        >>> import numpy as np, sbmd_jax as sbmd
        >>> problem = sbmd.models.group_lasso(np.eye(5), np.arange(5), l1=0.1, group_size=2)
        >>> problem.blocks.num_blocks  # three groups and the intercept
        4
    """
    X, l1 = as_matrix("X", X), as_strength("l1", l1)
    layout = WeightLayout.of(X.shape[1], as_count("group_size", group_size), intercept, apart=True)
    return _least_squares(X, y, layout, GroupL2(layout.radii(l1, 0.0)), l1, 0.0, sampled)


def logistic(
    X: Any,
    y: Any,
    *,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = True,
    sampled: bool = False,
    block_size: int | None = None,
) -> Problem:
    """`mean(log(1 + exp(-y (X w + c)))) + l2 |w|^2 / 2 + l1 |w|_1`, for `composite`.

    With `l2` and no intercept it also suits `strongly_convex_composite`. y holds labels of two
    classes, and the one that sorts last counts as +1. The other arguments are `lasso`'s.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> problem = sbmd.models.logistic([[2.0], [-2.0]], ["yes", "no"], l1=0.1)
        >>> problem.constants.L
        array([1.  , 0.25])
    """
    X, l1, l2 = as_matrix("X", X), as_strength("l1", l1), as_strength("l2", l2)
    signs, layout = as_signs("y", y, X.shape[0]), _layout(X, block_size, intercept, sampled)
    if intercept and np.ptp(signs) == 0:
        raise ValueError(
            "y has only one class, so the best intercept is infinite. Add samples of the other "
            "class, or pass intercept=False."
        )
    X, shift = centred(X, intercept)
    # At a minimiser l1 |w|_1 + l2 |w|^2 is the mean of z sigmoid(-z) over the margins z.
    size = _Size(0.2785, l1, l2)
    largest = float(abs(entries(X)).max(initial=0))
    predictions = size.inner(largest, squared_norms(X, 1).max() ** 0.5)
    odds = abs(special.logit(np.mean(signs > 0))) if intercept else 0.0
    design = layout.design(X, signs)
    return _problem(
        layout,
        design,
        _RowLoss(Partial(_logistic), None, curvature=0.25, slope=1.0),
        _l1_penalty(layout, l1),
        l2,
        sampled,
        mu=l2 if l2 and not intercept else None,
        V1=size.divergence(odds + predictions if intercept else 0.0),
        Delta=np.log(2),
    ).shifted(shift)


def robust_regression(
    X: Any,
    y: Any,
    *,
    scale: float,
    l1: float = 0.0,
    intercept: bool = True,
    sampled: bool = False,
    block_size: int | None = None,
) -> Problem:
    """`mean(rho(X w + c - y)) + l1 |w|_1` with a bounded loss, for `nonconvex`.

    `rho(r) = r^2 / (2 + 2 r^2 / scale^2)` is the Geman-McClure loss: residuals well above `scale`
    have almost no pull. The problem's `optimum` is the lower bound 0. The other arguments are
    `lasso`'s.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> problem = sbmd.models.robust_regression([[1.0], [1.0]], [0.0, 1e6], scale=2.0)
        >>> float(problem.value(problem.blocks.start()))
        1.0
    """
    X, l1 = as_matrix("X", X), as_strength("l1", l1)
    y, scale = as_vector("y", y, X.shape[0]), as_strength("scale", scale, positive=True)
    layout = _layout(X, block_size, intercept, sampled)
    loss = _RowLoss(Partial(_geman_mcclure, scale), y, curvature=1.0, slope=scale * 27**0.5 / 16)
    penalty = _l1_penalty(layout, l1)
    X, shift = centred(X, intercept)
    problem = _problem(layout, layout.design(X), loss, penalty, 0.0, sampled, optimum=0.0)
    return problem.shifted(shift)._replace(constants=problem.constants._replace(nonconvex=True))


class _RowLoss(NamedTuple):
    """psi, what is subtracted from its argument, and bounds on its two derivatives."""

    psi: Callable[..., jax.Array]
    offset: np.ndarray | None
    curvature: float
    slope: Any  # one number, or one for each row


class _Size(NamedTuple):
    """What `l1 |w|_1 + l2 |w|^2 <= budget` tells about w. Infinite without a penalty."""

    budget: float
    l1: float
    l2: float

    def inner(self, largest: float, norm: float) -> float:
        """A bound on `|a . w|`, from the largest entry and the norm of a."""
        by_l1 = largest * self.budget / self.l1 if self.l1 else np.inf
        return min(by_l1, norm * (self.budget / self.l2) ** 0.5 if self.l2 else np.inf)

    @property
    def norm(self) -> float:
        return self.inner(1.0, 1.0)

    def divergence(self, intercept: float) -> float | None:
        return (self.norm**2 + intercept**2) / 2 if np.isfinite(self.norm) else None


def _square(residual: jax.Array, *_: Any) -> jax.Array:
    return residual**2 / 2


def _logistic(margin: jax.Array, *_: Any) -> jax.Array:
    return _softplus(-margin)


# Its derivative then costs one exponential.
_softplus = jax.custom_jvp(lambda z: jnp.logaddexp(z, 0))
_softplus.defjvps(lambda tangent, _, z: tangent * jax.nn.sigmoid(z))


def _geman_mcclure(scale: float, residual: jax.Array, *_: Any) -> jax.Array:
    square = jnp.clip(residual / scale, -1e8, 1e8) ** 2  # flat out there, and safe to square again
    return scale**2 / 2 * square / (1 + square)


def _layout(X: Matrix, block_size: int | None, intercept: bool, sampled: bool) -> WeightLayout:
    size = 1 if block_size is None and not sampled else block_size
    return WeightLayout.of(X.shape[1], size, intercept)


def _l1_penalty(layout: WeightLayout, l1: float) -> Penalty:
    return L1(in_blocks(layout.spread(l1), layout.block_size))


def _least_squares(
    X: Matrix, y: Any, layout: WeightLayout, penalty: Penalty, l1: float, l2: float, sampled: bool
) -> Problem:
    intercept = layout.intercept_at is not None
    X, shift = centred(X, intercept)
    y, design = as_vector("y", y, X.shape[0]), layout.design(X)
    mean = float(np.linalg.norm(X.mean(axis=0)))
    # At a minimiser the penalty plus l2 |w|^2 is mean(u (y - u)) for the prediction u, and the
    # intercept is mean(y - X w).
    size = _Size((y.var() if intercept else np.mean(y**2)) / 4, l1, l2)
    reach = abs(y.mean()) + size.inner(mean, mean) if intercept else 0.0
    # The Hessian is at least [[mean^2 + l2, mean], [mean, 1]] on (w along the mean row, c).
    trace = mean**2 + l2 + 1
    mu = 2 * l2 / (trace + np.sqrt((trace - 2) ** 2 + 4 * mean**2)) if intercept else l2

    # A sampled residual grows with w, so its variance is finite only on a bounded set.
    geometry: Geometry = Euclidean()
    slope = None
    if sampled and np.isfinite(size.norm):
        geometry = Ball(radii := positive(layout.radii(size.norm, reach)))
        slope = piece_norms(design, layout.block_size) @ radii + abs(y)
    return _problem(
        layout,
        design,
        _RowLoss(Partial(_square), y, 1.0, slope),
        penalty,
        l2,
        sampled,
        geometry=geometry,
        mu=mu or None,
        V1=size.divergence(reach),
        Delta=np.mean(y**2) / 2,
    ).shifted(shift)


def _problem(
    layout: WeightLayout,
    design: Matrix,
    loss: _RowLoss,
    penalty: Penalty,
    l2: float,
    sampled: bool,
    *,
    geometry: Geometry | None = None,
    optimum: float | None = None,
    **constants: Any,
) -> LinearProblem:
    """Add the oracle, `L` and `sigma` to what a model knows."""
    num_rows, size, ridge = design.shape[0], layout.block_size, layout.spread(l2)
    oracle: SampledRow | CachedProduct
    if sampled:
        offset = None if loss.offset is None else on_device(loss.offset)
        oracle = SampledRow(by_rows(design, size), loss.psi, offset, ridge_in_blocks(ridge, size))
    else:
        oracle = CachedProduct(
            design, loss.psi, offset=loss.offset, separable=True, l2=ridge, block_size=size
        )
    if sampled and loss.slope is not None:
        slopes = np.broadcast_to(loss.slope, num_rows)
        constants["sigma"] = np.sqrt(slopes**2 @ piece_norms(design, size) ** 2 / num_rows)
    smoothness = loss.curvature * squared_spectral_norms(design, size) / num_rows + l2
    return LinearProblem(
        layout,
        Blocks(geometry or Euclidean(), *layout.shape),
        curvature=loss.curvature,
        oracle=oracle,
        num_samples=num_rows if sampled else None,
        objective=oracle.objective,
        optimum=optimum,
        constants=Constants(L=positive(smoothness), **constants),
        penalty=penalty,
    )
