"""What an experiment hands back, and how that becomes a picture and a region of a page."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import sbmd_jax as sbmd
from sbmd_jax.reports import style

PAGE = "results.md"

#: One line of a table, by column. A cell is text, a count, a float, an `Estimate` or None.
Row = dict[str, Any]


class Report(NamedTuple):
    """A figure, a table, and a caption that gives the settings of both."""

    figure: Any
    caption: str
    rows: list[Row]


def save(name: str, report: Report, out: Path) -> str:
    """Write the picture, and the page's region of this name. Returns the caption and the table."""
    picture = f"images/results-{name}.png"
    (out / picture).parent.mkdir(parents=True, exist_ok=True)
    report.figure.savefig(out / picture)
    text, page = f"{report.caption}\n\n{table(report.rows)}", out / PAGE
    before = page.read_text("utf-8") if page.exists() else "# Results\n"
    image = f"![The figure of the {name} experiment]({picture})"
    page.write_text(with_region(before, name, f"{image}\n\n{text}"), "utf-8")
    return text


def with_region(page: str, name: str, content: str) -> str:
    """The page with new content between this name's marks, which are appended if it has none."""
    begin, end = f"<!-- generated: {name} -->", f"<!-- end: {name} -->"
    region = f"{begin}\n\n{content}\n\n{end}"
    marks = re.findall(f"{begin}|{end}", page)
    if not marks:
        return f"{page}\n{region}\n"
    if marks != [begin, end]:
        raise ValueError(f"{PAGE} must hold {begin} and then {end}, once each. Mend its marks.")
    return page[: page.index(begin)] + region + page[page.index(end) + len(end) :]


def table(rows: list[Row]) -> str:
    """Markdown, with the columns that hold only text on the left and the others on the right."""
    rules = ["---" if all(isinstance(row[key], str) for row in rows) else "--:" for key in rows[0]]
    lines = [list(rows[0]), rules, *([cell(value) for value in row.values()] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        return "\N{EN DASH}" if value is None else value
    if isinstance(value, sbmd.Estimate):
        margin = (value.high - value.low) / 2
        digits = 2 if margin >= 0.01 else 3
        return f"{value.value:.{digits}f} ± {margin:.{digits}f}"
    if isinstance(value, int):
        return f"{value:,}"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 100 <= abs(rounded) < 1e7 else f"{rounded:#.3g}"


def panels(columns: int = 2, rows: int = 1, height: float = 2.9) -> tuple[Any, Any]:
    """A figure as wide as a page, with rows of this many inches."""
    figure, axes = style.panels(columns, rows)
    figure.set_size_inches(2 * style.PANEL[0], height * rows)
    return figure, axes


def look(number: int) -> dict[str, Any]:
    """The colour and the marker of a panel's curve of this number."""
    return {"color": style.COLORS[number], "marker": style.MARKERS[number]}


def draw_means(ax: Any, x: Any, studies: list[sbmd.Study], number: int, label: str) -> None:
    """The mean errors of studies of one horizon each, with 95% bars, and their bounds dashed."""
    means, bars = [s.mean[0] for s in studies], [1.96 * s.standard_error[0] for s in studies]
    ax.plot(x, means, label=label, **look(number))
    ax.errorbar(x, means, bars, fmt="none", color=style.COLORS[number], linewidth=0.8)
    ax.plot(x, [bound_of(s) for s in studies], **style.BOUND | {"color": style.COLORS[number]})
    ax.set(yscale="log")


def bound_of(study: sbmd.Study) -> float:
    if study.bound is None:
        raise sbmd.NoBoundError(study.bound_reason)
    return float(study.bound[0])


def slack(study: sbmd.Study) -> float:
    """The bound over the mean error, which the theorem keeps above one."""
    return bound_of(study) / float(study.mean[0])


def plain_ticks(ax: Any) -> None:
    """Round numbers on a finished logarithmic y axis, which may span less than a decade."""
    low, high = ax.get_ylim()
    digits = (1, 1.5, 2, 3, 5, 7) if high < 10 * low else (1, 2, 5)
    ticks = (digit * 10.0**power for power in range(-6, 6) for digit in digits)
    ax.set_yticks([tick for tick in ticks if low <= tick <= high])
    ax.set_yticks([], minor=True)
    ax.yaxis.set_major_formatter("{x:,g}")
