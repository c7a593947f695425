"""Rules as a user would write them, from public names alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import sbmd_jax as sbmd


class Plain(sbmd.Rule):
    gamma: float

    def schedule(self, shared, k):
        return sbmd.Step(stepsize=self.gamma, weight=self.gamma), shared


class Velocity(NamedTuple):
    v: jax.Array


class Nesterov(Plain):
    """Momentum for each block, with the gradient taken where the momentum points."""

    beta: float

    def init_block(self, x):
        return Velocity(jnp.zeros_like(x))

    def update(self, step, shared, block, own):
        grad = block.grad(v=self.beta)
        point = block.prox(grad - self.beta * own.v / step.stepsize, step.stepsize)
        return point, Velocity(point.value - block.value)


class Momentum(sbmd.Rule):
    gamma: float

    def init_block(self, x):
        return 0 * x

    def schedule(self, shared, k):
        return sbmd.Step(stepsize=self.gamma, weight=1.0), shared

    def update(self, step, shared, block, mean):
        mean = 0.5 * mean + 0.5 * block.grad()
        return block.prox(mean, step.stepsize), mean
