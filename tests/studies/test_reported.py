"""What papers report: epochs, held-out metrics, steps to an accuracy, and their pictures."""

import dataclasses
import pickle
import shutil
import subprocess
import warnings
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import sbmd_jax as sbmd
from sbmd_jax.engine.seeds import SeedRunner
from sbmd_jax.reports import charts
from sbmd_jax.studies import archive
from sbmd_jax.studies.request import Request
from tests.kernel.rules import Nesterov
from tests.problems import bowl
from tests.studies import problems

RANDOM = np.random.default_rng(0)
X, TEST = RANDOM.normal(size=(12, 4)), sparse.random_array((30, 4), density=0.3, rng=RANDOM)
ROWS = sbmd.models.lasso(X, X.sum(axis=1), l1=0.0, intercept=False, sampled=True, block_size=2)
ROWS = sbmd.models.with_optimum(ROWS, 0.0)


def held_out(matrix, method, state):
    """The test data favour weights of one half, so the shortest step does best on them."""
    return ((matrix @ (method.output(state).ravel() - 0.5)) ** 2).mean()


def sgd(stepsize):
    return sbmd.composite(ROWS, stepsize=stepsize, averaging=False)


OPTIONS = {
    "num_epochs": [5, 1],
    "trace": {"test": Partial(held_out, TEST), "method": sbmd.Method.output},
    "trace_at": 6,
    "vectorize": False,
}


@pytest.fixture(scope="module")
def comparison():
    return sbmd.compare({"_fast": sgd(0.1), "$5_$10": sgd(0.02)}, 0, 9, **OPTIONS)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def new_axes():
    return Figure().subplots()


@pytest.mark.quick
def test_a_sparse_held_out_error_is_compared_after_equal_epochs(comparison):
    tests = []
    for study in comparison.studies.values():
        assert study.num_steps.tolist() == [60, 12] and study.num_epochs.tolist() == [5, 1]
        weights = study.traces["method"][:, -1].reshape(9, 4)
        tests.append(((TEST.toarray() @ (weights - 0.5).T) ** 2).mean(axis=0))
        assert_allclose(study.quantile(0.5, metric="test").value, [np.median(tests[-1])], 1e-4)
    ratio = comparison.ratio("$5_$10", metric="test")
    assert_allclose(ratio.value, [tests[1].mean() / tests[0].mean()], rtol=1e-4)
    assert ratio.high < 1 < comparison.ratio("$5_$10").low[0]
    difference = comparison.difference("$5_$10", metric="test")
    assert_allclose(
        np.ravel(difference[1:]), stats.ttest_rel(*tests[::-1]).confidence_interval(), 1e-3
    )
    header, *rows = ElementTree.fromstring(comparison._repr_html_()).iter("tr")
    shown = dict(zip((cell.text for cell in header), (cell.text for cell in rows[1]), strict=True))
    assert (shown["method"], shown["passes"], shown["epochs"]) == ("$5_$10", "30", "5")
    assert float(shown["mean test"]) == pytest.approx(tests[1].mean(), rel=1e-3)


def test_tables_and_plots_take_a_metric_and_epochs(comparison, tmp_path):
    assert comparison.to_latex(metric="test").count(r"\\") == 3
    curves, tails = comparison.plot(tmp_path / "figure.svg", metric="test").axes
    assert (curves.get_xlabel(), curves.get_ylabel()) == ("epochs", "test")
    assert tails.get_xlabel() == "test $t$, after 5 epochs"
    assert_allclose(curves.lines[0].get_xdata(), comparison.studies["_fast"].trace_steps / 12)
    assert legend(curves) == ["_fast", r"\$5_\$10"]
    assert set(comparison.to_frame(traces=True).method) == set(comparison.studies)
    with pytest.raises(ValueError, match="A curve needs a number"):
        comparison.ratio("_fast", metric="method")
    study = comparison.studies["_fast"]
    with pytest.raises(ValueError, match="Add step 60 to trace_at"):
        dataclasses.replace(study, trace_steps=study.trace_steps - 1).tail(1, metric="test")


def test_a_held_out_error_picks_a_setting_and_an_axis_keeps_its_name(tmp_path):
    def make(steps, metric):
        return sgd(steps)

    grid = {"steps": [0.1, 0.02, 0.002, 0.2], "metric": ["Ф" * 130]}
    sweep = sbmd.sweep(make, grid, 0, 9, out=tmp_path, **OPTIONS)
    assert sweep.best(metric="test")["steps"] == 0.02
    assert sweep.best(metric="Ф" * 130, steps=0.1)["steps"] == 0.1
    assert_allclose(
        sweep.plot(new_axes(), metric="test").axes[0].lines[0].get_ydata(),
        sweep.traces["test"][[2, 1, 0, 3], 0, :, -1].mean(axis=1),
        rtol=1e-5,
    )
    head, first = (line.split() for line in str(sweep).splitlines()[2:4])
    assert (head[:4], first[0], first[2]) == (["steps", "metric", "steps", "(run)"], "0.1", "60")
    assert repr(sweep).startswith("Best: steps = ")
    saved = sbmd.load_study(next(tmp_path.glob("steps=0.1,metric=ФФФ*")))
    assert (saved.num_epochs.tolist(), saved.trace_epochs[-1]) == ([5, 1], 5)
    assert sweep.steps_to(0.1).value[0, 0] == saved.steps_to(0.1).value


def test_a_folder_has_its_name_as_typed_unless_an_older_one_exists(tmp_path):
    assert archive.subfolder(tmp_path, "Я" * 48).name == "Я" * 48
    assert len({archive.folder_name("Я" * 200 + end) for end in "ab"}) == 2
    (tmp_path / "%D0%AF").mkdir()
    assert archive.subfolder(tmp_path, "Я").name == "%D0%AF"


def test_a_sparse_matrix_in_a_closure_is_told_the_cure():
    with pytest.raises(jax.errors.TracerArrayConversionError, match=r"Partial\(function, matrix"):
        sbmd.run(sgd(0.1), 0, 2, trace=lambda method, state: held_out(TEST, method, state))


def test_a_sparse_matrix_refuses_a_stack_of_matrices():
    product = Partial(lambda matrix, state: matrix @ np.ones((4, 4, 2)), TEST)
    with pytest.raises(ValueError, match=r"cannot multiply an array of shape \(4, 4, 2\)"):
        sbmd.run(sgd(0.1), 0, 2, trace=product)


def test_a_grid_may_have_a_metric_named_error(comparison):
    sweep = sbmd.Sweep.of({"metric": ["a", "error"]}, [*comparison.studies.values()], None, None)
    assert sweep.mean[0, 0] < sweep.mean[1, 0]
    assert (sweep.best(), sweep.best(metric="error")) == ({"metric": "a"}, {"metric": "error"})


def test_a_stored_study_keeps_its_epochs(comparison):
    """The sample is the study `_fast` of the comparison."""
    saved = sbmd.load_study(Path(__file__).parent / "saved_epochs")
    assert saved.num_epochs.tolist() == [5, 1]
    assert_allclose(saved.trace_epochs, saved.trace_steps / 12)
    assert_allclose(saved.traces["test"], comparison.studies["_fast"].traces["test"], rtol=1e-3)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX with booktabs")
def test_a_comparison_fits_the_text_of_an_article(comparison, tmp_path):
    first = comparison.studies["_fast"]
    first = dataclasses.replace(first, errors=first.errors / 1e3, num_steps=first.num_steps * 100)
    second = dataclasses.replace(first, errors=first.errors[::-1] / 2 + first.errors / 4)
    sound = dataclasses.replace(comparison, studies={"random": first, "shuffled": second})
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}\noindent"
    (tmp_path / "paper.tex").write_text(preamble + sound.to_latex() + r"\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Overfull" not in done.stdout
    failed = dataclasses.replace(first, status=sbmd.Status(np.ones_like(first.status.code)))
    unsound = dataclasses.replace(comparison, studies={"a": first, "b": failed})
    assert r"& failed \\" in unsound.to_latex()


@pytest.mark.parametrize(("measure", "metric"), [("objective", "error"), ("error", "test")])
def test_a_diverging_setting_does_not_flatten_the_curves_of_a_sweep(comparison, measure, metric):
    study = dataclasses.replace(comparison.studies["_fast"], measure=measure)
    curves = [[3, 2, 1, 1, 1, 1], [3, 2, 1e3, 1e9, 1e9, 1e9], [3, 1e9, 1e30, *[np.nan] * 3]]
    traces = [dict.fromkeys(["error", "test"], np.tile(curve, (9, 1))) for curve in curves]
    studies = [dataclasses.replace(study, traces=own) for own in traces]
    sweep = sbmd.Sweep.of({"s": [1, 2, 3]}, studies, None, None, diverged=np.arange(3) == 1)
    ax = sweep.plot_curves(metric, ax=new_axes())
    assert_array_equal(ax.lines[0].get_ydata(), curves[0])
    assert ax.get_ylim()[1] < 4 and "diverged" in ax.get_legend().get_title().get_text()
    assert [marks.get_offsets()[0, 0] for marks in ax.collections] == [*study.trace_steps[[2, 1]]]


def test_an_epoch_goes_through_the_data_once():
    exact = sbmd.models.lasso(X, X[:, 0], l1=0.1, intercept=False)
    steps_in_three_epochs = [
        (sbmd.composite(ROWS, stepsize=0.1, batch_size=4), 9),
        (sbmd.composite(ROWS, stepsize=0.1, batch_size=[1, 2, 3]), 13),
        (sbmd.from_optax(optax.sgd(0.1), ROWS, batch_size=2), 18),
        (sbmd.variance_reduced(ROWS, stepsize=0.1, period=6), 12),  # Two snapshots, and 12 rows.
        (sbmd.from_rule(Nesterov(0.1, 0.5), ROWS, samples="shuffled", blocks_per_step=2), 36),
        (sbmd.composite(exact), 12),  # Each of four columns three times.
    ]
    request = Request(0, 1, num_epochs=3)
    assert [request.subject(m).horizons for m, _ in steps_in_three_epochs] == [
        [n] for _, n in steps_in_three_epochs
    ]
    for method in problems.method(), problems.SampleMean():
        with pytest.raises(ValueError, match=r"num_epochs has no meaning here.*Use num_passes"):
            request.subject(method)


def test_a_line_search_is_warned_of_where_it_costs_more_than_is_counted():
    class Halving(sbmd.Rule):
        def schedule(self, shared, k):
            return sbmd.Step(stepsize=1.0, weight=1.0), shared

        def update(self, step, shared, block, memory):
            grad, loss = block.grad(), block.loss()
            size = jax.lax.while_loop(
                lambda size: block.loss(at=block.prox(grad, size)) > loss,
                lambda size: size / 2,
                1.0,
            )
            return block.prox(grad, size), memory

    method = sbmd.from_rule(Halving(), ROWS)
    with pytest.warns(UserWarning, match="a line search counts for one round"):
        Request(0, 1, num_passes=30).subject(method)
    with warnings.catch_warnings(action="error"):
        assert Request(0, 1, num_epochs=3).subject(method).horizons == [36]


def with_curves(study, steps, values):
    ends = np.array([steps[-1]])
    changes = {"num_steps": ends, "trace_steps": steps, "trace_passes": steps / 2}
    return dataclasses.replace(study, traces={"error": values}, trace_epochs=None, **changes)


def test_steps_to_counts_late_runs_and_its_interval_holds(comparison):
    study, steps = comparison.studies["_fast"], np.array([1, 2, 3, 10, 30, 60])

    def arriving(times):
        return with_curves(study, steps, np.where(steps >= np.array(times)[:, None], 0.0, 1.0))

    assert arriving([2] * 9).steps_to(0.5) == (2, 2, 2)
    assert arriving([7] * 9).steps_to(0.5, x="passes") == (5, 1.5, 5)
    assert arriving([3] * 5 + [99] * 4).steps_to(0.5) == (3, 3, np.inf)
    assert arriving([3] * 4 + [99] * 5).steps_to(0.5).value == np.inf
    assert with_curves(study, steps, np.full((9, 6), np.nan)).steps_to(1) == (np.inf, 60, np.inf)
    for chance in 0.02, 0.1, 0.3:
        draws = np.random.default_rng(1).geometric(chance, (100, 41))
        _, low, high = np.transpose([arriving(times).steps_to(0.5) for times in draws])
        median = stats.geom.median(chance)
        assert ((low <= median) & (median <= high)).mean() >= 0.95
    with pytest.raises(ValueError, match="no epochs"):
        arriving([2]).steps_to(0.5, x="epochs")


K = np.unique(np.geomspace(1, 3000, 60).astype(int))
CURVES = {
    "geometric": (0.99**K, "linear"),
    "down to rounding": (np.maximum(0.9**K, 1e-14), "linear"),
    "down to zero": (np.where(K < 30, 0.5**K, 0), "linear"),
    "1 / k": (1 / K, "log"),
    "1 / k^2 in waves": ((1e-4 + np.cos(K / 50) ** 2) / K**2, "log"),
    "at once down to the noise": (0.5**K + 1e-4, "log"),
}


@pytest.mark.parametrize("name", CURVES)
def test_linear_convergence_gets_a_linear_axis(name):
    ax = new_axes()
    charts.curves(ax, [charts.Series(name, K, CURVES[name][0][None])], None, "steps", "error")
    assert ax.get_xscale() == CURVES[name][1]


def test_a_curve_with_nothing_to_show_is_marked_among_many():
    figure = Figure()
    every = [
        charts.Series(str(level), K, np.full((1, len(K)), level)) for level in (0, 1, 2, np.nan)
    ]
    charts.curves(figure.subplots(), every, None, "steps", "error")
    figure.draw_without_rendering()
    assert [marks.get_offsets().tolist() for marks in figure.axes[0].collections] == [
        [[1, 0]],
        [[1, 1]],
    ]


def test_a_sweeps_plot_shows_all_that_converge_and_marks_the_rest(x64):
    problem = bowl(
        1, 1, sbmd.geometry.Euclidean(), sample=None, block_grad=lambda x, i, _: x[i] - 0.25
    )
    stepsizes = np.array([0.001, 0.1, 0.2, 0.3, 0.4, 1.0, 2.4])
    sweep = sbmd.sweep(
        lambda stepsize, _a: sbmd.nonsmooth(problem, stepsize=stepsize, averaging=False),
        {"stepsize": stepsizes, "_a": [1, 2]},
        0,
        1,
        50,
        trace_at=9,
    )
    ax = pickle.loads(pickle.dumps(sweep)).plot(new_axes()).axes[0]
    exact = (0.25 * (1 - stepsizes[:5]) ** 50) ** 2 / 2
    assert_allclose(ax.lines[0].get_ydata(), [*exact, np.nan, np.nan], rtol=1e-3)
    low, high = ax.get_ylim()
    assert low < exact.min() < 1e-23 and exact.max() < high < 10 and ax.get_xlim()[1] > 2.4
    marks = [marks.get_offsets().tolist() for marks in ax.collections[1:3]]
    assert marks == [[[1.0, 0]], [[2.4, 1]]] and legend(ax) == ["_a = 1", "_a = 2"]

    ax = sweep.plot_curves(new_axes())
    looks = np.array([(line.get_color(), line.get_linestyle()) for line in ax.lines[9:]])
    colors, dashes = looks.reshape(7, 2, 2).transpose(2, 0, 1)
    assert (colors == colors[:, :1]).all() and len(set(colors[:, 0])) == 7
    assert (dashes == ["-", ":"]).all() and len(legend(ax)) == 9
    assert ax.get_xscale() == "linear" and ax.get_ylim()[1] < 1e4


def test_every_plot_of_one_panel_takes_axes_or_a_path_a_label_and_a_colour(comparison, tmp_path):
    first, second = comparison.studies.values()
    for name in "plot_curves", "plot_rate", "plot_tail":
        ax = getattr(second, name)(getattr(first, name)(new_axes()))
        count = len(ax.lines) // 2
        ours, theirs = ({line.get_color() for line in ax.lines[n : n + count]} for n in (0, count))
        assert ours.isdisjoint(theirs)
        for result in first, comparison:
            ax = getattr(result, name)(new_axes(), label="_mine", color="red")
            assert legend(ax)[0].startswith("_mine") and ax.lines[0].get_color() == "red"
    assert first.plot_curves(str(tmp_path / "curves.svg")).get_ylabel() == "error"
    assert (tmp_path / "curves.svg").exists()


def test_a_notebook_shows_the_best_rows_of_a_large_sweep(comparison):
    study = comparison.studies["_fast"]
    studies = [dataclasses.replace(study, errors=study.errors + abs(n - 40)) for n in range(50)]
    sweep = sbmd.Sweep.of({"n": list(range(50))}, studies, None, None)
    assert repr(sweep).startswith("Best: n = 40\n") and sweep._repr_html_().count("<tr>") == 21
    assert len(repr(sweep).splitlines()) < 30 < 50 < len(str(sweep).splitlines())


CALLS = {
    "study": lambda n: sbmd.study(problems.tuned(0.1), 0, n, 50, trace_at=4, vectorize=False),
    "sweep": lambda n: problems.sweep(n, vectorize=False),
}


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_without_a_folder_keeps_the_finished_seeds(name, monkeypatch):
    whole, run = CALLS[name](40), SeedRunner.run

    def interrupted(self, seeds, *rest):
        if 39 in seeds:
            raise KeyboardInterrupt
        return run(self, seeds, *rest)

    monkeypatch.setattr(SeedRunner, "run", interrupted)
    monkeypatch.setattr("sbmd_jax.engine.seeds.num_cores", lambda: 3)
    with pytest.raises(KeyboardInterrupt, match=r"sys\.last_value\.finished") as caught:
        CALLS[name](40)
    kept = caught.value.finished
    assert type(kept) is type(whole) and "3 seeds" in str(kept)
    assert_array_equal(kept.errors, whole.errors[..., :3, :])
    assert_array_equal(kept.traces["error"], whole.traces["error"][..., :3, :])
