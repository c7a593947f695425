"""Methods that run in stages, each a fresh run of the kernel with a constant step."""

import bisect
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, all_finite, is_traced, take
from sbmd_jax._base.checks import as_count
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.rule import Rule, Step
from sbmd_jax.kernel.state import State, first_state
from sbmd_jax.kernel.status import DIVERGED, OK
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import NoBoundError, Symbols


class Stage(NamedTuple):
    """The shared state of a staged method, which checkpoints know as its `clock`.

    Attributes:
        number: How many stages came before this one.
        end: The step count at which it is complete; negative once the last stage is over.
        stepsize: Its step.
        best: The method's output after the earlier stages.
        extra: Whatever else the method carries from stage to stage.
    """

    number: jax.Array
    end: jax.Array
    stepsize: jax.Array
    best: PyTree
    extra: PyTree


class Stages(Rule):
    """A table of stages with equal weights.

    Attributes:
        ends: The step count at which each stage ends, as `stage_ends` gives it.
        stepsizes: The step of each.
    """

    ends: chex.Array
    stepsizes: chex.Array

    def schedule(self, clock: Stage, k: jax.Array) -> tuple[Step, Stage]:
        return Step(clock.stepsize, 1.0), clock

    def completed(self, num_steps: int) -> int:
        """How many stages are complete after `num_steps`."""
        return bisect.bisect_right(self.exact_ends, num_steps)

    @property
    def exact_ends(self) -> list[int]:
        return [int(high) << 30 | int(low) for high, low in np.asarray(self.ends)]

    def end(self, number: jax.Array) -> jax.Array:
        """The end of a stage; negative if there is none, or if the counter cannot reach it."""
        high, low = take(self.ends, number).astype(int)
        reachable = (number < len(self.ends)) & (high <= jnp.iinfo(high.dtype).max >> 30)
        return jnp.where(reachable, high << 30 | low, -1)


def stage_ends(lengths: Sequence[int]) -> np.ndarray:
    """The running totals of `lengths`, as pairs of words that survive JAX's 32-bit mode."""
    if sum(lengths) >= 2**61:
        raise ValueError(
            f"This accuracy needs {float(sum(lengths)):.3g} steps. Ask for a larger one."
        )
    return np.array([divmod(end, 2**30) for end in itertools.accumulate(lengths)], np.int32)


def planning_symbols(name: str, problem: Problem, x0: PyTree, batch_size: int | None) -> Symbols:
    """The constants from which the function `name` lays out its stages."""
    if is_traced(problem, x0):
        raise TypeError(f"{name} counts its stages in Python. Call it outside jit and vmap.")
    batch_size = None if batch_size is None else as_count("batch_size", batch_size)
    blocks = Symbols(problem).problem.blocks
    if problem.chain is not None or problem.measure is not None:
        raise NoBoundError(
            f"{name} plans its stages from a theorem, which covers neither a Chain nor an error of "
            "the problem's own."
        )
    x0 = None if x0 is None else blocks.feasible(x0, "x0")
    return Symbols(problem, None, batch_size, x0, NoBoundError)


class Staged(Method):
    """A method in stages. Its output is that of the stages completed, and at first the start."""

    rule: Stages
    x0: PyTree = None
    averages_gradient_points = False

    @property
    def stage_ends(self) -> list[int]:
        """The step counts at which the output changes."""
        return self.rule.exact_ends

    def start(self, key: jax.Array, num_steps: chex.Numeric, x0: PyTree) -> State:
        x = self.first_point()
        return self.begin(jnp.int32(0), x, self.first_extra(key, x))

    def is_weighted(self, state: State) -> bool:
        return True  # Each stage has given out its weight by the time that it counts.

    def first_point(self) -> PyTree:
        return self.problem.blocks.start() if self.x0 is None else self.x0

    def first_extra(self, key: jax.Array, x: PyTree) -> PyTree:
        return None

    def conclude(self, clock: Stage, result: PyTree) -> Stage:
        """The clock once its stage has ended with `result`."""
        return clock._replace(best=result)

    def open(self, clock: Stage) -> tuple[PyTree, Stage]:
        """Where the clock's stage starts, and the clock made ready for it."""
        return clock.best, clock

    def within(self, clock: Stage) -> Problem:
        """The problem that the clock's stage works on."""
        return self.problem

    def checked(self, num_steps: chex.Numeric, x0: PyTree) -> tuple[chex.Numeric, PyTree]:
        self._refuse_start(x0)
        return super().checked(num_steps, None)

    def symbols(self, x0: PyTree = None) -> Symbols:
        self._refuse_start(x0)
        return super().symbols(self.x0)

    def _refuse_start(self, x0: PyTree) -> None:
        if x0 is not None:
            raise ValueError(f"The stages depend on the start, so pass x0 to {self.name} instead.")

    def begin(self, number: jax.Array, best: PyTree, extra: PyTree) -> State:
        stepsize = take(self.rule.stepsizes, number)
        x, clock = self.open(Stage(number, self.rule.end(number), stepsize, best, extra))
        return first_state(self.problem, self.rule, x, clock)

    def read(self, state: State) -> tuple[PyTree, jax.Array]:
        (result, code), clock = super().read(state), state.clock
        complete = state.steps == clock.end
        best = lax.cond(complete, lambda: self.conclude(clock, result).best, lambda: clock.best)
        return best, jnp.where((code == OK) & ~all_finite(best), DIVERGED, code)

    def propose(self, state: State, i: jax.Array, batch: PyTree) -> State:
        def restart(state: State) -> State:
            result, code = Method.read(self, state)
            clock = self.conclude(state.clock, result)
            fresh = self.begin(clock.number + 1, clock.best, clock.extra)
            return fresh._replace(steps=state.steps, code=code)

        # This loop runs once or not at all. A cond would copy the whole state at every step.
        with jax.named_scope("restart"):
            state = lax.while_loop(lambda state: state.steps == state.clock.end, restart, state)
        return Method.propose(self._replace(problem=self.within(state.clock)), state, i, batch)
