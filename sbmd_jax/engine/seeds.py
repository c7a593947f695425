"""Many seeds of one method, or of several settings of it, on all local cores and devices.

There are three ways to map over seeds, and they give the same results up to rounding:

    in SIMD lanes   on a CPU, wherever `tiles.py` does not decline
    in turn         otherwise on a CPU, since `vmap` turns an indexed write into a scatter
    side by side    under `vmap`, on a GPU or TPU
"""

import functools
import time
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, aligned_zeros, num_bytes, same_structure
from sbmd_jax._base.jax_compat import is_debugging
from sbmd_jax._base.machine import available_memory, num_cores
from sbmd_jax.engine import loop, programs
from sbmd_jax.engine.cores import in_slices, most_that_fit
from sbmd_jax.engine.draws import CHUNK, SHORT_CHUNK, VECTOR_CHUNK
from sbmd_jax.engine.job import Job, Outcome
from sbmd_jax.engine.settings import Settings
from sbmd_jax.engine.tiles import Tiles, UnsupportedError

#: The most seeds in one call that takes them in turn, and the most bytes of their results.
_SLOTS, _CALL_BYTES = 8192, 2**21
#: The most seeds under `vmap`: on a CPU, whose cache is small, and on an accelerator.
_ABREAST_ON_CPU, _ABREAST = 256, 2**20
#: The steps of the shortest call, for each of the seeds that run together.
_FIRST_STEPS = 2**16


class SeedRunner:
    """Computes the outcome of `run(method, fold_in(key, seed), num_steps)` in each setting.

    Args:
        settings: The jobs.
        key: The study's key.
        num_seeds: How many seeds there are to run.
        horizons: The numbers of steps.
        trace_steps: The steps to record after, in the runs that are traced.
        vectorize: Whether seeds run side by side under `vmap`, or in turn. By default the devices
            decide, and `use_simd` may do better.
        devices: The devices to use; by default all local ones.

    Attributes:
        width: The number of settings.
        tiles: What runs the seeds in SIMD lanes, or None while XLA runs them.

    Raises:
        MemoryError: If one seed cannot fit.
    """

    def __init__(
        self,
        settings: Settings,
        key: jax.Array,
        num_seeds: int,
        horizons: Sequence[int],
        trace_steps: np.ndarray | None = None,
        vectorize: bool | None = None,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        self._devices = checked_devices(devices)
        self._on_cpu = all(device.platform == "cpu" for device in self._devices)
        self._asked = vectorize
        self._vectorize = not self._on_cpu if vectorize is None else vectorize
        self._settings, self._key, self._trace_steps = settings, key, trace_steps
        self._num_seeds, self._horizons = num_seeds, horizons
        self.job, self.width = settings.job, settings.width
        self.tiles: Tiles | None = None
        self._halt = aligned_zeros((64,), np.uint8)

        footprint = programs.footprint.eval_shape(settings, key)
        record = None if trace_steps is None else _record.eval_shape(settings, key)
        points = 0 if trace_steps is None else len(trace_steps)
        result_bytes = points * num_bytes(record) + 9 * settings.width
        self._slots = int(np.clip(_CALL_BYTES // result_bytes, 1, _SLOTS))
        self._seed_bytes = run_bytes(*footprint) + 2 * result_bytes
        self._memory = min(map(available_memory, self._devices))
        if self._memory < self._seed_bytes:
            raise MemoryError(
                f"One run needs about {self._seed_bytes / 1e9:.3g} GB, but only "
                f"{self._memory / 1e9:.3g} GB are available. Use a smaller problem, or float32."
            )

    def use_simd(self, insist: bool = False) -> str | None:
        """Run in SIMD lanes from now on, or say why not. To `insist` is to accept a small loss."""
        if self._asked is not None:
            return f"vectorize={self._asked} was asked for"
        if not self._on_cpu:
            return "the devices are no CPUs"
        if is_debugging():
            return "JAX is set to debug"
        if max(self._horizons) >= 2**31:
            return "the lanes count their steps in 32 bits"
        size = None if insist else (self._num_seeds, self._horizons)
        try:
            self.tiles = Tiles(*self._inputs[0], self._trace_steps, size)
        except UnsupportedError as reason:
            return str(reason)
        return None

    @property
    def full_load(self) -> int:
        """The fewest seeds that keep this host busy."""
        together = self.tiles.lanes if self.tiles else self._abreast if self._vectorize else 1
        return together * len(self._inputs)

    def run(
        self,
        seeds: np.ndarray,
        num_steps: int,
        traced: bool = False,
        on_progress: Callable[[int], object] = lambda steps: None,
    ) -> Outcome:
        """The outcomes of some seeds, as arrays of seeds x settings. With none it only compiles."""
        together = self.tiles.lanes if self.tiles else 1
        units, places = np.unique(seeds // together, return_inverse=True)
        compute = functools.partial(self._compute, num_steps=num_steps, traced=traced)
        if not len(seeds):
            return jax.tree.map(lambda rows: rows[:, 0], compute(0, units))
        workers, steps = len(self._inputs), num_steps * self.width
        most = self.tiles.capacity if self.tiles else self._slots
        least = max(min(_FIRST_STEPS // steps, -(-len(units) // workers), most), 1)
        sizes = (self._abreast, self._abreast) if self._vectorize else (least, most)

        def report(count: int) -> None:
            on_progress(count * steps * len(seeds) // len(units))

        try:
            outcome = in_slices(compute, units, workers, sizes, report)
        except BaseException:  # Such as Ctrl-C, which must not wait for the runs in flight.
            self._halt[:] = 1
            raise
        return jax.tree.map(lambda rows: rows[places, seeds % together], outcome)

    def seconds_per_step(self, num_steps: int) -> float:
        """The time that a step of one seed takes one worker, when nothing is traced."""
        units, count = np.arange(self._abreast if self._vectorize else 1), min(num_steps, 1024)

        def seconds() -> float:
            began = time.perf_counter()
            self._compute(0, units, count, False)
            return time.perf_counter() - began

        while (first := seconds()) < 0.004 and count < num_steps:  # A call has a fixed cost.
            count = min(8 * count, num_steps)
        return min(first, seconds()) / count / (self.full_load // len(self._inputs))

    @functools.cached_property
    def _inputs(self) -> list[tuple[Settings, jax.Array]]:
        """The arguments of the compiled programs, for each worker thread."""
        copies = [jax.device_put((self._settings, self._key), device) for device in self._devices]
        if not self._on_cpu:
            return copies
        count = min(max(num_cores(), len(copies)), self._memory // self._seed_bytes)
        return [copies[worker % len(copies)] for worker in range(count)]

    @functools.cached_property
    def _abreast(self) -> int:
        """The seeds of a call under `vmap`: a worker's whole share, if XLA's plan for them fits."""

        def compiled(count: int) -> jax.stages.Compiled:
            arguments = (*self._inputs[0], np.zeros(count, np.uint32), 1, self._trace_steps)
            return programs.side_by_side.lower(*arguments).compile()

        workers = len(self._inputs)
        room = self._memory // (2 * workers if self._on_cpu else 2)
        limit = _ABREAST_ON_CPU if self._on_cpu else _ABREAST
        share = -(-self._num_seeds // workers)
        wanted = min(2 ** (share - 1).bit_length(), limit, max(room // self._seed_bytes, 1))
        return most_that_fit(compiled, wanted, room)

    def _compute(self, worker: int, units: np.ndarray, num_steps: int, traced: bool) -> Outcome:
        """One call's tiles or seeds, as units x their seeds x settings."""
        if self.tiles:
            return self.tiles.compute(units, num_steps, traced, self._halt)
        inputs, count = self._inputs[worker], len(units)
        num_steps = num_steps if count else 1  # That only compiles.
        seeds = np.zeros(self._abreast if self._vectorize else self._slots, np.uint32)
        seeds[:count] = units
        stops = self._trace_steps
        if stops is not None and not traced:  # One program serves both kinds of run.
            stops = np.full_like(stops, num_steps + 1)
        if self._vectorize:
            outcome = programs.side_by_side(*inputs, seeds, num_steps, stops)
        else:
            chunk = SHORT_CHUNK if max(self._horizons) < 2 * CHUNK else CHUNK
            outcome = programs.in_turn(
                *inputs, seeds, count, num_steps, stops, self._halt, longest=chunk
            )
        outcome = outcome if traced else outcome._replace(traces={})
        return jax.tree.map(lambda rows: np.asarray(rows)[:count, None], outcome)


class PythonRunner:
    """A `SeedRunner` for a job whose functions JAX cannot trace: they are called for each seed."""

    tiles = None
    full_load = width = 1

    def __init__(
        self,
        job: Job,
        key: jax.Array,
        horizons: Sequence[int],
        trace_steps: np.ndarray | None,
        devices: Sequence[jax.Device] | None,
    ) -> None:
        self._job, self._key, self._devices = job, key, devices
        self._horizons, self._trace_steps = horizons, trace_steps
        self._first = self._runner(0)

    def _runner(self, seed: int) -> SeedRunner:
        settings = Settings.of([self._job.fixed(jax.random.fold_in(self._key, seed))])
        return SeedRunner(
            settings, self._key, 1, self._horizons, self._trace_steps, False, self._devices
        )

    def use_simd(self, insist: bool = False) -> str:
        return "each seed's method is made in Python"

    def run(
        self,
        seeds: np.ndarray,
        num_steps: int,
        traced: bool = False,
        on_progress: Callable[[int], object] = lambda steps: None,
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


Runner = SeedRunner | PythonRunner


def _warn_of_closures(first: Job, second: Job) -> None:
    if not same_structure(first, second):
        warnings.warn(
            "Each seed's method has functions of its own, so each is compiled anew, which takes "
            "seconds. Define the functions once, and bind their data with jax.tree_util.Partial.",
            stacklevel=2,
        )


def checked_devices(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    """The argument `devices`, which by default stands for JAX's default device, or all."""
    if devices is None and (default := jax.default_device.value) is not None:
        devices = jax.local_devices(backend=default) if isinstance(default, str) else [default]
    listed = list(jax.local_devices() if devices is None else devices)
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices must be a list of JAX devices, got {devices!r}.")
    return listed


def run_bytes(state: PyTree, batch: PyTree) -> int:
    """The memory of one run: its state, as much again to read it, and a chunk of batches."""
    return 2 * num_bytes(state) + 2 * VECTOR_CHUNK * (num_bytes(batch) + 16)


@jax.jit
def _record(settings: Settings, key: jax.Array) -> PyTree:
    """What is recorded at one step, for its shapes."""

    def one(job: Job) -> PyTree:
        stepper, x0 = job.instance(key)
        return job.record(stepper, loop.start(stepper, key, jnp.ones((), int), x0))

    return settings.map(one)
