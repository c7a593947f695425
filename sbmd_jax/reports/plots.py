"""The convention that every plot follows.

A plot of one panel takes axes or a path, and the keywords `label` and `color`:

    def plot(self, ax: Where = None, *, label: str = "tail", color: Any = None) -> "Axes":
        with plots.axes(ax) as ax:
            (look,) = style.looks(ax, 1, color)
            ax.plot(x, y, label=names.in_figure(label), **look)
            style.legend(ax)
        return ax

A plot of several panels returns `figure(panels, path, title)`. A notebook shows either once.
"""

import contextlib
import functools
import os
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from sbmd_jax.reports import names, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Where a figure goes. The suffix of a path picks the format, such as PNG, PDF or SVG.
Target = str | os.PathLike[str] | IO[bytes] | None
#: Where one panel goes: on the caller's axes, or on new ones that are saved there.
Where: TypeAlias = "Axes | Target"

#: The finished axes that are in our style, so that what is drawn on them later is too.
_OURS: "weakref.WeakSet[Axes]" = weakref.WeakSet()


@contextlib.contextmanager
def axes(ax: Any, path: Any = None) -> Iterator["Axes"]:
    """The caller's axes in the style that they have, or new ones in ours; saved to any `path`.

    The path may come in the place of the axes, and the axes in the place of the path.
    """
    if _is_target(ax) or hasattr(path, "loglog"):
        ax, path = path, ax
    if not (ax is None or hasattr(ax, "loglog")) or not (path is None or _is_target(path)):
        given = " and ".join(repr(value) for value in (ax, path) if value is not None)
        raise TypeError(f"A plot takes one matplotlib Axes, a path, or one of each; got {given}.")
    ours = ax is None or ax in _OURS
    with style.paper() if ours else contextlib.nullcontext():
        if ax is None:
            _, ax = style.panels(pyplot=path is None or _in_notebook())
        yield ax
        if ours:
            style.legend_above(ax)
            _OURS.add(ax)
        if path is not None:
            ax.figure.savefig(path)


def figure(
    panels: Sequence[Callable[["Axes"], object]], path: Target, title: str | None
) -> "Figure":
    """Panels side by side. Outside a notebook, pyplot never knows of a figure for a file."""
    if not (path is None or _is_target(path)):
        raise TypeError(
            f"This plot has several panels, so it takes a path, and not {path!r}. To draw on your "
            "own axes, use a plot of one panel."
        )
    with style.paper():
        made, row = style.panels(len(panels), pyplot=path is None or _in_notebook())
        for draw, ax in zip(panels, np.ravel(row), strict=True):
            draw(ax)
            style.legend_above(ax)
            _OURS.add(ax)
        if title is not None:
            made.suptitle(names.as_typed(title))
        if path is not None:
            made.savefig(path)
    return shown_once(made)


def shown_once(made: Any) -> "Figure":
    """The figure, for a plot to return.

    A notebook shows a cell's value, and then every figure that pyplot holds. So this one leaves
    pyplot when it is shown.
    """
    if _in_notebook():
        vars(made)["_repr_mimebundle_"] = functools.partial(_leave_pyplot, made.figure)
    return made


def _leave_pyplot(made: "Figure", **_: object) -> None:
    from matplotlib import pyplot

    pyplot.close(made)


def _in_notebook() -> bool:
    import matplotlib

    return "ipykernel" in sys.modules and "inline" in matplotlib.get_backend()


def _is_target(value: object) -> bool:
    return isinstance(value, str | os.PathLike) or hasattr(value, "write")


def space_labels(ax: "Axes") -> None:
    """Give each logarithmic axis labels that are plain and apart, however short its range."""
    from sbmd_jax.reports.ticks import LogLabels

    for axis in ax.xaxis, ax.yaxis:
        if axis.get_scale() == "log":
            axis.set_major_formatter(LogLabels(minor=False))
            axis.set_minor_formatter(LogLabels(minor=True))


class Scale(NamedTuple):
    """An axis for a measured quantity: logarithmic, unless the values need a linear one."""

    label: str
    log: bool

    @classmethod
    def of(cls, label: str, values: Sequence[np.ndarray]) -> "Scale":
        """An objective has no natural zero. An error may dip below zero, but only by rounding."""
        finite = np.concatenate([part[np.isfinite(part)] for part in values])
        signed = len(finite) > 0 and finite.min() <= -1e-3 * np.abs(finite).max()
        return cls(label, not (signed or "objective" in label))

    def shown(self, values: np.ndarray) -> np.ndarray:
        """The values, with gaps where the axis has no place for them."""
        return np.where(np.isfinite(values) & ((values > 0) | (not self.log)), values, np.nan)
