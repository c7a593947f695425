"""The compiled programs that start and move a *tile*: many particles, stacked.

A particle's random numbers depend only on the step and on the *streams* of its place in the tile:
the words of two keys, for the steps and for the samples.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base import variates
from sbmd_jax._base.arrays import PyTree, num_bytes, put, take
from sbmd_jax._base.threefry import NARROW, with_unrolled_keys
from sbmd_jax._base.xla import Hinted, as_fused_loop
from sbmd_jax.engine import loop
from sbmd_jax.engine.job import Job
from sbmd_jax.kernel.stepper import Stepper
from sbmd_jax.rare_events.widening import Widener, WideSteps, sampler_of

#: The most steps in one call, and the most memory for one particle's batches in it.
_CHUNK = 50
_CHUNK_BYTES = 2**11


class Particle(NamedTuple):
    """A run's state, and the words of its key if each run has a method or a start of its own."""

    state: PyTree
    seed: jax.Array | None

    def instance(self, job: Job) -> tuple[Stepper, PyTree]:
        """Its method and its start."""
        if self.seed is not None:
            return job.instance(key_of(self.seed))
        assert job.stepper is not None
        return job.stepper, job.x0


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


def key_of(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def fresh_words(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """The words of so many keys. JAX would take a second to compile its own splits."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


@jax.jit
def start(job: Job, seeds: jax.Array, num_steps: Any) -> Particle:
    """A particle before its first step, for the words of each key."""

    def one(seed: jax.Array) -> Particle:
        stepper, x0 = job.instance(key_of(seed))
        state = stepper.commit(loop.start(stepper, key_of(seed), num_steps, x0))
        return Particle(state, seed if job.is_random else None)

    # A weak type would turn strong in the first step, and everything would compile again.
    return jax.tree.map(_strongly_typed, jax.vmap(one)(seeds))


def _strongly_typed(leaf: jax.Array) -> jax.Array:
    return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf


def draw(
    job: Job, widener: Widener, particle: Particle, streams: jax.Array, wide: WideSteps, k: Any
) -> tuple[Any, jax.Array]:
    """The inputs of a particle's step after `k` steps, and their density ratio."""
    stepper, _ = particle.instance(job)

    def from_stream(number: int, function: Callable[[jax.Array], Any]) -> Any:
        stream = key_of(streams[number])
        return with_unrolled_keys(lambda key: function(jax.random.fold_in(key, k)), stream)

    drawn = from_stream(0, lambda key: stepper.draw(key, k, particle.state))
    batch, ratio = from_stream(1, lambda key: widener.batch(sampler_of(stepper), key, k, wide))
    return (drawn, batch), ratio


def step(stepper: Stepper, state: PyTree, drawn: PyTree, batch: PyTree) -> PyTree:
    """A step that leaves the upkeep of a cache to the end of its chunk."""
    return stepper.propose(stepper.refreshed(stepper.commit(state)), drawn, batch)


def settled(job: Job, particles: Particle, count: Any) -> Particle:
    """The particles at the end of a chunk of `count` steps, committed and with that upkeep."""

    def one(particle: Particle) -> Particle:
        stepper, _ = particle.instance(job)
        state = stepper.commit(particle.state)
        return particle._replace(state=loop.recomputed(stepper, state, count))

    return jax.vmap(one)(particles)


def steps_draw(stepper: Stepper, key: jax.Array, x0: PyTree) -> bool:
    """Whether a step makes noise of its own, beside its batch."""

    def inputs(key: jax.Array) -> Any:
        state = stepper.start(key, jnp.ones((), int), x0)
        return state, stepper.draw(key, jnp.zeros((), int), state), stepper.sample(key)

    return variates.draws_floats(functools.partial(step, stepper), *jax.eval_shape(inputs, key))


@Hinted
def advance(
    job: Job, widener: Widener, streams: jax.Array, particles: Particle, chunk: Chunk, fuse: bool
) -> tuple[Particle, jax.Array]:
    """The particles after a chunk of steps, and each one's sum of density ratios."""
    particles = jax.tree.map(lambda leaf: leaf[chunk.parents], particles)

    def draw_all(t: jax.Array) -> tuple[Any, jax.Array]:
        each = jax.vmap(functools.partial(draw, job, widener, k=chunk.first + t))
        return each(particles, streams, chunk.wide)

    take_steps = _in_turn if fuse else _side_by_side
    states, ratios = take_steps(job, particles, draw_all, chunk)
    return settled(job, particles._replace(state=states), chunk.count), ratios


def _side_by_side(
    job: Job, particles: Particle, draw_all: Callable[[jax.Array], Any], chunk: Chunk
) -> tuple[PyTree, jax.Array]:
    """Each step of all particles at once, under `vmap`."""

    def one(particle: Particle, state: PyTree, inputs: Any) -> PyTree:
        return step(particle.instance(job)[0], state, *inputs)

    def step_all(t: jax.Array, carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        inputs, ratios = draw_all(t)
        return jax.vmap(one)(particles, carry[0], inputs), carry[1] + ratios

    repeat = lax.fori_loop if jax.default_backend() == "cpu" else loop.in_groups
    return repeat(0, chunk.count, step_all, (particles.state, jnp.zeros(len(chunk.parents))))


def _in_turn(
    job: Job, particles: Particle, draw_all: Callable[[jax.Array], Any], chunk: Chunk
) -> tuple[PyTree, jax.Array]:
    """All the draws in the CPU's vectors, then one particle after another in one kernel."""
    num_particles, like = len(chunk.parents), jax.eval_shape(draw_all, chunk.first)[0]
    size = chunk_size(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), like[1]))
    # Small draws are stored with the particles last, which is how the vectors make them.
    axes = jax.tree.map(lambda x: x.ndim - 1 if x.size <= NARROW * num_particles else 0, like)

    def empty(leaf: Any, axis: int) -> jax.Array:
        one = jnp.moveaxis(jnp.zeros(leaf.shape, leaf.dtype), 0, axis)
        return jnp.broadcast_to(one, (size, *one.shape))

    def store(t: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        inputs, ratios = draw_all(t)
        inputs = jax.tree.map(lambda leaf, axis: jnp.moveaxis(leaf, 0, axis), inputs, axes)
        stored = jax.tree.map(lambda rows, row: put(rows, t, row), carry[0], inputs)
        return stored, carry[1] + ratios

    def steps(states: PyTree, stored: Any, count: jax.Array) -> PyTree:
        def move(place: jax.Array, states: PyTree) -> PyTree:
            particle = jax.tree.map(lambda x: take(x, place), particles._replace(state=states))
            stepper, _ = particle.instance(job)

            def one(t: jax.Array, state: PyTree) -> PyTree:
                inputs = jax.tree.map(lambda rows, axis: _entry(rows, t, place, axis), stored, axes)
                return step(stepper, state, *inputs)

            state = lax.fori_loop(0, count, one, particle.state)
            return jax.tree.map(lambda rows, row: put(rows, place, row), states, state)

        return lax.fori_loop(0, num_particles, move, states)

    nothing = (jax.tree.map(empty, like, axes), jnp.zeros(num_particles))
    stored, ratios = lax.fori_loop(0, chunk.count, store, nothing)
    return as_fused_loop(steps, particles.state, stored, chunk.count), ratios


def _entry(rows: jax.Array, t: jax.Array, place: jax.Array, axis: int) -> jax.Array:
    """`take(rows[t], place, axis)` as one slice."""
    starts, sizes = [jnp.zeros_like(t)] * rows.ndim, list(rows.shape)
    starts[0], starts[axis + 1] = t, place.astype(t.dtype)
    sizes[0] = sizes[axis + 1] = 1
    entry = lax.dynamic_slice(rows, starts, sizes, allow_negative_indices=False)
    return lax.squeeze(entry, (0, axis + 1))
