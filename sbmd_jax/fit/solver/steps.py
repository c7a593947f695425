"""The compiled loop: proximal block steps on a quadratic, with a cached product.

Every shape here is set by the matrix alone. The working set, the groups, the penalties and the
number of steps are values, so one program serves a whole solve, and later ones of that size.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from sbmd_jax._base.arrays import aligned_zeros, put, take
from sbmd_jax._base.matrices import Matrix
from sbmd_jax._base.numerics import nonzero, soft_threshold
from sbmd_jax._base.xla import Hinted, as_fused_loop
from sbmd_jax.fit.solver.quadratic import Quadratic

#: Dense columns are read in runs of this many rows, which the CPU's vector lanes share.
_TILE = 32
#: Sparse columns are read this many entries at a time, which spreads the cost of the loop.
_UNROLL = 8
#: Blocks at zero or at a bound seldom move, so they take part in only one of this many passes.
_REST = 4
#: Passes repeat their order after this many.
_ORDERS = 24
#: The search for a group's norm takes about five iterations, and fewer than this at worst.
_ROOT_STEPS = 60

_Carry = TypeVar("_Carry")


class Passes(NamedTuple):
    """What some passes did. A pass *moves* by the sum of `L_j * change_j^2`."""

    weights: np.ndarray
    steps: int
    first_move: float
    last_move: float


class _Inputs(NamedTuple):
    values: Any  # a tile of a dense column, or one entry of a sparse one, in each row
    rows: Any  # the row of each sparse entry, or None
    table: Any  # a `_Column` in each row
    order: Any  # each block's first row in the table, in the order of the visits
    sizes: Any  # and its number of rows, or None if all have one
    strides: Any  # by which each pass walks through the order
    curvature: Any
    settings: Any  # a `_Scalars`


class _Column(NamedTuple):
    first: Any  # its entries are `values[first:last]`
    last: Any
    stepsize: Any
    l1: Any
    l2: Any
    gradient: Any
    direction: Any
    upper: Any


class _Scalars(NamedTuple):
    count: Any = 0  # of blocks
    limit: Any = 0  # of steps
    goal: Any = 0  # a move at which to stop,
    reduction: Any = 0  # or this share of the first pass's move
    shared: Any = 0  # at the start
    coupling: Any = 0
    lower: Any = 0


class _PassState(NamedTuple):
    weights: jax.Array  # for single columns, short of the last move
    last: jax.Array  # the column that moved last
    value: jax.Array  # and its new value
    notes: jax.Array | None  # for groups, each column's weight, L and target during a step
    cache: jax.Array  # curvature * (A d)
    shared: jax.Array  # direction'd
    steps: jax.Array
    first_move: jax.Array
    move: jax.Array


def on_the_cpu() -> AbstractContextManager[Any]:
    """A scope for the steps, which need float64 and are too small to gain from an accelerator."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS has ruled it out
        return nullcontext()


def _room(count: int, least: int) -> int:
    """A length that holds `count` with at most a quarter to spare, so that few shapes occur."""
    grain = 1 << max(count.bit_length() - 3, 0)
    return max(least, -(-count // grain) * grain)


class BlockSteps:
    """Holds a matrix for JAX, and takes block steps on quadratics made of its columns."""

    def __init__(self, matrix: Matrix, random: np.random.Generator, *, grouped: bool) -> None:
        """`matrix` is transposed, and dense or CSR."""
        width, height = matrix.shape
        if sparse.issparse(matrix):
            room = _room(matrix.nnz + _UNROLL, 4096)
            values = aligned_zeros((room, 1), float)
            values[: matrix.nnz, 0] = matrix.data
            rows = aligned_zeros((room,), np.uint32)
            rows[: matrix.nnz] = matrix.indices
            self._starts = matrix.indptr
        else:
            tile = _TILE if height > 8 else 4
            tiles = -(-height // tile)
            values = aligned_zeros((_room(width * tiles, 1024), tile), float)
            values[: width * tiles].reshape(width, tiles * tile)[:, :height] = matrix
            rows = None
            self._starts = np.arange(width + 1) * tiles
        room = _room(width, 256)
        self._random = random
        self._weights = aligned_zeros((room,), float)
        self._cache = aligned_zeros((_room(height, 512),), float)
        self._inputs = _Inputs(
            values=values,
            rows=rows,
            table=aligned_zeros((room, len(_Column._fields)), float),
            order=aligned_zeros((room,), np.int32),
            sizes=aligned_zeros((room,), np.int32) if grouped else None,
            strides=aligned_zeros((_ORDERS,), np.int64),
            curvature=aligned_zeros(self._cache.shape, float),
            settings=aligned_zeros((len(_Scalars._fields),), float),
        )

    def prepare(self) -> None:
        """Compile without a step, so that the first solve of a size is the only one that does."""
        advance(self._weights, self._cache, self._inputs)

    def load(self, quadratic: Quadratic, stepsizes: np.ndarray) -> None:
        """Set the problem for the next passes."""
        self._quadratic = quadratic
        columns = _Column(
            first=self._starts[quadratic.columns],
            last=self._starts[quadratic.columns + 1],
            stepsize=stepsizes,
            l1=quadratic.grouping.spread(quadratic.l1),
            l2=quadratic.l2,
            gradient=quadratic.gradient,
            direction=quadratic.direction,
            upper=quadratic.upper,
        )
        for field, values in enumerate(columns):
            self._inputs.table[: len(stepsizes), field] = values
        self._inputs.curvature[: len(quadratic.curvature)] = quadratic.curvature

    def passes(
        self, weights: np.ndarray, limit: int, *, goal: float = 0.0, reduction: float = 0.0
    ) -> Passes:
        """Up to `limit` steps, until a pass moves by `goal`, or by `reduction` times the first."""
        quadratic = self._quadratic
        grouping = quadratic.grouping
        change = weights - quadratic.start
        product = quadratic.product(change) if change.any() else 0.0
        self._weights[: len(weights)] = weights
        self._cache[: len(quadratic.curvature)] = quadratic.curvature * product
        order = self._random.permutation(grouping.count)
        self._inputs.order[: len(order)] = grouping.starts[order]
        # Correlated columns crawl in a fixed order. A stride prime to their number gives a new one.
        strides = self._random.integers(0, len(order), 8 * _ORDERS)
        strides = np.append(1, strides[np.gcd(strides, len(order)) == 1])
        self._inputs.strides[:] = np.resize(strides, _ORDERS)
        if self._inputs.sizes is not None:
            self._inputs.sizes[: len(order)] = grouping.sizes[order]
        self._inputs.settings[:] = _Scalars(
            count=len(order),
            limit=limit,
            goal=goal,
            reduction=reduction,
            shared=quadratic.direction @ change,
            coupling=quadratic.coupling,
            lower=quadratic.lower,
        )
        result = np.asarray(advance(self._weights, self._cache, self._inputs))
        steps, first_move, last_move = result[-3:].tolist()
        return Passes(result[: len(weights)].copy(), int(steps), first_move, last_move)


def _pieces(
    inputs: _Inputs,
    column: _Column,
    visit: Callable[[_Carry, jax.Array, jax.Array], _Carry],
    carry: _Carry,
    skip: jax.Array,
) -> _Carry:
    """`carry = visit(carry, first row, values)` for the runs that make up a column."""
    first = column.first.astype(jnp.uint32)
    last = jnp.where(skip, first, column.last.astype(jnp.uint32))
    unroll = 1 if inputs.rows is None else _UNROLL

    def several(pair: tuple[jax.Array, _Carry]) -> tuple[jax.Array, _Carry]:
        entry, carry = pair
        for k in range(unroll):
            values = take(inputs.values, entry + k)
            if inputs.rows is None:
                row = (entry - first) * len(values)
            else:
                row = take(inputs.rows, entry + k)
            carry = visit(carry, row, jnp.where(entry + k < last, values, 0) if k else values)
        return entry + unroll, carry

    return lax.while_loop(lambda pair: pair[0] < last, several, (first, carry))[1]


def _run(vector: jax.Array, row: jax.Array, length: int) -> jax.Array:
    return lax.dynamic_slice(vector, [row], [length], allow_negative_indices=False)


def _gradient(
    inputs: _Inputs, state: _PassState, column: _Column, weight: jax.Array, skip: jax.Array
) -> jax.Array:
    """The smooth part's derivative in one weight. With `skip` it is wrong, but costs nothing."""

    def add(total: jax.Array, row: jax.Array, values: jax.Array) -> jax.Array:
        return total + values * _run(state.cache, row, len(values))

    product = _pieces(inputs, column, add, jnp.zeros(inputs.values.shape[1]), skip).sum()
    rank_one = _Scalars(*inputs.settings).coupling * state.shared * column.direction
    return column.gradient + product + rank_one + column.l2 * weight


def _account(inputs: _Inputs, state: _PassState, column: _Column, change: jax.Array) -> _PassState:
    """Enter a weight's change in the cache and the sums, at no cost if it is zero."""

    def add(cache: jax.Array, row: jax.Array, values: jax.Array) -> jax.Array:
        curvature = _run(inputs.curvature, row, len(values))
        run = _run(cache, row, len(values)) + change * values * curvature
        return lax.dynamic_update_slice(cache, run, [row], allow_negative_indices=False)

    return state._replace(
        cache=_pieces(inputs, column, add, state.cache, change == 0),
        shared=state.shared + column.direction * change,
        move=state.move + change**2 / nonzero(column.stepsize),
    )


def _column_step(
    inputs: _Inputs, state: _PassState, position: jax.Array, may_rest: jax.Array
) -> _PassState:
    # A step that read the weights before writing them would copy them all.
    weights = put(state.weights, state.last, state.value)
    j = take(inputs.order, position)
    column = _Column(*take(inputs.table, j))
    weight = take(weights, j)
    rests = may_rest & ((weight == 0) | (weight == column.upper))
    point = weight - column.stepsize * _gradient(inputs, state, column, weight, rests)
    point = soft_threshold(point, column.stepsize * column.l1)
    point = jnp.clip(point, _Scalars(*inputs.settings).lower, column.upper)
    value = jnp.where(rests, weight, point)
    state = state._replace(weights=weights, last=j, value=value)
    return _account(inputs, state, column, value - weight)


def _group_step(
    inputs: _Inputs, state: _PassState, position: jax.Array, may_rest: jax.Array
) -> _PassState:
    """The prox of `l1 * |w|` in the metric `diag(L)`: `w_j = target_j * |w| / (L_j |w| + l1)`."""
    first = take(inputs.order, position)
    last = first + take(inputs.sizes, position)
    l1 = _Column(*take(inputs.table, first)).l1
    used = lax.fori_loop(first, last, lambda j, used: used | (take(state.weights, j) != 0), False)
    last = jnp.where(may_rest & ~used, first, last)

    def read(j: jax.Array, notes: jax.Array) -> jax.Array:
        column = _Column(*take(inputs.table, j))
        weight = take(state.weights, j)
        idle = column.stepsize == 0
        constant = 1 / nonzero(column.stepsize)
        target = constant * weight - _gradient(inputs, state, column, weight, idle)
        return put(notes, j, jnp.stack([weight, constant, jnp.where(idle, 0, target)]))

    notes = lax.fori_loop(first, last, read, state.notes)
    norm = _new_norm(notes, first, last, l1)

    def write(j: jax.Array, state: _PassState) -> _PassState:
        weight, constant, target = take(notes, j)
        value = norm * (target / nonzero(constant * norm + l1))
        state = state._replace(weights=put(state.weights, j, value))
        return _account(inputs, state, _Column(*take(inputs.table, j)), value - weight)

    return lax.fori_loop(first, last, write, state._replace(notes=None))._replace(notes=notes)


def _new_norm(notes: jax.Array, first: jax.Array, last: jax.Array, l1: jax.Array) -> jax.Array:
    """The `t` at which `|target / (L t + l1)| = 1`, or 0 if it is less than that at 0.

    The inverse of this length is concave in `t`, so Newton's method rises to the root from below,
    as for the trust region of Moré and Sorensen (1983).
    """

    def alone(j: jax.Array, most: jax.Array) -> jax.Array:
        _, constant, target = take(notes, j)
        return jnp.maximum(most, (jnp.abs(target) - l1) / constant)

    def newton(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        norm, _, count = carry

        def add(j: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            _, constant, target = take(notes, j)
            divisor = nonzero(constant * norm + l1)
            square = (target / divisor) ** 2
            return sums[0] + square, sums[1] + square * constant / divisor

        total, slope = lax.fori_loop(first, last, add, (jnp.zeros(()), jnp.zeros(())))
        excess = jnp.maximum(jnp.sqrt(total) - 1, 0)
        return norm + excess * total / nonzero(slope), excess, count + 1

    least = lax.fori_loop(first, last, alone, jnp.zeros(()))
    start: tuple[jax.Array, ...] = (least, jnp.ones(()), jnp.int32(0))
    return lax.while_loop(lambda c: (c[1] > 1e-14) & (c[2] < _ROOT_STEPS), newton, start)[0]


def _passes(state: _PassState, inputs: _Inputs) -> _PassState:
    settings = _Scalars(*inputs.settings)
    count = settings.count.astype(int)
    limit = settings.limit.astype(int)
    step = _column_step if inputs.sizes is None else _group_step

    def one_pass(state: _PassState) -> _PassState:
        length = jnp.minimum(count, limit - state.steps)
        may_rest = lax.rem(state.steps, _REST * count) > 0
        state = state._replace(move=jnp.zeros(()))
        stride = take(inputs.strides, lax.rem(lax.div(state.steps, count), _ORDERS))

        def visit(_: jax.Array, pair: tuple[_PassState, jax.Array]) -> tuple[_PassState, jax.Array]:
            state, position = pair
            position += stride - jnp.where(position + stride < count, 0, count)
            return step(inputs, state, position, may_rest), position

        state, _ = lax.fori_loop(0, length, visit, (state, jnp.zeros((), int)))
        first_move = jnp.where(state.steps == 0, state.move, state.first_move)
        return state._replace(steps=state.steps + length, first_move=first_move)

    def goes_on(state: _PassState) -> jax.Array:
        goal = jnp.maximum(settings.goal, settings.reduction * state.first_move)
        return (state.steps < limit) & (state.move > goal)

    return lax.while_loop(goes_on, one_pass, state)


def _program(weights: jax.Array, cache: jax.Array, inputs: _Inputs, *, fuse: bool) -> jax.Array:
    """The new weights followed by the steps and the first and last move, for one transfer."""
    state = _PassState(
        weights=weights,
        last=jnp.int32(0),
        value=weights[0],
        notes=None if inputs.sizes is None else jnp.zeros((len(weights), 3)),
        cache=cache,
        shared=_Scalars(*inputs.settings).shared,
        steps=jnp.zeros((), int),
        first_move=jnp.zeros(()),
        move=jnp.full((), np.inf, float),
    )
    state = as_fused_loop(_passes, state, inputs) if fuse else _passes(state, inputs)
    weights = put(state.weights, state.last, state.value) if inputs.sizes is None else state.weights
    return jnp.append(weights, jnp.stack([state.steps, state.first_move, state.move]))


advance = Hinted(_program)
