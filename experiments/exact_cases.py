"""Runs whose error has a known tail. Unless stated, steps are 0.1, on `|x|^2 / 2` from 0."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, signal, sparse, stats

import sbmd_jax as sbmd
from experiments import exact_laws as laws
from sbmd_jax.geometry import Box, Euclidean

STEP = 0.1


class Case(NamedTuple):
    """A method with `t -> P(error >= t)`, its start, and whether it needs float64.

    If a hidden cause adds to that tail, `visible` is the tail without it.
    """

    method: Any
    tail: laws.Tail
    x0: Any = None
    x64: bool = False
    visible: laws.Tail | None = None

    def threshold(self, probability: float) -> float:
        """The least error whose visible tail is at most `probability`, a little past any atom."""
        low, tail = 1e-8, self.visible or self.tail
        while tail(2 * low) > probability:
            low *= 2
        found = optimize.bisect(lambda t: tail(t) - probability, low, 2 * low, rtol=1e-7)
        return found * (1 + 1e-5)


def bowl(sample: Any, shape: tuple[int, int] = (1, 1), **changes: Any) -> sbmd.Problem:
    """`|x|^2 / 2`, whose batches are added to the gradient."""
    parts = {
        "blocks": sbmd.Blocks(Euclidean(), *shape),
        "block_grad": lambda x, i, noise: x[i] + noise,
        "objective": lambda x: (x**2).sum() / 2,
    }
    return sbmd.Problem(**parts | changes, sample=sample, optimum=0.0)


def _averaged(sample: Any, shape: tuple[int, int] = (1, 1), **changes: Any) -> sbmd.Method:
    return sbmd.nonsmooth(bowl(sample, shape, **changes), stepsize=STEP)


def normal(size: int) -> Callable[[jax.Array], jax.Array]:
    return lambda key: jax.random.normal(key, (size,))


def _influences(num_steps: int) -> np.ndarray:
    """Of each step's noise on the average."""
    return (1 - (1 - STEP) ** np.arange(1, num_steps)) / num_steps


def chi_square(influences: np.ndarray, df: int = 1) -> laws.Tail:
    return lambda t: stats.chi2.sf(2 * t / (influences @ influences), df)


def gauss(num_steps: int, size: int = 1) -> Case:
    """Normal noise."""
    return Case(_averaged(normal(size), (1, size)), chi_square(_influences(num_steps), size))


def last(num_steps: int, rate: float = STEP, momentum: float | None = None) -> Case:
    """The last iterate of `optax.sgd`, under normal noise."""
    method = sbmd.from_optax(optax.sgd(rate, momentum), bowl(normal(1)))
    beta = momentum or 0.0
    response = signal.lfilter([rate], [1, rate - 1 - beta, beta], signal.unit_impulse(num_steps))
    return Case(method, chi_square(response))


def stop(num_steps: int) -> Case:
    """`nonconvex`, whose error is `x^2` at an evenly drawn step."""
    method = sbmd.nonconvex(bowl(normal(1)), stepsize=STEP)
    variances = STEP**2 * np.cumsum((1 - STEP) ** (2 * np.arange(num_steps - 1)))
    return Case(method, lambda t: stats.chi2.sf(t / variances, 1).sum() / num_steps)


def student(num_steps: int, df: int) -> Case:
    """Student's noise, from `jax.random.t`."""
    influences = _influences(num_steps)
    method = _averaged(lambda key: jax.random.t(key, df, (1,)))
    return Case(method, lambda t: laws.student_sum(influences, df, (2 * t) ** 0.5))


def hidden5(num_steps: int) -> Case:
    """Student's noise again, which the oracle makes from two uniform numbers (Bailey, 1994)."""

    def block_grad(x: jax.Array, i: Any, uniforms: jax.Array) -> jax.Array:
        radius = jnp.sqrt(5 * ((1 - uniforms[0]) ** (-2 / 5) - 1))
        return x[i] + radius * jnp.cos(jnp.pi * uniforms[1])

    method = _averaged(lambda key: jax.random.uniform(key, (2,)), block_grad=block_grad)
    return Case(method, student(num_steps, 5).tail, x64=True)


def rows(num_steps: int) -> Case:
    """The mean of 1,000 rows, drawn by index. Every fourth is 3, and the others are -1."""
    data, weights = jnp.tile(jnp.array([3.0, -1, -1, -1]), 250), 4 * _influences(num_steps)
    method = _averaged(
        lambda key: jax.random.randint(key, (), 0, len(data)),
        block_grad=lambda x, i, row: x[i] - data[row],
    )
    return Case(
        method, lambda t: sum(laws.coin_sum(weights, q, (2 * t) ** 0.5) for q in (0.25, 0.75))
    )


def blocks(num_steps: int) -> Case:
    """No noise but the choice among four blocks, of which each visit to the first gains 1 / N."""
    problem = bowl(
        None,
        blocks=sbmd.Blocks(Box(0.0, 1.0), 4, 1),
        block_grad=lambda x, i, _: jnp.ones(1) * (i == 0),
        objective=lambda x: x[0, 0],
    )
    # The error is 1 - sum_k k B_k / N^2, where B_k says whether step N - k visits that block.
    ages = np.arange(1.0, num_steps)
    below = laws.subset_sum(num_steps - 1, 0.25) if num_steps <= 1000 else None

    def tail(t: float) -> float:
        gain = (1 - t) * num_steps**2
        if below is None:
            return laws.coin_sum(ages, 0.75, ages.sum() / 4 - gain)
        return below[min(int(gain), len(below) - 1)] if gain >= 0 else 0.0

    return Case(sbmd.nonsmooth(problem, stepsize=1 / num_steps), tail, np.ones((4, 1), "float32"))


def starved(num_steps: int) -> Case:
    """Two blocks that start at 1, and that a visit solves. The later one waits a geometric time."""
    method = sbmd.nonsmooth(bowl(None, (2, 1), block_grad=lambda x, i, _: x[i]), stepsize=1.0)

    def tail(t: float) -> float:
        wait = np.ceil(np.sqrt(max(2 * t * num_steps**2 - 1, 4)))
        return 2 ** (2 - wait)

    return Case(method, tail, np.ones((2, 1), "float32"))


def kink(num_steps: int) -> Case:
    """`|x|` on `[-24, 24]` with noise of 2 or -2 and steps of 1: a walk on the integers."""
    problem = bowl(
        lambda key: 2.0 * jax.random.rademacher(key, (1,)),
        blocks=sbmd.Blocks(Box(-24.0, 24.0), 1, 1),
        block_grad=lambda x, i, noise: jnp.sign(x[i]) + noise,
        objective=lambda x: jnp.abs(x).sum(),
    )
    sites, sums = np.arange(-24, 25), range(-1500, 5000)
    targets = [np.clip(sites - np.sign(sites) + noise, -24, 24) for noise in (-2, 2)]
    moves = sparse.csr_array(sum((sites[:, None] == target) / 2 for target in targets))
    law = laws.path_sum(moves, sites, num_steps, sums)
    errors = np.array(sums) / num_steps
    return Case(sbmd.nonsmooth(problem, stepsize=1.0), lambda t: 2 * law[errors >= t].sum())


def wall(num_steps: int) -> Case:
    """Four walks on the integers from 0, which step down three times in five, and stop at 0."""
    problem = bowl(
        lambda key: 2.0 * jax.random.bernoulli(key, 0.6, (4,)) - 1,
        blocks=sbmd.Blocks(Box(0.0, 60.0), 1, 4),
        block_grad=lambda x, i, coins: coins,
        objective=jnp.sum,
    )
    sites, sums = np.arange(61), range(60 * num_steps)
    down, up = (sites[:, None] == np.clip(sites + move, 0, 60) for move in (-1, 1))
    law = laws.path_sum(sparse.csr_array(0.6 * down + 0.4 * up), sites, num_steps, sums)
    law = functools.reduce(np.convolve, [law] * 4)
    errors = np.arange(len(law)) / num_steps
    return Case(sbmd.nonsmooth(problem, stepsize=1.0), lambda t: law[errors >= t].sum())


def stream(num_steps: int) -> Case:
    """The last iterate of least squares on a stream of normal data. Its tail is a power law."""
    problem = bowl(normal(2), block_grad=lambda x, i, row: row[0] * (row[0] * x[i] - row[1]))
    tail = laws.streaming_iterate(STEP, num_steps)
    return Case(sbmd.from_optax(optax.sgd(STEP), problem), lambda t: tail((2 * t) ** 0.5))


def _wells(y: Any) -> jax.Array:
    """The optimum at 0, a ridge at 0.87, and a worse minimum at 1.48."""
    return 1.5 * jnp.where(y < 0.87, y**2, 0.87**2 - 0.61**2 + (y - 1.48) ** 2)


def wells(num_steps: int) -> Case:
    """A second entry can cross a ridge into a worse minimum. The law is on a grid, good to 3%."""

    def objective(x: jax.Array) -> jax.Array:
        return x[0, 0] ** 2 / 2 + _wells(x[0, 1])

    def block_grad(x: jax.Array, i: Any, noise: jax.Array) -> jax.Array:
        return jax.grad(objective)(x)[i] + noise

    spacing, sites, sums = 0.02, np.arange(-45, 115), range(-15 * num_steps, 80 * num_steps)
    y = spacing * sites
    expected = y - STEP * 3 * (y - 1.48 * (y >= 0.87))
    moves = spacing * stats.norm.pdf(y[:, None], expected, STEP)
    law = laws.path_sum(np.where(moves > 1e-30, moves, 0), sites, num_steps, sums)
    heights = np.asarray(_wells(np.array(sums) * spacing / num_steps), float)
    first = chi_square(_influences(num_steps))
    method = _averaged(normal(2), (1, 2), block_grad=block_grad, objective=objective)
    return Case(method, lambda t: law @ first(t - heights))


def dead(num_steps: int) -> Case:
    """A second entry, a tenth as costly, gets no gradient once it passes 0.95, like a dead ReLU."""
    edge, cost = 0.95, 0.1

    def block_grad(x: jax.Array, i: Any, noise: jax.Array) -> jax.Array:
        is_alive = jnp.abs(x[0, 1]) < edge
        return jnp.stack([x[0, 0] + noise[0], is_alive * (3 * x[0, 1] + noise[1])])

    def objective(x: jax.Array) -> jax.Array:
        return (x[0, 0] ** 2 + cost * x[0, 1] ** 2) / 2

    # It dies at an evenly spread time. Alive, it adds a hundredth of the first entry's error.
    places, rates = laws.escapes(1 - 3 * STEP, STEP, edge)
    heights = cost * np.outer(np.linspace(0, 1, 400), places) ** 2 / 2
    first = chi_square(_influences(num_steps))

    def tail(t: float) -> float:
        return first(t) + num_steps * first(t - heights).mean(axis=0) @ rates

    return Case(_averaged(normal(2), (1, 2), block_grad=block_grad, objective=objective), tail)


def many(num_steps: int, num_blocks: int = 25, size: int = 4) -> Case:
    """100 entries in 25 blocks. Given the blocks drawn, the error is a sum of chi-squares.

    That conditional tail is averaged over 4,000 sequences of blocks.
    """
    rng, runs = np.random.default_rng(0), np.arange(4000)
    # From the last step back: for how long the average feels a change in each block.
    felt, variances, visited = np.zeros((3, len(runs), num_blocks))
    for age in range(num_steps):
        at = runs, rng.integers(num_blocks, size=len(runs))
        duration = felt[at] + age - visited[at]
        variances[at] += (STEP * duration / num_steps) ** 2
        felt[at] = (1 - STEP) * duration
        visited[at] = age
    method = _averaged(normal(size), (num_blocks, size))
    return Case(method, lambda t: laws.chi_square_sum(variances, size, 2 * t))


#: Each case by name, as a function of the horizon.
CASES: dict[str, Callable[[int], Case]] = {
    "gauss": gauss,
    "blocks": blocks,
    "rows": rows,
    "last": last,
    "student5": functools.partial(student, df=5),
    "student9": functools.partial(student, df=9),
    "hidden5": hidden5,
    "chi8": functools.partial(gauss, size=8),
    "starved": starved,
    "kink": kink,
    "wall": wall,
    "stream": stream,
    "wells": wells,
    "momentum": functools.partial(last, rate=0.02, momentum=0.9),
    "stop": stop,
    "many": many,
    "dead": dead,
}
