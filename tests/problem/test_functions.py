"""A newcomer's mistakes in the functions that define a problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import sbmd_jax as sbmd
from sbmd_jax.geometry import Euclidean

pytestmark = pytest.mark.quick
BLOCKS = sbmd.Blocks(Euclidean(), num_blocks=3, block_size=2)
DATA = np.ones((3, 2))


def gradient(x, batch):
    return x


def run(trace=None, **functions):
    return sbmd.run(
        sbmd.nonsmooth(sbmd.Problem(BLOCKS, **functions), stepsize=0.1), 0, 2, trace=trace
    )


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        (
            {"block_grad": lambda x, i: x[i]},
            r"block_grad .* \(x, i, batch\), but it takes \(x, i\)",
        ),
        ({"block_grad": [lambda x, i: x[i]]}, r"block_grad .* \(x, i, batch\)"),
        ({"loss": Partial(lambda data, x: x.sum(), DATA)}, r"loss .* but it takes \(x\)"),
        ({"grad": gradient, "sample": lambda: 0}, r"sample .* \(key\)"),
        ({"grad": gradient, "objective": gradient}, r"objective .* \(x\)"),
    ],
)
def test_a_wrong_signature_is_refused_at_once(functions, message):
    with pytest.raises(TypeError, match=message):
        sbmd.Problem(BLOCKS, **functions)


@pytest.mark.filterwarnings("error")
def test_wrapped_and_bound_functions_are_accepted():
    problem = sbmd.Problem(
        BLOCKS,
        grad=jax.jit(jax.grad(lambda x, batch, scale=1.0: scale * x.sum())),
        sample=lambda key: key,
        objective=Partial(lambda data, x: jnp.sum(data - x), DATA),
    )
    assert problem.value(jnp.zeros((3, 2))) == 6


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"block_grad": lambda x, i, batch: DATA[i]}, "block_grad are traced.*jnp.asarray"),
        ({"block_grad": lambda x, i, batch: [1, 2, 3][i] * x[i]}, "block_grad are traced"),
        ({"loss": lambda x, batch: x.sum() if x[0, 0] > 0 else 0.0}, "loss are traced"),
        (
            {"grad": gradient, "sample": lambda key: np.float32(jax.random.normal(key))},
            "sample are traced",
        ),
        ({"grad": lambda x, batch: x + batch}, "batch=None.*sample="),
    ],
)
def test_a_failure_inside_the_loop_comes_with_a_remedy(functions, message):
    with pytest.raises(TypeError, match=message):
        run(**functions)


def test_an_objective_in_numpy_comes_with_a_remedy():
    problem = sbmd.Problem(BLOCKS, grad=gradient, objective=np.linalg.norm)
    with pytest.raises(TypeError, match="objective are traced"):
        jax.eval_shape(problem.value, DATA)


def test_a_sampler_that_ignores_its_key_is_pointed_out():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="sample ignores its key") as caught:
        sbmd.Problem(BLOCKS, grad=gradient, sample=lambda key: 2 * jnp.asarray(rng.normal()))
    assert caught[0].filename == __file__


def test_a_state_is_not_taken_for_a_point():
    problem = sbmd.Problem(BLOCKS, grad=gradient, objective=jnp.sum, optimum=0.0)
    with pytest.raises(ValueError, match=r"state.*method\.error"):
        run(grad=gradient, trace=problem.error)


def test_none_in_a_layout_points_to_euclidean():
    with pytest.raises(ValueError, match=r"None is no geometry.*Euclidean\(\)"):
        sbmd.Blocks.from_tree({"a": DATA, "b": DATA}, {"a": Euclidean(), "b": None})
