"""What the sets with an iterative prox share: a tolerance, and a warning when it is missed."""

import functools
import warnings

import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.checks import as_count, require
from sbmd_jax._base.numerics import rounding


def validate_limits(name: str, tolerance: float | None, max_iterations: int) -> None:
    """Raise unless these can bound an iteration."""
    as_count(f"{name} max_iterations", max_iterations)
    if tolerance is not None:
        require(f"{name} tolerance", tolerance, lambda t: (t > 0) & (t < 1), "between 0 and 1")


def attainable(tolerance: float | None, x: jax.Array) -> float:
    """`tolerance`, or the rounding level in the dtype of `x` if that is larger."""
    return max(tolerance or 0.0, rounding(x))


def warn_if(missed: jax.Array, message: str) -> None:
    """A RuntimeWarning from compiled code, which calls Python only if `missed` is set."""
    warn = functools.partial(_warn, message)
    lax.cond(_anywhere(missed), lambda: jax.debug.callback(warn), lambda: None)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=1)


@jax.custom_batching.custom_vmap
def _anywhere(flag: jax.Array) -> jax.Array:
    """Under `vmap`, one flag for the whole batch: a batched `cond` would always warn."""
    return flag


@_anywhere.def_vmap
def _(axis_size: int, in_batched: list[bool], flag: jax.Array) -> tuple[jax.Array, bool]:
    return _anywhere(flag.any()), False


def with_derivative_of(value: jax.Array, model: jax.Array) -> jax.Array:
    """`value`, which a search found, with the derivative of a formula for it."""
    change = jnp.where(jnp.isfinite(model), model - lax.stop_gradient(model), 0)
    return lax.stop_gradient(value) + change
