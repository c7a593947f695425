import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sbmd_jax as sbmd
from sbmd_jax.rare_events import comparison, saved
from tests.rare_events.test_api import KEY, Walk, lifted

SAMPLE = Path(__file__).parent / "saved_v1" / "tail-16.json"
OPTIONS = {"min_probability": 1e-4, "num_particles": 512}
METHODS = {"_ours": Walk(), "<b>$5_$10": Walk(scale=0.5)}


class Costly(Walk):
    passes_per_step = 4.0


@pytest.fixture(scope="module")
def tails():
    return sbmd.compare_tails(METHODS, KEY, [4, 16], **OPTIONS)


@pytest.mark.quick
def test_each_entry_is_the_search_of_its_method_and_horizon(tails):
    alone = sbmd.rare_event(Walk(), KEY, 16, **OPTIONS)
    np.testing.assert_array_equal(tails["_ours", 16].curve, alone.curve)
    frame = pickle.loads(pickle.dumps(tails)).to_frame([1e-2, 1e-4])
    scales = np.where(frame.method == "_ours", 0.25, 0.5) * frame.steps**0.5
    np.testing.assert_allclose(frame.error, scales * stats.norm.isf(frame.probability), rtol=0.05)
    with pytest.raises(KeyError, match=r"number of steps from \[4, 16\]"):
        tails["_ours"]


def test_the_tables_keep_names_as_text(tails):
    cell = "{:#.3g} ({:#.3g} to {:#.3g})".format(*tails["_ours", 16].error_at(1e-4))
    assert cell in repr(tails) and "could have missed" in repr(tails)
    html, latex = tails._repr_html_(), tails.to_latex()
    assert f"<td>{cell}</td>" in html and "<td>&lt;b&gt;$5_$10</td>" in html
    assert r"steps & method & $10^{-1}$ & $10^{-3}$ & $10^{-4}$ & status" in latex
    assert r"\_ours" in latex and latex.count(r"\\") == 5


def test_the_figure_has_the_quantiles_against_rarity_and_against_steps(tails, tmp_path):
    left, right = tails.plot(tmp_path / "tails.pdf").axes
    assert (tmp_path / "tails.pdf").read_bytes().startswith(b"%PDF")
    depths, errors = left.lines[0].get_data()
    np.testing.assert_allclose(errors, stats.norm.isf(10**-depths), atol=0.15)
    np.testing.assert_allclose(right.lines[1].get_xydata(), [[4, 3.72], [16, 7.44]], rtol=0.05)
    assert left.get_legend().get_texts()[0].get_text() == "_ours"
    ax = tails.plot_tail(Figure().subplots(), horizon=4, label="short", color="red")
    assert (ax.lines[0].get_label(), ax.lines[1].get_color()) == ("short: _ours", "red")


def test_equal_passes_are_unequal_steps_and_a_threshold_gets_a_column():
    methods, options = {"cheap": Walk(), "costly": Costly()}, {"threshold": 1.0} | OPTIONS
    tails = sbmd.compare_tails(methods, KEY, num_passes=16, **options)
    assert (tails["cheap"].num_steps, tails["costly", 16].num_steps) == (16, 4)
    assert tails["costly"].probability == pytest.approx(stats.norm.sf(2), rel=0.3)
    assert "P(error >= 1)" in repr(tails) and "costs differ" not in repr(tails)
    assert "costs differ by up to 4x" in repr(sbmd.compare_tails(methods, KEY, 4, **options))


def test_a_killed_comparison_resumes_and_refuses_other_settings(tails, tmp_path, monkeypatch):
    asked = []

    def answer(question, progress, honest=comparison.answer):
        asked.append(question.num_steps)
        if len(asked) == 3:
            raise KeyboardInterrupt
        return honest(question, progress)

    monkeypatch.setattr(comparison, "answer", answer)
    with pytest.raises(KeyboardInterrupt):
        sbmd.compare_tails(METHODS, KEY, [4, 16], out=tmp_path, **OPTIONS)
    resumed = sbmd.compare_tails(METHODS, KEY, [4, 16], out=tmp_path, **OPTIONS)
    assert asked == [4, 4, 16, 16, 16] and resumed.to_frame().equals(tails.to_frame())
    assert repr(resumed["_ours", 4]) == repr(tails["_ours", 4])
    assert resumed["_ours", 4]._tail_bound == tails["_ours", 4]._tail_bound

    path = tmp_path / "_ours" / "tail-4.json"
    for methods, options, complaint in [
        ({"new": Walk(), "_ours": Walk(scale=0.3)}, {}, "another set of problem data"),
        (METHODS, {"min_probability": 1e-3}, "another min_probability"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            sbmd.compare_tails(methods, KEY, 4, out=tmp_path, **OPTIONS | options)
    newer = json.dumps(json.loads(path.read_text()) | {"version": 2})
    for text, complaint in (newer, "Upgrade"), (newer[:99], "damaged"), ("[]", "damaged"):
        path.write_text(text)
        with pytest.raises(ValueError, match=complaint):
            sbmd.compare_tails(METHODS, KEY, 4, out=tmp_path, **OPTIONS)
        assert path.read_text() == text
    assert len(asked) == 5


@pytest.mark.quick
def test_the_first_version_of_a_saved_search_opens_whole(tmp_path):
    """Runs of this sample fail beyond 3, so that its last threshold is infinite."""
    settings, tail = saved.read(SAMPLE)
    assert (tail.status, tail.threshold, tail.num_steps) == ("diverged", np.inf, 16)
    assert tail.interval[0] < stats.norm.sf(3) < tail.interval[1]
    assert tail.error_at(0.01).low < stats.norm.isf(0.01) < tail.error_at(0.01).high
    saved.write(tmp_path / "copy.json", settings, tail)
    assert json.loads((tmp_path / "copy.json").read_text()) == json.loads(SAMPLE.read_text())


@pytest.mark.parametrize(
    ("methods", "options", "error", "match"),
    [
        ([Walk()], {}, TypeError, "dict from names"),
        ({}, {}, ValueError, "methods is empty"),
        (METHODS, {"num_passes": 3}, TypeError, "exactly one of"),
        (METHODS, {"num_seeds": 3}, TypeError, "compare_tails has no option num_seeds"),
        ({"a": Walk(), "b": lifted()}, {}, ValueError, "Only some of the problems"),
    ],
)
def test_bad_input_is_named(methods, options, error, match):
    with pytest.raises(error, match=match):
        sbmd.compare_tails(methods, KEY, 4, **options)
