"""The look of every figure: print-sized, and legible in grey and to the colour-blind."""

import contextlib
from collections.abc import Iterator
from typing import Any

#: The palette of Okabe and Ito without its yellow, and then five darker or greyer colours.
COLORS = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9",
    "#000000", "#882255", "#999933", "#332288", "#8C510A", "#888888",
)  # fmt: skip
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*", "<", "h", ">", "d")
#: Keywords for the line of a theoretical bound, and for a confidence band.
BOUND: dict[str, Any] = {"color": "0.15", "linestyle": "--", "linewidth": 1.1}
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
#: The inches of one panel. Two fill the width of a page.
PANEL = (3.6, 3.3)

_SETTINGS: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "legend.labelspacing": 0.3,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    # A minor tick is shorter by 1.5 points, and its label should line up with the others.
    "xtick.minor.pad": 5,
    "ytick.minor.pad": 5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "figure.dpi": 150,
    "savefig.dpi": 220,
    "pdf.fonttype": 42,
}


def look(number: int, dense_among: int | None = None) -> dict[str, Any]:
    """The keywords of `plot` for the series of this number. No two of 36 look alike.

    A dense curve, one of `dense_among`, gets a few markers, and only if colours are not enough.
    """
    turn, place = divmod(number, len(COLORS))
    # Dashes are for bounds.
    keywords: dict[str, Any] = {"color": COLORS[place], "linestyle": ("-", ":", "-.")[turn % 3]}
    if dense_among is None:
        return keywords | {"marker": MARKERS[place]}
    if dense_among > 3:
        return keywords | {"marker": MARKERS[place], "markevery": (0.02 * place, 0.25)}
    return keywords


def paper() -> contextlib.AbstractContextManager[None]:
    """Apply the style inside a `with` block. Make, draw and save a figure within it."""
    from matplotlib.rcsetup import cycler

    return _with_settings(_SETTINGS | {"axes.prop_cycle": cycler(color=COLORS)})


def file_format(suffix: str) -> contextlib.AbstractContextManager[None]:
    """The format of the figures that are saved to a stream inside a `with` block."""
    return _with_settings({"savefig.format": suffix})


@contextlib.contextmanager
def _with_settings(settings: dict[Any, Any]) -> Iterator[None]:
    import matplotlib

    # rc_context would also undo what a notebook's backend sets when the first figure starts it.
    before = {name: matplotlib.rcParams[name] for name in settings}
    matplotlib.rcParams.update(settings)
    try:
        yield
    finally:
        matplotlib.rcParams.update(before)


def panels(columns: int = 1, rows: int = 1, *, pyplot: bool = False) -> tuple[Any, Any]:
    """A figure and its axes. Only with `pyplot` does a window or a notebook know of it."""
    from matplotlib.figure import Figure

    make: Any = Figure
    if pyplot:
        from matplotlib.pyplot import figure as make
    figure = make(figsize=(PANEL[0] * columns, PANEL[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def legend_above(ax: Any) -> None:
    """Move the legend above the axes, where it cannot hide a curve, and make room for it."""
    title = ax.get_legend().get_title().get_text()
    entries: list[tuple[Any, str]] = []
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        # Dashes mean a bound in any colour, so one entry serves all that have its name.
        if not (label.endswith("bound") and label in (known for _, known in entries)):
            entries.append((handle, label))
    handles, labels = zip(*entries, strict=True)
    longest = max(map(len, labels))
    half = -(-len(labels) // 2)
    abreast = max(map(len, labels[:half])) + max(map(len, labels[half:]), default=0)
    columns = 3 if longest <= 14 and len(labels) != 4 else 2 if abreast <= 56 else 1
    rows = -(-len(labels) // columns) + title.count("\n")
    figure = ax.figure.figure  # the whole figure, if the axes are in a subfigure
    figure.set_figheight(max(figure.get_figheight(), PANEL[1] + 0.15 * (rows - 2)))
    ax.legend(
        handles,
        labels,
        title=title or None,
        title_fontsize="small",
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        borderaxespad=0.1,
        columnspacing=1.2,
        ncols=columns,
    )
