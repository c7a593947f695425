"""Threads that keep the cores busy, and calls that fit in memory."""

import functools
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.jax_compat import current_settings

#: How long a slice should take: Ctrl-C and the progress bar wait for it.
_SLICE_SECONDS = 0.2


def most_that_fit(compiled: Callable[[int], Any], wanted: int, room: int) -> int:
    """The runs for one call: `wanted`, or fewer if XLA plans more than `room` bytes for them.

    Only the compiled program knows all that a run needs, such as an objective's margins.
    """
    while wanted > 1 and (plan := compiled(wanted).memory_analysis()) is not None:
        needed = plan.temp_size_in_bytes + plan.output_size_in_bytes
        if needed <= room:
            break
        wanted = 2 ** (max(wanted * room // needed, 1).bit_length() - 1)
    return wanted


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


def in_slices(
    compute: Callable[[int, np.ndarray], PyTree],
    rows: np.ndarray,
    workers: int,
    sizes: tuple[int, int],
    on_progress: Callable[[int], object],
) -> PyTree:
    """`compute(worker, slice of rows)` for all rows, in threads, joined along the first axis.

    Slices start at the first of `sizes`, and grow towards the second as far as time allows.
    `on_progress` is given each one's length. Compile first, or all threads will do so at once.
    """
    parts: dict[int, PyTree] = {}
    least, most = sizes
    wanted, lock, taken = [least] * workers, threading.Lock(), 0

    def work(worker: int) -> bool:
        nonlocal taken
        with lock:
            # Slices shrink towards the end, so that the workers finish together.
            fair = max(-(-(len(rows) - taken) // workers), least)
            count = most if least == most else min(wanted[worker], fair, most)
            part = slice(taken, min(taken + count, len(rows)))
            taken = part.stop
        if (count := part.stop - part.start) == 0:
            return False
        began = time.perf_counter()
        parts[part.start] = compute(worker, rows[part])
        wanted[worker] = max(1, int(count * _SLICE_SECONDS / (time.perf_counter() - began)))
        with lock:
            on_progress(count)
        return True

    in_threads([functools.partial(work, worker) for worker in range(workers)])
    return jax.tree.map(lambda *rows: np.concatenate(rows), *map(parts.get, sorted(parts)))
