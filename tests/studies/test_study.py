import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sbmd_jax as sbmd
from sbmd_jax.engine import seeds
from tests.studies.problems import SampleMean, assert_same, method, quadratic

pytestmark = pytest.mark.quick
KEY = jax.random.key(3)


@pytest.fixture(scope="module")
def study():
    return sbmd.study(method(), KEY, num_seeds=200, num_steps=[1000, 10, 100])


@pytest.fixture(scope="module")
def failing():
    return sbmd.study(method(cliff=0.99), KEY, num_seeds=200, num_steps=[10, 100])


@pytest.fixture(scope="module")
def comparison():
    methods = {"plain": method(), "cautious": method(mu=0.9)}
    return sbmd.compare(methods, KEY, num_seeds=200, num_steps=[10, 100])


def test_an_entry_is_the_error_of_a_single_run(study):
    for seed, column in (0, 0), (199, 1):
        x = sbmd.run(method(), jax.random.fold_in(KEY, seed), study.num_steps[column]).x
        error = ((np.asarray(x, float) - 0.5) ** 2).sum() / 2
        assert study.errors[seed, column] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("cores", [1, 3])
def test_errors_ignore_the_other_seeds_and_horizons_and_the_cores(study, cores, monkeypatch):
    monkeypatch.setattr(seeds, "num_cores", lambda: cores)
    fewer = sbmd.study(method(), KEY, 17, 100, devices=jax.devices()[:1])
    np.testing.assert_array_equal(fewer.errors, study.errors[:17, 2:])


def test_vmap_gives_the_same_errors_and_failures(failing):
    vectorized = sbmd.study(method(cliff=0.99), KEY, 200, [10, 100], vectorize=True)
    np.testing.assert_allclose(vectorized.errors, failing.errors, rtol=1e-3)
    np.testing.assert_array_equal(vectorized.status.code, failing.status.code)


def test_x0_reaches_the_runs_and_the_bound():
    class Scaled(SampleMean):
        def init(self, key, num_steps, x0):
            return x0, jnp.zeros(())

        def bound(self, num_steps, x0):
            if num_steps == 1:
                raise sbmd.NoBoundError("One step is too few.")
            return x0

    with pytest.warns(UserWarning, match="exceeds its bound at 2 steps"):
        study = sbmd.study(Scaled(), KEY, 5, [1, 2], x0=1e4)
    np.testing.assert_allclose(study.mean, [1e8, 0.25e8], rtol=1e-3)
    np.testing.assert_array_equal(study.bound, [np.nan, 1e4])
    assert "No bound at some horizons: One step is too few." in str(study)


def test_a_foreign_method_matches_its_closed_form():
    study = sbmd.study(SampleMean(), KEY, 40_000, [4, 16, 256])
    steps, sure = study.num_steps, {"confidence": 0.999}
    for estimate, exact in (
        (study.rate(**sure), -1),
        (study.quantile(0.9, **sure), stats.chi2(1).ppf(0.9) / steps),
        (study.tail(0.02, **sure), stats.chi2(1).sf(0.02 * steps)),
    ):
        assert np.all((estimate.low < exact) & (exact < estimate.high))
        np.testing.assert_allclose(estimate.value, exact, rtol=0.1)
    np.testing.assert_allclose(study.standard_error, (2 / 40_000) ** 0.5 / steps, rtol=0.1)
    assert study.bound is None
    assert study.tail_bound is None
    assert "No bound: SampleMean has no bound method." in str(study)


def test_bounds_are_the_methods_and_hold(study):
    np.testing.assert_allclose(study.bound, 2 * 2 * 18 / (study.num_steps + 1))
    assert study.tail_bound[0.01][1] == method().tail_bound(10, 0.01)
    assert (study.mean < study.bound).all()
    assert (study.quantile(0.99).value < study.tail_bound[0.01]).all()
    assert (study.bound_reason, study.bound_estimated) == (None, False)


def test_heavy_tails_get_markovs_bound_and_an_estimate_is_marked():
    study = sbmd.study(method(light_tails=False, estimated=True), KEY, 1, [5, 10])
    assert (study.tail_bound[0.9] <= study.bound / 0.9).all()
    assert study.tail_bound_reason is None
    assert "bound (estimated)" in str(study)
    assert study.rate()[1:] == (-np.inf, np.inf)  # One seed says nothing of the spread.
    assert "bound on the mean (estimated)" in _legend(study.plot_rate(Figure().subplots()))


def test_a_bound_that_the_runs_contradict_is_called_out(study):
    with pytest.warns(UserWarning, match="exceeds its bound at 100 steps"):
        false = sbmd.study(method(M=0.01), KEY, num_seeds=200, num_steps=100)
    assert "exceeds its bound" in str(false) and "exceeds its bound" in false.to_latex()
    assert "exceeds" not in str(study)


def test_the_table_says_if_the_curve_bends(study):
    floored = dataclasses.replace(study, errors=study.errors + study.mean[2])
    assert "The curve bends" in str(floored) and "bends" not in str(study)


def test_rate_can_leave_out_short_horizons(study):
    expected = np.log10(study.mean[0] / study.mean[2])
    assert study.rate(min_steps=100).value == pytest.approx(expected)
    with pytest.raises(ValueError, match="two or more horizons of at least min_steps = 101"):
        study.rate(min_steps=101)


def test_failed_seeds_are_kept_counted_and_shown(study, failing):
    failed = np.asarray(failing.status == "diverged")
    for count, n in zip(failing.num_failed, failing.num_steps, strict=True):
        assert stats.binomtest(count, 200, 1 - 0.995**n).pvalue > 1e-3
    np.testing.assert_array_equal(failing.errors, np.where(failed, np.inf, study.errors[:, 1:]))
    np.testing.assert_array_equal(failing.tail(1e9).value, failed.mean(axis=0))
    assert np.isinf([failing.mean, failing.quantile(0.99).value]).all()
    assert np.isfinite(failing.quantile(0.5).value).all()
    assert f"{failed.sum()} of 400 runs failed" in str(failing)
    assert "No fitted rate: The mean error at 10 steps is infinite" in str(failing)
    assert "median" in _legend(failing.plot_rate(Figure().subplots()))
    frame = failing.to_frame()
    assert (frame.status == "diverged").sum() == failed.sum()
    table = frame.pivot(index="seed", columns="num_steps", values="error")
    np.testing.assert_array_equal(table, failing.errors)


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"num_seeds": 0}, ValueError, "num_seeds must be at least 1"),
        ({"num_seeds": 10**13}, MemoryError, "need about 500,000.0 GB"),
        ({"num_steps": []}, ValueError, "num_steps is empty"),
        ({"num_steps": [10, 1e1]}, ValueError, "twice"),
        ({"num_steps": "100"}, TypeError, "num_steps must be a whole number"),
        ({"num_steps": np.array([10, 2.5])}, TypeError, "num_steps must be a whole number"),
        ({"num_steps": 2**31}, ValueError, "overflows the step counter"),
        ({"method": quadratic()}, TypeError, "method must be a method"),
        ({"out": True}, TypeError, "out must be the path"),
        ({"devices": []}, ValueError, "devices must be"),
    ],
)
def test_bad_requests_are_refused(changes, kind, message):
    with pytest.raises(kind, match=message):
        sbmd.study(**{"method": method(), "key": KEY, "num_seeds": 4, "num_steps": 10} | changes)


def _legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_plots_draw_the_studys_numbers_on_given_axes(study):
    left, right = Figure().subplots(1, 2)
    assert study.plot_rate(left) is left
    lines = {line.get_label(): line.get_ydata() for line in left.lines}
    np.testing.assert_array_equal(lines["mean"], study.mean[[1, 2, 0]])
    np.testing.assert_array_equal(lines["bound on the mean"], study.bound[[1, 2, 0]])
    tail, bound, _ = study.plot_tail(right, num_steps=100).lines
    np.testing.assert_array_equal(tail.get_xdata(), np.sort(study.errors[:, 2]))
    np.testing.assert_array_equal(tail.get_ydata(), np.arange(200, 0, -1) / 200)
    assert [method().tail_bound(100, 0.01), 0.01] in bound.get_xydata().tolist()
    assert _legend(right) == ["$N$ = 100", "tail bound"]


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:matplotlib|pyparsing")
@pytest.mark.parametrize(
    ("options", "caveat"),
    [({"cliff": -2.0}, "8 of 8 runs failed"), ({"optimum": 9.0}, "not positive at 2 of 2")],
)
def test_plots_say_what_they_cannot_show(options, caveat, tmp_path):
    figure = sbmd.study(method(M=None, **options), KEY, 4, [5, 10]).plot(tmp_path / "plot.svg")
    assert caveat in figure.axes[0].get_legend().get_title().get_text()
    assert "<svg" in (tmp_path / "plot.svg").read_text()


def test_comparison_is_paired(study, comparison):
    plain, cautious = (result.errors for result in comparison.studies.values())
    np.testing.assert_array_equal(plain, study.errors[:, 1:])
    difference = comparison.difference("cautious")
    np.testing.assert_allclose(
        difference[1:], stats.ttest_rel(cautious, plain).confidence_interval()
    )
    unpaired = stats.ttest_ind(cautious, plain).confidence_interval()
    assert (difference.high - difference.low < (unpaired.high - unpaired.low) / 5).all()
    np.testing.assert_array_equal(comparison.wins("cautious").value, (cautious < plain).mean(0))
    np.testing.assert_array_equal(comparison.wins("plain"), [[0.5] * 2, [0] * 2, [1] * 2])

    ratio = comparison.ratio("plain", "cautious")
    rows = np.random.default_rng(0).integers(200, size=(2000, 200))
    low, high = np.quantile(plain[rows].mean(1) / cautious[rows].mean(1), [0.025, 0.975], axis=0)
    np.testing.assert_allclose(ratio.value, plain.mean(0) / cautious.mean(0))
    np.testing.assert_allclose(ratio.high - ratio.low, high - low, rtol=0.1)


def test_comparison_shows_every_method(comparison):
    assert f"{comparison.ratio('cautious').value[1]:#.3g} (" in str(comparison).splitlines()[-1]
    means = comparison.to_frame().groupby(["method", "num_steps"]).error.mean()
    np.testing.assert_allclose(means["cautious"], comparison.studies["cautious"].mean)
    left, right = Figure().subplots(1, 2)
    assert _legend(comparison.plot_tail(right)) == ["plain", "cautious", "tail bound"]
    assert _legend(comparison.plot_rate(left))[1].startswith("cautious, slope")
    with pytest.raises(ValueError, match="baseline must be one of"):
        comparison.ratio("plain", "bold")


def test_comparison_with_failures_is_saved_by_name_inside_its_folder(failing, tmp_path):
    methods = {"..": method(), "a/b": method(cliff=0.99)}
    comparison = sbmd.compare(methods, KEY, 200, [10, 100], out=tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["%2E.", "a%2Fb"]
    assert_same(sbmd.load_study(tmp_path / "out" / "a%2Fb"), failing)
    assert (comparison.wins("a/b").value == 0).all()
    assert (comparison.difference("a/b").low == -np.inf).all()
    assert f"a/b: {failing.num_failed.sum()} of 400 runs failed" in str(comparison)
