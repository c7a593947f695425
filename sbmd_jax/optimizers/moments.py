"""Adam's moments, and their upkeep where every block has its own."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from sbmd_jax._base.arrays import PyTree, put, take, working_dtype
from sbmd_jax._base.numerics import nonzero
from sbmd_jax.optimizers.choice import BlockDraws
from sbmd_jax.optimizers.places import lanes_of, places_of
from sbmd_jax.optimizers.step import Stride
from sbmd_jax.optimizers.updates import Direction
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

    def unbiased(self, moment: jax.Array, visits: jax.Array) -> jax.Array:
        weight = 1 - jnp.asarray(self.kept, float) ** visits.astype(float)
        return moment / weight.astype(moment.dtype)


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

    def direction(self, mu: Leaves, nu: Leaves, visits: Leaves) -> Direction:
        """The direction from some arrays of moments, whose entries have had `visits` steps."""
        roots = map(_root, map(self.second.unbiased, nu, visits))
        return Direction(list(map(self.first.unbiased, mu, visits)), list(roots))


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


def first_moments(blocks: Blocks | None, params: PyTree, moves_all: bool) -> Moments:
    """Zero moments. `blocks` is None for a tree without entries."""

    def zeros() -> PyTree:
        return jax.tree.map(lambda p: jnp.zeros_like(p, working_dtype(p.dtype)), params)

    shape = () if moves_all or blocks is None else (blocks.num_blocks,)
    return Moments(zeros(), zeros(), jnp.zeros(shape, jnp.int32))


def observe(
    adam: Adam,
    blocks: Blocks,
    draws: BlockDraws | None,
    stride: Stride,
    moments: Moments,
    grads: Leaves,
) -> tuple[Moments, Callable[[int], Direction]]:
    """The moments after this gradient, and a function that gives each family's direction."""
    visits, counts = _visits(draws, stride, moments.visits)
    if visits.ndim:
        pairs = zip(blocks.families, blocks.by_family(visits), strict=True)
        ages = [[own[owner] for owner in f.owners(f.own(grads))] for f, own in pairs]
    else:
        ages = [[visits] * len(family.leaves) for family in blocks.families]

    mu, nu = jax.tree.leaves(moments.mu), jax.tree.leaves(moments.nu)
    places = places_of(blocks, stride.block)
    for family, place, own_ages in zip(blocks.families, places, ages, strict=True):
        masks = place.masks(family, family.own(grads))
        for n, mask, age in zip(family.leaves, masks, own_ages, strict=True):
            grad = grads[n].astype(mu[n].dtype)
            fresh = False if draws is None or draws.hold is None else age == 1
            mu[n] = jnp.where(mask, adam.first.next(mu[n], grad, fresh), mu[n])
            nu[n] = jnp.where(mask, adam.next_nu(nu[n], grad, fresh), nu[n])

    def direction_of(number: int) -> Direction:
        family = blocks.families[number]
        return adam.direction(family.own(mu), family.own(nu), ages[number])

    return Moments(blocks.treedef.unflatten(mu), blocks.treedef.unflatten(nu), counts), direction_of


def _visits(draws: BlockDraws | None, stride: Stride, counts: Any) -> tuple[jax.Array, jax.Array]:
    """The steps that the moving blocks' moments hold after this one, and all blocks' counts."""
    block = stride.block
    if draws is None or block is None:
        return optax.safe_increment(counts), optax.safe_increment(counts)
    hold = draws.hold  # Here it is a traced one, which could not choose the state's shapes.
    fresh = False if hold is None else (hold > 1) & (stride.count % hold == 0)
    if block.ndim == 0:
        visits = jnp.where(fresh, 1, optax.safe_increment(take(counts, block)))
        return visits, put(counts, block, visits)
    drawn = jnp.ones(counts.size, bool).at[np.array(draws.always, int)].set(False)
    visits = jnp.where(fresh & drawn, 1, optax.safe_increment(counts))
    return visits, jnp.where(lanes_of(block, counts.size) >= 0, visits, counts)
