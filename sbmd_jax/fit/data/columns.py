"""Which columns are features and which is the target."""

import re
from collections.abc import Collection, Sequence
from difflib import get_close_matches

import numpy as np

from sbmd_jax.fit.data.cells import fold
from sbmd_jax.fit.data.dataset import Name, Options, Schema, listing


class ColumnFinder:
    """Looks columns up by name, or else by number: 1 is the first and -1 the last."""

    def __init__(self, names: Sequence[Name]) -> None:
        self.names = names
        self.named = not isinstance(names, range)
        self._places: dict[str, list[int]] = {}
        for j, name in enumerate(names if self.named else ()):
            self._places.setdefault(fold(str(name)), []).append(j)

    def matches(self, name: Name) -> list[int]:
        """The columns with this name. Letter case counts only where it tells two apart."""
        places = self._places.get(fold(name), []) if isinstance(name, str) else []
        return [j for j in places if self.names[j] == name] or places

    def find(self, name: Name, flag: str) -> int:
        places = self.matches(name)
        width = len(self.names)
        if len(places) == 1:
            return places[0]
        if places:
            raise ValueError(
                f"columns {listing(j + 1 for j in places)} are all named {name!r}. "
                f"Give {flag} the number."
            )
        if re.fullmatch(r"-?\d{1,9}", str(name)) and 0 < abs(place := int(name)) <= width:
            return place - 1 if place > 0 else width + place
        close = get_close_matches(fold(str(name)), self._places, 1)
        hint = f" Did you mean {self.names[self._places[close[0]][0]]!r}?" if close else ""
        known = f"{listing(self.names)}, or " if self.named else ""
        raise ValueError(f"{flag} {name!r} is no column.{hint} Use {known}1 to {width}.")

    def find_all(self, names: Sequence[Name], flag: str) -> list[int]:
        """Each entry may list several columns between commas, unless it is itself a name."""
        parts = (
            part
            for name in names
            for part in ([name] if self.matches(name) else str(name).split(","))
        )
        return list(dict.fromkeys(self.find(part, flag) for part in parts))

    def pick(self, places: np.ndarray) -> Sequence[Name]:
        """The names of these rising places, as a range if possible: there may be millions."""
        if not self.named and places[-1] - places[0] + 1 == len(places):
            return self.names[places[0] : places[-1] + 1]
        return tuple(self.names[j] for j in places)


def choose(
    columns: ColumnFinder, options: Options, *, has_target: bool, aside: Collection[int] = ()
) -> tuple[np.ndarray, int | None]:
    """The places of the features and the target. Those `aside` are used only if asked for."""
    free = np.ones(len(columns.names), bool)
    free[list(aside)] = False
    ignored = columns.find_all(options.ignore, "--ignore")
    free[ignored] = False
    asked = columns.find_all(options.features or (), "--features")
    target = None
    if has_target:
        if options.target is not None:
            target = columns.find(options.target, "--target")
        elif free.any():
            target = int(np.flatnonzero(free)[-1])
        if target is not None:
            free[target] = False
        if target in asked:
            raise ValueError(
                f"column {columns.names[target]!r} is both the target and in --features. "
                "Name another target with --target."
            )
    chosen = np.setdiff1d(asked, ignored) if asked else np.flatnonzero(free)
    if not chosen.size:
        raise ValueError(
            f"no column of {listing(columns.names)} is left as a feature. Check --features and "
            "--ignore, or name the separator with --delimiter."
        )
    return chosen, target


def follow(columns: ColumnFinder, like: Schema) -> tuple[np.ndarray, int | None]:
    """The places of the training file's inputs, and of its target if this file has that."""
    if like.libsvm:
        raise ValueError("the training file is LIBSVM and this is not. Use one format for both.")
    if not (columns.named and isinstance(like.inputs[0], str)):
        columns = _by_position(columns, like)
    places = []
    for name in like.inputs:
        found = _find(columns, name)
        if len(found) != 1:
            raise ValueError(
                f"it needs one column named {name!r}, as in the training file, and has "
                f"{len(found)}. Its columns are {listing(columns.names)}."
            )
        places += found
    targets = [] if like.target is None else _find(columns, like.target)
    return np.array(places), targets[0] if len(targets) == 1 else None


def _find(columns: ColumnFinder, name: Name) -> list[int]:
    if columns.named:
        return columns.matches(str(name))
    return [name - 1] if isinstance(name, int) and name <= len(columns.names) else []


def _by_position(columns: ColumnFinder, like: Schema) -> ColumnFinder:
    """The training file's names for these columns: all, all but the target, or just the inputs."""
    known = like.columns
    if known is None:  # An early result does not list them, but numbers give their places.
        numbers = [name for name in (*like.inputs, like.target) if isinstance(name, int)]
        known = range(1, max(numbers) + 1) if numbers else like.inputs
    width = len(columns.names)
    lacks_last = width + 1 == len(known) == like.target
    if isinstance(known, range) and (width == len(known) or lacks_last):
        return ColumnFinder(known[:width])
    for names in known, [name for name in known if name != like.target], like.inputs:
        if len(names) == width:
            return ColumnFinder([str(name) for name in names])
    raise ValueError(
        f"it has {width} columns and the training file {len(known)}. Give both files the same "
        "columns, or both a header."
    )
