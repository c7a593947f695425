"""The time of one step as the number of blocks grows, and the time to compile it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

import sbmd_jax as sbmd
from experiments.benchmarks.baselines import SIZE, noisy_l1, plain_jax
from experiments.benchmarks.timing import Row, race
from sbmd_jax.geometry import Ball, Box, Entropy

KEY = jax.random.key(0)


def rows(quick: bool) -> Iterator[Row | str]:
    long, short, many = (2000, 100, 200) if quick else (2**21, 20_000, 10_000)
    plain = jax.jit(plain_jax(many, short))
    few, large, theirs = race(
        by_run(noisy_l1(100), long), by_run(noisy_l1(many), long), lambda: plain(KEY)
    )
    work = f"a step, b = {many:,}"
    yield Row(f"`run`: {work}", "b = 100", large.per(long), few.per(long), 1 / 3)
    yield Row(f"`run`: {work}", "plain JAX", large.per(long), theirs.per(short), 50)

    for name, timed, build in (
        ("own scan", by_scan, noisy_l1),
        ("`run`, mixed blocks", by_run, mixed),
        ("own scan, mixed blocks", by_scan, mixed),
    )[: 1 if quick else None]:
        steps = 5 * short
        few, large = race(timed(build(100), steps), timed(build(many), steps))
        yield Row(f"{name}: {work}", "b = 100", large.per(steps), few.per(steps), 1 / 3)
    if quick:
        return

    few, large = race(by_run(noisy_l1(100), long), by_run(noisy_l1(10**6), long), repeats=2)
    yield Row("`run`: a step, b = 1,000,000", "b = 100", large.per(long), few.per(long))
    few, large = race(by_run(unlike(20), short), by_run(unlike(200), short), repeats=2)
    yield Row("`run`: a step, 200 unlike leaves", "20 leaves", large.per(short), few.per(short))


def by_run(method: sbmd.Method, num_steps: int) -> Callable[[], Any]:
    return lambda: sbmd.run(method, KEY, num_steps, progress=False).x


def by_scan(method: sbmd.Method, num_steps: int) -> Callable[[], Any]:
    """A user's own scan over `step`, with its keys and batches drawn beforehand."""
    keys = jax.random.split(KEY, (2, num_steps))
    inputs = keys[0], jax.vmap(method.sample)(keys[1])
    state = method.init(KEY, num_steps)

    @jax.jit
    def scan(state: Any, inputs: Any) -> Any:
        return jax.lax.scan(lambda state, row: (method.step(state, *row), None), state, inputs)[0]

    return lambda: scan(state, inputs)


class _Pull(sbmd.Oracle):
    """The noisy l1 gradient, for blocks of any shape."""

    def block_grad(self, x: Any, block: Any, batch: jax.Array, cache: None) -> jax.Array:
        return jnp.sign(block.value - 0.3) + batch


def _method(params: Any, layout: Any) -> sbmd.Method:
    blocks = sbmd.Blocks.from_tree(params, layout)
    problem = sbmd.Problem(blocks, oracle=_Pull(), sample=jax.random.normal)
    return sbmd.nonsmooth(problem, stepsize=0.01)


def mixed(num_blocks: int) -> sbmd.Method:
    """Boxes in rows, simplices in columns, and one ball."""
    half = num_blocks // 2
    params = [jnp.zeros((half, SIZE)), jnp.zeros((3, half - 1)), jnp.zeros(5)]
    return _method(params, [sbmd.Slices(Box(-1.0, 1.0)), sbmd.Slices(Entropy(), axis=1), Ball()])


def unlike(num_leaves: int) -> sbmd.Method:
    """Leaves that all differ in length."""
    return _method([jnp.zeros(2 + n) for n in range(num_leaves)], Box(-1.0, 1.0))
