"""Two classes, however they are spelled, as +1 and -1."""

import numpy as np

from sbmd_jax.data.cells import NO_LABEL, fold, number
from sbmd_jax.data.dataset import Dataset, Parsed, listing

Classes = tuple[str | None, str | None]

# Words that mean yes but sort before their opposites.
_YES = frozenset({"+", "ja", "j", "da", "да", "evet", "on", "present", "pass", "accept"})


def unlabelled(labels: np.ndarray) -> np.ndarray:
    """A mask of the rows whose target is missing."""
    if labels.dtype.kind == "f":
        return np.isnan(labels)
    cells = labels.tolist()
    blanks = {cell for cell in set(cells) if fold(cell) in NO_LABEL}
    return np.array([cell in blanks for cell in cells], bool)


def signs(
    parsed: Parsed, positive: str | None, like: Dataset | None, notes: list[str]
) -> tuple[np.ndarray, Classes]:
    """The target as +1 and -1, and the labels that became -1 and +1."""
    assert parsed.y is not None
    cells = parsed.y.tolist()
    meaning = {cell: _meaning(cell) for cell in dict.fromkeys(cells)}
    spelling: dict[float | str, str] = {}
    for cell, key in meaning.items():
        spelling.setdefault(key, cell.strip() if isinstance(cell, str) else f"{cell:.15g}")

    def place(key: float | str) -> str:
        return parsed.place(next(row for row, cell in enumerate(cells) if meaning[cell] == key))

    if like is not None and like.classes is not None:
        classes = like.classes
        known = [_meaning(label) for label in classes if label is not None]
        strangers = [key for key in spelling if key not in known]
        if strangers and len(known) == 2:
            raise ValueError(
                f"{place(strangers[0])}: the label {listing([spelling[strangers[0]]])} is not "
                f"one of the training file's, {listing(classes)}. Spell both files alike."
            )
    elif positive is not None:
        if _meaning(positive) not in spelling:
            raise ValueError(
                f"--positive {positive!r} is not among the labels {listing(spelling.values())}."
            )
        chosen = spelling.pop(_meaning(positive))
        classes = (next(iter(spelling.values())) if len(spelling) == 1 else None, chosen)
    elif len(spelling) == 2:
        low, high = sorted(spelling, key=lambda key: (key in _YES, isinstance(key, str), key))
        classes = (spelling[low], spelling[high])
    elif len(spelling) > 2:
        raise ValueError(
            f"the target {parsed.target!r} has {len(spelling):,} labels "
            f"({listing(spelling.values())}), the third at {place(list(spelling)[2])}. Name "
            "another column with --target, or set one label against the rest with --positive."
        )
    else:
        ((key, label),) = spelling.items()
        if key not in (-1, 0, 1):
            raise ValueError(
                f"the target {parsed.target!r} is {listing([label])} in every row. Name a "
                "column with two classes with --target."
            )
        notes.append(f"Every row has the label {label}.")
        classes = (None, label) if key == 1 else (label, None)

    named, sign = (classes[0], -1.0) if classes[1] is None else (classes[1], 1.0)
    key = _meaning(str(named))
    return np.array([sign if meaning[cell] == key else -sign for cell in cells]), classes


def _meaning(label: str | float) -> float | str:
    """The same value for 1, +1, 1.0 and 1,0, and for "Yes" and "yes "."""
    if not isinstance(label, str):
        return float(f"{label:.15g}")
    for decimal in ".,":
        value = number(label, decimal)
        if value is not None and not np.isnan(value):
            return value
    return fold(label)
