"""Columns of numbers as text and as LaTeX."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from sbmd_jax.reports.estimates import Estimate

#: The cells under each title.
Columns = Mapping[str, Sequence[str]]

_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {sign: rf"\{sign}" for sign in "&%$#_{}"} | {sign: f"${sign}$" for sign in "<>|"}


def counts(values: Sequence[int] | np.ndarray) -> list[str]:
    return [f"{value:,}" for value in values]


def numbers(values: Sequence[float] | np.ndarray, form: str = "{:.3e}") -> list[str]:
    return ["-" if np.isnan(value) else form.format(value) for value in values]


def intervals(estimate: Estimate, form: str) -> list[str]:
    return [
        "-" if np.isnan(row[0]) else f"{form} ({form} to {form})".format(*row)
        for row in zip(*estimate, strict=True)
    ]


def aligned(columns: Columns) -> list[str]:
    """The lines of a table in plain text."""
    padded = [
        [cell.rjust(max(map(len, [title, *cells]))) for cell in (title, *cells)]
        for title, cells in columns.items()
    ]
    return ["   ".join(row) for row in zip(*padded, strict=True)]


def latex(columns: Columns, notes: Sequence[str] = ()) -> str:
    """A `tabular` for the package booktabs. Titles and notes are escaped, and cells are not."""
    rows = [list(map(escaped, columns)), *zip(*columns.values(), strict=True)]
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{{'r' * len(columns)}}}", r"\toprule", head, r"\midrule"]
    lines += [*body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join([*(f"% {note}" for note in notes), *lines]) + "\n"


def escaped(text: str) -> str:
    return re.sub(r"[\\~^&%$#_{}<>|]", lambda sign: _ESCAPES[sign[0]], text)


def latex_numbers(values: Sequence[float] | np.ndarray) -> list[str]:
    return [_latex_cell([value]) for value in values]


def latex_intervals(estimate: Estimate) -> list[str]:
    """Each value with its interval, to enough digits to tell the ends apart."""
    return [_latex_cell(list(row)) for row in zip(*estimate, strict=True)]


def _latex_cell(row: list[float]) -> str:
    value, width = row[0], row[-1] - row[1] if row[1:] and np.isfinite(row).all() else math.inf
    if np.isnan(value):
        return "--"
    if np.isinf(value):
        return f"${_digits(value, 0)}$"
    magnitude = math.floor(math.log10(abs(value))) if value else 0
    power = magnitude if not -2 <= magnitude <= 2 else 0
    digits = 2 - magnitude + power
    if 0 < width < math.inf:
        digits = min(max(digits, power - math.floor(math.log10(width))), digits + 5)
    first, *ends = (_digits(entry / 10**power, digits) for entry in row)
    text = first + (rf"\;[{', '.join(ends)}]" if ends else "")
    return f"${text}$" if power == 0 else rf"${text} \times 10^{{{power}}}$"


def _digits(value: float, digits: int) -> str:
    return f"{value:.{digits}f}".replace("inf", r"\infty")
