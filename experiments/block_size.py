"""The work to a given error as the block size varies: at the theorem's step, and at a tuned one."""

import functools
import math
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import sbmd_jax as sbmd
from experiments.benchmarks.timing import race
from experiments.report import Report, Row, look, panels, plain_ticks

KEY = jax.random.key(0)
THEOREM = "Theorem's step"

#: `(problem, stepsize) -> method`.
Contestant = Callable[[sbmd.Problem, float], sbmd.Method]
#: With exact gradients an average only lags behind, so these output their last point.
SMOOTH: dict[str, Contestant] = {
    "Tuned step": lambda problem, step: sbmd.composite(problem, stepsize=step, averaging=False),
    "Accelerated": lambda problem, step: sbmd.accelerated(problem, stepsize=step),
}


def multiples_of_1_over_l(problem: sbmd.Problem) -> np.ndarray:
    """They reach far beyond 2, since the largest block's L can be several times a typical one."""
    multiples = np.array([0.35, 0.5, 0.7, 1, 1.2, 1.4, 1.7, 2, 2.8, 4, 5.6, 8])
    return multiples / np.max(problem.constants.L)


class Case(NamedTuple):
    """One problem, cut into blocks in several ways.

    Attributes:
        name: Its name in the figure and the table.
        sizes: The block sizes, ascending. The last makes one block.
        problems: The ways to set it up with a block size, of which the fastest counts.
        target: The error to reach, as a share of the start's.
        theorem: The method with its corollary's step.
        tuned: The methods whose constant step is tuned, by name.
        stepsizes: The steps to try.
    """

    name: str
    sizes: Sequence[int]
    problems: Callable[[int], list[sbmd.Problem]]
    target: float
    theorem: Callable[[sbmd.Problem], sbmd.Method] = sbmd.composite
    tuned: Mapping[str, Contestant] = SMOOTH
    stepsizes: Callable[[sbmd.Problem], np.ndarray] = multiples_of_1_over_l


class Attempt(NamedTuple):
    """The passes and the CPU time of a run. If it missed the target, they are where it gave up."""

    passes: float
    seconds: float
    reached: bool


def _run(method: sbmd.Method, num_steps: int) -> sbmd.Result:
    """The run of a study's first seed."""
    return sbmd.run(method, jax.random.fold_in(KEY, 0), num_steps, progress=False)


_error = jax.jit(sbmd.Problem.error)


def search(method: sbmd.Method, goal: float, limit: float) -> tuple[int, bool]:
    """The first of ever longer runs that reaches the goal, or else one of about `limit` seconds.

    Each run starts afresh, since the theorem's step depends on the horizon. Its error falls no
    faster than `1 / N^2`, so growing N as if it did overshoots by about a tenth at most.
    """
    num_steps = method.problem.blocks.num_blocks
    jax.block_until_ready(_run(method, 1))  # compiles
    while True:
        began = time.process_time()
        error = float(_error(method.problem, _run(method, num_steps).x))
        seconds = time.process_time() - began
        if error <= goal or seconds >= 0.8 * limit:
            return num_steps, error <= goal
        growth = min(1.1 * (error / goal) ** 0.5, 4.0, limit / seconds)
        num_steps = math.ceil(num_steps * growth)


def tune(
    make: Callable[[float], sbmd.Method], stepsizes: np.ndarray, b: int, goal: float
) -> tuple[float, int]:
    """The step that reaches the goal first, and the steps that it takes, to 1/32 of a budget.

    A constant step does not depend on the horizon, so one traced run of each tells.
    """
    for passes in (8, 32, 128, 512, 2048):
        steps = np.unique(np.ceil(np.linspace(0, passes * b, 33)[1:]).astype(int))
        grid = {"stepsize": stepsizes}
        sweep = sbmd.sweep(make, grid, KEY, 1, steps[-1], trace_at=steps, progress=False)
        errors = np.nan_to_num(sweep.traces["error"][:, 0], nan=np.inf)
        if (errors <= goal).any():
            point = np.argmax((errors <= goal).any(axis=0))
            best = np.argmin(errors[:, point])
            if best in (0, len(stepsizes) - 1):
                raise ValueError(f"The best step, {stepsizes[best]:g}, is on the edge of its grid.")
            return float(stepsizes[best]), int(steps[point])
    raise ValueError(f"No step reaches the goal in {passes:,} passes.")


def measure(case: Case, size: int, limit: float) -> dict[str, Attempt]:
    """Each contestant's attempt with this block size."""
    problems = case.problems(size)
    first, b = problems[0], problems[0].blocks.num_blocks
    goal = case.target * float(_error(first, first.blocks.start()))

    def timed(methods: list[sbmd.Method], num_steps: int, reached: bool) -> Attempt:
        runs = (functools.partial(_run, method, num_steps) for method in methods)
        timings = race(*runs, repeats=3 if reached else 1, clock=time.process_time)
        return Attempt(num_steps / b, min(timing.warm for timing in timings), reached)

    methods = list(map(case.theorem, problems))
    attempts = {THEOREM: timed(methods, *search(methods[-1], goal, limit))}
    for name, contestant in case.tuned.items():
        make = functools.partial(_at_stepsize, contestant, first)
        stepsize, num_steps = tune(make, case.stepsizes(first), b, goal)
        attempts[name] = timed([contestant(p, stepsize) for p in problems], num_steps, True)
    return attempts


def _at_stepsize(contestant: Contestant, problem: sbmd.Problem, stepsize: float) -> sbmd.Method:
    return contestant(problem, stepsize)


def rows_of(case: Case, attempts: list[dict[str, Attempt]], names: list[str]) -> list[Row]:
    def fastest(by_name: dict[str, Attempt]) -> float:
        return min(attempt.seconds for attempt in by_name.values() if attempt.reached)

    rows = []
    for size, by_name in zip(case.sizes, attempts, strict=True):
        row: Row = {"Problem": case.name if size == case.sizes[0] else "", "Block size": size}
        for name in names:
            attempt = by_name.get(name)
            missed = attempt and not attempt.reached
            row[name] = attempt and (f"over {attempt.passes:,.0f}" if missed else attempt.passes)
        row["Best, CPU ms"] = 1e3 * fastest(by_name)
        ratio = fastest(attempts[-1]) / fastest(by_name)
        rows.append(row | {"Against one block": "" if size == case.sizes[-1] else verdict(ratio)})
    return rows


def verdict(ratio: float) -> str:
    return f"{ratio:,.1f}x faster" if ratio >= 1 else f"**{1 / ratio:,.1f}x slower**"


def _draw(axes: Any, case: Case, attempts: list[dict[str, Attempt]], names: list[str]) -> None:
    for ax, field in zip(axes, ("passes", "seconds"), strict=True):
        for name in attempts[0]:
            values = np.array([getattr(by_name[name], field) for by_name in attempts])
            reached = np.array([by_name[name].reached for by_name in attempts])
            style = look(names.index(name))
            ax.plot(case.sizes, np.where(reached, values, np.nan), label=name, **style)
            missed = np.where(reached, np.nan, values)
            ax.plot(case.sizes, missed, **style | {"marker": r"$\uparrow$", "ms": 9, "ls": "none"})
        ax.set(xscale="log", yscale="log")
        plain_ticks(ax)
    axes[0].set_title(case.name)


def compare_sizes(cases: Sequence[Case], limit: float, unit: str, setting: str) -> Report:
    """Measure each case. `unit` is what a block size counts, and `setting` starts the caption."""
    figure, axes = panels(len(cases), 2, height=2.2)
    columns = np.reshape(axes, (2, -1)).T
    names = [THEOREM, *dict.fromkeys(name for case in cases for name in case.tuned)]
    rows = []
    for case, column in zip(cases, columns, strict=True):
        attempts = [measure(case, size, limit) for size in case.sizes]
        _draw(column, case, attempts, names)
        rows += rows_of(case, attempts, names)
        column[1].set_xlabel(f"block size ({unit})")
    columns[0, 0].set_ylabel("passes to the target")
    columns[0, 1].set_ylabel("CPU seconds")
    figure.legend(*columns[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    caption = (
        f"{setting} The table gives passes. The theorem's step is given up at runs of about "
        f"{limit:g} s, which an arrow marks. Measured on {platform.machine()} with JAX "
        f"{jax.__version__} ({jax.default_backend()})."
    )
    return Report(figure, caption, rows)
