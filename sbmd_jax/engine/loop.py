"""The compiled loop: draw a chunk of steps' random numbers at once, then take those steps.

A run's key is split in three: for `init`, for the steps and for the samples. Step k, counted from
0, gets `fold_in(step_key, k)` and the batch `sample(fold_in(sample_key, k))`, so a trajectory does
not depend on how it is cut into chunks.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._arrays import PyTree, num_bytes, take
from sbmd_jax._threefry import NARROW, with_unrolled_keys
from sbmd_jax.engine.interface import Driver
from sbmd_jax.engine.xla import as_one_kernel
from sbmd_jax.methods.status import DIVERGED, OK
from sbmd_jax.problem.oracles import as_scalar

#: Not a power of two, whose strides would collide in the CPU's cache.
CHUNK = 1040
#: The steps drawn at once under vmap, where the seeds already fill the vector lanes.
VECTOR_CHUNK = 32
_CHUNK_BYTES = 2**19


def start(driver: Driver, key: jax.Array, num_steps: Any, x0: PyTree) -> PyTree:
    """The first state of the run with this key."""
    return driver.init(
        with_unrolled_keys(lambda key: jax.random.fold_in(key, 0), key), num_steps, x0
    )


def advance(
    driver: Driver,
    state: PyTree,
    key: jax.Array,
    first: Any,
    count: Any,
    batches: PyTree = None,
    offset: Any = 0,
    *,
    seeds: jax.Array | None = None,
    longest: int = CHUNK,
    fuse: bool = False,
) -> PyTree:
    """Take steps `first` to `first + count - 1` of the run with this key.

    Args:
        driver: The method.
        state: Its state after `first` steps.
        key: The run's key.
        first: The number of steps taken so far.
        count: The number to take. A Python int makes the loop reverse-differentiable; a traced
            one lets a single program serve every horizon.
        batches: Stacked batches to use instead of sampling.
        offset: The step that the first of `batches` belongs to.
        seeds: A number for each step to fold into its keys, so that steps can be redrawn singly.
        longest: A limit on the size of a chunk.
        fuse: Whether to ask for one kernel; see `xla.Hinted`.
    """
    one = None if batches is not None else jax.eval_shape(driver.sample, key)
    size = int(np.clip(_CHUNK_BYTES // max(num_bytes(one), 1), 1, longest))
    if isinstance(count, int):
        size = max(1, min(size, count))
    axes = jax.tree.map(lambda leaf: leaf.ndim if leaf.size <= NARROW else 0, one)

    def steps(state: PyTree, inputs: Any, row: Any, length: Any) -> PyTree:
        def step(t: jax.Array, state: PyTree) -> PyTree:
            drawn, sampled, given = inputs
            if given is None:
                batch = jax.tree.map(lambda leaf, axis: take(leaf, t, axis), sampled, axes)
            else:
                batch = jax.tree.map(lambda leaf: take(leaf, row + t), given)
            return driver.advance(state, take(drawn, t), batch)

        return lax.fori_loop(0, length, step, state)

    def chunk(state: PyTree, begin: Any, length: Any) -> PyTree:
        where = key, begin + jnp.arange(size), seeds
        drawn = _each_step(lambda key, k: driver.draw(key, k, state), 1, 0, *where)
        sampled = None
        if one is not None:
            sampled = _each_step(lambda key, _: driver.sample(key), 2, axes, *where)
        arguments = (state, (drawn, sampled, batches), begin - offset, length)
        state = as_one_kernel(steps, *arguments) if fuse else steps(*arguments)
        return driver.between_chunks(state, length)

    if not isinstance(count, int):

        def partial(index: jax.Array, state: PyTree) -> PyTree:
            return chunk(state, first + index * size, jnp.minimum(size, count - index * size))

        return lax.fori_loop(0, (count + size - 1) // size, partial, state)
    whole, rest = divmod(count, size)
    if whole:
        state = lax.fori_loop(0, whole, lambda c, s: chunk(s, first + c * size, size), state)
    return chunk(state, first + whole * size, rest) if rest else state


def _each_step(
    function: Any, stream: int, axes: Any, key: jax.Array, numbers: jax.Array, seeds: Any
) -> Any:
    """`function(step's key, step's number)` for a chunk of steps, from one of the run's streams."""

    def draw(key: jax.Array) -> Any:
        # Counters beyond 32 bits move on to a fresh pair of streams.
        era = numbers[0] >> 32 if numbers.dtype == jnp.int64 else 0
        base = jax.random.fold_in(key, stream + 2 * era)

        def one(k: jax.Array) -> Any:
            key = jax.random.fold_in(base, k)
            return function(key if seeds is None else jax.random.fold_in(key, seeds[k]), k)

        return jax.vmap(one, out_axes=axes)(numbers)

    return with_unrolled_keys(draw, key)


def outcome(
    driver: Driver, key: jax.Array, num_steps: Any, x0: PyTree = None, **options: Any
) -> tuple[jax.Array, jax.Array]:
    """The error and the status code at the end of a whole run. `options` go to `advance`."""
    state = start(driver, key, num_steps, x0)
    return conclude(driver, advance(driver, state, key, 0, num_steps, **options))


def conclude(driver: Driver, state: PyTree) -> tuple[jax.Array, jax.Array]:
    """The error and the status code of a state. An error that is not finite is a failure."""
    state = driver.settle(state)
    x, code = driver.output(state)
    error = as_scalar("A method's error", driver.error(state, x))
    return error, jnp.where((code == OK) & ~jnp.isfinite(error), DIVERGED, code)
