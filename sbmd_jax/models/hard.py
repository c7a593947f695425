"""Problems on which the bounds are nearly attained, so that no better ones are to be had."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbmd_jax._base.arrays import take
from sbmd_jax._base.checks import as_count, require_number, require_option
from sbmd_jax.geometry import Ball, Box, Euclidean
from sbmd_jax.models.noise import AddedNoise
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.constants import Constants
from sbmd_jax.problem.problem import Problem

_NOISES = ("coin", "gaussian", "heavy")
#: The L of a linear function. Any positive number holds, and this one never limits a step.
_FLAT = 1e-9
#: The size of the bowl's noise: enough to hide its slope, which is at most 1.
_BOWL_NOISE = 3.0
#: The valley's corner is rounded over this share of the way from the start to the floor.
_CORNER = 1 / 20


def ramp(
    variant: str = "nonsmooth", *, num_blocks: int = 10, slope: float = 0.1, noise: str = "coin"
) -> Problem:
    """`slope * sum(x + 1)` on `[-1, 1]`, with one entry a block and noise of size 1.

    The slope is so gentle that a run of bad luck keeps the iterate from the foot of the ramp.

    Args:
        variant: The method that it is hard for. For `"nonsmooth"` a gradient is 1 or -1, with
            the mean `slope`. For `"composite"` it is `slope` plus or minus 1.
        num_blocks: The number of blocks.
        slope: At most 1. For N steps, the hardest is near `3.5 sqrt(num_blocks / N)`.
        noise: `"coin"`, as above, or else `"gaussian"` or `"heavy"`: the noise of `synthetic`
            with variance 1, added to the slope.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> round(sbmd.nonsmooth(sbmd.models.ramp(num_blocks=1)).bound(10_000), 6)
        0.01
    """
    require_option("variant", variant, ("nonsmooth", "composite"))
    return _on_box(
        slope=_as_slope(slope),
        curvature=0.0,
        num_blocks=num_blocks,
        noise=_scalar_noise(noise, 1.0),
        signs=variant == "nonsmooth" and noise == "coin",
    )


def bowl(variant: str = "strongly_convex", *, num_blocks: int = 10, noise: str = "coin") -> Problem:
    """`|x|^2 / 2` on `[-1, 1]`, with one entry a block and noise of size 3.

    A run starts at the solution, so all of its error comes from the noise.

    Args:
        variant: The method that it is hard for. For `"strongly_convex"` a gradient is 3 or -3,
            with the mean `x_i`. For `"strongly_convex_composite"` it is `x_i` plus or minus 3.
        num_blocks: The number of blocks.
        noise: `"coin"`, as above, or else `"gaussian"` or `"heavy"`: the noise of `synthetic`
            with variance 9, added to `x_i`.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> round(sbmd.strongly_convex(sbmd.models.bowl(num_blocks=1)).bound(999), 6)
        0.018
    """
    require_option("variant", variant, ("strongly_convex", "strongly_convex_composite"))
    return _on_box(
        slope=0.0,
        curvature=1.0,
        num_blocks=num_blocks,
        noise=_scalar_noise(noise, _BOWL_NOISE),
        signs=variant == "strongly_convex" and noise == "coin",
    )


def wait(*, num_blocks: int = 10) -> Problem:
    """`2 - x_1` on `[0, 2]`, with one entry a block and no noise. It is hard for `composite`.

    The first visit to the first block solves it. If that is step n, which is geometric with the
    mean `num_blocks`, the error after N steps is exactly `2 min(n - 1, N) / N`.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> round(sbmd.composite(sbmd.models.wait(num_blocks=11)).bound(1000), 6)
        0.02
    """
    num_blocks = as_count("num_blocks", num_blocks)
    first = np.arange(num_blocks) == 0
    return Problem(
        Blocks(Box(0.0, 2.0), num_blocks, 1),
        block_grad=_wait_grad,
        objective=_wait_value,
        optimum=0.0,
        solution=2.0 * first[:, None],
        constants=Constants(M=1.0, L=_FLAT, H=1.0, light_tails=True),
    )


def valley(*, num_blocks: int = 10, slope: float = 0.05, noise: str = "coin") -> Problem:
    """`slope * max(sum(x + 1), 0)` with a rounded corner, on the whole space.

    It has one entry a block, and is hard for `nonsmooth` and `composite` without a bounded set.

    Args:
        num_blocks: The number of blocks.
        slope: At most 1. For N steps, the hardest is a little above `sqrt(num_blocks / N)`.
        noise: What is added to the gradient, with variance 1: `"coin"` (1 or -1), or the
            `"gaussian"` or `"heavy"` noise of `synthetic`.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> problem = sbmd.models.valley(num_blocks=20, slope=0.5)
        >>> float(problem.error(problem.blocks.start()))
        9.75
    """
    num_blocks = as_count("num_blocks", num_blocks)
    slope = _as_slope(slope)
    added = _scalar_noise(noise, 1.0)
    return Problem(
        Blocks(Euclidean(), num_blocks, 1),
        block_grad=Partial(_valley_grad, slope),
        sample=Partial(AddedNoise.draw, added),
        objective=Partial(_valley_value, slope),
        optimum=0.0,
        solution=np.full((num_blocks, 1), -1.0),
        constants=added.constants(slope, L=slope / (_CORNER * num_blocks), H=slope),
    )


def staircase(
    variant: str = "nonsmooth", *, num_blocks: int = 10, block_size: int = 110
) -> Problem:
    """The sum of each block's largest entry, on balls, with exact subgradients.

    A visit lowers one entry, so a block gains nothing until it has had `block_size` visits. With
    one block of N entries, the error of `nonsmooth` after N steps equals its bound.

    Args:
        variant: The method that it is hard for. `"nonsmooth"` has unit balls.
            `"strongly_convex"` adds `|x|^2 / 2`, on balls of radius `1.5 / sqrt(block_size)`.
        num_blocks: The number of blocks.
        block_size: For N steps, the hardest is a little above `N / num_blocks`.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> method = sbmd.nonsmooth(sbmd.models.staircase(num_blocks=1, block_size=64))
        >>> state = sbmd.run(method, jax.random.key(0), 64).state
        >>> round(float(method.error(state)), 6), round(method.bound(64), 6)
        (0.125, 0.125)
    """
    require_option("variant", variant, ("nonsmooth", "strongly_convex"))
    num_blocks = as_count("num_blocks", num_blocks)
    size = as_count("block_size", block_size)
    mu = float(variant == "strongly_convex")
    radius = 1.5 / size**0.5 if mu else 1.0
    entry = -1 / size if mu else -(size**-0.5)  # of the solution
    return Problem(
        Blocks(Ball(radius), num_blocks, size),
        block_grad=Partial(_staircase_grad, mu),
        objective=Partial(_staircase_value, mu),
        optimum=num_blocks * (entry + mu * size * entry**2 / 2),
        solution=np.full((num_blocks, size), entry),
        constants=Constants(M=1 + mu * radius, mu=mu or None, light_tails=True),
    )


def _as_slope(slope: float) -> float:
    require_number("slope", slope, lambda v: (v > 0) & (v <= 1), "one number in (0, 1]")
    return float(slope)


def _scalar_noise(law: str, scale: float) -> AddedNoise:
    require_option("noise", law, _NOISES)
    return AddedNoise(scale, 1, law)


def _on_box(
    slope: float, curvature: float, num_blocks: int, noise: AddedNoise, signs: bool
) -> Problem:
    """The ramp or the bowl. With `signs`, the whole gradient has the size of the noise."""
    num_blocks = as_count("num_blocks", num_blocks)
    steepest = slope + curvature
    known: dict[str, Any] = {"L": curvature or _FLAT, "mu": curvature or None, "H": steepest}
    if signs:
        block_grad = Partial(_signed_grad, slope, curvature, noise.scale)
        sample = Partial(_threshold)
        constants = Constants(M=noise.scale, sigma=noise.scale, light_tails=True, **known)
    else:
        block_grad = Partial(_noisy_grad, slope, curvature)
        sample = Partial(AddedNoise.draw, noise)
        constants = noise.constants(steepest, **known)
    return Problem(
        Blocks(Box(-1.0, 1.0), num_blocks, 1),
        block_grad=block_grad,
        sample=sample,
        objective=Partial(_box_value, slope, curvature),
        optimum=0.0,
        solution=np.full((num_blocks, 1), 0.0 if curvature else -1.0),
        constants=constants._replace(separable=True),
    )


def _box_value(slope: float, curvature: float, x: jax.Array) -> jax.Array:
    return jnp.sum(slope * (x + 1) + curvature * x**2 / 2)


def _noisy_grad(
    slope: float, curvature: float, x: jax.Array, i: Any, batch: jax.Array
) -> jax.Array:
    return slope + curvature * take(x, i) + batch


def _threshold(key: jax.Array) -> jax.Array:
    return jax.random.uniform(key, (1,), minval=-1.0, maxval=1.0)


def _signed_grad(
    slope: float, curvature: float, size: float, x: jax.Array, i: Any, threshold: jax.Array
) -> jax.Array:
    """Plus or minus `size`, with the odds that make its mean the gradient."""
    return jnp.where(size * threshold < slope + curvature * take(x, i), size, -size)


def _wait_value(x: jax.Array) -> jax.Array:
    return 2 - x[0, 0]


def _wait_grad(x: jax.Array, i: Any, batch: None) -> jax.Array:
    return jnp.where(i == 0, -1, jnp.zeros(1, x.dtype))


def _valley_value(slope: float, x: jax.Array) -> jax.Array:
    height = jnp.sum(x + 1)
    width = _CORNER * len(x)
    rounded = jnp.clip(height, 0, width)
    return slope * rounded * (height - rounded / 2) / width


def _valley_grad(slope: float, x: jax.Array, i: Any, batch: jax.Array) -> jax.Array:
    return slope * jnp.clip(jnp.sum(x + 1) / (_CORNER * len(x)), 0, 1) + batch


def _staircase_value(mu: float, x: jax.Array) -> jax.Array:
    return x.max(axis=1).sum() + mu * jnp.sum(x**2) / 2


def _staircase_grad(mu: float, x: jax.Array, i: Any, batch: None) -> jax.Array:
    block = take(x, i)
    return jax.nn.one_hot(block.argmax(), len(block), dtype=x.dtype) + mu * block
