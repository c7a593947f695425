"""Argument checks that stand aside when a value is traced."""

import functools
import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from sbmd_jax._base.arrays import eagerly, is_key, is_traced
from sbmd_jax._base.jax_compat import enable_x64


def concrete(value: Any) -> np.ndarray | None:
    """`value` as a float64 NumPy array, or None if it is being traced."""
    if is_traced(value):
        return None
    return np.asarray(value, np.float64)


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], expected: str) -> None:
    """Raise "`name` must be `expected`" unless `holds` is true of every entry."""
    try:
        array = concrete(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be {expected}, got {value!r}.") from None
    if array is None:
        return
    good = np.broadcast_to(holds(array), array.shape)
    if not good.all():
        first = int(np.argmin(good))
        where = f" at index {first}" if array.ndim else ""
        raise ValueError(f"{name} must be {expected}, got {array.flat[first]:g}{where}.")


def require_positive(name: str, value: Any) -> None:
    require(name, value, lambda v: np.isfinite(v) & (v > 0), "positive and finite")


def require_nonnegative(name: str, value: Any) -> None:
    require(name, value, lambda v: np.isfinite(v) & (v >= 0), "non-negative and finite")


def require_finite(owner: str, **values: Any) -> None:
    for name, value in values.items():
        require(f"{owner} {name}", value, np.isfinite, "finite")


def require_number(
    name: str, value: Any, holds: Callable[[np.ndarray], Any], expected: str
) -> None:
    """`require`, for what must also be one finite number."""
    require(name, value, lambda v: (v.ndim == 0) & np.isfinite(v) & holds(v), expected)


def require_option(name: str, value: Any, options: Collection[str]) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as a Python int. Whole floats such as 1e6 are accepted."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}.")
    return count


def member(owner: object, name: str, default: Any = None) -> Any:
    """`getattr`, except that an AttributeError inside a user's property is raised, not hidden."""
    try:
        return getattr(owner, name)
    except AttributeError:
        if isinstance(getattr(type(owner), name, None), property | functools.cached_property):
            raise
        return default


def as_key(key: Any) -> jax.Array:
    """One typed PRNG key, from a typed key, a legacy `PRNGKey` array or an integer seed."""
    if isinstance(key, np.integer | np.ndarray) and key.shape == ():
        key = key.item()
    if isinstance(key, int) and not isinstance(key, bool):
        if -(2**31) <= key < 2**32:
            return jax.random.key(key)
        if not -(2**63) <= key < 2**64:
            raise ValueError(f"A seed must fit in 64 bits, got {key}. Take it modulo 2**64.")
        with eagerly(), enable_x64():  # JAX would otherwise drop the upper 32 bits.
            return jax.random.key(np.uint64(key % 2**64).astype(np.int64))
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if is_key(key):
        if shape == ():
            return key
    elif dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    elif shape == () and np.issubdtype(dtype, np.integer):
        return jax.random.key(key)
    raise TypeError(f"key must be one PRNG key, such as jax.random.key(0), got {key!r}.")
