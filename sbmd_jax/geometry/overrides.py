"""A user's geometry: honouring its step, and trusting only what still describes that step."""

import math

import jax
import jax.numpy as jnp

from sbmd_jax._base.arrays import eagerly, is_traced
from sbmd_jax._base.numerics import norm, rounding
from sbmd_jax._base.pytree import definer, is_ours
from sbmd_jax.geometry.base import Geometry, GeometryConstants, Shape
from sbmd_jax.penalties import Penalty


def mirror_step(
    geometry: Geometry, z: jax.Array, grad: jax.Array, stepsize: jax.Array, penalty: Penalty | None
) -> jax.Array:
    """The step on the stored point `z`: the geometry's `advance`, or a `prox` of its own."""
    if is_ours(definer(geometry, "prox")):
        return geometry.advance(z, grad, stepsize, penalty)
    penalties = [] if penalty is None else [penalty]  # Its prox need not take one.
    x = geometry.prox(geometry.decode(z), grad, stepsize, *penalties)
    return geometry.encode(jnp.asarray(x, z.dtype))


def steps_entrywise(geometry: Geometry, penalty: Penalty | None) -> bool:
    """Whether each entry steps alone. A user's subclass may couple what its parent does not."""
    if penalty is not None and not (is_ours(type(penalty)) and penalty.entrywise):
        return False
    return is_ours(type(geometry)) and geometry.entrywise


def knows_room(geometry: Geometry) -> bool:
    """Whether the geometry has a `room` that was written for the set that it projects on."""
    author = definer(geometry, "room")
    return author is not Geometry and issubclass(author, definer(geometry, "project"))


def describes_step(geometry: Geometry, shape: Shape, name: str) -> jax.Array | bool:
    """Whether the method `name` was written for the mirror map that the geometry steps in.

    A subclass that redefines the step may only have added a penalty, or may have another map. A
    few trial steps against those of the class that it inherits `name` from tell the two apart.
    """
    parent: type[Geometry] = definer(geometry, name)
    stepper = definer(geometry, "prox", "advance", "encode", "decode")
    if issubclass(parent, stepper) or is_ours(stepper):
        return True
    wave = jnp.cos(jnp.arange(math.prod(shape), dtype=float)).reshape(shape)
    x, unit = geometry.project(geometry.start(shape) + 0.3 + wave / 4), jnp.ones(())
    same = jnp.array(True)
    for grad in (wave / 16, -wave / 16, wave, -4 * wave):
        own = geometry.decode(mirror_step(geometry, geometry.encode(x), grad, unit, None))
        inherited = parent.advance(geometry, parent.encode(geometry, x), grad, unit, None)
        inherited = parent.decode(geometry, inherited)
        same &= norm(own - inherited) <= rounding(x) * (norm(inherited) + norm(grad))
    return same


def constants_of(geometry: Geometry, shape: Shape) -> GeometryConstants:
    """The geometry's constants; infinite where it inherits those of another mirror map."""
    constants, valid = geometry.constants(shape), describes_step(geometry, shape, "constants")
    if valid is True:
        return constants
    return GeometryConstants(*(jnp.where(valid, value, jnp.inf) for value in constants))


def divergence_of(geometry: Geometry, center: jax.Array, x: jax.Array) -> jax.Array:
    """The geometry's divergence; infinite where it inherits that of another mirror map."""
    valid = describes_step(geometry, x.shape, "divergence")
    return jnp.where(valid, geometry.divergence(center, x), jnp.inf)


def require_nearest(geometry: Geometry, shape: Shape, caller: str) -> None:
    """Raise ValueError unless `geometry.nearest` is the Euclidean prox on the set."""
    try:
        jax.eval_shape(lambda: geometry.nearest(jnp.zeros(shape), jnp.ones(()), None))
        # A `nearest` of a geometry's own depends on the set alone, whatever the step.
        inherited = definer(geometry, "nearest") is Geometry
        with eagerly():
            valid = not inherited or describes_step(geometry, shape, "nearest")
    except NotImplementedError:
        valid = False
    if is_traced(valid) or not valid:
        raise ValueError(
            f"{caller} needs the nearest point of each set, which this {type(geometry).__name__} "
            "does not give. Define its method nearest(x, stepsize, penalty), or describe the set "
            "with a Euclidean geometry, such as Projection."
        )
