"""The prox step of one block, or of entries that each step alone, from the optimizer's inputs."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from sbmd_jax._base.numerics import at_least, nonzero, norm
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.overrides import knows_room, mirror_step
from sbmd_jax.optimizers.rounding import update_to, was_edited
from sbmd_jax.penalties import Penalty


class Stride(NamedTuple):
    """What all blocks share in the step that follows `count` steps.

    Attributes:
        block: The block that moves, or a list of them, or None for all.
        seed: The bits that decide this step's random rounding.
        eps: Adam's, as is `weight_decay`.
    """

    count: jax.Array  # type: ignore[assignment]
    block: jax.Array | None
    learning_rate: chex.Numeric
    seed: jax.Array
    eps: chex.Numeric = 0.0
    weight_decay: chex.Numeric | None = None


class StepInputs(NamedTuple):
    """What a step reads, as arrays of one shape and of at least float32.

    Attributes:
        value: The parameters.
        dual: Their stored dual point, if the geometry has one.
        grad: The gradient, or Adam's mean of it.
        root: The root of Adam's mean of its squares.
    """

    value: jax.Array
    dual: jax.Array | None
    grad: jax.Array
    root: jax.Array | None


def free_change(stride: Stride, inputs: StepInputs) -> jax.Array:
    """The change of parameters that have neither a set nor a penalty."""
    stepsize, grad = _scaled(stride, inputs, inputs.root)
    return -stepsize * grad


def next_point(
    stride: Stride,
    geometry: Geometry,
    penalty: Penalty | None,
    inputs: StepInputs,
    precision: float,
    entrywise: bool,
) -> tuple[jax.Array, jax.Array | None]:
    """The next point and dual point. `precision` is that of the parameters' own dtype."""
    z, root = inputs.value, inputs.root
    if inputs.dual is not None:
        edited = was_edited(inputs.value, geometry.decode(inputs.dual), precision, entrywise)
        z = jnp.where(edited, geometry.encode(inputs.value), inputs.dual)
    if root is not None and not entrywise:
        root = _root_mean_square(root)  # The prox is exact only if the entries share a step size.
    if root is not None and penalty is not None:
        # Where the loss has had no gradient, the step size would be the rate over eps, and the
        # penalty would wipe the parameter out. With this floor it moves it by the rate at most.
        if entrywise:
            slope = jnp.abs(jax.grad(penalty.value)(inputs.value))
        else:
            slope = _slope_on_set(stride, geometry, penalty, z, root)
        root = at_least(root, slope)
    stepsize, grad = _scaled(stride, inputs, root)
    z = mirror_step(geometry, z, grad, stepsize, penalty)
    return geometry.decode(z), None if inputs.dual is None else z


def update_of(stride: Stride, geometry: Geometry, new: jax.Array, old: jax.Array) -> jax.Array:
    """The update, in the dtype of `old`, that takes it to `new`."""
    room = geometry.room(new) if knows_room(geometry) else None
    # A dual point loses no small step, so its parameters need no random rounding.
    return update_to(new, old, room, None if geometry.stores_dual else stride.seed)


def _scaled(
    stride: Stride, inputs: StepInputs, root: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """The step size and the gradient."""
    dtype, grad = inputs.value.dtype, inputs.grad
    rate = jnp.asarray(stride.learning_rate, dtype)
    if root is None:
        return rate, grad
    divisor = root + jnp.asarray(stride.eps, dtype)
    if stride.weight_decay is not None:  # It is decoupled: the step size takes the divisor out.
        grad += jnp.asarray(stride.weight_decay, dtype) * inputs.value * divisor
    return rate / divisor, grad


def _slope_on_set(
    stride: Stride, geometry: Geometry, penalty: Penalty, z: jax.Array, root: jax.Array
) -> jax.Array:
    """The penalty's slope for each entry, or 0 if Adam's step size lets it move them little.

    It is measured by prox steps without a gradient, since a penalty need have no derivative, and
    may be constant on the set, as `L1` is on a simplex.
    """
    x = geometry.project(geometry.decode(z))

    def distance(stepsize: jax.Array) -> jax.Array:
        moved = mirror_step(geometry, z, jnp.zeros_like(z), stepsize, penalty)
        return _root_mean_square(geometry.decode(moved) - x)

    rate = jnp.asarray(stride.learning_rate, z.dtype)
    unguarded = rate / (root + jnp.asarray(stride.eps, z.dtype))
    # A slope of up to 16 takes x no further than 0. One below `least` is lost in its rounding.
    short, least = nonzero(_root_mean_square(x)) / 16, 16 * float(jnp.finfo(z.dtype).eps)
    far, near = jax.lax.map(distance, jnp.stack([unguarded, short]))
    return jnp.where(far > rate, at_least(near / short, least), 0)


def _root_mean_square(x: jax.Array) -> jax.Array:
    return norm(x) / x.size**0.5
