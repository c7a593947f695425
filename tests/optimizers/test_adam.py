"""`block_adam` and `hold`, against optax, NumPy and cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax._base.arrays import num_bytes
from sbmd_jax.geometry import Ball, Box, Entropy, Euclidean, Simplex
from sbmd_jax.optimizers.pool import Kind, pool_for
from sbmd_jax.penalties import L1, GroupL2, Prox, Ridge
from tests.geometry.cases import BURG, PAIRS, dot, penalties
from tests.optimizers.training import assert_close, descend, minimise, noise_like

#: An entrywise pair gets a step for each entry, which is new. Any other gets one number, as in
#: `test_pairs.py`, so there one pair of each kind of mirror map and of penalty is enough.
ENTRYWISE = ["Euclidean", "Box", "NonNegative", "Diagonal", "Burg-open"]
NAMES = [f"{name}-ElasticNet" for name in [*ENTRYWISE, "Simplex", "Burg"]]
NAMES += ["UnnormalizedEntropy-open-L1", "Entropy-L1", "PNorm-L1", "Spectrahedron-Nuclear"]
NAMES += ["Euclidean-GroupL2", "Euclidean-Prox", "Sphere-L1"]
ADAM_PAIRS = list(map({pair.id: pair for pair in PAIRS}.__getitem__, NAMES))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:pnorm with")
@pytest.mark.parametrize(("case", "name"), ADAM_PAIRS)
def test_it_reaches_the_minimiser_on_every_kind_of_geometry(case, name):
    """The curvatures differ, so a prox in the wrong metric would settle elsewhere."""
    (penalty, expression), rng = penalties(case.shape)[name], np.random.default_rng(3)
    target, curvature = rng.normal(size=case.shape), rng.uniform(0.5, 3, case.shape)
    if case.mirror is BURG:  # It nears the boundary only as 1 / steps.
        target = 0.5 + abs(target) / 9
    rate = optax.exponential_decay(0.3, 3000, 0.003)
    optimizer = sbmd.block_adam(
        rate, case.geometry, key=0, penalty=penalty, order="all", averaging=False
    )

    def step(_, carry):
        x, state = carry
        updates, state = optimizer.update(np.float32(curvature) * (x - target), state, x)
        return x + updates, state

    # On a set that is not convex, only a start near the minimiser is sure to reach it.
    near = (lambda u: case.mirror.value(u) + cp.sum(u)) if case.convex else None
    start, _ = case.minimize(near or (lambda u: cp.sum_squares(u - target)))
    run = jax.jit(lambda x: jax.lax.fori_loop(0, 3000, step, (x, optimizer.init(x)))[0])
    best, _ = case.minimize(lambda u: dot(curvature, cp.square(u - target)) / 2 + expression(u))
    np.testing.assert_allclose(run(np.float32(start)), best, atol=2e-3)


def test_the_inputs_that_scale_by_adam_before_a_prox_gets_wrong():
    def loss(params):
        lasso = ((params["lasso"] - jnp.array([3, 0.3, 0.05])) ** 2).sum() / 2
        return lasso + jnp.array([1.0, 2, 3]) @ (params["simplex"] + params["entropy"])

    lasso = sbmd.Whole(Euclidean(), penalty=L1(0.5))
    layout = {"lasso": lasso, "simplex": Simplex(), "entropy": Entropy()}
    params = dict.fromkeys(layout, jnp.full(3, 1 / 3))
    found, _ = minimise(sbmd.block_adam(0.05, layout, key=0), params, loss, 3000)
    corner = np.array([1, 0, 0])
    assert_close(found, {"lasso": 2.5 * corner, "simplex": corner, "entropy": corner}, 1e-4)


@pytest.mark.quick_cases("0.1")
@pytest.mark.parametrize("decay", [None, 0.1])
def test_without_a_set_or_a_penalty_it_is_adamw(decay):
    params = {"a": jnp.full((2, 3), 3.0 if decay else 100.0), "b": (jnp.zeros(2), jnp.ones(()))}
    layout = {"a": sbmd.Slices(Euclidean()), "b": sbmd.Whole(Euclidean())}
    rate, grads = optax.linear_schedule(1e-2, 1e-3, 50), noise_like(params, 50)
    ours = descend(sbmd.block_adam(rate, layout, order="all", weight_decay=decay), params, grads)
    theirs = descend(optax.adamw(rate, weight_decay=decay or 0.0), params, grads)
    assert_close(ours[2], theirs[2], 1e-8)
    assert_close((ours[1].mu, ours[1].nu), (theirs[1][0].mu, theirs[1][0].nu), 1e-7)


def test_a_penalty_moves_entries_that_have_no_gradient_by_the_rate():
    own = Prox(lambda x, scale: x / (1 + scale), strength=0.01)
    kinds = [Ridge(0.01), L1(0.01), GroupL2(0.01), own]
    layout = [sbmd.Whole(Euclidean(), penalty=penalty) for penalty in kinds]
    layout.append(sbmd.Whole(Simplex(2.0), penalty=L1(5.0)))  # constant, so it slows nothing
    grads = np.float32([[1, 0], [1, 0], [0, 0], [0, 0], [1e-3, -1e-3]])[:, None]
    optimizer = sbmd.block_adam(1e-3, layout, order="all", averaging=False)
    found, _, _ = descend(optimizer, [jnp.ones(2)] * 5, list(grads))
    assert_close(np.array(found[:4]), 0.999, 2e-5)
    assert_close(found[4], np.array([0.999, 1.001]))


@pytest.mark.parametrize("hold", [1, 50])
def test_gradients_whose_squares_overflow_give_the_steps_of_small_ones(hold):
    """With these decays, the last step's second moment is back below the largest float."""
    optimizer = sbmd.block_adam(
        0.1, [Euclidean(), Ball(0.2)], order="cyclic", hold=hold, b1=0.1, b2=0.1, averaging=False
    )
    sizes = np.float32(np.tile([1e3] * 5 + [1e-9] * 45, 2))[:, None]
    grads = [sizes * noise for noise in noise_like([np.zeros(3, np.float32)] * 2, 100)]
    small, large = (
        descend(optimizer, [jnp.zeros(3)] * 2, [np.float32(scale) * grad for grad in grads])
        for scale in (2.0**30, 2.0**70)
    )
    assert_close(large[2], small[2])
    assert min(nu.min() for nu in large[1].nu) > 0


def test_hold_says_that_the_default_average_spends_the_memory_that_it_saves():
    with pytest.warns(UserWarning, match="twice Adam's. Pass averaging=False"):
        sbmd.block_adam(0.1, Euclidean(), key=0, hold=50)


UPPER = np.array([[0.2], [0.3]])
LAYOUT = {
    "groups": sbmd.Groups([Box(-0.2, 0.2), Simplex()], [[0, 3], [1, 2, 4]]),
    "layer": sbmd.Whole(Euclidean(), penalty=L1(np.linspace(0, 1, 6))),
    "rows": sbmd.Slices(Box(-1.0, UPPER)),
    "shrunk": sbmd.Whole(Euclidean(), penalty=GroupL2(0.5)),
    "stacked": sbmd.Slices(Box(-0.3, 0.4), axis=-1, joint=True),
    "tied": sbmd.Slices(Simplex(), joint=True),
}
START = {
    "groups": np.array([0, 0.5, 0.25, 0, 0.25]),
    "layer": (np.zeros((2, 2)), np.zeros(2)),
    "rows": np.zeros((2, 3)),
    "shrunk": (np.ones(3), np.ones(1)),
    "stacked": (np.zeros(2), np.zeros((2, 2))),
    "tied": (np.full((3, 2), 0.25), np.full(3, 0.5)),
}


def on_simplex(x):
    levels = (np.sort(x)[::-1].cumsum() - 1) / np.arange(1, x.size + 1)
    return np.maximum(x - levels.max(), 0)


#: Each block's entries in the flat vector, whether it has a step for each, and its prox.
BLOCKS = [
    ([0, 3], True, lambda x, step: x.clip(-0.2, 0.2)),
    ([1, 2, 4], False, lambda x, step: on_simplex(x)),
    (
        range(5, 11),
        True,
        lambda x, step: x - x.clip(*np.outer([-1, 1], step * np.linspace(0, 1, 6))),
    ),
    (range(11, 14), True, lambda x, step: x.clip(-1, 0.2)),
    (range(14, 17), True, lambda x, step: x.clip(-1, 0.3)),
    (range(17, 21), False, lambda x, step: x * max(0, 1 - 0.5 * step / np.linalg.norm(x))),
    *(([21 + n, 23 + n, 25 + n], True, lambda x, step: x.clip(-0.3, 0.4)) for n in range(2)),
    *(([27 + 2 * n, 28 + 2 * n, 33 + n], False, lambda x, step: on_simplex(x)) for n in range(3)),
]
#: The slopes of the penalties, for each entry.
SLOPES = {2: lambda x: np.linspace(0, 1, 6) * (x != 0), 5: lambda x: 0.5 / 4**0.5}


SEVERAL = {"blocks_per_step": 3, "always": [3, 5, 9]}
CHOICES = {
    "one": {},
    "held": {"hold": 4},
    "several with a traced hold": SEVERAL | {"hold": 4},
    "chosen": {},
    "chosen and held": SEVERAL | {"hold": 4},
}


@pytest.mark.quick_cases("held")
@pytest.mark.parametrize("name", CHOICES)
def test_mixed_blocks_follow_numpy(name, x64):
    settings = {"b1": 0.8, "b2": 0.9, "eps": 0.01, "weight_decay": 0.3, "averaging": False}
    hold, always = CHOICES[name].get("hold", 1), CHOICES[name].get("always", [])
    grads, chosen = noise_like(START, 200), np.random.default_rng(0).integers(-1, 11, (200, 3))

    @jax.jit
    def run(x, traced):
        options = CHOICES[name] | ({"hold": traced} if "traced" in name else {})
        optimizer = sbmd.block_adam(0.1, LAYOUT, key=1, **options, **settings)

        def step(carry, inputs):
            (x, state), (grad, active) = carry, inputs
            active = active if "chosen" in name else None
            updates, after = optimizer.update(grad, state, x, active_blocks=active)
            return (optax.apply_updates(x, updates), after), sbmd.next_block(state).ravel()

        return jax.lax.scan(step, (x, optimizer.init(x)), (grads, chosen))

    (found, _), drawn = run(START, hold)
    drawn = np.repeat((chosen if "chosen" in name else np.array(drawn))[::hold], hold, axis=0)
    assert set(drawn.ravel()) >= set(range(11))

    x = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(START)])
    rows = np.hstack([leaf.reshape(200, -1) for leaf in jax.tree.leaves(grads)])
    moments = [(0, 0, 0)] * 11
    for count, (listed, row) in enumerate(zip(drawn.tolist(), rows, strict=True)):
        for block in {*listed, *always} - {-1}:
            where, entrywise, prox = BLOCKS[block]
            fresh = hold > 1 and count % hold == 0 and block not in always
            m, v, visits = (0, 0, 0) if fresh else moments[block]
            m, v, visits = 0.8 * m + 0.2 * row[where], 0.9 * v + 0.1 * row[where] ** 2, visits + 1
            moments[block] = m, v, visits
            root = np.sqrt((v if entrywise else v.mean()) / (1 - 0.9**visits))
            size = 0.1 / (np.maximum(root, SLOPES.get(block, lambda x: 0)(x[where])) + 0.01)
            x[where] = prox(0.97 * x[where] - size * m / (1 - 0.8**visits), size)
    assert_close(np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(found)]), x, 1e-12)


@pytest.mark.parametrize("order", ["random", "shuffled"])
def test_held_blocks_come_in_the_order_of_single_steps(order):
    def drawn(hold):
        rows = sbmd.Slices(Euclidean())
        optimizer = sbmd.block_mirror_descent(1.0, rows, key=0, order=order, hold=hold)
        return descend(optimizer, jnp.zeros(5), jnp.ones((10 * hold, 5)))[2].argmin(axis=1)

    np.testing.assert_array_equal(drawn(3), np.repeat(drawn(1), 3))


def test_held_moments_take_twice_the_largest_block():
    shapes = [[(90, 7)], [(30, 20), (20,)], [(20, 40), (40,)], [(3, 5), (600,), (9,)]]
    params = [[jax.ShapeDtypeStruct(shape, "float32") for shape in layer] for layer in shapes]
    layout = [sbmd.Whole(Ball(1e3))] * 4
    state = sbmd.block_adam(0.1, layout, key=0, hold=5, averaging=False).init(params)
    assert num_bytes(state) == 4 * (2 * 840 + 4)  # with the count, the key and the block


@pytest.mark.parametrize("flatten", [False, True])
def test_a_pool_returns_what_it_was_given(flatten):
    rng, dtypes = np.random.default_rng(0), [np.dtype("float32"), np.dtype("float16")]

    def kind():
        return Kind(tuple(rng.integers(4, size=rng.integers(3)).tolist()), dtypes[rng.integers(2)])

    members = tuple(tuple(kind() for _ in range(rng.integers(1, 5))) for _ in range(12))
    pool = pool_for(members, flatten)
    arrays = [[rng.normal(size=k.shape).astype(k.dtype) for k in kinds] for kinds in members]
    back = jax.jit(
        lambda arrays: [pool.unpack(pool.pack({n: own}), n) for n, own in enumerate(arrays)]
    )
    assert_close(back(arrays), arrays, 0)
