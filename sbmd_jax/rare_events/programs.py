"""The compiled programs that start, move and read a *tile*: the stacked states of many particles.

A particle's random numbers depend only on the tile's key, the step and its place in the tile.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from sbmd_jax._base import variates
from sbmd_jax._base.arrays import PyTree, num_bytes, put, take
from sbmd_jax._base.checks import member
from sbmd_jax._base.threefry import NARROW, with_unrolled_keys
from sbmd_jax._base.xla import Hinted, as_fused_loop
from sbmd_jax.engine import loop
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.status import OK
from sbmd_jax.kernel.stepper import Stepper
from sbmd_jax.rare_events.forecast import Forecast
from sbmd_jax.rare_events.widening import Widener, WideSteps

#: The most steps in one call, and the most memory for one particle's batches in it.
_CHUNK = 50
_CHUNK_BYTES = 2**11
#: An objective may hold a number for each row of its data, so only this many are computed at once.
_ERRORS_AT_ONCE = 64
#: The fields of states that hold the sums behind an average, and add nothing to the output.
_AVERAGES = ("share", "mean")


class Chunk(NamedTuple):
    """One call's work on a tile.

    Attributes:
        first: The number of steps taken so far.
        count: The number to take, at most `chunk_size`.
        parents: The place in the tile of the state that each particle starts from.
        wide: The particles' wide steps.
    """

    first: Any
    count: Any
    parents: Any
    wide: WideSteps


def chunk_size(batch: PyTree) -> int:
    return int(np.clip(_CHUNK_BYTES // max(num_bytes(batch), 1), 1, _CHUNK))


@functools.partial(jax.jit, static_argnames="count")
def start(stepper: Stepper, key: jax.Array, num_steps: Any, x0: PyTree, count: int) -> PyTree:
    """The first states of `count` particles."""
    states = jax.vmap(lambda key: stepper.start(key, num_steps, x0))(jax.random.split(key, count))
    # A weak type would turn strong in the first step, and everything would compile again.
    return jax.tree.map(_strongly_typed, states)


def _strongly_typed(leaf: jax.Array) -> jax.Array:
    return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf


def _step(stepper: Stepper, state: PyTree, drawn: jax.Array, batch: PyTree) -> PyTree:
    """A step that leaves the upkeep of a cache to the end of its chunk."""
    return stepper.propose(stepper.refreshed(stepper.commit(state)), drawn, batch)


def steps_draw(stepper: Stepper, key: jax.Array, x0: PyTree) -> bool:
    """Whether a step makes noise of its own, beside its batch."""

    def step(key: jax.Array) -> Any:
        state = stepper.start(key, jnp.ones((), int), x0)
        return state, stepper.draw(key, jnp.zeros((), int), state), stepper.sample(key)

    return variates.draws_floats(functools.partial(_step, stepper), *jax.eval_shape(step, key))


@Hinted
def advance(
    stepper: Stepper, widener: Widener, key: jax.Array, states: PyTree, chunk: Chunk, fuse: bool
) -> tuple[PyTree, jax.Array]:
    """The states after a chunk of steps, and each particle's sum of `Widener.density_ratio`."""
    states = jax.tree.map(lambda leaf: leaf[chunk.parents], states)
    if fuse:
        states, ratios = _in_turn(stepper, widener, key, states, chunk)
    else:
        states, ratios = _side_by_side(stepper, widener, key, states, chunk)
    return jax.vmap(lambda state: loop.recomputed(stepper, state, chunk.count))(states), ratios


def _draw(
    stepper: Stepper, widener: Widener, key: jax.Array, states: PyTree, chunk: Chunk, step: Any
) -> tuple[Any, jax.Array]:
    """The inputs of one step of all particles, and their density ratios."""

    def apart(function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)` in a branch that is always taken, which XLA cannot fuse across.

        On a CPU it would else hash the keys anew for each use, and one particle at a time.
        """
        if jax.default_backend() != "cpu":
            return function(*arguments)
        like = jax.eval_shape(function, *arguments)
        return lax.cond(
            step >= 0, function, lambda *_: jax.tree.map(jnp.zeros_like, like), *arguments
        )

    def draw(key: jax.Array) -> tuple[Any, jax.Array]:
        def for_each(function: Callable[..., Any], key: jax.Array, rows: Any, axis: int) -> Any:
            # `split` would put a key's words side by side, which does not suit the vector lanes.
            shape = (*jax.random.key_data(key).shape, len(chunk.parents))
            words = apart(lambda: jax.random.bits(key, shape, jnp.uint32))

            def one(words: jax.Array, row: PyTree) -> Any:
                return function(jax.random.wrap_key_data(words, impl=jax.random.key_impl(key)), row)

            return apart(lambda: jax.vmap(one, (1, axis))(words, rows))

        keys = apart(lambda: jax.random.split(jax.random.fold_in(key, step), 3))
        drawn = for_each(lambda key, state: stepper.draw(key, step, state), keys[0], states, 0)
        z = apart(widener.draw, keys[1], step, chunk.wide)
        batches = for_each(functools.partial(widener.batch, stepper.sample), keys[2], z, 1)
        return (drawn, batches), widener.density_ratio(z)

    return with_unrolled_keys(draw, key)


def _side_by_side(
    stepper: Stepper, widener: Widener, key: jax.Array, states: PyTree, chunk: Chunk
) -> tuple[PyTree, jax.Array]:
    """Each step of all particles at once, under `vmap`."""

    def step(t: jax.Array, carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        inputs, ratios = _draw(stepper, widener, key, states, chunk, chunk.first + t)
        return jax.vmap(functools.partial(_step, stepper))(carry[0], *inputs), carry[1] + ratios

    repeat = lax.fori_loop if jax.default_backend() == "cpu" else loop.in_groups
    return repeat(0, chunk.count, step, (states, jnp.zeros(len(chunk.parents))))


def _in_turn(
    stepper: Stepper, widener: Widener, key: jax.Array, states: PyTree, chunk: Chunk
) -> tuple[PyTree, jax.Array]:
    """All the draws in the CPU's vector lanes, then one particle after another in one kernel."""
    size, num_particles = chunk_size(jax.eval_shape(stepper.sample, key)), len(chunk.parents)
    draw = functools.partial(_draw, stepper, widener, key, states, chunk)
    like = jax.eval_shape(draw, chunk.first)[0]
    # Small draws are stored with the particles last, which is how the lanes make them.
    axes = jax.tree.map(lambda x: x.ndim - 1 if x.size <= NARROW * num_particles else 0, like)

    def empty(leaf: Any, axis: int) -> jax.Array:
        one = jnp.moveaxis(jnp.zeros(leaf.shape, leaf.dtype), 0, axis)
        return jnp.broadcast_to(one, (size, *one.shape))

    def store(t: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        inputs, ratios = draw(chunk.first + t)
        inputs = jax.tree.map(lambda leaf, axis: jnp.moveaxis(leaf, 0, axis), inputs, axes)
        stored = jax.tree.map(lambda rows, row: put(rows, t, row), carry[0], inputs)
        return stored, carry[1] + ratios

    def steps(states: PyTree, stored: Any, count: jax.Array) -> PyTree:
        def particle(place: jax.Array, states: PyTree) -> PyTree:
            def step(t: jax.Array, state: PyTree) -> PyTree:
                inputs = jax.tree.map(lambda rows, axis: _entry(rows, t, place, axis), stored, axes)
                return _step(stepper, state, *inputs)

            state = lax.fori_loop(0, count, step, jax.tree.map(lambda x: take(x, place), states))
            return jax.tree.map(lambda rows, row: put(rows, place, row), states, state)

        return lax.fori_loop(0, num_particles, particle, states)

    nothing = (jax.tree.map(empty, like, axes), jnp.zeros(num_particles))
    stored, ratios = lax.fori_loop(0, chunk.count, store, nothing)
    return as_fused_loop(steps, states, stored, chunk.count), ratios


def _entry(rows: jax.Array, t: jax.Array, place: jax.Array, axis: int) -> jax.Array:
    """`take(rows[t], place, axis)` as one slice."""
    starts, sizes = [jnp.zeros_like(t)] * rows.ndim, list(rows.shape)
    starts[0], starts[axis + 1] = t, place.astype(t.dtype)
    sizes[0] = sizes[axis + 1] = 1
    entry = lax.dynamic_slice(rows, starts, sizes, allow_negative_indices=False)
    return lax.squeeze(entry, (0, axis + 1))


@jax.jit
def observe(stepper: Stepper, states: PyTree) -> jax.Array:
    """The features of `Forecast`, as particles x features x coordinates; NaN for a failed run.

    They are the output, the iterate, and every other part of the state that is shaped like the
    output, such as a momentum.
    """

    def one(state: PyTree) -> jax.Array:
        state = stepper.commit(state)
        output, code = stepper.read(state)
        iterate = state.stale if isinstance(stepper, Method) else _iterate(stepper, state)
        points = [output, iterate if _alike(iterate, output) else output]
        for path, part in jax.tree.leaves_with_path(state, lambda part: _alike(part, output)):
            is_known = any(getattr(entry, "name", None) in _AVERAGES for entry in path)
            if _alike(part, output) and not is_known and not any(_same(part, p) for p in points):
                points.append(part)
        features = jnp.stack([ravel_pytree(point)[0].astype(float) for point in points])
        return jnp.where(code == OK, features, jnp.nan)

    return jax.vmap(one)(states)


def _iterate(stepper: Stepper, state: PyTree) -> PyTree:
    with stepper.as_stamped():
        return member(stepper.method, "iterate", stepper.method.output)(state)


def _alike(part: PyTree, output: PyTree) -> bool:
    structure: Any = jax.tree.structure(output)
    if structure != jax.tree.structure(part):
        return False
    pairs = zip(jax.tree.leaves(part), jax.tree.leaves(output), strict=True)
    return all(jnp.shape(a) == jnp.shape(b) and jax.typeof(a).dtype == b.dtype for a, b in pairs)


def _same(part: PyTree, point: PyTree) -> bool:
    return all(a is b for a, b in zip(jax.tree.leaves(part), jax.tree.leaves(point), strict=True))


@functools.partial(jax.jit, static_argnames="by_problem")
def judge(
    stepper: Stepper, states: PyTree, forecast: Forecast, by_problem: bool
) -> tuple[jax.Array, jax.Array]:
    """The error of each particle's forecast, and the distance of its iterate from the usual one.

    With `by_problem` the error is the problem's, for a method that gives only that of a state.
    """

    def one(state: PyTree, point: jax.Array) -> jax.Array:
        state = stepper.commit(state)
        flat, unravel = ravel_pytree(stepper.read(state)[0])
        x = unravel(point.astype(flat.dtype))
        with stepper.as_stamped():
            error = stepper.method.problem.error(x) if by_problem else stepper.error_at(state, x)
        return jnp.where(jnp.isfinite(point).all(), jnp.reshape(error, ()), jnp.inf)

    features = observe(stepper, states)
    return _in_groups(one, states, forecast.output(features)), forecast.distance(features)


@jax.jit
def conclude(stepper: Stepper, states: PyTree) -> tuple[jax.Array, jax.Array]:
    """The errors and the status codes of finished runs."""
    return _in_groups(lambda state: loop.conclude(stepper, stepper.commit(state)), states)


def _in_groups(function: Callable[..., Any], *stacks: PyTree) -> Any:
    count = len(jax.tree.leaves(stacks)[0])
    size = max(n for n in range(1, _ERRORS_AT_ONCE + 1) if count % n == 0)
    return lax.map(lambda rows: function(*rows), stacks, batch_size=size)
