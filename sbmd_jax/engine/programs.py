"""The compiled programs that run many seeds: side by side, or one after another."""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree, put, take
from sbmd_jax._base.threefry import with_pure_draws
from sbmd_jax._base.xla import Hinted, as_fused_loop, require_small
from sbmd_jax.engine import loop
from sbmd_jax.engine.draws import VECTOR_CHUNK, seed_key
from sbmd_jax.engine.job import Job, Outcome
from sbmd_jax.engine.settings import Settings


@jax.jit
def footprint(settings: Settings, key: jax.Array) -> tuple[PyTree, PyTree]:
    """A state and a batch, for their shapes."""

    def one(job: Job) -> tuple[PyTree, PyTree]:
        stepper, x0 = job.instance(key)
        state = loop.start(stepper, key, jnp.ones((), int), x0)
        return jax.tree.map(jnp.asarray, (state, stepper.sample(key)))

    return settings.map(one)


@jax.jit
def side_by_side(
    settings: Settings,
    key: jax.Array,
    seeds: jax.Array,
    num_steps: chex.Numeric,
    stops: jax.Array | None = None,
) -> Outcome:
    """The outcomes of all `seeds`, under `vmap`."""

    def one(key: jax.Array) -> Outcome:
        return settings.map(
            lambda job: job.outcome(key, num_steps, stops, longest=VECTOR_CHUNK, grouped=True)
        )

    # Under vmap, `fold_in` gives other keys for some kinds of key.
    pure = with_pure_draws(key).dtype == key.dtype
    derive = functools.partial(seed_key, key)
    return jax.vmap(one)(jax.vmap(derive)(seeds) if pure else lax.map(derive, seeds))


@functools.partial(Hinted, scopes=("seeds", "steps"), static_argnames="longest")
def in_turn(
    settings: Settings,
    key: jax.Array,
    seeds: jax.Array,
    count: chex.Numeric,
    num_steps: chex.Numeric,
    stops: jax.Array | None,
    halt: jax.Array,
    longest: int,
    fuse: str | bool,
) -> Outcome:
    """The outcomes of the first `count` of `seeds`, one after another.

    If the problem is small, the loop over the seeds is one fused loop, since starting and reading a
    state would otherwise cost as much as a hundred steps. If not, only the steps may be. `fuse`
    says which: `"seeds"`, `"steps"` or False.
    """
    if fuse == "seeds":
        require_small(footprint.eval_shape(settings, key)[0])

    @functools.partial(jax.jit, inline=True)  # so that it is traced only once
    def outcome(slot: jax.Array) -> Outcome:
        run_key = seed_key(key, take(seeds, slot))
        return settings.map(
            lambda job: job.outcome(
                run_key, num_steps, stops, halt=halt, longest=longest, fuse=fuse == "steps"
            )
        )

    def one(slot: jax.Array, results: Outcome) -> Outcome:
        return jax.tree.map(lambda rows, x: put(rows, slot, x), results, outcome(slot))

    def every(results: Outcome) -> Outcome:
        return lax.fori_loop(jnp.zeros((), int), count, one, results)

    shapes = outcome.eval_shape(jnp.zeros((), int))
    results = jax.tree.map(lambda x: jnp.zeros((len(seeds), *x.shape), x.dtype), shapes)
    return as_fused_loop(every, results) if fuse == "seeds" else every(results)
