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


class Extragradient(Plain):
    def update(self, step, shared, block, own):
        half = block.prox(block.grad(), step.stepsize)
        return block.prox(block.grad(at=half), step.stepsize), own


class Polyak(Plain):
    """For a loss whose least value is zero. `gamma` caps the step."""

    def update(self, step, shared, block, own):
        grad = block.grad()
        ideal = block.loss() / (jnp.sum(grad**2) + 1e-30)
        return block.prox(grad, jnp.minimum(ideal, step.stepsize)), own


class Armijo(Plain):
    def update(self, step, shared, block, own):
        grad, loss = block.grad(), block.loss()

        def too_long(size):
            trial = block.prox(grad, size)
            promised = jnp.sum(grad * (block.value - trial.value)) / 2
            return (block.loss(at=trial) > loss - promised) & (size > 1e-6)

        first = jnp.asarray(step.stepsize, grad.dtype)
        return block.prox(grad, jax.lax.while_loop(too_long, lambda size: size / 2, first)), own


class ZerothOrder(Plain):
    def update(self, step, shared, block, own):
        u = jax.random.normal(block.key, block.value.shape)
        rise = block.loss(at=block.value + 0.01 * u) - block.loss(at=block.value - 0.01 * u)
        return block.prox(rise / 0.02 * u, step.stepsize), own


class ByLastMove(sbmd.Order):
    def init(self, key, num_blocks):
        return sbmd.SumTree.of(jnp.ones(num_blocks))

    def choose(self, tree, key, k, view):
        return tree.draw(key)

    def observe(self, tree, move):
        return tree.set(move.index, 0.5 + abs(move.change).sum())
