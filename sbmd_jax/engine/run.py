"""One trajectory."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbmd_jax._base.arrays import PyTree, num_bytes, put
from sbmd_jax._base.checks import as_count, as_key
from sbmd_jax._base.jax_compat import is_transformed
from sbmd_jax._base.progress import progress_bar
from sbmd_jax._base.xla import Hinted
from sbmd_jax.engine import loop
from sbmd_jax.engine.batches import Stream, is_stream, stacked
from sbmd_jax.engine.interface import Algorithm, Driver, driver_of
from sbmd_jax.engine.loop import Span
from sbmd_jax.engine.metrics import Metrics
from sbmd_jax.kernel.status import EXHAUSTED, OK, Status

#: Control returns to Python about this often, for the progress bar and for Ctrl-C.
_SEGMENT_SECONDS = 0.2
_TRACE_BYTES = 2**22


class Result(NamedTuple):
    """What `run` returns.

    Attributes:
        x: The method's output.
        state: Its last state.
        status: How the run ended.
        trace: The recorded values, stacked along a first axis, or None. Entry r is from after step
            `(r + 1) * trace_every`.
    """

    x: PyTree
    state: PyTree
    status: Status
    trace: PyTree


def run(
    method: Algorithm,
    key: jax.Array,
    num_steps: int,
    *,
    x0: PyTree = None,
    batches: Any = None,
    trace: Callable[[PyTree], PyTree] | None = None,
    trace_every: int = 1,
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
        trace: A function of the state to record, such as `method.error`.
        trace_every: The number of steps between records.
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
    driver, key = driver_of(method), as_key(key)
    num_steps, x0 = driver.checked(num_steps, x0)
    every = as_count("trace_every", trace_every)
    if trace is not None and every > num_steps:
        raise ValueError(f"trace_every = {every} exceeds num_steps, so nothing would be recorded.")
    stream = Stream(batches) if is_stream(batches) else None
    if stream is not None:
        if is_transformed():
            raise TypeError("An iterator of batches cannot be traced. Stack them into arrays.")
        driver = driver.given(stream.peek())
    elif batches is not None:
        batches = stacked(batches, num_steps)
        driver = driver.given(jax.tree.map(lambda rows: rows[0], batches))
    if is_transformed():
        return _run_traced(driver, key, Span(0, num_steps, batches), x0, trace, every)

    state = _start(driver, key, num_steps, x0)
    recorder = None if trace is None else _Recorder(Metrics.of(trace, state), state, every)
    take_steps = _segment if recorder is None else recorder.segment
    done, stride, exhausted = 0, 4096, False
    with progress_bar(num_steps, "step", progress) as bar:
        while done < num_steps:
            count, offset = min(stride, num_steps - done), 0
            if recorder is not None:
                count = min(count, recorder.rows * every)
            if stream is not None:
                batches, count = stream.read(count)
                offset = done
                if exhausted := count == 0:
                    break
            began = time.perf_counter()
            span = Span(first=done, count=count, batches=batches, offset=offset)
            state, failed = take_steps(driver, state, key, span)
            done += count
            if failed:
                break
            bar.update(count)
            pace = count / (time.perf_counter() - began)
            stride = int(np.clip(pace * _SEGMENT_SECONDS, 16, 64 * stride))
    x, code, weighted = _finish(driver, state, exhausted)
    if not weighted and int(code) == OK:
        loop.warn_of_no_weight(num_steps)
    return Result(x, state, Status(code), None if recorder is None else recorder.result())


@jax.jit
def _start(driver: Driver, key: jax.Array, num_steps: int, x0: PyTree) -> PyTree:
    # Without weak types the state keeps its types from the first segment to the second.
    state = loop.start(driver, key, num_steps, x0)
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.asarray(leaf).dtype), state)


def _plain_segment(
    driver: Driver, state: PyTree, key: jax.Array, span: Span, *, fuse: bool
) -> tuple[PyTree, jax.Array]:
    state = driver.settle(loop.advance(driver, state, key, span, fuse=fuse))
    return state, driver.failed(state)


def _recorded_segment(
    driver: Driver,
    state: PyTree,
    key: jax.Array,
    span: Span,
    trace: Metrics,
    *,
    every: int,
    rows: int,
    fuse: bool,
) -> tuple[PyTree, jax.Array, PyTree]:
    """Take steps in legs that end at the multiples of `every`, and record after each leg."""
    shapes, end = jax.eval_shape(trace, state), span.first + span.count
    buffers = jax.tree.map(lambda leaf: jnp.zeros((rows + 1, *leaf.shape), leaf.dtype), shapes)

    def leg(row: jax.Array, carry: Any) -> Any:
        state, buffers, begin = carry
        part = span._replace(first=begin, count=jnp.minimum(every - begin % every, end - begin))
        state = loop.advance(driver, state, key, part, longest=min(every, loop.CHUNK), fuse=fuse)
        state = driver.settle(state)
        buffers = jax.tree.map(lambda rows, value: put(rows, row, value), buffers, trace(state))
        return state, buffers, begin + part.count

    legs = (end - 1) // every - span.first // every + 1
    state, buffers, _ = lax.fori_loop(0, legs, leg, (state, buffers, span.first))
    return state, driver.failed(state), buffers


_segment = Hinted(_plain_segment, donate_argnums=1)
_recording = Hinted(_recorded_segment, donate_argnums=1, static_argnames=("every", "rows"))


class _Recorder:
    """Collects a trace on the host, a buffer of `rows` records at a time."""

    def __init__(self, trace: Metrics, state: PyTree, every: int) -> None:
        shapes = jax.eval_shape(lambda trace, state: trace(state), trace, state)
        self.rows = int(np.clip(_TRACE_BYTES // max(num_bytes(shapes), 1), 1, 4096))
        self._trace, self._every = trace, every
        self._pieces = [jax.tree.map(lambda s: np.zeros((0, *s.shape), s.dtype), shapes)]

    def segment(
        self, driver: Driver, state: PyTree, key: jax.Array, span: Span
    ) -> tuple[PyTree, jax.Array]:
        state, failed, buffers = _recording(
            driver, state, key, span, self._trace, every=self._every, rows=self.rows
        )
        complete = (span.first + span.count) // self._every - span.first // self._every
        self._pieces.append(jax.tree.map(lambda rows: np.asarray(rows)[:complete].copy(), buffers))
        return state, failed

    def result(self) -> PyTree:
        return jax.tree.map(lambda *rows: jnp.asarray(np.concatenate(rows)), *self._pieces)


@jax.jit
def _finish(driver: Driver, state: PyTree, exhausted: bool) -> tuple[PyTree, jax.Array, jax.Array]:
    x, code = driver.output(state)
    return x, jnp.where((code == OK) & exhausted, EXHAUSTED, code), driver.is_weighted(state)


def _run_traced(
    driver: Driver,
    key: jax.Array,
    span: Span,
    x0: PyTree,
    trace: Callable[[PyTree], PyTree] | None,
    every: int,
) -> Result:
    """The same run as scans of fixed length, which reverse-mode differentiation needs."""
    num_steps = int(span.count)
    state, records, done = loop.start(driver, key, num_steps, x0), None, 0
    if trace is not None:

        def leg(state: PyTree, begin: jax.Array) -> tuple[PyTree, PyTree]:
            part = span._replace(first=begin, count=every)
            state = driver.settle(loop.advance(driver, state, key, part))
            return state, trace(state)

        done = num_steps - num_steps % every
        state, records = lax.scan(leg, state, jnp.arange(0, done, every))
    rest = span._replace(first=done, count=num_steps - done)
    state = driver.settle(loop.advance(driver, state, key, rest))
    x, code = driver.output(state)
    return Result(x, state, Status(code), records)
