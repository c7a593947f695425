"""Draws in proportion to weights that change, at O(log n) for a draw or a change."""

import itertools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import put, take
from sbmd_jax._base.checks import as_key, require_nonnegative

#: The children of a node. They share a cache line, so a wide tree waits less for memory.
_WIDTH, _BITS = 8, 3


class SumTree(NamedTuple):
    """Non-negative weights to draw from, for the state of an `Order`. Make one with `SumTree.of`.

    It is changed in place inside a compiled loop, which `weights.at[i].set(w)` followed by a
    draw from all the weights is not. Entry n of `sums` is the sum of the eight from `8 (n + 1)`
    on, and the last entries are the weights.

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
        levels = [jnp.pad(_checked(level), (0, -level.size % _WIDTH)).reshape(-1, _WIDTH)]
        for depth in reversed(range(num_levels(level.size) - 1)):
            sums = levels[0].sum(axis=1)
            levels.insert(
                0, jnp.pad(sums, (0, _WIDTH ** (depth + 1) - len(sums))).reshape(-1, _WIDTH)
            )
        return cls(jnp.concatenate(levels).ravel())

    @property
    def total(self) -> jax.Array:
        """The sum of the weights."""
        return _running_sums(self.sums, 0)[-1]

    def get(self, index: chex.Numeric) -> jax.Array:
        """One weight."""
        return take(self.sums, self._first_leaf + index)

    def set(self, index: chex.Numeric, weight: chex.Numeric) -> "SumTree":
        """The tree with one weight replaced. A negative weight or a stray index fails a run."""
        if jnp.ndim(index) or jnp.ndim(weight):
            raise ValueError("SumTree.set takes one index and one weight. For all, use SumTree.of.")
        exists = (index >= 0) & (index < len(self.sums) - self._first_leaf)
        index, weight = jnp.where(exists, index, 0), jnp.where(exists, weight, -1)

        def climb(_: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            sums, row = carry[0], carry[1] >> _BITS
            return put(sums, row - 1, _running_sums(sums, row)[-1]), row - 1

        place = jnp.asarray(self._first_leaf + index, jnp.int32)
        sums = put(self.sums, place, _checked(jnp.asarray(weight, self.sums.dtype)))
        return SumTree(lax.fori_loop(1, self._depth, climb, (sums, place))[0])

    def draw(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """An index, drawn in proportion to its weight, and its probability."""
        # One float32 for the whole descent would be 7% off at a million weights.
        index = self.find(jax.random.uniform(as_key(key), (self._depth,)))
        return index, self.get(index) / self.total

    def find(self, uniforms: jax.Array) -> jax.Array:
        """The index that a uniform number for each level leads to."""

        def descend(row: jax.Array, uniform: jax.Array) -> tuple[jax.Array, Any]:
            *edges, total = _running_sums(self.sums, row)
            child = sum((edge <= uniform * total).astype(jnp.int32) for edge in edges)
            return _WIDTH * row + child + 1, None

        return lax.scan(descend, jnp.int32(0), uniforms)[0] - 1 - self._first_leaf

    @property
    def _depth(self) -> int:
        return next(d for d in itertools.count(1) if _WIDTH * _rows_above(d) >= len(self.sums))

    @property
    def _first_leaf(self) -> int:
        return _WIDTH * _rows_above(self._depth - 1)


def num_levels(count: int) -> int:
    """Those of the tree of `count` weights."""
    return max(-(-(count - 1).bit_length() // _BITS), 1)


def _rows_above(level: int) -> int:
    return (_WIDTH**level - 1) // (_WIDTH - 1)


def _running_sums(sums: jax.Array, row: Any) -> list[jax.Array]:
    """`cumsum`, as scalars that stay in registers."""
    return list(itertools.accumulate(take(sums, _WIDTH * row + n) for n in range(_WIDTH)))


def _checked(weights: jax.Array) -> jax.Array:
    return jnp.where(weights >= 0, weights, jnp.nan)
