"""The walk over a jaxpr. It declines any primitive, parameter or type that it does not know."""

import collections
import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from sbmd_jax._base import jax_compat
from sbmd_jax._base.jax_compat import CALLS, Literal, threefry_partitionable
from sbmd_jax._base.xla import equations
from sbmd_jax.engine.simd.arrays import (
    SMALL,
    Array,
    Patched,
    assignment,
    both,
    constant,
    counting,
    fill,
    in_memory,
    scalar,
)
from sbmd_jax.engine.simd.code import U64, Code, UnsupportedError, Value, scalar_type
from sbmd_jax.engine.simd.entrywise import ENTRYWISE, choose
from sbmd_jax.engine.simd.index import Index
from sbmd_jax.engine.simd.keys import KEYS, split_keys
from sbmd_jax.engine.simd.memory import Columns
from sbmd_jax.engine.simd.primitives import MOVES, Type, entrywise, mirrored, window
from sbmd_jax.engine.simd.reductions import REDUCTIONS

PRIMITIVES = MOVES | REDUCTIONS | KEYS
#: Primitives that return their operands.
_SAME = {"stop_gradient", "copy", "optimization_barrier", "random_clone", "name"}
#: Parameters that are hints, and change no result on a CPU.
_HINTS = {
    *("sharding", "out_sharding", "weak_type", "accuracy", "unroll"),
    *("indices_are_sorted", "unique_indices", "is_stable"),
}
#: JAX's Threefry keys, and those of `_base/threefry.py`, which give the same bits.
_KEY_TYPES = {"key<fry>", "key<ufry>"}
#: How often a loop with a test is taken to run, in the estimate of a step's work.
_USUAL_ROUNDS = 3
#: XLA has no vectors across the rounds of a scan, so this much work in each is not counted.
_SCAN_ROUND = 500
#: The most rounds of a scan that is written out, and what it may do to large arrays.
_UNROLLED, _WINDOWS = 32, ("dynamic_slice", "dynamic_update_slice", "cond", "scan")


def _dtype_of(aval: Any) -> np.dtype:
    dtype = getattr(aval, "dtype", aval)
    if str(dtype) in _KEY_TYPES and getattr(threefry_partitionable, "value", False):
        return U64
    if not isinstance(dtype, np.dtype):
        raise UnsupportedError(f"a step computes in {dtype}, or with another generator")
    scalar_type(dtype)
    return dtype


@dataclasses.dataclass(frozen=True)
class Interpreter:
    """Turns jaxprs into lazy arrays.

    Attributes:
        code: Where instructions go.
        active: In a branch or a loop, the lanes that are really there. All lanes take every
            branch, but a loop must not wait for the others, in which it might never end.
        in_branch: Whether this is a branch of a `cond`.
    """

    code: Code
    active: Value | None = None
    in_branch: bool = False

    def run(self, closed: Any, arguments: Sequence[Array]) -> list[Array]:
        jaxpr = getattr(closed, "jaxpr", closed)
        consts = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        arrays = {variable: self._constant(value, variable.aval) for variable, value in consts}
        arrays.update(zip(jaxpr.invars, arguments, strict=True))
        atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        uses = collections.Counter(map(id, atoms))

        def read(atom: Any) -> Array:
            if isinstance(atom, Literal):
                return self._constant(atom.val, atom.aval)
            arrays[atom].reused |= uses[id(atom)] > 1
            return arrays[atom]

        for equation in jaxpr.eqns:
            if not equation.outvars:
                continue
            results = self._apply(equation, list(map(read, equation.invars)))
            results = results if isinstance(results, list) else [results]
            for variable, array in zip(equation.outvars, results, strict=True):
                if not array.shape and uses[id(variable)]:
                    array.item()  # Long chains of lazy scalars would exhaust Python's stack.
                arrays[variable] = array
        return list(map(read, jaxpr.outvars))

    def _constant(self, value: Any, aval: Any) -> Array:
        if str(aval.dtype) in _KEY_TYPES:
            value = np.array(jax.random.key_data(value), order="C").view(U64).reshape(aval.shape)
        return constant(self.code, np.asarray(value, _dtype_of(aval)))

    def _apply(self, equation: Any, xs: list[Array]) -> Array | list[Array]:
        name = equation.primitive.name
        params = {key: value for key, value in equation.params.items() if key not in _HINTS}
        if name in CALLS:
            return self.run(params[CALLS[name]], xs)
        outs = [Type(self.code, v.aval.shape, _dtype_of(v.aval)) for v in equation.outvars]
        if name in _SAME or (name == "convert_element_type" and xs[0].dtype == outs[0].dtype):
            return xs
        if name in ENTRYWISE:
            return entrywise(outs[0], _bound(name, ENTRYWISE[name], xs, params), xs)
        if name in PRIMITIVES:
            if self.in_branch and name in REDUCTIONS:
                _require_small(*xs)
            return _bound(name, PRIMITIVES[name], [outs[0], *xs], params)(outs[0], *xs)
        nested: dict[str, Callable[..., Any]] = {
            "cond": self._cond,
            "while": self._while,
            "scan": self._scan,
            "random_gamma": self._gamma,
        }
        if name not in nested:
            raise UnsupportedError(f"a step uses {name}")
        return _bound(name, nested[name], [outs, *xs], params)(outs, *xs)

    def _cond(self, outs: list[Type], index: Array, *xs: Array, branches: Any) -> list[Array]:
        if (known := index.item().number) is not None:
            return self.run(branches[min(max(int(known), 0), len(branches) - 1)], xs)
        masks = [index.item().equals(number) for number in range(len(branches))]
        outcomes = [
            Interpreter(self.code, both(self.active, mask), in_branch=True).run(branch, xs)
            for mask, branch in zip(masks, branches, strict=True)
        ]

        def merged(out: Type, *arrays: Array) -> Array:
            histories = [x.history() if isinstance(x, Patched) else [x] for x in arrays]
            common = [x for x in histories[0] if all(x in history for history in histories)]
            if not common:
                _require_small(*(x for x in arrays if not x.stored))
                return entrywise(out, choose, [index, *arrays])
            result = common[0]  # Each branch patched this array, and its patches get its mask.
            for mask, history in zip(masks, histories, strict=True):
                for x in reversed(history[: history.index(common[0])]):
                    assert isinstance(x, Patched)
                    result = Patched(result, x.patch._replace(mask=both(x.patch.mask, mask)))
            return result

        return list(map(merged, outs, *outcomes))

    def _carried(self, arrays: Sequence[Array]) -> list[Columns]:
        memories = [Columns.on_stack(self.code, x.size, x.dtype) for x in arrays]
        for memory, x in zip(memories, arrays, strict=True):
            fill(memory, x)
        return memories

    def _while(
        self,
        outs: list[Type],
        *xs: Array,
        cond_jaxpr: Any,
        cond_nconsts: int,
        body_jaxpr: Any,
        body_nconsts: int,
    ) -> list[Array]:
        """It runs until its last lane is done, and the others keep what they have."""
        first = cond_nconsts + body_nconsts
        memories, shapes = self._carried(xs[first:]), [out.shape for out in outs]
        for x in xs[:first]:
            x.reused = True
        with self.code.loop(_USUAL_ROUNDS) as go_on_if:
            olds = list(map(in_memory, memories, shapes))
            going = both(self.active, self.run(cond_jaxpr, [*xs[:cond_nconsts], *olds])[0].item())
            go_on_if(going)
            body = dataclasses.replace(self, active=going)
            assign(memories, olds, body.run(body_jaxpr, [*xs[cond_nconsts:first], *olds]), going)
        return list(map(in_memory, memories, shapes))

    def _scan(
        self, outs: list[Type], *xs: Array, jaxpr: Any, length: int, reverse: bool, **split: Any
    ) -> list[Array]:
        num_consts, num_carry = jax_compat.scan_counts(split)
        first = num_consts + num_carry
        if len(outs) == num_carry and length <= _UNROLLED and _has_windows_only(jaxpr):
            # A loop would copy a large array that it carries. Written out, it only patches it.
            watched = xs if self.in_branch else xs[num_consts:first]
            if any(x.size > SMALL for x in watched):
                carried = list(xs[num_consts:first])
                for n in range(length)[:: -1 if reverse else 1]:
                    rows = [_row(x, Index(n)) for x in xs[first:]]
                    carried = self.run(jaxpr, [*xs[:num_consts], *carried, *rows])
                return carried
        if self.in_branch:
            _require_small(*xs)
        memories, shapes = self._carried(xs[num_consts:first]), [out.shape for out in outs]
        stacks = [
            Columns.on_stack(self.code, int(np.prod(o.shape)), o.dtype) for o in outs[num_carry:]
        ]
        if length == 0:
            return list(map(in_memory, [*memories, *stacks], shapes))
        self.code.work -= _SCAN_ROUND * length * self.code.scopes[-1].repeats
        with counting(self.code, length) as counter:
            counter = mirrored(counter, length) if reverse else counter
            olds = list(map(in_memory, memories, shapes))
            rows = [_row(x, counter) for x in xs[first:]]
            news = self.run(jaxpr, [*xs[:num_consts], *olds, *rows])
            for stack, row in zip(stacks, news[num_carry:], strict=True):
                fill(stack, row, counter * row.size)
            assign(memories, olds, news[:num_carry])
        return list(map(in_memory, [*memories, *stacks], shapes))

    def _gamma(self, outs: list[Type], keys: Array, alphas: Array, *, log_space: bool) -> Array:
        """JAX's own sampler for each entry, so that only those that are read are drawn."""
        if (sampler := jax_compat.gamma_sampler(alphas.dtype, log_space)) is None:
            raise UnsupportedError("a step draws from the gamma law")
        own_keys = split_keys(outs[0]._replace(dtype=U64), keys, shape=alphas.shape)

        def draw(key: Value, alpha: Value) -> Value:
            # It ends for any alpha, and its result may be read outside this branch.
            return Interpreter(self.code).run(sampler, [scalar(key), scalar(alpha)])[0].item()

        return entrywise(outs[0], draw, [own_keys, alphas])


def assign(
    memories: Sequence[Any], olds: Sequence[Array], news: Sequence[Array], mask: Value | None = None
) -> None:
    """Replace what a loop carries."""
    stores = [assignment(*three, mask) for three in zip(memories, olds, news, strict=True)]
    for store in stores:
        store()


def _row(x: Array, number: Index) -> Array:
    rest = x.shape[1:]
    return window(x, [number, *[Index()] * len(rest)], (1, *rest)).reshape(rest)


def _has_windows_only(closed: Any) -> bool:
    """Whether all that it does to large arrays is to read and to write small windows."""
    for equation in equations(getattr(closed, "jaxpr", closed)):
        is_large = any(
            getattr(v.aval, "size", 1) > SMALL for v in equation.invars + equation.outvars
        )
        if is_large and equation.primitive.name not in {*_WINDOWS, *CALLS}:
            return False
    return True


def _require_small(*arrays: Array) -> None:
    if any(x.size > SMALL for x in arrays):
        raise UnsupportedError("a branch works on a large array, and lanes take every branch")


def _bound(
    name: str, function: Callable[..., Any], operands: Sequence[Any], params: dict[str, Any]
) -> Callable[..., Any]:
    try:
        inspect.signature(function).bind(*operands, **params)
    except TypeError:
        raise UnsupportedError(f"a step uses {name} with the options {sorted(params)}") from None
    return functools.partial(function, **params)
