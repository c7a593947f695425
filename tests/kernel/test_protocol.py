"""A user's rule on the kernel: against eager NumPy, under transformations, and when faulty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sbmd_jax as sbmd
from sbmd_jax.geometry import Box, Entropy, Euclidean
from sbmd_jax.penalties import L1
from tests.kernel.rules import Nesterov, Plain
from tests.methods import eager
from tests.problems import bowl, compilations, updates

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)


@pytest.mark.quick
def test_the_plain_rule_is_nonsmooth_to_the_bit():
    own = sbmd.run(sbmd.from_rule(Plain(0.05), bowl()), KEY, 2000)
    ours = sbmd.run(sbmd.nonsmooth(bowl(), stepsize=0.05), KEY, 2000)
    jax.tree.map(assert_array_equal, own, ours)


GROUPS = [[0, 7], [3], [1, 2, 6], [4, 5]]
A, TARGET = RANDOM.normal(size=(5, 8)) / 2, RANDOM.normal(size=5)
MASKS = np.array([np.isin(np.arange(8), group) for group in GROUPS])


class Residual(sbmd.Oracle):
    """Least squares on scattered groups, each padded to three columns."""

    columns: jax.Array

    def refresh(self, x):
        return A @ x - TARGET

    def update(self, cache, block, change):
        return cache + self.columns[block.index, :, : change.size] @ change

    def block_grad(self, x, block, batch, cache):
        return cache @ self.columns[block.index] + batch


class AffineResidual(Residual):
    affine = True


@pytest.mark.parametrize("oracle", ["loss", "grad", AffineResidual, Residual])
def test_gradients_at_a_combination_with_scattered_groups_and_caches(oracle, x64, recwarn):
    columns = jnp.stack([np.pad(A[:, g], ((0, 0), (0, 3 - len(g)))) for g in GROUPS])
    options = {
        "loss": {"loss": lambda x, z: ((A @ x - TARGET) ** 2).sum() / 2 + z * x.sum()},
        "grad": {"grad": lambda x, z: A.T @ (A @ x - TARGET) + z},
    }.get(oracle) or {"oracle": oracle(columns)}
    geometries = [Box(-0.3, 0.3), Euclidean(), Box(-0.3, 0.3), Euclidean()]
    blocks = sbmd.Blocks.from_tree(jnp.zeros(8), sbmd.Groups(geometries, GROUPS))
    problem = sbmd.Problem(blocks, sample=jax.random.normal, penalty=L1(0.1), **options)
    method = sbmd.from_rule(Nesterov(0.2, 0.5), problem)
    assert ("affine = True" in "".join(str(w.message) for w in recwarn)) == (oracle is Residual)

    order, noise = RANDOM.integers(4, size=300), RANDOM.normal(size=300)
    x, v, path, prox = np.zeros(8), np.zeros(8), [], eager.box([0.3, np.inf, 0.3, np.inf], l1=0.1)
    for i, z in zip(order, noise, strict=True):
        grad = A.T @ (A @ (x + 0.5 * v) - TARGET) + z
        moved = np.where(MASKS[i], prox(i, x, grad - 0.5 * v / 0.2, 0.2), x)
        x, v = moved, np.where(MASKS[i], moved - x, v)
        path.append(x)
    _, (iterates, outputs) = updates(method, method.init(0, 300), order, noise)
    assert_allclose(iterates, path, atol=1e-10)
    assert_allclose(outputs[-1], np.sum(path[:-1], axis=0) / 300, atol=1e-10)


def test_a_rule_sees_its_block_and_may_return_a_plain_array():
    class Mix(Plain):
        def init_block(self, x):
            return {"visits": 0, "index": 0, "chance": 0.0}

        def update(self, step, shared, block, own):
            point = block.prox(block.grad(), step.stepsize)
            own = {"visits": own["visits"] + 1, "index": block.index, "chance": block.probability}
            return (point.value + block.value) / 2, own

    problem = bowl(2, 2, Entropy(), sample=None, block_grad=lambda x, i, _: jnp.array([0.0, 1.0]))
    method = sbmd.from_rule(Mix(np.log(3)), problem, probabilities=[0.2, 0.8])
    state, (iterates, _) = updates(method, method.init(0, 3), jnp.array([1, 1, 0]), None)
    # Half way from 1/2 to 3/4, and then from the new point, whose logarithms are made anew.
    assert_allclose(iterates[-1, :, 0], [5 / 8, (5 / 8 + 5 / 6) / 2], rtol=1e-6)
    own = method.commit(state).records[0].memory
    assert (own["visits"].tolist(), own["index"].tolist()) == ([1, 2], [0, 1])
    assert_allclose(own["chance"], [0.2, 0.8])


def test_a_rule_works_under_jit_vmap_and_grad(x64):
    problem = bowl()

    def error(beta):
        return problem.error(sbmd.run(sbmd.from_rule(Nesterov(0.1, beta), problem), KEY, 30).x)

    errors, slopes = jax.jit(jax.vmap(jax.value_and_grad(error)))(jnp.array([0.3, 0.3 + 1e-6]))
    assert_allclose(errors[0], error(0.3), rtol=1e-9)
    assert_allclose(slopes[0], (errors[1] - errors[0]) / 1e-6, rtol=1e-3)


@pytest.mark.quick
def test_a_rule_compiles_once_and_every_tool_takes_it():
    def make(gamma, center):
        return sbmd.from_rule(Nesterov(gamma, 0.5), bowl(center=center))

    first = sbmd.study(make(0.1, 0.25), KEY, 4, 50)
    last = sbmd.run(make(0.1, 0.25), jax.random.fold_in(KEY, 3), 50)
    assert_allclose(first.errors[3, 0], bowl().error(last.x), rtol=1e-4)
    assert (first.name, first.bound_reason) == ("Nesterov", "The rule Nesterov has no bound.")
    methods = {"short": make(0.001, 0.5), "long": make(0.1, 0.5)}
    with compilations() as seen:
        comparison = sbmd.compare(methods, KEY, 4, 50)
        sbmd.run(methods["long"], KEY, 70)
    assert seen == [] and comparison.ratio("long").value < 0.5


class Descent(NamedTuple):
    """A pytree that is none of ours. Its integer is a shape."""

    problem: sbmd.Problem
    gamma: float
    size: int

    def init(self, key, num_steps):
        return jnp.zeros((3, self.size))

    def step(self, x, key, batch):
        return x - self.gamma * (x - 1)

    def output(self, x):
        return x


class Branching(Descent):
    def step(self, x, key, batch):
        return x + (1 if self.gamma > 0.5 else 2)


def test_any_pytree_compiles_once_unless_it_needs_plain_numbers():
    sbmd.run(Descent(bowl(), 0.1, 2), KEY, 3)
    other = Descent(bowl(center=0.5), 0.5, 2)
    with compilations() as seen:
        x = sbmd.run(other, KEY, 3).x
    assert seen == [] and (np.asarray(x) == 7 / 8).all()
    assert [sbmd.run(Branching(bowl(), g, 2), KEY, 3).x[0, 0] for g in (0.1, 0.9)] == [6, 3]


def test_a_changed_algorithm_inherits_no_bound():
    class Bounded(Plain):
        def bound(self, symbols, num_steps):
            return symbols.M2 * self.gamma / 2 + symbols.b * symbols.divergence() / (
                self.gamma * num_steps
            )

    class Renamed(Bounded):
        pass

    class Signed(Bounded):
        def update(self, step, shared, block, own):
            return block.prox(jnp.sign(block.grad()), step.stepsize), own

    theorem = sbmd.nonsmooth(bowl(), stepsize=0.1).bound(100)
    assert_allclose(sbmd.from_rule(Renamed(0.1), bowl()).bound(100), theorem)
    with pytest.raises(sbmd.NoBoundError, match="Signed has no bound"):
        sbmd.from_rule(Signed(0.1), bowl()).bound(100)


def faulty(**members):
    return lambda: type("Faulty", (Plain,), members)(0.1)


class Untraceable(Plain):
    kind: str


FAULTS = {
    "Empty must define schedule": type("Empty", (sbmd.Rule,), {}),
    r"write Plain\(\.\.\.\)": lambda: Plain,
    "subclass of Rule, got 0.1": lambda: 0.1,
    r"Untraceable.kind is 'a'.*static\(\)": lambda: Untraceable(0.1, "a"),
    r"Faulty.schedule must return \(Step": faulty(schedule=lambda _, s, k: sbmd.Step(0.1)),
    "one step size and one weight": faulty(schedule=lambda _, s, k: (sbmd.Step(jnp.ones(3)), s)),
    "shared state of the structure": faulty(schedule=lambda _, s, k: (sbmd.Step(0.1), k)),
    r"shared state that is float32\[\], but that of init is int32": faulty(
        init=lambda _, key, n: 0, schedule=lambda _, s, k: (sbmd.Step(0.1), s + 0.5)
    ),
    r"own state whose \['m'\] is float32\[2\], but that of init_block is float32\[\]": faulty(
        init_block=lambda _, x: {"m": 0.0},
        update=lambda _, step, s, block, own: (block.value, {"m": block.grad()}),
    ),
    r"Faulty.update must return \(block.prox": faulty(
        update=lambda _, step, s, block, own: block.prox(block.grad(), 0.1)
    ),
    r"a point that is float32\[\]": faulty(update=lambda _, t, s, b, own: (b.value.sum(), own)),
    "takes one step size": faulty(update=lambda _, t, s, b, own: (b.prox(0, b.value), own)),
    "needs a field 'u'": faulty(update=lambda _, t, s, b, own: (b.grad(u=1), own)),
    "defines refresh, so it needs a period": faulty(refresh=lambda _, s, x, grad, own: own),
    "does not define refresh": faulty(period=3),
    r"Faulty.output returned a value that is float32\[1\]": faulty(
        output=lambda _, s, x, own: x[:1]
    ),
    "Fields are traced too": faulty(
        schedule=lambda self, s, k: (sbmd.Step(1.0 if self.gamma else 2.0), s)
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_before_any_run(message):
    with pytest.raises((TypeError, ValueError), match=message):
        sbmd.from_rule(FAULTS[message](), bowl())


def test_a_step_or_a_weight_that_makes_no_sense_fails_the_status():
    class Given(Plain):
        weight: float

        def schedule(self, shared, k):
            return sbmd.Step(self.gamma, self.weight), shared

    pairs = [(0.1, 1.0), (-0.1, 1.0), (0.1, -1.0), (np.nan, 1.0), (0.1, np.inf)]
    statuses = [sbmd.run(sbmd.from_rule(Given(*pair), bowl()), KEY, 3).status for pair in pairs]
    assert [status.name for status in statuses] == ["ok", *["invalid_step"] * 4]


def test_a_rule_alone_is_no_method():
    with pytest.raises(TypeError, match="from_rule"):
        sbmd.run(Plain(0.1), KEY, 10)


def test_what_a_notebook_shows_is_short():
    problem = sbmd.models.lasso([[1.0], [1.0]], [1.0, 3.0], l1=0.5, intercept=False, sampled=True)
    method = sbmd.composite(problem)
    assert repr(problem) == (
        "<Problem: 1 entry in 1 block on Ball; 2 samples; a penalty; constants L, sigma>"
    )
    assert repr(method.init(0, 10)).startswith("<state after 0 steps: ok; ")
    assert dir(method) == [
        *("bound", "error", "init", "iterate", "name", "output", "passes_per_step", "plan"),
        *("problem", "rule", "sample", "status", "step", "tail_bound", "update"),
    ]


class FirstBlock(sbmd.Order):
    def choose(self, own, key, k, view):
        return 0, 1.0


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({}, ""),
        ({"order": "cyclic"}, ", order='cyclic'"),
        ({"order": "adaptive"}, ", order='adaptive'"),
        ({"order": "touched", "samples": "cyclic"}, ", order='touched', samples='cyclic'"),
        ({"order": FirstBlock()}, ", order=FirstBlock"),
        ({"blocks_per_step": 2, "batch_size": 3}, ", blocks_per_step=2, batch_size=3"),
        ({"order": "shuffled", "blocks_per_step": 2}, ", order='shuffled', blocks_per_step=2"),
        ({"batch_size": [1, 2, 4]}, ", batch_size=1 to 4"),
    ],
)
def test_a_method_shows_the_choices_that_are_not_the_defaults(options, shown):
    rows = sparse.csr_array(np.eye(3))
    problem = sbmd.models.svm(rows, [0, 1, 1], l2=0.1, intercept=False, block_size=1)
    method = sbmd.nonsmooth(problem, stepsize=0.1, **options)
    assert repr(method) == f"<nonsmooth method on 3 blocks{shown}>"


def test_an_estimate_keeps_what_a_model_knows_against_a_theorem():
    problem = sbmd.models.robust_regression([[1.0], [2.0]], [0.0, 1.0], scale=1.0)
    estimated = sbmd.with_estimated_constants(problem, 0, names="M", num_points=2)
    with pytest.raises(sbmd.NoBoundError, match="not convex"):
        sbmd.nonsmooth(estimated).bound(10)


def test_the_gradient_of_joint_slices_is_one_slice_of_each_leaf():
    x = {"b": jnp.zeros(3), "w": jnp.zeros((3, 2))}
    blocks = sbmd.Blocks.from_tree(x, sbmd.Slices(sbmd.geometry.Euclidean(), joint=True))

    def step(block_grad):
        method = sbmd.nonsmooth(sbmd.Problem(blocks, block_grad=block_grad), stepsize=1.0)
        return method.iterate(method.update(method.init(0, 1), 2))

    moved = step(lambda x, i, batch: {"b": x["b"][i] + 1, "w": x["w"][i] + 2})
    assert moved["b"].tolist() == [0, 0, -1] and moved["w"][2].tolist() == [-2, -2]
    with pytest.raises(ValueError, match="one block"):
        step(lambda x, i, batch: x)
