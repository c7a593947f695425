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
    assert (tail.status, tail.probability, tail.num_runs) == ("ok", 1, 2048 + 4096)
    assert tail.interval == pytest.approx((0.025 ** (1 / 4096), 1))


def test_a_threshold_at_the_largest_error_has_its_mass():
    assert walk(2.0, Walk(cap=2.0)).probability == pytest.approx(stats.norm.sf(2), rel=0.3)


@pytest.mark.parametrize("cap", [-10.0, 2.0])
def test_an_impossible_threshold_says_so(cap):
    tail = walk(3.0, Walk(cap=cap))
    assert (tail.status, tail.status.ok, tail.probability) == ("tied", False, 0)
    assert tail.interval == pytest.approx((0, 1 - 0.025 ** (1 / 2048)))
    assert f"has the error {cap:g}," in tail.status.message


def test_a_threshold_beyond_min_probability_gets_an_upper_limit():
    tail = walk(9.0, min_probability=1e-3)
    assert (tail.status, tail.probability, tail.threshold) == ("too_rare", 0, 9)
    assert tail.interval[0] == 0 and 0.5e-3 < tail.interval[1] < 2e-3


def test_failed_runs_count_as_exceeding_every_threshold():
    for threshold in (100.0, None):
        tail = walk(threshold, Walk(cliff=2.5))
        assert tail.status == "diverged"
        assert tail.probability == pytest.approx(stats.norm.sf(2.5), rel=0.35)
    assert walk(1.0, Walk(cliff=-10.0)).probability == 1


def test_a_stalled_search_gives_no_number():
    tail = walk(6.5, num_steps=1001, method=Walk(scale=1001**-0.5), num_particles=256)
    assert tail.status == "stalled" and np.isnan(tail.probability) and "unknown" in repr(tail)
    assert tail.interval[0] == 0 and stats.norm.sf(6.5) < tail.interval[1] < 0.01
    assert tail.plot(Figure().subplots()).lines[0].get_label() == "splitting (stalled)"


def test_an_untrusted_pass_is_repeated_nearer_to_a_moderate_threshold(monkeypatch):
    trusted, passes = weighted.WeightedRuns.trusted, []

    def all_but_the_first(runs, thresholds):
        passes.append(runs)
        return trusted(runs, thresholds) & (runs is not passes[0])

    monkeypatch.setattr(weighted.WeightedRuns, "trusted", all_but_the_first)
    tail = walk(4.0)
    assert (tail.status, tail.estimator) == ("ok", "weighted_ensemble")
    assert tail.num_runs == 2048 + 2 * 4096 and 0.5 < tail.probability / stats.norm.sf(4) < 2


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
    monkeypatch.setattr(choice, "_ensemble_bytes", lambda job, key: 10**15)
    tail = walk(3.0)
    assert (tail.status, tail.estimator) == ("ok", "subset_simulation")
    assert tail.probability == pytest.approx(stats.norm.sf(3), rel=0.5)
    assert "do not fit" in tail.status.message

    heavy = walk(None, Walk(heavy=True), min_probability=2e-3, num_particles=1024)
    assert heavy.status == "heavy_tailed" and heavy.interval[1] > 4 / 1024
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

    make_job, before = choice.make_job, set(threading.enumerate())
    monkeypatch.setattr(choice, "make_job", lambda request, _: make_job(request, interrupt))
    with pytest.raises(KeyboardInterrupt):
        walk(3.0, num_steps=10**6, num_particles=256)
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
    tail, ax = walk(7.0, x0=5.0), Figure().subplots()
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
    assert pickle.loads(pickle.dumps(tail.status)).message == tail.status.message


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
    ],
)
def test_bad_input_is_named(options, error, match):
    with pytest.raises(error, match=match):
        sbmd.rare_event(**{"method": Walk(), "key": KEY, "num_steps": 16, "threshold": 1} | options)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: sbmd.rare_event(Walk(), key, 16, 1.0).probability)(KEY)
