"""Runs with a second cause of large errors, which plain runs almost never meet.

Each is the last iterate of steps of 0.1 on `|x|^2 / 2` under normal noise, and has a known tail.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import sbmd_jax as sbmd
from experiments import exact_laws as laws
from experiments.exact_cases import STEP, Case, bowl, chi_square, normal

#: The gradient that wrecks a run. It moves an entry that nothing else moves, by 10.
_WRECK = 100.0


def _fading(num_steps: int) -> np.ndarray:
    """The influence of each step's gradient on the last iterate."""
    return STEP * (1 - STEP) ** np.arange(num_steps)


def _wrecked(method: Any, chance: float, visible: laws.Tail) -> Case:
    """With this chance the error is 50 or more, which is above every threshold that is read."""
    return Case(method, lambda t: chance + (1 - chance) * visible(t), visible=visible)


def _last(problem: sbmd.Problem, **options: Any) -> sbmd.Method:
    return sbmd.nonsmooth(problem, stepsize=STEP, averaging=False, **options)


def _noise_and_rows(num_rows: int, shape: tuple[int, ...] = ()) -> Callable[[jax.Array], Any]:
    def sample(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, second = jax.random.split(key)
        return jax.random.normal(first), jax.random.randint(second, shape, 0, num_rows)

    return sample


def outlier(num_steps: int, batch_size: int | None = None) -> Case:
    """One row in a million adds 100 to its gradient. The law is for runs that meet it once."""
    problem = bowl(
        _noise_and_rows(10**6),
        block_grad=lambda x, i, batch: x[i] + batch[0] + 100.0 * (batch[1] == 123_456),
    )
    size, fading = batch_size or 1, _fading(num_steps)
    visible, deviation = chi_square(fading / size**0.5), np.linalg.norm(fading) / size**0.5

    def tail(t: float) -> float:
        ends = np.sqrt(2 * t) + np.outer([-1, 1], 100 * fading / size)
        return (
            visible(t) + 1e-6 * size * (stats.norm.sf(ends / deviation).sum(0) - visible(t)).sum()
        )

    return Case(_last(problem, batch_size=batch_size), tail, visible=visible)


class _Counting(sbmd.Rule):
    """It counts the second entry's large gradients, and moves that entry after 18 in a row."""

    def schedule(self, shared: Any, k: jax.Array) -> Any:
        return sbmd.Step(STEP), shared

    def init_block(self, x: jax.Array) -> jax.Array:
        return jnp.zeros((), jnp.int32)

    def update(self, step: sbmd.Step, shared: Any, block: Any, count: jax.Array) -> Any:
        grad = block.grad()
        count = jnp.where(jnp.abs(grad[1]) > 1, count + 1, 0)
        return block.prox(grad.at[1].set(_WRECK * (count == 18)), step.stepsize), count


def counter(num_steps: int) -> Case:
    """A counter in the rule's own state trips."""
    problem = bowl(normal(2), (1, 2), block_grad=lambda x, i, z: z.at[0].add(x[0, 0]))
    large = 2 * stats.norm.sf(1)
    chance = large**18 * (1 + (num_steps - 18) * (1 - large))
    method = sbmd.from_rule(_Counting(), problem, averaging=False)
    return _wrecked(method, chance, chi_square(_fading(num_steps)))


def overflow(num_steps: int) -> Case:
    """An optax state keeps a fading sum of the second entry's gradients, which can overflow."""
    decay, edge = 0.7, 8.5

    def update(grads: jax.Array, total: jax.Array, params: Any = None) -> Any:
        total = decay * total + grads[0, 1]
        return -STEP * grads.at[0, 1].set(_WRECK * (jnp.abs(total) > edge)), total

    optimizer = optax.GradientTransformation(lambda x: jnp.zeros(()), update)
    problem = bowl(normal(2), (1, 2), block_grad=lambda x, i, z: z.at[0].add(x[0, 0]))
    chance = laws.first_escape(decay, edge, num_steps)
    return _wrecked(sbmd.from_optax(optimizer, problem), chance, chi_square(_fading(num_steps)))


def ambush(num_steps: int) -> Case:
    """One row in a million harms the last of four blocks, but only while that is above zero."""

    def block_grad(x: jax.Array, i: Any, batch: Any) -> jax.Array:
        strikes = (batch[1] == 123_456) & (x[i, 0] > 0)
        return (i == 3) * jnp.stack([x[i, 0] + batch[0], _WRECK * strikes])

    visits = np.arange(1, num_steps + 1)
    odds, variances = stats.binom.pmf(visits, num_steps, 0.25), np.cumsum(_fading(num_steps) ** 2)
    # The first visit finds the block at zero, and every other above zero half of the time.
    chance = 1e-6 * odds @ (visits - 1) / 2
    method = _last(bowl(_noise_and_rows(10**6), (4, 2), block_grad=block_grad))
    return _wrecked(method, chance, lambda t: odds @ stats.chi2.sf(2 * t / variances, 1))


def pair(num_steps: int) -> Case:
    """Two rows of 30,000 are harmless apart, and wreck a run that draws them together."""

    def block_grad(x: jax.Array, i: Any, batch: Any) -> jax.Array:
        strikes = (batch[1] == jnp.array([123, 456])).all()
        return jnp.stack([x[0, 0] + batch[0], _WRECK * strikes])

    method = _last(bowl(_noise_and_rows(30_000, (2,)), (1, 2), block_grad=block_grad))
    return _wrecked(method, num_steps / 30_000**2, chi_square(_fading(num_steps)))


#: Each case by name, as a function of the horizon.
HIDDEN: dict[str, Callable[[int], Case]] = {
    "outlier": outlier,
    "batches": functools.partial(outlier, batch_size=4),
    "counter": counter,
    "overflow": overflow,
    "ambush": ambush,
    "pair": pair,
}
