"""What optax expects of an optimizer, and what its own test suites check."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax._base.jax_compat import enable_x64
from sbmd_jax.geometry import Box, Entropy, Euclidean, Simplex
from sbmd_jax.penalties import L1
from tests.optimizers.training import assert_close, minimise, noise_like

KEY = jax.random.key(0)
LAYOUT = {"free": Euclidean(), "rows": sbmd.Slices(Entropy())}


def start(dtype=jnp.float32):
    return {"free": jnp.ones(2, dtype), "rows": jnp.full((2, 3), 1 / 3, dtype)}


def make(rate=0.1, geometry=LAYOUT, factory=sbmd.block_mirror_descent, **options):
    return factory(rate, geometry, **{"key": KEY, **options})


def types(tree):
    return jax.tree.map(jax.typeof, tree)


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def test_convergence(factory):
    rate = 1e-3 if factory is sbmd.block_mirror_descent else optax.linear_schedule(1e-2, 0, 30_000)
    optimizer = make(rate, sbmd.Slices(Euclidean()), factory)
    x, _ = minimise(optimizer, jnp.zeros(2), rosenbrock, 30_000)
    np.testing.assert_allclose(x, 1, atol=3e-2)


def test_extras_are_ignored_buffers_can_be_donated_and_nothing_compiles_twice(factory):
    optimizer, traces = make(factory=factory), []

    @functools.partial(jax.jit, donate_argnums=(0, 1))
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


@pytest.mark.parametrize(
    ("dtype", "wide"),
    [("float16", True), ("bfloat16", False), ("float32", True), ("float64", True)],
)
def test_types_are_stable(dtype, wide, factory):
    with enable_x64(wide), jax.numpy_dtype_promotion("strict"):
        dtype = jax.dtypes.canonicalize_dtype(jnp.dtype(dtype))
        params = jax.tree.map(lambda p: jax.ShapeDtypeStruct(p.shape, dtype), start())
        optimizer = make(optax.constant_schedule(0.1), LAYOUT, factory, penalty=L1(0.1))
        state = optimizer.init(params)

        def step(params, state):
            skipped = lambda *_: (params, state)  # noqa: E731
            updates, state = jax.lax.cond(True, optimizer.update, skipped, params, state, params)
            return updates, state, sbmd.averaged_params(state, params)

        assert types(jax.eval_shape(step, params, state)) == types((params, state, params))
    kept = jax.tree.leaves((state.duals, state.mean.high, state.mean.low, state[7:9]))
    assert {leaf.dtype.name for leaf in kept} == {"float64" if dtype == "float64" else "float32"}


def test_updates_keep_each_leafs_dtype_whatever_the_gradients():
    params = (jnp.ones(2, jnp.bfloat16), jnp.ones(3))
    optimizer = make(0.5, sbmd.Whole(Euclidean()))
    with pytest.warns(UserWarning, match=r"params\[0\] is bfloat16.*may stall"):
        state = optimizer.init(params)
    updates, _ = optimizer.update((jnp.ones(2), jnp.ones(3)), state, params)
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


@pytest.mark.parametrize(("hold", "like_params"), [(1, 2), (2, 0)])
def test_map_params_finds_the_moments_unless_they_are_held(hold, like_params):
    optimizer = make(0.1, Euclidean(), sbmd.block_adam, hold=hold, averaging=False)
    params = jax.eval_shape(start)
    marked = optax.tree.map_params(
        optimizer,
        lambda leaf, param: leaf.shape == param.shape,
        optimizer.init(params),
        params,
        transform_non_params=lambda _: None,
    )
    assert jax.tree.leaves(marked) == [True] * 2 * like_params


def test_init_under_jit_and_trees_with_gaps(factory):
    optimizer = make(factory=factory)
    assert_close(jax.jit(optimizer.init)(start()), optimizer.init(start()), 0)
    params = {"absent": None, "empty": jnp.ones((0, 3)), "x": jnp.ones(1)}
    optimizer = make(2.0, Box(0.0, 1.0), factory)
    updates, state = optimizer.update(params, optimizer.init(params), params)
    assert types(updates) == types(params) and updates["x"] == -1
    assert_close(sbmd.averaged_params(state, params), params, 0)
    for nothing in ({}, {"empty": params["empty"]}):
        assert types(optimizer.update(nothing, optimizer.init(nothing), nothing)[0]) == types(
            nothing
        )


@pytest.mark.usefixtures("optimized")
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


@pytest.mark.quick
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
        (lambda: make(key=None), "order='random' draws blocks, so it needs a key"),
        (lambda: make(key=0.5), "key must be one PRNG key"),
        (lambda: L1({"w": 0.1, "b": 0.0}), r"got a dict.*Whole\(geometry, penalty=L1\(strength="),
        (lambda: Box({"w": 0.0}, 1.0), r"got a dict.*lambda value: Box\(lower=value\)"),
        (
            lambda: make(factory=sbmd.block_adam, weight_decay=-1),
            "weight_decay must be one non-neg",
        ),
        (lambda: make(order="greedy"), "order must be one of"),
        (lambda: make(hold=0), "hold must be at least 1"),
        (lambda: make(hold=2.5), "hold must be a whole number"),
        (lambda: make(hold=2, order="all"), "hold keeps one block"),
        (lambda: make(factory=sbmd.block_adam, b2=1.0), "b2 must be one number in"),
        (lambda: make(factory=sbmd.block_adam, eps=0.0), "eps must be positive"),
        (lambda: make(factory=sbmd.block_adam).update(start(), None), "block_adam needs the par"),
        (
            lambda: make(factory=sbmd.block_adam).update(start(), make().init(start()), start()),
            "another optimizer made",
        ),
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
