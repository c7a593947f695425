"""The first parameters and dual points. Like families share a program, so that this is quick."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from sbmd_jax._base.arrays import PyTree, working_dtype
from sbmd_jax._base.sharding import placed_like, sharded_like
from sbmd_jax._base.stamps import Stamp
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.families import Family, Leaves


def first_duals(blocks: Blocks, params: PyTree) -> PyTree:
    """A tree like `params` of dual points, with `optax.MaskedNode` for leaves that need none."""
    leaves = jax.tree.leaves(params)
    stored = {n for f in blocks.families if f.geometry.stores_dual for n in f.leaves}
    duals: list[Any] = [
        jnp.zeros_like(leaf, working_dtype(leaf.dtype)) if n in stored else optax.MaskedNode()
        for n, leaf in enumerate(leaves)
    ]
    for family in blocks.families:
        if family.geometry.stores_dual:
            own = _encoded(family.alone(), family.own(leaves), family.own(duals), blocks.stamp)
            duals = family.merge(duals, list(map(placed_like, own, family.own(leaves))))
    return blocks.treedef.unflatten(duals)


@functools.partial(jax.jit, static_argnums=3)
def _encoded(family: Family, own: Leaves, duals: Leaves, stamp: Stamp | None) -> Leaves:
    def encode(family: Family, own: Leaves, duals: Leaves) -> Leaves:
        stack = family.map(lambda geometry, _, x: geometry.encode(x), family.read_all(own))
        return family.write_all(duals, stack)

    return sharded_like(duals, encode, family, own, duals)


def projected(blocks: Blocks, params: PyTree) -> PyTree:
    """`blocks.project(params)`."""
    leaves = jax.tree.leaves(params)
    for family in blocks.families:
        own = _projected(family.alone(), family.own(leaves), blocks.stamp)
        leaves = family.merge(leaves, list(map(placed_like, own, family.own(leaves))))
    return blocks.treedef.unflatten(leaves)


@functools.partial(jax.jit, static_argnums=2)
def _projected(family: Family, own: Leaves, stamp: Stamp | None) -> Leaves:
    def project(family: Family, own: Leaves) -> Leaves:
        stack = family.map(lambda geometry, _, x: geometry.project(x), family.read_all(own))
        return family.write_all(own, stack)

    return sharded_like(own, project, family, own)
