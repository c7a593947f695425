"""Batches that the caller supplies: stacked arrays, or an iterator."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, num_bytes

#: `(batches, count)`: raises if the first `count` of some stacked batches do not suit the problem.
Check = Callable[[PyTree, int], None]

_BUFFER_BYTES = 2**24


def is_stream(batches: Any) -> bool:
    """Whether `batches` is to be iterated. Arrays, and tuples, lists and dicts of them, are not."""
    stackable = not jax.tree_util.all_leaves([batches]) or hasattr(batches, "shape")
    return not stackable and (hasattr(batches, "__iter__") or hasattr(batches, "__getitem__"))


def stacked(batches: PyTree, num_steps: int, check: Check) -> PyTree:
    """Arrays with a row for each step, checked."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(batches)]
    if not shapes or any(not shape or shape[0] < num_steps for shape in shapes):
        raise ValueError(
            f"batches must hold arrays whose first axis has a row for each of the {num_steps} "
            f"steps, got shapes {shapes[:4]}. For a list of single batches, pass iter(batches)."
        )
    check(batches, num_steps)  # Before JAX narrows them to 32 bits.
    return jax.tree.map(jnp.asarray, batches)


class Stream:
    """Reads an iterator into buffers of one shape, and never further than it is asked to."""

    def __init__(self, batches: Any, check: Check) -> None:
        self._check = check
        self._iterator: Iterator[PyTree] = iter(batches)
        self._like: tuple[Any, list[Any]] | None = None
        self._rows = 1
        self._taken = 0

    def peek(self) -> PyTree:
        """The first batch, which stays to be read; None if there is none."""
        first = list(itertools.islice(self._iterator, 1))
        self._iterator = itertools.chain(first, self._iterator)
        return jax.tree.map(np.asarray, first[0]) if first else None

    def read(self, limit: int) -> tuple[PyTree, int]:
        """A buffer and the number of batches in it: at most `limit`, and 0 at the end."""
        first = next(self._iterator, self)
        if first is self:
            return None, 0
        if self._like is None:
            leaves, treedef = jax.tree.flatten(first)
            arrays = [np.asarray(leaf) for leaf in leaves]
            self._like = treedef, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays]
            self._rows = int(np.clip(_BUFFER_BYTES // max(num_bytes(arrays), 1), 1, 1024))
        treedef, like = self._like
        buffers = [np.zeros((self._rows, *leaf.shape), leaf.dtype) for leaf in like]
        rest = itertools.islice(self._iterator, min(limit, self._rows) - 1)
        for row, batch in enumerate(itertools.chain([first], rest)):
            leaves, structure = jax.tree.flatten(batch)
            arrays = [np.asarray(leaf) for leaf in leaves]
            if structure != treedef or not all(map(_fits, arrays, like)):
                raise ValueError(
                    f"Item {self._taken} of batches is {jax.tree.map(_describe, batch)}, but every "
                    f"item must be like the first, {treedef.unflatten(map(_describe, like))}. "
                    "Drop or pad a short last batch."
                )
            # Copied at once, because an iterator may hand out one array again and again.
            for buffer, array in zip(buffers, arrays, strict=True):
                buffer[row] = array
            self._taken += 1
        filled = treedef.unflatten(buffers)
        self._check(filled, row + 1)
        return filled, row + 1


def _fits(array: np.ndarray, like: Any) -> bool:
    return array.shape == like.shape and np.can_cast(array.dtype, like.dtype, "same_kind")


def _describe(leaf: Any) -> str:
    array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return f"{array.dtype}{list(array.shape)}"
