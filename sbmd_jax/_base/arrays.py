"""Small array helpers shared by the whole package."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from sbmd_jax._base.jax_compat import Tracer, is_transformed, tracing_as

PyTree = Any


def take(array: Any, index: Any, axis: int = 0) -> jax.Array:
    """`array[index]` along an axis, as one slice. The index must be in range, and not negative."""
    index = _unsigned(index)
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Any, index: Any, value: Any, axis: int = 0) -> jax.Array:
    """`array.at[index].set(value)`, without the scatter that would keep a loop from fusing."""
    index = _unsigned(index)
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def _unsigned(index: Any) -> Any:
    """XLA clamps an index wherever it is used, and an unsigned one at only one end."""
    dtype = jnp.result_type(index)
    if not jnp.issubdtype(dtype, jnp.signedinteger):
        return index  # JAX refuses what is no integer.
    return lax.convert_element_type(index, f"uint{8 * dtype.itemsize}")


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype in which steps and sums are computed: at least float32."""
    return np.dtype(np.float32) if jnp.finfo(dtype).bits < 32 else np.dtype(dtype)


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """A scope in which known values give known results, even under `jit`.

    JAX's own also takes apart the jitted functions called in it, so it is entered only at need.
    """
    scope = jax.ensure_compile_time_eval() if is_transformed() else contextlib.nullcontext()
    with scope, tracing_as(None):  # Each stamp would otherwise compile these operations anew.
        yield


def all_finite(tree: PyTree) -> jax.Array:
    leaves = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
    finite = jnp.array(True)
    for group in _grouped(leaves):
        joined = [jnp.ravel(leaf) for leaf in group]
        finite &= _finite(group[0] if len(group) == 1 else jnp.concatenate(joined))
    return finite


def _grouped(leaves: list[jax.Array]) -> list[list[jax.Array]]:
    """Many small leaves in groups, since XLA compiles three kernels for each reduction."""
    if len(leaves) <= 8 or not all(jax.typeof(leaf).sharding.mesh.empty for leaf in leaves):
        return [[leaf] for leaf in leaves]
    groups: list[list[jax.Array]] = []
    room = -1
    for leaf in sorted(leaves, key=lambda leaf: (jnp.result_type(leaf).name, jnp.size(leaf))):
        if jnp.size(leaf) > room or jnp.result_type(leaf) != jnp.result_type(groups[-1][0]):
            groups.append([])
            room = 2048  # small enough for a fused loop
        groups[-1].append(leaf)
        room -= jnp.size(leaf)
    return groups


def _finite(array: jax.Array) -> jax.Array:
    if jnp.size(array) <= 2**20:
        return jnp.isfinite(array).all()
    # A finite sum settles it without a flag in memory for each entry.
    return lax.cond(jnp.isfinite(array.sum()), lambda: True, lambda: jnp.isfinite(array).all())


def on_device(tree: PyTree) -> PyTree:
    """NumPy leaves as JAX arrays, which a traced index can read and no call has to copy."""
    with eagerly():
        return jax.tree.map(lambda x: jnp.array(x) if isinstance(x, np.ndarray) else x, tree)


def same_structure(one: PyTree, other: PyTree) -> bool:
    structure: Any = jax.tree.structure(one)
    return bool(structure == jax.tree.structure(other))


def num_bytes(tree: PyTree) -> int:
    """The size of a pytree of arrays or of shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that starts a cache line, so that XLA on a CPU reads it in place."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + 64, np.uint8)
    first = -room.ctypes.data % 64
    return room[first : first + size].view(dtype).reshape(shape)


def as_partial(name: str, function: Callable[..., Any] | None) -> Any:
    """A function as a pytree. Arguments bound by `jax.tree_util.Partial` stay leaves."""
    if function is None or isinstance(function, jax.tree_util.Partial):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}.")
    try:
        hash(function)
    except TypeError:
        return jax.tree_util.Partial(lambda *arguments: function(*arguments))
    return jax.tree_util.Partial(function)
