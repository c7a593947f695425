"""Many seeds of one method, or of several settings of it, on all local cores and devices."""

import functools
import threading
import time
from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, num_bytes, put, take
from sbmd_jax._base.threefry import with_pure_draws, with_unrolled_keys
from sbmd_jax._base.xla import Hinted
from sbmd_jax.engine import loop
from sbmd_jax.engine.cores import available_memory, in_threads, num_cores
from sbmd_jax.engine.job import Job, Outcome
from sbmd_jax.engine.lanes import Lanes

#: The most seeds in one call of the compiled program, and the most bytes of their results.
_SLOTS, _CALL_BYTES = 1024, 2**21
_CALL_SECONDS = 0.2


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
        self._chunk = loop.SHORT_CHUNK if most_steps < 2 * loop.CHUNK else loop.CHUNK
        self._abreast = 1  # the seeds under vmap

        footprint, record = _shapes.eval_shape(lanes, key, traced=trace_steps is not None)
        points = 0 if trace_steps is None else len(trace_steps)
        result_bytes = points * num_bytes(record) + 9 * lanes.width
        self._slots = int(np.clip(_CALL_BYTES // result_bytes, 1, _SLOTS))
        self._seed_bytes = run_bytes(*footprint) + 2 * result_bytes
        available = min(map(available_memory, self._devices))
        self._capacity = available // self._seed_bytes  # the seeds that fit on a device at once
        if self._capacity < 1:
            raise MemoryError(
                f"One run needs about {self._seed_bytes / 1e9:.3g} GB, but only "
                f"{available / 1e9:.3g} GB are available. Use a smaller problem, or float32."
            )

    @functools.cached_property
    def _inputs(self) -> list[tuple[Lanes, jax.Array]]:
        """The arguments of the compiled program, for each worker thread."""
        copies = [jax.device_put((self._lanes, self._key), device) for device in self._devices]
        count = min(max(num_cores(), len(copies)), self._capacity) if self._on_cpu else len(copies)
        return [copies[worker % len(copies)] for worker in range(count)]

    @property
    def full_load(self) -> int:
        """The fewest seeds that keep this host busy. Under `vmap` fewer would compile again."""
        abreast = 1 if not self.vectorize else 256 if self._on_cpu else 8192
        return abreast * len(self._inputs)

    def run(
        self,
        seeds: np.ndarray,
        num_steps: int,
        traced: bool = False,
        on_progress: Callable[[int], object] | None = None,
    ) -> Outcome:
        """The outcomes of some seeds, as arrays of seeds x lanes. `on_progress` is given steps."""
        workers = len(self._inputs)
        if self.vectorize:
            budget = self._capacity // (2 * workers if self._on_cpu else 2)
            limit = min(2**28 // self._seed_bytes, 256) if self._on_cpu else 8192
            wanted = 2 ** int(np.ceil(np.log2(max(len(seeds) / workers, 1))))
            self._abreast = max(self._abreast, min(wanted, budget, limit))
        # With no seeds to run this only compiles, so that the threads do not all do so at once.
        none = self._compute(self._inputs[0], seeds[:0], 0, traced)
        results = jax.tree.map(lambda x: np.empty((len(seeds), *x.shape[1:]), x.dtype), none)
        lock, taken = threading.Lock(), 0

        def worker(inputs: tuple[Lanes, jax.Array]) -> Callable[[], bool]:
            size = max(1, 2**16 // num_steps)

            def work() -> bool:
                nonlocal size, taken
                with lock:
                    # Slices shrink towards the end, so that the workers finish together.
                    fair = -(-(len(seeds) - taken) // workers)
                    count = self._abreast if self.vectorize else min(size, fair, self._slots)
                    part = slice(taken, min(taken + count, len(seeds)))
                    taken = part.stop
                if (count := part.stop - part.start) == 0:
                    return False
                began = time.perf_counter()
                outcome = self._compute(inputs, seeds[part], num_steps, traced)
                jax.tree.map(lambda rows, new: np.copyto(rows[part], new), results, outcome)
                size = max(1, int(count * _CALL_SECONDS / (time.perf_counter() - began)))
                if on_progress is not None:
                    with lock:
                        on_progress(count * num_steps * self._lanes.width)
                return True

            return work

        in_threads([worker(inputs) for inputs in self._inputs])
        return results

    def seconds_per_step(self, num_steps: int) -> float:
        """The time that a step of one seed takes one worker, when nothing is traced."""
        seeds, count = np.arange(self._abreast), min(num_steps, 1024)

        def seconds() -> float:
            began = time.perf_counter()
            self._compute(self._inputs[0], seeds, count, False)
            return time.perf_counter() - began

        while (first := seconds()) < 0.004 and count < num_steps:  # A call has a fixed cost.
            count = min(8 * count, num_steps)
        return min(first, seconds()) / count / len(seeds)

    def _compute(
        self, inputs: tuple[Lanes, jax.Array], seeds: np.ndarray, num_steps: int, traced: bool
    ) -> Outcome:
        slots = np.zeros(self._abreast if self.vectorize else self._slots, np.uint32)
        slots[: len(seeds)] = seeds
        stops = self._trace_steps
        if stops is not None and not traced:  # One program serves both kinds of run.
            stops = np.full_like(stops, num_steps + 1)
        if self.vectorize:
            outcome = side_by_side(*inputs, slots, num_steps, stops)
        else:
            program = _in_turn if self._on_cpu else _in_turn.plain
            outcome = program(*inputs, slots, len(seeds), num_steps, stops, longest=self._chunk)
        outcome = outcome if traced else outcome._replace(traces={})
        return jax.tree.map(lambda rows: np.asarray(rows)[: len(seeds)], outcome)


class HostedRunner:
    """A `SeedRunner` for a job whose functions JAX cannot trace: they are called for each seed."""

    vectorize = False
    full_load = 1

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
            outcomes.append(
                self._runner(seed).run(np.array([seed]), num_steps, traced, on_progress)
            )
        return jax.tree.map(lambda *rows: np.concatenate(rows), *outcomes)

    def seconds_per_step(self, num_steps: int) -> float:
        return self._first.seconds_per_step(num_steps)


def checked_devices(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    """The argument `devices`, which by default stands for all local ones."""
    listed = list(jax.local_devices() if devices is None else devices)
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices must be a list of JAX devices, got {devices!r}.")
    return listed


def run_bytes(state: PyTree, batch: PyTree) -> int:
    """The memory of one run: its state, as much again to read it, and a chunk of batches."""
    return 2 * num_bytes(state) + 2 * loop.VECTOR_CHUNK * (num_bytes(batch) + 16)


@jax.jit(static_argnames="traced")
def _shapes(lanes: Lanes, key: jax.Array, traced: bool) -> tuple[tuple[PyTree, PyTree], PyTree]:
    """The state and a batch, and what is recorded at one step."""

    def one(job: Job) -> tuple[tuple[PyTree, PyTree], PyTree]:
        driver, x0 = job.instance(key)
        state = jax.tree.map(jnp.asarray, loop.start(driver, key, jnp.ones((), int), x0))
        batch = jax.tree.map(jnp.asarray, driver.sample(key))
        return (state, batch), job.record(driver, state) if traced else None

    return lanes.map(one)


def _seed_key(key: jax.Array, seed: jax.Array) -> jax.Array:
    return with_unrolled_keys(lambda key: jax.random.fold_in(key, seed), key)


@jax.jit
def side_by_side(
    lanes: Lanes,
    key: jax.Array,
    seeds: jax.Array,
    num_steps: chex.Numeric,
    stops: jax.Array | None = None,
) -> Outcome:
    """The outcomes of all `seeds`, under `vmap`."""

    def one(key: jax.Array) -> Outcome:
        return lanes.map(lambda job: job.outcome(key, num_steps, stops, longest=loop.VECTOR_CHUNK))

    # Under vmap, `fold_in` gives other keys for some kinds of key.
    pure = with_pure_draws(key).dtype == key.dtype
    derive = functools.partial(_seed_key, key)
    return jax.vmap(one)(jax.vmap(derive)(seeds) if pure else lax.map(derive, seeds))


@functools.partial(Hinted, static_argnames="longest")
def _in_turn(
    lanes: Lanes,
    key: jax.Array,
    seeds: jax.Array,
    count: chex.Numeric,
    num_steps: chex.Numeric,
    stops: jax.Array | None,
    longest: int,
    fuse: bool,
) -> Outcome:
    """The outcomes of the first `count` of `seeds`, one after another."""

    @jax.jit(inline=True)  # so that it is traced only once
    def outcome(seed: jax.Array) -> Outcome:
        run_key = _seed_key(key, seed)
        return lanes.map(
            lambda job: job.outcome(run_key, num_steps, stops, longest=longest, fuse=fuse)
        )

    def one(slot: jax.Array, results: Outcome) -> Outcome:
        return jax.tree.map(lambda rows, x: put(rows, slot, x), results, outcome(take(seeds, slot)))

    shapes = outcome.eval_shape(seeds[0])
    results = jax.tree.map(lambda x: jnp.zeros((len(seeds), *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, count, one, results)
