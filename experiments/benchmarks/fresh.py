"""Measurements that need a process of their own: `python -m experiments.benchmarks.fresh NAME`."""

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax

import sbmd_jax as sbmd
from experiments.benchmarks.baselines import SIZE, noisy_l1
from sbmd_jax.cli import main

_STATUS = Path("/proc/self/status")


def in_new_process(measurement: Callable[..., str], *numbers: int) -> str:
    """What one of the functions below returns in a new Python process."""
    command = [sys.executable, "-m", __name__, measurement.__name__, *map(str, numbers)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def peak_memory(size: int) -> str:
    # `getrusage` would report the parent's peak, which a child inherits.
    if not _STATUS.exists():
        return "Skipped the peak memory, which is measured on Linux only."
    peaks = []
    for n in (400, size):
        result = sbmd.run(noisy_l1(n // SIZE), jax.random.key(0), 10**6, progress=False)
        state = sum(leaf.nbytes for leaf in jax.tree.leaves(jax.block_until_ready(result).state))
        peaks.append(1024 * int(re.findall(r"VmHWM:\s*(\d+)", _STATUS.read_text())[0]))
    base, peak = peaks
    return (
        f"At n = {size:,} a run adds {(peak - base) / state:.2f}x its state's {state / 1e9:.2f} GB "
        f"to the peak memory (target: at most 1.5x). With Python and JAX the process holds "
        f"{peak / state:.2f}x."
    )


def first_and_second_study(num_seeds: int) -> str:
    """The command twice, from an empty cache of compiled programs."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
        first, second = (in_new_process(one_study, num_seeds) for _ in range(2))
    return f"A first `sbmd study` of {num_seeds:,} seeds takes {first}. A second takes {second}."


def one_study(num_seeds: int) -> str:
    spans: list[tuple[float, float]] = []

    def listen(event: str, begin: float, end: float, **_: object) -> None:
        if "/compile/" in event:  # tracing, lowering, and XLA or the cache
            spans.append((begin, end))

    events: list[str] = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    jax.monitoring.register_event_time_span_listener(listen)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        if code := main(["study", "--seeds", str(num_seeds), "--out", out]):
            sys.exit(code)
    elapsed, compiling, reached = time.perf_counter() - began, 0.0, 0.0
    for begin, end in sorted(spans):  # Traces nest, so the spans overlap.
        compiling += max(end - max(begin, reached), 0)
        reached = max(reached, end)
    compiled = events.count("/jax/compilation_cache/cache_misses")
    return (
        f"{elapsed:.1f} s, with {compiling:.1f} s to trace, load or compile ({compiled} compiled)"
    )


if __name__ == "__main__":
    print(globals()[sys.argv[1]](*map(int, sys.argv[2:])))
