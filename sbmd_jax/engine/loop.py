"""The compiled loop: draw a chunk of steps' random numbers at once, then take those steps.

A run's key is split in three: for `init`, for the steps and for the samples. Step k, counted from
0, gets `fold_in(step_key, k)` and the batch `sample(fold_in(sample_key, k))`, so a trajectory does
not depend on how it is cut into chunks.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, num_bytes, take
from sbmd_jax._base.threefry import NARROW, with_pure_draws, with_unrolled_keys
from sbmd_jax._base.xla import as_one_kernel
from sbmd_jax.engine.interface import Driver
from sbmd_jax.kernel.status import DIVERGED, OK
from sbmd_jax.problem.oracles import as_scalar

#: Not a power of two, whose strides would collide in the CPU's cache.
CHUNK = 1040
#: The steps drawn at once under vmap, where the seeds already fill the vector lanes.
VECTOR_CHUNK = 32
_CHUNK_BYTES = 2**19


class Span(NamedTuple):
    """Consecutive steps of a run.

    Attributes:
        first: The number of steps taken before them.
        count: How many they are. A Python int makes their loop reverse-differentiable; a traced
            one lets a single program serve every horizon.
        batches: Stacked batches to use instead of sampling.
        offset: The step that the first of `batches` belongs to.
    """

    first: chex.Numeric
    count: chex.Numeric
    batches: PyTree = None
    offset: chex.Numeric = 0


class _Draws(NamedTuple):
    """The inputs of a chunk of steps. `row` is that of its first step in the caller's batches."""

    drawn: jax.Array
    sampled: PyTree
    given: PyTree
    row: chex.Numeric


def start(driver: Driver, key: jax.Array, num_steps: chex.Numeric, x0: PyTree) -> PyTree:
    """The first state of the run with this key."""
    init_key = with_unrolled_keys(lambda key: jax.random.fold_in(key, 0), with_pure_draws(key))
    return driver.init(init_key, num_steps, x0)


def advance(
    driver: Driver,
    state: PyTree,
    key: jax.Array,
    span: Span,
    *,
    seeds: jax.Array | None = None,
    longest: int = CHUNK,
    fuse: bool = False,
) -> PyTree:
    """Take a span of the steps of the run with this key.

    Args:
        driver: The method.
        state: Its state before the span.
        key: The run's key.
        span: The steps.
        seeds: A number for each step to fold into its keys, so that steps can be redrawn singly.
        longest: A limit on the size of a chunk.
        fuse: Whether to ask for one kernel; see `xla.Hinted`.
    """
    key, first, count = with_pure_draws(key), span.first, span.count
    batch = None if span.batches is not None else jax.eval_shape(driver.sample, key)
    size = int(np.clip(_CHUNK_BYTES // max(num_bytes(batch), 1), 1, longest))
    if isinstance(count, int):
        size = max(1, min(size, count))
    axes = jax.tree.map(lambda leaf: leaf.ndim if leaf.size <= NARROW else 0, batch)
    # Legs have traced lengths, so a loop that must be differentiable does without them.
    periods = [] if isinstance(count, int) else driver.periods(state)
    one_step = driver.advance_in_leg if periods else driver.advance

    def steps(state: PyTree, draws: _Draws, lower: chex.Numeric, upper: chex.Numeric) -> PyTree:
        def step(t: jax.Array, state: PyTree) -> PyTree:
            if draws.given is None:
                batch = jax.tree.map(lambda leaf, axis: take(leaf, t, axis), draws.sampled, axes)
            else:
                batch = jax.tree.map(lambda leaf: take(leaf, draws.row + t), draws.given)
            return one_step(state, take(draws.drawn, t), batch)

        return lax.fori_loop(lower, upper, step, state)

    take_steps = functools.partial(as_one_kernel, steps) if fuse else steps

    def chunk(state: PyTree, begin: chex.Numeric, length: chex.Numeric) -> PyTree:
        each_step = functools.partial(_each_step, key, begin + jnp.arange(size), seeds)
        drawn = each_step(lambda key, k: driver.draw(key, k, state), stream=1, axes=0)
        sampled = None
        if batch is not None:
            sampled = each_step(lambda key, _: driver.sample(key), stream=2, axes=axes)
        draws = _Draws(drawn, sampled, span.batches, begin - span.offset)
        if not periods:
            return driver.between_chunks(take_steps(state, draws, 0, length), length)

        def leg(carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
            state, lower = carry
            ahead = jnp.stack([period - (begin + lower) % period for period in periods]).min()
            upper = lower + jnp.clip(ahead, 1, length - lower)
            return take_steps(driver.start_leg(state), draws, lower, upper), upper

        return lax.while_loop(lambda carry: carry[1] < length, leg, (state, jnp.zeros((), int)))[0]

    if not isinstance(count, int):

        def partial(index: jax.Array, state: PyTree) -> PyTree:
            return chunk(state, first + index * size, jnp.minimum(size, count - index * size))

        return lax.fori_loop(0, (count + size - 1) // size, partial, state)
    whole, rest = divmod(count, size)
    if whole:
        state = lax.fori_loop(0, whole, lambda c, s: chunk(s, first + c * size, size), state)
    return chunk(state, first + whole * size, rest) if rest else state


def _each_step(
    key: jax.Array,
    numbers: jax.Array,
    seeds: jax.Array | None,
    function: Callable[[jax.Array, jax.Array], PyTree],
    stream: int,
    axes: PyTree,
) -> PyTree:
    """`function(step's key, step's number)` for a chunk of steps, from one of the run's streams."""

    def draw(key: jax.Array) -> PyTree:
        # Counters beyond 32 bits move on to a fresh pair of streams.
        era = numbers[0] >> 32 if numbers.dtype == jnp.int64 else 0
        base = jax.random.fold_in(key, stream + 2 * era)

        def one(k: jax.Array) -> PyTree:
            key = jax.random.fold_in(base, k)
            return function(key if seeds is None else jax.random.fold_in(key, seeds[k]), k)

        return jax.vmap(one, out_axes=axes)(numbers)

    return with_unrolled_keys(draw, key)


def conclude(driver: Driver, state: PyTree) -> tuple[jax.Array, jax.Array]:
    """The error and the status code of a state. An error that is not finite is a failure."""
    state = driver.settle(state)
    x, code = driver.output(state)
    error = as_scalar("A method's error", driver.error(state, x))
    return error, jnp.where((code == OK) & ~jnp.isfinite(error), DIVERGED, code)


def outcome(
    driver: Driver,
    key: jax.Array,
    num_steps: chex.Numeric,
    x0: PyTree = None,
    *,
    longest: int = CHUNK,
    fuse: bool = False,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The error, the status code, and whether any weight was given out, after a whole run."""
    state = start(driver, key, num_steps, x0)
    state = advance(driver, state, key, Span(0, num_steps), longest=longest, fuse=fuse)
    return *conclude(driver, state), driver.is_weighted(state)


def warn_of_no_weight(num_steps: int) -> None:
    warnings.warn(
        f"None of the {num_steps:,} steps had any weight in the average, so the output is the last "
        "iterate. Check averaging and stepsize against the number of steps.",
        stacklevel=3,
    )
