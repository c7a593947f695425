"""Studies in SIMD lanes against the plain scan, and when they step aside."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sbmd_jax as sbmd
from sbmd_jax.engine.adapter import stepper_of
from sbmd_jax.engine.job import Job
from sbmd_jax.engine.seeds import SeedRunner
from sbmd_jax.engine.settings import Settings
from sbmd_jax.engine.simd import entrywise, kernel
from sbmd_jax.geometry import Ball, Box, Entropy, Simplex
from sbmd_jax.models.catalogue import EXAMPLES
from sbmd_jax.studies import archive
from tests import reference
from tests.geometry.cases import CASES
from tests.kernel.rules import Momentum
from tests.problems import bowl, compilations

KEY, SEEDS, STEPS = jax.random.key(3), 19, 61
#: The examples and geometries that stay on XLA, with a word of the reason.
DECLINED = {
    "metric-learning": "eigh",
    "matrix-game": "branch",
    "nmf": "branch",
    "staircase": "branch",
    "PSD": "eigh",
    "Spectrahedron": "eigh",
    "BoxSection-large": "sorts",
    **dict.fromkeys(["Transport", "Transport-entropic", "Polyhedron"], "callback"),
}


def reason_to_decline(method, key=KEY, num_seeds=16, num_steps=10, vectorize=None):
    settings = Settings.of([Job(stepper_of(method))])
    return SeedRunner(settings, key, num_seeds, [num_steps], vectorize=vectorize).use_simd()


def assert_as_the_scan(method, steps=STEPS, rtol=1e-4, declined=None):
    if declined:
        assert declined in reason_to_decline(method)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*SIMD")
        study = sbmd.study(method, KEY, SEEDS, steps)
    assert study.engine == "simd", study.engine_reason
    expected = reference.final_errors(method, KEY, SEEDS, steps)
    assert_allclose(study.errors[:, 0], expected, rtol, rtol * abs(expected).mean())
    assert len(np.unique(expected)) > 1


def problem(blocks=None, **functions):
    blocks = sbmd.Blocks(Box(-1.0, 1.0), 100, 4) if blocks is None else blocks

    def objective(x):
        return sum(((leaf - 0.3) ** 2).sum() for leaf in jax.tree.leaves(x))

    return sbmd.Problem(blocks, objective=objective, optimum=0.0, **functions)


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.quick_cases("svm")
def test_every_example(name, x64):
    """In float64, where rounding almost never crosses a kink. 700 steps pass a cache's upkeep."""
    assert_as_the_scan(EXAMPLES[name].build(), 700, 1e-7, DECLINED.get(name))


@pytest.mark.parametrize("name", CASES)
def test_every_geometry(name, x64):
    case = CASES[name]
    method = sbmd.nonsmooth(bowl(6, case.shape, case.geometry), stepsize=0.1)
    assert_as_the_scan(method, rtol=1e-6, declined=DECLINED.get(name))


class Foreign:
    """No pytree, with a key in its state and indexed updates."""

    def init(self, key, num_steps):
        return jnp.ones((9, 2)), key

    def sample(self, key):
        return jax.random.normal(key, (2,))

    def step(self, state, key, batch):
        x, own = state
        i = jax.random.randint(key, (), 0, 9)
        return x.at[i].add(-0.1 * (x[i] + batch) * jax.random.uniform(own)), key

    def output(self, state):
        return state[0]

    def error(self, state):
        return (state[0] ** 2).sum()


def rows(key):
    return jax.random.randint(key, (), 0, 50)


def least_squares():
    data = jnp.asarray(np.random.default_rng(0).normal(size=(50, 400)), float)
    return problem(loss=lambda x, row: (data[row] @ x.ravel() - 1) ** 2, sample=rows)


def noisy_gradient(law):
    return problem(grad=lambda x, noise: x - 0.3 + noise, sample=law)


def mixed():
    x = {"w": jnp.zeros((7, 3)), "p": jnp.full((6, 4), 0.25), "c": jnp.zeros(5)}
    layout = {"w": sbmd.Slices(Box(-1.0, 1.0)), "p": sbmd.Slices(Entropy()), "c": Ball(1.0)}

    def loss(x, noise):
        return sum(((leaf - noise) ** 2).sum() for leaf in x.values())

    return problem(sbmd.Blocks.from_tree(x, layout), loss=loss, sample=jax.random.normal)


def plain(problem, **options):
    return sbmd.nonsmooth(problem, stepsize=0.01, **options)


METHODS = {
    "cyclic": lambda: plain(bowl(20), order="cyclic"),
    "shuffled": lambda: plain(bowl(20), order="shuffled"),
    "weighted": lambda: plain(bowl(20), probabilities=np.arange(1, 21) / 210),
    "mini-batch": lambda: plain(bowl(6), batch_size=5),
    "large mini-batch": lambda: plain(bowl(6), batch_size=[3, 25]),
    "own rule": lambda: sbmd.from_rule(Momentum(0.1), bowl(20, 5)),
    "clipped": lambda: sbmd.clipped(bowl(20), stepsize=0.1, limit=1.0),
    "accelerated": lambda: sbmd.accelerated(bowl(20)),
    "adagrad": lambda: sbmd.nonsmooth(bowl(20), rule="adagrad"),
    "variance reduced": lambda: sbmd.variance_reduced(bowl(20), stepsize=0.1, period=260),
    "loss": lambda: plain(least_squares()),
    "grad": lambda: plain(noisy_gradient(lambda key: jax.random.normal(key, (100, 4)))),
    "Student's t": lambda: plain(noisy_gradient(lambda key: jax.random.t(key, 2.5, (4,)))),
    "simplex": lambda: plain(bowl(10, 10, Simplex())),
    "mixed": lambda: plain(mixed()),
    "adam": lambda: sbmd.from_optax(optax.adam(0.01), bowl(10, 4), averaging=True),
    "sgd on many blocks": lambda: sbmd.from_optax(optax.sgd(0.01), bowl(100, 4)),
    "foreign": Foreign,
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.quick_cases("loss")
def test_what_users_write(name, usual_rules):
    assert_as_the_scan(METHODS[name](), steps=700)


@pytest.mark.parametrize("name", ["own rule", "shuffled", "mixed"])
def test_with_avx2_and_as_users_compile(name, monkeypatch, optimized):
    monkeypatch.setenv("SBMD_SIMD", "avx2")
    assert_as_the_scan(METHODS[name]())


@pytest.mark.parametrize("seed", range(6))
def test_random_oracles(seed):
    rng = np.random.default_rng(seed)
    b, size = rng.choice([2, 7, 30]), rng.integers(1, 12)
    data = jnp.asarray(rng.normal(size=(50, b, size)), float)
    links = [jnp.tanh, jax.nn.softplus, jnp.square, jnp.sin, jax.nn.sigmoid, jax.nn.gelu]
    inner, outer = (links[n] for n in rng.integers(len(links), size=2))
    axis = [None, 0, 1][rng.integers(3)]

    def loss(x, row):
        return outer(inner(data[row] * (x - 0.4)).mean(axis)).sum()

    blocks = sbmd.Blocks([Box(-1.0, 1.0), Ball(1.0), Entropy()][seed % 3], int(b), int(size))
    assert_as_the_scan(plain(problem(blocks, loss=loss, sample=rows)))


def assert_as_on_xla(call, monkeypatch):
    ours = call()
    monkeypatch.setenv("SBMD_SIMD", "off")
    theirs = call()
    assert np.all(ours.engine == "simd") and np.all(theirs.engine == "xla"), ours.engine_reason
    assert (ours.engine_reason, theirs.engine_reason) == (None, "SBMD_SIMD is off")
    assert_array_equal(ours.status.code, theirs.status.code)
    assert_allclose(ours.errors, theirs.errors, rtol=1e-3)
    assert list(ours.traces) == list(theirs.traces)
    for name, values in ours.traces.items():
        assert_allclose(values, theirs.traces[name], rtol=1e-3, atol=1e-5)
    return ours


def test_traces_with_an_instance_and_a_start_for_each_seed(monkeypatch):
    def make(key):
        return sbmd.nonconvex(bowl(6, center=jax.random.uniform(key, (6, 2))))

    options = {
        "x0": lambda key: jax.random.uniform(key, (6, 2), maxval=1.02),
        "trace": {"x": lambda method, state: method.iterate(state)},
        "trace_at": [1, 2, 52, 53, 70],
    }
    study = assert_as_on_xla(lambda: sbmd.study(make, KEY, 40, [5, 90], **options), monkeypatch)
    assert set(study.status.name.flat) == {"ok", "invalid_step"}


@pytest.mark.parametrize(
    "make",
    [
        lambda size: sbmd.composite(bowl(9, geometry=sbmd.geometry.Euclidean()), stepsize=size),
        lambda size: sbmd.from_optax(optax.sgd(size / 100), bowl()),
        lambda size: plain(sbmd.models.noisy_l1(num_blocks=9, noise_scale=size)),
    ],
    ids=["steps", "closure", "noise"],
)
@pytest.mark.quick_cases("steps")
def test_a_sweep_whose_settings_share_their_draws_or_not(make, monkeypatch):
    grid = {"size": [0.01, 0.1, 90.0]}
    assert_as_on_xla(lambda: sbmd.sweep(make, grid, KEY, 20, 300, trace_at=3), monkeypatch)


def test_a_seed_has_the_same_bits_in_any_study_and_new_data_compiles_nothing(monkeypatch):
    whole = sbmd.study(sbmd.composite(bowl(9)), KEY, 200, [700, 10], trace_at=9)
    monkeypatch.setattr(kernel.Machine, "compile", None)
    with compilations() as compiled:
        part = sbmd.study(sbmd.composite(bowl(9)), KEY, 21, 700, trace_at=[100])
        other = sbmd.study(sbmd.composite(bowl(9, center=0.5)), KEY, 21, 700, trace_at=9)
    assert not compiled
    assert_array_equal(part.errors[:, 0], whole.errors[:21, 0])
    assert other.engine == "simd" and (other.errors != part.errors).all()


@pytest.mark.quick
def test_a_kernel_that_differs_from_xla_is_not_used(monkeypatch):
    monkeypatch.setitem(entrywise.ENTRYWISE, "cos", entrywise.ENTRYWISE["sin"])
    method = plain(bowl(block_grad=lambda x, i, batch: jnp.cos(x[i]) + batch))
    with pytest.warns(UserWarning, match="step differed from XLA"):
        study = sbmd.study(method, KEY, SEEDS, STEPS)
    assert study.engine == "xla" and "differed" in study.engine_reason
    assert_allclose(study.errors[:, 0], reference.final_errors(method, KEY, SEEDS, STEPS), 1e-4)


def test_a_fault_in_the_compiler_costs_only_speed(monkeypatch):
    monkeypatch.setitem(entrywise.ENTRYWISE, "cos", lambda x: 1 / 0)
    method = plain(bowl(block_grad=lambda x, i, batch: jnp.cos(x[i]) - batch))
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        assert sbmd.study(method, KEY, SEEDS, STEPS).engine == "xla"


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"num_seeds": 15}, "fewer than 16 seeds"),
        ({"vectorize": False}, "vectorize=False"),
        ({"key": jax.random.key(0, impl="rbg")}, "another generator"),
        ({"method": lambda: plain(bowl(100_000))}, "too large"),
        ({"method": lambda: plain(bowl(1000))}, "too short"),
        ({"method": lambda: plain(bowl(2, 500)), "num_steps": 9000}, "many entries"),
        (
            {"method": lambda: sbmd.variance_reduced(bowl(), stepsize=0.1, period=5)},
            "every 5 steps",
        ),
    ],
)
def test_it_declines_by_rule(changes, reason, usual_rules):
    method = changes.get("method", lambda: plain(bowl()))()
    assert reason in reason_to_decline(**changes | {"method": method})


@pytest.mark.quick
def test_it_declines_another_processor_and_a_missing_or_old_llvmlite(monkeypatch):
    import llvmlite.binding

    def reason(*patch):
        with monkeypatch.context() as scope:
            (scope.setitem if isinstance(patch[0], dict) else scope.setattr)(*patch)
            return sbmd.study(plain(bowl()), KEY, 16, 10).engine_reason

    assert "only on x86-64" in reason("platform.machine", lambda: "aarch64")
    assert "only with AVX2" in reason(llvmlite.binding, "get_host_cpu_features", dict)
    assert "0.44.0 is older" in reason(llvmlite, "__version__", "0.44.0")
    assert "not installed" in reason(sys.modules, "llvmlite", None)
    monkeypatch.setenv("SBMD_SIMD", "of")
    with pytest.raises(ValueError, match="SBMD_SIMD must be on, off or avx2"):
        sbmd.study(plain(bowl()), KEY, 16, 10)


def test_a_saved_study_keeps_its_engine(tmp_path, monkeypatch):
    def study(out, num_seeds, switch="on"):
        monkeypatch.setenv("SBMD_SIMD", switch)
        method = plain(sbmd.models.noisy_l1(num_blocks=5))
        return sbmd.study(method, KEY, num_seeds, 3000, out=out and tmp_path / out)

    in_lanes, on_xla = study(None, 50), study(None, 50, "off")
    assert (in_lanes.errors != on_xla.errors).any()
    study("lanes", 21), study("xla", 21, "off")
    assert_array_equal(study("lanes", 50).errors, in_lanes.errors)
    assert_array_equal(study("xla", 50).errors, on_xla.errors)
    assert [sbmd.load_study(tmp_path / out).engine for out in ("lanes", "xla")] == ["simd", "xla"]

    assert study("lanes", 50, "off").engine == "simd"  # Nothing is left to run.
    with pytest.warns(UserWarning, match="XLA makes the rest: SBMD_SIMD is off"):
        assert study("lanes", 60, "off").engine == "both"
    assert_array_equal(sbmd.load_study(tmp_path / "lanes").errors[:50], in_lanes.errors)


def test_after_an_upgrade_saved_seeds_are_checked_by_the_engine_that_made_them(tmp_path):
    method = sbmd.from_optax(optax.adam(0.01), sbmd.models.noisy_l1(num_blocks=10))
    saved = sbmd.study(method, KEY, 16, 50_000, out=tmp_path)
    on_xla = sbmd.study(method, KEY, 4, 50_000)
    assert not np.allclose(on_xla.errors, saved.errors[:4], rtol=1e-3)  # Kinks amplify rounding.
    record = archive.read(tmp_path / "study.npz")
    record.versions["jax"], record.settings["program"] = "0.0", "that of another release"
    archive.write(tmp_path / "study.npz", record)
    assert_array_equal(sbmd.study(method, KEY, 17, 50_000, out=tmp_path).errors[:16], saved.errors)


def test_a_second_sweep_may_have_more_or_fewer_settings():
    def sweep(sizes):
        return sbmd.sweep(lambda s: sbmd.nonsmooth(bowl(), stepsize=s), {"s": sizes}, KEY, 16, 50)

    three, two = sweep([0.1, 0.2, 0.3]), sweep([0.1, 0.2])
    assert (two.engine == "simd").all()
    assert_allclose(two.errors, three.errors[:2], rtol=1e-4)


def test_a_kernel_keeps_its_own_copy_of_data_in_a_closure():
    data = [np.ones((50, 2), np.float32)]

    def block_grad(x, i, row):
        return x[i] - jnp.asarray(data[0])[row]

    def mean():
        return sbmd.study(plain(bowl(block_grad=block_grad, sample=rows)), KEY, 16, 200).mean

    before = mean()
    data[0] *= -1
    data[0] = np.ones((50, 2), np.float32)
    assert mean() == before


def doubled_up_to_one(x):
    def double(v):
        return jax.lax.while_loop(lambda v: v < 1, lambda v: 2 * v, v)

    return jax.lax.cond(x[0, 0] > 0, double, jnp.abs, x[0, 0])


def summed_in_python(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.parametrize("objective", [doubled_up_to_one, summed_in_python])
def test_an_objective_that_does_not_suit_vmap_is_left_to_xla(objective):
    assert_as_the_scan(plain(bowl(objective=objective)), declined="a reading has")


def test_ctrl_c_while_compiling_costs_nothing_later(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(kernel.Machine, "compile", interrupted)
        sbmd.study(plain(bowl(5, 3)), KEY, 16, 10)
    assert sbmd.study(plain(bowl(5, 3)), KEY, 16, 10).engine == "simd"
