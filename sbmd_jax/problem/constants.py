"""What the step rules and the bounds need to know about a problem."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import is_traced
from sbmd_jax._base.checks import require_nonnegative, require_positive
from sbmd_jax._base.pytree import Struct, static

#: The constants that describe one block, and so may have an entry for each.
_PER_BLOCK = ("M", "L", "sigma", "light_sigma", "H")


def _flag() -> Any:
    return dataclasses.field(default=False, init=False, repr=False, metadata={"static": True})


class Constants(Struct):
    """A problem's constants. Give those that your method needs.

    `M`, `L`, `sigma`, `light_sigma` and `H` describe ONE block: give one value that holds for each
    block, or a vector with an entry for each. Gradients are measured in the dual norm of the
    block's geometry.

    Attributes:
        M: Bounds the oracle: `E |G_i|^2 <= M_i^2`.
        L: The Lipschitz constant of block i of the gradient when only block i moves.
        sigma: Bounds the noise: `E |G_i - g_i|^2 <= sigma_i^2`. Zero by default when the problem
            has no `sample` function.
        mu: The modulus of strong convexity of f. A ridge penalty does not count.
        V1: Bounds the divergence from the default start to a solution. Only needed on an
            unbounded set, when the problem has no `solution`.
        Delta: Bounds the objective at the default start minus its minimum. Only needed when the
            problem has no `objective` and `optimum`.
        light_tails: Whether `E exp(|G_i|^2 / M_i^2) <= e`, as when `|G_i| <= M_i` always. The
            tail bounds of `nonsmooth` and `strongly_convex` need it.
        estimated: Whether the values were estimated by sampling, so that bounds are estimates.
        light_sigma: Bounds the tail of one sample's noise:
            `E exp(|G_i - g_i|^2 / light_sigma_i^2) <= e`, as when `|G_i - g_i| <= light_sigma_i`
            always. It can be far above `sigma`. For n independent normal entries of deviation s,
            it is `s sqrt(2 / (1 - exp(-2 / n)))`.
        H: Bounds `|g_i|` plus the Lipschitz constant of the block's penalty, on the whole set.
            The tail bounds of the composite variants need `light_sigma` and, unless there is
            only one block, `H`.
        bounded_noise: Whether `|G_i - g_i| <= light_sigma_i` always. Only then does a mini-batch
            lower the tail bounds.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> sbmd.Constants(L=[1.0, 4.0], sigma=0.5).L
        array([1., 4.])
    """

    M: ArrayLike | None = None
    L: ArrayLike | None = None
    sigma: ArrayLike | None = None
    mu: ArrayLike | None = None
    V1: ArrayLike | None = None
    Delta: ArrayLike | None = None
    light_tails: bool = static(default=False)
    estimated: bool = static(default=False)
    light_sigma: ArrayLike | None = None
    H: ArrayLike | None = None
    bounded_noise: bool = static(default=False)
    #: What a ready-made model knows against a theorem: that f is not convex, or that `L` holds
    #: only relative to the mirror map.
    nonconvex: bool = _flag()
    relative: bool = _flag()
    #: What it knows in a theorem's favour: that f is a sum over the blocks, or that the problem is
    #: a convex-concave game whose error is the duality gap.
    separable: bool = _flag()
    saddle: bool = _flag()
    #: Where its `M` is raised for light tails, a bound on the root mean square of `G_i`. It holds
    #: with the model's ridge and without.
    rms: ArrayLike | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.bounded_noise and self.light_sigma is None:
            raise ValueError(
                "bounded_noise says that light_sigma is a sure bound, so give that too."
            )
        for name in (*_PER_BLOCK, "mu", "V1", "Delta"):
            value: Any = getattr(self, name)
            if value is None:
                continue
            require = require_positive if name in ("M", "L", "mu") else require_nonnegative
            require(f"The constant {name}", value)
            value = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
            if value.ndim > (name in _PER_BLOCK):
                expected = "a number" if value.ndim == 1 else "a number or a vector"
                raise ValueError(f"The constant {name} must be {expected}, got {value.shape}.")
            self._set(**{name: value if value.ndim or is_traced(value) else float(value)})

    def check_blocks(self, num_blocks: int) -> None:
        """Raise ValueError unless each vector has an entry for each of `num_blocks` blocks."""
        for name in _PER_BLOCK:
            if np.shape(getattr(self, name)) not in ((), (num_blocks,)):
                raise ValueError(
                    f"The constant {name} has {np.size(getattr(self, name))} entries for "
                    f"{num_blocks} blocks. Give one value, or one for each block."
                )
