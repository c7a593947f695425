"""Problems with exact optima, on which each theorem's rate is attained."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from sbmd_jax._base.arrays import take
from sbmd_jax._base.checks import as_count, require_option
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax.geometry import Box, Euclidean
from sbmd_jax.models.linear import as_strength
from sbmd_jax.models.noise import AddedNoise
from sbmd_jax.penalties import L1
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.problem import Problem


def noisy_l1(
    *, num_blocks: int = 100, block_size: int = 4, noise: str = "gaussian", noise_scale: float = 1.0
) -> Problem:
    """`sum |x - 0.3|` on `[-1, 1]`, with noise added to its subgradient.

    It is the problem of the benchmarks, and suits `nonsmooth`. The arguments are `synthetic`'s.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> problem = sbmd.models.noisy_l1(num_blocks=5, block_size=2)
        >>> round(float(problem.error(problem.blocks.start())), 5)
        3.0
    """
    return _problem(_NOISY_L1, num_blocks, block_size, noise, noise_scale)


def synthetic(
    variant: str,
    *,
    num_blocks: int = 10,
    block_size: int = 4,
    noise: str = "gaussian",
    noise_scale: float = 1.0,
) -> Problem:
    """A problem with a known solution on which a variant's default rule attains its rate.

    f is a sum over the entries of x, which lie in `[-1, 1]` for the convex variants.

    | `variant` | Each entry's term | Solution | Mean error |
    |---|---|---|---|
    | `"nonsmooth"` | `abs(x - 0.8)` | 0.8 | `N^-1/2` |
    | `"strongly_convex"` | `(x - 0.3)^2 / 2 + abs(x) / 10` | 0.2 | `1 / N` |
    | `"composite"` | `(x - 2)^2 / 2`, penalty `abs(x) / 4` | 1 | `N^-1/2` |
    | `"strongly_convex_composite"` | `(x - 0.5)^2 / 2`, penalty `abs(x) / 4` | 0.25 | `1 / N` |
    | `"nonconvex"` | `1 - cos(x - 3)` | 3 | `1 / N`, plus `sigma^2 / batch_size` |

    Args:
        variant: The name of the method's function.
        num_blocks: The number of blocks.
        block_size: The length of a block.
        noise: What is added to each entry of the gradient: `"gaussian"`, or `"heavy"`, a
            symmetric Pareto law with a finite variance and no third moment.
        noise_scale: Its standard deviation, which may be zero.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> problem = sbmd.models.synthetic("strongly_convex", noise="heavy")
        >>> problem.constants.light_tails, round(sbmd.strongly_convex(problem).bound(9999), 4)
        (False, 0.2368)
    """
    require_option("variant", variant, _TERMS)
    problem = _problem(_TERMS[variant], num_blocks, block_size, noise, noise_scale)
    return problem._replace(constants=problem.constants._replace(nonconvex=variant == "nonconvex"))


def _problem(
    term: "_EntryTerm", num_blocks: int, block_size: int, noise: str, noise_scale: float
) -> Problem:
    if noise not in ("gaussian", "heavy"):
        raise ValueError(f"noise must be 'gaussian' or 'heavy', got {noise!r}.")
    shape = as_count("num_blocks", num_blocks), as_count("block_size", block_size)
    scale = as_strength("noise_scale", noise_scale)
    size = shape[1]
    added = AddedNoise(scale, size, noise)
    H = (term.slope + term.l1) * size**0.5
    constants = added.constants(term.slope, L=term.L, mu=term.mu, H=H)
    return Problem(
        Blocks(Box(-1.0, 1.0) if term.boxed else Euclidean(), *shape),
        block_grad=Partial(_EntryTerm.block_grad, term),
        sample=Partial(AddedNoise.draw, added),
        objective=Partial(_EntryTerm.total, term),
        optimum=term.minimum * shape[0] * size,
        solution=jnp.full(shape, term.solution, float),
        penalty=L1(term.l1) if term.l1 else None,
        constants=constants._replace(separable=True),
    )


class _EntryTerm(Struct):
    """One entry's share of f. `slope` bounds its derivative, and `minimum` counts the penalty."""

    value: Callable[[jax.Array], jax.Array] = static()
    derivative: Callable[[jax.Array], jax.Array] = static()
    solution: float = static()
    slope: float = static()
    minimum: float = static(default=0.0)
    l1: float = static(default=0.0)
    boxed: bool = static(default=True)
    L: float | None = static(default=None)
    mu: float | None = static(default=None)

    def block_grad(self, x: jax.Array, i: Any, batch: jax.Array) -> jax.Array:
        return self.derivative(take(x, i)) + batch

    def total(self, x: jax.Array) -> jax.Array:
        return self.value(x).sum()


def _kink(center: float) -> _EntryTerm:
    value, derivative = (lambda x: jnp.abs(x - center)), (lambda x: jnp.sign(x - center))
    return _EntryTerm(value, derivative, center, slope=1.0)


def _bowl(center: float) -> _EntryTerm:
    solution = min(center - 0.25, 1.0)
    minimum = (solution - center) ** 2 / 2 + solution / 4
    value, derivative = (lambda x: (x - center) ** 2 / 2), (lambda x: x - center)
    return _EntryTerm(value, derivative, solution, 1 + center, minimum, l1=0.25, L=1.0, mu=1.0)


_NOISY_L1 = _kink(0.3)
_TERMS = {
    "nonsmooth": _kink(0.8),
    "strongly_convex": _EntryTerm(
        lambda x: (x - 0.3) ** 2 / 2 + jnp.abs(x) / 10,
        lambda x: x - 0.3 + jnp.sign(x) / 10,
        solution=0.2,
        slope=1.4,
        minimum=0.025,
        mu=1.0,
    ),
    "composite": _bowl(2.0),
    "strongly_convex_composite": _bowl(0.5),
    "nonconvex": _EntryTerm(
        lambda x: 1 - jnp.cos(x - 3), lambda x: jnp.sin(x - 3), 3.0, slope=1.0, boxed=False, L=1.0
    ),
}
