"""Adam's moments, for every block or for the one that is held."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import optax

from sbmd_jax._base.arrays import PyTree, is_traced, put, take, working_dtype
from sbmd_jax._base.numerics import nonzero
from sbmd_jax._base.sharding import is_on_mesh
from sbmd_jax.optimizers.pieces import everywhere, kinds_of, pieces_of, zero_piece
from sbmd_jax.optimizers.pool import Pool, pool_for
from sbmd_jax.optimizers.step import Stride
from sbmd_jax.optimizers.updates import Direction, places_of
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.families import Leaves


class Decay(NamedTuple):
    """A moment's decay, and `1 - decay` from before it was rounded to float32."""

    kept: chex.Numeric
    added: chex.Numeric

    @classmethod
    def of(cls, decay: chex.Numeric) -> Self:
        decay = decay.astype(float) if isinstance(decay, jax.Array) else decay
        return cls(decay, 1 - decay)

    def next(self, moment: jax.Array, sample: jax.Array, fresh: jax.Array | bool) -> jax.Array:
        kept, added = (jnp.asarray(factor, moment.dtype) for factor in self)
        return added * sample + kept * jnp.where(fresh, 0, moment)

    def unbiased(self, moments: Leaves, visits: jax.Array) -> Leaves:
        weight = 1 - jnp.asarray(self.kept, float) ** visits.astype(float)
        return [moment / weight.astype(moment.dtype) for moment in moments]


class Adam(NamedTuple):
    """Adam's settings, and the arithmetic of its moments.

    The square of a float32 gradient above 1e19 would overflow, and the entry would never move
    again. So a second moment that nears the largest float is stored in a larger unit, and with a
    minus sign that says so.
    """

    first: Decay
    second: Decay
    eps: chex.Numeric
    weight_decay: chex.Numeric | None = None

    def next_nu(self, nu: jax.Array, grad: jax.Array, fresh: jax.Array | bool) -> jax.Array:
        unit = _large_unit(nu)
        plain = self.second.next(jnp.where(nu < 0, -nu * unit**2, nu), grad * grad, fresh)
        scaled = self.second.next(jnp.where(nu < 0, -nu, nu / unit**2), (grad / unit) ** 2, fresh)
        return jnp.where(scaled > 2**-20, -scaled, plain)

    def direction(self, mu: Leaves, nu: Leaves, visits: jax.Array) -> Direction:
        roots = map(_root, self.second.unbiased(nu, visits))
        return Direction(self.first.unbiased(mu, visits), list(roots))


def _large_unit(nu: jax.Array) -> float:
    """A unit of gradients whose square is still a float."""
    return 2.0 ** (jnp.finfo(nu.dtype).maxexp // 2 - 4)


def _root(nu: jax.Array) -> jax.Array:
    root = jnp.where(nu == 0, 0, jnp.sqrt(jnp.abs(nonzero(nu))))  # with a derivative at zero
    return jnp.where(nu < 0, root * _large_unit(nu), root)


class Moments(NamedTuple):
    """The fields that `BlockAdamState` adds."""

    mu: PyTree
    nu: PyTree
    visits: jax.Array | None


def first_moments(
    blocks: Blocks | None, params: PyTree, hold: chex.Numeric, moves_all: bool
) -> Moments:
    """Zero moments. `blocks` is None for a tree without entries."""
    if is_traced(hold) or hold == 1:  # A traced hold cannot choose the state's shapes.

        def zeros() -> PyTree:
            return jax.tree.map(lambda p: jnp.zeros_like(p, working_dtype(p.dtype)), params)

        shape = () if moves_all or blocks is None else (blocks.num_blocks,)
        return Moments(zeros(), zeros(), jnp.zeros(shape, jnp.int32))
    if blocks is None:  # One leaf, so that optax.tree.map_params takes the pool for no parameters.
        return Moments(jnp.zeros(()), jnp.zeros(()), None)

    leaves, pool = jax.tree.leaves(params), _pool(blocks, params, not is_on_mesh(params))

    def slot(number: int) -> jax.Array:
        if (owner := pool.owner_of(number)) is None:
            return jnp.zeros(pool.slots[number].shape, pool.slots[number].dtype)
        family = blocks.families[owner[0]]
        return zero_piece(family, family.own(leaves), owner[1])

    slots = range(len(pool.slots))
    return Moments(tuple(map(slot, slots)), tuple(map(slot, slots)), None)


def _pool(blocks: Blocks, params: PyTree, flatten: bool) -> Pool:
    leaves = jax.tree.leaves(params)
    members = [kinds_of(family, family.own(leaves), working_dtype) for family in blocks.families]
    if flatten:
        members = [tuple(kind._replace(split=None) for kind in kinds) for kinds in members]
    return pool_for(tuple(members), flatten)


def pool_of(moments: Moments, blocks: Blocks, params: PyTree) -> Pool | None:
    """The pool that held moments lie in, or None if all blocks have theirs."""
    if moments.visits is not None:
        return None
    # The state may have been made before the parameters were put on a mesh, or taken off it.
    for flatten in (not is_on_mesh(params), is_on_mesh(params)):
        pool = _pool(blocks, params, flatten)
        if [slot.shape for slot in pool.slots] == [slot.shape for slot in moments.mu]:
            return pool
    raise ValueError(
        "The held moments of block_adam do not fit these parameters, whose blocks or shardings "
        "have changed. Call init again."
    )


def observe(
    adam: Adam,
    blocks: Blocks,
    pool: Pool | None,
    stride: Stride,
    hold: chex.Numeric | None,
    moments: Moments,
    grads: PyTree,
) -> tuple[Moments, Callable[[int], Direction]]:
    """The moments after this gradient, and a function that gives each family's direction."""
    leaves = [leaf.astype(working_dtype(leaf.dtype)) for leaf in jax.tree.leaves(grads)]
    if pool is None:
        return _observe_all(adam, blocks, stride, hold, moments, leaves)
    if hold is None:
        raise ValueError("This state holds one block's moments, so it needs a hold above 1.")
    visits = stride.count % hold + 1
    places = places_of(blocks, stride.block)
    pieces = {
        number: [jnp.where(active, piece, 0) for piece in pieces_of(family, family.own(leaves), j)]
        for number, (family, (active, j)) in enumerate(zip(blocks.families, places, strict=True))
    }
    samples = pool.pack(pieces)
    mu = [adam.first.next(m, g, visits == 1) for m, g in zip(moments.mu, samples, strict=True)]
    nu = [adam.next_nu(v, g, visits == 1) for v, g in zip(moments.nu, samples, strict=True)]

    def direction_of(number: int) -> Direction:
        family = blocks.families[number]
        own = family.own(leaves)
        first, second = (everywhere(family, own, pool.unpack(m, number)) for m in (mu, nu))
        return adam.direction(first, second, visits)

    return Moments(tuple(mu), tuple(nu), None), direction_of


def _observe_all(
    adam: Adam,
    blocks: Blocks,
    stride: Stride,
    hold: chex.Numeric | None,
    moments: Moments,
    grads: Leaves,
) -> tuple[Moments, Callable[[int], Direction]]:
    counts, block = moments.visits, stride.block
    assert counts is not None
    fresh = False if hold is None else (hold > 1) & (stride.count % hold == 0)
    before = counts if block is None else take(counts, block)
    visits = jnp.where(fresh, 1, optax.safe_increment(before))

    masks: list[list[chex.Numeric]] = [[] for _ in grads]
    for family, (active, j) in zip(blocks.families, places_of(blocks, block), strict=True):
        for number, mask in zip(family.leaves, family.covers(family.own(grads), j), strict=True):
            masks[number].append(active & mask)
    mu, nu = jax.tree.leaves(moments.mu), jax.tree.leaves(moments.nu)
    for n, grad in enumerate(grads):
        drawn = functools.reduce(jnp.logical_or, masks[n], jnp.array(block is None))
        grad = grad.astype(mu[n].dtype)
        mu[n] = jnp.where(drawn, adam.first.next(mu[n], grad, fresh), mu[n])
        nu[n] = jnp.where(drawn, adam.next_nu(nu[n], grad, fresh), nu[n])

    def direction_of(number: int) -> Direction:
        family = blocks.families[number]
        return adam.direction(family.own(mu), family.own(nu), visits)

    counts = visits if block is None else put(counts, block, visits)
    return Moments(blocks.treedef.unflatten(mu), blocks.treedef.unflatten(nu), counts), direction_of
