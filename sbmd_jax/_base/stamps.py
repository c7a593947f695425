"""Keeping JAX from reusing a program after a value that a user's function reads has changed.

JAX finds compiled code by the identity of the functions in it, and a global or a closure is frozen
when they are first traced. So an object that holds a user's code traces it once when it is built,
and carries a *stamp* of what came out. The stamp is part of the key to compiled code: equal traces
share their programs, whatever data they are given, and any other trace compiles anew.
"""

import contextlib
import dataclasses
import itertools
import warnings
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.digests import CALLS_PYTHON, digest_of_program
from sbmd_jax._base.jax_compat import current_settings, is_transformed, nodes_of, tracing_as
from sbmd_jax._base.pytree import Struct, is_ours

_numbers = itertools.count()


class Stamp:
    """Stands for one trace of some code, and equals only itself.

    Attributes:
        key: What the trace was. None if it is unknown, and then no other object has this stamp.
        program: That trace, whose inputs are the object's arrays; or None.
        digest: Of that trace, when it was made.
        retrace: Gives the key that the code has now.
    """

    def __init__(self) -> None:
        self.number = next(_numbers)
        self.key: Hashable = None
        self.program: Any = None
        self.digest = ""
        self.retrace: Callable[[], Hashable] = lambda: None

    def __reduce__(self) -> tuple[Any, ...]:
        return Stamp, ()  # Another process has other programs.


#: The stamps in use, by their trace. JAX's caches keep a stamp alive as long as its programs.
_STAMPS: weakref.WeakValueDictionary[Hashable, Stamp] = weakref.WeakValueDictionary()


class Stamped(Struct):
    """A pytree that may hold a user's code."""

    stamp: Stamp | None = dataclasses.field(
        default=None, init=False, repr=False, metadata={"static": True}
    )

    @property
    def is_traceable(self) -> bool:
        return self.stamp is None or self.stamp.key is not None

    def stamped(self, call: Callable[..., Any], *data: PyTree) -> Self:
        """A copy with the stamp of `call(self, *data)`, for any values of the arrays."""
        settings, stamp = current_settings(), Stamp()
        if (outer := tracing_as.value) is not None:  # The stamp of what builds it has seen it.
            stamp.number, stamp.key = outer, stamp
            return self._replace(stamp=stamp)

        def trace(stamp: Stamp) -> Hashable:
            def flat(*leaves: jax.Array) -> Any:
                own, *data = jax.tree.unflatten(treedef, leaves)
                return call(own._replace(stamp=stamp), *data)

            with settings(), tracing_as(None):
                stamp.program = jax.make_jaxpr(flat)(*shapes)
                stamp.digest = digest_of_program(stamp.program)
                return treedef, stamp.digest

        def retrace() -> Hashable:
            with contextlib.suppress(Exception):
                return trace(Stamp())
            return None

        # If this fails, the code needs a batch that is not known yet, closes over a tracer, or has
        # a fault, which its first real call will report. A stamp of its own is always safe.
        with contextlib.suppress(Exception):
            treedef, shapes = signature_of(self._replace(stamp=None), *data)
            key = trace(stamp)
            if not stamp.digest.endswith(CALLS_PYTHON):
                stamp = _STAMPS.setdefault(key, stamp)
            stamp.key, stamp.retrace = key, retrace
        return self._replace(stamp=stamp)

    def as_stamped(self) -> contextlib.AbstractContextManager[Any]:
        """The scope in which to call the user's code.

        JAX also keeps the trace of a function that is passed to `lax.cond` or wrapped in `jit`. In
        this scope it finds only those that were made for this stamp.
        """
        return contextlib.nullcontext() if self.stamp is None else tracing_as(self.stamp.number)

    def verify(self) -> None:
        """Call this where the code is about to be traced into a program. It warns of a change."""
        stamp = self.stamp
        if stamp is None or stamp.key is None or not is_transformed():
            return
        if stamp.retrace() not in (None, stamp.key):
            _STAMPS.pop(stamp.key, None)  # Fresh objects must keep off this program.
            stamp.key = None
            warnings.warn(
                "A function reads a value that has changed since it was handed over, so results "
                "may mix the old value and the new. Build the problem and the method again after a "
                "change, or bind the value with jax.tree_util.Partial.",
                stacklevel=2,
            )


def signature_of(*trees: PyTree) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """All of these pytrees but the values of their arrays."""
    leaves, treedef = jax.tree.flatten(trees)
    types = (x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in leaves)
    return treedef, tuple(
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types
    )


def holds_foreign_code(tree: PyTree) -> bool:
    """Whether a class or a function that is neither ours nor JAX's is part of the tree."""
    for kind, static in nodes_of(jax.tree.structure(tree)):
        if not is_ours(kind) and kind.__module__.partition(".")[0] not in ("builtins", "jax"):
            return True
        if any(callable(part) and not is_ours(part) for part in jax.tree.leaves(static)):
            return True
    return False
