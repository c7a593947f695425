"""Inputs on which a short cut could give a wrong number, each against Python or the plain scan."""

import functools
import signal
import subprocess
import sys
import time
import traceback
from pathlib import Path
from typing import NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax._base.digests import digest_of_program
from sbmd_jax.engine.seeds import SeedRunner
from tests import reference
from tests.problems import bowl, compilations

KEY, L1 = jax.random.key(0), sbmd.models.noisy_l1(num_blocks=4)
BETA = 0.1


def assert_cells_are_studies(make, grid, seeds=8):
    sweep = sbmd.sweep(make, grid, KEY, seeds, 200)
    ((name, values),) = grid.items()
    for errors, value in zip(sweep.errors, values, strict=True):
        expected = reference.final_errors(make(**{name: value}), KEY, seeds, 200)
        assert_allclose(errors[:, 0], expected, rtol=1e-2)
    return sweep


@pytest.mark.quick
def test_a_sweep_takes_a_power_of_an_integer_as_python_does():
    sweep = assert_cells_are_studies(
        lambda k: sbmd.from_optax(optax.adam(2**-k), L1), {"k": [3, 7]}
    )
    assert sweep.mean[1, 0] < 1


def setting_a_global(beta):
    globals()["BETA"] = beta
    return sbmd.from_rule(Mixing(), bowl())


class Mixing(sbmd.Rule):
    def init_block(self, x):
        return {"u": x}

    def schedule(self, shared, k):
        return sbmd.Step(0.1, 1.0), shared

    def update(self, step, shared, block, own):
        return block.prox(block.grad(x=1 - BETA, u=BETA), step.stepsize), own


class Keyed(sbmd.Rule):
    key: jax.Array

    def schedule(self, shared, k):
        return sbmd.Step(0.1 * jax.random.uniform(jax.random.fold_in(self.key, k)), 1.0), shared


def sgd(rate):
    return sbmd.from_optax(optax.sgd(rate), bowl())


@pytest.mark.parametrize(
    ("make", "grid"),
    [
        (lambda T: sgd(1e9 / (T * T)), {"T": [100_000, 200_000]}),
        (lambda T: sgd(1e9 / T), {"T": [10**10, 10**11]}),
        (lambda s: sgd(s if isinstance(s, float) else 1.0), {"s": [0.01, 0.1]}),
        (lambda s: sgd((1 - s) * 1e7), {"s": [1 - 1e-8, 1 - 3e-8]}),
        (lambda n: sgd(lambda k: jnp.where(k < 150, 0.1, 2**-n)), {"n": [1, 3]}),
        (setting_a_global, {"beta": [0.1, 0.5, 0.9]}),
        (lambda n: sbmd.from_rule(Keyed(jax.random.key(n)), bowl()), {"n": [0, 1]}),
    ],
    ids=["overflow", "wide", "isinstance", "cancellation", "late", "global", "key"],
)
def test_a_cell_is_its_study_whatever_make_does(make, grid, monkeypatch):
    monkeypatch.setitem(globals(), "BETA", BETA)
    assert_cells_are_studies(make, grid)


def test_a_saved_cell_does_not_depend_on_the_others(tmp_path, monkeypatch):
    def sweep(lr, mom):
        def make(lr, mom):
            return sbmd.from_optax(optax.sgd(lr, mom), L1)

        return sbmd.sweep(make, {"lr": lr, "mom": mom}, KEY, 4, 50, out=tmp_path).errors

    first = sweep([0.01, 0.1], [0.5])
    assert (sweep([0.01, 0.1], [0.5, 0.9])[:, :1] == first).all()
    monkeypatch.setattr(SeedRunner, "run", None)
    assert (sweep([0.1], [0.5]) == first[1:]).all()


class Periodic(sbmd.Rule):
    @property
    def period(self):
        return int(20 * BETA)

    def init_block(self, x):
        return 0 * x

    def schedule(self, shared, k):
        return sbmd.Step(0.1, 1.0), shared

    def refresh(self, shared, x, grad, own):
        return grad

    def update(self, step, shared, block, own):
        return block.prox(own, step.stepsize), own


@jax.custom_jvp
def half_square(x):
    return (x**2).sum() / 2


half_square.defjvp(lambda xs, ts: (half_square(*xs), jnp.vdot(xs[0] - BETA, ts[0])))


def by_root(x):
    return lax.custom_root(lambda y: y - x, x, lambda f, y: x - BETA, lambda g, y: y)


def shifted(x):
    return x - BETA


def scanned(x):
    return lax.map(lambda y: y - BETA, x)


@jax.custom_vjp
def with_own_rule(x):
    return x - BETA


with_own_rule.defvjp(lambda x: (with_own_rule(x), None), lambda _, g: (g,))
JITTED = jax.jit(shifted)


def through(function):
    return sbmd.nonsmooth(bowl(block_grad=ORACLES[function]), stepsize=0.1)


ORACLES = {
    "custom_root": lambda x, i, noise: by_root(x[i]) + noise,
    "cond": lambda x, i, noise: lax.cond(i >= 0, shifted, jnp.abs, x[i]) + noise,
    "jit": lambda x, i, noise: JITTED(x[i]) + noise,
    "scan": lambda x, i, noise: scanned(x[i]) + noise,
    "checkpoint": lambda x, i, noise: jax.checkpoint(shifted)(x[i]) + noise,
    "custom_vjp": lambda x, i, noise: with_own_rule(x[i]) + noise,
}
READERS = {
    "sequences": lambda: sbmd.from_rule(Mixing(), bowl()),
    "period": lambda: sbmd.from_rule(Periodic(), bowl()),
    "custom_jvp": lambda: sbmd.variance_reduced(
        bowl(objective=half_square), stepsize=0.1, period=5
    ),
    **{name: functools.partial(through, name) for name in ORACLES},
}


def assert_sees_the_global(make, monkeypatch, out):
    found = []
    for beta in 0.1, 0.9:
        monkeypatch.setitem(globals(), "BETA", beta)
        found.append(sbmd.study(make(), KEY, 2, 40, out=None if found else out).errors[:, 0])
    with pytest.raises(ValueError, match="another program"):
        sbmd.study(make(), KEY, 3, 40, out=out)
    with compilations() as seen:
        sbmd.study(make(), KEY, 2, 40)
    assert not seen and not np.allclose(*found, rtol=1e-2)
    return found[1]


def assert_is_the_scan(errors, make):
    jax.clear_caches()
    assert_allclose(errors, reference.final_errors(make(), KEY, 2, 40), rtol=1e-3)


@pytest.mark.parametrize("name", READERS)
@pytest.mark.quick_cases("jit")
def test_a_method_that_is_built_again_sees_a_changed_global(name, monkeypatch, tmp_path):
    assert_is_the_scan(assert_sees_the_global(READERS[name], monkeypatch, tmp_path), READERS[name])


@pytest.mark.parametrize(
    ("name", "option"),
    [("scan", "jax_scan3"), ("checkpoint", "jax_remat3"), ("custom_vjp", "jax_custom_vjp3")],
)
def test_so_it_does_with_constructs_that_the_digest_does_not_know(
    name, option, monkeypatch, tmp_path
):
    if option not in jax.config.values:
        pytest.skip(f"this JAX has no {option}")
    jax.config.update(option, True)
    try:
        errors = assert_sees_the_global(READERS[name], monkeypatch, tmp_path)
    finally:
        jax.config.update(option, False)
    assert_is_the_scan(errors, READERS[name])


def test_a_saved_study_tells_one_callback_from_another(tmp_path):
    def study(center):
        def block_grad(x, i, noise):
            return jax.pure_callback(lambda y: y - np.float32(center), noise, x[i] + noise)

        method = sbmd.nonsmooth(bowl(block_grad=block_grad), stepsize=0.1)
        return sbmd.study(method, KEY, 2, 20, out=tmp_path).errors

    assert (study(0.1) == study(0.1)).all()
    with pytest.raises(ValueError, match="another callback"):
        study(0.9)


def test_a_parameter_that_cannot_be_described_is_not_skipped():
    class Secret:
        def __init__(self, factor):
            self.factor = factor

        def __repr__(self):
            return "the same"

    primitive = jax.extend.core.Primitive("scale")
    primitive.def_abstract_eval(lambda x, secret: x)
    lowering = jax.interpreters.mlir.lower_fun(lambda x, secret: x * secret.factor, False)
    jax.interpreters.mlir.register_lowering(primitive, lowering)
    programs = (
        jax.make_jaxpr(functools.partial(primitive.bind, secret=Secret(n))) for n in (2, 3, 2)
    )
    two, three, again = (digest_of_program(program(1.0)) for program in programs)
    assert two == again != three


class Wrapped(NamedTuple):
    inner: sbmd.Method

    def init(self, key, num_steps):
        return self.inner.init(key, num_steps)

    def step(self, state, key, batch):
        return self.inner.step(state, key, batch)

    def output(self, state):
        return self.inner.output(state)

    @property
    def problem(self):
        return self.inner.problem

    @property
    def passes_per_step(self):
        return self.inner.passes_per_step


@pytest.mark.quick
def test_a_wrapped_method_keeps_its_cost():
    study = sbmd.study(Wrapped(sbmd.nonsmooth(bowl(100), batch_size=2)), KEY, 2, num_passes=1)
    assert study.num_steps.tolist() == [50]


@pytest.mark.parametrize(
    "name", ["passes_per_step", "sample", "status", "error", "bound", "name", "problem"]
)
def test_an_error_in_a_member_is_not_taken_for_a_missing_member(name):
    faulty = type("Faulty", (Wrapped,), {name: property(lambda self: self.inner.misspelt)})
    with pytest.raises(AttributeError, match="misspelt"):
        sbmd.study(faulty(sbmd.nonsmooth(bowl())), KEY, 2, 5)


@pytest.mark.parametrize("num_seeds", [2, 16])
def test_a_study_reaches_a_rule_through_few_files(num_seeds):
    depths = []

    class Counting(sbmd.Rule):
        def schedule(self, shared, k):
            files = {frame.filename for frame in traceback.extract_stack()}
            if not any(file.endswith("stamps.py") for file in files):
                depths.append(sum(str(Path(sbmd.__file__).parent) in file for file in files))
            return sbmd.Step(0.1, 1.0), shared

    method = sbmd.from_rule(Counting(), bowl())
    sbmd.study(method, KEY, num_seeds, 10)
    assert 5 < max(depths) <= 11


def test_a_study_obeys_jaxs_settings_for_debugging():
    seen, num_seeds = [], 16

    def block_grad(x, i, noise):
        seen.append(isinstance(noise, jax.core.Tracer))
        return x[i] + noise

    method = sbmd.nonsmooth(bowl(block_grad=block_grad), stepsize=0.1)
    expected = reference.final_errors(method, KEY, num_seeds, 2)
    for scope in jax.transfer_guard("disallow"), jax.debug_nans(True), jax.disable_jit():
        with scope:
            assert_allclose(sbmd.study(method, KEY, num_seeds, 2).errors[:, 0], expected, 1e-4)
    assert seen.count(False) >= 2 * num_seeds
    spoiled = sbmd.nonsmooth(bowl(block_grad=lambda x, i, z: jnp.sqrt(z - 9)), stepsize=0.1)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        sbmd.study(spoiled, KEY, num_seeds, 2)


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
@pytest.mark.parametrize("num_seeds", [4, 16])
def test_ctrl_c_ends_the_runs_in_flight(num_seeds):
    """Left to finish, they would take hours."""
    script = f"""
import signal, jax.numpy as jnp, sbmd_jax as sbmd
from sbmd_jax.engine.seeds import SeedRunner
from tests.problems import bowl
signal.signal(signal.SIGINT, signal.default_int_handler)
compute = SeedRunner._compute
SeedRunner._compute = lambda s, w, u, **k: (len(u) and print(flush=True), compute(s, w, u, **k))[1]
sbmd.study(sbmd.nonsmooth(bowl(), stepsize=0.1, batch_size=64), 0, {num_seeds}, 2 * 10**9)
"""
    command, root = [sys.executable, "-c", script], Path(__file__).parents[2]
    with subprocess.Popen(
        command, cwd=root, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()
