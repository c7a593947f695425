"""One trajectory."""

import bisect
import functools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, num_bytes
from sbmd_jax._base.checks import as_count, as_key
from sbmd_jax._base.jax_compat import is_transformed
from sbmd_jax._base.progress import progress_bar
from sbmd_jax._base.xla import Hinted
from sbmd_jax.engine import loop
from sbmd_jax.engine.adapter import Adapter, Algorithm, stepper_of
from sbmd_jax.engine.batches import Stream, is_stream, stacked
from sbmd_jax.engine.loop import Segment, Stops
from sbmd_jax.engine.metrics import Metrics, Trace, TraceAt, trace_steps
from sbmd_jax.engine.packing import Packing
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.rows import require_rows
from sbmd_jax.kernel.status import EXHAUSTED, OK, Status
from sbmd_jax.kernel.stepper import BaseMethod, Stepper

#: Control returns to Python about this often, for the progress bar and for Ctrl-C.
_SEGMENT_SECONDS = 0.2
_TRACE_BYTES = 2**22


class _Fields(NamedTuple):
    x: PyTree
    state: PyTree
    status: Status
    trace: PyTree


class Result(_Fields):
    """What `run` returns.

    Attributes:
        x: The method's output.
        state: Its last state.
        status: How the run ended.
        trace: The recorded values, stacked along a first axis, or None. A run that fails stops
            soon after, and its trace is then short.
        trace_steps: The steps that they were recorded after. Unlike the other four it is no part
            of the tuple, so it is None in a result that has left `jit` or `vmap`.
    """

    trace_steps: np.ndarray | None = None


def _result(
    x: PyTree, state: PyTree, code: jax.Array, trace: PyTree, steps: Sequence[int]
) -> Result:
    result = Result(x, state, Status(code), trace)
    if leaves := jax.tree.leaves(trace):
        result.trace_steps = np.asarray(steps[: len(leaves[0])])
    return result


def run(
    method: Algorithm,
    key: jax.Array,
    num_steps: int,
    *,
    x0: PyTree = None,
    batches: PyTree = None,
    trace: Trace | None = None,
    trace_every: int = 1,
    trace_at: TraceAt | None = None,
    progress: bool | None = None,
) -> Result:
    """Run a method for `num_steps` steps, in memory that does not grow with their number.

    It also works inside `jit`, `vmap` and `grad`. Outside them it is faster, compiles once for all
    horizons, and stops soon after a run has failed.

    Args:
        method: A method, or any object with the method interface.
        key: The source of all the run's randomness.
        num_steps: The horizon.
        x0: The start; by default the minimiser of the mirror map.
        batches: Batches to use in place of the problem's `sample`: a pytree of arrays with a row
            for each step, or an iterator. If the iterator ends early, so does the run.
        trace: A function of the state to record, such as `method.error`, or a dict that names
            several. A function of two arguments gets the method first.
        trace_every: The number of steps between records.
        trace_at: In place of `trace_every`, the steps to record after, or how many log-spaced ones.
            Without `trace` it records `{"error": ...}`. It rules out reverse-mode differentiation.
        progress: Whether to show a progress bar. By default it appears after two seconds.

    Examples:
        >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=3, block_size=2)
        >>> problem = sbmd.Problem(blocks, loss=lambda x, batch: jnp.abs(x - 0.5).sum())
        >>> method = sbmd.nonsmooth(problem, stepsize=0.002)
        >>> result = sbmd.run(method, jax.random.key(0), 100_000)
        >>> result.status, bool(jnp.abs(result.x - 0.5).max() < 0.01)
        (Status('ok'), True)
    """
    stepper, key = stepper_of(method), as_key(key)
    num_steps, x0 = stepper.checked(num_steps, x0)
    steps = _steps_to_record(trace, trace_every, trace_at, num_steps)
    if trace is None and trace_at is not None:
        trace = {"error": _error_of}
    check = functools.partial(_require_rows, stepper.method)
    stream = Stream(batches, check) if is_stream(batches) else None
    if stream is not None:
        if is_transformed():
            raise TypeError("An iterator of batches cannot be traced. Stack them into arrays.")
        stepper = stepper.given(stream.peek())
    elif batches is not None:
        batches = stacked(batches, num_steps, check)
        stepper = stepper.given(jax.tree.map(lambda rows: rows[0], batches))
    metrics = None
    if trace is not None:
        metrics = Metrics.of(trace, stepper, _start.eval_shape(stepper, key, num_steps, x0))
    if is_transformed():
        return _run_traced(stepper, key, Segment(0, num_steps, batches), x0, metrics, steps)

    packing = Packing.of(stepper, x0) if metrics is None and isinstance(stepper, Method) else None
    if packing is not None:
        stepper, x0 = packing.method, packing.pack(x0)
    state = _start(stepper, key, num_steps, x0)
    recorder = None if metrics is None else _Recorder(stepper, state, metrics, steps)
    take_steps = _segment if recorder is None else recorder.segment
    done, length, exhausted = 0, 4096, False
    with progress_bar(num_steps, "step", progress) as bar:
        while done < num_steps:
            count, offset = min(length, num_steps - done), 0
            if recorder is not None:
                count = recorder.room(done, count)
            if stream is not None:
                batches, count = stream.read(count)
                offset = done
                if exhausted := count == 0:
                    break
            began = time.perf_counter()
            segment = Segment(first=done, count=count, batches=batches, offset=offset)
            state, failed = take_steps(stepper, state, key, segment)
            done += count
            if failed:
                break
            bar.update(count)
            pace = count / (time.perf_counter() - began)
            length = int(np.clip(pace * _SEGMENT_SECONDS, 16, 64 * length))
    x, code, weighted = _finish(stepper, state, exhausted)
    if not weighted and int(code) == OK:
        loop.warn_of_no_weight(num_steps)
    if packing is not None:
        x, state = packing.unpack(x), packing.unpack_state(state)
    records = None if recorder is None else recorder.result()
    return _result(x, state, code, records, steps)


def _steps_to_record(
    trace: Trace | None, trace_every: int, trace_at: TraceAt | None, num_steps: int
) -> Sequence[int]:
    every = as_count("trace_every", trace_every)
    if trace_at is not None:
        if every != 1:
            raise ValueError("trace_at replaces trace_every, so give only one of them.")
        return trace_steps(trace_at, num_steps).tolist()
    if trace is not None and every > num_steps:
        raise ValueError(f"trace_every = {every} exceeds num_steps, so nothing would be recorded.")
    return range(every, num_steps + 1, every)


def _require_rows(method: Algorithm, batches: PyTree, steps: int) -> None:
    if isinstance(method, BaseMethod):
        require_rows(method, "batches", batches, steps)


def _error_of(method: Algorithm, state: PyTree) -> jax.Array:
    return Adapter(method).error_at(state, method.output(state))


def _has_failed(stepper: Stepper, state: PyTree) -> Any:
    """Whether going on is known to be pointless. Only a `Method` can tell that cheaply."""
    return isinstance(stepper, Method) and state.code != OK


@jax.jit
def _start(stepper: Stepper, key: jax.Array, num_steps: int, x0: PyTree) -> PyTree:
    # Without weak types the state keeps its types from the first segment to the second.
    state = loop.start(stepper, key, num_steps, x0)
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.asarray(leaf).dtype), state)


def _plain_segment(
    stepper: Stepper, state: PyTree, key: jax.Array, segment: Segment, *, fuse: bool
) -> tuple[PyTree, jax.Array]:
    state = stepper.commit(loop.advance(stepper, state, key, segment, fuse=fuse))
    return state, _has_failed(stepper, state)


def _recorded_segment(
    stepper: Stepper,
    state: PyTree,
    key: jax.Array,
    segment: Segment,
    metrics: Metrics,
    steps: jax.Array,
    *,
    fuse: bool,
) -> tuple[PyTree, jax.Array, PyTree]:
    stops = Stops(steps, lambda state: metrics(stepper, state))
    state, records = loop.advance_recording(stepper, state, key, segment, stops, fuse=fuse)
    return state, _has_failed(stepper, state), records


_segment = Hinted(_plain_segment, donate_argnums=1)
_recording = Hinted(_recorded_segment, donate_argnums=1)


class _Recorder:
    """Collects a trace on the host, a buffer of records at a time."""

    def __init__(
        self, stepper: Stepper, state: PyTree, metrics: Metrics, steps: Sequence[int]
    ) -> None:
        shapes = jax.eval_shape(Metrics.__call__, metrics, stepper, state)
        self._rows = int(np.clip(_TRACE_BYTES // max(num_bytes(shapes), 1), 1, 4096))
        self._metrics, self._steps = metrics, steps
        self._pieces = [jax.tree.map(lambda s: np.zeros((0, *s.shape), s.dtype), shapes)]

    def _coming(self, done: int) -> Sequence[int]:
        first = bisect.bisect_right(self._steps, done)
        return self._steps[first : first + self._rows]

    def room(self, done: int, count: int) -> int:
        """How many of the next `count` steps one buffer has room for."""
        coming = self._coming(done)
        return min(count, coming[-1] - done) if len(coming) == self._rows else count

    def segment(
        self, stepper: Stepper, state: PyTree, key: jax.Array, segment: Segment
    ) -> tuple[PyTree, jax.Array]:
        coming, end = self._coming(int(segment.first)), int(segment.first + segment.count)
        steps = np.full(self._rows, end + 1)
        steps[: len(coming)] = coming
        state, failed, records = _recording(stepper, state, key, segment, self._metrics, steps)
        reached = bisect.bisect_right(coming, end)
        self._pieces.append(jax.tree.map(lambda rows: np.asarray(rows)[:reached].copy(), records))
        return state, failed

    def result(self) -> PyTree:
        return jax.tree.map(lambda *rows: jnp.asarray(np.concatenate(rows)), *self._pieces)


@jax.jit
def _finish(stepper: Stepper, state: PyTree, exhausted: bool) -> tuple[PyTree, jax.Array, Any]:
    x, code = stepper.read(state)
    return x, jnp.where((code == OK) & exhausted, EXHAUSTED, code), stepper.is_weighted(state)


def _run_traced(
    stepper: Stepper,
    key: jax.Array,
    segment: Segment,
    x0: PyTree,
    metrics: Metrics | None,
    steps: Sequence[int],
) -> Result:
    """The same run as one program: where it can, as scans, which reverse mode needs."""
    num_steps = int(segment.count)
    state, records, done = loop.start(stepper, key, num_steps, x0), None, 0
    if metrics is not None and isinstance(steps, range):

        def stretch(state: PyTree, begin: jax.Array) -> tuple[PyTree, PyTree]:
            part = segment._replace(first=begin, count=steps.step)
            state = stepper.commit(loop.advance(stepper, state, key, part))
            return state, metrics(stepper, state)

        done = steps[-1]
        state, records = lax.scan(stretch, state, jnp.arange(0, done, steps.step))
    elif metrics is not None:
        stops = Stops(jnp.asarray(steps), lambda state: metrics(stepper, state))
        state, records = loop.advance_recording(stepper, state, key, segment, stops)
        done = num_steps
    rest = segment._replace(first=done, count=num_steps - done)
    state = stepper.commit(loop.advance(stepper, state, key, rest))
    x, code = stepper.read(state)
    return _result(x, state, code, records, steps)
