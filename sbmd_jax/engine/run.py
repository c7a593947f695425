"""One trajectory."""

import bisect
import functools
import time
from collections.abc import Callable, Sequence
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
from sbmd_jax.engine.result import Result, result_of
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.rows import require_rows
from sbmd_jax.kernel.status import EXHAUSTED, OK
from sbmd_jax.kernel.stepper import BaseMethod, Stepper

#: Control returns to Python about this often, for the progress bar and for Ctrl-C.
_SEGMENT_SECONDS = 0.2
_TRACE_BYTES = 2**22


class _Until(NamedTuple):
    """The arguments `until` and `until_every`."""

    test: Metrics
    every: int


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
    until: Callable[..., Any] | None = None,
    until_every: int = 1,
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
        until: A stopping criterion: a function of the state, or of the method and the state. The
            run ends after the first step at which it is true, with the status "ok", and
            `state.steps` says when. Step sizes are still those of the horizon `num_steps`, and an
            iterator of batches is read ahead. It rules out reverse-mode differentiation.
        until_every: The number of steps between tests, for a test that costs more than a step.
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
    metrics, stop, every = None, None, as_count("until_every", until_every)
    if trace is not None:
        metrics = Metrics.of(trace, stepper, _start.eval_shape(stepper, key, num_steps, x0))
    if until is not None:
        shapes = _start.eval_shape(stepper, key, num_steps, x0)
        stop = _Until(Metrics.of(until, stepper, shapes, "until"), every)
    if is_transformed():
        whole = Segment(0, num_steps, batches)
        if stop is not None:
            return _run_traced_until(stepper, key, whole, x0, metrics, steps, stop)
        return _run_traced(stepper, key, whole, x0, metrics, steps)

    watched = metrics is not None or stop is not None
    packing = Packing.of(stepper, x0) if not watched and isinstance(stepper, Method) else None
    if packing is not None:
        stepper, x0 = packing.method, packing.pack(x0)
    state = _start(stepper, key, num_steps, x0)
    recorder = _Recorder(stepper, state, metrics, steps, stop) if watched else None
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
            state, over = take_steps(stepper, state, key, segment)
            done += count
            if over:
                break
            bar.update(count)
            pace = count / (time.perf_counter() - began)
            length = int(np.clip(pace * _SEGMENT_SECONDS, 16, 64 * length))
    x, code, weighted = _finish(stepper, state, exhausted)
    if not weighted and int(code) == OK:
        loop.warn_of_no_weight((recorder and recorder.ended) or num_steps)
    if packing is not None:
        x, state = packing.unpack(x), packing.unpack_state(state)
    records = None if recorder is None else recorder.result()
    return result_of(x, state, code, records, steps)


def _steps_to_record(
    trace: Trace | None, trace_every: int, trace_at: TraceAt | None, num_steps: int
) -> Sequence[int]:
    every = as_count("trace_every", trace_every)
    if trace is None and trace_at is None:
        return ()
    if trace_at is not None:
        if every != 1:
            raise ValueError("trace_at replaces trace_every, so give only one of them.")
        return trace_steps(trace_at, num_steps).tolist()
    if every > num_steps:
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
    metrics: Metrics | None,
    steps: jax.Array,
    until: _Until | None,
    *,
    fuse: bool,
) -> tuple[PyTree, jax.Array, PyTree, Any]:
    """The state, whether it has failed, the records, and the step at which `until` held, or 0."""
    stops = Stops(steps, lambda state: metrics and metrics(stepper, state))
    if until is not None:
        stops = stops._replace(
            until=functools.partial(until.test.holds, stepper), every=until.every
        )
    state, records = loop.advance_recording(stepper, state, key, segment, stops, fuse=fuse)
    records, ended = (records, 0) if until is None else records
    return state, _has_failed(stepper, state), records, ended


_segment = Hinted(_plain_segment, donate_argnums=1)
_recording = Hinted(_recorded_segment, donate_argnums=1)


class _Recorder:
    """Collects a trace on the host, a buffer of records at a time, and notes when `until` held."""

    def __init__(
        self,
        stepper: Stepper,
        state: PyTree,
        metrics: Metrics | None,
        steps: Sequence[int],
        until: _Until | None,
    ) -> None:
        shapes = metrics and jax.eval_shape(Metrics.__call__, metrics, stepper, state)
        self._rows = int(np.clip(_TRACE_BYTES // max(num_bytes(shapes), 1), 1, 4096))
        self._metrics, self._steps, self._until = metrics, steps, until
        self.ended = 0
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
    ) -> tuple[PyTree, bool]:
        coming, end = self._coming(int(segment.first)), int(segment.first + segment.count)
        steps = np.full(self._rows, end + 1)
        steps[: len(coming)] = coming
        state, failed, records, ended = _recording(
            stepper, state, key, segment, self._metrics, steps, self._until
        )
        self.ended = int(ended)
        reached = bisect.bisect_right(coming, self.ended or end)
        self._pieces.append(jax.tree.map(lambda rows: np.asarray(rows)[:reached].copy(), records))
        return state, bool(failed or self.ended)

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
    return result_of(x, state, code, records, steps)


def _run_traced_until(
    stepper: Stepper,
    key: jax.Array,
    segment: Segment,
    x0: PyTree,
    metrics: Metrics | None,
    steps: Sequence[int],
    until: _Until,
) -> Result:
    """A program's shapes are fixed, so the records after the run's end are those of its end."""
    state, stops = (
        loop.start(stepper, key, segment.count, x0),
        np.asarray(steps or [segment.count + 1]),
    )
    state, _, records, ended = _recorded_segment(
        stepper, state, key, segment, metrics, jnp.asarray(stops), until, fuse=False
    )

    def filled(rows: jax.Array, last: jax.Array) -> jax.Array:
        late = (ended > 0) & (stops > ended)
        return jnp.where(late.reshape(-1, *[1] * last.ndim), last, rows)

    records = metrics and jax.tree.map(filled, records, metrics(stepper, state))
    x, code = stepper.read(state)
    return result_of(x, state, code, records, steps)
