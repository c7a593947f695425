"""The built-in orders that look at the run. They use the same protocol as a user's."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.integers import below
from sbmd_jax._base.pytree import static
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.overrides import mirror_step
from sbmd_jax.kernel.choosing import Order, View
from sbmd_jax.kernel.state import Seen
from sbmd_jax.kernel.sum_tree import SumTree, num_levels
from sbmd_jax.penalties import Penalty


class Greedy(Order):
    """The Gauss-Southwell-q rule: the `size` blocks whose steps of `1 / L` promise the most.

    Without `L` it tries the rule's own step. See Tseng and Yun (2009), and Nutini, Schmidt,
    Laradji, Friedlander and Koepke (2015).
    """

    L: chex.Numeric | None
    size: int = static()

    def choose(self, own: None, key: jax.Array, k: jax.Array, view: View) -> tuple[Any, Any]:
        def gain(
            geometry: Geometry, penalty: Penalty | None, x: jax.Array, g: jax.Array, step: jax.Array
        ) -> jax.Array:
            step = step.astype(x.dtype)
            new = geometry.decode(mirror_step(geometry, geometry.encode(x), g, step, penalty))
            before, after = (0.0 if penalty is None else penalty.value(u) for u in (x, new))
            distance = geometry.divergence(x, new)
            promised = before - after - jnp.sum(g * (new - x)) - distance / step
            # The rounding in a block that has converged would outbid the others for ever. So it is
            # taken off, down to what strong convexity proves of any mirror step.
            terms = jnp.abs(before) + jnp.abs(after) + jnp.abs(x).sum() / step
            noise = 4 * jnp.finfo(x.dtype).eps * terms
            return jnp.maximum(promised - noise, geometry.norm(new - x) ** 2 / (2 * step))

        stepsizes = view.stepsize if self.L is None else 1 / jnp.asarray(self.L)
        stepsizes = jnp.broadcast_to(stepsizes, (view.blocks.num_blocks,))
        gains = view.blocks.map_blocks(gain, view.x, view.grad(), per_block=stepsizes)
        return gains.argmax() if self.size == 1 else lax.top_k(gains, self.size)[1], 1.0


class Adaptive(Order):
    """Half of the draws are uniform, and half go by the root mean square of recent gradients.

    Chances in proportion to that minimise the mean square of the weighted step, and the uniform
    half keeps every weight below 2. Compare Salehi, Thiran and Celis (2018).
    """

    weighs_steps = True

    def init(self, key: jax.Array, num_blocks: int) -> SumTree:
        return SumTree.of(jnp.zeros(num_blocks))

    def ahead(self, key: jax.Array, num_blocks: int) -> PyTree:
        bits = jax.random.bits(key, (3 + num_levels(num_blocks),), jnp.uint32)
        return below(bits, num_blocks), bits[2] >> 31 == 0, (bits[3:] >> 8) * 2.0**-24

    def choose(self, tree: SumTree, drawn: Any, k: jax.Array, view: View) -> tuple[Any, Any]:
        (uniform_block, heads, uniforms), even = drawn, 1 / view.blocks.num_blocks
        known = tree.total > 0
        i = lax.cond(heads & known, lambda: tree.find(uniforms), lambda: uniform_block)
        share = jnp.where(known, tree.get(i) / jnp.where(known, tree.total, 1), even)
        return i, lax.stop_gradient((even + share) / 2)

    def observe(self, tree: SumTree, move: Seen) -> SumTree:
        # The newest square counts for a quarter.
        weight = jnp.hypot(0.75**0.5 * tree.get(move.index), 0.5 * move.grad_norm)
        return tree.set(move.index, lax.stop_gradient(weight))
