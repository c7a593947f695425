"""Elementary functions and random bits, for all lanes at once.

LLVM would call the C library for each lane. These agree with XLA's to a few units of rounding.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sbmd_jax._base.threefry import rounds
from sbmd_jax.engine.simd.code import F32, F64, U32, U64, Value, intrinsic, maximum, minimum, select

#: log 2 as a sum, whose first part has so few digits that its multiples are exact.
_LOG_2 = 355 / 512, -2.1219444005469058e-4
#: erf_inv(x) / x as polynomials in w - 2.5 and in sqrt(w) - 3, where w = -log(1 - x^2). They are
#: XLA's too, from Giles, "Approximating the erfinv function" (2010).
_MIDDLE = (
    *(1.50140941, 0.246640727, -0.00417768164, -0.00125372503, 0.00021858087),
    *(-4.39150654e-06, -3.5233877e-06, 3.43273939e-07, 2.81022636e-08),
)
_TAIL = (
    *(2.83297682, 1.00167406, 0.00943887047, -0.0076224613, 0.00573950773),
    *(-0.00367342844, 0.00134934322, 0.000100950558, -0.000200214257),
)


def sqrt(x: Value) -> Value:
    return intrinsic("sqrt", x)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """By Horner's rule. The constant term comes first."""
    total = x.like(coefficients[-1])
    for n, coefficient in enumerate(reversed(coefficients[:-1])):
        total = total * x + coefficient
        if n % 3 == 1:
            total = x.code.in_step(total)
    return total


def _bits(x: Value) -> Value:
    return x.view(np.dtype(f"i{x.dtype.itemsize}"))


def _exp_parts(x: Value) -> tuple[Value, Value]:
    """The integer n and the small e for which exp(x) = 2^n (1 + e)."""
    info = np.finfo(x.dtype)
    x = minimum(maximum(x, -0.75 * info.maxexp), 0.75 * info.maxexp)
    shift = (
        1.5 * 2.0**info.nmant
    )  # Adding it rounds to an integer, and leaves that in the low bits.
    shifted = x * (1 / math.log(2)) + shift
    n = shifted - shift
    rest = (x - n * _LOG_2[0]) - n * _LOG_2[1]
    series = [1 / math.factorial(k) for k in range(1, 8 if x.dtype == F32 else 14)]
    return _bits(shifted) - _bits(x.like(shift)), rest * _polynomial(rest, series)


def _times_two_to(x: Value, n: Value) -> Value:
    """In two factors, since 2^n itself may be out of range."""
    info = np.finfo(x.dtype)
    for part in (n >> 1, n - (n >> 1)):
        x = x * ((part + (info.maxexp - 1)) << info.nmant).view(x.dtype)
    return x


def exp(x: Value) -> Value:
    n, excess = _exp_parts(x)
    return _times_two_to(excess + 1, n)


def expm1(x: Value) -> Value:
    n, excess = _exp_parts(x)
    return select(n.equals(0), excess, exp(x) - 1)


def tanh(x: Value) -> Value:
    excess = expm1(minimum(2 * abs(x), 40))
    return intrinsic("copysign", excess / (excess + 2), x)


def _log_of_positive(x: Value) -> Value:
    """x = 2^n m with m near 1, and log m = 2 artanh(s) for s = (m - 1) / (m + 1)."""
    digits = np.finfo(x.dtype).nmant
    n = (_bits(x) - _bits(x.like(0.5**0.5))) >> digits
    m = (_bits(x) - (n << digits)).view(x.dtype)
    s = (m - 1) / (m + 1)
    series = [2 / k for k in range(1, 11 if x.dtype == F32 else 23, 2)]
    return n.astype(x.dtype) * math.log(2) + s * _polynomial(s * s, series)


def log(x: Value) -> Value:
    others = select(x < 0, math.nan, select(x.equals(0), -math.inf, x))
    return select((x > 0) & (x < math.inf), _log_of_positive(x), others)


def log1p(x: Value) -> Value:
    """The second factor undoes the rounding of 1 + x (Goldberg, 1991, theorem 4)."""
    rounded = x + 1
    return select(rounded.equals(1) | x.equals(math.inf), x, log(rounded) * (x / (rounded - 1)))


def power(x: Value, y: Value) -> Value:
    """In float32 it is exp(y log x), which needs the digits of float64 on the way."""
    y = y.astype(x.dtype)
    if x.dtype == F64:
        return from_c_library("pow", x, y)
    size = exp(y.astype(F64) * log(abs(x).astype(F64))).astype(F32)
    size = select(abs(x).equals(1) & y.equals(y), 1, size)
    whole, even = intrinsic("floor", y).equals(y), intrinsic("floor", y * 0.5).equals(y * 0.5)
    signed = select(whole & ~even, intrinsic("copysign", size, x), size)
    real = whole | ~(x < 0) | x.equals(-math.inf)
    return select(y.equals(0) | x.equals(1), 1, select(real, signed, math.nan))


def erf_inv(x: Value) -> Value:
    w = -_log_of_positive(intrinsic("fma", -x, x, x.like(1)))
    if x.dtype == F32:
        ratio = select(w < 5, _polynomial(w - 2.5, _MIDDLE), _polynomial(sqrt(w) - 3, _TAIL))
    else:
        tails = (_interpolated(sqrt(w), low, high, True) for low, high in ((2.5, 4), (4, 6.1)))
        ratio = select(w < 6.25, _interpolated(w, 0, 6.25, False), select(w < 16, *tails))
    return select(abs(x) < 1, x * ratio, select(abs(x).equals(1), x * math.inf, math.nan))


def _interpolated(t: Value, low: float, high: float, is_root: bool) -> Value:
    """erf_inv(x) / x in float64, on a range of t = w or of t = sqrt(w)."""
    return _polynomial((2 * t - (low + high)) * (1 / (high - low)), _fit(low, high, is_root))


@functools.cache
def _fit(low: float, high: float, is_root: bool) -> list[float]:
    from scipy import special

    def ratio(points: Any) -> Any:
        w = ((low + high + points * (high - low)) / 2) ** (2 if is_root else 1)
        x = np.sqrt(-np.expm1(-w))
        return np.where(w < 1, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) / x

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, 18 if is_root else 23)).tolist()


def from_c_library(name: str, *values: Value) -> Value:
    """A function of libm, called for each lane in turn, as XLA calls it for each entry."""
    code, name = values[0].code, name + "f" * (values[0].dtype == F32)
    lanes = ([code.lane(value, lane) for value in values] for lane in range(code.lanes))
    return code.join([code.call(name, *arguments) for arguments in lanes])


def key_of(first: Value, second: Value) -> Value:
    """A Threefry key's two words as one number, laid out as they are in memory."""
    return first.astype(U64) | (second.astype(U64) << 32)


def words_of(key: Value) -> tuple[Value, Value]:
    return key.astype(U32), (key >> 32).astype(U32)


def threefry(key: Value, counter: Value) -> tuple[Value, Value]:
    def rotate(word: Value, bits: int) -> Value:
        if bits in (13, 17):  # Every fourth round
            word = key.code.in_step(word)
        return intrinsic("fshl", word, word, word.like(bits))

    return rounds(words_of(key), counter, rotate)
