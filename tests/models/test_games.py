"""A matrix game against linear programming, and its duality gap against the bound."""

import jax
import numpy as np
import pytest
from scipy import optimize

import sbmd_jax as sbmd

A = np.random.default_rng(0).uniform(9, 11, (6, 4))
GAME = sbmd.models.matrix_game(A)


@pytest.mark.quick
def test_the_average_reaches_the_value_of_the_game():
    # The least t with A x <= t, over the simplex.
    rows, total = np.column_stack([A, -np.ones(6)]), [[1, 1, 1, 1, 0]]
    value = optimize.linprog(np.eye(5)[-1], rows, np.zeros(6), total, [1]).fun
    method = sbmd.nonsmooth(GAME)
    point = sbmd.run(method, jax.random.key(0), 10_000).x
    upper, lower = np.max(A @ np.asarray(point["x"])), np.min(np.asarray(point["y"]) @ A)
    assert lower <= value <= upper < lower + method.bound(10_000)
    assert GAME.error(point) == pytest.approx(upper - lower, abs=1e-5)


@pytest.mark.parametrize("size", [1, 2])
def test_the_bound_on_the_gap(size):
    D, M = np.log([4, 6]), np.ptp(A) / 2
    p = np.sqrt(D) / np.sqrt(D).sum() if size == 1 else np.ones(2)
    method = sbmd.nonsmooth(GAME, blocks_per_step=size)
    stated = 2 * np.sqrt(np.sum(D / p) * np.sum(2 + 3 * p) * M**2 / 300)
    assert method.bound(300) == pytest.approx(stated, rel=1e-6)
    assert method.tail_bound(300, 0.1) == pytest.approx(10 * stated, rel=1e-6)


def test_a_short_step_attains_half_of_the_bound():
    """One row dominates, and y takes `log(8) / stepsize` steps to find it."""
    game = sbmd.models.matrix_game(np.eye(8, 1))
    method = sbmd.nonsmooth(game, stepsize=0.01, blocks_per_step=2)
    gap = method.error(sbmd.run(method, jax.random.key(0), 1000).state)
    assert 0.45 < gap / method.bound(1000) <= 0.5


@pytest.mark.parametrize(
    "options",
    [{"averaging": "linear"}, {"order": "adaptive"}, {"rule": "anytime", "averaging": False}],
)
def test_other_weights_and_orders_have_no_bound(options):
    with pytest.raises(sbmd.NoBoundError, match=r"duality gap|last iterate"):
        sbmd.nonsmooth(GAME, **options).bound(10)
    with pytest.raises(sbmd.NoBoundError, match="the default start"):
        sbmd.nonsmooth(GAME).bound(10, GAME.blocks.start())
