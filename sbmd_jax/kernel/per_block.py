"""A step size for each block."""

import chex
import jax
import jax.numpy as jnp

from sbmd_jax._base.arrays import PyTree, take
from sbmd_jax.kernel.rule import DrawnBlock, Point, Step, Wrapper
from sbmd_jax.theory.symbols import Symbols
from sbmd_jax.theory.tails import TailBounds


def of_block(values: chex.Numeric, block: DrawnBlock) -> chex.Numeric:
    """The block's entry of a vector, or the one number that stands for all blocks."""
    return take(values, block.index) if jnp.ndim(values) else values


class PerBlockSteps(Wrapper):
    """Another rule, with each block's step multiplied by its entry of `factors`.

    That is the same algorithm with each mirror map divided by its factor, so the other rule's
    bounds hold if it states them for those maps.
    """

    factors: chex.Numeric

    def update(
        self, step: Step, shared: PyTree, block: DrawnBlock, own: PyTree
    ) -> tuple[Point | jax.Array, PyTree]:
        step = step._replace(stepsize=step.stepsize * of_block(self.factors, block))
        return self.rule.update(step, shared, block, own)

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        return self.rule.bound(symbols, num_steps)

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> TailBounds:
        return self.rule.tail_bounds(symbols, num_steps, probability)
