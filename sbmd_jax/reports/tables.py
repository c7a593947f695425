"""Columns of numbers as text, as HTML and as LaTeX."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

from sbmd_jax.reports import names
from sbmd_jax.reports.estimates import Estimate

#: The cells under each title.
Columns = Mapping[str, Sequence[str]]

#: The start of a cell that is a number or empty. A column of those is aligned to the right.
_NUMBER = re.compile(r"$|--|\$?-?(\d|\\infty)")


def counts(values: Sequence[int] | np.ndarray) -> list[str]:
    return [f"{value:,}" for value in values]


def numbers(values: Sequence[float] | np.ndarray, form: str = "{:.3e}") -> list[str]:
    return ["-" if np.isnan(value) else form.format(value) for value in values]


def intervals(estimate: Estimate, form: str) -> list[str]:
    return [
        "-" if np.isnan(row[0]) else f"{form} ({form} to {form})".format(*row)
        for row in zip(*estimate, strict=True)
    ]


def text(title: str, columns: Columns, notes: Sequence[str] = ()) -> str:
    """A table in plain text, between its title and its notes."""
    padded = []
    for head, cells in columns.items():
        width = max(map(len, [head, *cells]))
        padded.append([cell.rjust(width) for cell in (head, *cells)])
    rows = ["   ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n\n".join("\n".join(lines) for lines in ([title], rows, notes) if lines)


def html(
    header: Iterable[str], rows: Iterable[Iterable[str]], title: str = "", notes: Sequence[str] = ()
) -> str:
    """A table for `_repr_html_`, between its title and its notes. All of it stays plain text."""

    def tagged(tag: str, texts: Iterable[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts).replace("\n", "<br>")

    body = "\n".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    head = f"<thead><tr>{tagged('th', header)}</tr></thead>"
    table = f"<table>\n{head}\n<tbody>\n{body}\n</tbody>\n</table>"
    parts = tagged("p", [title] if title else []), table, tagged("p", notes)
    # Without these classes a notebook would typeset what stands between two dollar signs.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def latex(columns: Columns, notes: Sequence[str] = ()) -> str:
    """A `tabular` for the package booktabs. Titles are escaped, and notes become comments."""
    rows = [list(map(names.in_latex, columns)), *zip(*columns.values(), strict=True)]
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    sides = "".join("r" if all(map(_NUMBER.match, cells)) else "l" for cells in columns.values())
    comments = [f"% {line}" for note in notes for line in note.splitlines()]
    # Without padding at its edges, a study's table fits a text width of 6.5 inches.
    lines = [*comments, r"\begin{tabular}{@{}" + sides + "@{}}", r"\toprule", head, r"\midrule"]
    return "\n".join([*lines, *body, r"\bottomrule", r"\end{tabular}"]) + "\n"


def latex_numbers(values: Sequence[float] | np.ndarray) -> list[str]:
    scientific = _needs_powers(values)
    return [_latex_cell([value], scientific) for value in values]


def latex_intervals(estimate: Estimate) -> list[str]:
    """Each value with its interval, to enough digits to tell the ends apart."""
    scientific = _needs_powers(estimate.value)
    return [_latex_cell(list(row), scientific) for row in zip(*estimate, strict=True)]


def latex_shares(estimate: Estimate) -> list[str]:
    """Each share with its interval, in whole percent."""
    rows = zip(*(100 * np.asarray(column) for column in estimate), strict=True)
    return [rf"${value:.0f}\;[{low:.0f}, {high:.0f}]\,\%$" for value, low, high in rows]


def _needs_powers(values: Sequence[float] | np.ndarray) -> bool:
    """Whether a column is written with powers of ten. One notation makes its rows comparable."""
    return any(0 < abs(value) < 0.01 or 1e3 <= abs(value) < math.inf for value in values)


def _latex_cell(row: list[float], scientific: bool) -> str:
    value, width = row[0], row[-1] - row[1] if row[1:] and np.isfinite(row).all() else math.inf
    if np.isnan(value):
        return "--"
    if np.isinf(value):
        return f"${_digits(value, 0)}$"
    magnitude = math.floor(math.log10(abs(value))) if value else 0
    power = magnitude if scientific else 0
    digits = 2 - magnitude + power
    if 0 < width < math.inf:
        digits = min(max(digits, power - math.floor(math.log10(width))), digits + 5)
    first, *ends = (_digits(entry / 10**power, digits) for entry in row)
    text = first + (rf"\;[{', '.join(ends)}]" if ends else "")
    return f"${text}$" if power == 0 else rf"${text} \times 10^{{{power}}}$"


def _digits(value: float, digits: int) -> str:
    return f"{value:.{digits}f}".replace("inf", r"\infty")
