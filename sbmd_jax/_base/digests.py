"""Digests of arrays and of traced programs, equal in every process that builds the same ones.

A program is listed equation by equation. Whatever that listing does not know, it never skips: the
digest is then that of the lowered module, which takes longer to make.
"""

import contextlib
import enum
import hashlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from sbmd_jax._base import jax_compat
from sbmd_jax._base.arrays import PyTree, is_key
from sbmd_jax._base.jax_compat import CALLS, Literal, without_dead_code
from sbmd_jax._base.xla import equations

#: Ends the digest of a program that calls back into Python, whose code no digest sees.
CALLS_PYTHON = " with a callback"
_PLAIN = str | int | float | enum.Enum | np.dtype | np.generic | type | None
#: JAX's own descriptions of where arrays lie, and of generators.
_PRINTED = {"NamedSharding", "UnspecifiedValue", "PRNGImpl", "frozenset"}
#: Equations of known operands are evaluated up to this size, when two programs are compared.
_FOLDED = 4096

#: A value in a listing: its array if that is known, or else its name.
Piece = Any


class _UnknownError(Exception):
    """A parameter that the listing cannot describe."""


def digest_of_arrays(tree: PyTree) -> str:
    """Of the leaves as a compiled program sees them: in float32, unless float64 is enabled."""
    return _digest(jax.tree.leaves(tree))


def digest_of_program(closed: Any) -> str:
    """Of a closed jaxpr, with the constants that its printed form leaves out."""
    with contextlib.suppress(_UnknownError):
        return _digest(_Listing(closed).pieces)
    digest = _digest([jax_compat.lowered_text(closed), *closed.consts])
    names = {equation.primitive.name for equation in equations(closed.jaxpr)}
    return digest + CALLS_PYTHON if names & {"pure_callback", "io_callback"} else digest


def compute_alike(*programs: tuple[Any, Sequence[Any]]) -> bool:
    """Whether two closed jaxprs, each with its inputs, do the same up to the rounding of those."""
    try:
        ours, theirs = (_Listing(without_dead_code(p), inputs).pieces for p, inputs in programs)
    except _UnknownError:
        return False
    return len(ours) == len(theirs) and all(map(_alike, ours, theirs))


def _alike(one: Piece, other: Piece) -> bool:
    if one is other or isinstance(one, str) or isinstance(other, str):
        return one is other or (type(one) is type(other) and one == other)
    a, b = _plain(one), _plain(other)
    if (a.shape, a.dtype) != (b.shape, b.dtype) or a.dtype.kind != "f":
        return a.dtype == b.dtype and np.array_equal(a, b)
    return np.allclose(a, b, rtol=16 * np.finfo(a.dtype).eps, atol=0, equal_nan=True)


def _plain(leaf: Any) -> np.ndarray:
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _digest(pieces: Iterable[Piece]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        if not isinstance(piece, str):
            array = _plain(piece)
            digest.update(f"{array.dtype}{array.shape};".encode())
            piece = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        digest.update(f"{piece};".encode() if isinstance(piece, str) else piece)
    return digest.hexdigest()


class _Listing:
    """The words and arrays that describe a program, with its calls written out.

    With `inputs`, whatever follows from them is evaluated, up to an `optimization_barrier`. A
    number then reads the same whether Python worked it out or the program does.
    """

    def __init__(self, closed: Any, inputs: Sequence[Any] | None = None) -> None:
        self.pieces: list[Piece] = []
        self._fold, self._numbers = inputs is not None, itertools.count()
        self._body(closed, [x if is_key(x) else _plain(x) for x in inputs or ()])

    def _names(self, variables: Sequence[Any]) -> list[str]:
        return [f"{next(self._numbers)}:{v.aval.dtype}{v.aval.shape}" for v in variables]

    def _body(self, closed: Any, given: Sequence[Piece]) -> None:
        """A jaxpr whose first inputs are these values from outside."""
        own = self._names(getattr(closed, "jaxpr", closed).invars[len(given) :])
        results = self._run(closed, [*given, *own])
        self.pieces += ["from", *own, "to", *results]

    def _run(self, closed: Any, arguments: Sequence[Piece]) -> list[Piece]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> Piece:
            aval: Any = atom.aval
            return np.asarray(atom.val, aval.dtype) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Any, xs: list[Piece]) -> list[Piece]:
        name, params, outs = equation.primitive.name, equation.params, equation.outvars
        if name in CALLS:  # A rule for a derivative or for vmap is no part of the value.
            return self._run(params[CALLS[name]], xs)
        if not all(hasattr(v.aval, "dtype") for v in outs):
            raise _UnknownError
        if name == "convert_element_type" and equation.invars[0].aval.dtype == outs[0].aval.dtype:
            return xs
        if name == "cond":
            self.pieces += [name, xs[0]]
            for branch in params["branches"]:
                self._body(branch, xs[1:])
        elif name == "while":
            first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            self.pieces += [name, *xs[last:]]
            self._body(params["cond_jaxpr"], xs[:first])
            self._body(params["body_jaxpr"], xs[first:last])
        elif name == "scan":
            first, carried = jax_compat.scan_counts(params)
            self.pieces += [f"scan {params['length']} {params['reverse']} {carried}", *xs[first:]]
            self._body(params["jaxpr"], xs[:first])
        elif self._fold and _is_known(equation, xs):
            return jax_compat.apply_equation(equation, xs)
        else:
            # What is printed or warned of changes no result.
            described = [] if name == "debug_callback" else self._described(sorted(params.items()))
            self.pieces += [name, *xs, *described]
        return self._names(outs)

    def _described(self, value: Any) -> Iterator[Piece]:
        if hasattr(value, "eqns"):
            self._body(value, [])
        elif isinstance(value, _PLAIN) or type(value).__name__ in _PRINTED:
            yield f"{value.name}" if type(value).__name__ == "PRNGImpl" else repr(value)
        elif isinstance(value, tuple | list):
            yield str(len(value))
            for item in value:
                yield from self._described(item)
        else:
            raise _UnknownError


def _is_known(equation: Any, xs: list[Piece]) -> bool:
    small = all(v.aval.size <= _FOLDED for v in equation.outvars)
    is_open = not equation.effects and equation.primitive.name != "optimization_barrier"
    return small and is_open and not any(isinstance(x, str) for x in xs)
