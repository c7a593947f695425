"""Classes, however they are spelled, as +1 and -1 or as their numbers."""

import numpy as np
import pandas as pd

from sbmd_jax.fit.data.cells import NO_LABEL, fold, number
from sbmd_jax.fit.data.dataset import Classes, Parsed, listing

# Words that mean yes but sort before their opposites.
_YES = frozenset({"+", "ja", "j", "da", "да", "evet", "on", "present", "pass", "accept"})
_MOST_CLASSES = 100

_Meaning = float | str


def unlabelled(labels: np.ndarray) -> np.ndarray:
    """A mask of the rows whose target is missing."""
    if labels.dtype.kind == "f":
        return np.isnan(labels)
    codes, cells = pd.factorize(labels)
    return np.array([fold(cell) in NO_LABEL for cell in cells])[codes]


class _Labels:
    """A column of labels, of which those that mean the same are one class."""

    def __init__(self, parsed: Parsed) -> None:
        self.parsed = parsed
        codes, cells = pd.factorize(parsed.y)
        self.spelling: dict[_Meaning, str] = {}
        for cell in cells:
            spelling = cell.strip() if isinstance(cell, str) else f"{cell:.15g}"
            self.spelling.setdefault(_meaning(cell), spelling)
        places = {key: place for place, key in enumerate(self.spelling)}
        self.codes = np.array([places[_meaning(cell)] for cell in cells])[codes]

    def place(self, key: _Meaning) -> str:
        return self.parsed.place(int(np.argmax(self.codes == list(self.spelling).index(key))))


def encode(
    parsed: Parsed, positive: str | None, known: Classes | None, notes: list[str]
) -> tuple[np.ndarray, Classes]:
    """The classes in order, and the target: -1 and +1 for two, and their numbers for more."""
    labels = _Labels(parsed)
    if known is not None:
        classes = _same_classes(labels, known)
    elif positive is not None:
        classes = _one_against_the_rest(labels, positive)
    elif len(labels.spelling) == 1:
        classes = _lone_class(labels, notes)
    else:
        if len(labels.spelling) > 2:
            _check_many(labels, notes)
        order = sorted(labels.spelling, key=lambda key: (key in _YES, isinstance(key, str), key))
        classes = tuple(labels.spelling[key] for key in order)

    keys = [None if label is None else _meaning(label) for label in classes]
    places = np.array([keys.index(key if key in keys else None) for key in labels.spelling], float)
    return (places if len(classes) > 2 else 2 * places - 1)[labels.codes], classes


def _same_classes(labels: _Labels, known: Classes) -> Classes:
    keys = [_meaning(label) for label in known if label is not None]
    strangers = [key for key in labels.spelling if key not in keys]
    if strangers and None not in known:
        raise ValueError(
            f"{labels.place(strangers[0])}: the label {listing([labels.spelling[strangers[0]]])} "
            f"is not one of the training file's, {listing(known)}. Spell both files alike."
        )
    return known


def _one_against_the_rest(labels: _Labels, positive: str) -> Classes:
    others = dict(labels.spelling)
    chosen = others.pop(_meaning(positive), None)
    if chosen is None:
        raise ValueError(
            f"--positive {positive!r} is not among the labels {listing(others.values())}."
        )
    return next(iter(others.values())) if len(others) == 1 else None, chosen


def _lone_class(labels: _Labels, notes: list[str]) -> Classes:
    ((key, label),) = labels.spelling.items()
    if key not in (-1, 0, 1):
        raise ValueError(
            f"the target {labels.parsed.schema.target!r} is {listing([label])} in every row. Name "
            "a column with two classes with --target."
        )
    notes.append(f"Every row has the label {label}.")
    return (None, label) if key == 1 else (label, None)


def _check_many(labels: _Labels, notes: list[str]) -> None:
    """Refuse a measurement, and two classes with a slip."""
    keys = list(labels.spelling)
    rows = len(labels.codes)
    found = (
        f"target {labels.parsed.schema.target!r} has {len(keys):,} labels "
        f"({listing(labels.spelling.values())})"
    )
    remedy = "another column with --target, or set one label against the rest with --positive."
    fractions = any(isinstance(key, float) and not key.is_integer() for key in keys)
    if fractions or len(keys) > min(_MOST_CLASSES, max(rows / 2, 10)):
        raise ValueError(f"the {found}, which do not look like classes. Use lasso, name {remedy}")
    counts = np.bincount(labels.codes)
    if len(keys) == 3 and counts.min() == 1 and len(labels.codes) > 4:
        lone = keys[counts.argmin()]
        raise ValueError(
            f"the {found}, but {listing([labels.spelling[lone]])} only at {labels.place(lone)}. "
            f"Mend it, name {remedy}"
        )
    notes.append(f"The {found}. Each class is fitted against the rest.")


def _meaning(label: str | float) -> _Meaning:
    """The same value for 1, +1, 1.0 and 1,0, and for "Yes" and "yes "."""
    if not isinstance(label, str):
        return float(f"{label:.15g}")
    for decimal in ".,":
        value = number(label, decimal)
        if value is not None and not np.isnan(value):
            return value
    return fold(label)
