"""An online estimate of the error, from the linear models that Algorithm 1 sees anyway."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._arrays import PyTree, as_partial, is_traced
from sbmd_jax._checks import require
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.methods import kernel
from sbmd_jax.methods.averaging import Sum, _half_to_the
from sbmd_jax.methods.kernel import State
from sbmd_jax.methods.method import Method
from sbmd_jax.methods.rule import Rule, Tick
from sbmd_jax.methods.setting import NoBoundError, Setting
from sbmd_jax.methods.status import DIVERGED, OK
from sbmd_jax.methods.tails import as_probability, noise_scale, require_bounded
from sbmd_jax.problem.oracles import as_scalar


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
    if type(method) is not Method or method.name not in ("nonsmooth", "strongly_convex"):
        raise TypeError(f"method must come from nonsmooth or strongly_convex, got {method!r}.")
    blocks = method.problem.blocks
    if not method._order.independent and blocks.num_blocks > 1:
        raise NoBoundError("The gap is biased unless blocks are drawn at random: order='random'.")
    if not is_traced(method):
        require_bounded(Setting(method.problem, missing=NoBoundError), "The gap")
    jax.eval_shape(lambda: blocks._each(lambda g, _, x: g.linear_minimum(x), blocks.start()))
    if loss_noise is not None:
        if loss is None:
            raise ValueError("loss_noise describes loss, so pass that too.")
        expected = "one number >= 0"
        require(
            "loss_noise", loss_noise, lambda v: (v.ndim == 0) & (v >= 0) & (v < np.inf), expected
        )
    fields = {**vars(method), "_rule": Ledger(method._rule)}
    return Certified(**fields, _loss=as_partial("loss", loss), _loss_noise=loss_noise)


class Books(NamedTuple):
    """The ledger's clock: the rule's own, and the sums of `weight * loss` and of `weight^2`."""

    clock: PyTree
    losses: Sum
    squares: Sum


class Account(NamedTuple):
    """A block's memory: the rule's own, and its sums of `weight * G` and of `weight * <G, x>`.

    They are in the unit of weight of the block's last visit, `2^exponent`.
    """

    memory: PyTree
    slope: Sum
    offset: Sum
    exponent: jax.Array | None


class Ledger(Rule):
    """Another rule's steps, with the sums that make the linear model.

    Attributes:
        rule: The other rule.
        loss: During a step, the estimate of f at its iterate.
        exponent: During a step, the exponent of the unit of weight before it.
    """

    rule: Rule
    loss: Any = None
    exponent: Any = None

    @property
    def rescaled(self) -> bool:
        return self.rule.rescaled

    @property
    def closed_form(self) -> bool:
        return self.rule.closed_form

    def check(self, num_steps: int) -> None:
        self.rule.check(num_steps)

    def start(self, key: jax.Array, num_steps: Any) -> Books:
        return Books(self.rule.start(key, num_steps), Sum.zeros(), Sum.zeros())

    def tick(self, clock: Books, k: jax.Array) -> tuple[Tick, Books]:
        tick, inner = self.rule.tick(clock.clock, k)
        losses, squares = clock.losses, clock.squares
        if tick.shift is not None:
            losses = losses.times(_half_to_the(tick.shift))
            squares = squares.times(_half_to_the(2 * tick.shift))
        if self.loss is not None:
            losses = losses.add(tick.weight * self.loss)
        return tick, Books(inner, losses, squares.add(tick.weight**2))

    def memory(self, block: jax.Array) -> Account:
        sums = Sum.zeros(block.shape, block.dtype), Sum.zeros((), block.dtype)
        return Account(self.rule.memory(block), *sums, jnp.int32(0) if self.rescaled else None)

    def adapt(
        self, memory: Account, tick: Tick, geometry: Geometry, block: jax.Array, grad: jax.Array
    ) -> tuple[Any, Account]:
        stepsize, inner = self.rule.adapt(memory.memory, tick, geometry, block, grad)
        exponent = None if tick.shift is None else self.exponent + tick.shift
        slope, offset = _in_unit(memory, exponent)
        weighted = jnp.asarray(tick.weight, block.dtype) * grad
        sums = slope.add(weighted), offset.add(jnp.sum(weighted * block))
        return stepsize, Account(inner, *sums, exponent)

    def bound(self, setting: Setting, num_steps: int) -> float:
        return self.rule.bound(setting, num_steps)

    def tail_bounds(self, setting: Setting, num_steps: int, probability: float) -> dict[str, float]:
        return self.rule.tail_bounds(setting, num_steps, probability)


def _in_unit(account: Account, exponent: jax.Array | None) -> tuple[Sum, Sum]:
    if exponent is None or account.exponent is None:
        return account.slope, account.offset
    factor = _half_to_the(exponent - account.exponent)
    return account.slope.times(factor), account.offset.times(factor)


class Certified(Method):
    """A method that also keeps the average of its linear models."""

    _rule: Ledger
    _loss: Any = None
    _loss_noise: Any = None

    def certificate(self, state: State, probability: float | None = None) -> Certificate:
        """The gap and the lower bound after the steps taken so far. It costs O(all blocks).

        With a `probability`, both are widened so that each of `error <= gap` and
        `lower <= optimum` fails with at most that chance. That needs light tails, and a number of
        steps fixed in advance: to stop on it, divide the probability by the number of looks.
        """
        state = kernel.commit(self.problem, state)
        blocks, books, total = self.problem.blocks, state.clock, state.total

        def regret(geometry: Geometry, _: Any, account: Account) -> jax.Array:
            slope, offset = _in_unit(account, total.exponent)
            return offset.high - geometry.linear_minimum(slope.high)

        pairs = zip(blocks._families, state.records, strict=True)
        regrets = blocks._in_order([f.map(regret, record.memory) for f, record in pairs])
        p, weight = jnp.asarray(self._order.probabilities, float), total.weight.high
        started, weight = weight > 0, jnp.where(weight > 0, weight, 1)
        gap = jnp.sum(regrets.astype(float) / jnp.where(p > 0, p, 1)) / weight
        gap = jnp.where(started, gap, jnp.inf)
        lower = books.losses.high / weight - gap
        if probability is not None:
            level = math.sqrt(-3 * math.log(as_probability(probability)))
            scale = noise_scale(self._setting())
            if self._loss is not None and self._loss_noise is None:
                raise NoBoundError(
                    "A lower bound at a probability needs the scale of the loss's noise. Pass "
                    "loss_noise= to with_gap: 0 if the loss is exact."
                )
            spread = level * jnp.sqrt(books.squares.high) / weight
            gap, lower = gap + spread * scale, lower - spread * (scale + (self._loss_noise or 0))
        return Certificate(gap, None if self._loss is None else lower)

    def _propose(self, state: State, i: jax.Array, batch: PyTree) -> State:
        def estimate(sample: PyTree) -> jax.Array:
            return as_scalar("loss", self._loss(state.stale, sample)).astype(float)

        self._check_batch(batch)
        loss = None
        if self._loss is not None:
            single = self._batch_size is None or not jax.tree.leaves(batch)
            loss = estimate(batch) if single else jax.vmap(estimate)(batch).mean()
            spoilt = (state.code == OK) & ~jnp.isfinite(loss)
            state = state._replace(code=jnp.where(spoilt, DIVERGED, state.code))
        rule = self._rule._replace(loss=loss, exponent=state.total.exponent)
        return Method._propose(self._replace(_rule=rule), state, i, batch)
