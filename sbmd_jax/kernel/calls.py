"""The kernel's calls of a rule, each with a check of what comes back that names a fault's cause."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, is_traced
from sbmd_jax._base.checks import as_count
from sbmd_jax.kernel.rule import DrawnBlock, Point, Rule, Step, Wrapper
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.partition import Partition


def init(rule: Rule, key: jax.Array, num_steps: jax.Array) -> PyTree:
    with advice(_name(rule, "init"), static=True):
        return _as_arrays(rule, "init", rule.init(key, num_steps))


def init_block(rule: Rule, x: jax.Array) -> PyTree:
    with advice(_name(rule, "init_block"), static=True):
        return _as_arrays(rule, "init_block", rule.init_block(x))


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
    return step, _like(shared, following, f"{name} returned a shared state", "init")


def update(
    rule: Rule, step: Step, shared: PyTree, block: DrawnBlock, own: PyTree
) -> tuple[Point, PyTree]:
    name = _name(rule, "update")
    with advice(name, static=True):
        result = rule.update(step, shared, block, own)
    if not _is_pair(result) or not isinstance(result[0], Point | jax.Array):
        raise TypeError(f"{name} must return (block.prox(...), own), got {result!r}.")
    point, following = result
    if not isinstance(point, Point):
        point = Point(point, finite=jnp.isfinite(point).all())
    value = _like(block.value, point.value, f"{name} returned a point", "the block")
    dual = point.dual
    if dual is None and block.dual is not None:
        dual = block.geometry.encode(value)
    own = _like(own, following, f"{name} returned an own state", "init_block")
    return Point(value, dual, jnp.asarray(point.finite)), own


def output(rule: Rule, shared: PyTree, x: jax.Array, own: PyTree) -> jax.Array:
    name = _name(rule, "output")
    with advice(name, static=True):
        return _like(x, rule.output(shared, x, own), f"{name} returned a value", "the block")


def refresh(rule: Rule, shared: PyTree, x: jax.Array, grad: jax.Array, own: PyTree) -> PyTree:
    name = _name(rule, "refresh")
    with advice(name, static=True):
        following = rule.refresh(shared, x, grad, own)
    return _like(own, following, f"{name} returned an own state", "init_block")


def sequence(own: PyTree, name: str) -> PyTree:
    """The field `name` of a block's own state, or None."""
    return own.get(name) if isinstance(own, dict) else getattr(own, name, None)


class Needs(NamedTuple):
    """What a rule asks of the oracle.

    Attributes:
        sequences: The fields of the own state that enter a point at which a gradient is taken.
            None if all gradients are at the iterate.
        num_gradients: How many gradients a step takes.
    """

    sequences: tuple[str, ...] | None = None
    num_gradients: int = 1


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
    for path, leaf in jax.tree.leaves_with_path(rule):
        if not isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array):
            raise TypeError(
                f"The field {name}{jax.tree_util.keystr(path)} is {leaf!r}, which JAX cannot "
                "trace. Declare it as `name: type = sbmd.static()`."
            )


def needs_of(rule: Rule, blocks: Partition) -> Needs:
    """Try the rule on a block of each kind, so that a fault shows before any run."""
    asked: list[dict[str, chex.Numeric]] = []

    def try_on(rule: Rule, blocks: Partition) -> None:
        count = jnp.ones((), int)
        step, shared = schedule(rule, init(rule, jax.random.key(0), count), count)
        for family in blocks.families:
            x = jnp.zeros(family.shape, blocks.dtype_of(family))
            own, (geometry, penalty) = init_block(rule, x), family.at(0)
            dual = x if geometry.stores_dual else None
            exponent = jnp.int32(0) if rule.rescaled else None
            oracle = functools.partial(note, x, own)
            block = DrawnBlock(
                x, jnp.int32(0), jnp.ones(()), geometry, penalty, dual, exponent, oracle
            )
            update(rule, step, shared, block, own)
            output(rule, shared, x, own)
            refresh(rule, shared, x, x, own)

    def note(x: jax.Array, own: PyTree, factors: dict[str, chex.Numeric]) -> jax.Array:
        for name, factor in factors.items():
            _check_sequence(name, factor, x if name == "x" else sequence(own, name), x)
        asked.append(factors)
        return x

    jax.eval_shape(try_on, rule, blocks)
    names = {name for factors in asked for name in factors}
    sequences = tuple(sorted(names - {"x"})) if names else None
    # Calls at the iterate are one and the same computation.
    count = sum(map(bool, asked)) // len(blocks.families) + ({} in asked)
    return Needs(sequences, max(count, 1))


def _check_sequence(name: str, factor: chex.Numeric, field: jax.Array | None, x: jax.Array) -> None:
    if getattr(field, "shape", None) != x.shape:
        raise ValueError(
            f"block.grad({name}=...) needs a field {name!r} in the own state, of the block's shape "
            f"{x.shape}. Return it from init_block, in a NamedTuple or a dict."
        )
    if jnp.ndim(factor):
        raise ValueError(
            f"block.grad({name}=...) takes the sequence's factor, one number, but got shape "
            f"{jnp.shape(factor)}."
        )


def _name(rule: Rule, method: str) -> str:
    return f"{type(rule).__name__}.{method}"


def _is_pair(result: object) -> bool:
    return isinstance(result, tuple | list) and not isinstance(result, Step) and len(result) == 2


def _as_arrays(rule: Rule, method: str, tree: PyTree) -> PyTree:
    try:
        return jax.tree.map(jnp.asarray, tree)
    except (TypeError, ValueError):
        raise TypeError(
            f"{_name(rule, method)} must return arrays, or a NamedTuple or a dict of them, "
            f"got {tree!r}."
        ) from None


def _like(old: PyTree, new: PyTree, what: str, source: str) -> PyTree:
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
