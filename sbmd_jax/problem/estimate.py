"""A problem's constants, estimated by sampling its oracle at random points."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, is_traced
from sbmd_jax._base.checks import as_count, as_key, require_number
from sbmd_jax._base.numerics import nonzero
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.constants import Constants
from sbmd_jax.problem.gradients import block_gradient, oracle_gradient
from sbmd_jax.problem.oracles import describe
from sbmd_jax.problem.problem import Problem

_NAMES = ("M", "L", "sigma")
#: The power iteration for L takes this many secants, each this share of the block's reach long.
_SECANTS, _SECANT_LENGTH = 8, 1 / 32


def estimate_constants(
    problem: Problem,
    key: jax.Array,
    *,
    names: Sequence[str] = _NAMES,
    num_points: int = 16,
    num_samples: int = 128,
    radius: float = 1.0,
    x0: PyTree = None,
) -> Constants:
    """Estimate `M`, `L` and `sigma` of each block, as the largest values at random points.

    Sampling can miss the worst point, so the result is marked `estimated`, and bounds from it are
    estimates too. The problem's other constants are carried over. If they declare `light_tails`,
    `M` is the largest gradient norm seen instead of the root mean square.

    Args:
        problem: The problem. Its `sample` function, if any, provides the batches.
        key: Draws the points and the batches.
        names: The constants to estimate. `L` costs the most, and means nothing unless f is smooth.
            It is None if no block shows curvature, and so is `M` if every gradient is zero.
        num_points: The number of points. The first is the start.
        num_samples: The number of batches at each point.
        radius: How far from the start to look, in each unbounded block.
        x0: The start; by default the minimiser of the mirror map.

    Examples:
        >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=2, block_size=1)
        >>> curvature = jnp.array([[1.0], [4.0]])
        >>> problem = sbmd.Problem(blocks, loss=lambda x, batch: (curvature * x**2).sum() / 2)
        >>> constants = sbmd.estimate_constants(problem, jax.random.key(0))
        >>> constants.L.round(2), constants.estimated
        (array([1., 4.]), True)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an instance of Problem, got {problem!r}.")
    if problem.chain is not None:
        raise ValueError(
            "estimate_constants needs independent samples, and this problem has a Chain."
        )
    names = (names,) if isinstance(names, str) else tuple(names)
    if not names or not set(names) <= set(_NAMES):
        raise ValueError(
            f"names must hold some of 'M', 'L' and 'sigma', got {names!r}. Sampling would "
            "overstate mu, which is the unsafe side: give it yourself, such as a ridge's strength."
        )
    num_points = as_count("num_points", num_points)
    num_samples = as_count("num_samples", num_samples, minimum=2)
    require_number("radius", radius, lambda r: r > 0, "a positive number")
    if is_traced(problem, key, x0):
        raise TypeError("estimate_constants checks its results. Call it outside jit and vmap.")
    key, blocks = as_key(key), problem.blocks
    start = blocks.start() if x0 is None else blocks.feasible(x0, "x0")

    count = 1 if problem.sample is None else num_samples
    found = _survey(problem, key, start, radius, frozenset(names), num_points, count)
    values: dict[str, Any] = {}
    for name, table in found.items():
        table = np.asarray(table, np.float64)
        if not np.isfinite(table).all():
            point, block = np.argwhere(~np.isfinite(table))[0]
            raise ValueError(
                f"The gradient of block {block} is not finite at or near sampled point {point} "
                f"(0 is the start), so {name} has no estimate. Check the oracle, or keep to its "
                "domain with a smaller set or radius."
            )
        values[name] = table.max(axis=0) if name == "sigma" else _positive(table.max(axis=0))
    # `_replace` keeps what a model knows beside its constants, such as that f is not convex.
    checked = Constants(**values)
    values = {name: getattr(checked, name) for name in values}
    rms = None if "M" in values else problem.constants.rms
    return problem.constants._replace(**values, rms=rms, estimated=True)


def with_estimated_constants(problem: Problem, key: jax.Array, **options: Any) -> Problem:
    """The problem with those of `M`, `L` and `sigma` that it lacks filled in by sampling.

    Args:
        problem: The problem.
        key: Draws the points and the batches.
        **options: As for `estimate_constants`. Constants listed in `names` are replaced.

    Examples:
        >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=2, block_size=1)
        >>> problem = sbmd.Problem(blocks, loss=lambda x, batch: jnp.abs(x - 0.5).sum())
        >>> problem = sbmd.with_estimated_constants(problem, jax.random.key(0), names="M")
        >>> round(sbmd.nonsmooth(problem).bound(10_000), 4)
        0.0283
    """
    if isinstance(problem, Problem) and "names" not in options:
        options["names"] = [name for name in _NAMES if getattr(problem.constants, name) is None]
        if not options["names"]:
            return problem
    constants = estimate_constants(problem, key, **options)
    return problem._replace(constants=constants)


def _positive(values: np.ndarray) -> np.ndarray | None:
    """Rules divide by M and L, so a block with none takes the least of the others' values."""
    return np.maximum(values, values[values > 0].min()) if values.any() else None


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _survey(
    problem: Problem,
    key: jax.Array,
    start: PyTree,
    radius: Any,
    names: frozenset[str],
    num_points: int,
    num_samples: int,
) -> dict[str, jax.Array]:
    """Each named constant of each block (columns) at each point (rows)."""

    def at_point(number: jax.Array) -> dict[str, jax.Array]:
        place, draws, directions = jax.random.split(jax.random.fold_in(key, number), 3)
        x = _random_point(problem.blocks, place, start, radius, number)
        keys = jax.random.split(draws, num_samples)
        found = _moments(problem, x, keys) if names != {"L"} else {}
        if "L" in names:
            found["L"] = _curvatures(problem, x, keys, directions, radius)
        return {name: found[name] for name in names}

    return lax.map(at_point, jnp.arange(num_points))


def _reach(geometry: Geometry, block: jax.Array, radius: Any) -> tuple[jax.Array, jax.Array]:
    """The diameter of a block's set, or `radius` if it has none; and whether it has one."""
    diameter = jnp.asarray(geometry.constants(block.shape).diameter, block.dtype)
    bounded = jnp.isfinite(diameter)
    return jnp.where(bounded, diameter, jnp.asarray(radius, block.dtype)), bounded


def _towards(geometry: Geometry, block: jax.Array, direction: jax.Array, length: Any) -> jax.Array:
    return geometry.project(block + direction / nonzero(geometry.norm(direction)) * length)


def _random_point(blocks: Blocks, key: jax.Array, start: PyTree, radius: Any, number: Any) -> Any:
    """Point 0 is the start, odd points are far out, and even ones lie on the way to such points."""
    share_key, key = jax.random.split(key)
    share = jnp.where(number % 2 == 1, 1, jax.random.uniform(share_key))

    def move(geometry: Geometry, _: Any, block: jax.Array, key: jax.Array) -> jax.Array:
        reach, bounded = _reach(geometry, block, radius)
        direction = jax.random.normal(key, block.shape, block.dtype)
        far = _towards(geometry, block, direction, jnp.where(bounded, 4 * reach, reach))
        weight = jnp.where(number == 0, 0, share).astype(block.dtype)
        return (1 - weight) * block + weight * far

    stacks = []
    for index, family in enumerate(blocks.families):
        keys = jax.random.split(jax.random.fold_in(key, index), family.count)
        stacks.append(family.map(move, family.stack(start), keys))
    return blocks.assemble(start, stacks)


def _batch(problem: Problem, key: jax.Array) -> PyTree:
    return None if problem.sample is None else problem.sample(key)


def _moments(problem: Problem, x: PyTree, keys: jax.Array) -> dict[str, jax.Array]:
    """M and sigma at `x`. Two passes over the same batches hold one gradient at a time."""
    blocks, count = problem.blocks, len(keys)

    def stacks(key: jax.Array) -> list[jax.Array]:
        return blocks.map_families(
            lambda _, __, g: g, oracle_gradient(problem.oracle, blocks, x, _batch(problem, key))
        )

    def norms(grads: list[jax.Array]) -> jax.Array:
        pairs = zip(blocks.families, grads, strict=True)
        return blocks.in_order([f.map(lambda g, _, v: g.dual_norm(v), s) for f, s in pairs])

    def add(mean: list[jax.Array], key: jax.Array) -> tuple[list[jax.Array], None]:
        return jax.tree.map(lambda m, g: m + g / count, mean, stacks(key)), None

    zeros = blocks.map_families(lambda _, __, block: jnp.zeros_like(block), x)
    mean, _ = lax.scan(add, zeros, keys)

    def sizes(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        grads = stacks(key)
        return norms(grads), norms(jax.tree.map(jnp.subtract, grads, mean))

    def root_mean_square(table: jax.Array, divisor: int) -> jax.Array:
        unit = table.max(axis=0, keepdims=True)  # Squares could overflow or vanish.
        return unit[0] * jnp.sqrt(((table / nonzero(unit)) ** 2).sum(axis=0) / divisor)

    lengths, errors = lax.map(sizes, keys)
    light = problem.constants.light_tails
    return {
        "M": lengths.max(axis=0) if light else root_mean_square(lengths, count),
        "sigma": root_mean_square(errors, max(count - 1, 1)),
    }


def _curvatures(problem: Problem, x: PyTree, keys: jax.Array, key: jax.Array, radius: Any) -> Any:
    """L at `x`: a power iteration on differences of the mean gradient, one block moving at once."""
    blocks, oracle = problem.blocks, problem.oracle
    leaves, cache = jax.tree.leaves(x), oracle.refresh(x)
    batches = jax.vmap(lambda key: _batch(problem, key))(keys)

    def of_block(number: int, j: jax.Array, i: jax.Array) -> jax.Array:
        family = blocks.families[number]
        geometry, own = family.at(j)[0], family.own(leaves)
        value = family.read(own, j)
        length = _reach(geometry, value, radius)[0] * _SECANT_LENGTH

        def gradient(moved: jax.Array) -> jax.Array:
            block = describe(blocks, number, i, moved)
            y = blocks.treedef.unflatten(family.merge(leaves, family.write(own, j, moved)))
            updated = None if cache is None else oracle.update(cache, block, moved - value)

            def one(pair: Any) -> jax.Array:
                return block_gradient(oracle, blocks, number, y, block, pair[1], updated)

            return lax.map(one, (keys, batches), batch_size=32).mean(axis=0)

        def secant(direction: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            # Of the two ends of the secant, a boundary can hold back only one.
            ends = jax.vmap(lambda sign: _towards(geometry, value, sign * direction, length))(
                jnp.array([1, -1], value.dtype)
            )
            ahead, behind = lax.map(gradient, ends)
            change, distance = ahead - behind, geometry.norm(ends[0] - ends[1])
            size = geometry.dual_norm(change)
            steepest = jax.grad(geometry.dual_norm)(change / nonzero(size))
            usable = (size > 0) & jnp.isfinite(steepest).all()
            slope = jnp.where(distance <= length / 64, 0, size / nonzero(distance))
            return jnp.where(usable, steepest, direction), slope

        first = jax.random.normal(jax.random.fold_in(key, i), value.shape, value.dtype)
        return lax.scan(secant, first, length=_SECANTS)[1].max()

    def of_family(number: int) -> jax.Array:
        indices = jnp.arange(blocks.families[number].count), blocks.numbers(number)
        return lax.map(lambda pair: of_block(number, *pair), indices)

    return blocks.in_order([of_family(number) for number in range(len(blocks.families))])
