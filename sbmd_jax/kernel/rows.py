"""Batches that are the numbers of rows of data, and the checks of those that a caller brings.

XLA clamps an index that is out of range, so a row that does not exist would read as the last one.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, is_traced
from sbmd_jax.kernel.status import INVALID_STEP
from sbmd_jax.kernel.stepper import BaseMethod, failing
from sbmd_jax.problem.samples import draw_row, num_rows_of  # noqa: F401 (older pickles name it here)


def require_rows(method: BaseMethod, name: str, rows: PyTree, steps: int | None = None) -> None:
    """Raise if the problem samples rows, and these are known not to be among them.

    With `steps`, they are stacked batches, of which that many will be read.
    """
    count = num_rows_of(method.problem.sample)
    if count is None or rows is None or any(map(is_traced, jax.tree.leaves((count, rows)))):
        return
    rows = np.asarray(rows) if steps is None else np.asarray(rows)[:steps]
    expected = f"This problem samples rows, so {name} must hold row numbers from 0 to {count - 1}"
    if rows.dtype.kind not in "iu":
        raise TypeError(f"{expected} as integers, got {rows.dtype}.")
    stray = rows[(rows < 0) | (rows >= count)]
    # Where sizes vary, the unused end of a batch may hold anything. `screened` sees the rest.
    if stray.size and method.mini_batch.schedule is None:
        raise ValueError(f"{expected}, got {stray[0]}.")


def screened(method: BaseMethod, state: Any, batch: PyTree) -> Any:
    """The state, which has `steps` and a `code`, failed if its next step would read a stray row."""
    count = num_rows_of(method.problem.sample)
    if count is None or batch is None:
        return state
    share = method.mini_batch.mean(lambda row: (row < 0) | (row >= count), batch, state.steps)
    return failing(state, jnp.any(share > 0), INVALID_STEP)
