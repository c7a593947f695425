"""Functions of eigenvalues and singular values, differentiable where those values repeat.

Differentiating `eigh` or `svd` divides by the gaps between the values. The derivative of the
whole matrix function needs only divided differences (the Daleckii-Krein formula), which stay
finite, so each function here brings its own.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sbmd_jax._base.numerics import as_float, at_least, matmul, nonzero, tiny

#: Maps eigenvalues to their images and to the matrix of their divided differences.
Rule = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


def symmetric(x: jax.Array) -> jax.Array:
    """The symmetric part of a square matrix."""
    return x / 2 + x.T / 2


def _product(*matrices: jax.Array) -> jax.Array:
    return functools.reduce(matmul, matrices)


def _factorable(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`x` as LAPACK needs it, finite and at least float32, and NaN or 0 to add to the result."""
    x = x if x.dtype == jnp.float64 else x.astype(jnp.float32)
    finite = jnp.all(jnp.isfinite(x))
    return jnp.where(finite, x, 0), jnp.where(finite, 0, jnp.nan).astype(x.dtype)


def eigenvalues(x: jax.Array) -> jax.Array:
    """The eigenvalues of the symmetric part of `x`, in ascending order."""
    x = as_float(x)
    matrix, fault = _factorable(x)
    return (jnp.linalg.eigvalsh(symmetric(matrix), symmetrize_input=False) + fault).astype(x.dtype)


def nuclear_norm(x: jax.Array) -> jax.Array:
    """The sum of the singular values, with the subgradient 0 at 0."""
    matrix, fault = _factorable(x)
    values = jnp.linalg.svd(matrix, compute_uv=False)
    return (jnp.sum(jnp.where(values == 0, 0, values)) + fault).astype(x.dtype)


def positive_part(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rule for `max(value, 0)`."""
    images = at_least(values, 0)
    gaps = values[:, None] - values[None, :]
    slopes = (images[:, None] - images[None, :]) / nonzero(gaps)
    return images, jnp.where(gaps == 0, (values >= 0).astype(values.dtype)[:, None], slopes)


def exponential(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rule for `exp(value)` times a constant that prevents overflow: normalise the result."""
    images = jnp.exp(values - jnp.max(values))
    gaps = jnp.abs(values[:, None] - values[None, :])
    decay = jnp.where(gaps == 0, 1, -jnp.expm1(-gaps) / nonzero(gaps))
    return images, jnp.maximum(images[:, None], images[None, :]) * decay


def logarithm(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rule for `log(value)`. Eigenvalues lost in rounding are raised to its level."""
    noise = float(jnp.finfo(values.dtype).eps) * jnp.max(values)
    values = jnp.maximum(values, jnp.maximum(noise, tiny(values)))
    lesser = jnp.minimum(values[:, None], values[None, :])
    gaps = jnp.abs(values[:, None] - values[None, :]) / lesser
    return jnp.log(values), jnp.where(gaps == 0, 1, jnp.log1p(gaps) / nonzero(gaps)) / lesser


def map_eigenvalues(rule: Rule, x: jax.Array) -> jax.Array:
    """The symmetric part of `x`, with `rule` applied to its eigenvalues."""
    matrix, fault = _factorable(x)
    return (symmetric(_map_eigenvalues(rule, symmetric(matrix))) + fault).astype(x.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_eigenvalues(rule: Rule, x: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(x, symmetrize_input=False)
    return _product(vectors * rule(values)[0][None, :], vectors.T)


@_map_eigenvalues.defjvp
def _map_eigenvalues_jvp(rule: Rule, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(primals[0], symmetrize_input=False)
    images, slopes = rule(values)
    change = slopes * _product(vectors.T, tangents[0], vectors)
    return _product(vectors * images[None, :], vectors.T), _product(vectors, change, vectors.T)


def shrink_singular_values(x: jax.Array, threshold: jax.Array) -> jax.Array:
    """`x` with each singular value moved towards zero by `threshold`."""
    if x.shape[0] < x.shape[1]:
        return shrink_singular_values(x.T, threshold).T
    matrix, fault = _factorable(x)
    return (_shrink_tall(matrix, threshold.astype(matrix.dtype)) + fault).astype(x.dtype)


@jax.custom_jvp
def _shrink_tall(x: jax.Array, threshold: jax.Array) -> jax.Array:
    left, values, right = jnp.linalg.svd(x, full_matrices=False)
    return _product(left * at_least(values - threshold, 0)[None, :], right)


@_shrink_tall.defjvp
def _shrink_tall_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    left, values, right = jnp.linalg.svd(primals[0], full_matrices=False)
    images, slopes = positive_part(values - primals[1])
    sums = values[:, None] + values[None, :]
    gains = jnp.where(sums == 0, slopes, (images[:, None] + images[None, :]) / nonzero(sums))
    # The tangent has a symmetric part, a skew part, and a part outside the range of `left`.
    turned = _product(tangents[0], right.T)
    inside = _product(left.T, turned)
    outside = (turned - _product(left, inside)) * jnp.diag(gains)[None, :]
    even = symmetric(inside) - tangents[1] * jnp.eye(values.size, dtype=values.dtype)
    change = _product(left, slopes * even + gains * (inside - inside.T) / 2) + outside
    return _product(left * images[None, :], right), _product(change, right)
