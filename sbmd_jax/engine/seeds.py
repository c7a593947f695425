"""Many seeds of one method, or of several settings of it, on all local cores and devices."""

import functools
import time
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, num_bytes, same_structure
from sbmd_jax.engine import loop, programs
from sbmd_jax.engine.cores import available_memory, in_slices, num_cores
from sbmd_jax.engine.draws import CHUNK, SHORT_CHUNK, VECTOR_CHUNK, Tape
from sbmd_jax.engine.job import Job, Outcome
from sbmd_jax.engine.lanes import Lanes

#: The most seeds in one call of the compiled program, and the most bytes of their results.
_SLOTS, _CALL_BYTES = 8192, 2**21
#: The steps of a first call, unless one run has more.
_FIRST_STEPS = 2**16


class SeedRunner:
    """Computes the outcome of `run(method, fold_in(key, seed), num_steps)` in each lane.

    Args:
        lanes: The jobs.
        key: The study's key.
        most_steps: The longest horizon. It picks the size of a chunk, and changes no result.
        trace_steps: The steps to record after, in the runs that are traced.
        vectorize: Whether seeds run side by side under `vmap`, as suits an accelerator, or one
            after another in a fused loop, as suits a CPU. By default the devices decide.
        devices: The devices to use; by default all local ones.

    Attributes:
        width: The number of lanes.
        chunk: The most steps that are drawn at once.
        slots: The most seeds in one call.

    Raises:
        MemoryError: If one seed cannot fit.
    """

    def __init__(
        self,
        lanes: Lanes,
        key: jax.Array,
        most_steps: int,
        trace_steps: np.ndarray | None = None,
        vectorize: bool | None = None,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        self._devices = checked_devices(devices)
        self._on_cpu = all(device.platform == "cpu" for device in self._devices)
        self.vectorize = not self._on_cpu if vectorize is None else vectorize
        self._lanes, self._key, self._trace_steps = lanes, key, trace_steps
        self.chunk = SHORT_CHUNK if most_steps < 2 * CHUNK else CHUNK
        self.width = lanes.width
        self._abreast = 1  # the seeds under vmap

        footprint = programs.footprint.eval_shape(lanes, key)
        record = None if trace_steps is None else _record.eval_shape(lanes, key)
        points = 0 if trace_steps is None else len(trace_steps)
        result_bytes = points * num_bytes(record) + 9 * lanes.width
        self.slots = int(np.clip(_CALL_BYTES // result_bytes, 1, _SLOTS))
        self._seed_bytes = run_bytes(*footprint) + 2 * result_bytes
        available = min(map(available_memory, self._devices))
        self._capacity = available // self._seed_bytes  # the seeds that fit on a device at once
        if self._capacity < 1:
            raise MemoryError(
                f"One run needs about {self._seed_bytes / 1e9:.3g} GB, but only "
                f"{available / 1e9:.3g} GB are available. Use a smaller problem, or float32."
            )

    @functools.cached_property
    def inputs(self) -> list[tuple[Lanes, jax.Array]]:
        """The arguments of the compiled program, for each worker thread."""
        copies = [jax.device_put((self._lanes, self._key), device) for device in self._devices]
        count = min(max(num_cores(), len(copies)), self._capacity) if self._on_cpu else len(copies)
        return [copies[worker % len(copies)] for worker in range(count)]

    @property
    def job(self) -> Job:
        return self._lanes.job

    @property
    def takes_tape(self) -> bool:
        """Whether it can read draws made beforehand. Lanes already share theirs."""
        in_lanes = self.width > 1 or any(self._lanes.stacked)
        return self._on_cpu and not self.vectorize and not in_lanes

    @property
    def full_load(self) -> int:
        """The fewest seeds that keep this host busy. Under `vmap` fewer would compile again."""
        abreast = 1 if not self.vectorize else 256 if self._on_cpu else 8192
        return abreast * len(self.inputs)

    def run(
        self,
        seeds: np.ndarray,
        num_steps: int,
        traced: bool = False,
        on_progress: Callable[[int], object] | None = None,
    ) -> Outcome:
        """The outcomes of some seeds, as arrays of seeds x lanes. `on_progress` is given steps."""
        workers = len(self.inputs)
        if self.vectorize:
            budget = self._capacity // (2 * workers if self._on_cpu else 2)
            limit = min(2**28 // self._seed_bytes, 256) if self._on_cpu else 8192
            wanted = 2 ** int(np.ceil(np.log2(max(len(seeds) / workers, 1))))
            self._abreast = max(self._abreast, min(wanted, budget, limit))
            sizes = self._abreast, self._abreast
        else:
            sizes = slice_sizes(num_steps, most=self.slots)

        def compute(worker: int, seeds: np.ndarray) -> Outcome:
            return self.compute(worker, seeds, num_steps, traced)

        steps = num_steps * self.width
        report = on_progress or (lambda _: None)
        return in_slices(compute, seeds, workers, sizes, lambda count: report(count * steps))

    def seconds_per_step(self, num_steps: int, tape: Tape | None = None) -> float:
        """The time that a step of one seed takes one worker, when nothing is traced."""
        seeds, count = np.arange(self._abreast), min(num_steps, 1024)

        def seconds() -> float:
            began = time.perf_counter()
            self.compute(0, seeds, count, False, tape)
            return time.perf_counter() - began

        while (first := seconds()) < 0.004 and count < num_steps:  # A call has a fixed cost.
            count = min(8 * count, num_steps)
        return min(first, seconds()) / count / len(seeds)

    def compute(
        self, worker: int, seeds: np.ndarray, num_steps: int, traced: bool, tape: Tape | None = None
    ) -> Outcome:
        """The outcomes of seeds that fit one call, on a worker's device."""
        inputs = self.inputs[worker]
        num_steps = num_steps if len(seeds) else 0  # That only compiles.
        slots = np.zeros(self._abreast if self.vectorize else self.slots, np.uint32)
        slots[: len(seeds)] = seeds
        stops = self._trace_steps
        if stops is not None and not traced:  # One program serves both kinds of run.
            stops = np.full_like(stops, num_steps + 1)
        if self.vectorize:
            outcome = programs.side_by_side(*inputs, slots, num_steps, stops)
        else:
            outcome = programs.in_turn(
                *inputs, slots, len(seeds), num_steps, stops, tape, longest=self.chunk
            )
        outcome = outcome if traced else outcome._replace(traces={})
        return jax.tree.map(lambda rows: np.asarray(rows)[: len(seeds)], outcome)


class HostedRunner:
    """A `SeedRunner` for a job whose functions JAX cannot trace: they are called for each seed."""

    vectorize = False
    full_load = width = 1

    def __init__(
        self,
        job: Job,
        key: jax.Array,
        most_steps: int,
        trace_steps: np.ndarray | None,
        devices: Sequence[jax.Device] | None,
    ) -> None:
        self._job, self._key, self._devices = job, key, devices
        self._most_steps, self._trace_steps = most_steps, trace_steps
        self._first = self._runner(0)

    def _runner(self, seed: int) -> SeedRunner:
        job = self._job.fixed(jax.random.fold_in(self._key, seed))
        return SeedRunner(
            Lanes.of([job]), self._key, self._most_steps, self._trace_steps, False, self._devices
        )

    def run(
        self,
        seeds: np.ndarray,
        num_steps: int,
        traced: bool = False,
        on_progress: Callable[[int], object] | None = None,
    ) -> Outcome:
        outcomes = [self._first.run(seeds[:0], num_steps, traced)]
        for seed in seeds:
            runner = self._runner(seed)
            if seed == 1:
                _warn_of_closures(self._first.job, runner.job)
            outcomes.append(runner.run(np.array([seed]), num_steps, traced, on_progress))
        return jax.tree.map(lambda *rows: np.concatenate(rows), *outcomes)

    def seconds_per_step(self, num_steps: int) -> float:
        return self._first.seconds_per_step(num_steps)


def slice_sizes(num_steps: int, most: int) -> tuple[int, int]:
    """The seeds of a worker's first call, which shows its pace, and the most of a later one."""
    return int(np.clip(_FIRST_STEPS // num_steps, 1, most)), most


def _warn_of_closures(first: Job, second: Job) -> None:
    if not same_structure(first, second):
        warnings.warn(
            "Each seed's method has functions of its own, so each is compiled anew, which takes "
            "seconds. Define the functions once, and bind their data with jax.tree_util.Partial.",
            stacklevel=2,
        )


def checked_devices(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    """The argument `devices`, which by default stands for all local ones."""
    listed = list(jax.local_devices() if devices is None else devices)
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices must be a list of JAX devices, got {devices!r}.")
    return listed


def run_bytes(state: PyTree, batch: PyTree) -> int:
    """The memory of one run: its state, as much again to read it, and a chunk of batches."""
    return 2 * num_bytes(state) + 2 * VECTOR_CHUNK * (num_bytes(batch) + 16)


@jax.jit
def _record(lanes: Lanes, key: jax.Array) -> PyTree:
    """What is recorded at one step, for its shapes."""

    def one(job: Job) -> PyTree:
        driver, x0 = job.instance(key)
        return job.record(driver, loop.start(driver, key, jnp.ones((), int), x0))

    return lanes.map(one)
