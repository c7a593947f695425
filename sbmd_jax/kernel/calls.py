"""The kernel's calls of a rule, each with a check of what comes back that names a fault's cause."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, is_traced
from sbmd_jax._base.checks import as_count
from sbmd_jax.kernel.rule import DrawnBlock, Point, Rule, Step, Wrapper
from sbmd_jax.problem.functions import advice


def init(rule: Rule, key: jax.Array, num_steps: jax.Array) -> PyTree:
    with advice(_name(rule, "init"), static=True):
        return as_arrays(_name(rule, "init"), rule.init(key, num_steps))


def init_block(rule: Rule, x: jax.Array) -> PyTree:
    with advice(_name(rule, "init_block"), static=True):
        return as_arrays(_name(rule, "init_block"), rule.init_block(x))


def init_sample(rule: Rule, x: jax.Array) -> PyTree:
    with advice(_name(rule, "init_sample"), static=True):
        return as_arrays(_name(rule, "init_sample"), rule.init_sample(x))


def schedule(rule: Rule, shared: PyTree, k: jax.Array) -> tuple[Step, PyTree]:
    name = _name(rule, "schedule")
    with advice(name, static=True):
        result = rule.schedule(shared, k)
    if not _is_pair(result) or not isinstance(result[0], Step):
        raise TypeError(f"{name} must return (Step(stepsize, weight), shared), got {result!r}.")
    step, following = result
    if jnp.ndim(step.stepsize) or jnp.ndim(step.weight):
        raise ValueError(
            f"{name} must give one step size and one weight, got shapes {jnp.shape(step.stepsize)} "
            f"and {jnp.shape(step.weight)}. For a step for each block, use block.index in update."
        )
    step = step._replace(weight=jnp.asarray(step.weight, float))
    return step, like(shared, following, f"{name} returned a shared state", "init")


def update(
    rule: Rule, step: Step, shared: PyTree, block: DrawnBlock, own: PyTree
) -> tuple[Point, PyTree, PyTree]:
    """The block's next point and own state, and the sample's next memory."""
    name, memory = _name(rule, "update"), block.sample_memory
    with advice(name, static=True):
        result = rule.update(step, shared, block, own)
    if memory is not None:
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise TypeError(
                f"{name} must return (block.prox(...), own, the sample's memory), since the rule "
                f"defines init_sample. It returned {result!r}."
            )
        memory = like(memory, result[2], f"{name} returned a sample's memory", "init_sample")
        result = result[:2]
    if not _is_pair(result) or not isinstance(result[0], Point | jax.Array):
        raise TypeError(f"{name} must return (block.prox(...), own), got {result!r}.")
    point, following = result
    if not isinstance(point, Point):
        point = Point(point, finite=jnp.isfinite(point).all())
    value = like(block.value, point.value, f"{name} returned a point", "the block")
    dual = point.dual
    if dual is None and block.dual is not None:
        dual = block.geometry.encode(value)
    own = like(own, following, f"{name} returned an own state", "init_block")
    return Point(value, dual, jnp.asarray(point.finite)), own, memory


def output(rule: Rule, shared: PyTree, x: jax.Array, own: PyTree) -> jax.Array:
    name = _name(rule, "output")
    with advice(name, static=True):
        return like(x, rule.output(shared, x, own), f"{name} returned a value", "the block")


def refresh(rule: Rule, shared: PyTree, x: jax.Array, grad: jax.Array, own: PyTree) -> PyTree:
    name = _name(rule, "refresh")
    with advice(name, static=True):
        following = rule.refresh(shared, x, grad, own)
    return like(own, following, f"{name} returned an own state", "init_block")


def sequence(own: PyTree, name: str) -> PyTree:
    """The field `name` of a block's own state, or None."""
    return own.get(name) if isinstance(own, dict) else getattr(own, name, None)


def trial_value(factors: dict[str, Any], own: PyTree, x: jax.Array) -> jax.Array | None:
    """The point that `block.grad(at=...)` asks about. An own field named `at` keeps its meaning."""
    if "at" not in factors:
        return None
    is_factor = not isinstance(factors["at"], Point) and jnp.ndim(factors["at"]) == 0
    if is_factor and sequence(own, "at") is not None:
        return None
    if len(factors) > 1:
        raise ValueError(
            "block.grad(at=...) moves one block of the iterate, so it takes no factors."
        )
    return as_block(factors["at"], x, "grad")


def as_block(at: Any, x: jax.Array, asker: str) -> jax.Array:
    value = jnp.asarray(at.value if isinstance(at, Point) else at, x.dtype)
    if value.shape != x.shape:
        raise ValueError(
            f"block.{asker}(at=...) needs the block's shape {x.shape}, got {value.shape}."
        )
    return value


def check_rule(rule: Rule) -> None:
    """Raise an error that names what a user's rule lacks."""
    if isinstance(rule, type) and issubclass(rule, Rule):
        raise TypeError(f"rule must be an instance: write {rule.__name__}(...).")
    if not isinstance(rule, Rule):
        raise TypeError(f"rule must be an instance of a subclass of Rule, got {rule!r}.")
    name = type(rule).__name__
    if not rule.defines("schedule"):
        raise TypeError(f"{name} must define schedule(shared, k).")
    if isinstance(rule, Wrapper):
        return check_rule(rule.rule)
    if rule.defines("refresh") and rule.period is None:
        raise TypeError(f"{name} defines refresh, so it needs a period: the steps between calls.")
    if rule.period is not None and not rule.defines("refresh"):
        raise TypeError(
            f"{name} has a period, the steps between calls of refresh, but does not define "
            "refresh(shared, x, grad, own). Define it, or give the field another name."
        )
    if rule.period is not None and not is_traced(rule.period):
        as_count("period", rule.period)
    check_fields(rule)


def check_fields(owner: object) -> None:
    name = type(owner).__name__
    for path, leaf in jax.tree.leaves_with_path(owner):
        if not isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array):
            raise TypeError(
                f"The field {name}{jax.tree_util.keystr(path)} is {leaf!r}, which JAX cannot "
                "trace. Declare it as `name: type = sbmd.static()`."
            )


def _name(rule: Rule, method: str) -> str:
    return f"{type(rule).__name__}.{method}"


def _is_pair(result: object) -> bool:
    return isinstance(result, tuple | list) and not isinstance(result, Step) and len(result) == 2


def as_arrays(name: str, tree: PyTree) -> PyTree:
    try:
        return jax.tree.map(jnp.asarray, tree)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must return arrays, or a NamedTuple or a dict of them, got {tree!r}."
        ) from None


def like(old: PyTree, new: PyTree, what: str, source: str) -> PyTree:
    """`new` in the dtypes of `old`, unless it has another structure, shape or kind of number."""
    found, wanted = (jax.tree.structure(tree) for tree in (new, old))
    if found != wanted:  # type: ignore[operator]
        raise TypeError(
            f"{what} of the structure {found}, but that of {source} is {wanted}. "
            "A state must keep its structure."
        )

    def cast(path: tuple[object, ...], before: jax.Array, after: chex.Numeric) -> jax.Array:
        after, where = jnp.asarray(after), jax.tree_util.keystr(path)
        truncated = _is_float(after) and not _is_float(before)
        if after.shape != before.shape or truncated:
            raise TypeError(
                f"{what}{f' whose {where} is' if where else ' that is'} "
                f"{after.dtype}{list(after.shape)}, but that of {source} is "
                f"{before.dtype}{list(before.shape)}. It must keep its shape and its type."
            )
        return after if after.dtype == before.dtype else after.astype(before.dtype)

    return jax.tree.map_with_path(cast, old, new)


def _is_float(array: jax.Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
