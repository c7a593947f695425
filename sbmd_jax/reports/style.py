"""The look of every figure: print-sized, and legible in grey and to the colour-blind."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

#: The palette of Okabe and Ito without its yellow, and then five darker or greyer colours.
COLORS = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9",
    "#000000", "#882255", "#999933", "#332288", "#8C510A", "#888888",
)  # fmt: skip
#: The same, with a light colour in the place of each that a dark background would hide.
_ON_DARK = (
    "#3D9BD9", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#A6DBF7",
    "#FFFFFF", "#EE6677", "#999933", "#A99BF0", "#D8B365", "#999999",
)  # fmt: skip
#: Plain dashes are for bounds.
DASHES = ("-", ":", "-.", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 4)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*", "<", "h", ">", "d")
#: Keywords for the line of a theoretical bound, and for a confidence band.
BOUND: dict[str, Any] = {"color": "0.15", "linestyle": "--", "linewidth": 1.1}
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
#: The inches of one panel. Two fill the width of a page.
PANEL = (3.6, 3.3)
#: In inches. A legend is centred on the axes, which their labels push to the right.
_WIDEST_LEGEND = 3.3

_SETTINGS: dict[Any, Any] = {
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
    "grid.color": "0.5",
    "grid.alpha": 0.16,
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "figure.dpi": 150,
    "savefig.dpi": 220,
    "pdf.fonttype": 42,
}


def looks(
    ax: Any, count: int = 1, color: Any = None, *, dense: bool = False
) -> list[dict[str, Any]]:
    """The keywords of `plot` for `count` more series, unlike each other and those on the axes.

    No two of 36 look alike. Series that share a `color` differ in dashes and markers. A `dense`
    curve gets a few markers, and only if there are more than three.
    """
    from matplotlib.colors import to_hex

    palette = _ON_DARK if _is_dark(ax) else COLORS
    if color is not None:
        chosen = [(n % len(MARKERS), color, DASHES[n % len(DASHES)]) for n in range(count)]
    else:
        taken = {(to_hex(line.get_color()).upper(), line.get_linestyle()) for line in ax.lines}
        every = [(n, hue, dashes) for dashes in DASHES[:3] for n, hue in enumerate(palette)]
        free = [look for look in every if look[1:] not in taken]
        chosen = list(itertools.islice(itertools.cycle(free or every), count))
    made = []
    for place, hue, dashes in chosen:
        look = {"color": hue, "linestyle": dashes}
        if not dense:
            look |= {"marker": MARKERS[place]}
        elif count > 3:
            look |= {"marker": MARKERS[place], "markevery": (0.02 * place, 0.25)}
        made.append(look)
    return made


def crossed_looks(
    ax: Any, colored: Sequence[str], dashed: Sequence[str]
) -> list[list[dict[str, Any]]]:
    """A colour for each of the first labels and dashes for each of the second, with their key."""
    hues = [look["color"] for look in looks(ax, len(colored))]
    for label, hue in zip(colored, hues, strict=True):
        ax.plot([], [], color=hue, label=label)
    for label, dashes in zip(dashed, DASHES, strict=False):
        ax.plot([], [], color=bound(ax)["color"], linestyle=dashes, label=label)
    return [[{"color": hue, "linestyle": d} for d in DASHES[: len(dashed)]] for hue in hues]


def bound(ax: Any, color: Any = None) -> dict[str, Any]:
    """The keywords for the line of a bound: in this colour, or a grey that shows on the axes."""
    grey = "0.85" if _is_dark(ax) else BOUND["color"]
    return BOUND | {"color": grey if color is None else color}


def _is_dark(ax: Any) -> bool:
    *face, opacity = ax.get_facecolor()
    if opacity < 0.5:  # The background is the page's, which the text was chosen to suit.
        from matplotlib.colors import to_rgb

        return sum(to_rgb(ax.xaxis.label.get_color())) > 1.5
    return sum(face) < 1.5


def paper() -> contextlib.AbstractContextManager[None]:
    """Apply the style inside a `with` block. Make, draw and save a figure within it."""
    from matplotlib import rcParams
    from matplotlib.rcsetup import cycler

    # The user's fonts supply the letters that ours lacks.
    fonts = list(dict.fromkeys(["STIXGeneral", *rcParams["font.family"]]))
    own = {"font.family": fonts, "axes.prop_cycle": cycler(color=COLORS)}
    return _with_settings(_SETTINGS | own)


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


def legend(ax: Any, note: str = "", **place: Any) -> None:
    """The legend of all that is on the axes, under a note."""
    made = ax.legend(*_entries(ax), title=note or None, title_fontsize="small", **place)
    for text in made.get_texts():
        if text.get_text().startswith(" _"):  # See `names.in_figure`.
            text.set_text(text.get_text()[1:])


def _entries(ax: Any) -> tuple[list[Any], list[str]]:
    handles, labels = [], []
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        # Dashes mean a bound in any colour, so one entry serves all that have its name.
        if not (label.endswith("bound") and label in labels):
            handles.append(handle)
            labels.append(label)
    return handles, labels


def legend_above(ax: Any) -> None:
    """Move any legend above the axes, where it cannot hide a curve, and make room for it."""
    _, labels = _entries(ax)
    if ax.get_legend() is None or not labels:
        return
    title = ax.get_legend().get_title().get_text()
    longest = max(map(len, labels))
    figure = ax.figure.figure  # the whole figure, if the axes are in a subfigure
    for columns in (3, 2, 1) if longest <= 14 and len(labels) != 4 else (2, 1):
        legend(
            ax,
            title,
            loc="lower center",
            bbox_to_anchor=(0.5, 1.0),
            borderaxespad=0.1,
            columnspacing=1.2,
            ncols=columns,
        )
        if ax.get_legend().get_window_extent().width <= _WIDEST_LEGEND * figure.dpi:
            break
    rows = -(-len(labels) // columns) + title.count("\n")
    figure.set_figheight(max(figure.get_figheight(), PANEL[1] + 0.15 * (rows - 2)))
