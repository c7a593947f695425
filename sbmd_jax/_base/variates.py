"""A sampler as a function of standard normal *variates*, so that a caller can choose its draws.

The sampler's jaxpr is evaluated with each normal, exponential, uniform and gamma draw replaced by
its quantile at `Phi(z)`, for a variate `z`. JAX builds its other continuous laws from those four.

The first three are found by the names of JAX's private functions, which a test watches. A key that
hands out chosen bits would need no names, but JAX makes a float from 23 or 52 of them, and so
could not reach a draw that is rarer than 1e-7 or 2e-16.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.jax_compat import Literal, apply_equation, jaxprs_in_params

#: The largest variate that is mapped faithfully. Its tail, 2e-33, still fits in float32.
LARGEST = 12.0
_TABLE_CELLS = 4096
_NORMAL, _EXPONENTIAL, _UNIFORM = _NAMES = ("_normal_real", "_exponential", "_uniform")

Sampler = Callable[[jax.Array], Any]


class Survey(NamedTuple):
    """What a sampler draws.

    Attributes:
        spacings: For each variate, the spacing of the values of its uniform draw, or else 0.
        gamma_tables: For each call of a gamma sampler its log quantiles, or None to leave it be.
        complete: Whether the variates are all the randomness of the batch, integers aside. They
            are not if the sampler draws inside a loop or a branch, or makes floats of no variate.
    """

    spacings: np.ndarray
    gamma_tables: tuple[np.ndarray | None, ...]
    complete: bool


def survey(sample: Sampler, key: jax.Array) -> Survey:
    """Look through `sample`. This cannot be traced."""

    def read(key: jax.Array, tables: Sequence[Any]) -> _Reader:
        # The stand-in depends on the key, as the draws that it stands for do.
        reader = _Reader(jnp.asarray(jax.random.bits(key), float), tables)
        reader.call(sample, key)
        return reader

    def gamma_shapes(key: jax.Array) -> list[jax.Array]:
        return read(key, ()).gamma_shapes

    tables: tuple[np.ndarray | None, ...] = ()
    if jax.eval_shape(gamma_shapes, key):
        try:
            shapes = jax.jit(jax.vmap(gamma_shapes, out_axes=None))(key[None])
        except ValueError:  # A shape parameter depends on the key, so no one table serves.
            shapes = []
        tables = tuple(_gamma_table(np.asarray(shape, float)) for shape in shapes)
    readers = []
    jax.eval_shape(lambda key: readers.append(read(key, tables)), key)
    return Survey(np.array(readers[0].spacings), tables, readers[0].complete)


def from_variates(
    sample: Sampler, key: jax.Array, variates: jax.Array, gamma_tables: Sequence[Any]
) -> Any:
    """`sample(key)`, with the draws that `survey` counted made from `variates`."""
    return _Reader(variates, gamma_tables).call(sample, key)


def draws_floats(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `function` draws from a continuous law anywhere. Shapes will do as arguments."""
    return _draws(jax.make_jaxpr(function)(*arguments).jaxpr)


class _Reader:
    """Evaluates a sampler once. To count the variates, give it one scalar in place of all."""

    def __init__(self, variates: jax.Array, gamma_tables: Sequence[Any]) -> None:
        self._variates = variates
        self._tables = iter(gamma_tables)
        self.spacings: list[float] = []
        self.gamma_shapes: list[jax.Array] = []
        self.complete = True

    def call(self, sample: Sampler, key: jax.Array) -> Any:
        closed, batch = jax.make_jaxpr(sample, return_shape=True)(key)
        leaves = self._evaluate(closed, [key], uniform=None)
        has_floats = any(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(batch))
        if has_floats and not self.spacings:
            self.complete = False
        return jax.tree.unflatten(jax.tree.structure(batch), leaves)

    def _evaluate(self, closed: Any, arguments: list[Any], uniform: Any) -> list[Any]:
        """Run a closed jaxpr. `uniform` is the dtype of the uniform draw that it is part of."""
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, Literal) else values[variable]

        for equation in jaxpr.eqns:
            outputs = self._apply(equation, [read(v) for v in equation.invars], uniform)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[Any], uniform: Any) -> list[Any]:
        primitive, params = equation.primitive, equation.params
        result: Any = equation.outvars[0].aval if equation.outvars else None
        if primitive.name == "jit":
            name = params["name"] if _is_from_jax(params["jaxpr"]) else None
            if name == _NORMAL:
                return [self._take(result).astype(result.dtype)]
            if name == _EXPONENTIAL:
                return [_exponential(self._take(result)).astype(result.dtype)]
            uniform = result.dtype if name == _UNIFORM else uniform
            return self._evaluate(params["jaxpr"], inputs, uniform)
        if primitive.name == "random_bits" and uniform is not None:
            return [_bits(self._take(result, float(jnp.finfo(uniform).eps)), result.dtype)]
        if primitive.name == "random_gamma":
            self.gamma_shapes.append(inputs[1])
            if (table := next(self._tables, None)) is not None:
                logarithm = _look_up(table, self._take(result))
                draw = logarithm if params["log_space"] else jnp.exp(logarithm)
                return [draw.astype(result.dtype)]
            self.complete = False
        if any(_draws(inner) for inner in jaxprs_in_params(params)):
            self.complete = False
        return apply_equation(equation, inputs)

    def _take(self, like: Any, spacing: float = 0.0) -> jax.Array:
        """The next variates, in the shape of `like`."""
        first = len(self.spacings)
        self.spacings += [spacing] * like.size
        if not self._variates.ndim:
            return jnp.full(like.shape, self._variates)
        return self._variates[first : first + like.size].reshape(like.shape)


def _is_from_jax(closed: Any) -> bool:
    """Whether a jitted function is JAX's own, and not a user's namesake."""
    source = getattr(closed, "jaxpr", closed).debug_info.func_src_info
    return "jax/_src/" in source.replace("\\", "/")


def _draws(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "random_gamma" or equation.params.get("name") in _NAMES:
            return True
        if any(_draws(inner) for inner in jaxprs_in_params(equation.params)):
            return True
    return False


def _smaller_tail(z: jax.Array) -> jax.Array:
    """`Phi(-|z|)`, which unlike `Phi(z)` keeps its precision at both ends."""
    return lax.erfc(jnp.abs(z) * 0.5**0.5) / 2


def _exponential(z: jax.Array) -> jax.Array:
    tail = _smaller_tail(z)
    return jnp.where(z > 0, -jnp.log(tail), -jnp.log1p(-tail))


def _bits(z: jax.Array, dtype: Any) -> jax.Array:
    """The binary digits of `Phi(z)`. JAX rounds them to a uniform number as it does any others."""
    below_half = 0.5 - float(jnp.finfo(z.dtype).epsneg) / 2
    tail = jnp.minimum(_smaller_tail(z), below_half)
    digits = (tail * 2.0 ** jnp.iinfo(dtype).bits).astype(dtype)
    return jnp.where(z < 0, digits, ~digits)


def _gamma_table(shape: np.ndarray) -> np.ndarray | None:
    """The log quantiles of a gamma law on an even grid of variates, if all entries share a law."""
    from scipy import special

    if not shape.size or not (shape == shape.flat[0]).all() or not shape.flat[0] > 0:
        return None
    a = shape.flat[0]
    z = np.linspace(-LARGEST, LARGEST, _TABLE_CELLS + 1)
    tail = special.ndtr(-np.abs(z))
    quantiles = np.where(z < 0, special.gammaincinv(a, tail), special.gammainccinv(a, tail))
    # Where the quantile underflows, the distribution function is x^a / Gamma(a + 1).
    near_zero = (special.log_ndtr(z) + special.gammaln(a + 1)) / a
    return np.where(quantiles > 1e-100, np.log(np.maximum(quantiles, 1e-100)), near_zero)


def _look_up(table: Any, z: jax.Array) -> jax.Array:
    table = jnp.asarray(table, z.dtype)
    place = jnp.clip((z + LARGEST) * (_TABLE_CELLS / (2 * LARGEST)), 0, _TABLE_CELLS)
    cell = jnp.minimum(place.astype(jnp.int32), _TABLE_CELLS - 1)
    return table[cell] + (place - cell) * (table[cell + 1] - table[cell])
