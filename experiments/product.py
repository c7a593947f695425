"""Functions of `B x - q` whose minimum is zero, for the dense and the sparse experiment."""

from typing import Any

import numpy as np

import sbmd_jax as sbmd
from experiments.block_size import Case

#: The share of the start's error that least squares must reach.
TARGET = 1e-3


def targets(matrix: Any) -> np.ndarray:
    """A q for which `B x = q` has a solution."""
    return matrix @ np.random.default_rng(1).standard_normal(matrix.shape[1])


def least_squares(name: str, matrix: Any, sizes: tuple[int, ...]) -> Case:
    """`|B x - q|^2 / 2m`, with blocks of these sizes and with one block."""
    q, width = targets(matrix), matrix.shape[1]

    def problems(size: int) -> list[sbmd.Problem]:
        model = sbmd.models.lasso(matrix, q, l1=0.0, intercept=False, block_size=size)
        found = [sbmd.models.with_optimum(model, 0.0)]
        if size == width:  # One block needs no cache, and may be faster with plain products.
            options: Any = {"optimum": 0.0, "constants": model.constants}
            found.append(sbmd.Problem(model.blocks, loss=model.objective, **options))
        return found

    return Case(name, (*sizes, width), problems, TARGET)
