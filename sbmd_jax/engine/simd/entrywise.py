"""JAX's primitives that work entry by entry, with XLA's rules for the edge cases."""

import math
import operator
from collections.abc import Callable

import numpy as np

from sbmd_jax.engine.simd import functions
from sbmd_jax.engine.simd.code import (
    BOOL,
    U32,
    UnsupportedError,
    Value,
    binary,
    intrinsic,
    maximum,
    minimum,
    select,
)


def _divide(name: str, x: Value, y: Value) -> Value:
    """The processor traps on two integer divisions, for which XLA has results."""
    if x.dtype.kind == "f":
        return binary(name, x, y)
    negates = y.equals(-1) if x.dtype.kind == "i" else y.equals(0)
    result = binary(name, x, select(y.equals(0) | negates, 1, y))
    return select(y.equals(0), x if name == "rem" else -1, select(negates, -result, result))


def _shift(name: str, x: Value, count: Value) -> Value:
    last = 8 * x.dtype.itemsize - 1
    fits = count.astype(np.dtype(f"u{x.dtype.itemsize}")) <= last
    return select(
        fits, binary(name, x, count), binary(name, x, x.like(last)) if name == "ashr" else 0
    )


def _multiply(x: Value, y: Value, *, out_dtype: np.dtype | None = None) -> Value:
    return x * y if out_dtype is None else x.astype(out_dtype) * y.astype(out_dtype)


def _integer_pow(x: Value, *, y: int) -> Value:
    if y < 0:
        return 1 / _integer_pow(x, y=-y)
    if y < 2:
        return x if y else x.like(1)
    rest = _integer_pow(x * x, y=y // 2)
    return rest * x if y % 2 else rest


def _sign(x: Value) -> Value:
    return select(x > 0, 1, select(x < 0, -1, x))


def choose(index: Value, first: Value, *others: Value) -> Value:
    if index.dtype == BOOL and others:
        return select(index, others[0], first)
    for number, other in enumerate(others, 1):
        first = select(index >= number, other, first)
    return first


def _bitcast(x: Value, *, new_dtype: np.dtype) -> Value:
    if x.dtype.itemsize != new_dtype.itemsize:
        raise UnsupportedError("a step casts bits to a type of another width")
    return x.view(new_dtype)


def _round(x: Value, *, rounding_method: int) -> Value:
    return intrinsic("roundeven" if rounding_method else "round", x)


def _fold_in(key: Value, data: Value) -> Value:
    return functions.key_of(*functions.threefry(key, data.astype(U32)))


def _of_two(function: Callable[..., Value], *arguments: str) -> Callable[[Value, Value], Value]:
    return lambda x, y: function(*arguments, x, y)


def _of_one(function: Callable[..., Value], *arguments: str) -> Callable[[Value], Value]:
    return lambda x: function(*arguments, x)


_PLAIN = ("add", "sub", "and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge")
_IN_C = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh")

#: Each takes the primitive's operands, and those of its parameters that it understands.
ENTRYWISE: dict[str, Callable[..., Value]] = {
    **{name: _of_two(binary, name) for name in _PLAIN},
    **{name: _of_one(functions.from_c_library, name) for name in (*_IN_C, "erf", "erfc", "cbrt")},
    "add_any": _of_two(binary, "add"),
    "mul": _multiply,
    "div": _of_two(_divide, "div"),
    "rem": _of_two(_divide, "rem"),
    "shift_left": _of_two(_shift, "shl"),
    "shift_right_logical": _of_two(_shift, "lshr"),
    "shift_right_arithmetic": _of_two(_shift, "ashr"),
    "max": _of_two(maximum),
    "min": _of_two(minimum),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "select_n": choose,
    "neg": _of_one(operator.neg),
    "not": _of_one(operator.invert),
    "abs": _of_one(abs),
    "sign": _sign,
    "floor": _of_one(intrinsic, "floor"),
    "ceil": _of_one(intrinsic, "ceil"),
    "round": _round,
    "is_finite": lambda x: abs(x) < math.inf,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "integer_pow": _integer_pow,
    "pow": functions.power,
    "sqrt": functions.sqrt,
    "rsqrt": lambda x: 1 / functions.sqrt(x),
    "exp": functions.exp,
    "exp2": lambda x: functions.power(x.like(2), x),
    "expm1": functions.expm1,
    "log": functions.log,
    "log1p": functions.log1p,
    "logistic": lambda x: 1 / (1 + functions.exp(-x)),
    "tanh": functions.tanh,
    "atan2": _of_two(functions.from_c_library, "atan2"),
    "erf_inv": functions.erf_inv,
    "convert_element_type": lambda x, *, new_dtype: x.astype(new_dtype),
    "bitcast_convert_type": _bitcast,
    "random_fold_in": _fold_in,
}
