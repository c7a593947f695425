"""The compiled loop: draw a chunk of steps' random numbers at once, then take those steps."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree, put, take
from sbmd_jax._base.threefry import with_pure_draws, with_unrolled_keys
from sbmd_jax._base.xla import as_fused_loop
from sbmd_jax.engine.draws import CHUNK, Draws, Source
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.rows import screened
from sbmd_jax.kernel.status import DIVERGED, OK
from sbmd_jax.kernel.stepper import Stepper
from sbmd_jax.problem.oracles import as_scalar

#: The steps in a group, and those in one round of its loop, which share some launches.
_GROUP, _UNROLL = 16, 4


class Segment(NamedTuple):
    """Consecutive steps of a run.

    Attributes:
        first: The number of steps taken before them.
        count: How many they are. A Python int makes their loop reverse-differentiable; a traced
            one lets a single program serve every horizon.
        batches: Stacked batches to use instead of sampling.
        offset: The step that the first of `batches` belongs to.
        halt: Bytes that another thread sets to end the loop early, and then discards its result.
    """

    first: chex.Numeric
    count: chex.Numeric
    batches: PyTree = None
    offset: chex.Numeric = 0
    halt: jax.Array | None = None


class Stops(NamedTuple):
    """Increasing numbers of steps after which `record` is called with the committed state.

    With `until`, the loop ends at the first multiple of `every` steps whose state passes that test.
    Its records then come in a pair with that number of steps, which is 0 if no state has passed.
    """

    steps: jax.Array
    record: Callable[[PyTree], PyTree]
    until: Callable[[PyTree], jax.Array] | None = None
    every: chex.Numeric = 1


class _Carry(NamedTuple):
    """The state, and with `Stops` the records so far, their number, and when `until` held."""

    state: PyTree
    records: PyTree = None
    row: Any = None
    ended: Any = None

    def allows(self, more: jax.Array) -> jax.Array:
        """Whether to take the `more` steps that are left, if any are."""
        return more if self.ended is None else more & (self.ended == 0)


def start(stepper: Stepper, key: jax.Array, num_steps: chex.Numeric, x0: PyTree) -> PyTree:
    """The first state of the run with this key."""
    init_key = with_unrolled_keys(lambda key: jax.random.fold_in(key, 0), with_pure_draws(key))
    return stepper.start(init_key, num_steps, x0)


def advance(
    stepper: Stepper,
    state: PyTree,
    key: jax.Array,
    segment: Segment,
    *,
    seeds: jax.Array | None = None,
    longest: int = CHUNK,
    fuse: bool = False,
) -> PyTree:
    """Take a segment of the steps of the run with this key.

    Args:
        stepper: The method.
        state: Its state before the segment.
        key: The run's key.
        segment: The steps.
        seeds: A number for each step to fold into its keys, so that steps can be redrawn singly.
        longest: A limit on the size of a chunk.
        fuse: Whether to ask for a fused loop; see `xla.Hinted`.
    """
    return advance_recording(
        stepper, state, key, segment, None, seeds=seeds, longest=longest, fuse=fuse
    )[0]


def advance_recording(
    stepper: Stepper,
    state: PyTree,
    key: jax.Array,
    segment: Segment,
    stops: Stops | None,
    *,
    seeds: jax.Array | None = None,
    longest: int = CHUNK,
    fuse: bool = False,
    grouped: bool = False,
) -> tuple[PyTree, PyTree]:
    """`advance`, with a row of records for each of the `stops`, which must follow `segment.first`.

    A chunk is cut at the stops and where upkeep is due, and its parts share its draws.
    On an accelerator the steps should be `grouped`; see `in_groups`.
    """
    first, count = segment.first, segment.count
    if isinstance(count, int):
        longest = max(1, min(longest, count))
    source = Source.of(stepper, key, longest, segment.batches is None, seeds)
    size, zero = source.size, jnp.zeros((), int)
    # Such parts have traced lengths, so a differentiable loop does without them.
    differentiable = isinstance(count, int) and stops is None
    periods = [] if differentiable else stepper.periods(state)
    if stops is not None and stops.until is not None:
        periods = [*periods, jnp.asarray(stops.every)]
    is_cut = bool(periods) or stops is not None

    def steps(
        state: PyTree, draws: Draws, begin: chex.Numeric, lower: chex.Numeric, upper: chex.Numeric
    ) -> PyTree:
        def step(t: jax.Array, state: PyTree) -> PyTree:
            if segment.batches is None:
                batch = source.batch_at(draws, t)
            else:
                row = begin - segment.offset + t
                batch = jax.tree.map(lambda rows: take(rows, row), segment.batches)
                state = screened(stepper, state, batch) if isinstance(stepper, Method) else state
            state = stepper.commit(state)
            state = state if is_cut else stepper.refreshed(state)
            drawn = jax.tree.map(lambda rows: take(rows, t), draws.drawn)
            return stepper.propose(state, drawn, batch)

        return (in_groups if grouped else lax.fori_loop)(lower, upper, step, state)

    take_steps = functools.partial(as_fused_loop, steps) if fuse else steps

    def chunk(carry: _Carry, begin: chex.Numeric, length: chex.Numeric) -> _Carry:
        draws = source.chunk(carry.state, begin)
        if not is_cut:
            state = take_steps(carry.state, draws, begin, 0, length)
            return _Carry(recomputed(stepper, state, length))

        def part(pair: tuple[_Carry, jax.Array]) -> tuple[_Carry, jax.Array]:
            carry, lower = pair
            ahead = [period - (begin + lower) % period for period in periods]
            if stops is not None:
                ahead.append(_next_stop(stops, carry) - (begin + lower))
            upper = lower + jnp.clip(jnp.stack(ahead).min(), 1, length - lower)
            state = stepper.upkeep(stepper.commit(carry.state))
            carry = carry._replace(state=take_steps(state, draws, begin, lower, upper))
            if stops is not None:
                carry = _recorded(stepper, stops, carry, begin + upper)
            return carry, upper

        return lax.while_loop(lambda pair: pair[0].allows(pair[1] < length), part, (carry, zero))[0]

    def next_chunk(pair: tuple[_Carry, jax.Array]) -> tuple[_Carry, jax.Array]:
        carry, index = pair
        return chunk(
            carry, first + index * size, jnp.minimum(size, count - index * size)
        ), index + 1

    def goes_on(pair: tuple[_Carry, jax.Array]) -> jax.Array:
        # The byte that is read changes, or the compiler would read it only once.
        halted = False if segment.halt is None else take(segment.halt, pair[1] & 1) != 0
        return pair[0].allows((pair[1] < (count + size - 1) // size) & jnp.logical_not(halted))

    carry = _Carry(state) if stops is None else _blank_records(stops, state)
    if not differentiable:
        state, records, _, ended = lax.while_loop(goes_on, next_chunk, (carry, zero))[0]
        return state, records if ended is None else (records, ended)
    whole, rest = divmod(int(count), size)
    if whole:
        carry = lax.fori_loop(
            0, whole, lambda n, carry: chunk(carry, first + n * size, size), carry
        )
    return (chunk(carry, first + whole * size, rest) if rest else carry)[:2]


def recomputed(stepper: Stepper, state: PyTree, since: chex.Numeric) -> PyTree:
    """The state with the upkeep of its cache, for a loop that left it out in `since` steps."""
    return stepper.recomputed(stepper.commit(state), since) if stepper.periods(state) else state


def in_groups(
    lower: chex.Numeric, upper: chex.Numeric, step: Callable[[Any, Any], Any], carry: PyTree
) -> PyTree:
    """`lax.fori_loop` with traced bounds, as groups of a known length and then the rest.

    Without a known trip count, a GPU waits for the host to test the loop after every step.
    """
    # On a CPU, JAX 0.10 copies whole arrays between unrolled steps, barrier or not.
    unroll = 1 if jax.default_backend() == "cpu" else _UNROLL

    def group(number: jax.Array, carry: PyTree) -> PyTree:
        def one(t: jax.Array, carry: PyTree) -> PyTree:
            # Without the barrier a read may move past the next step's write, and need a copy.
            return lax.optimization_barrier(step(lower + number * _GROUP + t, carry))

        return lax.fori_loop(0, _GROUP, one, carry, unroll=unroll)

    groups = (upper - lower) // _GROUP
    carry = lax.fori_loop(0, groups, group, carry)
    return lax.fori_loop(lower + groups * _GROUP, upper, step, carry)


def _blank_records(stops: Stops, state: PyTree) -> _Carry:
    shapes = jax.eval_shape(stops.record, state)
    records = jax.tree.map(lambda x: jnp.zeros((len(stops.steps), *x.shape), x.dtype), shapes)
    zero = jnp.zeros((), int)
    return _Carry(state, records, zero, None if stops.until is None else zero)


def _next_stop(stops: Stops, carry: _Carry) -> jax.Array:
    steps = jnp.asarray(stops.steps).astype(int)
    return jnp.where(carry.row < len(steps), take(steps, carry.row), jnp.iinfo(steps.dtype).max)


def _recorded(stepper: Stepper, stops: Stops, carry: _Carry, done: jax.Array) -> _Carry:
    """The carry with one more record, if the next stop is after `done` steps."""
    state, due = stepper.commit(carry.state), _next_stop(stops, carry) == done

    def record(records: PyTree) -> PyTree:
        return jax.tree.map(lambda rows, x: put(rows, carry.row, x), records, stops.record(state))

    records, ended = lax.cond(due, record, lambda same: same, carry.records), None
    if stops.until is not None:
        holds = lax.cond(done % stops.every == 0, stops.until, lambda _: False, state)
        ended = jnp.where(holds, done, 0)
    return _Carry(state, records, carry.row + due, ended)


def conclude(
    stepper: Stepper, state: PyTree, *, objective: bool = False
) -> tuple[jax.Array, jax.Array]:
    """The error, or `objective`, and the code of a committed state. If not finite, it fails."""
    x, code = stepper.read(state)
    with stepper.as_stamped():
        error = stepper.method.problem.value(x) if objective else stepper.error_at(state, x)
    error = as_scalar("A method's error", error)
    return error, jnp.where((code == OK) & ~jnp.isfinite(error), DIVERGED, code)


def warn_of_no_weight(num_steps: int) -> None:
    warnings.warn(
        f"None of the {num_steps:,} steps had any weight in the average, so the output is the last "
        "iterate. Check averaging and stepsize against the number of steps.",
        stacklevel=3,
    )
