"""The compiled loop: proximal block steps of length 1/L_i on a quadratic, with a cached product.

Every shape here is set by the matrix alone. The working set, the penalties and the number of steps
are values, so one program serves all rounds of a solve, and all later solves of that size.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from sbmd_jax._base.arrays import put, take
from sbmd_jax._base.matrices import Matrix
from sbmd_jax._base.numerics import nonzero
from sbmd_jax._base.xla import Hinted, as_one_kernel
from sbmd_jax.geometry import Box, Euclidean
from sbmd_jax.penalties import L1, GroupL2

#: Dense columns are read in runs of this many rows, which the CPU's vector lanes share.
_TILE = 32
#: Sparse columns are read this many entries at a time, which spreads the cost of the loop.
_UNROLL = 8
#: Zero blocks seldom move, so they take part in only one of this many passes.
_REST = 4


class Store(NamedTuple):
    """Columns on the device. Column `j` is `values[starts[j]:starts[j + 1]]`."""

    values: Any  # a tile of a dense column, or one entry of a sparse one, in each row
    rows: Any  # the row of each sparse entry, or None
    starts: Any


class Terms(NamedTuple):
    """The problem in the change `d` of the working set's blocks, whose columns are `A`.

    Minimise `gradient'd + (|sqrt(curvature) * A d|^2 + coupling * (direction'd)^2) / 2` plus
    `l1 * |w_i| + l2 * |w_i|^2 / 2` for each block of `w = start + d`, subject to `w >= lower`.
    """

    blocks: np.ndarray  # (k,) their numbers in the matrix
    start: np.ndarray  # (k, size)
    gradient: np.ndarray  # (k, size)
    curvature: np.ndarray  # (rows,)
    direction: np.ndarray  # (k, size)
    coupling: float
    l1: np.ndarray  # (k,)
    l2: np.ndarray  # (k,)
    lower: float  # -inf or 0


class _State(NamedTuple):
    weights: jax.Array  # short of the last move
    last: jax.Array  # the block that moved last
    value: jax.Array  # and its new value
    cache: jax.Array  # curvature * (A d)
    shared: jax.Array  # direction'd
    steps: jax.Array
    moved: jax.Array  # the sum of L_i |move|^2 over the latest pass


def _room(count: int, least: int) -> int:
    """A length that holds `count` with at most a quarter to spare, so that few shapes occur."""
    grain = 1 << max(count.bit_length() - 3, 0)
    return max(least, -(-count // grain) * grain)


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros at an address from which JAX reads on the CPU without making a copy."""
    count = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(count + 64, np.uint8)
    skip = -memory.ctypes.data % 64
    return memory[skip : skip + count].view(dtype).reshape(shape)


class Stepper:
    """Holds a matrix on the device, and takes block steps on quadratics made of its columns."""

    def __init__(self, columns: Matrix, size: int, random: np.random.Generator) -> None:
        """`columns` is the transposed matrix, dense or CSR, and each `size` rows are a block."""
        width, height = columns.shape
        blocks = _room(width // size, 256)
        if sparse.issparse(columns):
            room = _room(columns.nnz + _UNROLL, 4096)
            values, rows = _aligned((room, 1), float), _aligned((room,), np.uint32)
            values[: columns.nnz, 0], rows[: columns.nnz] = columns.data, columns.indices
            starts = columns.indptr
        else:
            tile = _TILE if height > 8 else 4
            tiles = -(-height // tile)
            values, rows = _aligned((_room(width * tiles, 1024), tile), float), None
            values[: width * tiles].reshape(width, tiles * tile)[:, :height] = columns
            starts = np.arange(width + 1) * tiles
        store = Store(values, rows, _aligned((blocks * size + 1,), np.uint32))
        store.starts[: width + 1] = starts
        self._store = store if jax.default_backend() == "cpu" else jax.device_put(store)
        self._random = random
        self._weights = _aligned((blocks, size), float)
        self._table = _aligned((blocks, 4 + 2 * size), float)
        self._order = _aligned((blocks,), np.int32)
        self._vectors = _aligned((2, _room(height, 512)), float)

    def prepare(self) -> None:
        """Compile without a step, so that the first solve of a size is the only one that does."""
        _advance(self._store, self._weights, self._table, self._order, self._vectors, np.zeros(6))

    def advance(
        self, terms: Terms, weights: np.ndarray, product: np.ndarray, stepsizes: np.ndarray,
        limit: int, goal: float,
    ) -> tuple[np.ndarray, int, float]:  # fmt: skip
        """Take passes from `weights` until one moves by `goal` or less, or `limit` steps are taken.

        `product` is `A @ (weights - start)`.

        Returns:
            The new weights, the number of steps, and the last pass's sum of `L_i |move|^2`.
        """
        count = len(weights)
        self._weights[:count] = weights
        self._table[:count] = np.column_stack(
            [terms.blocks, stepsizes, terms.l1, terms.l2, terms.gradient, terms.direction]
        )
        self._vectors[:, : len(product)] = terms.curvature * product, terms.curvature
        # One order for all these passes lets the CPU predict each column's length.
        self._order[:count] = self._random.permutation(count)
        shared = np.vdot(terms.direction, weights - terms.start)
        numbers = np.array([count, limit, goal, shared, terms.coupling, terms.lower], float)
        arguments = self._store, self._weights, self._table, self._order, self._vectors, numbers
        moved_weights, (steps, moved) = map(np.asarray, _advance(*arguments))
        return moved_weights[:count].copy(), int(steps), float(moved)


def _pieces(
    store: Store, column: jax.Array, visit: Callable[..., Any], carry: Any, skip: Any
) -> Any:
    """`carry = visit(carry, first row, values)` for the runs that make up a column."""
    first, unroll = take(store.starts, column), 1 if store.rows is None else _UNROLL
    last = jnp.where(skip, first, take(store.starts, column + 1))

    def several(pair: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        entry, carry = pair
        for k in range(unroll):
            values = take(store.values, entry + k)
            row = (
                (entry - first) * len(values) if store.rows is None else take(store.rows, entry + k)
            )
            carry = visit(carry, row, jnp.where(entry + k < last, values, 0) if k else values)
        return entry + unroll, carry

    return lax.while_loop(lambda pair: pair[0] < last, several, (first, carry))[1]


def _read(store: Store, column: jax.Array, cache: jax.Array, skip: jax.Array) -> jax.Array:
    """The column's inner product with the cache, or with `skip` zero at no cost."""

    def add(total: jax.Array, row: jax.Array, values: jax.Array) -> jax.Array:
        return total + values * _run(cache, row, len(values))

    return _pieces(store, column, add, jnp.zeros(store.values.shape[1]), skip).sum()


def _write(
    store: Store, column: jax.Array, cache: jax.Array, curvature: jax.Array, change: jax.Array
) -> jax.Array:
    """`cache + change * curvature * column`, at no cost if `change` is zero."""

    def add(cache: jax.Array, row: jax.Array, values: jax.Array) -> jax.Array:
        run = _run(cache, row, len(values)) + change * values * _run(curvature, row, len(values))
        return lax.dynamic_update_slice(cache, run, [row], allow_negative_indices=False)

    return _pieces(store, column, add, cache, change == 0)


def _run(vector: jax.Array, row: jax.Array, length: int) -> jax.Array:
    return lax.dynamic_slice(vector, [row], [length], allow_negative_indices=False)


def _passes(
    state: _State, store: Store, table: jax.Array, order: jax.Array, curvature: jax.Array,
    numbers: jax.Array,
) -> _State:  # fmt: skip
    count, limit = numbers[0].astype(int), numbers[1].astype(int)
    goal, coupling, lower = numbers[2], numbers[4], numbers[5]
    size = state.weights.shape[1]

    def step(position: jax.Array, state: _State) -> _State:
        # A step that read the weights before writing them would copy them all.
        weights, i = put(state.weights, state.last, state.value), take(order, position)
        record, block = take(table, i), take(weights, i)
        first, stepsize, l1, l2 = record[0].astype(jnp.int32) * size, *record[1:4]
        gradient, direction = record[4 : 4 + size], record[4 + size :]
        rests = (lax.rem(state.steps, _REST * count) > 0) & (block == 0).all()
        offsets = jnp.arange(size, dtype=jnp.int32)
        gradient += lax.map(lambda j: _read(store, first + j, state.cache, rests), offsets)
        gradient += coupling * state.shared * direction + l2 * block
        geometry, penalty = (
            (Box(lower, np.inf), L1(l1)) if size == 1 else (Euclidean(), GroupL2(l1))
        )
        value = jnp.where(rests, block, geometry.advance(block, gradient, stepsize, penalty))
        change = value - block

        def write(j: jax.Array, cache: jax.Array) -> jax.Array:
            return _write(store, first + j, cache, curvature, take(change, j))

        return state._replace(
            weights=weights,
            last=i,
            value=value,
            cache=lax.fori_loop(jnp.int32(0), jnp.int32(size), write, state.cache),
            shared=state.shared + jnp.sum(direction * change),
            moved=state.moved + jnp.sum(change**2) / nonzero(stepsize),
        )

    def one_pass(state: _State) -> _State:
        length = jnp.minimum(count, limit - state.steps)
        state = lax.fori_loop(0, length, step, state._replace(moved=jnp.zeros(())))
        return state._replace(steps=state.steps + length)

    return lax.while_loop(lambda s: (s.steps < limit) & (s.moved > goal), one_pass, state)


def _program(
    store: Store, weights: jax.Array, table: jax.Array, order: jax.Array, vectors: jax.Array,
    numbers: jax.Array, *, fuse: bool,
) -> tuple[jax.Array, jax.Array]:  # fmt: skip
    steps, moved = jnp.zeros((), int), jnp.full((), np.inf, float)
    state = _State(weights, jnp.int32(0), weights[0], vectors[0], numbers[3], steps, moved)
    arguments = state, store, table, order, vectors[1], numbers
    state = as_one_kernel(_passes, *arguments) if fuse else _passes(*arguments)
    weights = put(state.weights, state.last, state.value)
    return weights, jnp.stack([state.steps.astype(float), state.moved])


_advance = Hinted(_program)
