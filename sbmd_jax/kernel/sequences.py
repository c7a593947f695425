"""Gradients at a combination of the iterate and other sequences, at O(block) a step.

A sequence, such as a momentum or a snapshot, is a field of the blocks' own states. The kernel keeps
a copy in the layout of the parameters, so that `a * x + c * u` is entrywise, and XLA computes only
the entries that the oracle reads. An affine cache is kept for each sequence, and combined likewise
(Fercoq and Richtárik, 2015, section 5).
"""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp

from sbmd_jax._base.arrays import PyTree, working_dtype
from sbmd_jax._base.numerics import linear_combination
from sbmd_jax.kernel.calls import sequence
from sbmd_jax.problem.oracles import Block, Combination, SparseOracle
from sbmd_jax.problem.problem import Problem


class Sequences(NamedTuple):
    """What stands in a state's `cache` when the rule takes gradients away from the iterate.

    Attributes:
        points: Each sequence, as a tree like the parameters.
        caches: The oracle's cache at the iterate, under the name `x`. If it is affine, also the
            linear part of that at each sequence. Empty if the oracle keeps none.
        origin: An affine cache at zero; otherwise None.
    """

    points: dict[str, PyTree]
    caches: dict[str, PyTree]
    origin: PyTree

    @classmethod
    def of(cls, problem: Problem, x: PyTree, owns: list[PyTree], names: tuple[str, ...]) -> Self:
        """From the iterate, and each family's stacked own states."""
        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, working_dtype(leaf.dtype)), x)
        points = {
            name: problem.blocks.assemble(zeros, [sequence(own, name) for own in owns])
            for name in names
        }
        return cls(points, {}, None).recomputed(problem, x)

    def recomputed(self, problem: Problem, x: PyTree) -> Self:
        """With every cache made from scratch."""
        oracle = problem.oracle
        if (cache := oracle.refresh(x)) is None:
            return self
        if not oracle.affine:
            return self._replace(caches={"x": cache})
        origin, caches = oracle.refresh(jax.tree.map(jnp.zeros_like, x)), {"x": cache}
        for name, point in self.points.items():
            caches[name] = jax.tree.map(_minus, origin, oracle.refresh(point))
        return self._replace(caches=caches, origin=origin)

    def moved(
        self,
        problem: Problem,
        number: int,
        j: jax.Array,
        block: Block,
        own: PyTree,
        changes: dict[str, jax.Array],
    ) -> Self:
        """After block `j` of family `number` has got this own state, by these changes."""
        family, points = problem.blocks.families[number], {}
        for name, point in self.points.items():
            leaves, treedef = jax.tree.flatten(point)
            written = family.write(family.own(leaves), j, sequence(own, name))
            points[name] = jax.tree.unflatten(treedef, family.merge(leaves, written))
        caches = {
            name: problem.oracle.update(cache, block, changes[name])
            for name, cache in self.caches.items()
        }
        return self._replace(points=points, caches=caches)

    def at(
        self,
        problem: Problem,
        x: PyTree,
        block: Block,
        own: PyTree,
        factors: dict[str, chex.Numeric],
    ) -> tuple[PyTree, Block, PyTree]:
        """The point with these factors, the drawn block of it, and the cache there."""
        if not factors:
            return x, block, self.caches.get("x")
        names = [name for name in factors if name != "x"]
        weights = [factors.get("x", 1), *(factors[name] for name in names)]
        points = [self.points[name] for name in names]
        point = jax.tree.map(lambda *leaves: linear_combination(weights, leaves), x, *points)
        value = linear_combination(weights, [block.value, *(sequence(own, n) for n in names)])
        block = block._replace(value=value)
        if self.origin is None:
            return point, block, problem.oracle.refresh(point)
        caches = [self.caches[name] for name in ("x", *names)]
        cache = Combination([*weights, 1 - weights[0]], [*caches, self.origin])
        return point, block, cache if isinstance(problem.oracle, SparseOracle) else cache.total()


def cache_at_iterate(cache: PyTree) -> PyTree:
    """The oracle's own cache, from the field `cache` of a state."""
    return cache.caches.get("x") if isinstance(cache, Sequences) else cache


def _minus(origin: jax.Array, cache: jax.Array) -> jax.Array:
    return (cache - origin).astype(origin.dtype)
