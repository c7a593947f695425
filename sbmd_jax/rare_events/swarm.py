"""The states of many runs, kept on the devices and moved by all cores. Only scores come back."""

import collections
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.machine import num_cores
from sbmd_jax.engine.cores import in_threads
from sbmd_jax.engine.job import Job
from sbmd_jax.kernel.status import OK
from sbmd_jax.rare_events import lanes, programs, readings
from sbmd_jax.rare_events.forecast import ITERATE, Forecast, Signs
from sbmd_jax.rare_events.programs import Particle
from sbmd_jax.rare_events.widening import Widener, WideSteps, no_wide_steps

#: With about this many particles a call spends its time on their steps.
_TILE = 4096
#: The steps of one replicate from which the SIMD lanes repay their compilation.
_LANE_STEPS = 2**19
#: The entries of iterates that the trials of the rows may compute, and the limits on their number.
_ROW_WORK, _FEWEST_TRIALS, _MOST_TRIALS = 2**29, 4, 128


class Setup(NamedTuple):
    """What all the runs of a search share.

    Attributes:
        job: The method and the start.
        num_steps: The horizon.
        size: The number of particles in a replicate.
        widener: The wide law of the method's sampler.
        all_widened: Whether that reaches all the noise of a step, small integers aside.
        batch: The shapes of a batch.
        devices: The devices to use.
        vectorize: Whether particles run side by side under `vmap`, many replicates in one call.
        may_use_lanes: Whether they may run in SIMD lanes instead.
        on_progress: Is told of the steps taken, counted in runs, by several threads.
    """

    job: Job
    num_steps: int
    size: int
    widener: Widener
    all_widened: bool
    batch: PyTree
    devices: Sequence[Any]
    vectorize: bool
    may_use_lanes: bool
    on_progress: Callable[[float], None]

    @property
    def group(self) -> int:
        """The replicates in a tile on a CPU. Small ones share a call, and its overhead."""
        return next((count for count in (4, 2) if count * self.size <= _TILE), 1)


class Swarm:
    """Replicates x particles of runs at one step. A tile is the replicates that share a call."""

    def __init__(self, setup: Setup, rng: np.random.Generator, num_replicates: int) -> None:
        self.shape = (num_replicates, setup.size)
        self.steps = 0
        self._setup, devices = setup, setup.devices
        num_tiles = num_replicates // setup.group
        if setup.vectorize:
            num_tiles = max(n for n in range(1, len(devices) + 1) if num_replicates % n == 0)
        self._tiles = (num_tiles, num_replicates * setup.size // num_tiles)

        copies = [jax.device_put((setup.job, setup.widener), device) for device in devices]
        self._inputs, self._particles = [], []
        for tile in range(num_tiles):
            device, (job, widener) = devices[tile % len(devices)], copies[tile % len(devices)]
            seeds = jax.device_put(programs.fresh_words(rng, self._tiles[1]), device)
            streams = jax.device_put(programs.fresh_words(rng, self._tiles[1], 2), device)
            particles = programs.start(job, seeds, setup.num_steps)
            self._inputs.append((job, widener, streams))
            self._particles.append(jax.device_put(particles, device))
        self._program, self._chunk_size = self._choose_program()
        self._compiled: set[str] = set()

    def _choose_program(self) -> tuple[Callable[..., Any], int]:
        """What moves a tile, and the most steps in a call of it."""
        setup = self._setup
        if setup.may_use_lanes and setup.size * setup.num_steps >= _LANE_STEPS:
            in_lanes = lanes.lanes_for(*self._inputs[0], self._particles[0], setup.num_steps // 80)
            if in_lanes is not None:
                return in_lanes.on(*self._inputs[0][:2]), lanes.CHUNK
        program = programs.advance.plain if setup.vectorize else programs.advance
        return program, programs.chunk_size(setup.batch)

    def advance(
        self, end: int, parents: np.ndarray | None = None, wide: WideSteps | None = None
    ) -> np.ndarray:
        """Go on to step `end`, and return the mean of each particle's density ratios.

        Args:
            end: The number of steps taken afterwards.
            parents: For each particle, the one of its replicate whose state it starts from.
            wide: The wide steps, if there are any.
        """
        tiles, in_place = self._tiles, np.arange(self._tiles[1])
        places = np.broadcast_to(in_place, tiles) if parents is None else self._places(parents)
        columns = [column.reshape(tiles) for column in wide or no_wide_steps(self.shape)]
        ratios = np.zeros(tiles)

        def move(tile: int, first: int) -> None:
            chunk = programs.Chunk(
                first=first,
                count=min(self._chunk_size, end - first),
                parents=places[tile] if first == self.steps else in_place,
                wide=WideSteps(*(column[tile] for column in columns)),
            )
            moved, sums = self._program(*self._inputs[tile], self._particles[tile], chunk)
            self._particles[tile] = moved
            ratios[tile] += np.asarray(sums)
            self._setup.on_progress(tiles[1] * chunk.count / self._setup.num_steps)

        self._share_out(move, range(self.steps, end, self._chunk_size))
        count, self.steps = end - self.steps, end
        return ratios.reshape(self.shape) / count

    def keep(self, chosen: np.ndarray) -> None:
        """Drop all particles but these of each replicate. The swarm cannot advance afterwards."""
        for tile, places in enumerate(self._places(chosen)):
            self._particles[tile] = _taken(self._particles[tile], places)
        self.shape = chosen.shape

    def _places(self, chosen: np.ndarray) -> np.ndarray:
        """From places in replicates to places in tiles."""
        replicates, size = self.shape
        first = size * np.arange(replicates)[:, None] % self._tiles[1]
        return (first + chosen).reshape(self._tiles[0], -1)

    def trial_step(self, rng: np.random.Generator) -> np.ndarray:
        """How far each of the first tile's particles would move from the first one's state.

        The swarm stays as it is, and each call has other draws.
        """
        (job, widener, own), size = self._inputs[0], self._tiles[1]
        chunk = programs.Chunk(self.steps, 1, np.zeros(size, int), no_wide_steps((size,)))
        particles = self._particles[0]
        streams = jax.device_put(programs.fresh_words(rng, size, 2), own.sharding)
        moved, _ = self._program(job, widener, streams, particles, chunk)
        before, after = (np.asarray(readings.observe(job, p)[0]) for p in (particles, moved))
        return np.abs(after[:, ITERATE] - before[0, ITERATE]).max(axis=1).astype(float)

    def influences(self, num_parameters: int) -> np.ndarray:
        """The most that each row changes a step, in trials from several states and blocks."""
        job, widener, streams = self._inputs[0]
        inputs = (job, widener, self._particles[0], streams, self.steps)
        # A row may matter to one block alone, so the trials take the blocks in turn.
        _, kinds = np.unique(readings.step_draws(*inputs), axis=0, return_inverse=True)
        seen: dict[int, Any] = collections.defaultdict(itertools.count)
        turns = [next(seen[kind]) for kind in kinds.ravel().tolist()]
        affordable = _ROW_WORK // (widener.rows.size * max(num_parameters, 16))
        count = np.clip(affordable, _FEWEST_TRIALS, _MOST_TRIALS)
        found = np.zeros(widener.rows.size)
        for place in np.argsort(turns, kind="stable")[:count].tolist():
            found = np.maximum(found, readings.influences(*inputs, place))
        return np.where(np.isnan(found), np.inf, found)

    def observe(self) -> list[np.ndarray]:
        """What `readings.observe` sees, for all the particles in a row."""
        return self._read(readings.observe)

    def signs(self, judge: Job, forecast: Forecast, by_problem: bool) -> Signs:
        """What `readings.judge` says of each particle, with the errors of the job `judge`."""
        is_own = judge is self._setup.job

        def signs(job: Job, particles: Particle) -> Signs:
            return readings.judge(job if is_own else judge, particles, forecast, by_problem)

        return Signs(*(column.astype(float).reshape(self.shape) for column in self._read(signs)))

    def outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """The errors, infinite for a run that failed, and the status codes."""
        errors, codes = (column.reshape(self.shape) for column in self._read(readings.conclude))
        return np.where(codes == OK, errors.astype(float), np.inf), codes

    def _read(self, program: Callable[[Job, Particle], Any]) -> list[np.ndarray]:
        results: list[Any] = [None] * len(self._particles)

        def read(tile: int, _: int) -> None:
            columns = program(self._inputs[tile][0], self._particles[tile])
            results[tile] = list(map(np.asarray, columns))

        self._share_out(read, range(1), program.__name__)
        return [np.concatenate(column) for column in zip(*results, strict=True)]

    def _share_out(self, task: Callable[[int, int], None], parts: range, name: str = "") -> None:
        """Call `task(tile, part)` for each tile's parts in order, on all cores."""
        tiles = iter(range(len(self._particles)))

        def worker() -> Callable[[], bool]:
            # A worker returns after each part, so that Ctrl-C can stop it there.
            work = ((tile, part) for tile in tiles for part in parts)

            def call() -> bool:
                if (item := next(work, None)) is not None:
                    task(*item)
                return item is not None

            return call

        count = min(max(num_cores(), len(self._setup.devices)), len(self._particles))
        workers = [worker() for _ in range(count)]
        if name not in self._compiled:  # Or else every thread would compile the same program.
            self._compiled.add(name)
            workers[0]()
        in_threads(workers)


@jax.jit
def _taken(particles: Particle, places: jax.Array) -> Particle:
    return jax.tree.map(lambda leaf: leaf[places], particles)
