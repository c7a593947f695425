"""All that decides a seed's result, in a form that two studies can be compared by.

Numbers hide in closures and in the text of a lambda, so the traced program is part of it.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from sbmd_jax._arrays import PyTree
from sbmd_jax._checks import as_key
from sbmd_jax.engine import loop
from sbmd_jax.engine.interface import driver_of

#: How to name each setting in a message, the more telling ones first.
_WORDS = {
    "method": "method",
    "dtype": "float type",
    "key": "key (seed)",
    "x0": "start x0",
    "data": "set of problem data, constants or step sizes",
    "program": "program (a function, a value inside one, or an option of the method)",
}
#: Parameters of JAX's operations that only label or place them.
_INCIDENTAL = re.compile("name|.*sharding.*|.*mesh|devices")
_outcome = jax.jit(loop.outcome)


def name_of(method: Any) -> str:
    name = getattr(method, "name", None)
    return name if isinstance(name, str) else type(method).__name__


def settings_of(method: Any, key: jax.Array, x0: PyTree = None) -> dict[str, Any]:
    """The settings as JSON values, equal in every process that builds the same study."""
    driver, key = driver_of(method), as_key(key)
    x0 = driver.checked(1, x0)[1]
    return {
        "method": name_of(driver.method),
        "dtype": jax.dtypes.canonicalize_dtype(float).name,
        "key": [str(jax.random.key_impl(key)), *jax.random.key_data(key).tolist()],
        "x0": None if x0 is None else _digest(_arrays(x0)),
        "data": _digest(_arrays(driver)),
        "program": _digest(_operations(_outcome.trace(driver, key, 1, x0).jaxpr)),
    }


def difference(theirs: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """The first setting that differs, in words: "another ..."."""
    for name, words in _WORDS.items():
        if theirs.get(name) != ours[name]:
            shown = name in ("method", "dtype")
            return f"another {words}" + (
                f" ({theirs.get(name)}, not {ours[name]})" if shown else ""
            )
    return None


def _digest(pieces: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(f"{piece};".encode() if isinstance(piece, str) else piece)
    return digest.hexdigest()


def _arrays(tree: PyTree) -> Iterator[Any]:
    """The leaves as the compiled program sees them: in float32, unless float64 is enabled."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        yield f"{array.dtype}{array.shape}"
        yield np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _operations(program: Any) -> Iterator[Any]:
    """A jaxpr with the constants that its printed form leaves out."""
    yield from _arrays(list(getattr(program, "consts", ())))
    jaxpr = getattr(program, "jaxpr", program)
    numbers: dict[Any, int] = {}

    def variables(atoms: Iterable[Any]) -> Iterator[Any]:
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


def _parameter(value: Any) -> Iterator[Any]:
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
