"""Inputs that could give a wrong number in silence."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import Lasso

import sbmd_jax as sbmd
from sbmd_jax.geometry import Box, Euclidean, Geometry, NonNegative, Projection
from sbmd_jax.penalties import L1
from tests.problems import bowl, compilations

KEY = jax.random.key(0)
LINE = sbmd.Blocks(Euclidean(), 1, 1)
SIGMA = 0.1
KNOB = types.SimpleNamespace(value=1.0, table=np.ones(3))


def noisy(x, i, z):
    return x[i] - 0.3 + SIGMA * z


def normal(key):
    return jax.random.normal(key, (2,))


def distance(x):
    return ((x - 0.3) ** 2).sum() / 2


def fresh_method():
    blocks = sbmd.Blocks(Box(-1.0, 1.0), 2, 2)
    problem = sbmd.Problem(blocks, block_grad=noisy, sample=normal, objective=distance, optimum=0.0)
    return sbmd.nonsmooth(problem, stepsize=0.01)


@pytest.mark.quick
def test_a_fresh_problem_sees_a_changed_global(monkeypatch, tmp_path):
    assert_allclose(
        sbmd.study(fresh_method(), KEY, 16, 2000, out=tmp_path).mean, 0.00185, rtol=0.01
    )
    monkeypatch.setitem(globals(), "SIGMA", 10)
    assert_allclose(sbmd.study(fresh_method(), KEY, 16, 2000).mean, 0.1015, rtol=0.01)
    with pytest.raises(ValueError, match="another program"):
        sbmd.study(fresh_method(), KEY, 32, 2000, out=tmp_path)
    monkeypatch.setitem(globals(), "SIGMA", 0.1)
    with compilations() as seen:
        assert_allclose(sbmd.study(fresh_method(), KEY, 16, 2000).mean, 0.00185, rtol=0.01)
    assert seen == []


def knob(*_):
    return KNOB.value * KNOB.table[1]


class Pull(sbmd.Oracle):
    def block_grad(self, x, block, batch, cache):
        return -knob()


class Turned(sbmd.Rule):
    def schedule(self, shared, k):
        return sbmd.Step(knob()), shared


def downhill(x, batch):
    return -x.sum()


def steep(x, batch):
    return -knob() * x.sum()


def capped(x):
    return jnp.minimum(x, knob())


SGD = optax.sgd(knob)
PLAIN = sbmd.Problem(LINE, loss=downhill)
READERS = {
    "loss": lambda: sbmd.nonsmooth(sbmd.Problem(LINE, loss=steep), stepsize=1.0),
    "oracle": lambda: sbmd.nonsmooth(sbmd.Problem(LINE, oracle=Pull()), stepsize=1.0),
    "geometry": lambda: sbmd.nonsmooth(
        sbmd.Problem(sbmd.Blocks(Projection(capped), 1, 1), loss=downhill), stepsize=9.0
    ),
    "schedule": lambda: sbmd.nonsmooth(PLAIN, stepsize=knob),
    "rule": lambda: sbmd.from_rule(Turned(), PLAIN),
    "optimizer": lambda: sbmd.from_optax(SGD, PLAIN),
}


@pytest.mark.parametrize("name", READERS)
def test_so_does_everything_else_that_holds_a_users_code(name, monkeypatch):
    def first_step():
        method = READERS[name]()
        return jax.jit(_first_step)(method).item()

    monkeypatch.setattr(KNOB, "table", np.ones(3))
    assert first_step() == 1
    KNOB.table[1] = 2  # in place
    assert first_step() == 2
    monkeypatch.setattr(KNOB, "value", 1.5)
    assert first_step() == 3


def _first_step(method):
    return method.iterate(method.step(method.init(0, 1), 0))


def test_a_trace_and_a_problem_with_given_batches_are_current_and_compile_once(monkeypatch):
    def loss(scale, x, batch):
        return scale * knob() * batch * x.sum()

    def trace(state):
        return knob() * state.steps

    def run(scale):
        method = sbmd.nonsmooth(sbmd.Problem(LINE, loss=Partial(loss, scale)), stepsize=1.0)
        result = sbmd.run(method, KEY, 2, batches=-np.ones(2, np.float32), trace=trace)
        return result.x.item(), result.trace.tolist()

    assert run(2.0) == (1, [1, 2])
    with compilations() as seen:
        assert run(4.0) == (2, [1, 2])
    assert seen == []
    monkeypatch.setattr(KNOB, "value", 3.0)
    assert run(4.0) == (6, [3, 6])


def test_a_problem_that_is_first_used_after_a_change_warns_and_spoils_no_other(monkeypatch):
    def loss(x, batch):
        return -knob() * x.sum()

    def make():
        return sbmd.nonsmooth(sbmd.Problem(LINE, loss=loss), stepsize=1.0)

    stale = make()
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="has changed since"):
        patch.setattr(KNOB, "value", 5.0)
        _first_step(stale)
    assert _first_step(make()).item() == 1


def test_noise_in_given_batches_is_not_taken_for_none(recwarn):
    problem = sbmd.Problem(
        LINE,
        loss=lambda x, batch: ((x - 0.4 - batch) ** 2).sum() / 2,
        constants=sbmd.Constants(L=1.0),
        penalty=L1(0.5),
    )
    declared = dataclasses.replace(problem, constants=sbmd.Constants(L=1.0, sigma=1.0))
    sbmd.run(sbmd.composite(declared), KEY, 5, batches=np.ones(5))
    assert len(recwarn) == 0
    with pytest.warns(UserWarning, match="sigma"):
        sbmd.run(sbmd.composite(problem), KEY, 5, batches=np.ones(5))


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_draws_do_not_depend_on_the_cuts_for_any_kind_of_key(kind):
    method, key = sbmd.nonsmooth(bowl()), jax.random.key(0, impl=kind)
    own = jax.random.fold_in(key, 2)
    whole = sbmd.run(method, own, 1500)
    cut = sbmd.run(method, own, 1500, trace=method.error, trace_every=300)
    assert_allclose(whole.x, cut.x, rtol=1e-5)
    errors = sbmd.study(method, key, 3, 1500, vectorize=kind == "unsafe_rbg").errors
    assert_allclose(errors[2], cut.trace[-1], rtol=1e-3)


class Barrier(Box):
    def prox(self, x, grad, stepsize, penalty=None):
        return self.project(1 / (1 / x + stepsize * grad))


@pytest.mark.quick
def test_a_geometrys_own_prox_is_taken_and_inherits_no_bound():
    problem = sbmd.Problem(
        sbmd.Blocks(Barrier(0.1, 1.0), 1, 1),
        grad=lambda x, _: jnp.ones_like(x),
        solution=np.full((1, 1), 0.1),
        constants=sbmd.Constants(M=1.0),
    )
    method, x = sbmd.nonsmooth(problem, stepsize=1.0), jnp.ones((1, 1))
    assert method.iterate(method.update(method.init(0, 1, x), 0)) == 0.5
    optimizer = sbmd.block_mirror_descent(1.0, Barrier(0.1, 1.0), key=0)
    assert optimizer.update(x, optimizer.init(x), x)[0] == -0.5
    with pytest.raises(sbmd.NoBoundError, match="divergence"):
        method.bound(10)


def test_a_penaltys_own_prox_is_never_ignored():
    class Capped(L1):
        def prox(self, x, stepsize=1.0):
            return jnp.minimum(super().prox(x, stepsize), 1)

    assert Box(0.0, 9.0).prox(5.0, 0.0, 1.0, Capped(1.0)) == 1
    with pytest.raises(TypeError, match="Capped defines its own prox"):
        NonNegative().prox(5.0, 0.0, 1.0, Capped(1.0))


def test_a_methods_own_output_and_error_are_taken():
    class Last(sbmd.Method):
        def output(self, state):
            return self.iterate(state)

        def error(self, state):
            return 1 + self.output(state).sum()

    base = sbmd.nonsmooth(PLAIN, stepsize=1.0)
    method = Last(base.problem, "last", base.mini_batch, base.rule, base.order)
    assert sbmd.run(method, KEY, 4).x == 4
    assert sbmd.study(method, KEY, 1, 4).errors == 5


class Multiplicative(Geometry):
    def project(self, x):
        x = jnp.maximum(x, 1e-9)
        return x / x.sum()

    def advance(self, z, grad, stepsize, penalty):
        return self.project(z * jnp.exp(-stepsize * grad))


def test_only_a_euclidean_step_is_taken_for_one():
    class Completed(Multiplicative):
        def nearest(self, x, stepsize, penalty):
            return sbmd.geometry.Simplex().project(x)

    class Respelt(sbmd.geometry.Simplex):
        def advance(self, z, grad, stepsize, penalty):
            return self.project(z - grad * stepsize)

    def method(geometry):
        target = jnp.array([1.2, 0.4, 0.2])
        blocks = sbmd.Blocks(geometry, 1, 3)
        problem = sbmd.Problem(blocks, loss=lambda x, _: ((x - target) ** 2).sum() / 2)
        return sbmd.from_optax(optax.sgd(0.1), problem)

    with pytest.raises(ValueError, match=r"Multiplicative.*Define its method nearest"):
        method(Multiplicative())
    for geometry in (Completed(), Respelt()):
        assert_allclose(sbmd.run(method(geometry), KEY, 300).x, [[0.9, 0.1, 0]], atol=1e-5)


@pytest.mark.parametrize("given", [{"loss": steep}, {"grad": lambda x, _: -jnp.ones_like(x)}])
def test_any_oracle_can_be_wrapped(given):
    class Clip(sbmd.Oracle):
        inner: sbmd.Oracle

        def block_grad(self, x, block, batch, cache):
            return jnp.clip(self.inner.block_grad(x, block, batch, cache), -0.25, 0.25)

    blocks = sbmd.Blocks(Euclidean(), 2, 1)
    problem = sbmd.Problem(blocks, oracle=Clip(sbmd.Problem(blocks, **given).oracle))
    method = sbmd.nonsmooth(problem, stepsize=1.0)
    assert_array_equal(method.iterate(method.update(method.init(0, 1), 1)), [[0], [0.25]])


def test_a_run_without_any_weight_says_so():
    def late(count):
        return count >= 500

    with pytest.warns(UserWarning, match="None of the 400 steps had any weight"):
        sbmd.run(sbmd.from_optax(optax.sgd(0.1), bowl(), averaging=late), KEY, 400)
    with pytest.warns(UserWarning, match="None of the 400 steps had any weight"):
        sbmd.study(sbmd.nonsmooth(bowl(), averaging=late), KEY, 2, 400)
    with pytest.raises(ValueError, match="no step has any weight"):
        sbmd.run(sbmd.nonconvex(bowl(), stepsize=lambda count: 0.0), KEY, 400)


def test_a_faint_background_does_not_freeze_nmf():
    X = np.outer([1, 2, 3], [10, 20, 5, 40])
    method = sbmd.nonconvex(sbmd.models.nmf(X, rank=1, background=1e-6))
    result = sbmd.run(method, KEY, 1000)
    assert_allclose(result.x["W"] @ result.x["H"], X, rtol=1e-4)
    assert method.error(result.state) < method.bound(1000)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_columns_far_from_zero_do_not_freeze_a_linear_model(form):
    random = np.random.default_rng(0)
    X = random.normal(size=(50, 3)) + np.array([500, 20, 0])
    y = X @ [1, -1, 0.5] - 480 + random.normal(size=50)
    fit = Lasso(0.01, tol=1e-10).fit(X, y)
    problem = sbmd.models.lasso(form(X), y, l1=0.01)
    x = sbmd.run(sbmd.composite(problem), KEY, 100_000).x
    weights, intercept = sbmd.models.coefficients(problem, x)
    assert_allclose(X @ weights + intercept, fit.predict(X), atol=2e-3)
    known = sbmd.models.with_optimum(problem, weights=fit.coef_, intercept=fit.intercept_)
    assert_allclose(known.solution, x, atol=1e-3)
    with pytest.warns(UserWarning, match="per_block"):
        sbmd.composite(sbmd.models.lasso(X, y, l1=0.01, intercept=False))


def test_the_lasso_on_wine_that_is_scaled_but_not_centred(data_dir):
    table = pd.read_csv(data_dir / "winequality-red.csv", sep=None, engine="python").to_numpy()
    X, y = table[:, :-1], table[:, -1]
    problem = sbmd.models.lasso(X / X.std(axis=0), y, l1=0.01)
    assert_allclose(
        problem.value(sbmd.run(sbmd.composite(problem), KEY, 10**5).x), 0.2179, atol=1e-4
    )
