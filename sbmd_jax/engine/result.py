"""What `run` returns."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from sbmd_jax._base.arrays import PyTree, is_traced
from sbmd_jax.kernel.status import Status

#: A pytree with more arrays than this is only counted.
_MOST_ARRAYS = 6


class _Fields(NamedTuple):
    x: PyTree
    state: PyTree
    status: Status
    trace: PyTree


class Result(_Fields):
    """What `run` returns.

    Attributes:
        x: The method's output.
        state: Its last state.
        status: How the run ended.
        trace: The recorded values, stacked along a first axis, or None. It is short if the run
            has failed or met `until`. Inside `jit` or `vmap` it always has its full length, and
            repeats the values at which `until` stopped the run.
        trace_steps: The steps that they were recorded after. Unlike the other four it is no part
            of the tuple, so it is None in a result that has left `jit` or `vmap`.
    """

    trace_steps: np.ndarray | None = None

    def __repr__(self) -> str:
        fields = {"status": _outcomes(self.status)}
        if (steps := getattr(self.state, "steps", None)) is not None:
            fields["steps"] = f"{steps}" if _is_known(steps) and not steps.ndim else _shapes(steps)
        fields["x"] = _shapes(self.x)
        if self.trace is not None:
            fields["trace"] = _shapes(self.trace)
        return f"Result({', '.join(f'{name}={text}' for name, text in fields.items())})"


def result_of(
    x: PyTree, state: PyTree, code: jax.Array, trace: PyTree, steps: Sequence[int]
) -> Result:
    result = Result(x, state, Status(code), trace)
    if leaves := jax.tree.leaves(trace):
        result.trace_steps = np.asarray(steps[: len(leaves[0])], int)
    return result


def _is_known(value: object) -> bool:
    return isinstance(value, jax.Array | np.ndarray) and not is_traced(value)


def _outcomes(status: Status) -> str:
    """The status of one run, or how many runs have each."""
    # `tree.map` may have put anything in its place.
    code = getattr(status, "code", None)
    if code is None or not _is_known(code) or code.dtype.kind != "i":
        return _shapes(status)
    if not code.ndim:
        return repr(status.name)
    names, counts = np.unique(status.name, return_counts=True)
    return repr(dict(zip(names.tolist(), counts.tolist(), strict=True)))


class _Shape(str):
    __repr__ = str.__str__


def _shapes(tree: PyTree) -> str:
    """The pytree with each array as `f32[256,2]`."""
    leaves = jax.tree.leaves(tree)
    if len(leaves) > _MOST_ARRAYS:
        return f"<{len(leaves):,} arrays of {sum(map(np.size, leaves)):,} entries in all>"

    def shape(leaf: object) -> object:
        if not isinstance(leaf, jax.Array | np.ndarray | jax.ShapeDtypeStruct):
            return leaf
        kind = leaf.dtype.name.replace("float", "f").replace("uint", "u").replace("int", "i")
        return _Shape(f"{kind}[{','.join(map(str, leaf.shape))}]")

    return repr(jax.tree.map(shape, tree))
