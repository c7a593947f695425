"""Each entrywise operation on edge values, against XLA, and the functions against SciPy."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from sbmd_jax._base.jax_compat import enable_x64
from sbmd_jax.engine.simd.entrywise import ENTRYWISE
from tests.simd.lanes import assert_alike, both

pytestmark = pytest.mark.usefixtures("optimized")
FLOATS = ["float32", "float64"]
INTEGERS = ["int8", "uint8", "int32", "uint32", "int64", "uint64"]
ORDERED = ["add", "sub", "mul", "div", "rem", "max", "min", "eq", "ne", "lt", "le", "gt", "ge"]
BITWISE = ["shift_left", "shift_right_logical", "shift_right_arithmetic", "and", "or", "xor"]
EXACT = ["neg", "abs", "sign", "floor", "ceil", "is_finite", "square", "sqrt"]
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "cbrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{n}": getattr(np, f"arc{n}") for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": special.expit,
    "erf": special.erf,
    "erfc": special.erfc,
}


def edges(dtype):
    if np.dtype(dtype).kind != "f":
        info = np.iinfo(dtype)
        values = [0, 1, 2, 3, 7, 8, 31, 32, 33, 63, 64, 100, info.max, info.max - 1, info.min]
        return np.array(values + [-1, -2, -7, -33, info.min + 1] * (info.min < 0), dtype)
    info = np.finfo(dtype)
    sizes = [0, info.tiny, 1e-20, info.eps, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 87.9, 127.5, 300, 2**31]
    sizes += [2**32, 2**63, 1e20, info.max, np.inf]
    return np.array([*sizes, *(-np.array(sizes, float)), np.nan], dtype)


def pairs(dtype):
    return np.array(list(itertools.product(edges(dtype), repeat=2)), dtype).T


def operation(name):
    return getattr(lax, name, None) or getattr(lax, f"bitwise_{name}")


def check(functions, *rows, **margins):
    ours, theirs = both(lambda *xs: [f(*xs) for f in functions.values()], *rows)
    assert_alike(ours, theirs, names=list(functions), **margins)


@pytest.fixture(params=FLOATS)
def dtype(request):
    with enable_x64(request.param == "float64"):
        yield request.param


@pytest.mark.quick
def test_every_operation_has_a_test():
    others = {"add_any", "not", "clamp", "select_n", "round", "integer_pow", "pow", "atan2"}
    others |= {"erf_inv", "one_minus_square", "convert_element_type", "bitcast_convert_type"}
    assert set(ENTRYWISE) == {*ORDERED, *BITWISE, *EXACT, *FUNCTIONS, *others, "random_fold_in"}


@pytest.mark.quick_cases("float32-widest")
def test_arithmetic_of_floats_is_exact(dtype, each_width):
    functions = {name: operation(name) for name in ORDERED}
    functions |= {name: lambda x, y, name=name: operation(name)(x) for name in EXACT}
    functions["clamp"] = lambda x, y: lax.clamp(x, y, jnp.ones_like(x))
    functions["round away"] = lambda x, y: lax.round(x)
    functions["round to even"] = lambda x, y: jnp.round(x)
    functions["select"] = lambda x, y: jnp.where(x < 1, x, y)
    functions["add_any"] = lambda x, y: jax.vjp(lambda z: (z, z), x)[1]((x, y))[0]
    functions["bits"] = lambda x, y: lax.bitcast_convert_type(x, f"int{dtype[-2:]}")
    check(functions, *pairs(dtype))


@pytest.mark.parametrize("kind", INTEGERS)
@pytest.mark.quick_cases("int32")
def test_arithmetic_of_integers_is_exact(kind, x64):
    functions = {name: operation(name) for name in ORDERED + BITWISE}
    functions["not"] = lambda x, y: ~x
    functions["neg"] = lambda x, y: -x
    functions["abs"] = lambda x, y: abs(x)
    functions["sign"] = lambda x, y: lax.sign(x)
    functions["cube"] = lambda x, y: x**3
    functions["floor division"] = lambda x, y: x // y
    functions["one of three"] = lambda x, y: lax.select_n((x % 3).astype("int32"), x, y, x + y)
    check(functions, *pairs(kind))


def test_flags():
    names = ["and", "or", "xor", "eq", "ne", "lt", "ge", "max", "min"]
    functions = {name: operation(name) for name in names} | {"not": lambda x, y: ~x}
    check(functions, np.array([0, 0, 1, 1], bool), np.array([0, 1, 0, 1], bool))


@pytest.mark.parametrize("kind", ["bool", *INTEGERS, *FLOATS])
@pytest.mark.quick_cases("float32")
def test_conversions_saturate_as_in_xla(kind, x64):
    values = np.array([True, False]) if kind == "bool" else edges(kind)
    kinds = ["bool", *INTEGERS, *FLOATS]
    check({k: functools.partial(lax.convert_element_type, new_dtype=k) for k in kinds}, values)


def test_subnormal_numbers_are_zero_in_the_lanes_and_nowhere_else(dtype):
    tiny = np.finfo(dtype).tiny
    x, y = np.array([tiny, tiny / 4, tiny / 4], dtype), np.array([0.25, 1e10, 0], dtype)
    ours, theirs = both(lambda x, y: (x * y, x > y), x, y)
    assert_alike(ours, theirs)
    assert not ours[0].any()
    assert (x * y)[0] == tiny / 4 > 0


def truth(function, *arguments):
    with np.errstate(all="ignore"):
        return function(*(x.astype(float) for x in arguments)).astype(arguments[0].dtype)


@pytest.mark.quick_cases("float32")
def test_functions_are_right_to_a_few_roundings(dtype):
    rng, tiny = np.random.default_rng(0), np.finfo(dtype).tiny
    spread = rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-12, 2.9, 2000)
    x = np.concatenate([edges(dtype), spread, rng.uniform(-1, 2, 2000)]).astype(dtype)
    ours, _ = both(lambda x: [operation(name)(x) for name in FUNCTIONS], x)
    expected = [truth(function, x) for function in FUNCTIONS.values()]
    assert_alike(ours[:-1], expected[:-1], ulps=4, atol=4 * tiny, names=[*FUNCTIONS])
    # SciPy's erfc takes exp(-x^2), and so is itself off by up to x^2 roundings.
    assert_alike(ours[-1:], expected[-1:], ulps=4 if dtype == "float32" else 700, atol=4 * tiny)


def test_powers(dtype):
    rng, tiny = np.random.default_rng(0), np.finfo(dtype).tiny
    random = np.stack([10 ** rng.uniform(-9, 9, 2000), rng.uniform(-4, 4, 2000)]).astype(dtype)
    x, y = np.concatenate([pairs(dtype), random], axis=1)
    ours, _ = both(lambda x, y: (lax.pow(x, y), lax.atan2(x, y)), x, y)
    assert_alike(ours, [truth(np.power, x, y), truth(np.arctan2, x, y)], ulps=2, atol=4 * tiny)
    whole = {n: functools.partial(lax.integer_pow, y=n) for n in (-3, -1, 0, 1, 2, 5)}
    whole["traced"] = lambda x: lax.pow(x, (x > 1).astype("int32") + 2)
    whole["one_minus_square"] = lambda x: jax.grad(jnp.arctanh)(x / 1e10 / 3)
    check(whole, random[0], ulps=4)


@pytest.mark.parametrize("ahead", [False, True])
@pytest.mark.quick_cases("float32-True")
def test_normal_numbers_are_those_of_xla_up_to_rounding(dtype, ahead):
    near_one = 1 - np.geomspace(np.finfo(dtype).epsneg, 1, 3000)
    x = np.concatenate([edges(dtype), near_one, -near_one, np.linspace(-1, 1, 2001)]).astype(dtype)
    ours, theirs = both(lax.erf_inv, x, ahead=ahead)
    margins = {"ulps": 8 if dtype == "float32" else 64, "atol": np.finfo(dtype).tiny}
    assert_alike(ours, [truth(special.erfinv, x)], **margins)
    # Some releases of XLA round x^2 before they take it from 1, and so lose digits near 1.
    sound = ~(abs(x) > 0.9) | (abs(x) >= 1)
    assert_alike([ours[0][sound]], [theirs[0][sound]], **margins)
