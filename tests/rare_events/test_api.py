import pickle
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sbmd_jax as sbmd
from sbmd_jax._base.pytree import Struct
from sbmd_jax.rare_events import choice, swarm, weighted
from sbmd_jax.rare_events.noise import _scale_grows

KEY = jax.random.key(0)


def quadratic(num_blocks):
    return sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=num_blocks, block_size=1),
        block_grad=lambda x, i, noise: x[i] + noise,
        sample=lambda key: jax.random.normal(key, (1,)),
        objective=lambda x: (x**2).sum() / 2,
        optimum=0.0,
    )


class Walk(Struct):
    """A user's own method. With the defaults its error after 16 steps is a standard normal."""

    cap: float = np.inf
    cliff: float = np.inf
    heavy: bool = False
    scale: float = 0.25

    def init(self, key, num_steps, x0=0.0):
        return jnp.asarray(x0, float)

    def sample(self, key):
        z = jax.random.normal(key)
        return jnp.where(self.heavy, jnp.sinh(z), z)

    def step(self, state, key, batch):
        return state + self.scale * batch

    def output(self, state):
        return jnp.where(state >= self.cliff, jnp.nan, state)

    def error(self, state):
        return jnp.minimum(state, self.cap)

    def tail_bound(self, num_steps, probability, x0=0.0):
        if self.heavy:
            raise sbmd.NoBoundError("The noise is not light-tailed.")
        return x0 + np.sqrt(-2 * np.log(probability))


def walk(threshold, method=None, num_steps=16, **options):
    options = {"num_particles": 512, "progress": False} | options
    return sbmd.rare_event(method or Walk(), KEY, num_steps, threshold, **options)


@pytest.mark.quick
def test_several_blocks_agree_with_plain_monte_carlo():
    rng, runs, steps = np.random.default_rng(0), 1_000_000, 24
    x, total = np.ones((2, 3, runs), np.float32) * np.float32([[[1]], [[0]]])
    for _ in range(steps):
        total += x
        visited = rng.integers(3, size=runs, dtype=np.int8) == np.arange(3)[:, None]
        x -= 0.25 * visited * (x + rng.standard_normal(runs, np.float32))
    threshold = np.quantile(((total / steps) ** 2).sum(axis=0) / 2, 1 - 1e-4)

    method = sbmd.nonsmooth(quadratic(3), stepsize=0.25)
    tail = sbmd.rare_event(method, KEY, steps, threshold, x0=jnp.ones((3, 1)), num_particles=1024)
    assert tail.status == "ok"
    # A hundred hits are good to 10%, and the splitting to 7%: this is three standard errors.
    assert tail.probability == pytest.approx(1e-4, rel=0.37)


def test_the_result_depends_on_the_key_and_not_on_the_cores(monkeypatch):
    curves = []
    for cores in (1, 3):
        monkeypatch.setattr(swarm, "num_cores", lambda cores=cores: cores)
        curves.append(walk(2.5).curve)
    np.testing.assert_array_equal(*curves)
    other = sbmd.rare_event(Walk(), 1, 16, 2.5, num_particles=512)
    assert other.probability != curves[0].probabilities[-1]


def test_a_threshold_below_every_error_is_certain():
    tail = walk(-10.0)
    assert (tail.status, tail.probability, tail.num_runs) == ("ok", 1, 2048 + 1024 + 4096)
    assert tail.interval == pytest.approx((0.025 ** (1 / 4096), 1))


def test_a_threshold_at_the_largest_error_has_its_mass():
    assert walk(2.0, Walk(cap=2.0)).probability == pytest.approx(stats.norm.sf(2), rel=0.3)


@pytest.mark.parametrize("cap", [-10.0, 2.0])
def test_an_impossible_threshold_says_so(cap):
    tail = walk(3.0, Walk(cap=cap))
    assert (tail.status, tail.status.ok, tail.probability) == ("tied", False, 0)
    assert tail.interval == pytest.approx((0, 1 - 0.025 ** (1 / 2048)))
    assert f"has the error {cap:g}," in tail.status.message


def test_a_threshold_beyond_min_probability_gets_the_upper_limit_of_plain_runs():
    tail = walk(9.0, min_probability=1e-5)
    assert (tail.status, tail.probability, tail.threshold) == ("too_rare", 0, 9)
    assert tail.interval == (0, tail.plain_limit) == pytest.approx((0, 1 - 0.025 ** (1 / 2048)))


def test_failed_runs_count_as_exceeding_every_threshold():
    for threshold in (100.0, None):
        tail = walk(threshold, Walk(cliff=2.5))
        assert tail.status == "diverged"
        assert tail.probability == pytest.approx(stats.norm.sf(2.5), rel=0.35)
    assert walk(1.0, Walk(cliff=-10.0)).probability == 1


def test_a_stalled_search_gives_no_number(stalling, monkeypatch):
    monkeypatch.setattr(choice, "_SHORT", 10)
    tail = walk(6.5)
    assert tail.status == "stalled" and np.isnan(tail.probability) and "unknown" in repr(tail)
    assert tail.interval == pytest.approx((0, 1 - 0.025 ** (1 / 2048)))
    assert tail.plot(Figure().subplots()).lines[0].get_label() == "splitting (stalled)"


@pytest.fixture
def stalling(monkeypatch):
    monkeypatch.setattr(weighted, "_LEAST_HITS", 10**6)


def test_a_short_run_that_stalls_gets_a_second_attempt(stalling):
    tail = walk(3.0)
    assert (tail.status, tail.estimator) == ("ok", "subset_simulation")
    assert 0.5 < tail.probability / stats.norm.sf(3) < 2
    assert "ensemble stalled" in tail.status.message and "(subset simulation)" in repr(tail)


def test_a_second_attempt_that_denies_what_the_first_saw_is_dropped(stalling, monkeypatch):
    def blinkered(job, request, honest=choice.subset_simulation):
        found = honest(job, request)
        return found._replace(curve=found.curve._replace(high=found.curve.high / 1000))

    monkeypatch.setattr(choice, "subset_simulation", blinkered)
    tail = walk(3.0)
    assert (tail.status, tail.estimator) == ("stalled", "weighted_ensemble")


@pytest.mark.quick
def test_states_that_do_not_fit_leave_a_short_run_to_subset_simulation(monkeypatch):
    monkeypatch.setattr(choice, "_ensemble_bytes", lambda setup: 10**15)
    tail = walk(3.0)
    assert (tail.status, tail.estimator) == ("ok", "subset_simulation")
    assert tail.probability == pytest.approx(stats.norm.sf(3), rel=0.5)
    assert "do not fit" in tail.status.message

    heavy = walk(None, Walk(heavy=True), min_probability=2e-3, num_particles=1024)
    assert heavy.status == "heavy_tailed" and heavy.interval[1] == heavy.plain_limit > 3 / 1024
    with pytest.raises(MemoryError, match=r"4,096 states of 4 bytes, and need about 1e\+06 GB"):
        walk(3.0, num_steps=10_000)


def test_ctrl_c_stops_a_long_search_within_a_call(monkeypatch, request):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    calls = []

    def interrupt(runs):
        calls.append(runs)
        if len(calls) == 3000:  # By now a stretch between checkpoints is hundreds of calls.
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    setup_of, before = choice.setup_of, set(threading.enumerate())
    monkeypatch.setattr(choice, "setup_of", lambda request, _: setup_of(request, interrupt))
    with pytest.raises(KeyboardInterrupt):
        walk(3.0, num_steps=10**6, num_particles=256, vectorize=False)
    for thread in set(threading.enumerate()) - before:
        if not thread.daemon:
            thread.join()
    assert len(calls) < 3100


@pytest.mark.parametrize(
    ("law", "heavy"),
    [
        (stats.norm(), False),
        (stats.laplace(), False),
        (stats.uniform(), False),
        (stats.poisson(3), False),
        (stats.bernoulli(1e-4), False),
        (stats.t(7), True),
        (stats.pareto(2.5), True),
        (stats.lognorm(1), True),
    ],
)
def test_heavy_tails_are_told_from_light_ones(law, heavy):
    assert _scale_grows(np.abs(law.rvs(2**20, random_state=0)).astype(float)) == heavy


def test_the_plot_shows_the_curve_and_the_bound_from_the_same_start(tmp_path):
    tail, ax = pickle.loads(pickle.dumps(walk(7.0, x0=5.0))), Figure().subplots()
    tail.plot(tmp_path / "tail.svg")
    assert "<svg" in (tmp_path / "tail.svg").read_text()
    assert tail.plot(ax, label="mine", color="red") is ax
    curve, dot, bound = ax.lines
    assert (curve.get_label(), curve.get_color()) == ("mine", "red")
    assert tuple(dot.get_xydata()[0]) == tuple(curve.get_xydata()[-1]) == (7, tail.probability)
    np.testing.assert_allclose(bound.get_xdata(), 5 + np.sqrt(-2 * np.log(bound.get_ydata())))


@pytest.mark.parametrize(
    ("method", "labels"),
    [
        (Walk(heavy=True), ["splitting"]),
        (Walk(cap=-10.0), ["splitting (tied)", "tail bound"]),
        (Walk(cliff=-10.0), ["splitting (diverged)", "tail bound"]),
    ],
)
def test_the_plot_names_a_bad_status(method, labels):
    ax = walk(None, method, min_probability=1e-3).plot(Figure().subplots())
    assert ax.get_legend_handles_labels()[1] == labels


def test_the_report_and_the_progress_bar(capsys):
    tail = walk(1.0, progress=True)
    assert "run/s" in capsys.readouterr().err
    assert repr(tail).startswith(f"P(error >= 1) = {tail.probability:.3g} after 16 steps\n95% ")
    assert tail.estimator == "weighted_ensemble" and "(weighted ensemble)" in repr(tail)
    assert "could have missed a sudden cause" in repr(tail) and "1 run in 560." in tail.blind_spot
    assert tail.blind_spot in tail._repr_html_() and "P(error &gt;= 1)" in tail._repr_html_()


def test_the_intervals_of_error_at_hold_the_quantiles_of_a_normal_law():
    chances = np.array([0.3, 1e-3, 1e-6])
    options = {"min_probability": 1e-6, "num_particles": 512}
    found = [sbmd.rare_event(Walk(), n, 16, **options).error_at(chances) for n in range(10)]
    value, low, high = np.moveaxis(np.array(found), 1, 0) - stats.norm.isf(chances)
    assert np.mean((low <= 0) & (high >= 0)) >= 0.9
    assert np.abs(value.mean(axis=0)).max() < 0.05 and np.median(high - low) < 0.35


def test_error_at_beyond_the_curve_says_why_it_has_no_value():
    tail = walk(None, min_probability=1e-3)
    with pytest.warns(UserWarning, match="curve ends at the probability 0.001"):
        value, low, high = tail.error_at(1e-9)
    assert np.isnan(value) and 3 < low < stats.norm.isf(1e-9) and high == np.inf
    with pytest.raises(ValueError, match="probability must be between 0 and 1"):
        tail.error_at(99)


def test_each_run_can_have_an_instance_and_a_start_of_its_own(monkeypatch):
    def make(key):
        return Walk(scale=jnp.where(jax.random.bernoulli(key, 0.25), 0.5, 0.25))

    def start(key):
        return 3.0 * jax.random.bernoulli(key)

    exact = np.array([0.25, 0.75]) @ stats.norm.sf([[10], [7]], scale=[2, 1]).mean(axis=0)
    for num_bytes, estimator in (0, "weighted_ensemble"), (10**15, "subset_simulation"):
        monkeypatch.setattr(choice, "_ensemble_bytes", lambda _, num_bytes=num_bytes: num_bytes)
        tail = walk(10.0, make, x0=start, num_particles=1024)
        assert (tail.status, tail.estimator) == ("ok", estimator)
        assert 0.6 < tail.probability / exact < 1.6 and "rare instance" in tail.blind_spot


def lifted(**known):
    """The last iterate is minus the last noise, and the objective is 1500 above its square."""
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=1, block_size=1),
        block_grad=lambda x, i, noise: x[i] + noise,
        sample=lambda key: known.get("scale", 1.0) * jax.random.normal(key),
        objective=lambda x: 1500 + (x**2).sum(),
        optimum=known.get("optimum"),
    )
    return sbmd.nonsmooth(problem, stepsize=1.0, averaging=False)


def test_without_an_optimum_the_objective_is_measured_and_the_result_pickles():
    tail = pickle.loads(pickle.dumps(walk(1516.0, lifted(), 3, num_particles=4096)))
    assert tail.status == "ok" and repr(tail).startswith("P(objective >= 1516) = ")
    assert tail.probability == pytest.approx(stats.chi2.sf(16, 1), rel=0.3)
    assert tail.plot(Figure().subplots()).get_xlabel() == "objective $t$"


def test_errors_below_the_spacing_of_floats_are_reported():
    with pytest.warns(UserWarning, match="mostly rounding.*float64"):
        tail = walk(None, lifted(optimum=1500.0, scale=0.01), 3, min_probability=1e-3)
    assert "mostly rounding" in tail.status.message


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"threshold": np.nan}, ValueError, "threshold must be a finite number"),
        ({"threshold": np.inf}, ValueError, "threshold must be a finite number"),
        ({"threshold": "high"}, TypeError, "threshold must be"),
        ({"threshold": [1.0, 2.0]}, TypeError, "threshold must be one number"),
        ({"min_probability": 0}, ValueError, "min_probability must be"),
        ({"min_probability": 1}, ValueError, "min_probability must be"),
        ({"num_particles": 100}, ValueError, "num_particles must be at least 256"),
        ({"num_steps": 0}, ValueError, "num_steps must be at least 1"),
        ({"num_steps": [10, 20]}, TypeError, "num_steps must be a whole number"),
        ({"num_particles": 10**12}, MemoryError, r"4 bytes, and need about .* GB"),
        ({"devices": []}, ValueError, "devices must be a list of JAX devices"),
        ({"method": quadratic(1)}, TypeError, "method must be a method"),
        ({"x0": lambda key: float(jax.random.normal(key))}, TypeError, "JAX cannot trace"),
    ],
)
def test_bad_input_is_named(options, error, match):
    with pytest.raises(error, match=match):
        sbmd.rare_event(**{"method": Walk(), "key": KEY, "num_steps": 16, "threshold": 1} | options)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: sbmd.rare_event(Walk(), key, 16, 1.0).probability)(KEY)
