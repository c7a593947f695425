"""Runs that have random numbers in common draw them once.

For one seed, every horizon meets the same blocks and batches, and so do methods with one sampler.
Drawing is about half of a cheap step. So a *team* of such runs takes a few seeds at a time: their
draws go on a tape, and each run then reads from it. The results are those of the runs alone.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, num_bytes
from sbmd_jax._base.digests import digest_of_arrays
from sbmd_jax.engine import programs
from sbmd_jax.engine.cores import available_memory, in_slices
from sbmd_jax.engine.draws import Draws, Tape, chunk_size
from sbmd_jax.engine.job import Outcome
from sbmd_jax.engine.seeds import HostedRunner, SeedRunner

#: The size of each worker's tape. A run draws for itself what lies beyond.
_TAPE_BYTES = 2**24
#: A tape needs a program of its own, so it is used only where it spares this many bytes of draws.
_LEAST_SAVING = 2**26


class Task(NamedTuple):
    """The runs of one method at one horizon."""

    runner: SeedRunner | HostedRunner
    num_steps: int
    traced: bool


class Alone:
    """A task that draws its own numbers."""

    def __init__(self, task: Task) -> None:
        self.tasks = [task]

    def run(
        self, tasks: Sequence[Task], seeds: np.ndarray, on_progress: Callable[[int], object]
    ) -> list[Outcome]:
        return [t.runner.run(seeds, t.num_steps, t.traced, on_progress) for t in tasks]

    def seconds_per_step(self, task: Task) -> float:
        return task.runner.seconds_per_step(task.num_steps)


class Team:
    """Tasks whose runners have one key, one sampler and one size of chunk."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks = list(tasks)
        runners = [_seed_runner(task) for task in tasks]
        self._first = runners[0]
        self._workers = min(len(runner.inputs) for runner in runners)
        self._slots = min(runner.slots for runner in runners)
        lanes, key = self._first.inputs[0]
        self._row = programs.one_chunk.eval_shape(lanes.job, key, 0, self._first.chunk)
        self._size = chunk_size(programs.footprint.eval_shape(lanes, key)[1], self._first.chunk)
        orders = [runner.job.order for runner in runners]
        if not all(order is not None and _same(order, orders[0]) for order in orders):
            self._row = self._row._replace(drawn=None)
        self._capacity = _TAPE_BYTES // max(num_bytes(self._row), 1)

    def pays(self, num_seeds: int) -> bool:
        """Whether the tapes fit, and spare enough draws."""
        chunks = self._chunks_to_tape(self.tasks)
        reads = sum(min(self._chunks(task), chunks) for task in self.tasks)
        saving = num_seeds * (reads - chunks) * num_bytes(self._row)
        return saving >= _LEAST_SAVING and 4 * self._workers * _TAPE_BYTES < available_memory()

    def run(
        self, tasks: Sequence[Task], seeds: np.ndarray, on_progress: Callable[[int], object]
    ) -> list[Outcome]:
        """The outcomes of some of the tasks, like `SeedRunner.run` for each."""
        chunks, steps = self._chunks_to_tape(tasks), sum(task.num_steps for task in tasks)

        def compute(worker: int, seeds: np.ndarray) -> list[Outcome]:
            slots = np.zeros(self._slots, np.uint32)
            slots[: len(seeds)] = seeds
            lanes, key = self._first.inputs[worker]
            self._tapes[worker] = programs.taped(
                lanes, key, slots, len(seeds), self._tapes[worker], chunks, self._first.chunk
            )
            tape = Tape(self._tapes[worker], chunks)
            return [
                _seed_runner(task).compute(worker, seeds, task.num_steps, task.traced, tape)
                for task in tasks
            ]

        most = min(self._slots, self._capacity // max(chunks, 1))
        sizes = min(max(1, 2**16 // steps), most), most
        return in_slices(compute, seeds, self._workers, sizes, lambda n: on_progress(n * steps))

    def seconds_per_step(self, task: Task) -> float:
        """The time of a step that draws for itself. An empty tape spares a second program."""
        return _seed_runner(task).seconds_per_step(task.num_steps, Tape(self._tapes[0]))

    @functools.cached_property
    def _tapes(self) -> list[Draws]:
        def blank(device: jax.Device) -> Draws:
            rows = jax.tree.map(lambda x: jnp.zeros((self._capacity, *x.shape), x.dtype), self._row)
            return jax.device_put(rows, device)

        return [blank(key.device) for _, key in self._first.inputs[: self._workers]]

    def _chunks(self, task: Task) -> int:
        return -(-task.num_steps // self._size)

    def _chunks_to_tape(self, tasks: Sequence[Task]) -> int:
        """Those that two or more of the tasks need, as far as there is room."""
        second_longest = sorted([0, *map(self._chunks, tasks)])[-2]
        return min(second_longest, self._capacity)


def teams_of(tasks: Sequence[Task], num_seeds: int) -> dict[Task, Alone | Team]:
    """The team of each task, wherever one pays. All runners must have one key."""
    groups: list[list[Task]] = []
    for task in tasks:
        group = next((group for group in groups if _can_share(group[0], task)), None)
        if group is None:
            groups.append([task])
        else:
            group.append(task)
    teams: dict[Task, Alone | Team] = {}
    for group in groups:
        if len(group) > 1 and (team := Team(group)).pays(num_seeds):
            teams |= dict.fromkeys(group, team)
        else:
            teams |= {task: Alone(task) for task in group}
    return teams


def _can_share(first: Task, second: Task) -> bool:
    one, other = first.runner, second.runner
    if not (isinstance(one, SeedRunner) and isinstance(other, SeedRunner)):
        return False
    if not (one.takes_tape and other.takes_tape and one.chunk == other.chunk):
        return False
    sampler = one.job.sampler
    return one is other or (sampler is not None and _same(sampler, other.job.sampler))


def _seed_runner(task: Task) -> SeedRunner:
    assert isinstance(task.runner, SeedRunner)
    return task.runner


def _same(one: PyTree, other: PyTree) -> bool:
    """Whether two pytrees have the same functions and the same numbers."""
    if len({jax.tree.structure(one), jax.tree.structure(other)}) > 1:
        return False
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(a is b or digest_of_arrays(a) == digest_of_arrays(b) for a, b in pairs)
