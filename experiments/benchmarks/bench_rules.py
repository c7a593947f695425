"""A step of a user's rule, and of the baselines, against one of Algorithm 1."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

import sbmd_jax as sbmd
from experiments.benchmarks.baselines import noisy_l1
from experiments.benchmarks.bench_kernel import by_run
from experiments.benchmarks.timing import Row, race


class Momentum(sbmd.Rule):
    """A rule with a state for each block, as a user would write it."""

    gamma: float
    beta: float

    def init_block(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x)

    def schedule(self, shared: None, k: jax.Array) -> tuple[sbmd.Step, None]:
        return sbmd.Step(stepsize=self.gamma, weight=1.0), shared

    def update(
        self, step: sbmd.Step, shared: None, block: sbmd.DrawnBlock, mean: jax.Array
    ) -> tuple[sbmd.Point, jax.Array]:
        mean = self.beta * mean + (1 - self.beta) * block.grad()
        return block.prox(mean, step.stepsize), mean


def rows(quick: bool) -> Iterator[Row | str]:
    steps = 2000 if quick else 2**21
    for b in (100,) if quick else (100, 100_000):
        built_in = noisy_l1(b)
        problem = built_in.problem
        rivals = {
            "a user's momentum": (sbmd.from_rule(Momentum(0.01, 0.9), problem), 1.5),
            "`accelerated`": (sbmd.accelerated(problem, stepsize=1e-3), 4),
            "`variance_reduced`": (sbmd.variance_reduced(problem, stepsize=0.01, period=10 * b), 4),
        }
        rivals = dict(list(rivals.items())[: 1 if quick else None])
        methods = [built_in, *(method for method, _ in rivals.values())]
        theirs, *timings = race(*(by_run(method, steps) for method in methods), repeats=9)
        for (name, (_, most)), ours in zip(rivals.items(), timings, strict=True):
            work = f"`run`: a step of {name}, b = {b:,}"
            yield Row(work, "`nonsmooth`", ours.per(steps), theirs.per(steps), 1 / most)
