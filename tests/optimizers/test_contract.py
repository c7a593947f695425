"""What optax expects of an optimizer, and what its own test suites check."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax.geometry import Box, Entropy, Euclidean, Simplex
from tests.optimizers.training import assert_close, descend, minimise, noise_like

KEY = jax.random.key(0)
LAYOUT = {"free": Euclidean(), "rows": sbmd.Slices(Entropy())}


def start(dtype=jnp.float32):
    return {"free": jnp.ones(2, dtype), "rows": jnp.full((2, 3), 1 / 3, dtype)}


def make(rate=0.1, geometry=LAYOUT, **options):
    return sbmd.block_mirror_descent(rate, geometry, **{"key": KEY, **options})


def types(tree):
    return jax.tree.map(jax.typeof, tree)


def parabola(x):
    return ((x - jnp.array([1.0, -1.0, 1.0])) ** 2).sum()


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.parametrize(
    ("loss", "first", "solution"),
    [(parabola, [-1, 10, 1], [1, -1, 1]), (rosenbrock, [0, 0], [1, 1])],
)
def test_convergence(loss, first, solution):
    optimizer = make(1e-3, sbmd.Slices(Euclidean()))
    x, _ = minimise(optimizer, jnp.array(first, float), loss, 30_000)
    np.testing.assert_allclose(x, solution, atol=3e-2)


def test_extras_are_ignored_buffers_can_be_donated_and_nothing_compiles_twice():
    optimizer, traces = make(), []

    @jax.jit(donate_argnums=(0, 1))
    def step(params, state):
        traces.append(None)
        updates, state = optimizer.update(params, state, params, unknown=1)
        return optax.apply_updates(params, updates), state

    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    params = start()
    _, state = step(*step(params, optimizer.init(params)))
    assert len(traces) == 1
    assert state.count == 2 and state.count.dtype == jnp.int32
    assert optimizer.init(start()).count == 0  # The caller's key was not donated either.


def test_the_count_starts_at_zero_and_saturates():
    optimizer, x = make(lambda count: 1.0 + count, Euclidean()), jnp.zeros(())
    state = optimizer.init(x)
    assert optimizer.update(1.0, state, x)[0] == -1
    last = jnp.int32(2**31 - 1)
    assert optimizer.update(1.0, state._replace(count=last), x)[1].count == last


def test_a_constant_schedule_and_every_kind_of_key_give_the_same_run():
    def run(rate, key):
        optimizer, params = make(rate, sbmd.Slices(Euclidean()), key=key), jnp.zeros(9)
        state = optimizer.init(params)
        for _ in range(4):
            updates, state = optimizer.update(jnp.ones(9), state, params)
            params += updates
        return params, state

    expected = run(0.1, jax.random.key(3))
    for rate, key in [(optax.constant_schedule(0.1), 3), (0.1, jax.random.PRNGKey(3))]:
        assert_close(run(rate, key), expected, 0)
    assert not np.array_equal(run(0.1, 4)[0], expected[0])


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32", "float64"])
def test_types_are_stable(dtype, wide):
    with jax.enable_x64(wide), jax.numpy_dtype_promotion("strict"):
        dtype = jax.dtypes.canonicalize_dtype(jnp.dtype(dtype))
        params = jax.tree.map(lambda p: jax.ShapeDtypeStruct(p.shape, dtype), start())
        optimizer = make(optax.constant_schedule(0.1), penalty=sbmd.penalties.L1(0.1))
        state = optimizer.init(params)

        def step(params, state):
            skipped = lambda *_: (params, state)  # noqa: E731
            updates, state = jax.lax.cond(True, optimizer.update, skipped, params, state, params)
            return updates, state, sbmd.averaged_params(state, params)

        assert types(jax.eval_shape(step, params, state)) == types((params, state, params))
    kept = jax.tree.leaves((state.duals, state.mean.high, state.mean.low))
    assert {leaf.dtype.name for leaf in kept} == {"float64" if dtype == "float64" else "float32"}


def test_updates_keep_each_leafs_dtype_whatever_the_gradients():
    params = (jnp.ones(2, jnp.bfloat16), jnp.ones(3))
    optimizer = make(0.5, sbmd.Whole(Euclidean()))
    updates, _ = optimizer.update((jnp.ones(2), jnp.ones(3)), optimizer.init(params), params)
    assert types(updates) == types(params)
    assert_close(updates, (-0.5, -0.5), 0)


@pytest.mark.parametrize("geometry", [Simplex(), Entropy(), lambda _: Entropy()])
@pytest.mark.parametrize("order", ["shuffled", "all"])
def test_map_params_finds_the_arrays_that_are_like_the_parameters(geometry, order):
    optimizer = make(sbmd.schedules.nonconvex(2, 9, L=1.0), geometry, order=order)
    params = {
        "a": jax.ShapeDtypeStruct((2,), "float32"),
        "b": jax.ShapeDtypeStruct((3,), "float32"),
    }
    state = optimizer.init(params)
    marked = optax.tree.map_params(
        optimizer,
        lambda leaf, param: leaf.shape == param.shape,
        state,
        params,
        transform_non_params=lambda _: None,
    )
    assert jax.tree.leaves(marked) == [True] * (4 if isinstance(geometry, Simplex) else 6)


def test_init_under_jit_and_trees_with_gaps():
    optimizer = make()
    assert_close(jax.jit(optimizer.init)(start()), optimizer.init(start()), 0)
    optimizer, params = make(1.0, Box(0.0, 1.0)), {"absent": None, "x": jnp.ones(1)}
    updates, state = optimizer.update(params, optimizer.init(params), params)
    assert updates == {"absent": None, "x": -1}
    assert sbmd.averaged_params(state, params) == params
    assert optimizer.update({}, optimizer.init({}), {})[0] == {}


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, sbmd_jax as sbmd
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
layout = [sbmd.Slices(sbmd.geometry.Entropy(), axis=1), sbmd.geometry.Simplex()]
optimizer = sbmd.block_mirror_descent(0.5, layout, key=0, order="cyclic")
params = [np.full((2, 4), 0.5, jnp.bfloat16), np.full((8, 8), 1 / 64, jnp.bfloat16)]
grads = [np.arange(p.size).reshape(p.shape).astype(p.dtype) for p in params]
expected = jax.jit(lambda x, g: optimizer.update(g, optimizer.init(x), x)[0])(params, grads)
types = lambda tree: jax.tree.map(jax.typeof, tree)
with jax.set_mesh(jax.make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType.Explicit,))):
    params, grads = jax.device_put((params, grads), jax.P(None, "x"))
    state = optimizer.init(params)
    updates, after = optimizer.update(grads, state, params)
    mean = jax.jit(sbmd.averaged_params).eval_shape(after, params)
    assert types(updates) == types(mean) == types(params)
    assert types(jax.jit(optimizer.project).eval_shape(params)) == types(params)
    assert jax.typeof(state.duals[0]).sharding.spec == jax.P(None, "x")
    assert types(state) == types(after) == types(jax.jit(optimizer.init)(params))
    assert types(state) == types(jax.jit(optimizer.update).eval_shape(grads, state, params)[1])
assert np.any(expected[0]) and all(map(np.array_equal, updates, expected))
"""


def test_shardings_are_stable_on_an_explicit_mesh():
    done = subprocess.run([sys.executable, "-c", SHARDED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("push", "steps"), [(20.0, 1), (0.5, 200)])
def test_a_coordinate_that_rounds_away_comes_back(push, steps):
    grads = np.zeros((2 * steps, 4), np.float32)
    grads[:, 0] = np.repeat([push, -push], steps)
    assert_close(descend(make(1.0, Entropy()), jnp.full(4, 0.25), grads)[0], 0.25, 1e-4)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32", "float64"])
def test_entropy_parameters_stay_positive_and_on_the_simplex(dtype, x64):
    optimizer = make(10.0, sbmd.Slices(Entropy()), order="all", averaging=False)
    params = np.full((2, 100), 0.01, dtype)

    def step(carry, grad):
        updates, state = optimizer.update(grad, carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    run = jax.jit(lambda x, grads: jax.lax.scan(step, (x, optimizer.init(x)), grads)[1])
    path = np.asarray(run(params, noise_like(params, 2000)), np.float64)
    assert path.min() > 0
    assert abs(path.sum(axis=2) - 1).max() < 8 * float(jnp.finfo(dtype).eps)


def test_outside_edits_hold_only_where_no_dual_point_is_kept():
    optimizer, params = make(order="all"), start()
    edited = {"free": jnp.array([5.0, 6.0]), "rows": jnp.array([[0.8, 0.1, 0.1]] * 2)}
    updates, _ = optimizer.update(optax.tree.zeros_like(params), optimizer.init(params), edited)
    assert_close(optax.apply_updates(edited, updates), {**params, "free": edited["free"]})


def test_project_gives_a_start_that_init_accepts():
    optimizer, params = make(), {"free": jnp.ones(2), "rows": jnp.array([[1.0, 1, 2], [0, -1, 5]])}
    with pytest.raises(ValueError, match=r"params\['rows'\] is outside.*block 1.*project"):
        optimizer.init(params)
    params = optimizer.project(params)
    assert_close(params["rows"], [[0.25, 0.25, 0.5], [0, 0, 1]])
    assert np.isfinite(optimizer.init(params).duals["rows"]).all()


def test_a_bfloat16_start_is_forgiven_its_rounding_and_no_more():
    optimizer = make(geometry=Entropy(), order="all", averaging=False)
    assert optimizer.init(np.full(3, 1 / 3, jnp.bfloat16)).duals.dtype == jnp.float32
    with pytest.raises(ValueError, match="outside the feasible set"):
        optimizer.init(np.full(3, 0.4, jnp.bfloat16))


def first_update(grads=None, params=None, **options):
    optimizer = make(**options)
    return optimizer.update(grads or start(), optimizer.init(params or start()), params or start())


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: make().update(start(), make().init(start())), "needs the parameters"),
        (lambda: make(-0.1), "learning_rate must be non-negative"),
        (lambda: make(np.ones(2)), "learning_rate must be one number"),
        (lambda: make(geometry=Entropy), r"write Entropy\(\)"),
        (lambda: make(geometry="simplex"), "geometry must be a geometry"),
        (lambda: make(geometry=Entropy(), blocks=3), "blocks must be a geometry"),
        (lambda: make(blocks=LAYOUT), "both layouts"),
        (lambda: make(penalty=0.1), "penalty must be a Penalty"),
        (lambda: make(key=None), "key must be one PRNG key"),
        (lambda: make(order="greedy"), "order must be one of"),
        (lambda: make(averaging=0.9), "averaging must be"),
        (lambda: first_update(probabilities=[0.5, 0.5]), "each of the 3 blocks"),
        (lambda: first_update(probabilities=[0.5] * 3), "must sum to 1"),
        (lambda: first_update(probabilities=[1 / 3] * 3, order="all"), "need order='random'"),
        (lambda: first_update(penalty=sbmd.penalties.GroupL2(1.0)), "no exact prox"),
        (lambda: first_update(grads={"free": jnp.ones(2)}), "grads must have the structure"),
        (lambda: first_update(params=start(jnp.complex64)), "real floating-point"),
        (lambda: first_update(params=start() | {"free": jnp.full(2, jnp.nan)}), "not a finite"),
        (lambda: sbmd.averaged_params(start(), make().init(start())), "order of the arguments"),
        (lambda: sbmd.averaged_params(make(averaging=False).init({}), {}), "averaging=False"),
        (lambda: sbmd.next_block(make(order="all").init({})), "every block moves"),
        (lambda: sbmd.schedules.nonsmooth(2, 10, M=1.0), "exactly one of D"),
        (lambda: sbmd.schedules.nonsmooth(2, 10, M=1.0, D=[1.0] * 3), "D has shape"),
        (lambda: sbmd.schedules.strongly_convex(2, mu=1.0, Q=np.inf), "Q must be one finite"),
        (lambda: sbmd.schedules.strongly_convex(2, mu=0.0), "mu must be positive"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
