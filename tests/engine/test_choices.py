"""The methods that choose their blocks and samples, on the engine's paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sbmd_jax as sbmd
from tests import reference
from tests.engine.test_hlo import B, in_own_scan, in_run
from tests.kernel import coupled
from tests.kernel.rules import Armijo, ByLastMove, Extragradient, Plain, Polyak, ZerothOrder
from tests.problems import bowl

KEY = jax.random.key(3)


def rows(num_rows, width, block_size=1):
    X = sparse.random_array((num_rows, width), density=3 / width, format="csr", rng=0)
    options = {"l1": 0.01, "intercept": False, "sampled": True, "block_size": block_size}
    return sbmd.models.with_optimum(sbmd.models.lasso(X, np.ones(num_rows), **options), 0.0)


def dense_rows(num_rows):
    X = np.random.default_rng(0).normal(size=(num_rows, 3))
    problem = sbmd.models.logistic(X, X[:, 0] > X[::-1, 1], l2=0.1, sampled=True)
    return sbmd.models.with_optimum(problem, 0.0)


def chained(b):
    return bowl(b, 4, chain=sbmd.Chain(lambda key: jnp.zeros(4), lambda z, draw: z / 2 + draw))


def table(b):
    return sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Ball(), b, 2),
        oracle=sbmd.Gathered(lambda ids: ids, lambda rows, ids: ((rows.sum(0) - 1) ** 2).sum()),
        sample=lambda key: jax.random.randint(key, (3,), -1, b),
        error=lambda x: (x**2).sum(),
    )


#: Each takes a step size and the length of the problem's largest array.
METHODS = {
    "sets": lambda s, b: sbmd.from_rule(Plain(s), bowl(b, 4), blocks_per_step=3),
    "adaptive": lambda s, b: sbmd.from_rule(Plain(s), bowl(b, 4), order="adaptive"),
    "own order": lambda s, b: sbmd.from_rule(Plain(s), bowl(b, 4), order=ByLastMove()),
    "chain": lambda s, b: sbmd.from_rule(Plain(s), chained(b)),
    "shuffled saga": lambda s, b: sbmd.saga(dense_rows(b), stepsize=s, samples="shuffled"),
    "extragradient": lambda s, b: sbmd.from_rule(Extragradient(s), bowl(b, 4)),
    "polyak": lambda s, b: sbmd.from_rule(Polyak(s), rows(9, b)),
    "armijo": lambda s, b: sbmd.from_rule(Armijo(50 * s), rows(9, b)),
    "sparse row": lambda s, b: sbmd.from_rule(Plain(s), rows(9, b), order="touched"),
    "gathered": lambda s, b: sbmd.from_rule(Plain(s), table(b), order="touched"),
}
SMALL = {
    "saga on sets of two families": lambda s, b: sbmd.saga(
        coupled.mixed(), stepsize=s, blocks_per_step=2
    ),
    "own draws": lambda s, b: sbmd.from_rule(ZerothOrder(s), coupled.mixed(), order=ByLastMove()),
}
ON_XLA = {"gathered"}


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("name", METHODS)
def test_a_step_copies_nothing_large(name):
    method = METHODS[name](0.1, B)
    assert in_run(method) == []
    assert name not in ("sets", "own order", "sparse row") or in_own_scan(method) == []


@pytest.mark.quick_cases("sets")
@pytest.mark.parametrize("name", [*METHODS, *SMALL])
def test_a_study_computes_the_plain_scan(name):
    # From 49 entries on, the lanes write out a short loop in place of copying what it carries.
    method = (METHODS | SMALL)[name](0.05, 60 if name in ("sets", "adaptive") else 6)
    expected = reference.final_errors(method, KEY, 16, 400)
    result = sbmd.study(method, KEY, 16, 400)
    assert_allclose(result.errors[:, 0], expected, rtol=2e-4)
    if sbmd.study(sbmd.nonsmooth(bowl(2)), KEY, 16, 1).engine == "simd":  # This CPU has lanes.
        assert (result.engine == "xla") == (name in ON_XLA), result.engine_reason


@pytest.mark.parametrize("name", ["sparse row", "gathered", "saga on sets of two families"])
def test_a_sweep_under_vmap_computes_the_plain_scan(name):
    def make(s):
        return (METHODS | SMALL)[name](s, 6)

    errors = sbmd.sweep(make, {"s": [0.02, 0.05]}, KEY, 4, 40, vectorize=True).errors[1, :, 0]
    assert_allclose(errors, reference.final_errors(make(0.05), KEY, 4, 40), rtol=2e-4)
