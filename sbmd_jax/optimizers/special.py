"""The optax optimizers that a loop over `update(grad, state, x)` does not serve.

Some keep a second point, at which their authors evaluate them, and some ask for further inputs.
Each is known by the type of its state, inside any wrapper.
"""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax import contrib

from sbmd_jax._base.arrays import PyTree
from sbmd_jax.optimizers.state import find

Map = Callable[[PyTree], PyTree]

_TWO_POINTS = {
    optax.LookaheadState: "lookahead",
    contrib.SAMState: "contrib.sam",
    contrib.ScheduleFreeState: "contrib.schedule_free",
}


class NoValueError(ValueError):
    """An optimizer needs the value of the loss, and got none."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} needs the value of the loss. Give the problem a loss= or an "
            "objective=, and keep it out of contrib.sam and lookahead, which pass no value on."
        )


class WithSlowParams(NamedTuple):
    """The state of `optax.lookahead`, and the slow parameters that it leaves to its caller."""

    inner_state: optax.OptState
    slow: PyTree


def first_state(optimizer: Any, x: PyTree, with_prox: bool) -> optax.OptState:
    """`optimizer.init(x)`, or ValueError if no run would do the optimizer justice."""
    log = logging.getLogger("absl")
    log.addFilter(_is_news)
    try:
        state = optimizer.init(x)
    finally:
        log.removeFilter(_is_news)
    if (reason := _refusal(state, with_prox)) is not None:
        raise ValueError(f"from_optax cannot run {reason}")
    return WithSlowParams(state, x) if find(state, optax.LookaheadState) else state


def _is_news(record: logging.LogRecord) -> bool:
    """`lookahead` logs that it was given plain parameters, which is how we find out what it is."""
    return "lookahead init" not in record.getMessage()


def _refusal(state: optax.OptState, with_prox: bool) -> str | None:
    if find(state, contrib.DifferentiallyPrivateAggregateState):
        return (
            "contrib.dpsgd, which needs the gradient of each sample. Clip and add noise with "
            "optax.chain(optax.clip_by_global_norm(...), optax.noisy_sgd(...)) on single samples."
        )
    if any(sam.cache is None for sam in find(state, contrib.SAMState)):
        return (
            "contrib.sam with opaque_mode=True, whose further gradients would not count as passes. "
            "Set opaque_mode=False."
        )
    names = [name for kind, name in _TWO_POINTS.items() for _ in find(state, kind)]
    if len(names) > 1 or find(find(state, optax.MaskedState), tuple(_TWO_POINTS)):
        return (
            f"{' with '.join(names)} in this combination, which has no one point to evaluate. "
            "Apply one of them to all the parameters."
        )
    if with_prox and find(state, (optax.LookaheadState, contrib.SAMState)):
        return (
            f"{names[0]} with prox_stepsize=, since it takes back a part of its steps but not of "
            "the prox's. Leave prox_stepsize out, and the penalty acts by its subgradient."
        )
    return None


def update(
    optimizer: Any, grad: PyTree, state: optax.OptState, x: PyTree, extras: dict[str, Any]
) -> tuple[PyTree, optax.OptState]:
    """The update of `x` and the next state. `extras` are what line searches ask for."""
    if isinstance(state, WithSlowParams):
        both = optax.LookaheadParams(fast=x, slow=state.slow)
        updates, inner = update(optimizer, grad, state.inner_state, both, extras)
        return updates.fast, WithSlowParams(inner, state.slow)
    if isinstance(optimizer, optax.MultiSteps):  # It passes on extras, but is not of the type.
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if find(state, contrib.SAMState):  # It takes none, and passes none on.
        extras = {}
    elif find(state, contrib.HutchinsonState):
        if "value_fn" not in extras:
            raise NoValueError("contrib.sophia")
        extras = extras | {"obj_fn": extras["value_fn"]}
    try:
        return optax.with_extra_args_support(optimizer).update(grad, state, x, **extras)
    except (TypeError, ValueError) as error:
        if "value" in extras or not any(words in str(error) for words in ("'value'", "loss value")):
            raise
        raise NoValueError("This optimizer") from error


def has_stepped(before: optax.OptState, state: optax.OptState) -> jax.Array | bool:
    """False if a `MultiSteps` around all the parameters has only gathered a gradient."""
    kind = optax.MultiStepsState
    if not (found := find(state, kind)) or find(find(state, optax.MaskedState), kind):
        return True
    return found[0].gradient_step != find(before, kind)[0].gradient_step


def constrained(
    moved: PyTree, before: optax.OptState, state: optax.OptState, prox: Map, project: Map
) -> tuple[PyTree, optax.OptState]:
    """The next point and state after an update to `moved`, with any second point in the set too."""
    if isinstance(state, WithSlowParams):
        x = prox(moved)
        (lookahead,) = find(state, optax.LookaheadState)
        slow = optax.tree.where(lookahead.steps_since_sync == 0, x, state.slow)
        return x, state._replace(slow=slow)
    if not (found := find(state, contrib.ScheduleFreeState)):
        return prox(moved), state
    # The sequence z takes the steps, and the point is a mean of it. So the prox belongs on z, and
    # the point follows by the weight that the newest z has in it.
    (old,), (new,) = find(before, contrib.ScheduleFreeState), found
    z = prox(new.z)
    kept = jnp.where(new.weight_sum == 0, 1, old.weight_sum / new.weight_sum)
    x = optax.tree.add_scale(moved, 1 - new.b1 * kept, optax.tree.sub(z, new.z))
    state = jax.tree.map(
        lambda node: new._replace(z=z) if node is new else node,
        state,
        is_leaf=lambda node: node is new,
    )
    return project(optax.tree.cast_like(x, moved)), state


def evaluated(state: optax.OptState, x: PyTree, project: Map) -> PyTree:
    """The point at which the optimizer's authors evaluate it, when it takes gradients at `x`."""
    if isinstance(state, WithSlowParams):
        return state.slow
    for sam in find(state, contrib.SAMState):
        return optax.tree.where(sam.steps_since_sync == 0, x, sam.cache)
    for free in find(state, contrib.ScheduleFreeState):
        return project(optax.tree.cast_like(contrib.schedule_free_eval_params(free, x), x))
    return x
