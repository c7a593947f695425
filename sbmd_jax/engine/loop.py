"""The compiled loop: draw a chunk of steps' random numbers at once, then take those steps.

A run's key is split in three: for `init`, for the steps and for the samples. Step k, counted from
0, gets `fold_in(step_key, k)` and the batch `sample(fold_in(sample_key, k))`, so a trajectory does
not depend on how it is cut into chunks.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, num_bytes, put, take
from sbmd_jax._base.threefry import NARROW, with_pure_draws, with_unrolled_keys
from sbmd_jax._base.xla import as_one_kernel, row_major
from sbmd_jax.engine.interface import Driver
from sbmd_jax.kernel.status import DIVERGED, OK
from sbmd_jax.problem.oracles import as_scalar

#: Not a power of two, whose strides would collide in the CPU's cache.
CHUNK = 1040
#: For runs of less than two chunks, which would waste much of what they draw.
SHORT_CHUNK = 104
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


class Stops(NamedTuple):
    """Increasing numbers of steps after which `record` is called with the settled state."""

    steps: jax.Array
    record: Callable[[PyTree], PyTree]


class _Carry(NamedTuple):
    """The state, and with `Stops` the records so far and their number."""

    state: PyTree
    records: PyTree = None
    row: Any = None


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
    return advance_recording(
        driver, state, key, span, None, seeds=seeds, longest=longest, fuse=fuse
    )[0]


def advance_recording(
    driver: Driver,
    state: PyTree,
    key: jax.Array,
    span: Span,
    stops: Stops | None,
    *,
    seeds: jax.Array | None = None,
    longest: int = CHUNK,
    fuse: bool = False,
) -> tuple[PyTree, PyTree]:
    """`advance`, with a row of records for each of the `stops`, which must follow `span.first`.

    A chunk is cut into legs at the stops and where upkeep is due. They share the chunk's draws.
    """
    key, first, count = with_pure_draws(key), span.first, span.count
    batch = None if span.batches is not None else jax.eval_shape(driver.sample, key)
    size = int(np.clip(_CHUNK_BYTES // max(num_bytes(batch), 1), 1, longest))
    if isinstance(count, int):
        size = max(1, min(size, count))
    axes = jax.tree.map(lambda leaf: leaf.ndim if leaf.size <= NARROW else 0, batch)
    # Legs have traced lengths, so a loop that must be differentiable does without them.
    differentiable = isinstance(count, int) and stops is None
    periods = [] if differentiable else driver.periods(state)
    in_legs = bool(periods) or stops is not None
    one_step = driver.advance_in_leg if in_legs else driver.advance

    def steps(state: PyTree, draws: _Draws, lower: chex.Numeric, upper: chex.Numeric) -> PyTree:
        def step(t: jax.Array, state: PyTree) -> PyTree:
            if draws.given is None:
                batch = jax.tree.map(lambda leaf, axis: take(leaf, t, axis), draws.sampled, axes)
            else:
                batch = jax.tree.map(lambda leaf: take(leaf, draws.row + t), draws.given)
            return one_step(state, take(draws.drawn, t), batch)

        return lax.fori_loop(lower, upper, step, state)

    take_steps = functools.partial(as_one_kernel, steps) if fuse else steps

    def chunk(carry: _Carry, begin: chex.Numeric, length: chex.Numeric) -> _Carry:
        each_step = functools.partial(_each_step, key, begin + jnp.arange(size), seeds)
        drawn = each_step(lambda key, k: driver.draw(key, k, carry.state), stream=1, axes=0)
        sampled = None
        if batch is not None:
            sampled = each_step(lambda key, _: driver.sample(key), stream=2, axes=axes)
        if in_legs and fuse:
            sampled = jax.tree.map(row_major, sampled)
        draws = _Draws(drawn, sampled, span.batches, begin - span.offset)
        if not in_legs:
            return _Carry(driver.between_chunks(take_steps(carry.state, draws, 0, length), length))

        def leg(pair: tuple[_Carry, jax.Array]) -> tuple[_Carry, jax.Array]:
            carry, lower = pair
            ahead = [period - (begin + lower) % period for period in periods]
            if stops is not None:
                ahead.append(_next_stop(stops, carry) - (begin + lower))
            upper = lower + jnp.clip(jnp.stack(ahead).min(), 1, length - lower)
            state = take_steps(driver.start_leg(carry.state), draws, lower, upper)
            carry = carry._replace(state=state)
            if stops is not None:
                carry = _recorded(driver, stops, carry, begin + upper)
            return carry, upper

        return lax.while_loop(lambda pair: pair[1] < length, leg, (carry, jnp.zeros((), int)))[0]

    def partial_chunk(index: jax.Array, carry: _Carry) -> _Carry:
        return chunk(carry, first + index * size, jnp.minimum(size, count - index * size))

    carry = _Carry(state) if stops is None else _blank_records(stops, state)
    if not differentiable:
        return lax.fori_loop(0, (count + size - 1) // size, partial_chunk, carry)[:2]
    whole, rest = divmod(int(count), size)
    if whole:
        carry = lax.fori_loop(
            0, whole, lambda n, carry: chunk(carry, first + n * size, size), carry
        )
    return (chunk(carry, first + whole * size, rest) if rest else carry)[:2]


def _blank_records(stops: Stops, state: PyTree) -> _Carry:
    shapes = jax.eval_shape(stops.record, state)
    records = jax.tree.map(lambda x: jnp.zeros((len(stops.steps), *x.shape), x.dtype), shapes)
    return _Carry(state, records, jnp.zeros((), int))


def _next_stop(stops: Stops, carry: _Carry) -> jax.Array:
    steps = jnp.asarray(stops.steps).astype(int)
    return jnp.where(carry.row < len(steps), take(steps, carry.row), jnp.iinfo(steps.dtype).max)


def _recorded(driver: Driver, stops: Stops, carry: _Carry, done: jax.Array) -> _Carry:
    """The carry with one more record, if the next stop is after `done` steps."""
    state, due = driver.settle(carry.state), _next_stop(stops, carry) == done

    def record(records: PyTree) -> PyTree:
        return jax.tree.map(lambda rows, x: put(rows, carry.row, x), records, stops.record(state))

    return _Carry(state, lax.cond(due, record, lambda same: same, carry.records), carry.row + due)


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


def conclude(
    driver: Driver, state: PyTree, *, objective: bool = False
) -> tuple[jax.Array, jax.Array]:
    """The error, or the `objective`, and the status code. A value that is not finite fails."""
    state = driver.settle(state)
    x, code = driver.output(state)
    error = driver.method.problem.value(x) if objective else driver.error(state, x)
    error = as_scalar("A method's error", error)
    return error, jnp.where((code == OK) & ~jnp.isfinite(error), DIVERGED, code)


def warn_of_no_weight(num_steps: int) -> None:
    warnings.warn(
        f"None of the {num_steps:,} steps had any weight in the average, so the output is the last "
        "iterate. Check averaging and stepsize against the number of steps.",
        stacklevel=3,
    )
