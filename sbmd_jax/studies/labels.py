"""Names for the values and the settings of a sweep's grid."""

import collections
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def labels_of(values: Sequence[Any], *, exact: bool = False) -> list[str]:
    """A distinct name for each value of an axis. An `exact` one keeps all of a number's digits."""

    def label(value: Any) -> str:
        if isinstance(value, float) and not exact:
            return f"{value:.4g}"
        if isinstance(value, int | float | str | tuple | None):
            return str(value).removesuffix(".0" if isinstance(value, float) else "")
        return getattr(value, "__name__", type(value).__name__)

    labels = list(map(label, values))
    uses = collections.Counter(labels)
    if not exact and len(uses) < len(labels):
        return labels_of(values, exact=True)
    return [f"{text} {n + 1}" if uses[text] > 1 else text for n, text in enumerate(labels)]


def settings_named(labels: Mapping[str, list[str]], write: Callable[[str], str] = str) -> list[str]:
    """Every combination of these labels as `a = 1, b = 2`, with `write` applied to each word."""
    axes = [[f"{write(name)} = {write(text)}" for text in own] for name, own in labels.items()]
    return [", ".join(setting) for setting in itertools.product(*axes)]
