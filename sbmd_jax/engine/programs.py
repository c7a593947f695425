"""The compiled programs that run many seeds: side by side, or one after another."""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree, put, take
from sbmd_jax._base.threefry import with_pure_draws
from sbmd_jax._base.xla import Hinted, as_one_kernel, require_small
from sbmd_jax.engine import loop
from sbmd_jax.engine.draws import VECTOR_CHUNK, seed_key
from sbmd_jax.engine.job import Job, Outcome
from sbmd_jax.engine.lanes import Lanes


@jax.jit
def footprint(lanes: Lanes, key: jax.Array) -> tuple[PyTree, PyTree]:
    """A state and a batch, for their shapes."""

    def one(job: Job) -> tuple[PyTree, PyTree]:
        driver, x0 = job.instance(key)
        state = loop.start(driver, key, jnp.ones((), int), x0)
        return jax.tree.map(jnp.asarray, (state, driver.sample(key)))

    return lanes.map(one)


@jax.jit
def side_by_side(
    lanes: Lanes,
    key: jax.Array,
    seeds: jax.Array,
    num_steps: chex.Numeric,
    stops: jax.Array | None = None,
) -> Outcome:
    """The outcomes of all `seeds`, under `vmap`."""

    def one(key: jax.Array) -> Outcome:
        return lanes.map(
            lambda job: job.outcome(key, num_steps, stops, longest=VECTOR_CHUNK, grouped=True)
        )

    # Under vmap, `fold_in` gives other keys for some kinds of key.
    pure = with_pure_draws(key).dtype == key.dtype
    derive = functools.partial(seed_key, key)
    return jax.vmap(one)(jax.vmap(derive)(seeds) if pure else lax.map(derive, seeds))


@functools.partial(Hinted, scopes=("seeds", "steps"), static_argnames="longest")
def in_turn(
    lanes: Lanes,
    key: jax.Array,
    seeds: jax.Array,
    count: chex.Numeric,
    num_steps: chex.Numeric,
    stops: jax.Array | None,
    longest: int,
    fuse: str | bool,
) -> Outcome:
    """The outcomes of the first `count` of `seeds`, one after another.

    If the problem is small, the loop over the seeds is one kernel, since starting and reading a
    state would otherwise cost as much as a hundred steps. If not, only the steps may be. `fuse`
    says which: `"seeds"`, `"steps"` or False.
    """
    if fuse == "seeds":
        require_small(footprint.eval_shape(lanes, key)[0])

    @functools.partial(jax.jit, inline=True)  # so that it is traced only once
    def outcome(slot: jax.Array) -> Outcome:
        run_key = seed_key(key, take(seeds, slot))
        return lanes.map(
            lambda job: job.outcome(
                run_key, num_steps, stops, longest=longest, fuse=fuse == "steps"
            )
        )

    def one(slot: jax.Array, results: Outcome) -> Outcome:
        return jax.tree.map(lambda rows, x: put(rows, slot, x), results, outcome(slot))

    def every(results: Outcome) -> Outcome:
        return lax.fori_loop(jnp.zeros((), int), count, one, results)

    shapes = outcome.eval_shape(jnp.zeros((), int))
    results = jax.tree.map(lambda x: jnp.zeros((len(seeds), *x.shape), x.dtype), shapes)
    return as_one_kernel(every, results) if fuse == "seeds" else every(results)
