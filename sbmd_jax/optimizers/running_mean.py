"""The weighted average of whole parameter trees, for steps that cost O(parameters) anyway."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from sbmd_jax._base.arrays import PyTree, working_dtype
from sbmd_jax._base.numerics import nonzero
from sbmd_jax.kernel.averaging import Sum


class RunningMean(NamedTuple):
    """Compensated weighted sums, `high + low`, as trees like the parameters; and their weight."""

    high: PyTree
    low: PyTree
    total: Sum

    @classmethod
    def zeros(cls, params: PyTree) -> Self:
        def zeros(leaf: jax.Array) -> jax.Array:
            return jnp.zeros_like(leaf, working_dtype(leaf.dtype))

        return cls(jax.tree.map(zeros, params), jax.tree.map(zeros, params), Sum.zeros())

    def add(self, params: PyTree, weight: jax.Array) -> "RunningMean":
        leaves, treedef = jax.tree.flatten(params)
        sums = [
            Sum(high, low).add(weight.astype(high.dtype) * leaf.astype(high.dtype))
            for leaf, high, low in zip(
                leaves, jax.tree.leaves(self.high), jax.tree.leaves(self.low), strict=True
            )
        ]
        return RunningMean(
            jax.tree.unflatten(treedef, [one.high for one in sums]),
            jax.tree.unflatten(treedef, [one.low for one in sums]),
            self.total.add(weight),
        )

    def read(self, params: PyTree) -> PyTree:
        """The average, or `params` where optax masked them and while there is no weight yet."""
        (total,) = jax.tree.leaves(self.total.high)

        def mean(high: Any, leaf: Any) -> Any:
            return leaf if _is_absent(high) else _mean(high, total, leaf)

        highs = jax.tree.leaves(self.high, _is_absent)
        leaves, treedef = jax.tree.flatten(params, _is_absent)
        # Flax NNX boxes the state's arrays and the parameters in different types.
        if total is not self.total.high and len(highs) == len(leaves):
            return jax.tree.unflatten(treedef, map(mean, highs, leaves))
        return jax.tree.map(mean, self.high, params, is_leaf=_is_absent)


@jax.jit
def _mean(high: jax.Array, total: jax.Array, leaf: jax.Array) -> jax.Array:
    # A state that came out of vmap has leading axes, which the total shares.
    total = total.reshape(total.shape + (1,) * (high.ndim - total.ndim)).astype(high.dtype)
    return jnp.where(total == 0, leaf, (high / nonzero(total)).astype(leaf.dtype))


def _is_absent(node: Any) -> bool:
    return node is None or isinstance(node, optax.MaskedNode)
