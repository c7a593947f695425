"""Digests of arrays and of traced programs, equal in every process that builds the same ones."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.jax_compat import Literal

#: Parameters of JAX's operations that only label or place them.
_INCIDENTAL = re.compile("name|.*sharding.*|.*mesh|devices")

Piece = str | np.ndarray


def digest_of_arrays(tree: PyTree) -> str:
    """Of the leaves as a compiled program sees them: in float32, unless float64 is enabled."""
    return _digest(_arrays(tree))


def digest_of_program(jaxpr: Any) -> str:
    """Of a jaxpr, with the constants that its printed form leaves out."""
    return _digest(_operations(jaxpr))


def _digest(pieces: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(f"{piece};".encode() if isinstance(piece, str) else piece)
    return digest.hexdigest()


def _arrays(tree: PyTree) -> Iterator[Piece]:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        yield f"{array.dtype}{array.shape}"
        yield np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _operations(program: Any) -> Iterator[Piece]:
    yield from _arrays(list(getattr(program, "consts", ())))
    jaxpr = getattr(program, "jaxpr", program)
    numbers: dict[Any, int] = {}

    def variables(atoms: Iterable[Any]) -> Iterator[Piece]:
        for atom in atoms:
            if isinstance(atom, Literal):
                yield from _arrays(atom.val)
            else:
                yield f"{numbers.setdefault(atom, len(numbers))}:{atom.aval.str_short()}"

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from variables([*equation.invars, *equation.outvars])
        for name, value in sorted(equation.params.items()):
            if not _INCIDENTAL.fullmatch(name):
                yield from _parameter(value)
    yield from variables(jaxpr.outvars)


def _parameter(value: Any) -> Iterator[Piece]:
    if hasattr(value, "eqns"):
        yield from _operations(value)
    elif isinstance(value, tuple | list):
        yield str(len(value))
        for item in value:
            yield from _parameter(item)
    elif isinstance(value, np.ndarray):
        yield from _arrays(value)
    elif not callable(value) and not hasattr(value, "call_wrapped"):  # Such as a derivative's rule.
        yield re.sub(r"0x[0-9a-f]+", "", repr(value))
