"""Sweeps: each setting is its own study, however the settings come to run together."""

import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sbmd_jax as sbmd
from sbmd_jax._base.xla import over_settings
from sbmd_jax.engine.seeds import SeedRunner
from tests.kernel.rules import Nesterov
from tests.problems import bowl, compilations
from tests.studies import problems

KEY = jax.random.key(2)
GRID = {"stepsize": [0.003, 0.1, 1.9], "num_blocks": [1, 4]}
X = np.random.default_rng(0).normal(size=(30, 20))


def make(stepsize, num_blocks):
    return sbmd.nonsmooth(bowl(num_blocks, 4 // num_blocks), stepsize=stepsize)


@pytest.fixture(scope="module")
def sweep():
    return sbmd.sweep(make, GRID, KEY, 12, num_passes=[100, 10], trace_at=3)


@pytest.fixture
def widths(monkeypatch):
    """The number of lanes of each runner that is made."""
    found, init = [], SeedRunner.__init__
    monkeypatch.setattr(
        SeedRunner,
        "__init__",
        lambda s, lanes, *a: (found.append(lanes.width), init(s, lanes, *a))[1],
    )
    return found


@pytest.mark.quick
def test_every_cell_is_the_study_of_its_setting(sweep):
    assert sweep.errors.shape == (3, 2, 12, 2) and sweep.traces["error"].shape == (3, 2, 12, 3)
    assert sweep.num_steps[0].tolist() == [[100, 10], [400, 40]]
    for i, stepsize in enumerate(GRID["stepsize"][:2]):
        study = sbmd.study(make(stepsize, 4), KEY, 12, [400, 40], trace_at=3)
        assert_allclose(sweep.errors[i, 1], study.errors, rtol=1e-3)
        assert_allclose(sweep.traces["error"][i, 1], study.traces["error"], rtol=1e-3)


def lasso(matrix):
    return sbmd.models.with_optimum(sbmd.models.lasso(matrix, X[:, 0], l1=0.0, block_size=7), 0.0)


MAKERS = {
    "schedule": lambda a: sbmd.nonsmooth(bowl(), stepsize=lambda count: a / jnp.sqrt(count + 1)),
    "optax": lambda a: sbmd.from_optax(optax.adam(optax.cosine_decay_schedule(a, 50)), bowl()),
    "rule": lambda a: sbmd.from_rule(Nesterov(a, 0.5), bowl()),
    "dense cache": lambda a: sbmd.composite(lasso(X), stepsize=a),
    "instances": lambda a: lambda key: problems.method(center=a * jax.random.uniform(key)),
}


@pytest.mark.parametrize("name", MAKERS)
def test_numbers_share_one_program_wherever_they_go(name, widths):
    sweep = sbmd.sweep(MAKERS[name], {"a": [0.05, 0.1, 0.2]}, KEY, 3, 50)
    with compilations() as seen:
        sbmd.sweep(MAKERS[name], {"a": [0.01, 0.02, 0.03]}, KEY, 3, 50)
    assert widths == [3, 3] and seen == []
    assert_allclose(sweep.errors[2], sbmd.study(MAKERS[name](0.2), KEY, 3, 50).errors, rtol=2e-3)


def test_settings_that_cannot_run_together_run_apart(widths):
    def make(rate, size):  # NumPy needs the rate itself.
        return sbmd.nonsmooth(bowl(), stepsize=lambda count: np.sqrt(rate), batch_size=size)

    sweep = sbmd.sweep(make, {"rate": [0.01, 0.04], "size": [2]}, KEY, 3, 20)
    assert widths == [1, 1]
    plain = sbmd.study(sbmd.nonsmooth(bowl(), stepsize=0.2, batch_size=2), KEY, 3, 20)
    assert_allclose(sweep.errors[1, 0], plain.errors, rtol=1e-4)


def test_lanes_that_leave_a_large_loop_at_different_times_take_turns():
    def count_up(limit, size):
        return jax.lax.while_loop(lambda x: x[0] < limit, lambda x: x + 1, jnp.zeros(size))[0]

    for size, in_turn in (10, False), (10_000, True):
        lanes = jax.jit(
            lambda limits, size=size: over_settings(lambda n: count_up(n, size), limits)
        )
        assert lanes(jnp.array([2.0, 5.0])).tolist() == [2, 5]
        assert ("scan" in str(lanes.trace(jnp.ones(2)).jaxpr)) == in_turn


def test_a_sparse_cache_runs_in_lanes():
    problem = lasso(sparse.csc_array(X * (X > 0)))
    sweep = sbmd.sweep(lambda a: sbmd.composite(problem, stepsize=a), {"a": [0.1, 0.3]}, KEY, 2, 60)
    dense = sbmd.study(MAKERS["dense cache"](0.3)._replace(problem=lasso(X * (X > 0))), KEY, 2, 60)
    assert_allclose(sweep.errors[1], dense.errors, rtol=1e-3)


@pytest.mark.quick
def test_the_best_setting_and_its_figure_from_fresh_seeds(sweep):
    with warnings.catch_warnings(action="error"):
        best = sweep.best(num_blocks=4)
    assert best == {"stepsize": 0.1, "num_blocks": 4}
    assert sweep.best()["num_blocks"] == GRID["num_blocks"][np.argmin(sweep.mean[1, :, 0])]
    fresh = best.fresh(20)
    assert fresh.errors.shape == (20, 2) and not np.isin(fresh.errors, sweep.errors).any()
    assert fresh.mean == pytest.approx(sweep.mean[1, 1], rel=0.7)
    assert pickle.loads(pickle.dumps(sweep)).best(num_blocks=4) == pickle.loads(pickle.dumps(best))
    short = sbmd.sweep(
        make, GRID | {"stepsize": [1e-4, 1e-3, 1e-2]}, KEY, 2, num_passes=[100, 10], trace_at=3
    )
    with pytest.warns(UserWarning, match="best stepsize, 0.01, lies on the edge"):
        short.best()


@pytest.mark.quick
def test_the_table_the_frame_and_the_plot(sweep):
    assert str(sweep).count("best") == 1 and "6 settings, on the same 12 seeds" in str(sweep)
    frame = sweep.to_frame().query("stepsize == 0.1 and num_blocks == 4 and num_steps == 400")
    assert_array_equal(frame["error"], sweep.errors[1, 1, :, 0])
    assert len(sweep.to_frame(traces=True)) == sweep.traces["error"].size
    ax = sweep.plot(ax=Figure().subplots()).axes[0]
    assert [line.get_label() for line in ax.lines] == ["num_blocks = 1", "num_blocks = 4"]
    assert_allclose(ax.lines[1].get_xydata().T, [GRID["stepsize"], sweep.mean[:, 1, 0]])
    assert sweep.to_latex().count(r"\\") == 7 and r"num\_blocks" in sweep.to_latex()


def test_a_tuned_plot_has_the_least_mean_at_each_point(sweep):
    ax = Figure().subplots()
    sweep.plot(tuned="stepsize", ax=ax)
    (line,) = ax.lines
    assert_allclose(line.get_xydata(), np.c_[[1, 4], sweep.mean[..., 0].min(axis=0)])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "4"]
    with pytest.raises(ValueError, match="leave another for the axis"):
        sweep.plot(tuned="stepsize", parameter="stepsize")


def test_tables_mark_each_kinds_best_and_heavy_tails(sweep):
    means = np.array([[3.0, 9.0], [1.0, 1e12], [2.0, 8.0]])
    errors = means[..., None, None] * np.linspace(0.9, 1.1, 64)[:, None] * np.ones(2)
    errors[1, 1, 0] *= 1e4
    grid = {"stepsize": GRID["stepsize"], "method": ["mine", "theirs"]}
    made = dataclasses.replace(sweep, grid=grid, errors=errors)
    marks = [row.partition("   0  ")[2].strip() for row in str(made).splitlines()[3:9]]
    assert marks == ["", "", "best", "heavy tail", "", "best for theirs"]
    assert made.to_latex().count(r"\dag") == 1
    with pytest.warns(UserWarning, match="edge of the grid, with method = theirs"):
        made.best(method="theirs")


@pytest.mark.quick
def test_a_saved_sweep_grows_and_refuses_another(tmp_path):
    def sweep(stepsizes, num_seeds, key=0):
        grid = {"stepsize": stepsizes}
        return sbmd.sweep(problems.tuned, grid, key, num_seeds, 50, trace_at=4, out=tmp_path)

    sweep([0.1, 0.2, 0.8], 4)
    grown = sweep([0.1, 0.2, 0.4], 6)
    assert_array_equal(grown.traces["error"], problems.sweep(6).traces["error"])
    assert sbmd.load_study(tmp_path / "stepsize=0.8").errors.shape == (4, 1)
    with pytest.raises(ValueError, match="another key"):
        sweep([0.1, 0.2, 0.4], 6, key=1)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "grid must be a dict"),
        ({"stepsize": 0.1}, "must list the values"),
        ({"stepsize": [0.1, 0.1]}, "each once"),
        ({"stepsize": [0.1, -1.0]}, "setting {'stepsize': -1.0}"),
        ({"rate": [0.1]}, "unexpected keyword argument 'rate'"),
    ],
)
def test_refused(grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sbmd.sweep(problems.tuned, grid, KEY, 2, 10)
