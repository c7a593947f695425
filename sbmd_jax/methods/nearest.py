"""The Euclidean prox on any geometry's set, for optimizers whose updates are additive.

The `project` of a mirror geometry rescales. After an additive update that would settle on a point
that is not the minimiser, so such updates need the nearest point instead.
"""

import jax
import jax.numpy as jnp

from sbmd_jax._numerics import at_least, like
from sbmd_jax._spectral import symmetric
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.entropy import Entropy, UnnormalizedEntropy
from sbmd_jax.geometry.matrices import Spectrahedron
from sbmd_jax.geometry.metrics import Diagonal, PNorm
from sbmd_jax.geometry.simplex import project_simplex
from sbmd_jax.penalties import L1, Penalty


def check_nearest(geometry: Geometry) -> None:
    """Raise ValueError unless `nearest` is exact for this geometry."""
    known = isinstance(geometry, Entropy | UnnormalizedEntropy | Spectrahedron)
    whole_space = isinstance(geometry, PNorm) and geometry.radius is None
    if geometry.stores_dual and not (known or whole_space):
        raise ValueError(
            f"from_optax needs the nearest point of each set, which this {type(geometry).__name__} "
            "does not give. Describe the set with a Euclidean geometry, such as Projection."
        )


def nearest(
    geometry: Geometry, penalty: Penalty | None, x: jax.Array, stepsize: jax.Array
) -> jax.Array:
    """The minimiser over the set of `|u - x|^2 / 2 + stepsize * penalty(u)`."""
    stepsize = stepsize.astype(x.dtype)
    if isinstance(geometry, Diagonal):
        geometry = geometry._replace(metric=1.0)
    if not geometry.stores_dual:
        return geometry.advance(x, jnp.zeros_like(x), stepsize, penalty)
    if isinstance(geometry, PNorm):
        return x if penalty is None else penalty.prox(x, stepsize)
    if isinstance(geometry, Spectrahedron):  # Its one penalty is constant on the set.
        values, vectors = jnp.linalg.eigh(x)
        return symmetric(
            vectors * project_simplex(values, like(geometry.total, x))[None] @ vectors.T
        )

    if isinstance(penalty, L1):  # linear on non-negative weights
        x = x - stepsize * like(penalty.strength, x)
    if isinstance(geometry, Entropy):
        floor = like(0 if geometry.floor is None else geometry.floor, x)
        return floor + project_simplex(x - floor, like(geometry.total, x) - x.size * floor)
    assert isinstance(geometry, UnnormalizedEntropy)
    x = at_least(x, 0)
    if geometry.limit is None:
        return x
    limit = like(geometry.limit, x)
    return jnp.where(x.sum() <= limit, x, project_simplex(x, limit))
