import itertools

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from sbmd_jax.reports import charts, plots, style

pytestmark = pytest.mark.quick


def test_the_style_undoes_only_its_own_settings():
    with matplotlib.rc_context({"font.size": 3, "interactive": False}):
        with style.paper():
            assert matplotlib.rcParams["font.size"] != 3
            matplotlib.interactive(True)
        assert matplotlib.rcParams["font.size"] == 3
        assert matplotlib.is_interactive()


@pytest.mark.parametrize("limits", [(0.035, 0.9), (0.11, 0.9), (0.5, 0.56), (0.8, 3.0)])
def test_a_short_logarithmic_axis_has_labels_that_stay_apart(limits):
    with style.paper():
        figure, ax = style.panels()
        ax.set(xscale="log", xlim=limits)
        plots.space_labels(ax)
        figure.draw_without_rendering()
        boxes = [
            label.get_window_extent()
            for label in ax.get_xticklabels(which="both")
            if label.get_text() and limits[0] <= label.get_position()[0] <= limits[1]
        ]
    assert len(boxes) >= 2
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((5.5, 8.5), ["6", "7", "8"]),
        ((17, 600), ["20", "50", "100", "200", "500"]),
        ((0.04, 0.25), ["0.05", "0.1", "0.2"]),
    ],
)
@pytest.mark.parametrize("name", "xy")
def test_a_short_logarithmic_axis_has_plain_round_labels(limits, expected, name):
    ax = Figure().subplots()
    ax.set(**{f"{name}scale": "log", f"{name}lim": limits})
    plots.space_labels(ax)
    labels = [label.get_text() for label in getattr(ax, f"get_{name}ticklabels")(which="both")]
    assert set(expected) <= set(labels)
    assert not any("$" in label for label in labels)


def test_a_long_logarithmic_axis_has_only_powers_of_ten():
    ax = Figure().subplots()
    ax.set(xscale="log", xlim=(0.005, 2))
    plots.space_labels(ax)
    assert not any(label.get_text() for label in ax.get_xticklabels(minor=True))
    assert all("10^" in label.get_text() for label in ax.get_xticklabels())


def test_a_legend_stays_inside_its_figure(tmp_path):
    labels = "samples = random (8 failed)", "samples = shuffled (8 failed)"
    every = [charts.Series(label, np.array([1, 10]), np.ones((2, 2))) for label in labels]
    with plots.axes(tmp_path / "figure.svg") as ax:
        charts.means(ax, every, plots.Scale("steps", True), "error")
    box = ax.get_legend().get_window_extent()
    assert 0 <= box.x0 < box.x1 <= ax.figure.bbox.x1


def test_axes_keep_their_style_when_more_is_drawn_on_them(tmp_path):
    series = charts.Series("a", np.array([1, 10]), np.ones((2, 2)), bound=np.array([3.0, 2.0]))

    def draw(ax):
        with plots.axes(ax) as ax:
            charts.means(ax, [series], plots.Scale("steps", True), "error")
        return ax.get_legend().get_texts()

    (ours,) = plots.figure([draw], tmp_path / "figure.svg", None).axes
    texts = draw(ours)
    assert [text.get_text() for text in texts] == ["a", "bound", "a"]
    assert texts[0].get_fontfamily() == ["STIXGeneral", *matplotlib.rcParams["font.family"]]
    assert draw(Figure().subplots())[0].get_fontfamily() == matplotlib.rcParams["font.family"]
