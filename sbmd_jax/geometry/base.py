"""What a geometry is: a set, a mirror map on it, and the prox step that they define."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from sbmd_jax._struct import Parametrised
from sbmd_jax.penalties import Penalty

Shape = tuple[int, ...]


class GeometryConstants(NamedTuple):
    """The constants of one block. Each is `inf` where no finite value exists.

    Attributes:
        D: The maximum of the mirror map minus its minimum, with no square root.
        Q: A constant with `V(z, x) <= Q |z - x|^2 / 2`.
        diameter: The largest distance between two points, in the geometry's norm.
        Omega: The largest divergence between two points.
    """

    D: Any
    Q: Any
    diameter: Any
    Omega: Any


class Geometry(Parametrised):
    """One block's feasible set and mirror map.

    A subclass is a frozen dataclass and a pytree. The defaults describe the Euclidean map
    `|x|^2 / 2`, so a Euclidean geometry needs only `project`, and `constants` if it is bounded.
    Every method acts on one block, an array of any shape.
    """

    #: Whether steps act on a stored `encode(x)`, such as log-weights, rather than on x.
    stores_dual: ClassVar[bool] = False
    #: Whether the norm comes from an inner product, so that mini-batches divide the variance.
    inner_product: ClassVar[bool] = True
    #: The penalties for which `advance` is exact.
    penalties: ClassVar[tuple[type[Penalty], ...]] = ()

    def project(self, x: jax.Array) -> jax.Array:
        """A feasible point near `x`, and `x` itself if it is feasible."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x).")

    def prox(
        self, x: ArrayLike, grad: ArrayLike, stepsize: ArrayLike, penalty: Penalty | None = None
    ) -> jax.Array:
        """The minimiser over the set of `<grad, u> + V(x, u) / stepsize + penalty(u)`."""
        x = jnp.asarray(x)
        x = x.astype(jnp.result_type(x, 0.0))
        self.check(x.shape, penalty)
        grad, stepsize = jnp.asarray(grad, x.dtype), jnp.asarray(stepsize, x.dtype)
        return self.decode(self.advance(self.encode(x), grad, stepsize, penalty))

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        """`prox` on the stored form `z = encode(x)`. All arrays share one dtype."""
        point = z - stepsize * grad
        return self.project(point if penalty is None else penalty.prox(point, stepsize))

    def encode(self, x: jax.Array) -> jax.Array:
        """The form in which a point is stored, of the same shape."""
        return x

    def decode(self, z: jax.Array) -> jax.Array:
        """The point that `z` stores."""
        return z

    def start(self, shape: Shape, dtype: DTypeLike = float) -> jax.Array:
        """The minimiser of the mirror map."""
        return self.project(jnp.zeros(shape, dtype))

    def contains(self, x: jax.Array) -> jax.Array:
        """Whether a run can start at `x`, up to rounding."""
        slack = 64 * jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(x))
        return jnp.all(jnp.abs(self.project(x) - x) <= slack)

    def norm(self, x: jax.Array) -> jax.Array:
        """The norm in which the mirror map is 1-strongly convex."""
        return jnp.sqrt(jnp.sum(x * x))

    def dual_norm(self, grad: jax.Array) -> jax.Array:
        """The norm in which gradients are measured."""
        return self.norm(grad)

    def divergence(self, center: jax.Array, x: jax.Array) -> jax.Array:
        """The Bregman divergence `V(center, x)`."""
        return jnp.sum((x - center) ** 2) / 2

    def constants(self, shape: Shape) -> GeometryConstants:
        """D, Q, the diameter and Omega of a block of this shape."""
        return GeometryConstants(jnp.inf, 1.0, jnp.inf, jnp.inf)

    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        """The minimum of `<grad, u>` over a bounded set."""
        raise NotImplementedError(f"{type(self).__name__} does not define linear_minimum(grad).")

    def check(self, shape: Shape, penalty: Penalty | None) -> None:
        """Raise ValueError unless the prox is exact for this block shape and penalty."""
        if penalty is not None and not isinstance(penalty, self.penalties):
            allowed = ", ".join(kind.__name__ for kind in self.penalties) or "no penalty"
            raise ValueError(
                f"{type(self).__name__} has no exact prox with the penalty "
                f"{type(penalty).__name__}. It takes: {allowed}."
            )
