"""Telling whether noise that a search cannot widen is heavy-tailed.

Splitting builds a rare run out of many mildly unlikely steps. Under heavy tails the likeliest way
to a large error is one enormous draw, which splitting alone finds no sooner than plain Monte Carlo.
Its replicates then miss the same runs and agree on too small a number, so the noise must be asked.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.kernel.stepper import Stepper
from sbmd_jax.rare_events.findings import Doubt
from sbmd_jax.rare_events.splitting import Curve
from sbmd_jax.rare_events.swarm import Setup, Swarm

#: How much the tail's scale may grow with depth. An exponential tail gives 1, a Gaussian less.
_MOST_GROWTH = 1.3
#: The numbers to draw in all, and at once.
_NUMBERS, _AT_ONCE = 2**24, 2**16
#: Under heavy tails, an estimate is trusted only if this many plain runs would show it.
_PLAIN_HITS = 4
#: The single steps to look at, for each particle of a tile.
_STEPS = 256


def heavy_tails(curve: Curve, num_plain_runs: int) -> Doubt:
    """The doubt that heavy tails cast on a curve, beyond the reach of so many plain runs."""
    trusted = _PLAIN_HITS / num_plain_runs
    beyond = curve.thresholds[curve.probabilities < trusted]
    return Doubt("heavy_tailed", min(beyond, default=np.inf), trusted)


def has_heavy_steps(setup: Setup, rng: np.random.Generator) -> bool:
    """Whether the length of a step has a tail that is clearly heavier than exponential.

    This sees noise wherever it is made, and does not see what the method clips.
    """
    swarm = Swarm(setup._replace(on_progress=lambda _: None), rng, setup.group)
    swarm.advance(min(setup.num_steps - 1, 16))
    return _scale_grows(np.concatenate([swarm.trial_step(rng) for _ in range(_STEPS)]))


def is_heavy_tailed(stepper: Stepper, key: jax.Array) -> bool:
    """Whether some array of the batch has a tail that is clearly heavier than exponential."""
    size = sum(leaf.size for leaf in _floats(jax.eval_shape(stepper.sample, key)))
    if not size:
        return False
    count = int(np.clip(_NUMBERS // size, 2**12, 2**20))
    width = int(np.clip(_AT_ONCE // size, 1, 1024))
    peaks = _peaks(stepper, key, count // width, width)
    return any(_scale_grows(np.asarray(values, np.float64).ravel()) for values in peaks)


def _floats(batch: object) -> list[jax.Array]:
    leaves = jax.tree.leaves(batch)
    return [leaf for leaf in leaves if leaf.size and jnp.issubdtype(leaf.dtype, jnp.floating)]


@functools.partial(jax.jit, static_argnums=(2, 3))
def _peaks(stepper: Stepper, key: jax.Array, rounds: int, width: int) -> list[jax.Array]:
    """The largest magnitude in each array of `rounds * width` batches."""

    def one(key: jax.Array) -> list[jax.Array]:
        return [jnp.abs(leaf).max() for leaf in _floats(stepper.sample(key))]

    def some(key: jax.Array) -> list[jax.Array]:
        return with_unrolled_keys(lambda key: jax.vmap(one)(jax.random.split(key, width)), key)

    return lax.map(some, jax.random.split(key, rounds))


def _scale_grows(values: np.ndarray) -> bool:
    """Compare the far tail's scale with the near tail's.

    Under an exponential tail the gaps between the largest values, each times its rank, are
    independent with the same mean (Renyi's representation). A heavier tail widens the first ones.
    """
    largest = np.sort(values[np.isfinite(values)])[::-1][: len(values) // 8]
    far = min(256, len(values) // 64)
    # Counts, and rows of a data set, repeat their extremes: there is nothing rarer to miss.
    if len(np.unique(largest[:far])) < far / 2 or len(largest) < len(values) // 8:
        return False
    gaps = -np.diff(largest) * np.arange(1, len(largest))
    return bool(gaps[:far].mean() > _MOST_GROWTH * gaps[len(values) // 64 :].mean())
