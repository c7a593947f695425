"""Samples with more structure than a draw: the rows of a finite sum, and a Markov chain."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbmd_jax._base.arrays import PyTree, as_partial, on_device
from sbmd_jax._base.integers import uniform_below
from sbmd_jax._base.pytree import Struct


class Chain(Struct):
    """Markov noise: the oracle's batch is the value z of a chain, which moves once for each sample.

    The problem's `sample` makes the independent draws that drive the chain, and a method's state
    holds z. No theorem here covers such noise.

    Args:
        init: `key -> z`, the value before the first step.
        step: `(z, draw) -> z`, with the shapes and the types of `init`'s.

    References:
        Duchi, Agarwal, Johansson and Jordan (2012). Ergodic mirror descent. SIAM Journal on
        Optimization 22(4).

    Examples:
        >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
        ...     block_grad=lambda x, i, z: x[i] - 1 + z,
        ...     sample=jax.random.normal,
        ...     chain=sbmd.Chain(lambda key: jnp.zeros(()), lambda z, draw: 0.9 * z + 0.1 * draw),
        ... )
        >>> sbmd.run(sbmd.composite(problem, stepsize=0.1), jax.random.key(0), 100_000).x.round(1)
        Array([[1.], [1.]], dtype=float32)
    """

    init: Callable[[jax.Array], PyTree]
    step: Callable[[PyTree, PyTree], PyTree]

    def __post_init__(self) -> None:
        for name in ("init", "step"):
            if getattr(self, name) is None:
                raise TypeError(f"Chain {name} must be a function, got None.")
            self._set(**{name: on_device(as_partial(f"Chain {name}", getattr(self, name)))})


def row_sampler(num_rows: int) -> Callable[[jax.Array], jax.Array]:
    """`key ->` the number of a row, drawn uniformly."""
    return Partial(draw_row, np.int32(num_rows))


def draw_row(num_rows: Any, key: jax.Array) -> jax.Array:
    return uniform_below(key, jnp.asarray(num_rows))


def num_rows_of(sample: object) -> Any:
    """How many rows this sampler draws from, perhaps traced; None if it draws something else."""
    return sample.args[0] if isinstance(sample, Partial) and sample.func is draw_row else None
