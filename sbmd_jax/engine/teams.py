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

from sbmd_jax._base.arrays import PyTree, num_bytes, same_structure
from sbmd_jax._base.digests import digest_of_arrays
from sbmd_jax.engine import programs
from sbmd_jax.engine.cores import available_memory, in_slices
from sbmd_jax.engine.draws import CHUNK, Draws, Tape, chunk_size
from sbmd_jax.engine.job import Outcome
from sbmd_jax.engine.seeds import HostedRunner, SeedRunner, slice_sizes

#: The size of each worker's tape. A run draws for itself what lies beyond.
_TAPE_BYTES = 2**24
#: A tape needs a program of its own, so it must spare this many bytes, and this share, of draws.
_LEAST_SAVING = 2**26
_LEAST_SHARE = 0.2
#: Ctrl-C and saving wait for a whole team. If one seed takes it longer, its tasks go one by one.
_LONGEST_SECONDS = 2.0


class Task(NamedTuple):
    """The runs of one method at one horizon."""

    runner: SeedRunner | HostedRunner
    num_steps: int
    traced: bool


class Alone:
    """Runs the tasks that draw their own numbers. It has the methods of a `Team`."""

    def compile(self, task: Task) -> None:
        task.runner.run(np.arange(0), task.num_steps, task.traced)

    def mates(self, task: Task) -> list[Task]:
        return [task]

    def run(
        self, tasks: Sequence[Task], seeds: np.ndarray, on_progress: Callable[[int], object]
    ) -> list[Outcome]:
        return [t.runner.run(seeds, t.num_steps, t.traced, on_progress) for t in tasks]

    def seconds_per_step(self, task: Task) -> float:
        return task.runner.seconds_per_step(task.num_steps)


class Team:
    """Tasks whose runners have one key, one sampler and one size of chunk."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self._tasks = list(tasks)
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

    def pays(self, num_seeds: int, room: int) -> bool:
        """Whether the tapes fit in `room` bytes, and spare enough draws."""
        taped, needed = self._chunks_to_tape(self._tasks), list(map(self._chunks, self._tasks))
        spared = sum(min(chunks, taped) for chunks in needed) - taped
        return (
            self._workers * _TAPE_BYTES <= room
            and spared >= _LEAST_SHARE * sum(needed)
            and num_seeds * spared * num_bytes(self._row) >= _LEAST_SAVING
        )

    def compile(self, task: Task) -> None:
        self.run([task], np.arange(0), lambda _: None)

    def mates(self, task: Task) -> list[Task]:
        """The tasks to run in one call with this one, itself included."""
        return self._tasks if self._seconds_per_seed <= _LONGEST_SECONDS else [task]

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

        sizes = slice_sizes(steps, most=min(self._slots, self._capacity // max(chunks, 1)))
        return in_slices(compute, seeds, self._workers, sizes, lambda n: on_progress(n * steps))

    def seconds_per_step(self, task: Task) -> float:
        """The time of a step that draws for itself. An empty tape spares a second program."""
        return _seed_runner(task).seconds_per_step(task.num_steps, Tape(self._tapes[0]))

    @functools.cached_property
    def _seconds_per_seed(self) -> float:
        """Of all the tasks together, from a few steps of each method."""
        trial = min(max(task.num_steps for task in self._tasks), CHUNK)
        runners = {task.runner for task in self._tasks}
        paces = {runner: self.seconds_per_step(Task(runner, trial, False)) for runner in runners}
        return sum(paces[task.runner] * task.num_steps for task in self._tasks)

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
    room = available_memory() // (4 * len(groups))  # The tapes get a quarter in all.
    teams: dict[Task, Alone | Team] = {}
    for group in groups:
        if len(group) > 1 and (team := Team(group)).pays(num_seeds, room):
            teams |= dict.fromkeys(group, team)
        else:
            teams |= dict.fromkeys(group, Alone())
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
    if not same_structure(one, other):
        return False
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(a is b or digest_of_arrays(a) == digest_of_arrays(b) for a, b in pairs)
