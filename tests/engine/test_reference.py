"""Every way to run a method, against the plain scan, on seeded combinations of one table."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.geometry import Ball, Box, Entropy, Simplex
from tests import reference
from tests.kernel.rules import Momentum
from tests.problems import bowl

pytestmark = pytest.mark.usefixtures("optimized", "x64")
KEY = jax.random.key(11)


def tree_problem(x, layout):
    def loss(x, noise):
        return sum(((leaf - 0.2 - noise) ** 2).sum() for leaf in jax.tree.leaves(x)) / 2

    return sbmd.Problem(
        sbmd.Blocks.from_tree(x, layout),
        loss=loss,
        sample=jax.random.normal,
        objective=lambda x: loss(x, 0.0),
        optimum=0.0,
        constants=sbmd.Constants(L=1.0, mu=1.0, sigma=1.0),
    )


def lasso(**options):
    X = np.random.default_rng(0).normal(size=(12, 6))
    return sbmd.models.with_optimum(sbmd.models.lasso(X, X[:, 0], l1=0.1, **options), 0.0)


LAYOUTS = {
    "boxes": lambda: bowl(7),
    "simplices": lambda: bowl(3, 4, Simplex(), center=np.arange(4) / 5),
    "cache": lambda: lasso(block_size=2),
    "rows": lambda: lasso(block_size=2, sampled=True),
    "mixed": lambda: tree_problem(
        {"a": jnp.zeros((5, 2)), "b": jnp.full((2, 3), 1 / 3), "c": jnp.zeros(3)},
        {"a": sbmd.Slices(Box(-1.0, 1.0)), "b": sbmd.Slices(Entropy()), "c": Ball(1.0)},
    ),
    "many leaves": lambda: tree_problem([jnp.zeros(1 + n % 3) for n in range(16)], Box(-1.0, 1.0)),
}
METHODS = {
    "nonsmooth": lambda p, s, **o: sbmd.nonsmooth(p, stepsize=s, **o),
    "composite": lambda p, s, **o: sbmd.composite(p, stepsize=lambda k: s / (1 + k) ** 0.5, **o),
    "nonconvex": lambda p, s, **o: sbmd.nonconvex(p, stepsize=s, **o),
    "clipped": lambda p, s, **o: sbmd.clipped(p, stepsize=s, limit=1.0, **o),
    "variance reduced": lambda p, s, **o: sbmd.variance_reduced(p, stepsize=s, period=270, **o),
    "own rule": lambda p, s, **o: sbmd.from_rule(Momentum(s), p, **o),
    "optax": lambda p, s, batch_size=None, **o: sbmd.from_optax(
        optax.sgd(s, 0.5), p, averaging=True, batch_size=batch_size
    ),
}
OPTIONS = [
    {},
    {"order": "cyclic"},
    {"order": "shuffled"},
    {"batch_size": 3},
    {"batch_size": [1, 2]},
]
STEPSIZES, SEEDS = [0.01, 0.02], 17


def study(make, steps, **options):
    result = sbmd.study(make(STEPSIZES[0]), KEY, SEEDS, [steps, 3], **options)
    if result.traces:
        assert_allclose(result.traces["error"][:, -1], result.errors[:, 0], rtol=1e-9)
    return result.errors[:, 0]


def run(make, steps, **options):
    method = make(STEPSIZES[0])
    runs = (sbmd.run(method, jax.random.fold_in(KEY, n), steps, **options) for n in range(2))
    return [method.error(result.state) for result in runs]


def traced_run(make, steps):
    method = make(STEPSIZES[0])
    error = jax.jit(
        lambda n: method.error(sbmd.run(method, jax.random.fold_in(KEY, n), steps).state)
    )
    return [error(0), error(1)]


def compare(make, steps):
    methods = {"other": make(STEPSIZES[1]), "this": make(STEPSIZES[0])}
    return sbmd.compare(methods, KEY, SEEDS, steps).studies["this"].errors[:, 0]


def sweep(make, steps, **options):
    return sbmd.sweep(make, {"s": STEPSIZES[::-1]}, KEY, SEEDS, steps, **options).errors[1, :, 0]


PATHS = {
    "run": run,
    "run with a trace": lambda make, steps: run(make, steps, trace_at=5),
    "run under jit": traced_run,
    "study": study,
    "study with traces": lambda make, steps: study(make, steps, trace_at=4),
    "study in turn": lambda make, steps: study(make, steps, vectorize=False, trace_at=4),
    "study side by side": lambda make, steps: study(make, steps, vectorize=True),
    "compare": compare,
    "sweep": sweep,
    "sweep in turn": lambda make, steps: sweep(make, steps, vectorize=False),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.quick_cases("study-0")
def test_a_path_computes_the_plain_scan(path, seed):
    """In float64, so that a wrong key, count or upkeep cannot hide in rounding."""
    rng = np.random.default_rng([seed, list(PATHS).index(path)])
    layout, name, options = (rng.choice(list(table)) for table in (LAYOUTS, METHODS, OPTIONS))
    problem, steps = LAYOUTS[layout](), int(rng.choice([37, 600, 1100]))

    def make(s):
        return METHODS[name](problem, s, **options)

    errors = PATHS[path](make, steps)
    expected = reference.final_errors(make(STEPSIZES[0]), KEY, len(errors), steps)
    assert_allclose(errors, expected, rtol=1e-8, atol=1e-13, err_msg=f"{name}, {layout}, {options}")
