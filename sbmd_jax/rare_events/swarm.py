"""The states of many runs, kept on the devices and moved by all cores. Only scores come back."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax.engine.cores import in_threads, num_cores
from sbmd_jax.kernel.status import OK
from sbmd_jax.kernel.stepper import Stepper
from sbmd_jax.rare_events import programs
from sbmd_jax.rare_events.forecast import ITERATE, Forecast
from sbmd_jax.rare_events.widening import Widener, WideSteps, no_wide_steps

#: With about this many particles a call spends its time on their steps.
_TILE = 2048


class Particles(NamedTuple):
    """What all the runs of a search share.

    Attributes:
        stepper: The method.
        x0: The start, checked.
        num_steps: The horizon.
        size: The number of particles in a replicate.
        widener: The wide law of the method's sampler.
        all_widened: Whether that reaches all the noise of a step, integers aside.
        devices: The devices to use.
        vectorize: Whether particles run side by side under `vmap`, many replicates in one call.
        on_progress: Is told of the steps taken, counted in runs, by several threads.
    """

    stepper: Stepper
    x0: PyTree
    num_steps: int
    size: int
    widener: Widener
    all_widened: bool
    devices: Sequence[Any]
    vectorize: bool
    on_progress: Callable[[float], None]

    @property
    def group(self) -> int:
        """The replicates in a tile on a CPU. Small ones share a call, and its overhead."""
        return next((count for count in (4, 2) if count * self.size <= _TILE), 1)


class Swarm:
    """Replicates x particles of runs at one step. A tile is the replicates that share a call."""

    def __init__(self, job: Particles, key: jax.Array, num_replicates: int) -> None:
        self.shape = (num_replicates, job.size)
        self.steps = 0
        self._job = job
        self._program = programs.advance.plain if job.vectorize else programs.advance
        num_tiles = num_replicates // job.group
        if job.vectorize:
            num_tiles = max(n for n in range(1, len(job.devices) + 1) if num_replicates % n == 0)
        self._tiles = (num_tiles, num_replicates * job.size // num_tiles)
        self._chunk_size = programs.chunk_size(jax.eval_shape(job.stepper.sample, key))

        copies = [jax.device_put((job.stepper, job.widener, job.x0), d) for d in job.devices]
        self._inputs, self._states = [], []
        for tile, keys in enumerate(jax.random.split(key, (num_tiles, 2))):
            device = job.devices[tile % len(copies)]
            stepper, widener, x0 = copies[tile % len(copies)]
            start_key, step_key = jax.device_put(keys, device)
            states = programs.start(stepper, start_key, job.num_steps, x0, self._tiles[1])
            self._inputs.append((stepper, widener, step_key))
            self._states.append(jax.device_put(states, device))
        self._compiled: set[str] = set()

    def advance(
        self, end: int, parents: np.ndarray | None = None, wide: WideSteps | None = None
    ) -> np.ndarray:
        """Go on to step `end`, and return each particle's mean of `Widener.density_ratio`.

        Args:
            end: The number of steps taken afterwards.
            parents: For each particle, the one of its replicate whose state it starts from.
            wide: The wide steps, if there are any.
        """
        tiles, (replicates, size) = self._tiles, self.shape
        in_place = np.arange(tiles[1])
        places = np.broadcast_to(in_place, tiles)
        if parents is not None:
            places = (parents + size * np.arange(replicates)[:, None]).reshape(tiles) % tiles[1]
        columns = [column.reshape(tiles) for column in wide or no_wide_steps(self.shape)]
        ratios = np.zeros(tiles)

        def move(tile: int, first: int) -> None:
            chunk = programs.Chunk(
                first=first,
                count=min(self._chunk_size, end - first),
                parents=places[tile] if first == self.steps else in_place,
                wide=WideSteps(*(column[tile] for column in columns)),
            )
            self._states[tile], sums = self._program(*self._inputs[tile], self._states[tile], chunk)
            ratios[tile] += np.asarray(sums)
            self._job.on_progress(tiles[1] * chunk.count / self._job.num_steps)

        self._share_out(move, range(self.steps, end, self._chunk_size))
        count, self.steps = end - self.steps, end
        return ratios.reshape(self.shape) / count

    def trial_step(self, number: int) -> np.ndarray:
        """How far each of the first tile's particles would move from the first one's state.

        The swarm stays as it is, and each `number` gives other draws.
        """
        stepper, widener, key = self._inputs[0]
        size = self._tiles[1]
        wide = WideSteps(*(column[0] for column in no_wide_steps((1, size))))
        chunk = programs.Chunk(self.steps, 1, np.zeros(size, int), wide)
        key = jax.random.fold_in(key, number)
        moved, _ = self._program(stepper, widener, key, self._states[0], chunk)
        before, after = (np.asarray(programs.observe(stepper, s)) for s in (self._states[0], moved))
        return np.abs(after[:, ITERATE] - before[0, ITERATE]).max(axis=1).astype(float)

    def features(self) -> np.ndarray:
        """What `programs.observe` sees, for all the particles in one array."""
        return np.concatenate(self._map(programs.observe))

    def scores(self, forecast: Forecast, by_problem: bool) -> tuple[np.ndarray, np.ndarray]:
        """What `programs.judge` says of each particle, with infinity in place of NaN."""

        def judge(stepper: Stepper, states: PyTree) -> tuple[jax.Array, jax.Array]:
            return programs.judge(stepper, states, forecast, by_problem)

        errors, distances = (np.where(np.isnan(x), np.inf, x) for x in self._pair(judge))
        return errors, distances

    def outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """The errors, infinite for a run that failed, and the status codes."""
        errors, codes = self._pair(programs.conclude)
        return np.where(codes == OK, errors.astype(float), np.inf), codes

    def _pair(self, program: Callable[[Stepper, PyTree], Any]) -> list[np.ndarray]:
        columns = zip(*self._map(program), strict=True)
        return [np.concatenate(column).reshape(self.shape) for column in columns]

    def _map(self, program: Callable[[Stepper, PyTree], Any]) -> list[Any]:
        results: list[Any] = [None] * len(self._states)

        def read(tile: int, _: int) -> None:
            results[tile] = jax.device_get(program(self._inputs[tile][0], self._states[tile]))

        self._share_out(read, range(1), program.__name__)
        return results

    def _share_out(self, task: Callable[[int, int], None], parts: range, name: str = "") -> None:
        """Call `task(tile, part)` for each tile's parts in order, on all cores."""
        tiles = iter(range(len(self._states)))

        def worker() -> Callable[[], bool]:
            # A worker returns after each part, so that Ctrl-C can stop it there.
            work = ((tile, part) for tile in tiles for part in parts)

            def call() -> bool:
                if (item := next(work, None)) is not None:
                    task(*item)
                return item is not None

            return call

        count = min(max(num_cores(), len(self._job.devices)), len(self._states))
        workers = [worker() for _ in range(count)]
        if name not in self._compiled:  # Or else every thread would compile the same program.
            self._compiled.add(name)
            workers[0]()
        in_threads(workers)
