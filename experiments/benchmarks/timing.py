"""Timing contestants side by side."""

import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax


class Timing(NamedTuple):
    """The best warm time, and how much longer the first call took, in seconds."""

    warm: float
    compile: float

    def per(self, count: float) -> "Timing":
        """The warm time of one of `count` units of work."""
        return Timing(self.warm / count, self.compile)


class Row(NamedTuple):
    """One comparison. `target` is the least wanted `theirs.warm / ours.warm`, if there is one."""

    work: str
    against: str
    ours: Timing
    theirs: Timing
    target: float | None = None


def race(
    *contestants: Callable[[], Any],
    repeats: int = 5,
    clock: Callable[[], float] = time.perf_counter,
) -> list[Timing]:
    """Time the contestants in turns, so that a change in the machine's load hits them alike."""
    rounds = [
        [_seconds(contestant, clock) for contestant in contestants] for _ in range(repeats + 1)
    ]
    return [
        Timing(min(warm), max(first - min(warm), 0.0)) for first, *warm in zip(*rounds, strict=True)
    ]


def switched(setting: str, contestant: Callable[[], Any]) -> Callable[[], Any]:
    """The contestant with its SIMD lanes `"off"`, or limited to `"avx2"`."""
    return mock.patch.dict(os.environ, SBMD_SIMD=setting)(contestant)


def _seconds(function: Callable[[], Any], clock: Callable[[], float]) -> float:
    began = clock()
    jax.block_until_ready(function())
    return clock() - began
