"""Draws in proportion to weights that change, at O(log n) for a draw or a change."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import put, take
from sbmd_jax._base.checks import as_key, require_nonnegative


class SumTree(NamedTuple):
    """Non-negative weights to draw from, for the state of an `Order`. Make one with `SumTree.of`.

    It is changed in place inside a compiled loop, which `weights.at[i].set(w)` followed by a
    draw from all the weights is not. Node n holds the sum of the nodes 2n and 2n + 1.

    References:
        Wong and Easton (1980). An efficient method for weighted sampling without replacement.
        SIAM Journal on Computing 9(1).

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> tree = sbmd.SumTree.of([1.0, 0.0, 0.0]).set(0, 0.0).set(2, 5.0)
        >>> index, probability = tree.draw(jax.random.key(0))
        >>> int(index), float(probability), float(tree.total)
        (2, 1.0, 5.0)
    """

    sums: jax.Array

    @classmethod
    def of(cls, weights: ArrayLike | list[float]) -> "SumTree":
        """The tree of a vector of weights."""
        require_nonnegative("weights", weights)
        level = jnp.asarray(weights, float)
        if level.ndim != 1 or not level.size:
            raise ValueError(f"weights must be a vector, got shape {level.shape}.")
        levels = [jnp.pad(_checked(level), (0, 2 ** (level.size - 1).bit_length() - level.size))]
        while len(levels[-1]) > 1:
            levels.append(levels[-1][::2] + levels[-1][1::2])
        return cls(jnp.concatenate([jnp.zeros(1), *reversed(levels)]))

    @property
    def total(self) -> jax.Array:
        """The sum of the weights."""
        return take(self.sums, 1)

    def get(self, index: chex.Numeric) -> jax.Array:
        """One weight."""
        return take(self.sums, index + len(self.sums) // 2)

    def set(self, index: chex.Numeric, weight: chex.Numeric) -> "SumTree":
        """The tree with one weight replaced. A negative one fails the run that draws from it."""
        leaf = index + len(self.sums) // 2

        def add_up(level: jax.Array, sums: jax.Array) -> jax.Array:
            node = leaf >> level.astype(jnp.int32)
            return put(sums, node, take(sums, 2 * node) + take(sums, 2 * node + 1))

        sums = put(self.sums, leaf, _checked(jnp.asarray(weight, self.sums.dtype)))
        return SumTree(lax.scan(lambda s, n: (add_up(n, s), None), sums, 1 + self._levels)[0])

    def draw(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """An index, drawn in proportion to its weight, and its probability."""
        # One float32 for the whole descent would be 7% off at a million weights.
        index = self.find(jax.random.uniform(as_key(key), self._levels.shape))
        return index, self.get(index) / self.total

    def find(self, uniforms: jax.Array) -> jax.Array:
        """The index that a uniform number for each level leads to."""

        def descend(node: jax.Array, uniform: jax.Array) -> tuple[jax.Array, Any]:
            left, right = take(self.sums, 2 * node), take(self.sums, 2 * node + 1)
            return 2 * node + ((uniform * (left + right) >= left) & (right > 0)), None

        return lax.scan(descend, jnp.int32(1), uniforms)[0] - len(self.sums) // 2

    @property
    def _levels(self) -> jax.Array:
        return jnp.arange(len(self.sums).bit_length() - 2, dtype=jnp.int32)


def _checked(weights: jax.Array) -> jax.Array:
    return jnp.where(weights >= 0, weights, jnp.nan)
