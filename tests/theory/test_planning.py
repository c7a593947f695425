import numpy as np
import pytest

import sbmd_jax as sbmd
from tests.theory.problems import NOISE, RADII, SLOPES, B, kinked, lasso, simulate, waves


@pytest.mark.quick
def test_plans_match_the_corollaries_solved_by_hand(x64):
    accuracy, M = 0.0137, 2 * SLOPES
    steps = 2 * (M @ M) * (RADII.sum() / np.sqrt(2) / accuracy) ** 2
    assert sbmd.nonsmooth(kinked(solved=False)).plan(accuracy) == (np.ceil(steps), None)

    problem = kinked(mu=0.5)
    steps = 2 * B * np.sum(problem.constants.M**2) / (0.5 * accuracy) - 1
    assert sbmd.strongly_convex(problem).plan(accuracy) == (np.ceil(steps), None)

    size = np.ceil(2 * NOISE @ NOISE / accuracy)
    steps = 2 * B * SLOPES.max() * SLOPES.sum() / (accuracy - NOISE @ NOISE / size)
    assert sbmd.nonconvex(waves()).plan(accuracy) == (np.ceil(steps), size)
    assert sbmd.nonconvex(waves(noise=0.0)).plan(accuracy).batch_size is None


@pytest.mark.parametrize(
    ("make", "theorem"),
    [
        (lambda: sbmd.nonsmooth(kinked(), rule="anytime"), None),
        (lambda: sbmd.strongly_convex(kinked(mu=0.5)), None),
        (lambda: sbmd.strongly_convex(kinked(mu=0.5)), "cor2.7b"),
        (lambda: sbmd.composite(lasso(), batch_size=8), "markov"),
    ],
)
def test_a_plan_for_a_probability_is_the_shortest(make, theorem):
    method = make()
    steps = method.plan(0.5, 1e-3, theorem=theorem).num_steps
    before, after = (method.tail_bound(n, 1e-3, theorem=theorem) for n in (steps - 1, steps))
    assert after <= 0.5 < before


def test_a_plan_for_a_schedule_is_within_a_thousandth():
    method = sbmd.composite(lasso(), rule="anytime")
    steps = method.plan(0.5).num_steps
    assert method.bound(steps) <= 0.5 < method.bound(int(0.999 * steps) - 1)


def test_a_plan_passes_over_the_steps_that_have_no_weight():
    method = sbmd.strongly_convex(kinked(mu=0.5), averaging=lambda count: count * (count >= 10))
    steps = method.plan(2.0).num_steps
    assert method.bound(steps) <= 2.0 < method.bound(int(0.99 * steps))


@pytest.mark.quick
def test_following_a_plan_reaches_the_accuracy():
    steps, size = sbmd.nonconvex(waves()).plan(0.2)
    assert (
        simulate(sbmd.nonconvex(waves(), batch_size=size), steps, 256, steps).errors.mean() <= 0.2
    )


def test_an_accuracy_out_of_reach_gets_a_remedy():
    with pytest.raises(sbmd.NoBoundError, match="Use batch_size=105,"):
        sbmd.nonconvex(waves(), batch_size=2).plan(0.1)
    with pytest.raises(sbmd.NoBoundError, match=r"still 1\.05 .* decaying stepsize"):
        sbmd.nonsmooth(kinked(), stepsize=0.1).plan(0.5)
    with pytest.raises(sbmd.NoBoundError, match="light_sigma"):
        sbmd.composite(lasso()).plan(0.5, 0.01, theorem="closed_form")


def test_bad_arguments():
    method = sbmd.nonsmooth(kinked())
    for accuracy in (0, -1, np.inf, [0.1, 0.2]):
        with pytest.raises(ValueError, match="accuracy must be"):
            method.plan(accuracy)
    with pytest.raises(ValueError, match="needs a probability"):
        method.plan(0.1, theorem="markov")
