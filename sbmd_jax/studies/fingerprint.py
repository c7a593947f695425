"""All that decides a seed's result, in a form that two studies can be compared by.

Numbers hide in closures and in the text of a lambda, so the traced program is part of it.
"""

from typing import Any

import jax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import as_key
from sbmd_jax._base.digests import digest_of_arrays, digest_of_program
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
        "x0": None if x0 is None else digest_of_arrays(x0),
        "data": digest_of_arrays(driver),
        "program": digest_of_program(_outcome.trace(driver, key, 1, x0).jaxpr),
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
