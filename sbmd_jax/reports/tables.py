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


class ShownAsTable:
    """A result that shows as a table: in text, and in a notebook in HTML."""

    def _table(self) -> tuple[str, Columns, Sequence[str]]:
        """Its title, its columns and its notes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return text(*self._table())

    def _repr_html_(self) -> str:
        title, columns, notes = self._table()
        return html(columns, zip(*columns.values(), strict=True), title, notes)


def counts(values: Sequence[int] | np.ndarray) -> list[str]:
    return [f"{value:,}" for value in values]


def numbers(values: Sequence[float] | np.ndarray, form: str = "{:.3e}") -> list[str]:
    return ["-" if np.isnan(value) else form.format(value) for value in values]


def amounts(values: Sequence[float] | np.ndarray, *, latex: bool = False) -> list[str]:
    """Round numbers, such as budgets or step sizes, in the shortest format that suits them all."""
    values = np.array([float(f"{value:.12g}") for value in values])  # Sums of costs round.
    for form in [*(f"{{:,.{n}f}}" for n in range(6)), *(f"{{:.{n}e}}" for n in range(17))]:
        cells = list(map(form.format, values))
        read = np.array([float(cell.replace(",", "")) for cell in cells])
        close = np.allclose(read, values, rtol=5e-4, atol=0, equal_nan=True)
        if close and len(np.unique(read)) == len(np.unique(values)):
            break
    return [_in_math(cell) for cell in cells] if latex else cells


def _in_math(number: str) -> str:
    mantissa, _, power = number.partition("e")
    mantissa = mantissa.replace(",", "{,}").replace("inf", r"\infty")
    return rf"${mantissa} \times 10^{{{int(power)}}}$" if power else f"${mantissa}$"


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
    return _latex_column([[value] for value in values])


def latex_intervals(estimate: Estimate) -> list[str]:
    """Each value with its interval, to enough digits to tell the ends apart."""
    return _latex_column([list(row) for row in zip(*estimate, strict=True)])


def latex_shares(estimate: Estimate) -> list[str]:
    """Each share with its interval, in whole percent."""
    rows = zip(*(100 * np.asarray(column) for column in estimate), strict=True)
    cells = ([f"{percent:.0f}" for percent in row] for row in rows)
    return [rf"${_with_interval(*cell)}\,\%$" for cell in cells]


def _with_interval(value: str, *ends: str) -> str:
    """The interval is set smaller, which keeps a table narrow and lets the values stand out."""
    return rf"{value}\,{{\scriptstyle[{', '.join(ends)}]}}" if ends else value


def _latex_column(rows: list[list[float]]) -> list[str]:
    """Values, each with any interval after it, in one notation and with one number of decimals."""
    sizes = [abs(row[0]) for row in rows if 0 < abs(row[0]) < math.inf] or [1.0]
    scientific = min(sizes) < 0.01 or max(sizes) >= min(1e3, 100 * min(sizes))
    powers = [_magnitude(row[0]) if scientific else 0 for row in rows]
    digits = max(map(_decimals, rows, powers), default=0)

    def cell(row: list[float], power: int) -> str:
        if not np.isfinite(row[0]):
            return "--" if np.isnan(row[0]) else f"${_digits(row[0], 0)}$"
        text = _with_interval(*(_digits(entry / 10.0**power, digits) for entry in row))
        return rf"${text} \times 10^{{{power}}}$" if scientific else f"${text}$"

    return list(map(cell, rows, powers))


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value))) if 0 < abs(value) < math.inf else 0


def _decimals(row: list[float], power: int) -> int:
    """Those for three digits, or for up to five more if they tell the interval's ends apart."""
    if not np.isfinite(row[0]):
        return 0
    least = 2 - _magnitude(row[0]) + power
    if len(row) == 1 or not np.isfinite(row).all() or row[2] <= row[1]:
        return least
    apart = power - _magnitude(row[2] - row[1])
    return apart if least < apart <= least + 5 else least


def _digits(value: float, digits: int) -> str:
    return f"{value:.{digits}f}".replace("inf", r"\infty")
