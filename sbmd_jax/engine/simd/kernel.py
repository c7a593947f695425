"""The compiled loop over tiles and steps, and its check against XLA."""

import contextlib
import ctypes
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from sbmd_jax._base.jax_compat import without_dead_code
from sbmd_jax.engine.simd.arrays import Array, fill, in_memory, scalar
from sbmd_jax.engine.simd.code import U8, U32, Code, UnsupportedError, Value, minimum
from sbmd_jax.engine.simd.index import Index, Term
from sbmd_jax.engine.simd.interpreter import Interpreter, assign
from sbmd_jax.engine.simd.layout import Layout, Tile
from sbmd_jax.engine.simd.machine import Machine
from sbmd_jax.engine.simd.memory import Columns, Shared, advanced

Arrays = list[Any]

#: The steps whose draws are made at once. Settings that share them switch states less often.
_CHUNK, _SHARED_CHUNK = 52, 260
#: A hash is one long chain of instructions, so those of several steps are interleaved.
_AT_ONCE = 4
#: With more instructions a step, XLA's vectors along the entries do as well as these along seeds.
_MOST_WORK = 12_000
_MOST_STACK_BYTES = 2**20
#: The bits of the MXCSR register that treat subnormal numbers as zero, as XLA does.
_FLUSH_TO_ZERO = 0x8040
_SIGNATURE = "void @steps(ptr %pointers, i32 %groups, i32 %first, i32 %count)"


class Kernel:
    """Repeats `state = step(state, data, draw(state, data, k))` in place, for k = first, ...

    Args:
        machine: The processor.
        draw: The inputs of step k, as a list of arrays. It may read only what no step changes.
        step: The next state.
        state: The shapes of one lane's arrays.
        data: The shapes of those that all lanes share.
        settings: So many tiles in a row have the same draws, which are made once for all.

    Attributes:
        layout: How the states of a tile are stored.
        work: The instructions of one step of one tile.

    Raises:
        UnsupportedError: If it cannot be compiled, or would gain nothing.
    """

    def __init__(
        self,
        machine: Machine,
        draw: Callable[[Arrays, Arrays, jax.Array], Arrays],
        step: Callable[[Arrays, Arrays, Arrays], Arrays],
        state: Arrays,
        data: Arrays,
        settings: int = 1,
    ) -> None:
        self._draw, self._step, self._data, self._settings = draw, step, data, settings
        drawing = jax.make_jaxpr(draw)(state, data, jax.ShapeDtypeStruct((), _counter_dtype()))
        drawn = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in drawing.out_avals]
        stepping = jax.make_jaxpr(step)(state, data, drawn)
        if drawing.effects or stepping.effects:
            raise UnsupportedError("a step has a side effect")
        if [(x.shape, x.dtype) for x in stepping.out_avals] != [(x.shape, x.dtype) for x in state]:
            raise UnsupportedError("a step changes the types of its state")
        self._jaxprs = without_dead_code(drawing), without_dead_code(stepping)

        # Only emitting the code shows how an array is used, so begin with all of them in tables.
        read_whole: set[int] = set()
        while True:
            self.layout, code = Layout.of(machine.lanes, state, read_whole), Code(machine.lanes)
            if not (misplaced := self._emit(code)):
                break
            read_whole |= misplaced
        if code.work > _MOST_WORK or code.stack_bytes > _MOST_STACK_BYTES:
            raise UnsupportedError("a step works on so many entries that the lanes would not gain")
        self.work, self._code, self._machine = code.work, code, machine

    @functools.cached_property
    def _function(self) -> Callable[..., None]:
        text, integers = self._code.module(_SIGNATURE), [ctypes.c_uint32] * 3
        function = self._machine.compile(text, "steps", ctypes.c_void_p, *integers)
        self._constants = self._code.arrays
        del self._code  # It is large.
        return function

    def on(self, buffers: Arrays, data: Arrays, groups: int) -> Callable[[int, int], None]:
        """`(first, count) ->` take steps in so many groups of the buffers' settings x tiles."""
        data = [np.ascontiguousarray(array) for array in data]
        # The compiled code trusts these sizes.
        for array, buffer in zip(buffers, self.layout.buffers, strict=True):
            assert array.nbytes >= groups * self._settings * self.layout.num_bytes(buffer)
            assert array.dtype == buffer.dtype and array.flags.c_contiguous
        for array, kind in zip(data, self._data, strict=True):
            assert (array.size, array.dtype) == (kind.size, kind.dtype)
        arrays = [*buffers, *data]
        pointers: Any = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        pointers.arrays = arrays  # They must outlive it.
        return functools.partial(self._function, pointers, groups)

    def agrees(self, buffers: Arrays, data: Arrays, num_steps: int) -> bool:
        """Whether steps 0, 1, 2, 4, 8 and so on of the first group of tiles are those of XLA.

        Both take each step from the same state, so that a kink cannot amplify their rounding.
        """
        tiles = [
            np.array(array.reshape(-1, *self.layout.shape(buffer))[: self._settings])
            for array, buffer in zip(buffers, self.layout.buffers, strict=True)
        ]

        def states() -> Arrays:
            each = (self.layout.unpack(tile) for tile in zip(*tiles, strict=True))
            return [np.concatenate(parts) for parts in zip(*each, strict=True)]

        done, take_steps = 0, self.on(tiles, data, 1)
        for k in (0, *(2**n for n in range((num_steps - 1).bit_length()))):
            take_steps(done, k - done)
            expected = self._by_xla(states(), data, np.array(k, _counter_dtype()))
            take_steps(k, 1)
            if not _close(states(), list(map(np.asarray, expected))):
                return False
            done = k + 1
        return True

    @functools.cached_property
    def _by_xla(self) -> Callable[[Arrays, Arrays, Any], Arrays]:
        def steps(states: Arrays, data: Arrays, k: jax.Array) -> Arrays:
            return jax.lax.map(lambda x: self._step(x, data, self._draw(x, data, k)), states)

        return jax.jit(steps, compiler_options={"xla_backend_optimization_level": 0})

    def _emit(self, code: Code) -> set[int]:
        """The whole function. The result names the arrays that should not be in tables."""
        (drawing, stepping), layout, run = self._jaxprs, self.layout, Interpreter(code).run
        groups, first, count = (
            code.join([code.argument(f"%{name}", "i32", U32)])
            for name in ("groups", "first", "count")
        )
        places = (advanced(code.argument("%pointers", "ptr"), n, 8) for n in itertools.count())
        pointers = (code.emit(f"load ptr, {place}", U8, place, type="ptr") for place in places)
        buffers = [(next(pointers), layout.num_bytes(buffer)) for buffer in layout.buffers]
        shared = [Shared(next(pointers), x.size, x.dtype) for x in self._data]
        data, wide_data = (list(map(in_memory, shared, _shapes(self._data))) for _ in range(2))
        chunk = _CHUNK if self._settings == 1 else _SHARED_CHUNK
        # Each entry of the draws has a vector for each step of a chunk.
        draws = [Columns.on_stack(code, x.size * chunk, x.dtype) for x in drawing.out_avals]

        def tile_at(number: Value) -> tuple[Tile, list[Array]]:
            tile = Tile(layout, [advanced(start, number, size) for start, size in buffers])
            return tile, list(map(in_memory, tile.memories, _shapes(layout.arrays)))

        def draw(fixed: list[Array], begin: Value, length: Value) -> None:
            with code.count_to((length + (_AT_ONCE - 1)) / _AT_ONCE) as number:
                k = code.lane(begin + number * _AT_ONCE, 0)
                first = Index(0, (Term(number, chunk // _AT_ONCE),))
                with code.widened(_AT_ONCE):
                    ks = (code.join([k]) + code.lane_numbers() / code.width).astype(
                        _counter_dtype()
                    )
                    drawn = run(drawing, [*fixed, *wide_data, scalar(ks)])
                    for memory, x in zip(draws, drawn, strict=True):
                        wide = Columns(memory.pointer, memory.size // _AT_ONCE, memory.dtype)
                        fill(wide, x, first, stride=chunk // _AT_ONCE)

        def step(number: Value, t: Value) -> Tile:
            code.scopes[-1].repeats = 1
            tile, state = tile_at(number)
            now = Index(0, (Term(t, chunk),))
            drawn = [
                in_memory(memory, (x.size, chunk))
                .view((x.size,), lambda at: [*at, now])
                .reshape(x.shape)
                for memory, x in zip(draws, drawing.out_avals, strict=True)
            ]
            assign(tile.memories, state, run(stepping, [*state, *data, *drawn]))
            tile.write_rows()
            return tile

        with _flushing(code), code.count_to(groups) as group:
            leader, state = tile_at(group * self._settings)
            fixed = list(map(_repeated, state))
            with code.count_to((count + (chunk - 1)) / chunk) as number:
                length = minimum(count - number * chunk, chunk)
                draw(fixed, first + number * chunk, length)
                with code.count_to(self._settings) as setting, code.count_to(length) as t:
                    tile = step(group * self._settings + setting, t)
        in_tables = {n for n, spot in enumerate(layout.spots) if layout.buffers[spot.buffer].rows}
        return leader.otherwise | tile.otherwise | (in_tables - tile.by_rows)


def _shapes(arrays: Sequence[Any]) -> list[tuple[int, ...]]:
    return [array.shape for array in arrays]


def _repeated(x: Array) -> Array:
    """An array of the lanes, for vectors that hold those lanes at several steps."""
    code, copies = x.code, x.reshape((x.size,)).broadcast((x.size, _AT_ONCE))

    def entry(place: Index) -> Value:
        with code.widened(1):
            pointer = copies.copy().pointer
        return Columns(pointer, x.size, x.dtype).load(place)

    return Array(code, x.shape, x.dtype, entry, stored=True)


def _counter_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(int)


@contextlib.contextmanager
def _flushing(code: Code) -> Iterator[None]:
    before, during = code.allocate(4), code.allocate(4)
    for name in ("stmxcsr", "ldmxcsr"):
        code.declare(f"void @llvm.x86.sse.{name}(ptr)")
    code.do(f"call void @llvm.x86.sse.stmxcsr({before})")
    bits = code.join([code.read(f"load i32, {before}", U32, type="i32")]) | _FLUSH_TO_ZERO
    code.do(f"store {code.lane(bits, 0)}, {during}")
    code.do(f"call void @llvm.x86.sse.ldmxcsr({during})")
    yield
    code.do(f"call void @llvm.x86.sse.ldmxcsr({before})")


def _close(ours: Sequence[np.ndarray], theirs: Sequence[np.ndarray]) -> bool:
    """Integers must be equal, and floats agree to half the digits of their array's largest entry.

    The remainder of a compensated sum is all rounding, so a float may also differ by the rounding
    of the largest in its lane's state.
    """
    pairs = [
        (a.reshape(len(a), -1), b.reshape(len(b), -1)) for a, b in zip(ours, theirs, strict=True)
    ]
    floats = [(a, b) for a, b in pairs if a.dtype.kind == "f"]
    sizes = [np.abs(b).max(1, keepdims=True, initial=0, where=np.isfinite(b)) for _, b in floats]
    for (a, b), size in zip(floats, sizes, strict=True):
        eps = float(np.finfo(a.dtype).eps)
        margin = eps**0.5 * size + 16 * eps * np.max(sizes, axis=0)
        with np.errstate(invalid="ignore", over="ignore"):
            if not ((np.abs(a - b) <= margin) | ~(np.isfinite(a) | np.isfinite(b))).all():
                return False
    return all(np.array_equal(a, b) for a, b in pairs if a.dtype.kind != "f")
