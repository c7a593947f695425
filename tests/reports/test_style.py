import itertools

import matplotlib
import pytest

from sbmd_jax.reports import plots, style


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
