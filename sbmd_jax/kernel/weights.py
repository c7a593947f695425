"""The argument `averaging`: weights of the user's choice, on any rule's steps."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, as_partial, eagerly
from sbmd_jax._base.pytree import static
from sbmd_jax.kernel.covered import covered
from sbmd_jax.kernel.rule import DrawnBlock, Point, Rule, Step, Wrapper
from sbmd_jax.problem.functions import advice
from sbmd_jax.theory.analysis import Analysis
from sbmd_jax.theory.segments import Formula, Tabulated, piece_size
from sbmd_jax.theory.symbols import NoBoundError, Symbols
from sbmd_jax.theory.tails import TailBounds

Weights = Literal["uniform", "linear", "suffix"]
#: True for the method's own weights, False or None for the last iterate, a name, or a function.
Averaging = bool | Weights | Callable[[jax.Array], chex.Numeric] | None

_NAMES = get_args(Weights)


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
    name: Weights | None = static()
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

    closed_form = property(lambda self: self.name is not None and self.rule.closed_form)

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        return self._analysis(symbols, num_steps).mean()

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> TailBounds:
        return symbols.kept(self._analysis, num_steps).tail_bounds(probability)

    def _analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        """Theorem 4, for the other rule's steps."""
        symbols.require_convex()
        rule = covered(self.rule)
        recursion = None if rule is None else rule.analysis(symbols, num_steps).recursion
        if recursion is None:
            raise NoBoundError(
                "No theorem covers this rule with other weights. Leave out averaging."
            )
        steps = self._reweighted(recursion.steps)
        reason = "The closed forms are about their own weights."
        return Analysis(symbols, reason, dataclasses.replace(recursion, steps=steps))

    def _reweighted(self, steps: Formula | Tabulated) -> Formula | Tabulated:
        N = steps.num_steps
        if self.name is None:
            return Tabulated.reweighted(steps, lambda k: self._tabulate(k, N))
        weights, total = {
            "uniform": (lambda k: np.ones(len(k)), N),
            "linear": (lambda k: k.astype(float), N * (N + 1) / 2),
            "suffix": (lambda k: (k > N // 2).astype(float), N - N // 2),
        }[self.name]
        if isinstance(steps, Formula):
            return Formula(steps.stepsizes, weights, total, N)
        return Tabulated.reweighted(steps, weights)

    def _tabulate(self, k: np.ndarray, num_steps: int) -> np.ndarray:
        """The function's weights for these consecutive steps, in float64."""
        with eagerly():
            counts = int(k[0]) - 1 + jnp.arange(piece_size(num_steps))
            table = jax.vmap(lambda count: weight_at(self.function, count, 1))(counts)
        weights = np.asarray(table, np.float64)[: len(k)]
        allowed = (weights >= 0) & (weights < np.inf)
        if not allowed.all():
            first = np.argmin(allowed)
            raise NoBoundError(
                f"averaging is {weights[first]:g} at step {k[first]}, but must be non-negative "
                "and finite."
            )
        return weights
