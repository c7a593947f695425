"""Learning a Mahalanobis metric on the cone of positive semidefinite matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sbmd_jax._base.matrices import as_matrix, squared_norms
from sbmd_jax._base.numerics import as_float, cap_norm, matmul
from sbmd_jax.geometry import PSD, Projection
from sbmd_jax.models.hinge import hinge
from sbmd_jax.models.linear import as_strength
from sbmd_jax.models.norms import gradient_constants
from sbmd_jax.models.storage import RowStorage, by_rows
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.problem import Problem


def metric_learning(X: Any, similar: Any, dissimilar: Any, *, l2: float) -> Problem:
    """A metric x under which similar points are close, and dissimilar ones far apart.

    With the squared distance `d = (a - b)' x (a - b)`, a similar pair costs `max(0, d - 1)` and a
    dissimilar one `max(0, 3 - d)`. f is the mean cost plus `l2 |x|_F^2 / 2`, and a step samples one
    pair. x is one block on the PSD cone, within a ball that holds the minimiser. The problem suits
    `strongly_convex` and `nonsmooth`.

    Args:
        X: A row for each point: dense, pandas or SciPy sparse.
        similar: Pairs of row numbers, of shape `(pairs, 2)`.
        dissimilar: The same for the points to keep apart.
        l2: The weight of the ridge term.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.metric_learning([[1], [1], [3]], [(0, 1)], [(0, 2)], l2=1.0)
        >>> sbmd.run(sbmd.strongly_convex(problem), jax.random.key(0), 10_000).x.round(2)
        Array([[0.75]], dtype=float32)
    """
    X, l2 = as_matrix("X", X), as_strength("l2", l2, positive=True)
    num_points, size = X.shape
    near, far = _pairs("similar", similar, num_points), _pairs("dissimilar", dissimilar, num_points)
    if not len(far):
        raise ValueError("dissimilar needs at least one pair, or the best metric is zero.")
    pairs = np.concatenate([near, far])
    differences = X[pairs[:, 0]] - X[pairs[:, 1]]
    # By duality l2 |x|^2 is at most f(0) at the minimiser.
    radius = np.sqrt(3 * len(far) / len(pairs) / l2)
    geometry = Projection(_project, (radius,), diameter=2**0.5 * radius, D=radius**2 / 2)
    data = by_rows(differences, size), np.int32(len(near)), l2
    return Problem(
        Blocks.from_tree(np.zeros((size, size)), geometry),
        loss=Partial(_pair_loss, *data),
        num_samples=len(pairs),
        objective=Partial(_mean_loss, *data),
        constants=gradient_constants(squared_norms(differences, 1)[:, None], l2 * radius, mu=l2),
    )


def metric_factor(metric: ArrayLike) -> jax.Array:
    """A matrix F with `F.T @ F = metric`: `X @ F.T` has the metric's distances as Euclidean ones.

    Negative eigenvalues, which rounding leaves in a learned metric, count as zero.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> factor = sbmd.models.metric_factor([[4.0, 0.0], [0.0, -1e-17]])
        >>> print(factor.T @ factor)
        [[4. 0.] [0. 0.]]
    """
    metric = as_float(metric)
    if metric.ndim != 2 or metric.shape[0] != metric.shape[1]:
        raise ValueError(f"metric must be a square matrix, got shape {metric.shape}.")
    values, vectors = jnp.linalg.eigh(metric)
    return jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T


def _pairs(name: str, value: Any, num_points: int) -> np.ndarray:
    pairs = np.asarray(value)
    if not pairs.size:
        return np.zeros((0, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be pairs of row numbers, integers of shape (pairs, 2), got "
            f"{pairs.dtype} of shape {pairs.shape}."
        )
    if (stray := ((pairs < 0) | (pairs >= num_points)).any(axis=1)).any():
        raise ValueError(
            f"{name} must hold row numbers from 0 to {num_points - 1}, but pair {stray.argmax()} "
            f"is {pairs[stray][0].tolist()}."
        )
    return pairs.astype(int)


def _project(x: jax.Array, radius: jax.Array) -> jax.Array:
    """On a cone cut by a ball round its tip, projecting on one and then the other is exact."""
    return cap_norm(PSD().project(x), radius)


def _pair_loss(
    differences: RowStorage, num_similar: Any, l2: float, x: jax.Array, pair: Any
) -> jax.Array:
    difference = differences.piece(pair, 0)
    slack = 2 - matmul(matmul(difference, x), difference)
    return hinge(jnp.where(pair < num_similar, slack, -slack)) + l2 * jnp.sum(x * x) / 2


def _mean_loss(differences: RowStorage, num_similar: Any, l2: float, x: jax.Array) -> jax.Array:
    loss = Partial(_pair_loss, differences, num_similar, l2, x)
    return lax.map(loss, jnp.arange(differences.num_rows), batch_size=1024).mean()
