"""Every experiment in quick mode, and what its numbers must show whatever the machine's speed."""

import importlib

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

from experiments import block_size, prox, rates
from experiments.__main__ import regenerate
from experiments.report import PAGE, table


@pytest.fixture
def rows_of(tmp_path):
    def run(name):
        if name not in ("tails", "smoothness", "prox"):  # Drawing costs as much as compiling.
            return importlib.import_module(f"experiments.{name}").report(True).rows
        report = regenerate(name, True, tmp_path)
        assert table(report.rows) in (tmp_path / PAGE).read_text("utf-8")
        assert imread(tmp_path / "images" / f"results-{name}.png").std() > 0
        return report.rows

    return run


def test_rates_match_their_bounds(rows_of):
    rows = rows_of("rates")
    assert [row["Corollary"] for row in rows] == ["2.2a", "2.2b"]
    for row in rows:
        assert row["Exponent of $N$"].value == pytest.approx(-0.5, abs=0.15)
        assert row["Exponent of $b$"].value == pytest.approx(0.5, abs=0.15)
        assert row["Bound / mean, least"] > 1


def test_the_bound_with_growing_batches_has_its_closed_form():
    # 2 b L Delta / N + sigma^2 / T, for 64 entries that start at 1 - cos(3) with noise 1 / 2.
    method = rates.COROLLARIES[-1].method(4, 256)
    assert method.bound(256) == pytest.approx(8 * 64 * (1 - np.cos(3)) / 256 + 16 / 4, rel=1e-5)


def test_an_exponent_s_interval_covers_the_truth():
    x, rng = np.array([1, 2, 4, 16]), np.random.default_rng(0)
    truth = 3 * x**-0.5
    samples = truth * (1 + 0.02 * rng.standard_normal((1000, 4)))
    fits = [rates.exponent(x, means, 0.02 * truth) for means in samples]
    assert fits[0].value == pytest.approx(stats.linregress(np.log(x), np.log(samples[0])).slope)
    assert 0.93 < np.mean([fit.low <= -0.5 <= fit.high for fit in fits]) < 0.97


def test_tails_agree_with_plain_runs_and_lie_below_the_bounds(rows_of):
    *common, rare = rows_of("tails")
    for row in common:
        assert row["Light, splitting"] == pytest.approx(row["Light, plain"], rel=0.15)
        assert min(row["Tail bound / light"], row["Markov / heavy"]) > 1
    assert rare["Light, plain"] is None
    assert rare["Light, splitting"] > common[-1]["Light, splitting"]


@pytest.mark.parametrize("name", ["probabilities", "entropy", "smoothness"])
def test_the_method_with_the_better_bound_wins(name, rows_of):
    rows = rows_of(name)
    assert min(rows[-1]["Ratio"].low, rows[-1]["Ratio of bounds"]) > 2
    assert min(v for row in rows for k, v in row.items() if k.startswith("Bound / mean")) > 1


def test_the_absolute_loss_needs_more_passes_in_blocks(rows_of):
    blocks, full = rows_of("dense")
    assert blocks["Passes"] > full["Passes"]


def test_wide_least_squares_needs_fewer_passes_in_blocks(rows_of):
    blocks, full = rows_of("sparse")
    assert blocks["Passes"] < full["Passes"] / 2


def test_one_block_takes_the_passes_of_gradient_descent(rows_of):
    # Uncoupled, each step halves the distance, so the average of N steps is 1 / N of it away.
    least = prox.TARGET**-0.5
    assert least <= rows_of("prox")[1]["Passes"] <= 1.1 * least + 1


def test_runs_that_miss_the_target_are_reported_as_such():
    hit, miss = block_size.Attempt(None, 1, 0.1, 1.0), block_size.Attempt(None, 1, 0.3, 4.0)
    slow = hit._replace(seconds=2.0)
    assert block_size.verdict(miss, hit, 0.1).startswith("**not reached**: stopped at 3.0 times")
    assert block_size.verdict(hit, miss, 0.1) == "at least 4.0x faster"
    assert block_size.verdict(hit, slow, 0.1) == "2.0x faster"
    assert block_size.verdict(slow, hit, 0.1) == "**2.0x slower**"


def test_a_search_gives_up_at_its_limit():
    centers = np.tile(np.eye(4), (8, 1, 1))
    case = block_size.Case("", (8,), lambda n: [prox.method(centers, 0.0, n)], target=1e-3)
    report = block_size.compare_sizes([case], 0.0, "matrices", "")
    assert report.rows[0]["Against one block"].startswith("**not reached**: stopped at 250.0")
