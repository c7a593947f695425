"""Algorithm 2 for a smooth, strongly convex f plus a penalty: Thm 3.3 and Cor 3.4."""

from typing import Any

import jax

from sbmd_jax._struct import static
from sbmd_jax.methods.composite import general, start_term
from sbmd_jax.methods.method import Method
from sbmd_jax.methods.options import check_moduli, uniform_order
from sbmd_jax.methods.rule import Rule, Tick
from sbmd_jax.methods.scheduled import Stepsize
from sbmd_jax.methods.setting import Setting
from sbmd_jax.methods.strongly_convex import decay_of
from sbmd_jax.problem.problem import Problem


def strongly_convex_composite(
    problem: Problem,
    *,
    stepsize: Stepsize | None = None,
    probabilities: Any = None,
    order: str = "random",
    batch_size: int | None = None,
) -> Method:
    """SBMD for a smooth, strongly convex f plus a penalty (Algorithm 2). It needs `L` and `mu`.

    The default is Cor 3.4, with the steps `2 b Q / (mu (k + k0))` and `k0 = floor(4 b Q L / mu)`.
    Given `sigma`, `E error <= O(1 / N^2) + 4 b Q sigma^2 / (mu (N + 1))`.

    Args:
        problem: A problem whose geometries have a finite Q. Only f counts towards `mu`.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule, with
            the weights of Thm 3.3. It needs no constants: a missing `mu` counts as zero.
        probabilities: Only uniform ones are covered by the theorem.
        order: `"random"`, or `"cyclic"` or `"shuffled"`, which carry no bound.
        batch_size: How many samples each step averages.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
        ...     loss=lambda x, batch: ((x - 1) ** 2).sum() / 2,
        ...     constants=sbmd.Constants(L=1.0, mu=1.0),
        ... )
        >>> method = sbmd.strongly_convex_composite(problem)
        >>> sbmd.run(method, jax.random.key(0), 10_000).x.round(3)
        Array([[1.], [1.]], dtype=float32)
    """
    name, setting = "strongly_convex_composite", Setting(problem)
    blocks_order = uniform_order(name, setting, probabilities, order)
    check_moduli(setting)
    rule: Rule
    if stepsize is None:
        scale = 2 * setting.b * setting.Q / setting.mu
        offset = setting.xp.floor(4 * setting.b * setting.Q * setting.L.max() / setting.mu)
        rule = Shifted(scale, offset, setting.b)
    else:
        rule = general(setting, stepsize, decay_of(setting))
    return Method(problem, name, rule, blocks_order, None, batch_size)


class Shifted(Rule):
    """The steps `scale / (k + k0)`; the result of step k weighs `k + k0 - b` (Cor 3.4)."""

    scale: Any
    offset: Any
    num_blocks: int = static()
    weighs_result = True

    def tick(self, clock: None, k: jax.Array) -> tuple[Tick, None]:
        shifted = k.astype(float) + self.offset
        return Tick(self.scale / shifted, shifted - self.num_blocks), None

    def bound(self, setting: Setting, num_steps: int) -> float:
        k0, horizon = self.offset, num_steps + 1 + 2 * (self.offset - setting.b)
        distance = setting.mu * (k0 - 1) * setting.divergence() / setting.Q
        start = k0 * (distance + 2 * start_term(setting)) / num_steps
        return (start + 2 * self.scale * setting.sigma2) / horizon
