"""The cores and the memory that this process may use."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

_ROOT = Path("/")


def num_cores() -> int:
    """The cores that this process may use."""
    pinned = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if pinned else os.cpu_count() or 1
    quotas = _limits(_ROOT, "cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min([count, *(-(-quota // period) for quota, period in quotas)])


@functools.cache
def _limits(root: Path, controller: str, v2_file: str, *v1_files: str) -> list[list[int]]:
    """The numbers in these files, for each control group that limits this process."""

    def words(*paths: Path) -> list[str]:
        try:
            return [word for path in paths for word in path.read_text().split()]
        except (OSError, ValueError):
            return []

    found = []
    for line in words(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":/")
        if controllers and controller not in controllers.split(","):
            continue
        mount, names = root / "sys/fs/cgroup" / controllers, v1_files if controllers else [v2_file]
        for folder in Path(group), *Path(group).parents:
            found.append(words(*(mount / folder / name for name in names)))
    # A group without a limit says "max" or -1.
    return [list(map(int, numbers)) for numbers in found if "".join(numbers).isdecimal()]


def available_memory(device: Any = None) -> int:
    """The bytes that can still be allocated on a device, by default on the host."""
    statistics = device.memory_stats() if device is not None else None
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)
    limits = [size for (size,) in _limits(_ROOT, "memory", "memory.max", "memory.limit_in_bytes")]
    with contextlib.suppress(OSError, IndexError, ValueError):
        text = Path("/proc/meminfo").read_text()
        limits.append(1024 * int(text.split("MemAvailable:")[1].split()[0]))
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=2**33)
