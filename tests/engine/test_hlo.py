"""A step costs O(block): nothing the size of the vector is copied or computed inside a loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import sparse

import sbmd_jax as sbmd
from sbmd_jax import geometry, penalties
from sbmd_jax._base.xla import Hinted, as_fused_loop
from sbmd_jax.engine.adapter import stepper_of
from sbmd_jax.engine.loop import Segment
from sbmd_jax.engine.run import _segment
from tests import compiling
from tests.engine.hlo import loops_in_hinted_kernels, whole_vector_work
from tests.kernel.rules import Nesterov
from tests.problems import VARIANTS, bowl

B, KEY = 20_011, jax.random.key(0)
GEOMETRIES = {
    "Euclidean": geometry.Euclidean(),
    "Box": geometry.Box(-1.0, 1.0),
    "Ball": geometry.Ball(),
    "Simplex": geometry.Simplex(),
    "Entropy": geometry.Entropy(),
    "Entropy with a floor": geometry.Entropy(floor=0.01),
    "NonNegative": geometry.NonNegative(),
    "L1Ball": geometry.L1Ball(),
    "HalfSpace": geometry.HalfSpace(np.ones(4), 1.0),
    "Affine": geometry.Affine(np.ones((1, 4)), np.ones(1)),
    "BoxSection": geometry.BoxSection(0.0, 0.5),
    "UnnormalizedEntropy": geometry.UnnormalizedEntropy(),
    "PNorm": geometry.PNorm(1.5),
    "Diagonal": geometry.Diagonal(np.arange(1.0, 5.0)),
    "Projection": geometry.Projection(jax.nn.relu),
    "PSD": geometry.PSD(),
    "Spectrahedron": geometry.Spectrahedron(),
}
NO_Q = ("Entropy", "UnnormalizedEntropy", "PNorm", "Spectrahedron")


def in_own_scan(method):
    def scan(method, state, keys):
        def step(state, key):
            return method.step(state, key, method.sample(key)), None

        return lax.scan(step, state, keys)[0]

    keys = jax.eval_shape(lambda: jax.random.split(KEY, 10))
    return whole_vector_work(jax.jit(scan).lower(method, first_state(method), keys), B)


def in_run(method):
    arguments = (stepper_of(method), first_state(method), KEY, Segment(0, 10))
    try:
        lowered = _segment.fused.lower(*arguments)
    except sbmd._base.xla.UnfusableError:
        lowered = _segment.plain.lower(*arguments)
    return whole_vector_work(lowered, B)


def first_state(method):
    return jax.eval_shape(lambda method: method.init(KEY, 10), method)


@pytest.mark.quick
def test_the_check_catches_the_obvious_code():
    def step(carry, i):
        x, total = carry
        return (x.at[i].add(-jnp.sign(x[i])), total.at[i].add(x[i])), None

    x = jnp.zeros((B, 4))
    lowered = jax.jit(lambda x, blocks: lax.scan(step, (x, x), blocks)).lower(x, jnp.arange(10))
    assert any("copy" in line for line in whole_vector_work(lowered, B))


def test_the_check_catches_a_full_gradient():
    problem = bowl(B, 4, block_grad=None, loss=lambda x, batch: jnp.sort(x, axis=0)[0] @ batch)
    assert in_own_scan(sbmd.nonsmooth(problem, stepsize=0.1))


@pytest.mark.quick_cases("Simplex")
@pytest.mark.parametrize("name", GEOMETRIES)
def test_each_geometry(name):
    size = (2, 2) if name in ("PSD", "Spectrahedron") else 4
    problem = bowl(B, size, GEOMETRIES[name])
    methods = [v(problem) for v in VARIANTS if name not in NO_Q or "strongly" not in v.__name__]
    # The variants share the kernel's step, so on all sets but the box they take turns.
    turn = list(GEOMETRIES).index(name)
    for method in methods if name == "Box" else [methods[(turn + 2) % len(methods)]]:
        assert in_own_scan(method) == [], method
    assert in_run(methods[turn % len(methods)]) == []


OPTIONS = {
    "probabilities": lambda p: sbmd.nonsmooth(p, probabilities=np.arange(1, B + 1) / B / 10_006),
    "adagrad": lambda p: sbmd.nonsmooth(p, rule="adagrad", order="shuffled"),
    "geometric weights": lambda p: sbmd.strongly_convex(p, stepsize=0.1),
    "packed sums": lambda _: sbmd.nonsmooth(bowl(2**20, 4)),
    "mini-batches": lambda p: sbmd.nonconvex(p, batch_size=3),
    "a rule with its own state": lambda p: sbmd.from_rule(Nesterov(0.1, 0.5), p),
    "accelerated": sbmd.accelerated,
    "a step for each block": lambda _: sbmd.composite(
        bowl(
            B,
            4,
            constants=sbmd.Constants(L=np.linspace(1, 2, B), sigma=1.0),
            penalty=penalties.Ridge(np.linspace(1, 2, B)),
        ),
        rule="per_block",
    ),
}


@pytest.mark.parametrize("name", OPTIONS)
def test_options(name):
    method = OPTIONS[name](bowl(B, 4))
    assert in_own_scan(method) == []
    assert in_run(method) == []


def test_mixed_blocks():
    params = {
        "a": jnp.zeros((B, 4)),
        "b": jnp.zeros((3, B)),
        "c": jnp.zeros(5),
        "d": jnp.zeros(5 * B),
    }
    order = np.random.default_rng(0).permutation(5 * B).reshape(B, 5)
    layout = {
        "a": sbmd.Slices(geometry.Box(-1.0, 1.0), penalty=penalties.L1(0.1)),
        "b": sbmd.Slices(geometry.Entropy(), axis=1),
        "c": geometry.Ball(),
        "d": sbmd.Groups(geometry.Euclidean(), [*order[:, :2], *order[:, 2:]]),
    }

    class Shrink(sbmd.Oracle):
        def block_grad(self, x, block, batch, cache):
            return block.value + batch * x["a"][block.index % B, 0] + x["c"][0]

    blocks = sbmd.Blocks.from_tree(params, layout)
    problem = sbmd.Problem(blocks, oracle=Shrink(), sample=jax.random.normal)
    method = sbmd.composite(problem, stepsize=0.1)
    assert in_own_scan(method) == []
    assert in_run(method) == []


def test_the_program_does_not_grow_with_the_number_of_like_blocks():
    def lines(num_blocks):
        method = sbmd.nonsmooth(bowl(num_blocks, 4))
        lowered = _segment.fused.lower(stepper_of(method), first_state(method), KEY, Segment(0, 10))
        return lowered.as_text().count("\n")

    assert lines(1_000_000) == lines(100)


def test_gradients_at_combinations_stay_one_kernel_without_whole_vector_work():
    X = sparse.eye_array(B, format="csc")
    for method in (
        sbmd.accelerated(bowl(B, 4)),
        sbmd.accelerated(sbmd.models.lasso(X, np.ones(B), l1=0.1, intercept=False)),
        sbmd.variance_reduced(bowl(B, 4), stepsize=0.1, period=B),
    ):

        def leg(stepper, state, blocks, batch, fuse):
            def steps(state, blocks):
                return lax.scan(
                    lambda s, i: (stepper.propose(stepper.commit(s), i, batch), None), state, blocks
                )[0]

            return as_fused_loop(steps, state, blocks)

        inputs = stepper_of(method), first_state(method), jnp.arange(10), method.sample(KEY)
        with compiling.programs() as made:
            assert whole_vector_work(Hinted(leg).fused.lower(*inputs), B) == []
        assert loops_in_hinted_kernels(made[-1][1])
