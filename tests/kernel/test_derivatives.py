"""A draw is a step function of its chances, so a derivative through it would silently be zero."""

import jax
import jax.numpy as jnp
import pytest

import sbmd_jax as sbmd

pytestmark = pytest.mark.filterwarnings("error:.*derivative")
CHANCES = jnp.array([0.25, 0.75])


def problem(L=1.0):
    blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=2, block_size=1)
    constants = sbmd.Constants(L=L)
    return sbmd.Problem(blocks, loss=lambda x, _: ((x - 0.5) ** 2).sum() / 2, constants=constants)


def derivative(make, at):
    """Traced, and not compiled."""
    return jax.eval_shape(jax.grad(lambda value: sbmd.run(make(value), 0, 5).x.sum()), at)


@pytest.mark.quick
def test_a_derivative_in_the_probabilities_is_refused():
    with pytest.raises(TypeError, match=r"probabilities.*stop_gradient"):
        derivative(lambda p: sbmd.nonsmooth(problem(), stepsize=0.1, probabilities=p), CHANCES)


def test_the_optimizers_refuse_it_too():
    def moved(p):
        geometry, x = sbmd.geometry.Euclidean(), [jnp.ones(1), jnp.ones(1)]
        optimizer = sbmd.block_mirror_descent(0.1, geometry, key=0, probabilities=p)
        return optimizer.update(x, optimizer.init(x), x)[0][0].sum()

    with pytest.raises(TypeError, match="probabilities"):
        jax.eval_shape(jax.grad(moved), CHANCES)


def test_traced_probabilities_leave_other_derivatives_alone():
    def make(value):
        fixed = jax.lax.stop_gradient(value)
        return sbmd.nonsmooth(problem(), stepsize=value[0], probabilities=fixed)

    derivative(make, CHANCES)


def test_constants_that_set_the_probabilities_warn():
    with pytest.warns(UserWarning, match="derivative leaves out.*blocks"):
        derivative(lambda L: sbmd.nonconvex(problem(L), rule="per_block"), CHANCES)


def test_a_schedule_that_sets_the_chances_of_the_output_warns():
    with pytest.warns(UserWarning, match="derivative leaves out.*output"):
        derivative(lambda c: sbmd.nonconvex(problem(), stepsize=lambda k: c / (1 + k)), 0.5)
    derivative(lambda c: sbmd.nonconvex(problem(), stepsize=c), 0.5)
