"""Keeping JAX from reusing a program after a value that a user's function reads has changed.

JAX finds compiled code by the identity of the functions in it, and a global or a closure is frozen
when they are first traced. So an object that holds a user's code traces it once when it is built,
and carries a *stamp* of what came out. The stamp is part of the key to compiled code: equal traces
share their programs, whatever data they are given, and any other trace compiles anew.
"""

import dataclasses
import warnings
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.digests import digest_of_program
from sbmd_jax._base.jax_compat import current_settings, is_transformed, nodes_of
from sbmd_jax._base.pytree import Struct, is_ours


class Stamp:
    """Stands for one trace of some code, and equals only itself."""

    def __init__(self, what: str = "", trace: Callable[[], Hashable] | None = None) -> None:
        self._what, self._trace = what, trace
        self.key = None if trace is None else trace()

    def __reduce__(self) -> tuple[Any, ...]:
        return Stamp, ()  # Another process has other programs.

    def verify(self) -> None:
        """Warn if the code now computes something else, and keep fresh objects off this stamp."""
        if self._trace is None or self.key is None or self._trace() in (None, self.key):
            return
        _STAMPS.pop(self.key, None)
        self.key = None
        warnings.warn(
            f"{self._what} reads a value that has changed since it was handed over, so results may "
            "mix the old value and the new. Build the problem and the method again after a change, "
            "or bind the value with jax.tree_util.Partial.",
            stacklevel=2,
        )


#: The stamps in use, by their trace. JAX's caches keep a stamp alive as long as its programs.
_STAMPS: weakref.WeakValueDictionary[Hashable, Stamp] = weakref.WeakValueDictionary()


class Stamped(Struct):
    """A pytree that may hold a user's code."""

    stamp: Stamp | None = dataclasses.field(
        default=None, init=False, repr=False, metadata={"static": True}
    )

    def stamped(self, what: str, exercise: Callable[..., Any], code: PyTree, *data: PyTree) -> Self:
        """A copy with the stamp of `exercise(code, *data)`, or with none if all `code` is ours."""
        stamp = stamp_of(what, exercise, code, *data) if holds_foreign_code(code) else None
        return self if stamp is self.stamp else self._replace(stamp=stamp)

    def verify(self) -> None:
        """Call this where the code is about to be traced into a program."""
        if self.stamp is not None and is_transformed():
            self.stamp.verify()


def stamp_of(what: str, exercise: Callable[..., Any], *arguments: PyTree) -> Stamp:
    """The stamp of what `exercise(*arguments)` computes, for any values of the arguments."""
    leaves, treedef = jax.tree.flatten(arguments)
    settings = current_settings()
    try:
        shapes = [_shape_of(leaf) for leaf in leaves]
    except TypeError:
        return Stamp()

    def call(*leaves: jax.Array) -> Any:
        return exercise(*jax.tree.unflatten(treedef, leaves))

    def trace() -> Hashable:
        try:
            with settings():  # A fresh function each time, or JAX would answer from its cache.
                jaxpr = jax.make_jaxpr(lambda *leaves: call(*leaves))(*shapes)
                key = treedef, digest_of_program(jaxpr)
            hash(key)
        except Exception:
            # It needs a batch that is not known yet, closes over a tracer, or is faulty, which its
            # first real call will report. A stamp of its own is always safe.
            return None
        return key

    stamp = Stamp(what, trace)
    return stamp if stamp.key is None else _STAMPS.setdefault(stamp.key, stamp)


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    array = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type)


def holds_foreign_code(tree: PyTree) -> bool:
    """Whether a class or a function that is neither ours nor JAX's is part of the tree."""
    for kind, static in nodes_of(jax.tree.structure(tree)):
        if not is_ours(kind) and kind.__module__.partition(".")[0] not in ("builtins", "jax"):
            return True
        if any(callable(part) and not is_ours(part) for part in jax.tree.leaves(static)):
            return True
    return False
