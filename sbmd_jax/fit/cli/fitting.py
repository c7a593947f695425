"""From a file's data to a fit: one, or one for each class against the rest."""

import argparse
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbmd_jax._base.checks import as_count
from sbmd_jax.fit.data import Dataset
from sbmd_jax.fit.solver import Solution, solve
from sbmd_jax.fit.solver.columns import without_empty_columns
from sbmd_jax.fit.solver.scaling import Standardized, standardized

#: The ratio of two features' ranges beyond which --standardize is advised.
_UNLIKE = 50
#: Beyond this many sparse columns, a result may leave out the empty ones.
_WIDEST = 1_000_000


class Fitted(NamedTuple):
    solutions: list[Solution]  # on the standardized columns, if there is a scaling
    scaling: Standardized | None
    groups: np.ndarray | None


def narrowed(data: Dataset) -> Dataset:
    """Without the empty columns, if a list of them would be far larger than the data."""
    if not sparse.issparse(data.X) or data.X.shape[1] <= max(_WIDEST, 2 * data.X.nnz):
        return data
    if data.schema.categories:
        return data
    X, kept = without_empty_columns(data.X)
    features = tuple(data.features[j] for j in kept)
    note = (
        f"Only {len(kept):,} of {data.X.shape[1]:,} columns hold a value. The others have the "
        "weight 0, and are not listed."
    )
    schema = data.schema._replace(inputs=features)
    return replace(data, X=X, features=features, schema=schema, notes=(*data.notes, note))


def groups_of(data: Dataset, whole: Dataset, size: int | None) -> np.ndarray:
    """A group for each column of categories, and for each run of `size` other features.

    `whole` is the data before it was narrowed.
    """
    categories = data.schema.categories
    if size is None and not categories:
        raise ValueError("group-lasso needs --group-size N, or a column of categories.")
    size = 1 if size is None else as_count("--group-size", size)
    if data is not whole:
        return np.array([whole.features.index(name) for name in data.features]) // size
    sizes: list[int] = []
    room = 0  # in the current run
    for name in data.schema.inputs:
        if name in categories:
            sizes.append(len(categories[name]))
            room = 0
        elif room:
            sizes[-1] += 1
            room -= 1
        else:
            sizes.append(1)
            room = size - 1
    return np.repeat(np.arange(len(sizes)), sizes)


def unlike_scales(data: Dataset) -> bool:
    """Whether dense features differ so much in range that a penalty treats them unequally."""
    if sparse.issparse(data.X) or data.y is None:
        return False
    ranges = data.X.max(axis=0) / 2 - data.X.min(axis=0) / 2  # halved, so that none overflows
    return bool((ranges[ranges > 0] < ranges.max() / _UNLIKE).any())


def fit(args: argparse.Namespace, data: Dataset, groups: np.ndarray | None) -> Fitted:
    X = data.X
    y = data.y
    intercept = args.intercept
    scaling = None
    if args.standardize and y is not None:
        shares = np.full(len(y), 1 / len(y))
        scaling = standardized(X, y, shares, regression=data.classes is None, intercept=intercept)
        X = scaling.X
        y = scaling.y
        intercept = scaling.fit_intercept
    count = len(data.classes or ())
    targets = [y == k for k in range(count)] if count > 2 else [y]
    with warnings.catch_warnings():
        # The command says the first in its own way, and the reader has settled the second.
        warnings.filterwarnings("ignore", "solve has not converged|.* look like prices")
        solutions = [
            solve(
                args.model,
                X,
                target,
                l1=args.l1,
                l2=args.l2,
                groups=groups,
                intercept=intercept,
                tolerance=args.tolerance,
                max_steps=args.max_steps,
                key=args.seed,
            )
            for target in targets
        ]
    return Fitted(solutions, scaling, groups)
