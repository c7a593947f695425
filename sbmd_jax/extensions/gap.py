"""An online estimate of the error, from the linear models that Algorithm 1 sees anyway."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, as_partial, is_traced
from sbmd_jax._base.checks import require
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.kernel.averaging import Sum, half_to_the
from sbmd_jax.kernel.covered import covered
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.rule import DrawnBlock, Point, Step, Wrapper
from sbmd_jax.kernel.state import State, for_each_run
from sbmd_jax.kernel.status import DIVERGED
from sbmd_jax.kernel.stepper import failing
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.oracles import as_scalar
from sbmd_jax.theory.algorithm1 import noise_scale, noise_variance
from sbmd_jax.theory.hypotheses import require_bounded
from sbmd_jax.theory.symbols import NoBoundError, Symbols
from sbmd_jax.theory.tails import TailBounds, as_probability


class Certificate(NamedTuple):
    """What a method from `with_gap` knows about its own run.

    Attributes:
        gap: An estimate of the output's error, from above.
        lower: An estimate of the optimum, from below; None without a `loss`.
    """

    gap: jax.Array
    lower: jax.Array | None


def with_gap(
    method: Method,
    loss: Callable[[PyTree, PyTree], Any] | None = None,
    *,
    loss_noise: float | None = None,
) -> "Certified":
    """The same method, with a `certificate(state)` that needs no optimum.

    It averages the linear models `f(x_k) + <G_i, u_i - x_k,i> / p_i` with the method's weights, at
    O(block) a step. `lower` is that average's minimum over the set, and `gap` is the average of
    the `f(x_k)` less `lower`, in which function values cancel. In the mean, `E error <= E gap`
    and `E lower <= optimum`; a single run can break both.

    Args:
        method: `nonsmooth` or `strongly_convex` with random blocks, on a bounded set.
        loss: `(x, batch) ->` an unbiased estimate of f(x), for `lower`. Every step calls it.
        loss_noise: A scale s with `E exp((loss - f)^2 / s^2) <= e`, such as a bound on
            `|loss - f|`. With a `loss`, a certificate at a `probability` needs it.

    References:
        Lan, Nemirovski and Shapiro (2012). Validation analysis of mirror descent stochastic
        approximation method. Mathematical Programming 134.

    Examples:
        >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=2, block_size=1)
        >>> loss = lambda x, batch: jnp.abs(x - 0.5).sum() + 3
        >>> problem = sbmd.Problem(blocks, loss=loss, constants=sbmd.Constants(M=1.0))
        >>> method = sbmd.extensions.with_gap(sbmd.nonsmooth(problem), loss)
        >>> gap, lower = method.certificate(sbmd.run(method, jax.random.key(0), 10_000).state)
        >>> bool(gap < 0.05), bool(2.95 < lower < 3.01)
        (True, True)
    """
    if not isinstance(method, Method) or not method.averages_gradient_points:
        raise TypeError(
            "method must come from nonsmooth or strongly_convex, or average the points where it "
            f"takes its gradients as they do, got {method!r}."
        )
    blocks = method.problem.blocks
    if not method.order.independent and blocks.num_blocks > 1:
        raise NoBoundError("The gap is biased unless blocks are drawn at random: order='random'.")
    if method.problem.measure is not None:
        raise NoBoundError("The gap bounds the excess objective, and not a problem's own error=.")
    if not method.is_plain:
        raise NoBoundError(
            "The gap is for one random block and independent samples a step. Leave out order, "
            "blocks_per_step, samples and chain."
        )
    Symbols(method.problem).require_no_penalty("The gap", "composite")
    if not is_traced(method):
        require_bounded(Symbols(method.problem, missing=NoBoundError), "The gap")
    jax.eval_shape(lambda: blocks.map_blocks(lambda g, _, x: g.linear_minimum(x), blocks.start()))
    if loss_noise is not None:
        if loss is None:
            raise ValueError("loss_noise describes loss, so pass that too.")
        expected = "one number >= 0"
        require(
            "loss_noise", loss_noise, lambda v: (v.ndim == 0) & (v >= 0) & (v < np.inf), expected
        )
    return Certified(
        method.problem,
        method.name,
        method.mini_batch,
        LinearModel(method.rule, as_partial("loss", loss)),
        method.order,
        loss_noise=loss_noise,
    )


class ModelTotals(NamedTuple):
    """The shared state of `LinearModel`."""

    clock: PyTree  # that of the other rule
    losses: Sum  # of weight * loss
    squares: Sum  # of weight^2


class BlockModel(NamedTuple):
    """A block's own state. Its sums are in the unit of weight of its last visit, `2^exponent`."""

    memory: PyTree  # that of the other rule
    slope: Sum  # of weight * G
    offset: Sum  # of weight * <G, x>
    exponent: jax.Array | None


Books, Account = ModelTotals, BlockModel  # their names in older pickles


class LinearModel(Wrapper):
    """Another rule's steps, with the sums that make the average of its linear models."""

    loss: Callable[[PyTree, PyTree], jax.Array] | None

    def init(self, key: jax.Array, num_steps: jax.Array) -> ModelTotals:
        return ModelTotals(self.rule.init(key, num_steps), Sum.zeros(), Sum.zeros())

    def init_block(self, x: jax.Array) -> BlockModel:
        slope, offset = Sum.zeros(x.shape, x.dtype), Sum.zeros((), x.dtype)
        exponent = jnp.int32(0) if self.rescaled else None
        return BlockModel(self.rule.init_block(x), slope, offset, exponent)

    def schedule(self, shared: ModelTotals, k: jax.Array) -> tuple[Step, ModelTotals]:
        step, inner = self.rule.schedule(shared.clock, k)
        losses, squares = shared.losses, shared.squares
        if step.shift is not None:
            losses = losses.times(half_to_the(step.shift))
            squares = squares.times(half_to_the(2 * step.shift))
        return step, ModelTotals(inner, losses, squares.add(jnp.asarray(step.weight, float) ** 2))

    def update(
        self, step: Step, shared: ModelTotals, block: DrawnBlock, own: BlockModel
    ) -> tuple[Point | jax.Array, BlockModel]:
        grad = block.grad()
        known = dataclasses.replace(block, oracle=lambda _: grad)  # Ask the oracle only once.
        point, inner = self.rule.update(step, shared.clock, known, own.memory)
        slope, offset = _in_unit(own, block.exponent)
        weighted = jnp.asarray(step.weight, grad.dtype) * grad
        offset = offset.add(jnp.sum(weighted * block.value))
        return point, BlockModel(inner, slope.add(weighted), offset, block.exponent)

    def refresh(
        self, shared: ModelTotals, x: jax.Array, grad: jax.Array, own: BlockModel
    ) -> BlockModel:
        return own._replace(memory=self.rule.refresh(shared.clock, x, grad, own.memory))

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        return self.rule.bound(symbols, num_steps)

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> TailBounds:
        return self.rule.tail_bounds(symbols, num_steps, probability)


def _in_unit(model: BlockModel, exponent: jax.Array | None) -> tuple[Sum, Sum]:
    if exponent is None or model.exponent is None:
        return model.slope, model.offset
    factor = half_to_the(exponent - model.exponent)
    return model.slope.times(factor), model.offset.times(factor)


def _width(
    rarity: float, spread: jax.Array, largest: jax.Array, variance: float, size: float, S: float
) -> jax.Array:
    """The tail of a weighted mean of noise: Theorem 1 of docs/proofs.md, or as in Thm 2.6.

    `spread` is the root of the sum of the squared weights, and `largest` bounds each weight. A
    term has this `variance`, the scale `size / 3`, and `E exp(term^2 / S^2) <= e`.
    """
    bernstein = (2 * rarity * variance) ** 0.5 * spread + rarity * size * largest / 3
    return jnp.minimum(bernstein, (3 * rarity) ** 0.5 * S * spread)


class Certified(Method):
    """A method that also keeps the average of its linear models."""

    rule: LinearModel
    loss_noise: float | None = None
    averages_gradient_points = False

    @for_each_run
    def certificate(self, state: State, probability: float | None = None) -> Certificate:
        """The gap and the lower bound after the steps taken so far. It costs O(all blocks).

        With a `probability`, both are widened so that each of `error <= gap` and
        `lower <= optimum` fails with at most that chance. That needs light tails, and a number of
        steps fixed in advance: to stop on it, divide the probability by the number of looks.
        """
        state = self.commit(state)
        blocks, totals, total = self.problem.blocks, state.clock, state.total

        def regret(geometry: Geometry, _: Penalty | None, model: BlockModel) -> jax.Array:
            slope, offset = _in_unit(model, total.exponent)
            return offset.high - geometry.linear_minimum(slope.high)

        pairs = zip(blocks.families, state.records, strict=True)
        regrets = blocks.in_order([f.map(regret, record.memory) for f, record in pairs])
        p, weight = jnp.asarray(self.order.probabilities, float), total.weight.high
        started, weight = weight > 0, jnp.where(weight > 0, weight, 1)
        gap = jnp.sum(regrets.astype(float) / jnp.where(p > 0, p, 1)) / weight
        gap = jnp.where(started, gap, jnp.inf)
        lower = totals.losses.high / weight - gap
        if probability is not None:
            rarity = -math.log(as_probability(probability))
            symbols = self.symbols()
            scale = noise_scale(symbols)
            if self.rule.loss is not None and self.loss_noise is None:
                raise NoBoundError(
                    "A lower bound at a probability needs the scale of the loss's noise. Pass "
                    "loss_noise= to with_gap: 0 if the loss is exact."
                )
            spread = jnp.sqrt(totals.squares.high) / weight
            largest = jnp.minimum(self._largest_weight(state) / weight, spread)

            noise = _width(rarity, spread, largest, noise_variance(symbols), scale, 2 * scale)
            s = self.loss_noise or 0.0
            gap = gap + noise
            lower = lower - noise - _width(rarity, spread, largest, s**2, s, s)
        return Certificate(gap, None if self.rule.loss is None else lower)

    def _largest_weight(self, state: State) -> jax.Array | float:
        """That of the steps so far, if the weights are monotone; else it is unknown."""
        if covered(self.rule) is None or not self.rule.closed_form:
            return math.inf
        ends = jnp.ones_like(state.steps), jnp.maximum(state.steps, 1)
        return jnp.maximum(*(self.rule.schedule(state.clock, k)[0].weight for k in ends))

    def propose(self, state: State, i: jax.Array, batch: PyTree) -> State:
        after = super().propose(state, i, batch)
        if (loss := self.rule.loss) is None:
            return after

        def estimate(sample: PyTree) -> jax.Array:
            return as_scalar("loss", loss(state.stale, sample)).astype(float)

        # The loss is a function of all blocks, so it is no business of a rule.
        value = self.mini_batch.mean(estimate, batch, state.steps)
        step, _ = self.rule.schedule(state.clock, after.steps)
        totals = after.clock._replace(losses=after.clock.losses.add(step.weight * value))
        return failing(after._replace(clock=totals), ~jnp.isfinite(value), DIVERGED)
