"""The nearest point of an intersection of half-spaces, by a dual active-set method.

It starts from the unconstrained point, and makes the most violated inequality tight. An inequality
whose multiplier would turn negative on the way is released. The search is finite and exact.

References:
    Goldfarb and Idnani, A numerically stable dual method for solving strictly convex quadratic
    programs, 1983.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from sbmd_jax._base.numerics import largest, matmul, nonzero, norm, rounding
from sbmd_jax.geometry.iterative import with_derivative_of

#: Marks a slot that holds no inequality, and the lack of an entering one.
_NONE = -1
#: A distant point leaves a rounding error of its own size, so its projection is projected again.
_ROUNDS = 24


class HalfSpaces(NamedTuple):
    """`normals @ x <= levels`, where each normal is a unit vector or zero."""

    normals: jax.Array
    levels: jax.Array

    def violations(self, x: jax.Array) -> jax.Array:
        """How far `x` is beyond each plane, over the size of the numbers that are compared."""
        distances = matmul(self.normals, x) - self.levels
        return distances / nonzero(norm(x) + jnp.abs(self.levels))


class _TightPlanes(NamedTuple):
    """The planes of the tight inequalities, as `(basis @ triangle).T @ x = levels`."""

    basis: jax.Array
    triangle: jax.Array
    levels: jax.Array

    def project(self, x: jax.Array) -> jax.Array:
        coordinates = solve_triangular(self.triangle, self.levels, trans="T")
        return x - matmul(self.basis, matmul(self.basis.T, x) - coordinates)


class _Pivoting(NamedTuple):
    x: jax.Array
    slots: jax.Array  # the numbers of the tight inequalities
    multipliers: jax.Array  # one for each slot
    entering: jax.Array  # the inequality that is being made tight
    gathered: jax.Array  # its multiplier so far
    iterations: jax.Array
    done: jax.Array


#: The search, the slots after its first round, and the number of rounds.
_Round = tuple[_Pivoting, jax.Array, jax.Array]


@jax.jit
def project_half_spaces(
    x: jax.Array, planes: HalfSpaces, tolerance: float, max_iterations: int
) -> tuple[jax.Array, jax.Array]:
    """The nearest feasible point to the vector `x`, and whether the search fell short of it."""
    fixed = lax.stop_gradient(planes)

    def unfinished(carry: _Round) -> jax.Array:
        search, _, rounds = carry
        outside = jnp.max(fixed.violations(search.x)) > tolerance
        return outside & (search.iterations < max_iterations) & (rounds < _ROUNDS)

    def again(carry: _Round) -> _Round:
        last, slots, rounds = carry
        search = lax.while_loop(
            lambda search: ~search.done & (search.iterations < max_iterations),
            lambda search: _pivot(search, fixed, tolerance),
            first._replace(x=last.x, iterations=last.iterations),
        )
        return search, jnp.where(rounds == 0, search.slots, slots), rounds + 1

    empty = jnp.full(min(planes.normals.shape), _NONE, jnp.int32)
    zero = jnp.zeros((), x.dtype)
    first = _Pivoting(
        x=lax.stop_gradient(x),
        slots=empty,
        multipliers=jnp.zeros(empty.shape, x.dtype),
        entering=jnp.int32(_NONE),
        gathered=zero,
        iterations=jnp.int32(0),
        done=jnp.array(False),
    )
    last, slots, _ = lax.while_loop(unfinished, again, (first, empty, jnp.int32(0)))
    missed = jnp.max(fixed.violations(last.x)) > tolerance
    return with_derivative_of(last.x, _face(planes, slots).project(x)), missed


def _pivot(search: _Pivoting, planes: HalfSpaces, tolerance: float) -> _Pivoting:
    """Move until the entering inequality is tight, or until a tight one must be released."""
    face, used = _face(planes, search.slots), search.slots != _NONE
    x = face.project(search.x)
    tight = (jnp.arange(len(planes.levels), dtype=jnp.int32)[:, None] == search.slots[None]).any(1)
    violations = jnp.where(tight, -jnp.inf, planes.violations(x))
    choosing = search.entering == _NONE
    entering = jnp.where(choosing, jnp.argmax(violations).astype(jnp.int32), search.entering)

    # The entering normal is a combination of the tight ones, plus a direction within their face.
    normal = planes.normals[entering]
    along = matmul(face.basis.T, normal)
    direction = normal - matmul(face.basis, along)
    trade = solve_triangular(face.triangle, along)
    independent = (norm(direction) > rounding(x)) & ~used.all()
    distance = jnp.maximum(jnp.sum(normal * x) - planes.levels[entering], 0)
    to_plane = jnp.where(independent, distance / jnp.sum(direction**2), jnp.inf)
    falling = used & (trade > rounding(x) * largest(trade))
    to_release = jnp.where(falling, search.multipliers / trade, jnp.inf)
    length = jnp.minimum(to_plane, jnp.min(to_release))

    arrives = to_plane <= length
    slot = jnp.where(arrives, jnp.argmin(used), jnp.argmin(to_release))
    changed = jnp.arange(used.size, dtype=slot.dtype) == slot
    gathered = search.gathered + length
    multipliers = jnp.maximum(search.multipliers - length * trade, 0)
    # With no finite step the set is empty, or else the violation is a rounding error.
    done = (choosing & ~(violations[entering] > tolerance / 2)) | ~jnp.isfinite(length)
    return _Pivoting(
        x=jnp.where(done | ~independent, x, x - length * direction),
        slots=jnp.where(changed & ~done, jnp.where(arrives, entering, _NONE), search.slots),
        multipliers=jnp.where(changed, jnp.where(arrives, gathered, 0), multipliers),
        entering=jnp.where(arrives, _NONE, entering),
        gathered=jnp.where(arrives, 0, gathered),
        iterations=search.iterations + 1,
        done=done,
    )


def _face(planes: HalfSpaces, slots: jax.Array) -> _TightPlanes:
    used = slots != _NONE
    normals = jnp.where(used[:, None], planes.normals[slots], 0)
    # An empty slot gets an axis of its own, outside the space, so that the rank is always full.
    padded = jnp.concatenate([normals.T, jnp.diag(~used).astype(normals.dtype)])
    basis, triangle = jnp.linalg.qr(padded)
    basis = jnp.where(used[None], basis[: normals.shape[1]], 0)
    return _TightPlanes(basis, triangle, jnp.where(used, planes.levels[slots], 0))
