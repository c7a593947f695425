"""Traces, passes, objectives without an optimum, and fresh instances."""

import dataclasses
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import sbmd_jax as sbmd
from sbmd_jax.engine.metrics import trace_steps
from sbmd_jax.studies import archive
from sbmd_jax.studies.request import Request
from tests.problems import bowl, updates
from tests.studies.problems import SampleMean, method, quadratic

KEY = jax.random.key(3)
TRACE = {"steps": lambda state: state.steps, "x": sbmd.Method.iterate}


def traced(num_seeds=6, **options):
    options = {"trace": TRACE, "trace_at": [1, 7, 1040, 1100]} | options
    return sbmd.study(method(cliff=0.9995), KEY, num_seeds, [1100, 10], **options)


@pytest.fixture(scope="module")
def study():
    return traced()


@pytest.mark.quick
def test_a_trace_is_that_of_the_seeds_own_steps(study):
    one = method(cliff=0.9995)
    for seed in range(6):
        keys = [jax.random.fold_in(jax.random.fold_in(KEY, seed), stream) for stream in range(3)]
        step_keys, batch_keys = (
            jax.vmap(jax.random.fold_in, (None, 0))(k, np.arange(1100)) for k in keys[1:]
        )
        blocks = jax.vmap(lambda key: one.order.draw(key, 0, None))(step_keys)
        _, (iterates, outputs) = updates(
            one, one.init(keys[0], 1100), blocks, jax.vmap(one.sample)(batch_keys)
        )
        rows = study.trace_steps - 1
        sound = np.isfinite(iterates[rows]).all(axis=(1, 2))
        errors = ((outputs[rows] - 0.5) ** 2).sum(axis=(1, 2)) / 2
        assert_allclose(study.traces["error"][seed], np.where(sound, errors, np.nan), rtol=1e-3)
        assert_allclose(study.traces["x"][seed][sound], iterates[rows][sound], atol=1e-6)
        assert_array_equal(study.traces["steps"][seed], np.where(sound, study.trace_steps, np.nan))
    failed = np.isinf(study.errors[:, 0])
    assert 0 < failed.sum() < 6
    assert_allclose(
        study.traces["error"][:, -1], np.where(failed, np.nan, study.errors[:, 0]), rtol=1e-5
    )


def test_vmap_and_run_give_the_same_traces(study):
    assert_allclose(traced(vectorize=True).traces["x"], study.traces["x"], atol=1e-6)
    seed = np.argmin(study.errors[:, 0])

    def run(key, **options):
        return sbmd.run(method(cliff=0.9995), key, 1100, trace_at=study.trace_steps, **options)

    result = run(jax.random.fold_in(KEY, seed))
    assert_array_equal(result.trace_steps, study.trace_steps)
    assert_allclose(result.trace["error"], study.traces["error"][seed], rtol=1e-4)
    trace = jax.jit(lambda key: run(key, trace=TRACE).trace)(jax.random.fold_in(KEY, seed))
    assert_allclose(trace["x"], study.traces["x"][seed], atol=1e-6)


def test_log_spaced_points_are_distinct_and_as_many_as_asked():
    random = np.random.default_rng(0)
    for count, power in zip(random.integers(1, 300, 300), random.uniform(0, 7, 300), strict=True):
        steps = trace_steps(count, num_steps := int(10**power))
        assert (len(steps), steps[-1]) == (min(count, num_steps), num_steps)
        assert steps[0] >= 1 and (np.diff(steps) > 0).all()
    assert trace_steps(5, 10_000).tolist() == [1, 10, 100, 1000, 10_000]


def test_the_frame_and_the_curves_show_the_traces(study):
    frame = study.to_frame(traces=True)
    assert list(frame)[:4] == ["seed", "step", "passes", "seconds"] and len(frame) == 24
    assert_array_equal(frame["x[1, 0]"], study.traces["x"][:, :, 1, 0].ravel())
    (line,) = study.plot_curves(x="passes", band=(0.25, 0.5), ax=Figure().subplots()).lines
    assert_array_equal(line.get_xdata(), study.trace_steps / 2)
    assert_array_equal(line.get_ydata(), np.sort(study.traces["error"], axis=0)[2])
    assert 1e-9 < study.trace_seconds[0] < study.trace_seconds[1]


def test_traces_are_saved_extended_and_never_lost(study, tmp_path):
    traced(3, out=tmp_path)
    other = traced(2, out=tmp_path, trace={"steps": lambda state: -state.steps, "x": TRACE["x"]})
    assert_array_equal(other.traces["steps"], -study.traces["steps"][:2])
    extended = traced(6, out=tmp_path)
    for found in (extended, sbmd.load_study(tmp_path)):
        np.testing.assert_equal(found.traces, study.traces)
        assert_array_equal(found.trace_seconds, extended.trace_seconds)
    assert [c.num_seeds for c in archive.read(tmp_path / "study.npz").all_curves] == [6, 2]


@pytest.mark.quick
def test_the_archive_of_version_2_opens_and_goes_on(study, tmp_path):
    out = shutil.copytree(Path(__file__).parent / "saved_v2", tmp_path / "out")
    saved = sbmd.load_study(out)
    assert_allclose(saved.traces["x"], study.traces["x"][:3], atol=1e-5)
    assert saved.num_passes.tolist() == [550, 5]
    assert_array_equal(traced(out=out).traces["error"][:3], saved.traces["error"])
    assert len(archive.read(out / "study.npz").all_curves) == 1
    record = archive.read(out / "study.npz")
    record.versions["jax"] = "0.0"  # After an upgrade too, another study is told by its errors.
    archive.write(out / "study.npz", record)
    with pytest.raises(ValueError, match="another set of problem data"):
        sbmd.study(method(cliff=0.9995, center=0.51), KEY, 6, [1100, 10], out=out)


REFUSED = {
    "in increasing order": {"trace_at": [5, 5]},
    "lists step 2,000, but a run has only 1,100": {"trace_at": [2000]},
    "'error' is always there": {"trace": {"error": lambda state: 0}},
    "traces need about .* GB": {"trace": lambda state: jnp.zeros(10**9), "trace_at": 1000},
    "exactly one of num_steps and num_passes": {"num_passes": 3},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        traced(**REFUSED[message])


def test_a_pass_is_one_gradient_of_the_whole_vector_from_one_sample():
    class Quarter(SampleMean):
        passes_per_step = 0.25

    unequal = sbmd.Problem(
        sbmd.Blocks.from_tree([jnp.zeros(1), jnp.zeros(3)], sbmd.geometry.Euclidean()),
        loss=lambda x, _: x[0].sum(),
    )
    rows = sbmd.models.lasso(np.eye(6), np.ones(6), l1=0.1, intercept=False, sampled=True)
    steps_in_12_passes = [
        (sbmd.nonsmooth(bowl(10)), 120),
        (sbmd.nonsmooth(bowl(10), batch_size=4), 30),
        (sbmd.nonconvex(bowl(1), batch_size=[1, 2, 3]), 5),
        (sbmd.nonsmooth(unequal, stepsize=0.1, probabilities=[0.75, 0.25]), 32),
        (sbmd.from_optax(optax.sgd(0.1), bowl(10), batch_size=3), 4),
        (sbmd.variance_reduced(rows, stepsize=0.1, period=5), 3),  # 6 rows, and 2 a step
        (Quarter(), 48),
    ]
    request = Request(KEY, 1, num_passes=12)
    assert [request.subject(m).horizons[0] for m, _ in steps_in_12_passes] == [
        n for _, n in steps_in_12_passes
    ]
    with pytest.warns(UserWarning, match="refresh_cost"):
        request.subject(sbmd.variance_reduced(bowl(), stepsize=0.1, period=5))
    with pytest.raises(ValueError, match="costs 20 passes"):
        request.subject(sbmd.nonsmooth(bowl(1), batch_size=20))


def test_blocks_lose_at_equal_steps_and_win_at_equal_work():
    X = np.random.default_rng(0).normal(size=(20, 200))
    problems = {
        name: sbmd.models.lasso(X, X.sum(axis=1), l1=0.0, intercept=False, block_size=size)
        for name, size in (("one", 200), ("fifty", 4))
    }
    methods = {n: sbmd.composite(sbmd.models.with_optimum(p, 0.0)) for n, p in problems.items()}
    by_steps, by_work = (
        sbmd.compare(methods, KEY, 8, 20),
        sbmd.compare(methods, KEY, 8, num_passes=20),
    )
    assert by_steps.ratio("fifty").low > 5 and by_work.ratio("fifty").high < 1 / 5
    assert [study.num_steps[0] for study in by_work.studies.values()] == [20, 1000]
    assert "costs differ by up to 50x" in str(by_steps) and "costs differ" not in str(by_work)
    legend = by_steps.plot_rate(Figure().subplots()).get_legend()
    assert "costs differ by 50x" in legend.get_title().get_text()
    assert by_work.plot_rate(Figure().subplots()).get_xlabel() == "passes"


def test_without_an_optimum_the_objective_is_studied():
    problem = dataclasses.replace(quadratic(optimum=None), objective=lambda x: (x**2 - x).sum() / 2)
    study = sbmd.study(sbmd.strongly_convex(problem), KEY, 8, [10, 100], trace_at=5)
    assert_allclose(study.errors, sbmd.study(method(), KEY, 8, [10, 100]).errors - 0.25, atol=1e-6)
    assert "mean objective" in str(study) and study.bound is None
    for ax in (study.plot_curves(ax=Figure().subplots()), study.plot_rate(Figure().subplots())):
        assert ax.get_yscale() == "linear" and np.isfinite(ax.lines[0].get_ydata()).all()
    assert np.nanmin(study.plot_tail(Figure().subplots()).lines[0].get_xdata()) < -0.2


@pytest.mark.quick_cases("traced")
@pytest.mark.parametrize("number", [lambda x: x, float], ids=["traced", "in Python"])
def test_each_seed_gets_a_problem_and_a_start_of_its_own(number):
    def make(key):
        return sbmd.strongly_convex(quadratic(center=number(jax.random.uniform(key))))

    trace = {"center": lambda method, _: method.problem.objective.args[0], "x": TRACE["x"]}
    study = sbmd.study(
        make,
        KEY,
        5,
        2000,
        x0=lambda key: jax.random.uniform(key, (2, 1)),
        trace=trace,
        trace_at=[1, 2000],
    )
    centers, (first, last) = study.traces["center"][:, 0], study.traces["x"][..., 0].swapaxes(0, 1)
    assert len(set(centers)) == 5 and study.errors.max() < 0.01
    assert_allclose(last, np.column_stack([centers, centers]), atol=0.1)
    assert len(np.unique(first)) >= 5 and "of its own" in study.bound_reason


def test_instances_that_compile_one_by_one_are_warned_of():
    def make(key):
        center = float(jax.random.uniform(key))
        return sbmd.nonsmooth(bowl(block_grad=lambda x, i, batch: x[i] - center))

    with pytest.warns(UserWarning, match="compiled anew.*Partial"):
        sbmd.study(make, KEY, 2, 1)


def test_a_start_that_is_drawn_outside_the_set_fails_its_run():
    def start(key):
        return jnp.where(jax.random.key_data(key)[0] == first, 0.0, jnp.full((2, 1), 2.0))

    first = jax.random.key_data(
        jax.random.fold_in(jax.random.fold_in(KEY, 0), np.uint32(2**32 - 2))
    )[0]
    assert sbmd.study(method(), KEY, 3, 5, x0=start).status.ok[:, 0].tolist() == [
        True,
        False,
        False,
    ]
