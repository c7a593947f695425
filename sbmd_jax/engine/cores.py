"""The local machine: its cores, its memory, and threads that keep the cores busy."""

import contextlib
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

from sbmd_jax._base.jax_compat import current_settings


def num_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_memory(device: Any = None) -> int:
    """The bytes that can still be allocated on a device, by default on the host."""
    statistics = device.memory_stats() if device is not None else None
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)
    limits = []
    with contextlib.suppress(OSError, IndexError, ValueError):
        text = Path("/proc/meminfo").read_text()
        limits.append(1024 * int(text.split("MemAvailable:")[1].split()[0]))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=2**33)


def in_threads(workers: Sequence[Callable[[], bool]]) -> None:
    """Call each worker again and again, in a thread of its own, until it returns False.

    Compiled code releases the interpreter's lock, so this uses every core without a global JAX
    setting. An error or Ctrl-C stops the other workers after their current call.
    """
    settings = current_settings()  # Those made in a `with` block belong to one thread.
    stop = threading.Event()

    def repeat(worker: Callable[[], bool]) -> None:
        with settings():
            while not stop.is_set() and worker():
                pass

    pool = ThreadPoolExecutor(len(workers))
    try:
        finished, _ = wait([pool.submit(repeat, w) for w in workers], return_when=FIRST_EXCEPTION)
        for future in finished:
            future.result()
    finally:
        stop.set()
        pool.shutdown(wait=False)
