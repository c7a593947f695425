"""LLVM instructions on vectors that hold one number for each lane."""

import contextlib
import dataclasses
import functools
import itertools
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

BOOL, U8, I32, U32, U64, F32, F64 = map(np.dtype, ("?", "u1", "i4", "u4", "u8", "f4", "f8"))

#: More instructions than these take LLVM longer to compile than most studies take to run.
_MOST_INSTRUCTIONS = 30_000

#: Each operation's instruction for floats, for signed integers, and for unsigned ones or flags.
#: As in XLA, a product and a sum may `contract` into one instruction with one rounding.
_INSTRUCTIONS = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{n: (f"fcmp o{n}", f"icmp s{n}", f"icmp u{n}") for n in ("lt", "le", "gt", "ge")},
    **{n: (n, n, n) for n in ("and", "or", "xor", "shl", "lshr", "ashr")},
}
#: The second operand that leaves an integer as it is.
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1}


class UnsupportedError(Exception):
    """This program is left to XLA. The message says why, as a clause."""


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind in "iu" and dtype.isbuiltin == 1:
        return f"i{8 * dtype.itemsize}"
    if dtype not in (BOOL, F32, F64):
        raise UnsupportedError(f"a step computes in {dtype}")
    return {BOOL: "i1", F32: "float", F64: "double"}[dtype]


@dataclasses.dataclass(eq=False)
class Scope:
    """The body of the function or of a loop, which runs `repeats` times in a step."""

    depth: int
    repeats: float
    lines: list[str] = dataclasses.field(default_factory=list)
    known: dict[str, "Value"] = dataclasses.field(default_factory=dict)


def _operator(name: str, reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        other = self.like(other)
        return binary(name, other, self) if reflected else binary(name, self, other)

    return apply


@dataclasses.dataclass(eq=False)
class Value:
    """The result of an instruction, or a constant. Equal computations give the same object.

    Attributes:
        code: The function that it belongs to.
        name: How instructions refer to it.
        type: Its LLVM type.
        dtype: That of its numbers.
        scope: The outermost scope that can compute it.
        varies: Whether lanes may differ.
        number: A constant's value, or else None.
    """

    code: "Code"
    name: str
    type: str
    dtype: np.dtype
    scope: Scope
    varies: bool = False
    number: Any = None

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, number: Any) -> "Value":
        """A Python number as a constant of this type."""
        return number if isinstance(number, Value) else self.code.constant(number, self.dtype)

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("lt", "le", "gt", "ge"))
    __mod__, __lshift__ = _operator("rem"), _operator("shl")
    equals, differs = _operator("eq"), _operator("ne")

    def __rshift__(self, count: int) -> "Value":
        return binary("ashr" if self.dtype.kind == "i" else "lshr", self, self.like(count))

    def __neg__(self) -> "Value":
        return self.like(-0.0) - self

    def __invert__(self) -> "Value":
        return self ^ np.array(-1).astype(self.dtype)

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self) if self.dtype.kind == "f" else select(self < 0, -self, self)

    def view(self, dtype: np.dtype) -> "Value":
        """The same bits as another type."""
        return self.code.emit(f"bitcast {self} to {self.code.vector(dtype)}", dtype, self)

    def astype(self, new: np.dtype) -> "Value":
        """As XLA converts: a float saturates at an integer's limits, and NaN becomes 0."""
        old, code = self.dtype, self.code

        def cast(instruction: str) -> Value:
            return code.emit(f"{instruction} {self} to {code.vector(new)}", new, self)

        if old == new:
            return self
        if self.number is not None and old.kind != "f":
            return code.constant(np.array(self.number, old), new)
        if new == BOOL:
            return self.differs(0)
        if old.kind == "f" and new.kind == "f":
            return cast("fpext" if new == F64 else "fptrunc")
        if old.kind == "f":
            limits = np.iinfo(new)
            whole = cast("fptosi" if new.kind == "i" else "fptoui")
            whole = select(self >= float(limits.max), limits.max, whole)
            return select(self.equals(self), select(self <= limits.min, limits.min, whole), 0)
        if new.kind == "f":
            return cast("sitofp" if old.kind == "i" else "uitofp")
        if old == BOOL or new.itemsize > old.itemsize:
            return cast("sext" if old.kind == "i" else "zext")
        return cast("trunc" if new.itemsize < old.itemsize else "bitcast")


def binary(name: str, a: Value, b: Value) -> Value:
    """One instruction. The caller keeps integer divisors and shifts in range."""
    kind = "fiu".index(a.dtype.kind.replace("b", "u"))
    if kind and b.number is not None and b.number == _NEUTRAL.get(name):
        return a
    instruction = "or" if (name, a.dtype) == ("add", BOOL) else _INSTRUCTIONS[name][kind]
    return a.code.emit(
        f"{instruction} {a}, {b.name}", BOOL if "cmp" in instruction else a.dtype, a, b
    )


def select(flag: Value, yes: Any, no: Any) -> Value:
    """`where(flag, yes, no)`. One of the two may be a Python number."""
    yes, no = (yes, yes.like(no)) if isinstance(yes, Value) else (no.like(yes), no)
    return (
        yes
        if yes is no
        else flag.code.emit(f"select {flag}, {yes}, {no}", yes.dtype, flag, yes, no)
    )


def _extreme(order: str, a: Value, b: Any) -> Value:
    """NaN wins, as in XLA. With a constant first, LLVM drops the test for it."""
    b = a.like(b)
    a, b = (a, b) if b.number is None else (b, a)
    best = select(binary(order, a, b), a, b)
    return select(a.differs(a), a, best) if a.dtype.kind == "f" else best


maximum, minimum = functools.partial(_extreme, "gt"), functools.partial(_extreme, "lt")


def intrinsic(name: str, *values: Value) -> Value:
    """One of LLVM's functions, on values of one type."""
    code, first = values[0].code, values[0]
    suffix = f"v{code.lanes}{'f' if first.dtype.kind == 'f' else 'i'}{8 * first.dtype.itemsize}"
    return code.call(f"llvm.{name}.{suffix}", *values)


class Code:
    """The text of one function.

    An instruction without effects goes to the outermost scope that has its operands, and is
    emitted once. So a lazy array may ask for the same value from anywhere.

    Attributes:
        width: The 32-bit numbers in one of the processor's registers.
        lanes: The length of a vector: the width, or a multiple of it.
        scopes: The loops that are open, from the outside in.
        work: The instructions that a step executes.
        arrays: The NumPy arrays that the code points into.
    """

    def __init__(self, width: int) -> None:
        self.width = self.lanes = width
        self.scopes, self.work = [Scope(0, repeats=0)], 0.0
        self.arrays: list[np.ndarray] = []
        self.stack_bytes = 0
        self._count, self._labels = 0, itertools.count()
        self._declarations: dict[str, None] = {}
        self._allocations: list[str] = []

    def vector(self, dtype: np.dtype, length: int | None = None) -> str:
        return f"<{length or self.lanes} x {scalar_type(dtype)}>"

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        with np.errstate(over="ignore"):
            number = np.asarray(number).astype(dtype).item()
        text = f"0x{struct.pack('>d', number).hex()}" if dtype.kind == "f" else int(number)
        name, root = f"splat ({scalar_type(dtype)} {text})", self.scopes[0]
        value = Value(self, name, self.vector(dtype), dtype, root, number=number)
        return root.known.setdefault(f"{value} {dtype.kind}", value)

    def lane_numbers(self) -> Value:
        numbers = ", ".join(f"i32 {lane}" for lane in range(self.lanes))
        return Value(self, f"<{numbers}>", self.vector(U32), U32, self.scopes[0], varies=True)

    def argument(self, name: str, type: str, dtype: np.dtype = U8) -> Value:
        """Something that is there from the start, such as a pointer."""
        return Value(self, name, type, dtype, self.scopes[0])

    def emit(
        self, text: str, dtype: np.dtype, *operands: Value, type: str = "", varies: bool = False
    ) -> Value:
        """An instruction whose result depends on its operands alone."""
        scope = max((operand.scope for operand in operands), key=lambda scope: scope.depth)
        if (key := text + dtype.kind) not in scope.known:
            varies = varies or any(operand.varies for operand in operands)
            scope.known[key] = self._append(scope, text, dtype, type, varies)
        return scope.known[key]

    def read(self, text: str, dtype: np.dtype, *, type: str = "", varies: bool = True) -> Value:
        """An instruction whose result depends on when it runs."""
        return self._append(self.scopes[-1], text, dtype, type, varies)

    def do(self, text: str, scope: Scope | None = None) -> None:
        """An instruction that is there for its effect."""
        scope = scope or self.scopes[-1]
        scope.lines.append(text)
        self.work += scope.repeats
        self._count += 1
        if self._count > _MOST_INSTRUCTIONS:
            raise UnsupportedError("a step has too many operations")

    def _append(self, scope: Scope, text: str, dtype: np.dtype, type: str, varies: bool) -> Value:
        name = f"%v{self._count}"
        self.do(f"{name} = {text}", scope)
        return Value(self, name, type or self.vector(dtype), dtype, scope, varies)

    def call(self, function: str, *values: Value) -> Value:
        """A function without effects, whose result has the type of its first argument."""
        first = values[0]
        self.declare(f"{first.type} @{function}({', '.join(v.type for v in values)}) memory(none)")
        text = f"call {first.type} @{function}({', '.join(map(str, values))})"
        return self.emit(text, first.dtype, *values, type=first.type)

    def declare(self, signature: str) -> None:
        self._declarations[f"declare {signature} nounwind willreturn"] = None

    def lane(self, value: Value, lane: int) -> Value:
        """One lane's number, as a scalar."""
        text = f"extractelement {value}, i32 {lane}"
        return self.emit(text, value.dtype, value, type=scalar_type(value.dtype))

    def join(self, scalars: list[Value]) -> Value:
        """The vector of these scalars, or of one repeated."""
        dtype = scalars[0].dtype
        vector = self.argument("poison", self.vector(dtype), dtype)
        for lane, scalar in enumerate(scalars):
            vector = self.emit(
                f"insertelement {vector}, {scalar}, i32 {lane}", dtype, vector, scalar
            )
        return self.shuffle(vector, vector, [0] * self.lanes) if len(scalars) == 1 else vector

    def shuffle(self, a: Value, b: Value, order: Any) -> Value:
        """The entries `order` of `a` and `b` laid end to end."""
        mask = f"{self.vector(I32, len(order))} <{', '.join(f'i32 {n}' for n in order)}>"
        type = self.vector(a.dtype, len(order))
        return self.emit(f"shufflevector {a}, {b}, {mask}", a.dtype, a, b, type=type)

    def in_step(self, value: Value) -> Value:
        """The same value, of which all registers are ready before any is used.

        To save registers, LLVM would finish a long chain of instructions in one before it starts
        the next, and the processor would wait for each result. An empty assembly text stops that.
        """
        if self.lanes == self.width:
            return value
        length = 4 * self.width // value.dtype.itemsize
        count = self.lanes // length
        parts = [
            self.shuffle(value, value, range(n * length, (n + 1) * length)) for n in range(count)
        ]
        struct = f"{{{', '.join(part.type for part in parts)}}}"
        tied = ",".join(["=v"] * count + [str(n) for n in range(count)])
        text = f'call {struct} asm "", "{tied}"({", ".join(map(str, parts))}) memory(none)'
        both = self.emit(text, value.dtype, value, type=struct)
        parts = [
            self.emit(f"extractvalue {both}, {n}", value.dtype, both, type=part.type)
            for n, part in enumerate(parts)
        ]
        while len(parts) > 1:
            length *= 2
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self.shuffle(a, b, range(length)) for a, b in pairs]
        return parts[0]

    @contextlib.contextmanager
    def widened(self, registers: int) -> Iterator[None]:
        """Emit for vectors of so many registers. Values of other lengths must not be mixed in."""
        before, self.lanes = self.lanes, registers * self.width
        yield
        self.lanes = before

    def allocate(self, num_bytes: int) -> Value:
        """A pointer to room on the stack."""
        name = f"%s{len(self._allocations)}"
        self._allocations.append(f"{name} = alloca [{num_bytes} x i8], align 64")
        self.stack_bytes += num_bytes
        return self.argument(name, "ptr")

    @contextlib.contextmanager
    def back_in(self, scope: Scope) -> Iterator[None]:
        """Emit into an outer scope, ahead of the loops that are now open inside it."""
        inner, self.scopes = self.scopes, self.scopes[: scope.depth + 1]
        try:
            yield
        finally:
            self.scopes = inner

    @contextlib.contextmanager
    def loop(self, repeats: float) -> Iterator[Callable[[Value], None]]:
        """A loop. It yields a function that leaves the loop unless a flag is set in some lane."""
        outer, label = self.scopes[-1], f"loop{next(self._labels)}"
        body = Scope(outer.depth + 1, repeats * outer.repeats)

        def go_on_if(flag: Value) -> None:
            bits = self.read(f"bitcast {flag} to i{self.lanes}", BOOL, type=f"i{self.lanes}")
            some = self.read(f"icmp ne {bits}, 0", BOOL, type="i1")
            some = some if flag.varies else self.lane(flag, 0)
            body.lines += [f"br {some}, label %{label}.body, label %{label}.end", f"{label}.body:"]

        self.scopes.append(body)
        yield go_on_if
        self.scopes.pop()
        jump = f"br label %{label}"
        outer.lines += [jump, f"{label}:", *body.lines, jump, f"{label}.end:"]

    @contextlib.contextmanager
    def count_to(self, count: int | Value) -> Iterator[Value]:
        """A loop that yields its counter, from 0."""
        slot = self.allocate(4)
        self.do(f"store i32 0, {slot}")
        with self.loop(count if isinstance(count, int) else 1) as go_on_if:
            counter = self.join([self.read(f"load i32, {slot}", U32, type="i32", varies=False)])
            go_on_if(counter < count)
            yield counter
            self.do(f"store {self.lane(counter + 1, 0)}, {slot}")

    def module(self, signature: str) -> str:
        head = f'define {signature} nounwind "min-legal-vector-width"="512" {{'
        body = [*self._allocations, *self.scopes[0].lines, "ret void", "}"]
        return "\n".join([*self._declarations, head, *body])
