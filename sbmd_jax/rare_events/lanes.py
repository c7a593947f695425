"""`programs.advance` with one particle in each SIMD lane of a CPU.

The lanes take the same `draw` and `step`, and are checked against XLA before their first use. XLA
copies the parents into the lanes' buffers, and the results back.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, num_bytes
from sbmd_jax.engine.flat import plain_arrays
from sbmd_jax.engine.job import Job
from sbmd_jax.engine.simd.code import UnsupportedError
from sbmd_jax.engine.simd.kernel import Arrays, Kernel
from sbmd_jax.engine.simd.machine import Machine
from sbmd_jax.rare_events import programs
from sbmd_jax.rare_events.programs import Chunk, Particle
from sbmd_jax.rare_events.widening import Widener, WideSteps, no_wide_steps

#: The most steps in one call, after which Ctrl-C is heard.
CHUNK = 1040
#: Every processor's number of lanes divides this.
WIDTH = 16
#: The states of all lanes share one cache, so each may have this many bytes.
_MOST_BYTES = 2**18
#: Beyond a few bytes, a stretch must have a step for so many, to repay the copies of its state.
_FEW_BYTES, _BYTES_PER_STEP = 1024, 64
_CHECKED_STEPS = 16


class _Lane(NamedTuple):
    """All that one lane holds."""

    particle: Particle
    streams: jax.Array
    wide: WideSteps
    ratio: jax.Array


def _lanes(streams: jax.Array, particles: Particle, chunk: Chunk) -> _Lane:
    particles = jax.tree.map(lambda leaf: leaf[chunk.parents], particles)
    wide = jax.tree.map(jnp.asarray, chunk.wide)
    return _Lane(particles, streams, wide, jnp.zeros(len(streams)))


class Lanes:
    """The compiled steps of tiles that have the shapes of these particles."""

    def __init__(
        self, machine: Machine, job: Job, widener: Widener, streams: jax.Array, particles: Particle
    ) -> None:
        count = len(streams)
        chunk = Chunk(0, 0, np.arange(count), no_wide_steps((count,)))
        self._groups = count // machine.lanes

        def arrays(shared: PyTree, *tile: Any) -> tuple[Arrays, Arrays]:
            own, self._as_lane = plain_arrays(jax.tree.map(lambda x: x[0], _lanes(*tile)))
            data, self._as_shared = plain_arrays(shared)
            return own, data

        own, data = jax.eval_shape(arrays, (job, widener), streams, particles, chunk)
        self._kernel = Kernel(machine, self._draw, self._step, own, data)
        self._pack = jax.jit(self._packed)
        # The job, even if unused, ties the results to its device, as the first particles were.
        self._unpack = jax.jit(self._unpacked, keep_unused=True)

        buffers = list(map(np.asarray, self._pack(streams, particles, chunk)))
        if not self._kernel.agrees(buffers, plain_arrays((job, widener))[0], _CHECKED_STEPS):
            raise ArithmeticError("a step differed from XLA's by more than rounding")

    def on(self, job: Job, widener: Widener) -> Callable[..., tuple[Particle, jax.Array]]:
        """A function that is called as `programs.advance` is, with copies of these two."""
        data = list(map(np.asarray, plain_arrays((job, widener))[0]))

        def advance(
            job: Job, _: Widener, streams: jax.Array, particles: Particle, chunk: Chunk
        ) -> Any:
            # Nothing else holds these arrays, so the kernel may write into them.
            buffers = list(map(np.asarray, self._pack(streams, particles, chunk)))
            self._kernel.on(buffers, data, self._groups)(chunk.first, chunk.count)
            return self._unpack(job, buffers, chunk.count)

        return advance

    def _draw(self, own: Arrays, data: Arrays, k: jax.Array) -> Arrays:
        lane, (job, widener) = self._as_lane(own), self._as_shared(data)
        inputs = programs.draw(job, widener, lane.particle, lane.streams, lane.wide, k)
        arrays, self._as_inputs = plain_arrays(inputs)
        return arrays

    def _step(self, own: Arrays, data: Arrays, drawn: Arrays) -> Arrays:
        lane, (job, _) = self._as_lane(own), self._as_shared(data)
        inputs, ratio = self._as_inputs(drawn)
        stepper, _ = lane.particle.instance(job)
        # The state is committed, as the lanes keep it.
        state = stepper.commit(stepper.propose(stepper.refreshed(lane.particle.state), *inputs))
        particle = lane.particle._replace(state=state)
        return plain_arrays(lane._replace(particle=particle, ratio=lane.ratio + ratio))[0]

    def _packed(self, streams: jax.Array, particles: Particle, chunk: Chunk) -> Arrays:
        layout, arrays = self._kernel.layout, plain_arrays(_lanes(streams, particles, chunk))[0]
        grouped = [x.reshape(self._groups, layout.lanes, *x.shape[1:]) for x in arrays]
        return jax.vmap(layout.pack)(grouped)

    def _unpacked(self, job: Job, buffers: Arrays, count: int) -> tuple[Particle, jax.Array]:
        layout = self._kernel.layout
        grouped = jax.vmap(layout.unpack)(buffers)
        arrays = [x.reshape(self._groups * layout.lanes, *x.shape[2:]) for x in grouped]
        lanes = self._as_lane(arrays)
        return programs.settled(job, lanes.particle, count), lanes.ratio


@jax.tree_util.register_static
class _KnownLanes:
    def __init__(self) -> None:
        self.by_machine: dict[Machine, Lanes | None] = {}


@jax.jit
def _known(*arguments: PyTree) -> _KnownLanes:
    """JAX keeps this result for as long as it would keep a program of these arguments."""
    return _KnownLanes()


def lanes_for(
    job: Job, widener: Widener, streams: jax.Array, particles: Particle, stretch: int
) -> Lanes | None:
    """The lanes for a tile that takes `stretch` steps at a time; None if XLA should take them."""
    state_bytes = num_bytes(particles) // len(streams)
    if state_bytes > min(_FEW_BYTES + _BYTES_PER_STEP * stretch, _MOST_BYTES):
        return None
    try:
        machine = Machine.here()
    except UnsupportedError:
        return None
    known = _known.eval_shape(job, widener, streams, particles).by_machine
    if machine not in known:
        try:
            known[machine] = Lanes(machine, job, widener, streams, particles)
        except (UnsupportedError, RecursionError):
            known[machine] = None
        except Exception as fault:  # If it is the method's own, XLA will meet it too, and raise it.
            known[machine] = None
            message = f"XLA runs this search, more slowly, since the lanes failed with {fault!r}."
            warnings.warn(message, stacklevel=2)
    return known[machine]
