"""Any pytree, cut in any way, against a flat NumPy vector with index lists."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax import Blocks, Groups, Slices, Whole
from sbmd_jax.geometry import Ball, Box, Entropy, Euclidean, Simplex
from sbmd_jax.penalties import L1, GroupL2
from tests.methods import eager
from tests.problems import updates

SHAPES = {"a": (2, 3), "b": (3, 2), "c": {"u": (2,), "v": ()}, "d": (5,), "e": (5,), "f": (2, 2)}
LAYOUT = {
    "a": Slices([Entropy(), Simplex()]),
    "b": Slices(Box(-0.3, 0.3), axis=1, penalty=[L1(0.2), L1(0.4)]),
    "c": Whole(Ball(0.5), penalty=GroupL2(0.1)),
    "d": Groups([Ball(0.2), Euclidean(), Ball(0.4)], [[4, 0], [2], [1, 3]]),
    "e": Slices(Euclidean(), size=2),
    "f": Box(-0.1, 0.1),
}
FREE = eager.box([np.inf])
#: Each block's entries in the flattened parameters, and its prox.
EXPECTED = [
    ([0, 1, 2], eager.entropy),
    ([3, 4, 5], eager.simplex),
    ([6, 8, 10], eager.box([0.3], 0.2)),
    ([7, 9, 11], eager.box([0.3], 0.4)),
    ([12, 13, 14], eager.ball(0.5, 0.1)),
    ([19, 15], eager.ball(0.2)),
    ([17], FREE),
    ([16, 18], eager.ball(0.4)),
    ([20, 21], FREE),
    ([22, 23], FREE),
    ([24], FREE),
    ([25, 26, 27, 28], eager.box([0.1])),
]
RANDOM = np.random.default_rng(1)
MATRIX = RANDOM.normal(size=(12, 29)) / 3
TARGETS, ORDER = RANDOM.normal(size=(150, 12)), RANDOM.integers(len(EXPECTED), size=150)


def mixed_blocks():
    params = jax.tree.map(jnp.zeros, SHAPES, is_leaf=lambda node: isinstance(node, tuple))
    return Blocks.from_tree(params, LAYOUT)


def loss(x, target):
    return ((MATRIX @ ravel_pytree(x)[0] - target) ** 2).sum() / 2


class Cached(sbmd.Oracle):
    """Keeps `MATRIX @ x`. Each block's columns are padded to the longest block."""

    columns: jax.Array

    def refresh(self, x):
        return MATRIX @ ravel_pytree(x)[0]

    def update(self, cache, block, change):
        return cache + self.columns[block.index, :, : change.size] @ change.ravel()

    def block_grad(self, x, block, batch, cache):
        grad = (cache - batch) @ self.columns[block.index]
        return grad[: block.value.size].reshape(block.value.shape)


def oracles():
    columns = [np.pad(MATRIX[:, where], ((0, 0), (0, 4 - len(where)))) for where, _ in EXPECTED]
    return {"loss": loss, "grad": jax.grad(loss), "oracle": Cached(np.stack(columns))}


@pytest.mark.quick_cases("loss")
@pytest.mark.parametrize("kind", ["loss", "grad", "oracle"])
def test_mixed_blocks_follow_numpy(x64, kind):
    problem = sbmd.Problem(mixed_blocks(), **{kind: oracles()[kind]})
    method = sbmd.composite(problem, stepsize=0.1)
    path = [np.concatenate([np.full(6, 1 / 3), np.zeros(23)])]
    for i, target in zip(ORDER, TARGETS, strict=True):
        x, (where, prox) = path[-1].copy(), EXPECTED[i]
        x[where] = prox(0, x[where], (MATRIX.T @ (MATRIX @ x - target))[where], 0.1)
        path.append(x)

    state, _ = updates(method, method.init(0, 150), ORDER, TARGETS)
    iterate, output = jax.jit(lambda: (method.iterate(state), method.output(state)))()
    assert jax.tree.map(jnp.shape, output) == SHAPES
    assert_allclose(ravel_pytree(iterate)[0], path[-1], rtol=0, atol=1e-10)
    assert_allclose(ravel_pytree(output)[0], np.mean(path[1:], axis=0), rtol=0, atol=1e-10)


def test_mixed_blocks_with_a_cache_give_the_same_run_under_vmap(x64):
    problem = sbmd.Problem(
        mixed_blocks(), oracle=oracles()["oracle"], sample=lambda key: jax.random.normal(key, (12,))
    )
    method, keys = sbmd.composite(problem, stepsize=0.1), jax.random.split(jax.random.key(0), 3)
    together = jax.jit(jax.vmap(lambda key: ravel_pytree(sbmd.run(method, key, 1040).x)[0]))(keys)
    for key, expected in zip(keys, together, strict=True):
        assert_allclose(ravel_pytree(sbmd.run(method, key, 1040).x)[0], expected, atol=1e-10)


def test_a_drifting_cache_is_refreshed():
    class Drifting(sbmd.Oracle):
        def refresh(self, x):
            return x.sum()

        def update(self, cache, block, change):
            return cache + change.sum() + 1e-6

        def block_grad(self, x, block, batch, cache):
            return jnp.full(1, cache - 1)

    method = sbmd.composite(
        sbmd.Problem(Blocks(Euclidean(), 2, 1), oracle=Drifting()), stepsize=0.3
    )
    # Without a refresh the sum would end 0.1 short of its target.
    by_run = sbmd.run(method, 0, 100_000).state
    by_hand = updates(method, method.init(0, 1), jnp.arange(100_000) % 2, None)[0]
    for state in (by_run, by_hand):
        assert abs(method.iterate(state).sum() - 1) < 2e-3


def test_each_part_may_have_its_own_gradient_function():
    params = {"bias": jnp.zeros(3), "rows": jnp.zeros((2, 4))}
    blocks = Blocks.from_tree(params, {"bias": Euclidean(), "rows": Slices(Euclidean())})
    functions = {
        "bias": lambda x, i, batch: x["bias"] - 5,
        "rows": lambda x, i, batch: x["rows"][i] - i - 1,
    }
    method = sbmd.nonsmooth(sbmd.Problem(blocks, block_grad=functions), stepsize=1.0)
    x = method.iterate(sbmd.run(method, 0, 100).state)
    assert x["bias"].tolist() == [5] * 3
    assert x["rows"].tolist() == [[1] * 4, [2] * 4]


@pytest.mark.parametrize("options", [{"size": 2}, {"axis": (1, 0)}])
def test_joint_slices_are_the_rows_of_the_leaves_side_by_side(options):
    params = {"b": np.zeros((4, 2), np.float32), "w": np.zeros((4, 2, 3), np.float32)}
    count = 2 if "size" in options else 8
    target = np.random.default_rng(0).normal(size=(count, 32 // count))
    balls = Ball(np.linspace(0.5, 1, count))

    def rows(x):
        leaves = [leaf.swapaxes(0, 1) if "axis" in options else leaf for leaf in x.values()]
        return jnp.hstack([leaf.reshape(count, -1) for leaf in leaves])

    def output(blocks, flat):
        problem = sbmd.Problem(blocks, loss=lambda x, _: ((flat(x) - target) ** 2).sum())
        return flat(sbmd.run(sbmd.nonsmooth(problem, stepsize=0.2), 0, 40).x)

    joint = Blocks.from_tree(params, Slices(balls, joint=True, **options))
    plain = Blocks(balls, *target.shape)
    assert_allclose(*jax.jit(lambda: (output(joint, rows), output(plain, jnp.asarray)))(), 1e-5)


def test_leaves_with_one_name_share_a_block():
    shared = Whole(Simplex(), name="shared")
    params = [jnp.zeros(1), jnp.zeros(2), jnp.zeros(3)]
    blocks = Blocks.from_tree(params, [shared, Simplex(), shared])
    assert blocks.num_blocks == 2
    assert_allclose(np.concatenate(blocks.start()), [0.25, 0.5, 0.5, 0.25, 0.25, 0.25])


@pytest.mark.parametrize("dtypes", [("bfloat16", "float32"), ("float32", "float64")])
@pytest.mark.filterwarnings("ignore:.*may stall")
def test_each_leaf_keeps_its_dtype_under_strict_promotion(x64, dtypes):
    params = [jnp.zeros((2, 2), dtype) for dtype in dtypes]
    problem = sbmd.Problem(
        Blocks.from_tree(params, Slices(Box(-1.0, 1.0))),
        grad=lambda x, batch: [leaf - 0.5 for leaf in x],
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        x = sbmd.run(sbmd.composite(problem, stepsize=0.5), 0, 20_000).x
    assert tuple(leaf.dtype.name for leaf in x) == dtypes
    assert_allclose(np.concatenate([np.asarray(leaf, float) for leaf in x]), 0.5, atol=4e-3)


def test_feasibility_allows_for_the_rounding_of_the_dtype():
    blocks, third = Blocks(Simplex(), 1, 3), jnp.full((1, 3), 1 / 3, jnp.bfloat16)
    assert blocks.contains(third)
    assert not blocks.contains(third.astype(jnp.float32))


def test_the_value_includes_every_penalty():
    layout = [Slices(Euclidean()), Whole(Euclidean(), penalty=GroupL2(2.0))]
    x = [jnp.array([[1.0], [-2.0]]), jnp.array([3.0, 4.0])]
    problem = sbmd.Problem(Blocks.from_tree(x, layout), loss=lambda x, _: x[1][0], penalty=L1(0.5))
    assert problem.value(x) == 3 + 0.5 * 3 + 2 * 5


VECTOR = jnp.zeros(4)
BAD = [
    (lambda: Blocks(Euclidean(), 0, 2), "num_blocks must be at least 1"),
    (lambda: Blocks(Euclidean(), 2, 1.5), "block_size must be a whole number"),
    (lambda: Blocks(Euclidean, 2, 2), "geometry must be an instance"),
    (lambda: Blocks([Euclidean()], 2, 2), "geometry lists 1 entries for 2 blocks"),
    (lambda: Blocks(Box(np.zeros(3), 1.0), 2, 2), r"Box lower has shape \(3,\)"),
    (lambda: Blocks.from_tree({}, Euclidean()), "no arrays"),
    (lambda: Blocks.from_tree({"n": jnp.arange(2)}, Euclidean()), r"params\['n'\].*floating"),
    (lambda: Blocks.from_tree({"a": VECTOR}, {"b": Euclidean()}), "layout must be a prefix"),
    (lambda: Blocks.from_tree(VECTOR, Slices(Euclidean(), axis=1)), "axis 1 does not exist"),
    (lambda: Blocks.from_tree(VECTOR, Groups(Euclidean(), [[0, 1], [1, 2, 3]])), "1 occurs 2"),
    (lambda: Blocks.from_tree(VECTOR, Groups(Euclidean(), [[0, 1], [2]])), "3 occurs 0"),
    (lambda: Blocks.from_tree(VECTOR, Groups(Euclidean(), [[0, 1], [2, 4]])), r"lie in 0\.\.3"),
    (lambda: Blocks.from_tree(jnp.eye(2), Slices(Euclidean(), axis=(0, -2))), "different axes"),
    (lambda: Blocks.from_tree(jnp.eye(2), Slices(Euclidean(), axis=(0, 1), size=1)), "one axis"),
    (
        lambda: Blocks.from_tree([jnp.ones(2)] * 2, Euclidean()).with_penalty(L1((0.5, 0.2))),
        "one entry for each of the 2 leaves",
    ),
    (lambda: Blocks.from_tree(jnp.zeros(0), Euclidean()), "at least one entry"),
    (lambda: Blocks.from_tree([VECTOR, VECTOR[:3]], Slices(Ball(), joint=True)), "of one length"),
    (
        lambda: Blocks.from_tree([VECTOR] * 2, Slices(Ball(), size=3, joint=True)),
        "size that divides",
    ),
]


@pytest.mark.quick
@pytest.mark.parametrize(("build", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_blocks_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
