"""Adam's moments for the blocks that are held, and for no other.

They lie on *shelves*. The drawn blocks take turns on one, and their moments start from zero at
each draw. The blocks in `always` keep theirs, on a shelf for each family. A shelf is a `Pool`
whose slots have a first axis with a row for each of its lanes, unless a step has just one block.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sbmd_jax._base.arrays import PyTree, take, working_dtype
from sbmd_jax._base.sharding import is_on_mesh
from sbmd_jax.optimizers.choice import BlockDraws
from sbmd_jax.optimizers.moments import Adam, Moments
from sbmd_jax.optimizers.pieces import everywhere, kinds_of, pieces_of, zero_piece
from sbmd_jax.optimizers.places import Place, places_of
from sbmd_jax.optimizers.pool import Pool, pool_for
from sbmd_jax.optimizers.step import Stride
from sbmd_jax.optimizers.updates import Direction
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.families import Family, Leaves


class Shelf(NamedTuple):
    """Room for a block of one of `families` in each of `lanes`."""

    pool: Pool
    families: list[int]
    lanes: np.ndarray | None
    restarts: bool

    @property
    def rows(self) -> tuple[int, ...]:
        return () if self.lanes is None else self.lanes.shape


def first_held(blocks: Blocks | None, draws: BlockDraws, params: PyTree) -> Moments:
    """Zero moments. `blocks` is None for a tree without entries."""
    if blocks is None:  # One leaf, so that optax.tree.map_params takes the pool for no parameters.
        return Moments(jnp.zeros(()), jnp.zeros(()), None)
    leaves = jax.tree.leaves(params)
    shelves = _shelves(blocks, draws, params, flatten=not is_on_mesh(params))

    def slot(pool: Pool, number: int) -> jax.Array:
        if (owner := pool.owner_of(number)) is None:
            return jnp.zeros(pool.slots[number].shape, pool.slots[number].dtype)
        family = blocks.families[owner[0]]
        return zero_piece(family, family.own(leaves), owner[1])

    def zeros() -> tuple[jax.Array, ...]:
        return tuple(
            jnp.broadcast_to(slot(shelf.pool, number), shelf.rows + kind.shape)
            for shelf in shelves
            for number, kind in enumerate(shelf.pool.slots)
        )

    return Moments(zeros(), zeros(), None)


def shelves_of(
    moments: Moments, blocks: Blocks, draws: BlockDraws | None, params: PyTree
) -> list[Shelf]:
    """The shelves that these held moments lie on."""
    if draws is None or draws.hold is None:
        raise ValueError("This state holds one block's moments, so it needs a hold above 1.")
    # The state may have been made before the parameters were put on a mesh, or taken off it.
    for flatten in (not is_on_mesh(params), is_on_mesh(params)):
        shelves = _shelves(blocks, draws, params, flatten)
        shapes = [shelf.rows + slot.shape for shelf in shelves for slot in shelf.pool.slots]
        if shapes == [slot.shape for slot in moments.mu]:
            return shelves
    raise ValueError(
        "The held moments of block_adam do not fit these parameters, whose blocks or shardings "
        "have changed. Call init again."
    )


def _shelves(blocks: Blocks, draws: BlockDraws, params: PyTree, flatten: bool) -> list[Shelf]:
    leaves = jax.tree.leaves(params)
    members = [kinds_of(family, family.own(leaves), working_dtype) for family in blocks.families]
    if flatten:
        members = [tuple(kind._replace(split=None) for kind in kinds) for kinds in members]

    def shelf(families: list[int], lanes: np.ndarray | None, restarts: bool) -> Shelf:
        own = tuple(kinds if number in families else () for number, kinds in enumerate(members))
        return Shelf(pool_for(own, flatten), families, lanes, restarts)

    drawn = [n for n, family in enumerate(blocks.families) if len(draws.kept[n]) < family.count]
    lanes = None if draws.count is None else len(draws.always) + np.arange(draws.count)
    kept = [shelf([n], np.array(own), False) for n, own in enumerate(draws.kept) if own]
    return [shelf(drawn, lanes, True), *kept]


def observe_held(
    adam: Adam,
    blocks: Blocks,
    shelves: list[Shelf],
    stride: Stride,
    hold: jax.Array,
    moments: Moments,
    grads: Leaves,
) -> tuple[Moments, Callable[[int], Direction]]:
    """The moments after this gradient, and a function that gives each family's direction."""
    assert stride.block is not None
    old = zip(moments.mu, moments.nu, strict=True)
    mu, nu, stocks = [], [], []
    for shelf in shelves:
        visits = stride.count % hold + 1 if shelf.restarts else optax.safe_increment(stride.count)
        block = stride.block if shelf.lanes is None else stride.block[shelf.lanes]
        samples = _samples(blocks, shelf, block, grads)
        for sample, (first, second) in zip(samples, old, strict=False):
            mu.append(adam.first.next(first, sample, visits == 1))
            nu.append(adam.next_nu(second, sample, visits == 1))
        size = len(samples)
        direction = adam.direction(mu[-size:], nu[-size:], [visits] * size)
        stocks.append((shelf, places_of(blocks, block), direction))

    def direction_of(number: int) -> Direction:
        family = blocks.families[number]
        own, result = family.own(grads), None
        for shelf, places, direction in stocks:
            if number not in shelf.families:
                continue
            spread = functools.partial(_spread, family, own, places[number], shelf.pool, number)
            found = Direction(*map(spread, direction))
            if result is None:
                result = found
            else:  # Some of the family's blocks are drawn, and these always move.
                masks = places[number].masks(family, own)
                result = jax.tree.map(jnp.where, Direction(masks, masks), found, result)
        assert result is not None
        return result

    return Moments(tuple(mu), tuple(nu), None), direction_of


def _samples(blocks: Blocks, shelf: Shelf, block: jax.Array, grads: Leaves) -> Leaves:
    """The gradient of a block, or of each of a list, laid out as the shelf's slots are."""

    def sample(i: jax.Array) -> Leaves:
        pieces, places = {}, blocks.locate(i)
        for number in shelf.families:
            family, (active, j) = blocks.families[number], places[number]
            own = pieces_of(family, family.own(grads), j)
            pieces[number] = [jnp.where(active, piece, 0) for piece in own]
        return shelf.pool.pack(pieces)

    # A lane that pads follows block 0, and nothing reads it.
    return sample(block) if block.ndim == 0 else jax.vmap(sample)(jnp.maximum(block, 0))


def _spread(
    family: Family, own: Leaves, place: Place, pool: Pool, number: int, slots: Leaves
) -> Leaves:
    """Arrays like the family's leaves, in which each block has what its lane of the slots holds."""

    def pieces(lane: jax.Array) -> Leaves:
        return pool.unpack([take(slot, jnp.maximum(lane, 0)) for slot in slots], number)

    if place.lanes is None:
        return everywhere(family, own, pool.unpack(slots, number))
    if family.count == 1:
        return everywhere(family, own, pieces(place.lanes[0]))
    return everywhere(family, own, jax.vmap(pieces)(place.lanes))
