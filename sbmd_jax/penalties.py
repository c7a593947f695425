"""Convex penalties on one block, each with its prox."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbmd_jax._checks import require_nonnegative
from sbmd_jax._struct import Parametrised, parameter

__all__ = ["L1", "GroupL2", "Penalty"]


class Penalty(Parametrised):
    """A convex function of one block (the paper's chi)."""

    def value(self, x: jax.Array) -> jax.Array:
        """The penalty at `x`."""
        raise NotImplementedError

    def prox(self, x: jax.Array, stepsize: ArrayLike = 1.0) -> jax.Array:
        """The minimiser of `|u - x|^2 / 2 + stepsize * value(u)`."""
        raise NotImplementedError


class L1(Penalty):
    """`sum(strength * |x|)`."""

    strength: ArrayLike = parameter(rank=None)

    def validate(self) -> None:
        require_nonnegative("L1 strength", self.strength)

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.asarray(self.strength, x.dtype) * jnp.abs(x))

    def prox(self, x: jax.Array, stepsize: ArrayLike = 1.0) -> jax.Array:
        threshold = stepsize * jnp.asarray(self.strength, x.dtype)
        return x - jnp.clip(x, -threshold, threshold)


class GroupL2(Penalty):
    """`strength * |x|_2`: the group lasso, each block being a group."""

    strength: ArrayLike = parameter()

    def validate(self) -> None:
        require_nonnegative("GroupL2 strength", self.strength)

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(self.strength, x.dtype) * jnp.linalg.norm(x)

    def prox(self, x: jax.Array, stepsize: ArrayLike = 1.0) -> jax.Array:
        threshold, norm = stepsize * jnp.asarray(self.strength, x.dtype), jnp.linalg.norm(x)
        return x * jnp.where(norm > threshold, 1 - threshold / jnp.where(norm > 0, norm, 1), 0)
