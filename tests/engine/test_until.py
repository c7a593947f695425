"""`run(until=...)` is a while loop over `step`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sbmd_jax as sbmd
from tests.problems import bowl

KEY, N = jax.random.key(3), 6000
METHOD = sbmd.nonsmooth(bowl(), stepsize=0.002)
ERROR = METHOD.error


@pytest.fixture(scope="module")
def errors():
    """The error after each step of the plain scan."""
    init_key, step_key, sample_key = (jax.random.fold_in(KEY, stream) for stream in range(3))

    def step(state, k):
        batch = METHOD.sample(jax.random.fold_in(sample_key, k))
        state = METHOD.step(state, jax.random.fold_in(step_key, k), batch)
        return state, METHOD.error(state)

    return np.asarray(jax.lax.scan(step, METHOD.init(init_key, N), jnp.arange(N))[1])


def below(level):
    return jax.tree_util.Partial(_is_below, np.float32(level))


def _is_below(level, method, state):
    return method.error(state) < level


def level_at(errors, step):
    """A level that the errors first pass at this step."""
    assert errors[step - 1] < errors[: step - 1].min()
    return (errors[step - 1] + errors[: step - 1].min()) / 2


@pytest.mark.quick
def test_a_run_stops_at_an_accuracy_or_else_at_its_horizon():
    result = sbmd.run(METHOD, KEY, N, until=below(0.1))
    assert result.status == "ok" and result.state.steps < N
    assert 0.099 < ((np.asarray(result.x) - 0.25) ** 2).sum() / 2 < 0.1
    result = sbmd.run(METHOD, KEY, N, until=below(-1))
    assert repr(result) == "Result(status='ok', steps=6000, x=f32[3,2])"


def test_a_run_stops_after_the_first_step_that_passes(errors):
    records = np.flatnonzero(errors[1:] < 0.9999 * np.minimum.accumulate(errors)[:-1]) + 2
    assert records[-1] > 4096  # Beyond the first segment.
    for step in [*np.random.default_rng(0).choice(records, 8), records[-1]]:
        for every in 1, 7:
            level = level_at(errors, step)
            result = sbmd.run(METHOD, KEY, N, until=below(level), until_every=every)
            passing = [n for n in range(every, N + 1, every) if errors[n - 1] < level]
            assert (result.status, result.state.steps) == ("ok", min(passing, default=N))
            assert_allclose(METHOD.problem.error(result.x), errors[result.state.steps - 1], 1e-4)


def test_a_trace_ends_with_the_run_or_under_vmap_repeats_its_end(errors):
    def run(level):
        until = jax.tree_util.Partial(_is_below, level)
        return sbmd.run(METHOD, KEY, N, until=until, trace=ERROR, trace_every=100)

    level = np.float32(level_at(errors, 250))
    alone = run(level)
    assert_array_equal(alone.trace_steps, [100, 200])
    assert_allclose(alone.trace, errors[[99, 199]], rtol=1e-4)
    both = jax.vmap(run)(jnp.array([level, -1]))
    assert_array_equal(both.state.steps, [250, N])
    assert_allclose(both.trace[0], errors[np.minimum(np.arange(99, N, 100), 249)], rtol=1e-4)
    assert_allclose(both.trace[1], errors[99::100], rtol=1e-4)
    assert repr(both) == "Result(status={'ok': 2}, steps=i32[2], x=f32[2,3,2], trace=f32[2,60])"


def test_upkeep_and_given_batches_are_those_of_the_whole_run():
    X = np.random.default_rng(0).normal(size=(6, 3))
    problem = sbmd.models.lasso(X, X[:, 0], l1=0.1, sampled=True)
    method, rows = sbmd.variance_reduced(problem, stepsize=0.05, period=5), np.arange(40) % 6
    state = method.init(KEY, 40)
    for row in rows[:24]:
        state = method.step(state, KEY, row)  # There is one block to draw.

    def run():
        return sbmd.run(method, KEY, 40, batches=rows, until=lambda s: s.steps > 21, until_every=3)

    assert_allclose(jax.jit(run)().x, method.output(state), atol=1e-6)


@pytest.mark.parametrize(
    ("until", "message"),
    [
        (1e-6, "until must be a function"),
        (ERROR, "until must return one boolean"),
        (lambda state: METHOD.iterate(state) > 0, r"one boolean.*bool\[3,2\]"),
    ],
)
def test_what_is_no_stopping_criterion_is_refused(until, message):
    with pytest.raises(TypeError, match=message):
        sbmd.run(METHOD, KEY, N, until=until)
