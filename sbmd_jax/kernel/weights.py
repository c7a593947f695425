"""The argument `averaging`: weights of the user's choice, on any rule's steps."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from sbmd_jax._base.arrays import PyTree, as_partial
from sbmd_jax._base.pytree import static
from sbmd_jax.kernel.rule import DrawnBlock, Point, Rule, Step, Wrapper
from sbmd_jax.problem.functions import advice
from sbmd_jax.theory.symbols import NoBoundError, Symbols

#: True for the method's own weights, False or None for the last iterate, a name, or a function.
Averaging = bool | str | Callable[[jax.Array], chex.Numeric] | None

_NAMES = ("uniform", "linear", "suffix")


def check_averaging(averaging: Averaging, *, horizon: bool = True) -> None:
    """Refuse an unknown word. Without a `horizon` there is no last half to average."""
    names = _NAMES if horizon else _NAMES[:-1]
    named = isinstance(averaging, str) and averaging in names
    if not (named or averaging is None or isinstance(averaging, bool) or callable(averaging)):
        hint = "" if horizon else " With optax.inject_hyperparams, name a schedule in static_args."
        raise ValueError(
            f"averaging must be True, False, {', '.join(map(repr, names))} or a schedule of "
            f"weights, got {averaging!r}.{hint}"
        )


def weight_at(
    averaging: Averaging, count: jax.Array, default: chex.Numeric, horizon: chex.Numeric = 0
) -> jax.Array:
    """The weight of the step that follows `count` steps. `default` is what True stands for."""
    if callable(averaging):
        with advice("averaging"):
            weight = jnp.asarray(averaging(count), float)
        if weight.ndim:
            raise ValueError(f"averaging must return one weight, got shape {weight.shape}.")
        return weight
    if averaging == "linear":
        return count.astype(float) + 1
    if averaging == "suffix":  # Rakhlin, Shamir and Sridharan (2012), with alpha = 1/2
        return (count >= horizon // 2).astype(float)
    return jnp.asarray(1 if averaging == "uniform" else default, float)


def reweighted(rule: Rule, averaging: Averaging) -> Rule:
    """The rule with the weights that `averaging` asks for."""
    check_averaging(averaging)
    if averaging is None or isinstance(averaging, bool):
        return rule
    if rule.defines("output"):
        raise ValueError(f"{type(rule).__name__} defines its output, so leave out averaging.")
    if callable(averaging):
        return Reweighted(rule, as_partial("averaging", averaging), None)
    return Reweighted(rule, None, averaging)


class WithHorizon(NamedTuple):
    """The shared state of `Reweighted`: that of its rule, and the number of steps in all."""

    shared: PyTree
    horizon: jax.Array


class Reweighted(Wrapper):
    """Another rule's steps, with weights from a `function` of the count or by their `name`."""

    function: Callable[[jax.Array], chex.Numeric] | None
    name: str | None = static()
    rescaled = False

    def init(self, key: jax.Array, num_steps: jax.Array) -> WithHorizon:
        return WithHorizon(self.rule.init(key, num_steps), num_steps)

    def schedule(self, shared: WithHorizon, k: jax.Array) -> tuple[Step, WithHorizon]:
        step, inner = self.rule.schedule(shared.shared, k)
        weight = weight_at(self.name or self.function, k - 1, 1, shared.horizon)
        return Step(step.stepsize, weight), shared._replace(shared=inner)

    def update(
        self, step: Step, shared: WithHorizon, block: DrawnBlock, own: PyTree
    ) -> tuple[Point | jax.Array, PyTree]:
        return self.rule.update(step, shared.shared, block, own)

    def refresh(self, shared: WithHorizon, x: jax.Array, grad: jax.Array, own: PyTree) -> PyTree:
        return self.rule.refresh(shared.shared, x, grad, own)

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        raise NoBoundError("The theorems are about their own weights. Leave out averaging.")

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> dict[str, float]:
        raise NoBoundError("The theorems are about their own weights. Leave out averaging.")
