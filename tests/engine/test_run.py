"""`run`: the same trajectory as a loop by hand, however it is fed, cut up or transformed."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax._base.arrays import all_finite
from sbmd_jax.engine.adapter import stepper_of
from sbmd_jax.engine.loop import Segment
from sbmd_jax.engine.run import _segment
from sbmd_jax.geometry import Ball, Entropy, Euclidean
from sbmd_jax.penalties import L1, GroupL2
from tests.problems import bowl, compilations

KEY, N = jax.random.key(3), 5000
NOISE = np.random.default_rng(0).normal(size=(N, 2)).astype(np.float32)


@pytest.fixture(scope="module")
def method():
    return sbmd.nonsmooth(bowl())


@pytest.fixture(scope="module")
def errors_by_hand(method):
    """The error after each step of the loop that the manual gives for `run`."""
    init_key, step_key, sample_key = (jax.random.fold_in(KEY, stream) for stream in range(3))

    def step(state, k):
        batch = method.sample(jax.random.fold_in(sample_key, k))
        state = method.step(state, jax.random.fold_in(step_key, k), batch)
        return state, method.error(state)

    return jax.lax.scan(step, method.init(init_key, N), jnp.arange(N))[1]


@pytest.mark.quick
def test_a_run_is_the_loop_by_hand(method, errors_by_hand):
    result = sbmd.run(method, KEY, N)
    assert (result.status, result.trace, result.state.steps) == ("ok", None, N)
    assert_allclose(method.problem.error(result.x), errors_by_hand[-1], rtol=1e-4)


@pytest.mark.quick_cases("1300-None")
@pytest.mark.parametrize(("every", "transform"), [(1, None), (1300, None), (1300, jax.jit)])
def test_a_trace_is_thinned(method, errors_by_hand, every, transform):
    def run(key):
        return sbmd.run(method, key, N, trace=method.error, trace_every=every)

    result = (transform(run) if transform else run)(KEY)
    assert_allclose(result.trace, errors_by_hand[every - 1 :: every], rtol=1e-4)
    assert result.state.steps == N


@pytest.mark.quick
def test_stacked_batches_and_an_iterator_agree(method):
    def reusing():
        buffer = np.empty(2, np.float32)
        for row in itertools.chain(NOISE, [7.0]):
            buffer[:] = row
            yield buffer

    stream = reusing()
    online = sbmd.run(method, KEY, N, batches=stream)
    assert next(stream).tolist() == [7, 7]
    assert_allclose(online.x, sbmd.run(method, KEY, N, batches=NOISE).x, rtol=1e-6)
    assert not np.allclose(online.x, sbmd.run(method, KEY, N, batches=-NOISE).x, rtol=1e-3)


@pytest.mark.quick
def test_an_iterator_that_ends_early_keeps_its_steps(method):
    result = sbmd.run(method, KEY, N, batches=iter(NOISE[:1500]))
    assert (result.status, result.state.steps) == ("exhausted", 1500)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batches": NOISE[:5]}, "a row for each of the 10 steps"),
        ({"batches": iter([NOISE[0], NOISE[0, :1]])}, "Item 1 of batches"),
        ({"trace": len, "trace_every": 11}, "trace_every = 11 exceeds"),
        ({"trace": "error"}, "trace must be a function"),
    ],
)
def test_bad_options_are_refused(method, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sbmd.run(method, KEY, 10, **options)


def test_a_problem_is_not_a_method(method):
    with pytest.raises(TypeError, match=r"such as nonsmooth\(problem\)"):
        sbmd.run(method.problem, KEY, 10)


@pytest.mark.quick
def test_a_run_that_diverges_says_so_and_stops():
    method = sbmd.nonsmooth(bowl(geometry=Euclidean()), stepsize=3.0)
    result = sbmd.run(method, KEY, 10**9)
    assert result.status == "diverged"
    assert "smaller steps" in result.status.message
    assert result.state.steps < 10**5


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_gradient_is_reported_even_if_the_box_clips_it(method, bad):
    batches = NOISE.copy()
    batches[17] = bad
    assert sbmd.run(method, KEY, N, batches=batches).status == "diverged"


@pytest.mark.parametrize("size", [5, 2**20 + 1])
def test_finiteness_is_exact_at_any_size(size, optimized):
    huge = jnp.full(size, 3e38)
    assert all_finite(huge)
    assert all_finite(huge * 0)
    assert not all_finite(huge.at[-1].set(jnp.nan))


@pytest.mark.parametrize("progress", [True, False])
def test_the_progress_bar_goes_to_standard_error(method, progress, capsys):
    sbmd.run(method, KEY, N, progress=progress)
    out, err = capsys.readouterr()
    assert (out, "step" in err) == ("", progress)


def test_the_start_is_left_intact(method):
    x0 = jnp.full((3, 2), 0.5)
    assert_allclose(sbmd.run(method, KEY, 1, x0=x0).x, 0.5)
    assert (x0 == 0.5).all()


@pytest.mark.quick
def test_new_data_keys_penalties_and_horizons_do_not_compile():
    def solve(center, l1, key, num_steps):
        method = sbmd.composite(bowl(center=center, penalty=L1(l1)))
        return np.asarray(sbmd.run(method, key, num_steps).x)

    with compilations() as first:
        solve(0.25, 0.1, 0, 100)
    with compilations() as second:
        x = solve(0.75, 0.2, 1, 300_000)
    assert first
    assert not second
    assert_allclose(x, 0.55, atol=0.02)


def test_memory_does_not_depend_on_the_number_of_steps(method):
    def scratch(num_steps):
        program = jax.jit(lambda key: sbmd.run(method, key, num_steps).x).lower(KEY).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(1040 * 10**6) == scratch(1040 * 2)


def test_the_fused_loop_equals_the_plain_one(method):
    # The oracle ignores the batch, which leaves the kernel with an input that it does not use.
    deaf = sbmd.nonsmooth(bowl(block_grad=lambda x, i, batch: x[i] - 0.25))
    for one in (method, deaf):
        fused, plain = (
            program(stepper_of(one), one.init(KEY, N), KEY, Segment(0, N))[0]
            for program in (_segment.fused, _segment.plain)
        )
        assert_allclose(one.output(fused), one.output(plain), rtol=1e-6)


def test_a_sampler_that_insists_on_the_built_in_keys():
    problem = bowl(sample=lambda key: jax.random.poisson(key, 2.0, (2,)) - 2.0)
    assert_allclose(sbmd.run(sbmd.strongly_convex(problem), KEY, 30_000).x, 0.25, atol=0.07)


@pytest.mark.quick_cases("penalty")
@pytest.mark.parametrize(
    "build",
    [
        lambda t: sbmd.composite(bowl(penalty=L1(t))),
        lambda t: sbmd.strongly_convex_composite(
            bowl(geometry=Ball(0.3), penalty=GroupL2(0.1)), stepsize=t
        ),
        lambda t: sbmd.nonsmooth(bowl(geometry=Entropy()), stepsize=lambda count: t / (1 + count)),
    ],
    ids=["penalty", "stepsize", "schedule"],
)
def test_grad_through_a_run_agrees_with_finite_differences(x64, build):
    evaluate = jax.jit(jax.value_and_grad(lambda t: (sbmd.run(build(t), KEY, 30).x ** 3).sum()))
    difference = (evaluate(0.2 + 1e-6)[0] - evaluate(0.2 - 1e-6)[0]) / 2e-6
    assert abs(difference) > 1e-4
    assert_allclose(evaluate(0.2)[1], difference, rtol=1e-6)


def test_a_row_that_is_no_integer_is_refused():
    method = sbmd.nonsmooth(sbmd.models.svm(np.eye(3), [0, 1, 1], l2=0.1))
    with pytest.raises(TypeError, match="integer"):
        sbmd.run(method, KEY, 3, batches=np.full(3, 1.5))


def test_a_sparse_product_of_jax_stays_out_of_the_one_kernel(capfd, uncached):
    matrix = sparse.BCSR.fromdense(2 * jnp.eye(2))
    problem = bowl(block_grad=lambda x, i, batch: matrix @ x[i] - 1)
    result = sbmd.run(sbmd.nonsmooth(problem, stepsize=0.1, averaging=False), KEY, 500)
    np.testing.assert_allclose(result.x, 0.5, rtol=1e-4)
    assert not capfd.readouterr().err
