"""Algorithm 1 for convex problems: Thm 2.1, Cor 2.2, and the rules that need no horizon."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._arrays import is_traced
from sbmd_jax._struct import static
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.methods.averaging import Sum
from sbmd_jax.methods.method import Method
from sbmd_jax.methods.options import check_choice, refuse_penalty
from sbmd_jax.methods.orders import checked_probabilities, make_order
from sbmd_jax.methods.rule import Rule, Tick
from sbmd_jax.methods.scheduled import Averaged, Stepsize, as_stepsize
from sbmd_jax.methods.setting import Setting
from sbmd_jax.methods.tails import Tail
from sbmd_jax.problem.problem import Problem

_RULES = ("anytime", "anytime_uniform", "anytime_linear", "adagrad", "per_block")


def nonsmooth(
    problem: Problem,
    *,
    stepsize: Stepsize | None = None,
    rule: str | None = None,
    distance: float | None = None,
    probabilities: Any = None,
    order: str = "random",
    batch_size: int | None = None,
) -> Method:
    """SBMD for a convex f that need not be smooth (Algorithm 1). It needs the constant `M`.

    On a bounded set the default is Cor 2.2a, which draws block i in proportion to `sqrt(D_i)`:
    `E error <= sqrt(2 / N) M sum_i sqrt(D_i)`. Otherwise it is Cor 2.2b.

    Args:
        problem: A problem without a penalty.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule. It
            needs no constants, and each iterate is weighted by its step (Thm 2.1).
        rule: Another rule. `"anytime"` needs no horizon, at the price of a logarithm;
            `"anytime_uniform"` and `"anytime_linear"` avoid it on sets with a finite Omega, with
            equal and with growing weights. `"adagrad"` needs neither `M` nor the horizon.
            `"per_block"` gives each block its own constant step.
        distance: A guess at `sqrt(V(x_1, x*))` (the paper's D tilde), which selects Cor 2.2b. On
            an unbounded set it defaults to what the problem tells, or else to 1.
        probabilities: The chance of drawing each block, in place of the rule's.
        order: `"random"`, or `"cyclic"` or `"shuffled"`, which carry no bound.
        batch_size: How many samples each step averages.

    Examples:
        >>> import jax.numpy as jnp, sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=4, block_size=2)
        >>> loss = lambda x, batch: jnp.abs(x - 0.5).sum()
        >>> problem = sbmd.Problem(blocks, loss=loss, constants=sbmd.Constants(M=2**0.5))
        >>> round(sbmd.nonsmooth(problem).bound(10_000), 6)
        0.16
    """
    check_choice(rule, _RULES, stepsize, distance)
    setting = Setting(problem)
    refuse_penalty(setting, "nonsmooth", "composite")
    if distance is not None and rule not in (None, "anytime"):
        raise ValueError(f"rule={rule!r} takes its scale from the set, so leave out distance.")
    p = checked_probabilities(probabilities, setting.b, order)
    if p is None and order == "random" and stepsize is None and distance is None:
        p = _best_probabilities(setting, rule)
    setting = Setting(problem, p)
    policy, multiplier = (
        _tuned(setting, rule, distance)
        if stepsize is None
        else (General(as_stepsize(stepsize), None), None)
    )
    return Method(
        problem, "nonsmooth", policy, make_order(order, setting.b, p), multiplier, batch_size
    )


def _best_probabilities(setting: Setting, rule: str | None) -> Any:
    """The probabilities that minimise the rule's bound, or uniform ones if it is infinite."""
    xp = setting.xp
    size = setting.D if rule in (None, "anytime", "per_block") else setting.Omega
    safe = xp.where(xp.isfinite(size) & (size > 0), size, 1)
    if rule == "per_block" or (rule == "adagrad" and setting.has("M")):
        mass = xp.cbrt(setting.M**2 * safe)
    else:
        mass = xp.cbrt(safe) if rule == "adagrad" else xp.sqrt(safe)
    if not np.ndim(mass):
        return None
    usable = xp.isfinite(size).all() & (size > 0).any()
    mass = xp.where(usable, xp.where(size > 0, mass, 0), 1)
    return mass / mass.sum()


def _tuned(setting: Setting, rule: str | None, distance: Any) -> tuple[Rule, Any]:
    """The named rule and its factor for each block."""
    xp = setting.xp
    if rule in (None, "anytime"):
        # The guess at sum_i V_i(x_1, x*) / p_i, which the constant step balances against M^2.
        spread, rarest = setting.total(setting.over_p(setting.D)), setting.over_p(1.0).max()
        if distance is not None:
            reach = distance**2 * rarest
        elif is_traced(spread) or np.isinf(spread):
            reach = xp.where(xp.isfinite(spread), spread, setting.ideal_distance() ** 2 * rarest)
        else:
            reach = spread
        scale = (reach / setting.M2) ** 0.5
        return Constant(2**0.5 * scale) if rule is None else Anytime(scale), None

    name = "D" if rule == "per_block" else "Omega"
    size = getattr(setting, name)
    if not is_traced(size) and not np.isfinite(size).all():
        raise ValueError(
            f"rule={rule!r} needs a finite {name} for every block, which unbounded sets lack"
            f"{'' if name == 'D' else ', and so does entropy'}. Use rule='anytime' or the default."
        )
    if rule == "adagrad":
        return AdaGrad(), xp.sqrt(size)
    if rule == "per_block":
        return PerBlock(2**0.5), xp.sqrt(setting.over_p(size)) / setting.M
    scale = xp.sqrt(setting.total(setting.over_p(size)) / setting.M2)
    return RootDecay(scale, rule == "anytime_linear"), None


class General(Averaged):
    """Any steps, weighted by their size (Thm 2.1)."""

    def bound(self, setting: Setting, num_steps: int) -> float:
        sums = self.sums(num_steps)
        return (_reach(setting) + setting.M2 / 2 * sums.squared_steps) / sums.weights

    def tail_bounds(self, setting: Setting, num_steps: int, probability: float) -> dict[str, float]:
        tail, sums = Tail(setting, probability), self.sums(num_steps)
        terms = _reach(setting), sums.squared_steps, sums.squared_weights**0.5
        return {"thm2.6a": tail.bound(*(term / sums.weights for term in terms))}


class Constant(Rule):
    """The step `scale / sqrt(N)` with equal weights (Cor 2.2)."""

    scale: Any

    def start(self, key: jax.Array, num_steps: Any) -> jax.Array:
        return self.scale / jnp.sqrt(num_steps.astype(float))

    def tick(self, clock: jax.Array, k: jax.Array) -> tuple[Tick, jax.Array]:
        return Tick(clock, 1.0), clock

    def bound(self, setting: Setting, num_steps: int) -> float:
        scale = float(self.scale)
        if scale == 0:  # every block is a single point
            return 0.0
        return (_reach(setting) / scale + setting.M2 * scale / 2) / num_steps**0.5

    def tail_bounds(self, setting: Setting, num_steps: int, probability: float) -> dict[str, float]:
        tail = Tail(setting, probability)
        start = _reach(setting) / self.scale if self.scale else 0.0
        bound = tail.bound(start, self.scale, 1.0) / num_steps**0.5
        return {"thm2.6a": bound, "cor2.7a": bound}


class PerBlock(Constant):
    """The steps `sqrt(2 D_i / (N p_i)) / M_i`: Cor 2.2 once each mirror map is rescaled."""

    def bound(self, setting: Setting, num_steps: int) -> float:
        start, steps = self._terms(setting)
        return (start + setting.total(steps * setting.M**2) / 2) / num_steps**0.5

    def tail_bounds(self, setting: Setting, num_steps: int, probability: float) -> dict[str, float]:
        tail = Tail(setting, probability)
        return {"thm2.6a": tail.bound(*self._terms(setting), 1.0) / num_steps**0.5}

    def _terms(self, setting: Setting) -> tuple[float, Any]:
        """The bound's term for the start, and the blocks' steps, for N = 1."""
        steps = np.sqrt(2 * setting.over_p(setting.D)) / setting.M
        return setting.divergence(setting.over_p(1 / np.where(steps > 0, steps, 1))), steps


class Anytime(Rule):
    """Steps and weights `scale / (sqrt(k) + sqrt(k - 1))`, which sum to `scale sqrt(N)`."""

    scale: Any

    def tick(self, clock: None, k: jax.Array) -> tuple[Tick, None]:
        weight = 1 / (jnp.sqrt(k.astype(float)) + jnp.sqrt((k - 1).astype(float)))
        return Tick(self.scale * weight, weight), None

    def bound(self, setting: Setting, num_steps: int) -> float:
        if self.scale == 0:
            return 0.0
        noise = self.scale * setting.M2 * (5 + np.log(num_steps)) / 8
        return (_reach(setting) / self.scale + noise) / num_steps**0.5

    def tail_bounds(self, setting: Setting, num_steps: int, probability: float) -> dict[str, float]:
        tail, squares = Tail(setting, probability), (5 + np.log(num_steps)) / 4
        start = _reach(setting) / self.scale if self.scale else 0.0
        return {"thm2.6a": tail.bound(start, self.scale * squares, squares**0.5) / num_steps**0.5}


class RootDecay(Rule):
    """The steps `scale / sqrt(k)`, with the weights 1 or k."""

    scale: Any
    linear: bool = static()

    def tick(self, clock: None, k: jax.Array) -> tuple[Tick, None]:
        count = k.astype(float)
        return Tick(self.scale / jnp.sqrt(count), count if self.linear else 1.0), None

    def bound(self, setting: Setting, num_steps: int) -> float:
        # With scale^2 = sum(Omega_i / p_i) / M^2 both terms are multiples of scale M^2.
        return (2 + 2 / 3 if self.linear else 2) * self.scale * setting.M2 / num_steps**0.5

    def tail_bounds(self, setting: Setting, num_steps: int, probability: float) -> dict[str, float]:
        tail = Tail(setting, probability)
        start, step, spread = (2, 4 / 3, 2 / 3**0.5) if self.linear else (1, 2, 1)
        bound = tail.bound(start * self.scale * setting.M2, step * self.scale, spread)
        return {"thm2.6a": bound / num_steps**0.5}


class AdaGrad(Rule):
    """Each block's step is `sqrt(Omega_i)` over the root of its summed squared gradient norms."""

    def tick(self, clock: None, k: jax.Array) -> tuple[Tick, None]:
        return Tick(1.0, 1.0), None

    def memory(self, block: jax.Array) -> Sum:
        return Sum.zeros((), block.dtype)

    def adapt(
        self, memory: Sum, tick: Tick, geometry: Geometry, block: jax.Array, grad: jax.Array
    ) -> tuple[jax.Array, Sum]:
        memory = memory.add(geometry.dual_norm(grad) ** 2)
        squares = jnp.where(memory.high == 0, 1, memory.high)
        return jnp.asarray(tick.stepsize, block.dtype) / jnp.sqrt(squares), memory

    def bound(self, setting: Setting, num_steps: int) -> float:
        per_block = setting.M * np.sqrt(setting.over_p(setting.Omega))
        return 2 * setting.total(per_block) / num_steps**0.5


def _reach(setting: Setting) -> float:
    return setting.divergence(setting.over_p(1.0))
