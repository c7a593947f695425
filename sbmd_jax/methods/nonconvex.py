"""Algorithm 3 for a smooth nonconvex f plus a penalty: Thm 4.3, Cor 4.4 and Cor 4.5."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._arrays import PyTree
from sbmd_jax._struct import static
from sbmd_jax.methods.kernel import State
from sbmd_jax.methods.method import Method
from sbmd_jax.methods.options import check_choice
from sbmd_jax.methods.orders import checked_probabilities, make_order, uniform_below
from sbmd_jax.methods.rule import Tick
from sbmd_jax.methods.scheduled import Scheduled, Stepsize, as_stepsize, chunks, stepsize_at
from sbmd_jax.methods.setting import Setting
from sbmd_jax.problem.problem import Problem


def nonconvex(
    problem: Problem,
    *,
    stepsize: Stepsize | None = None,
    rule: str | None = None,
    probabilities: Any = None,
    order: str = "random",
    batch_size: int | None = None,
) -> Method:
    """SBMD for a smooth f that need not be convex, plus a penalty (Algorithm 3). It needs `L`.

    The output is the iterate at a step R that `init` draws, or the current one before that step.
    Its error is the squared projected gradient `|P|^2`. The default step is `1 / L`, for which
    `E |P|^2 <= 2 b L Delta / N + sigma^2 / batch_size` (Cor 4.4 and 4.5).

    Args:
        problem: The problem. Its `optimum` may be any lower bound.
        stepsize: A number or an optax schedule (the paper's gamma), in place of the rule, with R
            drawn as in Thm 4.3. It needs no constants; given `L`, it must be below `2 / L`.
        rule: `"per_block"` takes the steps `1 / L_i`, and draws blocks in proportion to `L_i`.
        probabilities: The chance of drawing each block, in place of the rule's.
        order: `"random"`, or `"cyclic"` or `"shuffled"`, which carry no bound.
        batch_size: How many samples each step averages (the paper's T).

    Examples:
        >>> import jax.numpy as jnp, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
        ...     loss=lambda x, batch: jnp.sin(x).sum(),
        ...     optimum=-2.0,
        ...     constants=sbmd.Constants(L=1.0),
        ... )
        >>> sbmd.nonconvex(problem).bound(1000)
        0.008
    """
    check_choice(rule, ("per_block",), stepsize, None)
    setting = Setting(problem)
    p = checked_probabilities(probabilities, setting.b, order)
    multiplier = None
    if rule == "per_block":
        multiplier = 1 / setting.L
        if p is None and np.ndim(setting.L) and order == "random":
            p = setting.L / setting.L.sum()
        policy = RandomStop(1.0, 1.0, 1.0, "per_block")
    elif stepsize is None:
        policy = RandomStop(1 / setting.L.max(), setting.L.max(), 1.0, "default")
    else:
        L = setting.L if setting.has("L") else setting.array(0.0)
        both_vary = np.ndim(L) and p is not None
        policy = RandomStop(
            as_stepsize(stepsize),
            L if both_vary else L.max(),
            1 / setting.b if p is None else p if both_vary else p.min(),
            "general",
        )
        policy.check(1)
    return Stationary(
        problem, "nonconvex", policy, make_order(order, setting.b, p), multiplier, batch_size
    )


class RandomStop(Scheduled):
    """All the weight goes to one step R, which is the clock.

    `L` and `p` hold the pairs over which the chance of a step is minimised.
    """

    L: Any
    p: Any
    kind: str = static()

    def conditions(self, k: Any, step: Any, following: Any) -> dict[str, Any]:
        conditions = super().conditions(k, step, following)
        if self.kind == "general":
            conditions["be below 2 / L, where L = {self.largest:g} (Thm 4.3)"] = (
                step * self.largest < 2
            )
        return conditions

    @property
    def largest(self) -> Any:
        return self.L.max() if np.ndim(self.L) else self.L

    def chance(self, step: Any) -> Any:
        """The paper's `w_k`, to which `P(R = k)` is proportional."""
        margin = self.p * (1 - self.L * step / 2)
        return step * (margin.min() if np.ndim(self.L) else margin)

    def start(self, key: jax.Array, num_steps: Any) -> jax.Array:
        if not callable(self.stepsize):
            return 1 + uniform_below(key, num_steps)
        width = 256

        def consider(chunk: jax.Array, carry: Any) -> Any:
            """Keep the earlier choice, or take a step of this chunk, in proportion to weight."""
            choice, earlier = carry
            k = 1 + chunk * width + jnp.arange(width)
            chances = jax.vmap(lambda k: self.chance(stepsize_at(self.stepsize, k)))(k)
            chances = lax.stop_gradient(jnp.where(k <= num_steps, jnp.maximum(chances, 0), 0))
            inside, across = jax.random.split(jax.random.fold_in(key, chunk))
            total = earlier + chances.sum()
            replace = jax.random.uniform(across) * total < chances.sum()
            candidate = k[jax.random.categorical(inside, jnp.log(chances))]
            return jnp.where(replace, candidate, choice), total

        return lax.fori_loop(0, -(-num_steps // width), consider, (num_steps, jnp.zeros(())))[0]

    def tick(self, clock: jax.Array, k: jax.Array) -> tuple[Tick, jax.Array]:
        step = stepsize_at(self.stepsize, k)
        return Tick(step, (k == clock).astype(float), None, self.allowed(k)), clock

    def bound(self, setting: Setting, num_steps: int) -> float:
        L, variance = setting.L, setting.p * setting.sigma**2
        if self.kind != "general":
            # Each step lowers the objective by gamma_i (|P_i|^2 - noise) / 2, on every path.
            steps = 1 / (L if self.kind == "per_block" else L.max())
            descent = 2 * setting.Delta / num_steps + setting.total(steps * variance)
            return descent / np.min(setting.p * steps)
        chance = np.vectorize(self.chance) if np.ndim(self.L) else self.chance
        distinct = num_steps if callable(self.stepsize) else 1
        sums = sum(
            np.array([s.sum(), chance(s).sum()]) for _, s, _ in chunks(self.stepsize, distinct)
        )
        steps, chances = np.asarray(sums) * (num_steps / distinct)
        noise = setting.total(variance)
        return (2 if noise > 0 else 1) * (setting.Delta + 2 * steps * noise) / chances


class Stationary(Method):
    """A method whose error is the squared projected gradient at its output."""

    def _error(self, state: State, x: PyTree) -> jax.Array:
        stepsize = self._rule.tick(state.clock, jnp.minimum(state.clock, state.steps + 1))[
            0
        ].stepsize
        if self._multiplier is not None:
            stepsize = stepsize * self._multiplier
        grad = self.problem._exact_gradient(x)
        return squared_projected_gradients(self.problem, x, grad, stepsize).sum()


def squared_projected_gradients(
    problem: Problem, x: PyTree, grad: PyTree, stepsize: Any
) -> jax.Array:
    """`|x_i - prox_i(x_i, grad_i, stepsize_i)|^2 / stepsize_i^2` for each block."""
    blocks = problem.blocks
    stepsizes = jnp.broadcast_to(stepsize, (blocks.num_blocks,))
    if blocks._places is not None:
        stepsizes = stepsizes[jnp.argsort(blocks._places)]

    def squared(geometry: Any, penalty: Any, x: jax.Array, grad: jax.Array, step: Any) -> jax.Array:
        step = step.astype(x.dtype)
        moved = geometry.decode(geometry.advance(geometry.encode(x), grad, step, penalty))
        return geometry.norm((x - moved) / step) ** 2

    values = []
    for number, family in enumerate(blocks._families):
        stacks = [family.read_all(family.own(jax.tree.leaves(tree))) for tree in (x, grad)]
        first = blocks._first(number)
        values.append(family.map(squared, *stacks, stepsizes[first : first + family.count]))
    return blocks._in_order(values)
