"""A sampler as a function of standard normal *variates*, so that a caller can choose its draws.

The sampler's jaxpr is evaluated with each normal, exponential, uniform and gamma draw replaced by
its quantile at `Phi(z)`, for a variate `z`. JAX builds its other continuous laws from those four.
Uniform integers of a wide range are taken for rows of data, and the caller may replace them too.

All but the gamma draws are found by the names of JAX's private functions, which a test watches. A
key that hands out chosen bits would need no names, but JAX makes a float from 23 or 52 of them,
and so could not reach a draw that is rarer than 1e-7 or 2e-16.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.jax_compat import Literal, apply_equation, jaxprs_in_params

#: The largest variate that is mapped faithfully. Its tail, 2e-33, still fits in float32.
LARGEST = 12.0
_TABLE_CELLS = 4096
#: Below the first `erfc` comes from its series. The second centres the fit that serves beyond.
_NEAR, _FOLD = 0.5, 2.5
_NORMAL, _EXPONENTIAL, _UNIFORM = _NAMES = ("_normal_real", "_exponential", "_uniform")
_RANDINT = "_randint"
#: A jitted `(key, low, high) -> integer` of this name is read as `jax.random.randint` is.
ROW_DRAW = "sbmd_row"
#: With fewer values than the first, plain runs meet them all. The second is too many to list.
_FEWEST_ROWS, _MOST_ROWS = 64, 2**25

Sampler = Callable[[jax.Array], Any]


class RowDraws(NamedTuple):
    """The integers of a batch that have the widest range.

    Attributes:
        low: The least value.
        size: The number of values.
        places: How many of these integers a batch has.
        draws: For each of the sampler's draws of integers, whether it is of this range.
    """

    low: int
    size: int
    places: int
    draws: tuple[bool, ...]


class Survey(NamedTuple):
    """What a sampler draws.

    Attributes:
        spacings: For each variate, the spacing of the values of its uniform draw, or else 0.
        gamma_tables: For each call of a gamma sampler its log quantiles, or None to leave it be.
        rows: Its rows, if it has any.
        complete: Whether these are all the randomness of the batch, other integers aside. They
            are not if the sampler draws inside a loop or a branch, or makes floats of neither.
    """

    spacings: np.ndarray
    gamma_tables: tuple[np.ndarray | None, ...]
    rows: RowDraws | None
    complete: bool


def survey(sampler_of: Callable[[jax.Array], Sampler], key: jax.Array) -> Survey:
    """Look through the samplers that `sampler_of` makes from a key. This cannot be traced."""

    def read(key: jax.Array, tables: Sequence[Any] = ()) -> _Reader:
        # The stand-in depends on the key, as the draws that it stands for do.
        reader = _Reader(jnp.asarray(jax.random.bits(key), float), tables)
        reader.call(sampler_of(key), key)
        return reader

    def traced(tables: Sequence[Any]) -> _Reader:
        readers = []
        jax.eval_shape(lambda key: readers.append(read(key, tables)), key)
        return readers[0]

    def constants(function: Callable[[jax.Array], list[Any]]) -> list[Any]:
        """The function's values; none if they depend on the key, since then no one value serves."""
        try:
            return jax.device_get(jax.jit(jax.vmap(function, out_axes=None))(key[None]))
        except ValueError:
            return []

    reader, rows = traced(()), None
    tables: tuple[np.ndarray | None, ...] = ()
    if reader.gamma_shapes:
        shapes = constants(lambda key: read(key).gamma_shapes)
        tables = tuple(_gamma_table(np.asarray(shape, float)) for shape in shapes)
        reader = traced(tables)
    if reader.ranges:
        rows = _widest(constants(lambda key: read(key, tables).ranges), reader.integer_sizes)
    is_explained = bool(reader.spacings) or rows is not None or not reader.has_floats
    return Survey(np.array(reader.spacings), tables, rows, reader.complete and is_explained)


def _widest(ranges: Sequence[Any], sizes: Sequence[int]) -> RowDraws | None:
    spans = [
        (high.item() - low.item(), low.item()) if low.size == high.size == 1 else (0, 0)
        for low, high in ranges
    ]
    listable = [span for span in spans if _FEWEST_ROWS <= span[0] <= _MOST_ROWS]
    if not listable:
        return None
    count, low = max(listable)
    draws = tuple(span == (count, low) for span in spans)
    places = sum(size for size, is_row in zip(sizes, draws, strict=True) if is_row)
    return RowDraws(low, count, places, draws) if places else None


def from_variates(
    sample: Sampler,
    key: jax.Array,
    variates: jax.Array,
    gamma_tables: Sequence[Any],
    on_integers: Callable[[int, jax.Array], jax.Array] = lambda _, drawn: drawn,
) -> Any:
    """`sample(key)`, with the draws that `survey` counted made from `variates`.

    The sampler's n-th draw of integers is replaced by `on_integers(n, drawn)`.
    """
    return _Reader(variates, gamma_tables, on_integers).call(sample, key)


def draws_floats(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `function` draws from a continuous law anywhere. Shapes will do as arguments."""
    return _draws(jax.make_jaxpr(function)(*arguments).jaxpr)


class _Reader:
    """Evaluates a sampler once. To count the variates, give it one scalar in place of all."""

    def __init__(
        self,
        variates: jax.Array,
        gamma_tables: Sequence[Any],
        on_integers: Callable[[int, jax.Array], jax.Array] = lambda _, drawn: drawn,
    ) -> None:
        self._variates, self._on_integers = variates, on_integers
        self._tables = iter(gamma_tables)
        self.spacings: list[float] = []
        self.gamma_shapes: list[jax.Array] = []
        self.ranges: list[list[jax.Array]] = []
        self.integer_sizes: list[int] = []
        self.complete, self.has_floats = True, False

    def call(self, sample: Sampler, key: jax.Array) -> Any:
        closed, batch = jax.make_jaxpr(sample, return_shape=True)(key)
        leaves = self._evaluate(closed, [key], uniform=None)
        self.has_floats = any(jnp.issubdtype(x.dtype, jnp.inexact) for x in jax.tree.leaves(batch))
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
            if name == _RANDINT or params["name"] == ROW_DRAW:
                self.ranges.append([jnp.asarray(bound) for bound in inputs[1:]])
                self.integer_sizes.append(result.size)
                (drawn,) = apply_equation(equation, inputs)
                return [self._on_integers(len(self.ranges) - 1, drawn)]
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
    """`Phi(-|z|)`, which unlike `Phi(z)` keeps its precision at both ends.

    It is `erfc(x) / 2` from polynomials, since the SIMD lanes would call the C library for each.
    """
    x = jnp.abs(z) * 0.5**0.5
    near, far = _erfc_polynomials(z.dtype == jnp.float64)
    by_series = 1 - x * _horner(near, x * x)
    by_fit = jnp.exp(-x * x) * _horner(far, _folded(x))
    return jnp.where(x < _NEAR, by_series, by_fit) / 2


def _folded(x: Any) -> Any:
    """Maps x from 0 on to [-1, 1), where `exp(x^2) erfc(x)` is nearly a polynomial."""
    return (x - _FOLD) / (x + _FOLD)


@functools.cache
def _erfc_polynomials(is_double: bool) -> tuple[list[float], list[float]]:
    """Taylor's series of `erf(x) / x` in `x^2`, and a fit of `exp(x^2) erfc(x)` in `_folded(x)`."""
    from scipy import special

    terms = range(13 if is_double else 7)
    near = [2 / math.pi**0.5 * (-1) ** n / math.factorial(n) / (2 * n + 1) for n in terms]
    far = np.polynomial.Chebyshev.interpolate(
        lambda t: special.erfcx(_FOLD * (1 + t) / (1 - t)),
        18 if is_double else 9,
        [_folded(_NEAR), _folded(LARGEST * 0.5**0.5)],
    )
    return near, np.real(far.convert(kind=np.polynomial.Polynomial).coef).tolist()


def _horner(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    return functools.reduce(lambda total, term: total * x + term, reversed(coefficients), 0 * x)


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
