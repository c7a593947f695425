"""What a geometry is: a set, a mirror map on it, and the prox step that they define."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from sbmd_jax._base.checks import require_nonnegative
from sbmd_jax._base.numerics import as_float, norm, rounding
from sbmd_jax._base.pytree import Parametrised, definer, is_ours
from sbmd_jax.penalties import L1, ElasticNet, Penalty, Ridge
from sbmd_jax.penalties.base import Shape, check_parameters, refuse_trees
from sbmd_jax.penalties.norms import NormPenalty

#: The penalties that act on each entry alone.
SEPARABLE = (L1, Ridge, ElasticNet)


def on_block(method: Callable[[Any, jax.Array], jax.Array]) -> Callable[..., jax.Array]:
    """Let a method of one block take lists and integers, and refuse a shape that does not fit."""

    @functools.wraps(method)
    def checked(self: "Geometry", *args: Any, **named: Any) -> jax.Array:
        (block,) = map(as_float, (*args, *named.values()))
        self.check_shape(block.shape)
        return method(self, block)

    return checked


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


class Room(NamedTuple):
    """A box round a point, within which rounding may move it. None is no bound."""

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None

    @property
    def is_everything(self) -> bool:
        return self.lower is None and self.upper is None

    def ends(self) -> tuple[ArrayLike, ArrayLike]:
        lower = -jnp.inf if self.lower is None else self.lower
        return lower, jnp.inf if self.upper is None else self.upper


class Geometry(Parametrised):
    """One block's feasible set and mirror map.

    A subclass is a frozen dataclass and a pytree. The defaults describe the Euclidean map
    `|x|^2 / 2`, so a Euclidean geometry needs only `project`, and `constants` if it is bounded.
    Every method acts on one block, an array of any shape.
    """

    #: Whether steps act on a stored `encode(x)`, such as log-weights, rather than on x.
    #: Defining `encode` sets it.
    stores_dual: ClassVar[bool] = False
    #: Whether the norm comes from an inner product, so that mini-batches divide the variance.
    inner_product: ClassVar[bool] = True
    #: The penalties for which `advance` is exact.
    penalties: ClassVar[tuple[type[Penalty], ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "encode" in vars(cls) and "stores_dual" not in vars(cls):
            cls.stores_dual = True

    def __post_init__(self) -> None:
        refuse_trees(self, "{}")
        super().__post_init__()

    def project(self, x: jax.Array) -> jax.Array:
        """A feasible point near `x`, and `x` itself if it is feasible."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x).")

    def room(self, x: jax.Array) -> Room | None:
        """Where rounding may move the feasible `x` and break no inequality; None if not known."""
        return None

    @property
    def entrywise(self) -> bool:
        """Whether each entry steps alone, so that `advance` takes a step size for each."""
        return False

    def prox(
        self, x: ArrayLike, grad: ArrayLike, stepsize: ArrayLike, penalty: Penalty | None = None
    ) -> jax.Array:
        """The minimiser over the set of `<grad, u> + V(x, u) / stepsize + penalty(u)`.

        For another mirror map define either this or `advance`.
        """
        x = as_float(x)
        self.check(x.shape, penalty)
        require_nonnegative("stepsize", stepsize)
        grad, stepsize = jnp.asarray(grad, x.dtype), jnp.asarray(stepsize, x.dtype)
        if grad.shape != x.shape:
            raise ValueError(f"grad must have the shape of x, {x.shape}, got {grad.shape}.")
        if stepsize.ndim:
            raise ValueError(
                f"stepsize must be one number, got shape {stepsize.shape}. "
                "For a step for each entry, use Diagonal."
            )
        return self.decode(self.advance(self.encode(x), grad, stepsize, penalty))

    def advance(
        self, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
    ) -> jax.Array:
        """`prox` on the stored form `z = encode(x)`. All arrays share one dtype."""
        point = z - stepsize * grad
        return self.project(point if penalty is None else penalty.prox(point, stepsize))

    def nearest(self, x: jax.Array, stepsize: jax.Array, penalty: Penalty | None) -> jax.Array:
        """The minimiser over the set of `|u - x|^2 / 2 + stepsize * penalty(u)`.

        Optimizers with additive updates need it, since the `project` of another mirror map would
        settle on a point that is not the minimiser. Under the Euclidean map it is the step itself.
        """
        if self.stores_dual:
            raise NotImplementedError(f"{type(self).__name__} has no nearest point.")
        if is_ours(definer(self, "prox")):
            return self.advance(x, jnp.zeros_like(x), stepsize, penalty)
        return self.prox(x, jnp.zeros_like(x), stepsize, *([] if penalty is None else [penalty]))

    def encode(self, x: jax.Array) -> jax.Array:
        """The form in which a point is stored, of the same shape."""
        return x

    def decode(self, z: jax.Array) -> jax.Array:
        """The point that `z` stores."""
        return z

    def start(self, shape: Shape, dtype: DTypeLike = float) -> jax.Array:
        """The minimiser of the mirror map."""
        return self.project(jnp.zeros(shape, dtype))

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        """Whether a run can start at `x`, up to rounding."""
        return norm(self.project(x) - x) <= rounding(x) * norm(x)

    def norm(self, x: jax.Array) -> jax.Array:
        """The norm in which the mirror map is 1-strongly convex."""
        return norm(x)

    def dual_norm(self, grad: jax.Array) -> jax.Array:
        """The norm in which gradients are measured."""
        return self.norm(grad)

    def divergence(self, center: jax.Array, x: jax.Array) -> jax.Array:
        """The Bregman divergence `V(center, x)`; infinite for a map that has not defined it."""
        return jnp.asarray(jnp.inf) if self.stores_dual else jnp.sum((x - center) ** 2) / 2

    def constants(self, shape: Shape) -> GeometryConstants:
        """D, Q, the diameter and Omega of a block of this shape."""
        euclidean = not self.stores_dual and type(self).divergence is Geometry.divergence
        return GeometryConstants(jnp.inf, 1.0 if euclidean else jnp.inf, jnp.inf, jnp.inf)

    def outside_theory(self) -> str | None:
        """Why no theorem covers this geometry, if none does."""
        return None

    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        """The minimum of `<grad, u>` over a bounded set."""
        raise NotImplementedError(
            f"{type(self).__name__} has no linear_minimum(grad), which needs a bounded set."
        )

    def check(self, shape: Shape, penalty: Penalty | None) -> None:
        """Raise ValueError unless the prox is exact for this block shape and penalty."""
        if not (penalty is None or isinstance(penalty, Penalty)):
            raise TypeError(f"penalty must be a Penalty, such as L1(0.1), got {penalty!r}.")
        if penalty is not None and not isinstance(penalty, self.penalties):
            allowed = ", ".join(kind.__name__ for kind in self.penalties) or "no penalty"
            raise ValueError(
                f"{type(self).__name__} has no exact prox with the penalty "
                f"{type(penalty).__name__}. It takes: {allowed}."
            )
        self.check_shape(shape)
        if penalty is not None:
            penalty.check(shape)
        uneven = isinstance(penalty, NormPenalty) and np.ndim(penalty.terms().ridge) > 0
        if uneven and not self.entrywise:
            raise ValueError(
                f"{type(self).__name__} has no exact prox with a ridge strength for each entry. "
                "Give one number, or put the ridge term in the loss."
            )

    def check_shape(self, shape: Shape) -> None:
        """Raise ValueError unless the parameters fit a block of this shape."""
        if 0 in shape:
            raise ValueError(
                f"{type(self).__name__} needs a block with entries, got shape {shape}."
            )
        check_parameters(self, shape)
