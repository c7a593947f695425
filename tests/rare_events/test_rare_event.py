import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sbmd_jax as sbmd
from sbmd_jax._base.pytree import Struct
from sbmd_jax.engine import seeds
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

    def init(self, key, num_steps, x0=0.0):
        return jnp.asarray(x0, float)

    def sample(self, key):
        z = jax.random.normal(key)
        return jnp.where(self.heavy, jnp.sinh(z), z)

    def step(self, state, key, batch):
        return state + batch / 4

    def output(self, state):
        return jnp.where(state >= self.cliff, jnp.nan, state)

    def error(self, state):
        return jnp.minimum(state, self.cap)

    def tail_bound(self, num_steps, probability, x0=0.0):
        if self.heavy:
            raise sbmd.NoBoundError("The noise is not light-tailed.")
        return x0 + np.sqrt(-2 * np.log(probability))


def walk(threshold, method=None, **options):
    options = {"num_particles": 1024, "progress": False} | options
    return sbmd.rare_event(method or Walk(), KEY, 16, threshold, **options)


def test_one_in_a_billion_on_a_quadratic():
    # The mean of 100 iterates is a weighted sum of the noise, so the error is a chi-squared.
    scale = (((1 - 0.9 ** np.arange(100)) / 100) ** 2).sum() / 2
    method = sbmd.nonsmooth(quadratic(1), stepsize=0.1)
    tail = sbmd.rare_event(method, KEY, 100, threshold=scale * stats.chi2.isf(1e-9, 1))
    assert tail.status == "ok" and tail.status.ok
    assert 0.5e-9 < tail.interval[0] < tail.probability < tail.interval[1] < 2e-9
    exact = stats.chi2.sf(tail.curve.thresholds / scale, 1)
    np.testing.assert_allclose(tail.curve.probabilities, exact, rtol=0.35)


def test_several_blocks_agree_with_plain_monte_carlo():
    rng, runs, steps = np.random.default_rng(0), 1_000_000, 24
    x, total = np.ones((2, 3, runs), np.float32) * np.float32([[[1]], [[0]]])
    for _ in range(steps):
        total += x
        visited = rng.integers(3, size=runs, dtype=np.int8) == np.arange(3)[:, None]
        x -= 0.25 * visited * (x + rng.standard_normal(runs, np.float32))
    threshold = np.quantile(((total / steps) ** 2).sum(axis=0) / 2, 1 - 1e-4)

    method = sbmd.nonsmooth(quadratic(3), stepsize=0.25)
    tail = sbmd.rare_event(method, KEY, steps, threshold, x0=jnp.ones((3, 1)))
    assert tail.status == "ok"
    # A hundred hits are good to 10%, and the splitting to 7%: this is three standard errors.
    assert tail.probability == pytest.approx(1e-4, rel=0.37)


def test_the_result_depends_on_the_key_and_not_on_the_cores(monkeypatch):
    curves = []
    for cores in (1, 3):
        monkeypatch.setattr(seeds, "num_cores", lambda cores=cores: cores)
        curves.append(walk(2.5).curve)
    np.testing.assert_array_equal(*curves)
    other = sbmd.rare_event(Walk(), 1, 16, 2.5, num_particles=1024)
    assert other.probability != curves[0].probabilities[-1]


def test_a_threshold_below_every_error_is_certain():
    tail = walk(-10.0)
    assert (tail.status, tail.probability, tail.num_runs) == ("ok", 1, 1024)
    assert tail.interval == pytest.approx((0.025 ** (1 / 1024), 1))


def test_a_threshold_at_the_largest_error_has_its_mass():
    assert walk(2.0, Walk(cap=2.0)).probability == pytest.approx(stats.norm.sf(2), rel=0.3)


@pytest.mark.parametrize("cap", [-10.0, 2.0])
def test_an_impossible_threshold_says_so(cap):
    tail = walk(3.0, Walk(cap=cap))
    assert (tail.status, tail.status.ok, tail.probability) == ("tied", False, 0)
    assert tail.interval == pytest.approx((0, 1 - 0.025 ** (1 / 1024)))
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
    tail = walk(100.0, Walk(heavy=True))
    assert tail.status == "stalled" and np.isnan(tail.probability)
    assert tail.interval[0] == 0 and 0 < tail.interval[1] < 0.01
    assert "unknown" in repr(tail) and "samples are heavy-tailed" in tail.status.message


def test_heavy_tails_are_flagged_where_plain_runs_cannot_vouch_for_them():
    assert walk(3.0, Walk(heavy=True)).status == "ok"
    tail = walk(None, Walk(heavy=True), min_probability=2e-3)
    assert tail.status == "heavy_tailed"
    assert tail.interval[1] > 4 / 1024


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


def test_the_plot_shows_the_curve_and_the_bound_from_the_same_start():
    tail, ax = walk(7.0, x0=5.0), Figure().subplots()
    assert tail.plot(ax, label="mine", color="red") is ax
    curve, dot, bound = ax.lines
    assert (curve.get_label(), curve.get_color()) == ("mine", "red")
    assert tuple(dot.get_xydata()[0]) == tuple(curve.get_xydata()[-1]) == (7, tail.probability)
    np.testing.assert_allclose(bound.get_xdata(), 5 + np.sqrt(-2 * np.log(bound.get_ydata())))


@pytest.mark.parametrize(
    ("method", "labels"),
    [
        (Walk(heavy=True), ["splitting (stalled)"]),
        (Walk(cap=-10.0), ["splitting (tied)", "tail bound"]),
        (Walk(cliff=-10.0), ["splitting (diverged)", "tail bound"]),
    ],
)
def test_the_plot_names_a_bad_status(method, labels):
    ax = walk(None, method).plot(Figure().subplots())
    assert ax.get_legend_handles_labels()[1] == labels


def test_the_report_and_the_progress_bar(capsys):
    tail = walk(1.0, progress=True)
    assert "run/s" in capsys.readouterr().err
    assert repr(tail).startswith(f"P(error >= 1) = {tail.probability:.3g} after 16 steps\n95% ")
    assert pickle.loads(pickle.dumps(tail.status)).message == tail.status.message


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
        ({"num_steps": 10**9}, MemoryError, r"4,096 particles .* need about 8.19e\+04 GB"),
        ({"method": quadratic(1)}, TypeError, "method must be a method"),
    ],
)
def test_bad_input_is_named(options, error, match):
    with pytest.raises(error, match=match):
        sbmd.rare_event(**{"method": Walk(), "key": KEY, "num_steps": 16, "threshold": 1} | options)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: sbmd.rare_event(Walk(), key, 16, 1.0).probability)(KEY)
