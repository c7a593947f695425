"""The time to a given error as the block size varies, against full mirror descent."""

import functools
import math
import platform
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

import sbmd_jax as sbmd
from experiments.benchmarks.timing import race
from experiments.report import Report, Row, look, panels, plain_ticks
from sbmd_jax.engine.cores import num_cores


class Case(NamedTuple):
    """One problem, cut into blocks in several ways.

    Attributes:
        name: Its name in the legend and the table.
        sizes: The block sizes, ascending. The last makes one block.
        methods: The ways to run with a block size, of which the fastest counts.
        target: The error to reach, as a share of the start's.
    """

    name: str
    sizes: Sequence[int]
    methods: Callable[[int], list[sbmd.Method]]
    target: float


class Attempt(NamedTuple):
    """A run, with its error as a share of the start's."""

    method: sbmd.Method
    num_steps: int
    error: float
    seconds: float


def _run(method: sbmd.Method, num_steps: int) -> sbmd.Result:
    return sbmd.run(method, jax.random.key(0), num_steps, progress=False)


def search(method: sbmd.Method, target: float, limit: float) -> Attempt:
    """The first of ever longer runs that reaches the target, or else one of about `limit` seconds.

    Each run starts afresh, since a constant step depends on the horizon. No error here falls faster
    than `1 / N^2`, so growing N as if it did overshoots the least horizon by about a tenth at most.
    """
    start = float(_error(method.problem, method.problem.blocks.start()))
    num_steps = method.problem.blocks.num_blocks
    jax.block_until_ready(_run(method, 1))  # compiles
    while True:
        began = time.perf_counter()
        result = jax.block_until_ready(_run(method, num_steps))
        seconds = time.perf_counter() - began
        if not result.status.ok:
            raise FloatingPointError(
                f"A run of {num_steps:,} steps failed. {result.status.message}"
            )
        error = float(_error(method.problem, result.x)) / start
        if error <= target or seconds >= 0.8 * limit:
            return Attempt(method, num_steps, error, seconds)
        growth = min(1.1 * (error / target) ** 0.5, 4.0, limit / seconds)
        num_steps = math.ceil(num_steps * growth)


_error = jax.jit(sbmd.Problem.error)


def measure(case: Case, limit: float) -> list[Attempt]:
    """The best attempt for each block size. Those that reach the target are timed again."""
    attempts = [
        min(
            (search(method, case.target, limit) for method in case.methods(size)),
            key=lambda attempt: (max(attempt.error, case.target), attempt.seconds),
        )
        for size in case.sizes
    ]
    reached = [i for i, attempt in enumerate(attempts) if attempt.error <= case.target]
    runs = (functools.partial(_run, *attempts[i][:2]) for i in reached)
    # Short runs are the noisiest, and the cheapest to repeat.
    repeats = int(min(max(limit / sum(attempt.seconds for attempt in attempts), 1), 7))
    for i, timing in zip(reached, race(*runs, repeats=repeats), strict=True):
        attempts[i] = attempts[i]._replace(seconds=min(timing.warm, attempts[i].seconds))
    return attempts


def rows_of(case: Case, attempts: list[Attempt]) -> list[Row]:
    full, rows = attempts[-1], []
    for size, attempt in zip(case.sizes, attempts, strict=True):
        blocks = attempt.method.problem.blocks.num_blocks
        rows.append(
            {
                "Problem": case.name if size == case.sizes[0] else "",
                "Block size": size,
                "Passes": attempt.num_steps / blocks,
                "µs a step": 1e6 * attempt.seconds / attempt.num_steps,
                "ms": 1e3 * attempt.seconds,
                "Against one block": verdict(attempt, full, case.target),
            }
        )
    return rows


def verdict(attempt: Attempt, full: Attempt, target: float) -> str:
    """How an attempt compares with that of one block, in words."""
    if attempt.error > target:
        return f"**not reached**: stopped at {attempt.error / target:,.1f} times the target"
    if attempt is full:
        return ""
    ratio = full.seconds / attempt.seconds
    if full.error > target:
        return f"at least {ratio:,.1f}x faster" if ratio > 1 else "reached; one block did not"
    return f"{ratio:,.1f}x faster" if ratio >= 1 else f"**{1 / ratio:,.1f}x slower**"


def _draw(axes: Any, case: Case, attempts: list[Attempt], number: int) -> None:
    missed = [attempt.error > case.target for attempt in attempts]
    passes = [a.num_steps / a.method.problem.blocks.num_blocks for a in attempts]
    for ax, values in zip(axes, ([a.seconds for a in attempts], passes), strict=True):
        shown = [math.nan if miss else value for value, miss in zip(values, missed, strict=True)]
        (line,) = ax.plot(case.sizes, shown, label=case.name, **look(number))
        ax.plot(
            case.sizes[-1], shown[-1], "o", markersize=11, fillstyle="none", color=line.get_color()
        )
        for size, value, miss in zip(case.sizes, values, missed, strict=True):
            if miss:
                ax.plot(size, value, marker=r"$\uparrow$", markersize=9, color=line.get_color())


def compare_sizes(cases: Sequence[Case], limit: float, unit: str, setting: str) -> Report:
    """Measure each case. `unit` is what a block size counts, and `setting` starts the caption."""
    figure, axes = panels(height=3.2)
    rows, any_missed = [], False
    for number, case in enumerate(cases):
        attempts = measure(case, limit)
        _draw(axes, case, attempts, number)
        rows += rows_of(case, attempts)
        any_missed |= any(attempt.error > case.target for attempt in attempts)
    key: dict[str, Any] = {"color": "0.3", "linestyle": "none", "markersize": 9}
    axes[0].plot([], [], marker="o", fillstyle="none", label="one block", **key)
    if any_missed:
        axes[0].plot([], [], marker=r"$\uparrow$", label="not reached by then", **key)
    for ax, label in zip(axes, ("seconds", "passes $N / b$"), strict=True):
        ax.set(xscale="log", yscale="log", xlabel=f"block size ({unit})")
        ax.set_ylabel(f"{label} to the target")
        plain_ticks(ax)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    caption = (
        f"{setting} The search gives up at runs of about {limit:g} s. Measured on {num_cores()} "
        f"{platform.machine()} cores with JAX {jax.__version__} ({jax.default_backend()})."
    )
    return Report(figure, caption, rows)
