"""Asking XLA's CPU backend to compile a loop as one function: a *fused loop*.

Its runtime otherwise spends some hundreds of nanoseconds a step on dispatching operations. The
request is an internal hint, so it is made only for small, plain loops, and a program that fails to
compile with it is compiled again without. The results are the same either way.
"""

import functools
import math
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
from jax import lax

from sbmd_jax._base.jax_compat import (
    apply_equation,
    is_debugging,
    jaxprs_in_params,
    set_xla_metadata,
)

#: Beyond this many entries in one operation, XLA's library kernels beat a single fused one.
_LARGEST_OPERATION = 8192
#: Larger products of matrices go to a library, which a fused kernel cannot call.
_LARGEST_MATRIX = 64
#: So do reductions of this many entries, in some releases.
_LIBRARY_REDUCTION = 4096
#: XLA's default is 256 bits. A processor without wider vectors ignores this.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
#: Primitives that only move data or hold other operations, whatever the size of their operands.
_FREE = {
    "dynamic_slice", "dynamic_update_slice", "gather", "while", "scan", "cond", "custom_vmap_call",
    "reshape",
}  # fmt: skip
_SLICES = {"dynamic_slice", "gather"}
#: What a linear combination of points is made of, and a point with one block replaced.
_ENTRYWISE = {"add", "mul", "convert_element_type", "select_n", "eq", "iota", "broadcast_in_dim"}
#: Parts of the names of primitives that need the runtime.
_UNFUSABLE = (
    "scatter", "sort", "top_k", "callback", "debug", "ffi", "fft", "conv_general", "linear_solve",
    "eig", "svd", "cholesky", "geqr", "ormqr", "triangular", "tridiagonal", "schur",
    "householder",
)  # fmt: skip
#: The primitives of `jax.lax`. Any other is looked at in its lowered form.
_KNOWN = {name.removesuffix("_p") for name in vars(lax) if name.endswith("_p")}


class UnfusableError(Exception):
    """The loop is not one for which the hint is safe and likely to pay."""


def as_fused_loop(loop: Callable[..., Any], *arguments: Any) -> Any:
    """`loop(state, *rest) -> state` as a single kernel. Only a `Hinted` function may call this."""
    if set_xla_metadata is None:
        raise UnfusableError
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)(*arguments)
    _fusable(closed.jaxpr, [True] * len(closed.jaxpr.outvars))

    # XLA aborts the process if one of the kernel's inputs turns out to be unused. So all of them,
    # those that the loop closes over too, are also outputs, behind barriers that keep them there.
    @jax.jit
    def fused_loop(constants: list[Any], leaves: list[Any]) -> Any:
        results = jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)
        return results, lax.optimization_barrier((constants, leaves[carried:]))

    carried = len(jax.tree.leaves(shapes))
    # XLA would copy a constant input, such as data in a closure, into the kernel and leave that
    # input unused, so a barrier hides where the inputs come from.
    outputs = fused_loop(*lax.optimization_barrier((closed.consts, jax.tree.leaves(arguments))))
    outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), lax.optimization_barrier(outputs)[0])


def require_small(tree: Any) -> None:
    """Refuse a kernel that works on the whole of these arrays, without the time to trace it."""
    if any(leaf.size >= _LIBRARY_REDUCTION for leaf in jax.tree.leaves(tree)):
        raise UnfusableError


def _fusable(jaxpr: Any, whole_results: list[bool]) -> list[bool]:
    """Which inputs are needed whole, given which results are. Raises if fusing will not pay.

    XLA computes only the slices that are read of an entrywise operation, so its size is no matter
    unless its result is needed whole.
    """
    whole = {id(v) for v, needed in zip(jaxpr.outvars, whole_results, strict=True) if needed}
    for equation in reversed(jaxpr.eqns):
        name, results = equation.primitive.name, [id(v) in whole for v in equation.outvars]
        inners = list(jaxprs_in_params(equation.params))
        if name == "jit":
            needed = _fusable(inners[0], results)
        elif name in _ENTRYWISE and not any(results):
            continue
        else:
            if not _small_and_plain(equation):
                raise UnfusableError
            for inner in inners:
                _fusable(inner, [True] * len(inner.outvars))
            needed = [place > 0 or name not in _SLICES for place in range(len(equation.invars))]
        whole |= {id(v) for v, flag in zip(equation.invars, needed, strict=True) if flag}
    return [id(v) in whole for v in jaxpr.invars]


def _small_and_plain(equation: Any) -> bool:
    name = equation.primitive.name
    if equation.effects or name in ("lu", "qr") or any(part in name for part in _UNFUSABLE):
        return False
    if _needs_library(equation) or (name not in _FREE and _size(equation) > _LARGEST_OPERATION):
        return False
    return name in _KNOWN or name.startswith("random_") or _lowers_plainly(equation)


def _lowers_plainly(equation: Any) -> bool:
    """Whether a primitive from elsewhere, such as a sparse product, stays within a kernel.

    A call to foreign code from there would abort the process on JAX 0.7.
    """
    if any(True for _ in jaxprs_in_params(equation.params)):
        return True  # Its own equations are checked in turn.
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    traced = jax.jit(lambda *inputs: apply_equation(equation, list(inputs))).trace(*shapes)
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    return not re.search(r"stablehlo\.(custom_call|scatter|sort)", text)


def _size(equation: Any) -> int:
    variables = equation.invars + equation.outvars
    return max((getattr(variable.aval, "size", 0) for variable in variables), default=0)


def _needs_library(equation: Any) -> bool:
    """Whether it is a long reduction, or a product of two matrices that are not tiny."""
    if equation.primitive.name.startswith("reduce"):
        return _size(equation) >= _LIBRARY_REDUCTION
    if equation.primitive.name != "dot_general":
        return False
    shapes = [variable.aval.shape for variable in equation.invars + equation.outvars]
    if math.prod(shapes[-1]) == 1:  # XLA makes a reduction of an inner product.
        return _size(equation) >= _LIBRARY_REDUCTION
    matrices = all(sum(n > 1 for n in shape) > 1 for shape in shapes)
    return matrices and _size(equation) > _LARGEST_MATRIX


def row_major(array: jax.Array) -> jax.Array:
    """`array`, computed in the order of its axes.

    For the input of a loop XLA may pick another order, which can vectorise far worse.
    """
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)


def over_settings(function: Callable[[Any], Any], stacked: Any) -> Any:
    """`vmap(function)(stacked)`, or a loop over the settings where `vmap` would be far slower.

    That is so if the settings leave a loop at different times, since each round then selects
    between whole copies of what it carries.
    """
    closed, shapes = jax.make_jaxpr(jax.vmap(function), return_shape=True)(stacked)
    for equation in equations(closed.jaxpr):
        if equation.primitive.name == "while":
            parts_ways = equation.params["cond_jaxpr"].out_avals[0].ndim > 0
            if parts_ways and _size(equation) > _LARGEST_OPERATION:
                return lax.map(function, stacked)
    for equation in equations(closed.jaxpr):
        # With several settings, a product or a reduction may have grown into work for a library.
        is_fused = equation.params.get("name") == "fused_loop"
        if is_fused and any(map(_needs_library, equations(*jaxprs_in_params(equation.params)))):
            raise UnfusableError
    results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(stacked))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, with those of inner jaxprs."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


class Hinted:
    """`jax.jit` for a function whose keyword `fuse` tells it to use `as_fused_loop`.

    Call it with the function's other arguments, outside any JAX transformation. `fuse` is the first
    of `scopes` that compiles, or else False.
    """

    def __init__(
        self, function: Callable[..., Any], scopes: Sequence[Hashable] = (True,), **options: Any
    ) -> None:
        def jit(fuse: Hashable, **own: Any) -> Any:
            return jax.jit(functools.partial(function, fuse=fuse), **options, **own)

        self._on_cpu = {scope: jit(scope, compiler_options=_WIDE) for scope in (*scopes, False)}
        self.fused, self.plain = self._on_cpu[scopes[0]], jit(False)
        self._refused: set[Hashable] = set()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        leaves, treedef = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        if is_debugging() or not _on_cpu(leaves):
            return self.plain(*arguments, **static)
        for scope, program in self._on_cpu.items():
            signature = scope, treedef, shapes, *static.values()
            if scope is False or signature in self._refused:
                continue
            try:
                return program(*arguments, **static)
            except (UnfusableError, jax.errors.JaxRuntimeError):
                if any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in leaves):
                    raise  # It compiled and ran, so the hint is not to blame.
                self._refused.add(signature)
        return self._on_cpu[False](*arguments, **static)


def _on_cpu(leaves: list[Any]) -> bool:
    """Whether a program of these arguments will run on a CPU, beside an accelerator or not."""
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and leaf.committed:
            return next(iter(leaf.devices())).platform == "cpu"
    default = jax.default_device.value or jax.default_backend()
    return getattr(default, "platform", default) == "cpu"
