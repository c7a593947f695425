"""What all plots and tables share: names stay text, and lines can be told apart."""

import io
from xml.etree import ElementTree

import matplotlib.style
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from sbmd_jax.reports import charts, names, plots, style, tables

AWKWARD = ["_ours", "$5_$10", "$5-$10", "5$ or 10$", r"$\nothing$", "<b>a</b> & $", "Наш метод"]


def draw(ax, labels, **options):
    every = [charts.Series(label, np.array([1, 10]), np.ones((2, 2))) for label in labels]
    with plots.axes(ax) as ax:
        charts.means(ax, every, plots.Scale("steps", False), "objective", **options)
    return ax


@pytest.mark.quick
def test_an_html_table_holds_its_text_as_typed():
    page = ElementTree.fromstring(tables.html(AWKWARD, [AWKWARD] * 2, "a < b", ["<script>"]))
    assert [[cell.text for cell in row] for row in page.iter("tr")] == [AWKWARD] * 3
    assert [line.text for line in page.iter("p")] == ["a < b", "<script>"]


def test_a_figure_shows_names_as_typed():
    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "savefig.format": "svg"}):
        draw(stream, AWKWARD)
    assert set(AWKWARD) <= {text.text for text in ElementTree.fromstring(stream.getvalue()).iter()}
    assert names.in_figure(r"$\gamma_k$ costs $5") == r"$\gamma_k$ costs \$5"


def test_later_series_differ_from_those_on_the_axes_unless_they_get_a_colour():
    ax = draw(draw(Figure().subplots(), "ab"), "cd")
    assert len({line.get_color() for line in ax.lines}) == 4
    first, second = draw(ax, "ef", color="red").lines[4:]
    assert first.get_color() == second.get_color() == "red"
    assert first.get_linestyle() != second.get_linestyle()


@pytest.mark.parametrize(("sheet", "background"), [("default", 1), ("dark_background", 0)])
def test_every_line_stands_out_from_the_background(sheet, background):
    with matplotlib.style.context(sheet):
        ax = Figure().subplots()
    for look in [*style.looks(ax, 12), style.bound(ax)]:
        luminance = np.array(to_rgb(look["color"])) ** 2.2 @ [0.2126, 0.7152, 0.0722]
        darker, lighter = sorted([luminance + 0.05, background + 0.05])
        assert lighter / darker > (2 if background else 4.5)  # The contrast ratio of the WCAG.


@pytest.mark.parametrize("where", [(3, None), ("a.png", "b.png"), ([None], "b.png")])
def test_what_is_neither_axes_nor_a_path_is_refused(where):
    with pytest.raises(TypeError, match="one matplotlib Axes, a path"), plots.axes(*where):
        pass
