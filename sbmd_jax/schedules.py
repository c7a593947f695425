"""The paper's step rules as optax schedules, named after the methods that use them.

Each maps optax's count, which starts at 0, to the step of the paper's k = count + 1. Given to
`block_mirror_descent`, it also brings its rule's averaging weights. `M`, `L`, `sigma` and `D`
describe one block: give one value that holds for each, or a vector.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from sbmd_jax._base.checks import as_count, require_number, require_positive
from sbmd_jax._base.pytree import parameter
from sbmd_jax.geometry.base import Geometry, GeometryConstants, Shape
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.stepper import as_horizon
from sbmd_jax.methods import composite as _composite
from sbmd_jax.methods import nonconvex as _nonconvex
from sbmd_jax.methods import nonsmooth as _nonsmooth
from sbmd_jax.methods import strongly_convex as _strongly_convex
from sbmd_jax.methods import strongly_convex_composite as _strongly_convex_composite
from sbmd_jax.optimizers.rule_schedule import RuleSchedule
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.constants import Constants
from sbmd_jax.problem.problem import Problem

__all__ = ["composite", "nonconvex", "nonsmooth", "strongly_convex", "strongly_convex_composite"]


def nonsmooth(
    num_blocks: int,
    num_steps: int | None = None,
    *,
    M: ArrayLike,
    D: ArrayLike | None = None,
    distance: float | None = None,
) -> optax.Schedule:
    """Cor 2.2: `sqrt(2 / N) sum_i sqrt(D_i) / |M|`, or `sqrt(2 b / N) distance / |M|`.

    Args:
        num_blocks: The number of blocks (the paper's b).
        num_steps: The horizon N. Without one, the steps fall as `1 / (sqrt(k) + sqrt(k - 1))`.
        M: Bounds the gradients. `|M|^2` is the sum of `M_i^2` over the blocks.
        D: The range of a block's mirror map, `geometry.constants(shape).D` (Cor 2.2a). If it
            varies, draw the blocks with `probabilities` in proportion to `sqrt(D)`.
        distance: In place of `D`, a guess at `sqrt(V(x_1, x*))` (Cor 2.2b).

    Examples:
        >>> import sbmd_jax as sbmd
        >>> print(f"{sbmd.schedules.nonsmooth(4, 200, M=2.0, distance=1.0)(0):.3f}")
        0.050
    """
    if (D is None) == (distance is None):
        raise ValueError("Give exactly one of D, for a bounded set, and distance.")
    problem = _problem(num_blocks, Constants(M=M), D=D)
    return _schedule(_nonsmooth.nonsmooth, problem, num_steps, distance)


def strongly_convex(num_blocks: int, *, mu: float, Q: float = 1.0) -> optax.Schedule:
    """Cor 2.5: `2 b Q / (mu (k + 1))`, with the weights k.

    Args:
        num_blocks: The number of blocks (the paper's b).
        mu: The modulus of strong convexity.
        Q: The largest `geometry.constants(shape).Q`, which is 1 for Euclidean maps.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> print(sbmd.schedules.strongly_convex(4, mu=0.5)(3))
        3.2
    """
    problem = _problem(num_blocks, Constants(mu=mu), Q=Q)
    return RuleSchedule(_strongly_convex.strongly_convex(problem).rule, 1)


def composite(
    num_blocks: int,
    num_steps: int | None = None,
    *,
    L: ArrayLike,
    sigma: ArrayLike,
    distance: float = 1.0,
) -> optax.Schedule:
    """Cor 3.2: `min(1 / (2 max L), distance sqrt(b / N) / |sigma|)`.

    Args:
        num_blocks: The number of blocks (the paper's b).
        num_steps: The horizon N. Without one, k takes its place.
        L: The Lipschitz constant of a block of the gradient.
        sigma: Bounds the noise. `|sigma|^2` is the sum of `sigma_i^2` over the blocks.
        distance: A guess at `sqrt(V(x_1, x*))`.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> print(sbmd.schedules.composite(4, 64, L=1.0, sigma=1.0)(0))
        0.125
    """
    problem = _problem(num_blocks, Constants(L=L, sigma=sigma))
    return _schedule(_composite.composite, problem, num_steps, distance)


def strongly_convex_composite(
    num_blocks: int, *, L: ArrayLike, mu: float, Q: float = 1.0
) -> optax.Schedule:
    """Cor 3.4: `2 b Q / (mu (k + k0))` with `k0 = floor(4 b Q max L / mu)`, and linear weights.

    Args:
        num_blocks: The number of blocks (the paper's b).
        L: The Lipschitz constant of a block of the gradient.
        mu: The modulus of strong convexity of the loss, without the penalty.
        Q: The largest `geometry.constants(shape).Q`, which is 1 for Euclidean maps.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> print(sbmd.schedules.strongly_convex_composite(2, L=1.0, mu=1.0)(7))
        0.25
    """
    problem = _problem(num_blocks, Constants(L=L, mu=mu), Q=Q)
    return RuleSchedule(_strongly_convex_composite.strongly_convex_composite(problem).rule, 1)


def nonconvex(num_blocks: int, num_steps: int, *, L: ArrayLike) -> optax.Schedule:
    """Cor 4.4 and 4.5: `1 / max L`. All the averaging weight goes to one random step.

    Args:
        num_blocks: The number of blocks (the paper's b).
        num_steps: The horizon N, among whose steps that one is drawn.
        L: The Lipschitz constant of a block of the gradient.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> print(sbmd.schedules.nonconvex(2, 1000, L=[1.0, 4.0])(0))
        0.25
    """
    problem = _problem(num_blocks, Constants(L=L))
    return RuleSchedule(_nonconvex.nonconvex(problem).rule, as_horizon(num_steps))


def _schedule(
    variant: Callable[..., Method], problem: Problem, num_steps: int | None, distance: float | None
) -> RuleSchedule:
    if num_steps is None:
        return RuleSchedule(variant(problem, rule="anytime", distance=distance).rule, 1)
    return RuleSchedule(variant(problem, distance=distance).rule, as_horizon(num_steps))


class _Described(Geometry):
    """A geometry of which only the constants are known."""

    D: ArrayLike = parameter()
    Q: ArrayLike = parameter()

    def constants(self, shape: Shape) -> GeometryConstants:
        return GeometryConstants(self.D, self.Q, jnp.inf, jnp.inf)


def _problem(num_blocks: int, constants: Constants, D: Any = None, Q: Any = 1.0) -> Problem:
    """A problem with these constants and nothing else, on which a method can tune its rule."""
    num_blocks = as_count("num_blocks", num_blocks)
    require_number("Q", Q, lambda Q: Q >= 1, "one finite number >= 1")
    if D is not None:
        require_positive("D", D)
        if np.shape(D) not in ((), (num_blocks,)):
            raise ValueError(
                f"D has shape {np.shape(D)} for {num_blocks} blocks. Give one value, or one each."
            )
    blocks = Blocks(_Described(np.inf if D is None else D, Q), num_blocks, 1)
    return Problem(blocks, grad=lambda x, batch: x, constants=constants)
