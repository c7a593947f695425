"""Where blocks pay on least squares with a sparse B."""

from typing import Any

import numpy as np
import scipy.sparse

from experiments.block_size import compare_sizes
from experiments.product import TARGET, least_squares
from experiments.report import Report

ONES = 4


def matrix(rows: int, columns: int) -> Any:
    """Each column has a one at a random place in each of `ONES` bands of rows.

    For a matrix without negative entries, the models' bounds on `L` are close for every block size.
    """
    band = rows // ONES
    places = np.random.default_rng(0).integers(band, size=(columns, ONES)) + band * np.arange(ONES)
    starts = ONES * np.arange(columns + 1)
    return scipy.sparse.csc_array((np.ones(places.size), places.ravel(), starts), (rows, columns))


def report(quick: bool) -> Report:
    shapes: list[tuple[int, int, tuple[int, ...]]] = [
        (100_000, 1_000_000, (100, 10_000)),
        (1600, 16_000, (1, 100)),
        (160_000, 16_000, (1, 100)),
    ]
    cases = [
        least_squares(f"{rows:,} by {columns:,}", matrix(rows, columns), sizes)
        for rows, columns, sizes in ([(100, 1000, (1,))] if quick else shapes)
    ]
    setting = (
        f"$B$ is rows by columns, with {ONES} ones a column. The target is {TARGET:g} of the "
        "start's error."
    )
    return compare_sizes(cases, 1.0, "columns", setting)
