"""A step, and the peak memory of a run, at n = 1e8."""

import resource
import subprocess
import sys
from collections.abc import Iterator

import jax

import sbmd_jax as sbmd
from experiments.benchmarks.baselines import SIZE, noisy_l1
from experiments.benchmarks.timing import Row, Timing, race


def rows(quick: bool) -> Iterator[Row | str]:
    sizes, steps = ((400, 4000), 10**5) if quick else ((10**6, 10**8), 10**7)
    small, large = (step_time(noisy_l1(n // SIZE), steps) for n in sizes)
    yield Row(f"`run`: a step, n = {sizes[1]:,}", f"n = {sizes[0]:,}", large, small, 1 / 2)
    if not quick:
        command = [sys.executable, "-m", __name__, str(sizes[1])]
        yield subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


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


def peak_memory(size: int) -> str:
    """Meaningful only in a fresh process."""
    peaks = []
    for n in (400, size):
        result = sbmd.run(noisy_l1(n // SIZE), jax.random.key(0), 10**6, progress=False)
        state = sum(leaf.nbytes for leaf in jax.tree.leaves(jax.block_until_ready(result).state))
        usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peaks.append(usage * (1 if sys.platform == "darwin" else 1024))
    base, peak = peaks
    return (
        f"At n = {size:,} a run adds {(peak - base) / state:.2f}x its state's {state / 1e9:.2f} GB "
        f"to the peak memory (target: at most 1.5x). With Python and JAX the process holds "
        f"{peak / state:.2f}x."
    )


if __name__ == "__main__":
    print(peak_memory(int(sys.argv[1])))
