"""A step, and the peak memory of a run, at n = 1e8."""

from collections.abc import Iterator

import jax

import sbmd_jax as sbmd
from experiments.benchmarks.baselines import SIZE, noisy_l1
from experiments.benchmarks.fresh import in_new_process, peak_memory
from experiments.benchmarks.timing import Row, Timing, race


def rows(quick: bool) -> Iterator[Row | str]:
    sizes, steps = ((400, 4000), 10**5) if quick else ((10**6, 10**8), 10**7)
    small, large = (step_time(noisy_l1(n // SIZE), steps) for n in sizes)
    yield Row(f"`run`: a step, n = {sizes[1]:,}", f"n = {sizes[0]:,}", large, small, 1 / 2)
    if not quick:
        yield in_new_process(peak_memory, sizes[1])


def step_time(method: sbmd.Method, num_steps: int) -> Timing:
    """The time that further steps add. Starting a run and reading its output are O(n)."""
    short, long = race(
        *(
            lambda n=n: sbmd.run(method, jax.random.key(0), n, progress=False).status
            for n in (num_steps, 3 * num_steps)
        ),
        repeats=3,
    )
    return Timing((long.warm - short.warm) / (2 * num_steps), short.compile)
