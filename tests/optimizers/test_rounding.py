"""`params + update` stays in the set in every float type, and small steps are not lost."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax import geometry as geo
from tests.optimizers.training import minimise

pytestmark = pytest.mark.usefixtures("optimized")
NORMAL = np.array([1.0, -2.0, 0.5, 0.0])


def test_a_long_step_to_a_small_bound_ends_as_near_to_it_as_a_sum_can():
    optimizer, x = sbmd.block_mirror_descent(1.0, geo.Box(1e-8, 10.0), key=0), jnp.ones(())
    x = optax.apply_updates(x, optimizer.update(2.0, optimizer.init(x), x)[0])
    assert x == 2.0**-24
    optimizer.init(x)


@pytest.mark.quick_cases("bfloat16")
@pytest.mark.filterwarnings("ignore:.*may stall")
@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32", "float64"])
def test_no_sum_leaves_its_set(dtype, x64):
    """Bounds hold exactly. Sums and norms hold to the rounding of the step, not of the leaf."""
    wide = "float64" if dtype == "float64" else "float32"
    lower, upper = np.array([1e-7, 0.1], wide).tolist()
    slack = 8 * np.finfo(wide).eps
    sets = {
        "box": (geo.Box(lower, 1e3), lambda x: (x >= lower) & (x <= 1e3)),
        "cap": (geo.Diagonal(2.0, -6e4, upper), lambda x: (x >= -6e4) & (x <= upper)),
        "wide": (geo.Box(-6e4, 6e4), lambda x: abs(x) <= 6e4),
        "own": (geo.Projection(lambda x: jnp.clip(x, lower, 0.7)), lambda x: x >= lower),
        "floor": (geo.Entropy(floor=lower), lambda x: x >= lower),
        "ball": (geo.Ball(0.7), lambda x: np.linalg.norm(x, axis=-1) <= 0.7 + slack),
        "half": (geo.HalfSpace(NORMAL, 0.1), lambda x: x @ NORMAL <= 0.1 + slack * abs(x).max()),
    }
    layout = {name: sbmd.Slices(geometry) for name, (geometry, _) in sets.items()}
    optimizer = sbmd.block_mirror_descent(1.0, layout, key=0, order="all", averaging=False)
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(60, 50, 4)) * 10 ** rng.uniform(-3, 1, (60, 50, 1))
    scales = {"box": 100, "cap": 100, "wide": 1e5}
    grads = {name: np.float32(scales.get(name, 1) * noise) for name in sets}
    start = {name: np.full((50, 4), 0.25 if name == "floor" else 0.0625, dtype) for name in sets}

    def step(carry, grad):
        updates, state = optimizer.update(grad, carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    paths = jax.jit(lambda x: jax.lax.scan(step, (x, optimizer.init(x)), grads)[1])(start)
    paths = jax.tree.map(lambda path: np.asarray(path, np.float64), paths)
    assert [name for name, (_, inside) in sets.items() if not inside(paths[name]).all()] == []
    assert paths["box"].min() < 0.01 and paths["cap"].max() > 0.099  # The bounds were reached.


def test_a_block_of_mixed_dtypes_is_rounded_leaf_by_leaf():
    params = (jnp.zeros(1, jnp.bfloat16), jnp.zeros(1))
    section = sbmd.Whole(geo.BoxSection(-0.1, 0.1, total=0.0))
    optimizer = sbmd.block_mirror_descent(1.0, section, key=0)
    updates, _ = optimizer.update((-jnp.ones(1), jnp.ones(1)), optimizer.init(params), params)
    assert [float(update[0]) for update in updates] == [0.099609375, np.float32(-0.1)]


def test_small_steps_move_a_bfloat16_simplex():
    target = np.random.default_rng(0).dirichlet(np.ones(100)).astype(np.float32)
    optimizer = sbmd.block_mirror_descent(0.01, geo.Simplex(), key=0, averaging=False)
    start = jnp.full(100, 0.01, jnp.bfloat16)
    x, _ = minimise(optimizer, start, lambda x: ((x - target) ** 2).sum() / 2, 5000)
    least = abs(np.float32(target.astype(x.dtype)) - target).sum()
    assert abs(np.float32(x) - target).sum() < 3 * least


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_random_rounding_has_no_bias_at_any_count_or_key(dtype):
    """A step is an eighth of the spacing, so each of the 100 rounds down with that chance."""
    spacing = float(jnp.finfo(dtype).eps)
    start = np.random.default_rng(0).uniform(1.2, 1.9, 4096).astype(dtype)
    start[2048:] = 1.5  # Equal entries need draws of their own.

    @jax.jit
    def moves(key, count):
        optimizer = sbmd.block_mirror_descent(spacing / 8, geo.Box(0.0, 2.0), key=key, order="all")

        def step(_, carry):
            updates, state = optimizer.update(jnp.ones(4096), carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        first = start, optimizer.init(start)._replace(count=count)
        return (jax.lax.fori_loop(0, 100, step, first)[0].astype(float) - start) / spacing

    runs = np.array([moves(key, count) for key in range(3) for count in (0, 12_345, 2**30)])
    halves, deviation = runs.reshape(18, 2048), (100 / 8 * 7 / 8) ** 0.5
    assert abs(halves.mean(axis=1) + 12.5).max() < 4 * deviation / 2048**0.5
    np.testing.assert_allclose(halves.std(axis=1), deviation, rtol=0.07)
    assert abs(np.corrcoef(runs) - np.eye(9)).max() < 0.07


def test_random_rounding_keeps_a_matrix_symmetric():
    optimizer = sbmd.block_mirror_descent(1e-3, geo.Box(0.0, 2.0), order="all", averaging=False)
    x, _ = minimise(optimizer, jnp.ones((9, 9), jnp.bfloat16), jnp.sum, 20)
    assert (x == x.T).all() and np.ptp(np.float32(x)) > 0


def test_methods_that_round_each_step_the_same_way_say_so():
    blocks = sbmd.Blocks.from_tree(jnp.zeros(3, jnp.bfloat16), geo.Simplex())
    problem = sbmd.Problem(blocks, grad=lambda x, _: x)
    for method in (
        sbmd.nonsmooth(problem, stepsize=0.01),
        sbmd.from_optax(optax.sgd(0.01), problem),
    ):
        with pytest.warns(UserWarning, match="bfloat16, so a step of less than about 0.20%"):
            jax.eval_shape(method.init, jax.random.key(0), 10)
