"""Many seeds of one method, on all local cores and devices."""

import functools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, num_bytes, put, take
from sbmd_jax._base.checks import as_key
from sbmd_jax._base.threefry import with_pure_draws, with_unrolled_keys
from sbmd_jax._base.xla import Hinted
from sbmd_jax.engine import loop
from sbmd_jax.engine.cores import available_memory, in_threads, num_cores
from sbmd_jax.engine.interface import Driver, driver_of
from sbmd_jax.kernel.status import OK

#: The most seeds in one call of the compiled program.
_SLOTS = 1024
_CALL_SECONDS = 0.2


class SeedRunner:
    """Computes the error that `run(method, fold_in(key, seed), num_steps)` ends with.

    Args:
        method: A method, or any object with the method interface.
        key: The study's key.
        x0: The start of every run.
        vectorize: Whether seeds run side by side under `vmap`, as suits an accelerator, or one
            after another in a fused loop, as suits a CPU. By default the devices decide.
        devices: The devices to use; by default all local ones.
    """

    def __init__(
        self,
        method: Any,
        key: jax.Array,
        x0: PyTree = None,
        vectorize: bool | None = None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        self._devices = list(jax.local_devices() if devices is None else devices)
        if not self._devices or not all(isinstance(d, jax.Device) for d in self._devices):
            raise ValueError(f"devices must be a list of JAX devices, got {devices!r}.")
        self.on_cpu = all(device.platform == "cpu" for device in self._devices)
        self.vectorize = not self.on_cpu if vectorize is None else vectorize
        self._driver, self._key = driver_of(method), as_key(key)
        self._x0 = self._driver.checked(1, x0)[1]
        self._checked: set[int] = set()
        self._lanes = 1

    def check(self, num_steps: int) -> int:
        """The horizon as an int, unless it is invalid or one run cannot fit in memory."""
        if num_steps not in self._checked:
            num_steps = self._driver.checked(num_steps, None)[0]
            self._checked.add(num_steps)
        if self._capacity < 1:
            raise MemoryError(
                f"One run needs about {self._run_bytes / 1e9:.3g} GB, but only "
                f"{available_memory(self._devices[0]) / 1e9:.3g} GB are available. "
                "Use a smaller problem, or float32."
            )
        return int(num_steps)

    @functools.cached_property
    def _run_bytes(self) -> int:
        """The memory of one run: its state, as much again to read it, and a chunk of batches."""
        state, batch = _shapes.eval_shape(self._driver, self._key, self._x0)
        return 2 * num_bytes(state) + 2 * loop.VECTOR_CHUNK * (num_bytes(batch) + 16)

    @functools.cached_property
    def _capacity(self) -> int:
        """How many runs fit on a device at once."""
        return min(map(available_memory, self._devices)) // self._run_bytes

    @functools.cached_property
    def _inputs(self) -> list[Any]:
        """The arguments of the compiled program, for each worker thread."""
        copies = [jax.device_put((self._driver, self._key, self._x0), d) for d in self._devices]
        count = min(max(num_cores(), len(copies)), self._capacity) if self.on_cpu else len(copies)
        return [copies[worker % len(copies)] for worker in range(count)]

    @property
    def full_load(self) -> int:
        """The fewest seeds that keep this host busy. Under `vmap` fewer would compile again."""
        lanes = 1 if not self.vectorize else 256 if self.on_cpu else 8192
        return lanes * len(self._inputs)

    def run(
        self,
        seeds: np.ndarray,
        num_steps: int,
        on_progress: Callable[[int], None] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors and the status codes of some seeds. `on_progress` is given seed-steps."""
        num_steps, workers = self.check(num_steps), len(self._inputs)
        errors, codes = np.empty(len(seeds), np.float64), np.empty(len(seeds), np.int8)
        weighted = np.empty(len(seeds), bool)
        if self.vectorize:
            budget = self._capacity // (2 * workers if self.on_cpu else 2)
            limit = min(budget, 2**28 // self._run_bytes, 256) if self.on_cpu else min(budget, 8192)
            wanted = 2 ** int(np.ceil(np.log2(max(len(seeds) / workers, 1))))
            self._lanes = max(self._lanes, min(wanted, limit))
        # With no seeds to run this only compiles, so that the threads do not all do so at once.
        self._compute(self._inputs[0], seeds[:0], 0)
        lock, taken = threading.Lock(), 0

        def worker(inputs: Any) -> Callable[[], bool]:
            size = max(1, 2**16 // num_steps)

            def work() -> bool:
                nonlocal size, taken
                with lock:
                    # Slices shrink towards the end, so that the workers finish together.
                    fair = -(-(len(seeds) - taken) // workers)
                    count = self._lanes if self.vectorize else min(size, fair, _SLOTS)
                    part = slice(taken, min(taken + count, len(seeds)))
                    taken = part.stop
                if (count := part.stop - part.start) == 0:
                    return False
                began = time.perf_counter()
                errors[part], codes[part], weighted[part] = self._compute(
                    inputs, seeds[part], num_steps
                )
                size = max(1, int(count * _CALL_SECONDS / (time.perf_counter() - began)))
                if on_progress is not None:
                    with lock:
                        on_progress(count * num_steps)
                return True

            return work

        in_threads([worker(inputs) for inputs in self._inputs])
        if (~weighted & (codes == OK)).any():
            loop.warn_of_no_weight(num_steps)
        return errors, codes

    def _compute(self, inputs: Any, seeds: np.ndarray, num_steps: int) -> list[np.ndarray]:
        slots = np.zeros(self._lanes if self.vectorize else _SLOTS, np.uint32)
        slots[: len(seeds)] = seeds
        if self.vectorize:
            results = side_by_side(*inputs, slots, num_steps)
        else:
            program = _in_turn if self.on_cpu else _in_turn.plain
            results = program(*inputs, slots, len(seeds), num_steps)
        return [np.asarray(result)[: len(seeds)] for result in results]


@jax.jit
def _shapes(driver: Driver, key: jax.Array, x0: PyTree) -> tuple[PyTree, PyTree]:
    return loop.start(driver, key, jnp.ones((), int), x0), driver.sample(key)


def _seed_key(key: jax.Array, seed: jax.Array) -> jax.Array:
    return with_unrolled_keys(lambda key: jax.random.fold_in(key, seed), key)


@jax.jit
def side_by_side(
    driver: Driver, key: jax.Array, x0: PyTree, seeds: jax.Array, num_steps: Any
) -> tuple[jax.Array, ...]:
    """The errors and codes of all `seeds`, under `vmap`."""

    def one(key: jax.Array) -> tuple[jax.Array, ...]:
        return loop.outcome(driver, key, num_steps, x0, longest=loop.VECTOR_CHUNK)

    # Under vmap, `fold_in` gives other keys for some kinds of key.
    pure = with_pure_draws(key).dtype == key.dtype
    derive = functools.partial(_seed_key, key)
    return jax.vmap(one)(jax.vmap(derive)(seeds) if pure else lax.map(derive, seeds))


@Hinted
def _in_turn(
    driver: Driver,
    key: jax.Array,
    x0: PyTree,
    seeds: jax.Array,
    count: Any,
    num_steps: Any,
    fuse: bool,
) -> tuple[jax.Array, ...]:
    """The errors and codes of the first `count` of `seeds`, one after another."""

    def one(slot: jax.Array, results: Any) -> Any:
        run_key = _seed_key(key, take(seeds, slot))
        outcome = loop.outcome(driver, run_key, num_steps, x0, fuse=fuse)
        return tuple(
            put(rows, slot, value.astype(rows.dtype))
            for rows, value in zip(results, outcome, strict=True)
        )

    results = tuple(jnp.zeros(seeds.shape, dtype) for dtype in (float, jnp.int32, bool))
    return lax.fori_loop(0, count, one, results)
