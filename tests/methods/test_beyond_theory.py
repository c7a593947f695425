"""Settings outside the theorems run, and `bound` says why it has none."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.geometry import Entropy
from sbmd_jax.penalties import L1
from tests.methods import eager
from tests.problems import bowl, updates

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
BLOCKS, NOISE = RANDOM.integers(3, size=21), RANDOM.normal(size=(21, 2))
WEIGHTS = {
    "uniform": np.ones(21),
    "linear": np.arange(1, 22),
    "suffix": np.arange(21) >= 10,
    (lambda count: count % 3): np.arange(21) % 3,
    False: None,
}


def path_of(steps, l1=0.0, batches=NOISE):
    prox = eager.box([1] * 3, l1)
    return eager.trajectory(
        np.zeros((3, 2)), lambda x, z: x - 0.25 + z, prox, steps, BLOCKS, batches
    )


@pytest.mark.parametrize(
    ("variant", "averaging"),
    [
        *zip(
            [sbmd.strongly_convex, sbmd.composite, sbmd.nonsmooth, sbmd.strongly_convex_composite]
            * 2,
            WEIGHTS,
            strict=False,
        )
    ],
)
def test_weights_of_ones_own(variant, averaging):
    method, path = variant(bowl(), stepsize=0.2, averaging=averaging), path_of([0.2] * 21)
    points = path[1:] if "composite" in variant.__name__ else path[:-1]
    expected = np.average(points, 0, WEIGHTS[averaging]) if averaging else path[-1]
    _, (_, outputs) = updates(method, method.init(0, 21), BLOCKS, NOISE)
    assert_allclose(outputs[-1], expected, atol=1e-6)


def test_from_optax_averages_the_last_half():
    problem = bowl(sample=None, block_grad=lambda x, i, _: -jnp.ones(2))
    method = sbmd.from_optax(optax.sgd(0.1), problem, averaging="suffix")
    assert_allclose(sbmd.run(method, KEY, 4).x, 0.25, rtol=1e-6)  # the mean of 0.2 and 0.3


def test_algorithm_1_takes_a_penalty_through_its_prox():
    method = sbmd.nonsmooth(bowl(penalty=L1(0.3)), stepsize=0.2)
    _, (_, outputs) = updates(method, method.init(0, 21), BLOCKS, NOISE)
    steps = np.full(21, 0.2)
    assert_allclose(outputs, eager.algorithm_1(path_of(steps, 0.3), steps), atol=1e-6)


EXACT = {"sample": None, "block_grad": lambda x, i, _: x[i] - 0.5, "center": 0.5}
OUTSIDE = {
    r"at most 1 / \(2 L\)": lambda: sbmd.composite(bowl(**EXACT), stepsize=1.0),
    "at step 1, but must": lambda: sbmd.strongly_convex_composite(bowl(**EXACT), stepsize=1.5),
    "below 2 / L": lambda: sbmd.nonconvex(bowl(**EXACT), stepsize=lambda k: 20 / (k + 1)),
    "last iterate": lambda: sbmd.composite(bowl(**EXACT), averaging=False),
}


@pytest.mark.parametrize("reason", OUTSIDE)
def test_it_converges_and_has_no_bound(reason):
    method = OUTSIDE[reason]()
    result = sbmd.run(method, KEY, 3000)
    assert result.status == "ok"
    assert_allclose(result.x, 0.5, atol=0.02)
    with pytest.raises(sbmd.NoBoundError, match=reason):
        method.bound(3000)


RECURSION_ONLY = {
    "negative weight": lambda: sbmd.composite(
        bowl(**EXACT), stepsize=optax.linear_schedule(0.0, 0.5, 5)
    ),
    "below b Q / mu": lambda: sbmd.strongly_convex(bowl(**EXACT), stepsize=lambda k: 20 / (k + 1)),
}


@pytest.mark.parametrize("reason", RECURSION_ONLY)
def test_it_converges_and_has_a_bound_that_is_not_the_papers(reason):
    method = RECURSION_ONLY[reason]()
    result = sbmd.run(method, KEY, 3000)
    assert_allclose(result.x, 0.5, atol=0.02)
    assert method.error(result.state) <= method.bound(3000) < method.bound(300)
    with pytest.raises(sbmd.NoBoundError, match=reason):
        method.tail_bound(3000, 0.1, theorem="closed_form")


def test_a_given_step_needs_no_finite_q():
    problem = bowl(geometry=Entropy())
    bounds = [v(problem, stepsize=0.1).bound(50) for v in (sbmd.strongly_convex, sbmd.nonsmooth)]
    assert_allclose(*bounds)


@pytest.mark.parametrize("sizes", [[1, 3, 2, 4], lambda count: jnp.minimum(count + 1, 4)])
def test_batch_sizes_that_vary_follow_theorem_4_3(sizes):
    T = np.array(sizes + [4] * 17 if isinstance(sizes, list) else sizes(np.arange(21)))
    method = sbmd.nonconvex(bowl(), stepsize=0.5, batch_size=sizes)
    batches = np.where(np.arange(4)[:, None] < T[:, None, None], RANDOM.normal(size=(21, 4, 2)), 9)
    means = [batch[:size].mean(axis=0) for batch, size in zip(batches, T, strict=True)]
    _, (iterates, _) = updates(method, method.init(0, 21), BLOCKS, batches)
    assert_allclose(iterates, path_of([0.5] * 21, batches=means)[1:], atol=1e-6)
    assert method.sample(KEY).shape == (4, 2)

    Delta, variance = 6 * 0.25**2 / 2, 0.5
    chances = 21 * 0.5 * (1 - 0.5 / 2) / 3
    assert_allclose(method.bound(21), 2 * (Delta + 2 * 0.5 * (variance / T).sum()) / chances)
    default = sbmd.nonconvex(bowl(), batch_size=sizes).bound(21)
    assert_allclose(default, 2 * 3 * Delta / 21 + (3 * variance / T).mean())


REFUSED = {
    "cap a growing size": {"batch_size": lambda count: count + 1},
    "batch_size must be whole numbers.*got 0 at index 1": {"batch_size": [2, 0]},
    "averaging must be True, False, 'uniform', 'linear', 'suffix'": {"averaging": "last"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(ValueError, match=message):
        sbmd.nonsmooth(bowl(), **REFUSED[message])
