"""A user's own steps, with the weights that the general theorems give them."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, as_partial, eagerly, is_traced
from sbmd_jax._base.checks import require_positive
from sbmd_jax._base.pytree import static
from sbmd_jax.kernel.averaging import Sum
from sbmd_jax.kernel.rule import Rule, Step
from sbmd_jax.theory.segments import piece_size, step_numbers

Stepsize = float | jax.Array | Callable[[jax.Array], chex.Numeric]
#: Descriptions of what a step must do, each with whether the steps do so.
Conditions = dict[str, np.ndarray]
#: Consecutive steps: their numbers k, step k, and step k + 1.
Chunk = tuple[np.ndarray, np.ndarray, np.ndarray]

#: The relative slack for a step that meets its limit up to float32 rounding.
ROUNDING = 1e-6


def as_stepsize(stepsize: Stepsize) -> Stepsize:
    """A checked number, or a schedule as a pytree."""
    if callable(stepsize):
        return as_partial("stepsize", stepsize)
    require_positive("stepsize", stepsize)
    if np.ndim(stepsize):
        raise ValueError(
            f"stepsize must be a number or a schedule, got shape {np.shape(stepsize)}. For a "
            "table of steps, pass lambda count: table[count] with a JAX array."
        )
    return stepsize if is_traced(stepsize) else float(stepsize)


def stepsize_at(stepsize: Stepsize, k: jax.Array) -> jax.Array:
    """Step `k` of the paper, which is count `k - 1` of an optax schedule."""
    try:
        value = jnp.asarray(stepsize(k - 1) if callable(stepsize) else stepsize, float)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "The stepsize schedule gets a traced count. Write it with jax.numpy in place of NumPy "
            "and math, and with jnp.where in place of if."
        ) from error
    if value.ndim:
        raise ValueError(f"The stepsize schedule must return a scalar, got shape {value.shape}.")
    return value


def chunks(stepsize: Stepsize, num_steps: int) -> Iterator[Chunk]:
    """Steps 1 to `num_steps` in float64, in pieces of bounded size."""
    for k in step_numbers(num_steps):
        if callable(stepsize):
            # Not compiled, since a compiled table would keep showing the globals that it first saw.
            with eagerly():
                numbers = int(k[0]) + jnp.arange(piece_size(num_steps) + 1)
                table = jax.vmap(lambda k: stepsize_at(stepsize, k))(numbers)
            values = np.asarray(table)[: len(k) + 1].astype(np.float64)
        else:
            values = np.full(len(k) + 1, float(stepsize))
        yield k, values[:-1], values[1:]


def first_fault(conditions: Callable[..., Conditions], steps: Iterable[Chunk]) -> str | None:
    """Which step fails a condition, in words, if any does."""
    for k, step, following in steps:
        with np.errstate(all="ignore"):
            found = conditions(k, step, following)
        for description, holds in found.items():
            if not holds.all():
                first = np.argmin(holds)
                return f"stepsize is {step[first]:g} at step {k[first]}, but must {description}."
    return None


class Scheduled(Rule):
    """Steps from a number or a schedule. Each iterate is weighted by its step (Thm 2.1)."""

    stepsize: Stepsize

    def schedule(self, shared: PyTree, k: jax.Array) -> tuple[Step, PyTree]:
        gamma = stepsize_at(self.stepsize, k)
        return Step(stepsize=gamma, weight=gamma), shared

    @property
    def closed_form(self) -> bool:
        return not callable(self.stepsize) and not self.rescaled

    def hypotheses(self, k: np.ndarray, step: np.ndarray, following: np.ndarray) -> Conditions:
        """What the theorem asks of each step `k`."""
        return {}

    def check(self, num_steps: int) -> None:
        def finite(k: np.ndarray, step: np.ndarray, following: np.ndarray) -> Conditions:
            return {"be non-negative and finite": (step >= 0) & (step < np.inf)}

        # Where the steps are traced, or the schedule closes over a tracer, the status must tell.
        if not is_traced(self):
            with contextlib.suppress(jax.errors.TracerArrayConversionError):
                self._require(finite, num_steps, ValueError)

    def _require(
        self, conditions: Callable[..., Conditions], num_steps: int, error: type[ValueError]
    ) -> None:
        distinct = num_steps if callable(self.stepsize) else min(num_steps, 2)
        if fault := first_fault(conditions, chunks(self.stepsize, distinct)):
            raise error(fault)


class Averaged(Scheduled):
    """The weights of Thm 2.1 and 2.4: `gamma_k / Gamma_k`.

    `Gamma_k` is the product of `1 - gamma_j decay` for j = 2..k, with `decay = mu / (b Q)`, or 1
    if `decay` is None. The shared state holds `-log2(Gamma_k)` less the powers of two shifted out.
    """

    decay: chex.Numeric | None

    @property
    def rescaled(self) -> bool:
        return self.decay is not None

    def hypotheses(self, k: np.ndarray, step: np.ndarray, following: np.ndarray) -> Conditions:
        if self.decay is None:
            return {}
        description = f"be below b Q / mu = 1 / {self.decay:g} from step 2 on (Thm 2.4)"
        return {description: (k == 1) | (step * self.decay < 1)}

    def factor(self, step: Any, following: Any) -> Any:
        """The weight of a step, times `Gamma_k`. Takes NumPy and JAX arrays alike."""
        return step

    def init(self, key: jax.Array, num_steps: jax.Array) -> Sum | None:
        return Sum.zeros() if self.rescaled else None

    def schedule(self, level: Sum | None, k: jax.Array) -> tuple[Step, Sum | None]:
        gamma = stepsize_at(self.stepsize, k)
        weight = self.factor(gamma, stepsize_at(self.stepsize, k + 1))
        # Outside the theorem its weight may be negative, and the step itself stands in.
        weight = jnp.where((weight >= 0) & (weight < jnp.inf), weight, gamma)
        if level is None or self.decay is None:
            return Step(gamma, weight), None
        # As a step nears the theorem's limit its weight wipes out the past, and so it does beyond.
        shrink = jnp.minimum(gamma * self.decay, 1 - jnp.finfo(gamma.dtype).epsneg)
        level = level.add(-jnp.log1p(jnp.where(k > 1, -shrink, 0)) / float(np.log(2)))
        shift = jax.lax.stop_gradient(jnp.floor(level.high))
        level = Sum(level.high - shift, level.low)
        return Step(gamma, weight * jnp.exp2(level.high), shift.astype(jnp.int32)), level


class AveragedResults(Averaged):
    """The weights of Thm 3.1 and 3.3: `b t_k - (b - 1) t_{k+1}`, with `t = gamma / Gamma`.

    With several blocks a step, `num_blocks` is the number of steps in an epoch.
    """

    limit: chex.Numeric
    num_blocks: float = static()
    weighs_result = True
    uses_sigma = True

    def short(self, k: np.ndarray, step: np.ndarray, following: np.ndarray) -> Conditions:
        """What every theorem on Algorithm 2 asks, whatever the weights."""
        holds = step <= self.limit * (1 + ROUNDING)
        return {f"be at most 1 / (2 L) = {self.limit:g} (Thm 3.1)": holds}

    def hypotheses(self, k: np.ndarray, step: np.ndarray, following: np.ndarray) -> Conditions:
        conditions = {}
        if self.decay is not None:
            contracts = (step * self.decay < 1) & (following * self.decay < 1)
            conditions[f"stay below b Q / mu = 1 / {self.decay:g} (Thm 3.3)"] = contracts
        rising = (
            "not be followed by a much larger step, which gives it a negative weight in the "
            "average. Use steps that do not increase"
        )
        return conditions | {rising: self.factor(step, following) >= 0}

    def factor(self, step: Any, following: Any) -> Any:
        # Written as a difference of steps, because b t_k - (b - 1) t_{k+1} cancels.
        drop = step - following
        if self.decay is not None:
            drop -= following * (following * self.decay) / (1 - following * self.decay)
        return step + (self.num_blocks - 1) * drop
