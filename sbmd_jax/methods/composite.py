"""Algorithm 2 for a smooth convex f plus a penalty: Thm 3.1 and Cor 3.2."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbmd_jax._struct import static
from sbmd_jax.methods.method import Method
from sbmd_jax.methods.options import check_choice, uniform_order
from sbmd_jax.methods.rule import Rule, Tick
from sbmd_jax.methods.scheduled import AveragedResults, Stepsize, as_stepsize
from sbmd_jax.methods.setting import Setting
from sbmd_jax.problem.problem import Problem


def composite(
    problem: Problem,
    *,
    stepsize: Stepsize | None = None,
    rule: str | None = None,
    distance: float | None = None,
    probabilities: Any = None,
    order: str = "random",
    batch_size: int | None = None,
) -> Method:
    """SBMD for a smooth convex f plus a penalty (Algorithm 2). It needs `L` and `sigma`.

    The default is Cor 3.2, with the step `min(1 / (2 L), Dt sqrt(b / N) / sigma)`:
    `E error <= ((b - 1) Delta + 2 b L V1) / N + sigma sqrt(b / N) (V1 / Dt + Dt)`.

    Args:
        problem: The problem.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule, with
            the weights of Thm 3.1. It needs no constants; given `L`, it may not exceed `1 / (2 L)`.
        rule: Another rule. `"anytime"` uses the step count k in place of the horizon N.
            `"per_block"` divides each block's step by its own `L_i` instead of the largest.
        distance: A guess at `sqrt(V(x_1, x*))` (the paper's D tilde), each block weighted by
            `L_i` for `"per_block"`. It defaults to what the problem tells, or else to 1.
        probabilities: Only uniform ones are covered by the theorem.
        order: `"random"`, or `"cyclic"` or `"shuffled"`, which carry no bound.
        batch_size: How many samples each step averages.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
        ...     loss=lambda x, batch: ((x - 1) ** 2).sum() / 2,
        ...     penalty=sbmd.penalties.L1(0.25),
        ...     constants=sbmd.Constants(L=1.0),
        ... )
        >>> sbmd.run(sbmd.composite(problem), jax.random.key(0), 10_000).x.round(2)
        Array([[0.75], [0.75]], dtype=float32)
    """
    check_choice(rule, ("anytime", "per_block"), stepsize, distance)
    setting = Setting(problem, batch_size=batch_size)
    blocks_order = uniform_order("composite", setting, probabilities, order)
    if stepsize is not None:
        return Method(
            problem, "composite", general(setting, stepsize), blocks_order, None, batch_size
        )

    xp, per_block = setting.xp, rule == "per_block"
    scale = setting.L if per_block else 1.0
    limit = 1 / (2 * xp.max(setting.L / scale))
    variance = setting.total(setting.sigma**2 / scale)
    if distance is None:
        distance = setting.ideal_distance(scale)
    # The step is 1 / max(1 / limit, noise sqrt(N)), which needs no special case for sigma = 0.
    noise = xp.sqrt(xp.where(variance > 0, variance, 1) / setting.b) / distance * (variance > 0)
    policy: Rule = Constant(limit, noise, distance, per_block)
    if rule == "anytime":
        policy = General(Partial(_anytime, limit, noise), None, limit, setting.b)
    multiplier = 1 / scale if per_block else None
    return Method(problem, "composite", policy, blocks_order, multiplier, batch_size)


def general(setting: Setting, stepsize: Stepsize, decay: Any = None) -> "General":
    """The rule for a user's own steps."""
    limit = 1 / (2 * setting.L.max()) if setting.has("L") else np.inf
    rule = General(as_stepsize(stepsize), decay, limit, setting.b)
    rule.check(1)
    return rule


def _anytime(limit: Any, noise: Any, count: jax.Array) -> jax.Array:
    return 1 / jnp.maximum(1 / limit, noise * jnp.sqrt(count.astype(float) + 1))


def start_term(setting: Setting) -> float:
    """`(b - 1) Delta`, for which one block needs no Delta."""
    return (setting.b - 1) * setting.Delta if setting.b > 1 else 0.0


class Constant(Rule):
    """One step for the whole horizon, with equal weights (Cor 3.2)."""

    limit: Any
    noise: Any
    distance: Any
    per_block: bool = static()
    weighs_result = True

    def start(self, key: jax.Array, num_steps: Any) -> jax.Array:
        return _anytime(self.limit, self.noise, num_steps - 1)

    def tick(self, clock: jax.Array, k: jax.Array) -> tuple[Tick, jax.Array]:
        return Tick(clock, 1.0), clock

    def bound(self, setting: Setting, num_steps: int) -> float:
        V1 = setting.divergence(setting.L if self.per_block else 1.0)
        smooth = (start_term(setting) + setting.b * V1 / self.limit) / num_steps
        return smooth + setting.b * self.noise * (V1 + self.distance**2) / num_steps**0.5


class General(AveragedResults):
    """Any steps up to `1 / (2 L)` that leave the weights non-negative (Thm 3.1 and 3.3)."""

    def bound(self, setting: Setting, num_steps: int) -> float:
        _ = setting.L  # Without it the steps were never checked against the theorem's limit.
        sums = self.sums(num_steps)
        coefficient = setting.b * (1 - sums.first_step * (self.decay or 0))
        start = sums.first_step * start_term(setting) + coefficient * setting.divergence()
        return (start * sums.unit + setting.sigma2 * sums.squared_steps) / sums.weights
