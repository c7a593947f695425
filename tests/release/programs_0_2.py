"""Programs written against release 0.2.0, with what it added. Never edit one."""

import jax
import jax.numpy as jnp

import sbmd_jax as sbmd
from sbmd_jax import geometry
from tests.release.programs import bowl, lasso

MODULES = [".schedules", ".estimators"]


class Momentum(sbmd.Rule):
    gamma: float

    def init_block(self, x):
        return {"mean": 0 * x}

    def schedule(self, shared, k):
        return sbmd.Step(stepsize=self.gamma / jnp.sqrt(k), weight=k), shared

    def update(self, step, shared, block, own):
        mean = 0.5 * own["mean"] + 0.5 * block.grad()
        return block.prox(mean, step.stepsize), {"mean": mean}

    def bound(self, symbols, num_steps):
        return symbols.total(symbols.D) * symbols.M2 / num_steps


METHODS = {
    "own_rule": lambda: sbmd.from_rule(Momentum(0.3), bowl()),
    "clipped": lambda: sbmd.clipped(bowl(), limit=0.5, stepsize=0.1, averaging="suffix"),
    "accelerated": lambda: sbmd.accelerated(lasso()),
    "variance_reduced": lambda: sbmd.variance_reduced(bowl(), stepsize=0.1, period=50),
}

OPTIMIZERS = {
    "block_adam": lambda: sbmd.block_adam(0.05, sbmd.Slices(geometry.Box(0.0, 1.0)), key=3, hold=2),
}


def sweep(**options):
    def make(gamma):
        return sbmd.from_rule(Momentum(gamma), bowl())

    grid = {"gamma": [0.01, 0.3, 9.0]}
    return sbmd.sweep(make, grid, jax.random.key(5), 4, num_passes=20, trace_at=3, **options)
