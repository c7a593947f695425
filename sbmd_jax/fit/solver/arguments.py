"""Checks on the arguments of `solve`, and their defaults."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from sbmd_jax._base.checks import as_count, as_key, require, require_nonnegative
from sbmd_jax._base.matrices import as_vector
from sbmd_jax.fit.solver.grouping import Grouping
from sbmd_jax.fit.solver.solution import Solution

#: A label for each column, or the numbers of each group's columns.
Groups = ArrayLike | Sequence[Sequence[int]]

#: The arguments that only some models take.
_TAKES = {
    "svm": ("y", "l2", "standardize"),
    "logistic": ("y", "l1", "l2", "standardize"),
    "lasso": ("y", "l1", "l2", "standardize"),
    "group-lasso": ("y", "l1", "l2", "standardize", "group_size", "groups"),
    "portfolio": (),
}


class Blocking(NamedTuple):
    """Some columns in an order that puts each group together."""

    order: np.ndarray | None  # or None to leave them as they are
    grouping: Grouping
    l1: np.ndarray | None  # for each block


def check_model(model: object, **given: object) -> None:
    if not isinstance(model, str) or model not in _TAKES:
        got = repr(model) if isinstance(model, str) else f"a {type(model).__name__}"
        raise ValueError(f"model must be one of {', '.join(map(repr, _TAKES))}, got {got}.")
    for name, value in given.items():
        if value is not None and name not in _TAKES[model]:
            raise ValueError(f"{name} has no meaning for {model}. Leave it out.")
    if given["y"] is None and model != "portfolio":
        raise ValueError(f"{model} needs y, a target for each row.")
    if model == "group-lasso" and (given["group_size"] is None) == (given["groups"] is None):
        raise ValueError(
            "group-lasso needs group_size, the columns in a group, or groups, a label for each "
            "column. Give one of the two."
        )


def as_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def as_number(name: str, value: ArrayLike) -> float:
    if isinstance(value, str | bool) or np.ndim(value):
        raise TypeError(f"{name} must be one number, got {value!r}.")
    require_nonnegative(name, value)
    return float(np.asarray(value))


def as_tolerance(model: str, tolerance: float | None) -> float:
    if tolerance is None:
        return 1e-4 if model == "svm" else 1e-6
    tolerance = as_number("tolerance", tolerance)
    require("tolerance", tolerance, lambda t: (t >= 1e-14) & (t < 1), "from 1e-14 to below 1")
    return tolerance


def as_l1(l1: ArrayLike) -> float | np.ndarray:
    if not np.ndim(l1):
        return as_number("l1", l1)
    require_nonnegative("l1", l1)
    return np.array(l1, float)


def as_shares(sample_weight: ArrayLike | None, rows: int) -> tuple[np.ndarray, float]:
    """Each row's share of the mean, and the number of rows that the weights stand for."""
    if sample_weight is None:
        return np.full(rows, 1 / rows), rows
    weights = as_vector("sample_weight", sample_weight, rows)
    require_nonnegative("sample_weight", weights)
    largest = float(weights.max())
    if not 1e-300 < largest < 1e290:
        raise ValueError(
            f"The largest sample_weight is {largest:g}. At least one must be above zero, and of a "
            "size that float64 can sum."
        )
    total = float(weights.sum())
    return weights / total, total


def as_blocking(
    kept: np.ndarray,
    width: int,
    l1: float | np.ndarray | None,
    group_size: int | None,
    groups: Groups | None,
) -> Blocking:
    """The blocks of the columns `kept`, out of `width`."""
    if groups is not None:
        all_owners = _owners(groups, width)
        count = int(all_owners.max()) + 1
        owners = all_owners[kept]
    else:
        size = 1 if group_size is None else min(as_count("group_size", group_size), width)
        count = -(-width // size)
        owners = kept if size == 1 else kept // size

    penalties = None
    if isinstance(l1, np.ndarray):
        if l1.shape not in ((width,), (count,)):
            each = f", or of the {count:,} groups" if count < width else ""
            raise ValueError(
                f"l1 must be one number, or one for each of the {width:,} columns{each}, got "
                f"shape {l1.shape}."
            )
        penalties = l1[kept] if len(l1) == width else l1[owners]
    elif l1 is not None:
        penalties = np.full(len(kept), l1)
    if count == width:
        return Blocking(None, Grouping.single(len(kept)), penalties)

    order = np.argsort(owners, kind="stable")
    opens = np.diff(owners[order], prepend=-1) > 0
    if penalties is not None:
        penalties = penalties[order]
        if (unequal := ~opens[1:] & (np.diff(penalties) != 0)).any():
            raise ValueError(
                f"l1 differs within the group of column {kept[order][1:][unequal][0]}, counting "
                "from 0. A group has one norm, so give its columns one value."
            )
        opens |= penalties == 0  # without their penalty, groups mean nothing
        penalties = penalties[opens]
    grouping = Grouping(np.diff(np.flatnonzero(opens), append=len(kept)))
    return Blocking(order if (np.diff(order) < 0).any() else None, grouping, penalties)


def _owners(groups: Groups, width: int) -> np.ndarray:
    """The number of each column's group, in the order of the sorted labels or of the lists."""
    if isinstance(groups, list | tuple) and groups and all(np.ndim(g) == 1 for g in groups):
        members = np.concatenate(groups)
        if members.dtype.kind not in "iu" or not np.array_equal(np.sort(members), np.arange(width)):
            raise ValueError(f"groups must list each of the columns 0 to {width - 1} exactly once.")
        owners = np.empty(width, int)
        owners[members] = np.repeat(np.arange(len(groups)), [np.size(group) for group in groups])
        return owners
    labels = np.asarray(groups)
    if labels.shape != (width,):
        raise ValueError(
            f"groups must have a label for each of the {width:,} columns, or list the columns of "
            f"each group, got shape {labels.shape}."
        )
    if any(label is None or label != label for label in labels.tolist()):
        raise ValueError("groups has a missing label. Give a column on its own a label of its own.")
    return np.unique(labels, return_inverse=True)[1]


def classes_of(y: ArrayLike, signs: np.ndarray) -> np.ndarray:
    """The labels that became -1 and +1."""
    labels = (y.toarray() if hasattr(y, "toarray") else np.asarray(y)).ravel()
    if signs.min() < signs.max():
        return labels[[signs.argmin(), signs.argmax()]]
    # A lone class is -1, 0 or 1, whose partner is plain.
    low = labels[0] if signs[0] < 0 else -1 if labels.dtype.kind in "if" else 0
    return np.array([low, 1]).astype(labels.dtype)


def as_start(x0: Solution | ArrayLike, width: int) -> tuple[np.ndarray, float | None]:
    """The weights, and the intercept if that is known."""
    weights = x0.weights if isinstance(x0, Solution) else x0
    if np.shape(weights) != (width,):
        raise ValueError(
            f"x0 must be a Solution or weights for the {width:,} columns of X, got shape "
            f"{np.shape(weights)}."
        )
    return as_vector("x0", weights, width), x0.intercept if isinstance(x0, Solution) else None


def as_generator(key: int | jax.Array) -> np.random.Generator:
    if type(key) is int and 0 <= key < 2**32:  # the words of jax.random.key(key), at less cost
        return np.random.default_rng([0, key])
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
