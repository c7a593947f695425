"""Every experiment in quick mode, and what its numbers must show whatever the machine's speed."""

import importlib

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

import sbmd_jax as sbmd
from experiments import block_size, prox, rates
from experiments.__main__ import regenerate
from experiments.report import PAGE, table


@pytest.fixture
def rows_of(tmp_path):
    def run(name):
        if name not in ("tails", "smoothness", "dense"):  # Drawing costs as much as compiling.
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


def test_tails_agree_with_plain_runs_and_lie_below_the_bound(rows_of):
    (row,) = rows_of("tails")
    assert row["$10^{-2}$"] == pytest.approx(row["Plain runs, $10^{-2}$"], rel=0.15)
    assert row["$10^{-3}$"] > row["$10^{-2}$"] and row["Bound / error"] > 1


def test_the_accuracy_table_counts_the_intervals_that_hold(rows_of):
    (row,) = rows_of("accuracy")
    assert row["Held"] in ("5/6", "6/6")


def test_the_last_iterate_has_the_longest_tail(rows_of):
    last, average = (row["1e-03"] / row["1e-01"] for row in rows_of("growth"))
    assert last > average > 1


@pytest.mark.parametrize("name", ["probabilities", "entropy", "smoothness"])
def test_the_method_with_the_better_bound_wins(name, rows_of):
    rows = rows_of(name)
    assert min(rows[-1]["Ratio"].low, rows[-1]["Ratio of bounds"]) > 2
    assert min(v for row in rows for k, v in row.items() if k.startswith("Bound / mean")) > 1


def test_blocks_lose_on_the_absolute_loss_only_at_the_theorems_step(rows_of):
    blocks, full = rows_of("dense")
    assert blocks[block_size.THEOREM] > full[block_size.THEOREM]
    assert blocks["Tuned step"] < full["Tuned step"] / 2


def test_one_block_takes_the_passes_of_gradient_descent():
    centers = np.tile(np.eye(4), (8, 1, 1))
    problem, goal = prox.problem(centers, 0.0, 8), prox.TARGET * 16
    # Uncoupled, each step halves the distance, so the average of N steps is 1 / N of it away.
    least = prox.TARGET**-0.5
    num_steps, reached = block_size.search(sbmd.composite(problem), goal, limit=9.0)
    assert reached and least <= num_steps <= 1.1 * least + 1
    assert block_size.search(sbmd.composite(problem), goal, limit=0.0) == (1, False)

    def make(stepsize):
        return block_size.SMOOTH["Tuned step"](problem, stepsize)

    assert block_size.tune(make, np.array([0.5, 1.0, 1.5]), 1, goal) == (1.0, 1)
    with pytest.raises(ValueError, match="edge of its grid"):
        block_size.tune(make, np.array([0.3, 0.5, 0.7]), 1, goal)


def test_runs_that_miss_the_target_are_reported_as_such():
    case = block_size.Case("case", (1, 8), None, 0.1)
    hit, miss = block_size.Attempt(3.0, 2.0, True), block_size.Attempt(50.0, 0.5, False)
    attempts = [{"a": miss, "b": hit}, {"a": hit._replace(seconds=1.0)}]
    small, full = block_size.rows_of(case, attempts, ["a", "b"])
    assert (small["a"], small["Against one block"], full["b"]) == (
        "over 50",
        "**2.0x slower**",
        None,
    )


def test_entropy_beats_the_euclidean_map_and_wants_a_longer_step(rows_of):
    entropy, euclidean = rows_of("nemirovski")
    assert entropy["Mean error"] < euclidean["Mean error"] / 2
    assert entropy["Best multiplier"] > 1 > euclidean["Best multiplier"]


def test_only_the_uniform_average_pays_a_logarithm(rows_of):
    short, long = rows_of("rakhlin")
    assert long["uniform"] > 1.5 * short["uniform"] > 3 * short["suffix"]
    assert long["suffix"] == pytest.approx(short["suffix"], rel=0.2)
    assert long["last"] < long["uniform"] / 4


def test_acceleration_wins_in_the_end(rows_of):
    _, plain, accelerated = rows_of("fercoq")[-1].values()
    assert accelerated < plain / 5


def test_clipping_lowers_the_high_quantiles(rows_of):
    plain, clipped = rows_of("gorbunov")
    assert clipped["99.0%"] < plain["99.0%"] / 3
    assert clipped["99.0%"] / clipped["50.0%"] < plain["99.0%"] / plain["50.0%"] / 3


def test_several_blocks_a_step_gain_what_sparsity_allows(rows_of):
    sparse, dense = (row["16"].strip(")").split(" (") for row in rows_of("richtarik"))
    for measured, predicted in (sparse, dense):
        assert float(measured) == pytest.approx(float(predicted), rel=0.3)
    assert float(sparse[0]) > 4 * float(dense[0])


def test_greedy_needs_far_fewer_steps_and_about_as_many_passes(rows_of):
    random, greedy = rows_of("nutini")
    assert greedy["Steps"] < random["Steps"] / 10 < np.inf
    assert greedy["Passes"] > random["Passes"] / 3


def test_reshuffling_lowers_the_floor_and_saga_removes_it(rows_of):
    independent, reshuffled, saga = (row["Mean error"] for row in rows_of("defazio"))
    assert independent > 10 * reshuffled > 1e4 * saga


def test_only_the_average_closes_the_gap_of_a_game(rows_of):
    (_, _, early, _, _), (_, bound, late, tuned, last) = (r.values() for r in rows_of("game"))
    assert late < min(early / 2, bound) and tuned < last / 2
