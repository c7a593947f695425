"""Seeds in the SIMD lanes of a CPU. A *tile* is one seed for each lane.

Only the draws and the steps are compiled by `simd/`. XLA starts the states, does their upkeep and
reads them, so an objective or a trace may use operations that the lanes lack.
"""

import functools
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, aligned_zeros, num_bytes, put, take
from sbmd_jax._base.xla import equations
from sbmd_jax.engine.flat import SEED, First, first_of_settings, share_draws, shared_data
from sbmd_jax.engine.job import Outcome
from sbmd_jax.engine.settings import Settings
from sbmd_jax.engine.simd.code import UnsupportedError
from sbmd_jax.engine.simd.kernel import Arrays, Kernel
from sbmd_jax.engine.simd.machine import Machine

#: The states of one call, which should stay in the cache.
_CALL_BYTES = 2**20
#: The steps of all tiles in a first call of the kernel. Later ones take so long, for Ctrl-C.
_FIRST_STEPS, _CALL_SECONDS = 256, 0.05
#: Upkeep is a call of XLA, and with fewer steps between two of them the lanes would not gain.
_SHORTEST_PERIOD = 256
_FEWEST_SEEDS = 16
#: The states of a tile share one cache, so each may have this many bytes.
_MOST_BYTES = 2**18
#: XLA starts and reads a state more slowly in a tile. Beyond a few bytes, the instructions of
#: the steps must repay that. Drawing counts for some, however cheap a step is.
_FEW_BYTES, _WORK_PER_BYTE, _LEAST_WORK = 1024, 25, 400
#: The check against XLA looks at steps up to this one.
_CHECKED_STEPS = 128
_COMPILING = threading.RLock()


class Tiles:
    """Runs whole tiles: seeds 0 to 15, 16 to 31, and so on, if there are 16 lanes.

    A seed thus always meets the same code in the same lane, however a study is cut into calls.

    Args:
        settings: The jobs.
        key: The study's key.
        trace_steps: The steps to record after, in the runs that are traced.
        size: The study's number of seeds and its horizons, to decline if it is too small to gain.

    Attributes:
        lanes: The seeds of a tile.
        capacity: The most tiles in one call.

    Raises:
        UnsupportedError: If this job is left to XLA.
    """

    def __init__(
        self,
        settings: Settings,
        key: jax.Array,
        trace_steps: np.ndarray | None,
        size: tuple[int, Sequence[int]] | None = None,
    ) -> None:
        machine = Machine.here()
        if size is not None and size[0] < _FEWEST_SEEDS:
            raise UnsupportedError(f"fewer than {_FEWEST_SEEDS} seeds would leave lanes idle")
        first = first_of_settings.eval_shape(settings, key, SEED, 1, trace_steps is not None)
        state_bytes = num_bytes(first.own) // settings.width
        if state_bytes > _MOST_BYTES:
            raise UnsupportedError(f"a state of {state_bytes:,} bytes is too large to gain")
        self._settings, self._key, self._trace_steps = settings, key, trace_steps
        self._data, known = shared_data(settings.job, settings.stacked, key), first.program.compiled
        kind, self._call_steps = (machine, settings.width), _FIRST_STEPS
        compiled = _once(known, kind, lambda: _Compiled(machine, first, settings, key))
        if size is not None:
            visits = 2 * len(size[1]) + (0 if trace_steps is None else len(trace_steps))
            work = max(compiled.kernel.work, _LEAST_WORK) * sum(size[1]) / visits
            if state_bytes > _FEW_BYTES + work / _WORK_PER_BYTE:
                raise UnsupportedError("the runs are too short for their state and their traces")
        self._compiled, self.lanes, self.capacity = compiled, machine.lanes, compiled.capacity
        if first.periods and size is not None:
            period = min(compiled.start(settings, key, np.arange(1), 1)[1])
            if period < _SHORTEST_PERIOD:
                raise UnsupportedError(f"work on all blocks falls due every {period} steps")
        _once(known, (*kind, "checked"), self._check)

    def _check(self) -> None:
        compiled, data = self._compiled, self._data
        buffers, periods = compiled.start(self._settings, self._key, np.arange(1), _CHECKED_STEPS)
        buffers = compiled.upkeep(buffers, data, 1) if periods else buffers
        compiled.read(buffers, data, 0)  # If vmap cannot take it, XLA should run the study.
        if not compiled.kernel.agrees(buffers, data, _CHECKED_STEPS):
            raise ArithmeticError("a step differed from XLA's by more than rounding")

    def compute(self, tiles: np.ndarray, num_steps: int, traced: bool, halt: np.ndarray) -> Outcome:
        """The outcomes of some tiles, as tiles x lanes x settings. Setting `halt` spoils them."""
        compiled, count = self._compiled, len(tiles)
        buffers, periods = compiled.start(self._settings, self._key, tiles, num_steps)
        take_steps = compiled.stepper(buffers, self._data, count)
        points = self._trace_steps.tolist() if traced and self._trace_steps is not None else []
        stops = points if points[-1:] == [num_steps] else [*points, num_steps]
        # A call of XLA takes long to begin, so it reads copies from as many stops as it can hold.
        at_once = min(self.capacity // count, len(stops)) if count else len(stops)
        copies = [aligned_zeros(x.shape, x.dtype) for x in buffers] if at_once > 1 else []
        parts, done = [], 0
        for number, stop in enumerate(stops):
            while count and done < stop and not halt[0]:
                if any(done % period == 0 for period in periods):
                    buffers = compiled.upkeep(buffers, self._data, count)
                    take_steps = compiled.stepper(buffers, self._data, count)
                ahead = [period - done % period for period in periods]
                steps = min(stop - done, max(self._call_steps // count, 1), *ahead)
                began = time.perf_counter()
                take_steps(done, steps)
                pace = count * steps / (time.perf_counter() - began)
                self._call_steps = int(pace * _CALL_SECONDS)
                done += steps
            held = number % at_once + 1
            for copy, buffer in zip(copies, buffers, strict=False):
                copy[(held - 1) * count : held * count] = buffer[:count]
            if held == at_once or stop == num_steps:
                parts.append(compiled.read(copies or buffers, self._data, held * count))

        def by_stop(*rows: np.ndarray) -> np.ndarray:
            return np.concatenate(rows).reshape(len(stops), count, *rows[0].shape[1:])

        every = jax.tree.map(by_stop, *parts)
        traces = {name: np.moveaxis(x[: len(points)], 0, 3) for name, x in every.traces.items()}
        return Outcome(
            every.error[-1], every.code[-1], every.weighted[-1], traces if traced else {}
        )


class _Compiled:
    """A program's kernel, and XLA's programs around it, on buffers of tiles x settings x tile."""

    def __init__(self, machine: Machine, first: First, settings: Settings, key: jax.Array) -> None:
        starting = first_of_settings.trace(settings, key, SEED, 1, first.program.traced).jaxpr
        others = (first.program.closures[name].jaxpr for name in ("upkeep", "read"))
        if not all(map(_suits_vmap, (starting.jaxpr, *others))):
            raise UnsupportedError("a start or a reading has a callback, or a loop in a branch")
        shared = share_draws(settings, key, first.program.traced)
        self._program, self._width = first.program, settings.width
        self._groups = 1 if shared else settings.width
        own = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in first.own]
        data = [
            jax.ShapeDtypeStruct(x.shape, x.dtype)
            for x in shared_data(settings.job, settings.stacked, key)
        ]
        step = functools.partial(self._program.apply, "step")
        self.kernel = Kernel(
            machine, self._program.draw, step, own, data, self._width // self._groups
        )
        self._layout = self.kernel.layout
        self.capacity = max(_CALL_BYTES // (machine.lanes * num_bytes(first.own)), 1)
        self._started, self._kept_up = jax.jit(self._start), jax.jit(self._upkeep)
        self._read = jax.jit(self._look)

    def start(
        self, settings: Settings, key: jax.Array, tiles: np.ndarray, num_steps: int
    ) -> tuple[Arrays, list[int]]:
        """The buffers of these tiles, and the periods of their upkeep."""
        slots = np.zeros(self.capacity, np.uint32)
        slots[: len(tiles)] = tiles
        buffers, periods = self._started(settings, key, slots, len(tiles), num_steps)
        periods = np.unique([np.asarray(rows)[: len(tiles)] for rows in periods])
        # Nothing else holds these arrays, so the kernel may write into them.
        return list(map(np.asarray, buffers)), periods.tolist()

    def stepper(self, buffers: Arrays, data: Arrays, count: int) -> Callable[[int, int], None]:
        return self.kernel.on(buffers, data, count * self._groups)

    def upkeep(self, buffers: Arrays, data: Arrays, count: int) -> Arrays:
        return list(map(np.asarray, self._kept_up(buffers, data, count)))

    def read(self, buffers: Arrays, data: Arrays, count: int) -> Outcome:
        outcome = self._read(buffers, data, count)
        return jax.tree.map(lambda rows: np.asarray(rows)[:count].swapaxes(1, 2), outcome)

    def _start(
        self, settings: Settings, key: jax.Array, tiles: jax.Array, count: int, num_steps: int
    ) -> PyTree:
        def one(seed: jax.Array) -> PyTree:
            first = first_of_settings(settings, key, seed, num_steps, self._program.traced)
            return first.own, first.periods

        def tile(number: jax.Array) -> PyTree:
            lanes = self._layout.lanes
            own, periods = jax.vmap(one)(number * lanes + jnp.arange(lanes, dtype=np.uint32))
            return jax.vmap(self._layout.pack, in_axes=1)(own), periods

        return _each(tile, count, tiles)

    def _upkeep(self, buffers: Arrays, data: Arrays, count: int) -> Arrays:
        upkeep = jax.vmap(lambda own: self._program.apply("upkeep", own, data))
        return self._each_tile(lambda own: self._layout.pack(upkeep(own)), buffers, count)

    def _look(self, buffers: Arrays, data: Arrays, count: int) -> Outcome:
        return self._each_tile(jax.vmap(lambda own: self._program.read(own, data)), buffers, count)

    def _each_tile(
        self, function: Callable[[Arrays], PyTree], buffers: Arrays, count: int
    ) -> PyTree:
        flat = [buffer.reshape(-1, *buffer.shape[2:]) for buffer in buffers]
        rows = _each(lambda tile: function(self._layout.unpack(tile)), count * self._width, flat)
        return jax.tree.map(lambda x: x.reshape(self.capacity, self._width, *x.shape[1:]), rows)


def _suits_vmap(jaxpr: Any) -> bool:
    """Under `vmap` every run takes every branch, in which a loop might then never end."""
    for equation in equations(jaxpr):
        inside = (
            e for branch in equation.params.get("branches", ()) for e in equations(branch.jaxpr)
        )
        if "callback" in equation.primitive.name or any(
            e.primitive.name == "while" for e in inside
        ):
            return False
    return True


def _each(function: Callable[[PyTree], PyTree], count: Any, rows: PyTree) -> PyTree:
    """`lax.map` over the first `count` rows. The other results are zero."""
    length = len(jax.tree.leaves(rows)[0])

    @functools.partial(jax.jit, inline=True)  # so that it is traced only once
    def of_row(number: jax.Array) -> PyTree:
        return function(jax.tree.map(lambda leaf: take(leaf, number), rows))

    def one(number: jax.Array, results: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, new: put(leaf, number, new), results, of_row(number))

    shapes = of_row.eval_shape(jnp.zeros((), int))
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.zeros((), int), count, one, blank)


def _once(known: dict[Any, Any], name: Any, attempt: Callable[[], Any]) -> Any:
    """What `attempt` gave the first time. If that failed, the lanes decline from then on."""
    with _COMPILING:
        try:
            if name not in known:
                known[name] = attempt()
        except UnsupportedError as declined:
            known[name] = str(declined)
        except RecursionError:
            known[name] = "a step has too many operations"
        except Exception as fault:  # If it is the method's own, XLA will meet it too, and raise it.
            known[name] = f"the lanes failed with {fault!r}"
            warnings.warn(f"XLA runs this study, more slowly, since {known[name]}.", stacklevel=2)
    if isinstance(known[name], str):
        raise UnsupportedError(known[name])
    return known[name]
