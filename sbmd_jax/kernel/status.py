"""How a run ended."""

from typing import Any

import jax
import numpy as np

from sbmd_jax._base.arrays import is_traced
from sbmd_jax._base.pytree import Struct

OK, DIVERGED, INVALID_STEP, OVERFLOW, EXHAUSTED = range(5)

_MEANINGS = {
    "ok": "The run finished with finite values.",
    "diverged": (
        "The run diverged: a gradient or an iterate became NaN or infinite. Check the oracle and "
        "the constants, or take smaller steps."
    ),
    "invalid_step": (
        "A step size or an averaging weight was negative or not finite, or a batch size, a "
        "start or the number of a block or a row was out of range, or an order chose a block "
        "twice or with no probability. Check stepsize and averaging."
    ),
    "overflow": "The step counter overflowed. Enable jax_enable_x64 for runs this long.",
    "exhausted": "The batches ran out early. The result is that of the steps taken.",
}


class Status(Struct):
    """The outcome of a run, or under `vmap` of many. It compares equal to its name.

    Attributes:
        code: 0 `"ok"`, 1 `"diverged"`, 2 `"invalid_step"`, 3 `"overflow"` or 4 `"exhausted"`.
    """

    code: jax.Array

    @property
    def ok(self) -> jax.Array:
        """Whether the run finished normally. Works under `jit`."""
        return self.code == OK

    @property
    def name(self) -> Any:
        """The outcome in a word; an array of words for many runs."""
        return np.array(list(_MEANINGS), object)[np.asarray(self.code)]

    @property
    def message(self) -> Any:
        """The outcome in a sentence; an array of sentences for many runs."""
        return np.array(list(_MEANINGS.values()), object)[np.asarray(self.code)]

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        if other not in _MEANINGS:
            raise ValueError(f"A status is one of {', '.join(_MEANINGS)}; got {other!r}.")
        return self.code == list(_MEANINGS).index(other)

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __str__(self) -> str:
        return str(self.name) if self._known else f"Status({self.code})"

    def __repr__(self) -> str:
        return f"Status({self.name!r})" if self._known else f"Status({self.code})"

    @property
    def _known(self) -> bool:
        return isinstance(self.code, jax.Array | np.ndarray) and not is_traced(self.code)
