"""Methods that run in stages, each a fresh run of the kernel with a constant step."""

import bisect
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._arrays import PyTree, all_finite, is_traced, take
from sbmd_jax._checks import as_count, as_key
from sbmd_jax.methods import kernel
from sbmd_jax.methods.kernel import State
from sbmd_jax.methods.method import Method
from sbmd_jax.methods.rule import Rule, Tick
from sbmd_jax.methods.setting import NoBoundError, Setting
from sbmd_jax.methods.status import DIVERGED, OK
from sbmd_jax.problem.problem import Problem


class Stage(NamedTuple):
    """The clock of a staged method.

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

    ends: Any
    stepsizes: Any

    def tick(self, clock: Stage, k: jax.Array) -> tuple[Tick, Stage]:
        return Tick(clock.stepsize, 1.0), clock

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


def planning_setting(name: str, problem: Problem, x0: PyTree, batch_size: int | None) -> Setting:
    """The constants from which the function `name` lays out its stages."""
    if is_traced(problem, x0):
        raise TypeError(f"{name} counts its stages in Python. Call it outside jit and vmap.")
    batch_size = None if batch_size is None else as_count("batch_size", batch_size)
    blocks = Setting(problem).problem.blocks
    x0 = None if x0 is None else blocks._feasible(x0, "x0")
    return Setting(problem, None, batch_size, x0, NoBoundError)


class Staged(Method):
    """A method in stages. Its output is that of the stages completed, and at first the start."""

    _rule: Stages
    _x0: PyTree = None

    @property
    def stage_ends(self) -> list[int]:
        """The step counts at which the output changes."""
        return self._rule.exact_ends

    def init(self, key: jax.Array, num_steps: Any, x0: PyTree = None) -> State:
        """The state before the first step. The stages do not depend on `num_steps`."""
        self._checked(num_steps, x0)
        return _first_state(self, as_key(key))

    def _start(self) -> PyTree:
        return self.problem.blocks.start() if self._x0 is None else self._x0

    def _first_extra(self, key: jax.Array, x: PyTree) -> PyTree:
        return None

    def _conclude(self, clock: Stage, result: PyTree) -> Stage:
        """The clock once its stage has ended with `result`."""
        return clock._replace(best=result)

    def _open(self, clock: Stage) -> tuple[PyTree, Stage]:
        """Where the clock's stage starts, and the clock made ready for it."""
        return clock.best, clock

    def _within(self, clock: Stage) -> Problem:
        """The problem that the clock's stage works on."""
        return self.problem

    def _checked(self, num_steps: Any, x0: PyTree) -> tuple[Any, PyTree]:
        self._refuse_start(x0)
        return super()._checked(num_steps, None)

    def _setting(self, x0: PyTree = None) -> Setting:
        self._refuse_start(x0)
        return super()._setting(self._x0)

    def _refuse_start(self, x0: PyTree) -> None:
        if x0 is not None:
            raise ValueError(f"The stages depend on the start, so pass x0 to {self.name} instead.")

    def _begin(self, number: jax.Array, best: PyTree, extra: PyTree) -> State:
        stepsize = take(self._rule.stepsizes, number)
        x, clock = self._open(Stage(number, self._rule.end(number), stepsize, best, extra))
        return kernel.first_state(self.problem, self._rule, x, clock, None, True)

    def _read(self, state: State) -> tuple[PyTree, jax.Array]:
        (result, code), clock = super()._read(state), state.clock
        complete = state.steps == clock.end
        best = lax.cond(complete, lambda: self._conclude(clock, result).best, lambda: clock.best)
        return best, jnp.where((code == OK) & ~all_finite(best), DIVERGED, code)

    def _propose(self, state: State, i: jax.Array, batch: PyTree) -> State:
        def restart(state: State) -> State:
            result, code = Method._read(self, state)
            clock = self._conclude(state.clock, result)
            fresh = self._begin(clock.number + 1, clock.best, clock.extra)
            return fresh._replace(steps=state.steps, code=code)

        # This loop runs once or not at all. A cond would copy the whole state at every step.
        with jax.named_scope("restart"):
            state = lax.while_loop(lambda state: state.steps == state.clock.end, restart, state)
        return Method._propose(self._replace(problem=self._within(state.clock)), state, i, batch)


@jax.jit
def _first_state(method: Staged, key: jax.Array) -> State:
    x = method._start()
    return method._begin(jnp.int32(0), x, method._first_extra(key, x))
