"""JAX's primitives for random keys. Here a Threefry key is one 64-bit entry."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sbmd_jax.engine.simd import functions
from sbmd_jax.engine.simd.arrays import (
    Array,
    Shape,
)
from sbmd_jax.engine.simd.code import U64, UnsupportedError, Value, select
from sbmd_jax.engine.simd.index import Index
from sbmd_jax.engine.simd.primitives import Coordinates, Type, entrywise


def _hashes(out: Type, keys: Array, finish: Callable[[Value, Value], Value]) -> Array:
    """Each key's hashes of the counters 0, 1, and so on."""

    def entry(place: Index) -> Value:
        key, counter = divmod(place, out_size // keys.size)
        return finish(*functions.threefry(keys[key], counter.value(out.code)))

    out_size = math.prod(out.shape)
    return Array(*out, entry)


def split_keys(out: Type, keys: Array, *, shape: Shape) -> Array:
    return _hashes(out, keys, functions.key_of)


def _random_bits(
    out: Type, keys: Array, *, bit_width: int, shape: Shape, num_streams: int = 1
) -> Array:
    if num_streams != 1:
        raise UnsupportedError("a step draws several streams of bits at once")
    if out.dtype == U64:
        return _hashes(out, keys, lambda first, second: functions.key_of(second, first))
    return _hashes(out, keys, lambda first, second: (first ^ second).astype(out.dtype))


def _wrap(out: Type, words: Array, *, impl: Any) -> Array:
    return Array(*out, lambda place: functions.key_of(words[place * 2], words[place * 2 + 1]))


def _unwrap(out: Type, keys: Array) -> Array:
    def entry(at: Coordinates) -> Value:
        first, second = functions.words_of(keys.at(at[:-1]))
        if at[-1].terms:
            return select(at[-1].value(out.code).equals(0), first, second)
        return second if at[-1].offset else first

    return out.of(entry)


def _seed(out: Type, seeds: Array, *, impl: Any) -> Array:
    def key(seed: Value) -> Value:
        low, high = functions.words_of(seed.astype(np.dtype(f"u{seed.dtype.itemsize}")).astype(U64))
        return functions.key_of(high, low)

    return entrywise(out, key, [seeds])


KEYS: dict[str, Callable[..., Array]] = {
    "random_split": split_keys,
    "random_bits": _random_bits,
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
    "random_seed": _seed,
}
