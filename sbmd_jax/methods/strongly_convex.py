"""Algorithm 1 for strongly convex problems: Thm 2.4 and Cor 2.5."""

from typing import Any

import jax
import numpy as np

from sbmd_jax.methods.method import Method
from sbmd_jax.methods.options import refuse_penalty, uniform_order
from sbmd_jax.methods.rule import Rule, Tick
from sbmd_jax.methods.scheduled import Averaged, Stepsize, Sums, as_stepsize
from sbmd_jax.methods.setting import Setting
from sbmd_jax.methods.tails import Tail, require_bounded
from sbmd_jax.problem.problem import Problem

_CLAIM = "Strong convexity makes gradients grow with the distance, so a bound from M"


def strongly_convex(
    problem: Problem,
    *,
    stepsize: Stepsize | None = None,
    probabilities: Any = None,
    order: str = "random",
    batch_size: int | None = None,
) -> Method:
    """SBMD for a strongly convex f that need not be smooth (Algorithm 1). It needs `mu`.

    The default is Cor 2.5, with the steps `2 b Q / (mu (k + 1))` and the weights k. Given `M`,
    `E error <= 2 b Q M^2 / (mu (N + 1))`.

    Args:
        problem: A problem without a penalty, whose geometries have a finite Q.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule, with
            the weights of Thm 2.4. It needs no constants: a missing `mu` counts as zero.
        probabilities: Only uniform ones are covered by the theorem.
        order: `"random"`, or `"cyclic"` or `"shuffled"`, which carry no bound.
        batch_size: How many samples each step averages.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=4, block_size=1)
        >>> loss = lambda x, batch: (x**2).sum() / 2
        >>> problem = sbmd.Problem(blocks, loss=loss, constants=sbmd.Constants(M=1.0, mu=1.0))
        >>> sbmd.strongly_convex(problem).bound(999)
        0.032
    """
    setting = Setting(problem)
    refuse_penalty(setting, "strongly_convex", "strongly_convex_composite")
    blocks_order = uniform_order("strongly_convex", setting, probabilities, order)
    rule: Rule
    if stepsize is None:
        rule = Harmonic(2 * setting.b * setting.Q / setting.mu)
    else:
        rule = General(as_stepsize(stepsize), decay_of(setting))
        rule.check(1 if callable(stepsize) else 2)
    return Method(problem, "strongly_convex", rule, blocks_order, None, batch_size)


def decay_of(setting: Setting) -> Any:
    """`mu / (b Q)`, or None without `mu`. Either way Q must be finite."""
    scale = setting.b * setting.Q
    return setting.mu / scale if setting.has("mu") else None


class Harmonic(Rule):
    """The steps `scale / (k + 1)` with the weights k (Cor 2.5)."""

    scale: Any

    def tick(self, clock: None, k: jax.Array) -> tuple[Tick, None]:
        count = k.astype(float)
        return Tick(self.scale / (count + 1), count), None

    def bound(self, setting: Setting, num_steps: int) -> float:
        require_bounded(setting, _CLAIM)
        return self.scale * setting.M2 / (num_steps + 1)

    def tail_bounds(self, setting: Setting, num_steps: int, probability: float) -> dict[str, float]:
        from scipy.special import digamma

        tail, count = Tail(setting, probability), float(num_steps)
        weights, squares = count * (count + 1) / 2, count * (count + 1) * (2 * count + 1) / 6
        steps = self.scale * (count + 1 - digamma(count + 2) - np.euler_gamma)  # sum k / (k + 1)
        return {
            "thm2.6b": tail.bound(0.0, steps / weights, squares**0.5 / weights),
            "cor2.7b": tail.bound(0.0, 2 * self.scale / (count + 1), 2 / (3 * count) ** 0.5),
            "sharp": tail.sharp(num_steps),
        }


class General(Averaged):
    """Any steps below `b Q / mu` (Thm 2.4)."""

    def bound(self, setting: Setting, num_steps: int) -> float:
        if self.decay is not None:
            require_bounded(setting, _CLAIM)
        sums = self.sums(num_steps)
        return (self._start(setting, sums) + setting.M2 / 2 * sums.squared_steps) / sums.weights

    def tail_bounds(self, setting: Setting, num_steps: int, probability: float) -> dict[str, float]:
        tail, sums = Tail(setting, probability), self.sums(num_steps)
        terms = self._start(setting, sums), sums.squared_steps, sums.squared_weights**0.5
        return {"thm2.6b": tail.bound(*(term / sums.weights for term in terms))}

    def _start(self, setting: Setting, sums: Sums) -> float:
        # V1 is known only from above, so a negative coefficient counts as zero.
        coefficient = setting.b * (1 - sums.first_step * (self.decay or 0))
        return coefficient * setting.divergence() * sums.unit if coefficient > 0 else 0.0
