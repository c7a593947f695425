"""Each bound is the published formula and holds over seeds, and each rate is met where tight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.geometry import Euclidean
from sbmd_jax.penalties import L1
from tests.problems import VARIANTS, bowl


def mean_errors(method, horizons, num_seeds=400):
    study = sbmd.study(method, jax.random.key(0), num_seeds, horizons)
    assert not study.num_failed.any()
    return study.mean


@pytest.mark.quick
def test_the_bounds_are_those_of_the_corollaries():
    b, N, M, L, mu, sigma, V1, Delta = 3, 500, 2.0, 1.5, 0.7, 0.4, 0.9, 1.1
    constants = sbmd.Constants(M=M, L=L, mu=mu, sigma=sigma, V1=V1, Delta=Delta)
    boxed, free = bowl(constants=constants), bowl(geometry=Euclidean(), constants=constants)
    M, sigma, k0 = M * b**0.5, sigma * b**0.5, np.floor(4 * b * L / mu)
    H = N + 1 + 2 * (k0 - b)
    # Algorithm 2 divides each step's noise by 2 (1 - step L), which the paper rounds to 1.
    step = min(2 * np.sqrt(b / N) / sigma, 1 / (2 * L))
    shifted = k0 + np.arange(1, N + 1)
    steps = 2 * b / (mu * shifted)
    noise = np.sum((shifted - 1) * steps / (2 - 2 * steps * L))
    expected = [
        (sbmd.nonsmooth(free, distance=2.0), M * np.sqrt(b / (2 * N)) * (V1 / 2 + 2)),
        (sbmd.strongly_convex(boxed), 2 * b * M**2 / (mu * (N + 1))),
        (
            sbmd.composite(free, distance=2.0),
            ((b - 1) * Delta + b * V1 / step) / N + sigma**2 * step / (2 - 2 * step * L),
        ),
        (
            sbmd.strongly_convex_composite(free),
            (mu * k0 * (k0 - 1) * V1 + 2 * (b - 1) * k0 * Delta + 2 * sigma**2 * noise) / (N * H),
        ),
        (sbmd.nonconvex(free, batch_size=8), 2 * b * L * Delta / N + sigma**2 / 8),
    ]
    for method, value in expected:
        assert_allclose(method.bound(N), value, rtol=1e-12)
    # Cor 2.2a, for a problem that tells nothing sharper about the start than D_i = 1.
    plain = sbmd.nonsmooth(bowl(constants=sbmd.Constants(M=2.0)))
    assert_allclose(plain.bound(N), np.sqrt(2 / N) * M * b, rtol=1e-6)


def test_constants_of_the_default_start_are_carried_over_to_another():
    exact = {"geometry": Euclidean(), "optimum": None}
    constants = {"L": 1.0, "sigma": 1.0}
    given = bowl(**exact, constants=sbmd.Constants(**constants, V1=6 / 32, Delta=6 / 32))
    known = bowl(**exact, constants=sbmd.Constants(**constants), solution=jnp.full((3, 2), 0.25))
    # From the far side of the default start, both triangle inequalities are equalities.
    bounds = [sbmd.composite(p).bound(100, x0=jnp.full((3, 2), -5.0)) for p in (given, known)]
    assert_allclose(*bounds, rtol=1e-6)


def linear(constants):
    """`sum(x) / 4` on a box. The solution is a corner, where the noise costs a whole step."""
    return bowl(
        block_grad=lambda x, i, batch: 0.25 + batch,
        objective=lambda x: x.sum() / 4,
        optimum=-1.5,
        constants=constants,
    )


def sine():
    """`sum(sin(x))` with exact gradients: the first steps carry all of the squared gradient."""
    return sbmd.Problem(
        sbmd.Blocks(Euclidean(), 3, 2),
        loss=lambda x, batch: jnp.sin(x).sum(),
        optimum=-6.0,
        constants=sbmd.Constants(L=1.0),
    )


TIGHT = {
    "nonsmooth": (lambda: linear(sbmd.Constants(M=0.8)), [256, 1024, 4096], 400, -0.5),
    "strongly_convex": (bowl, [256, 1024, 4096], 400, -1),
    "composite": (lambda: linear(sbmd.Constants(L=0.1, sigma=0.71)), [256, 1024, 4096], 400, -0.5),
    "strongly_convex_composite": (bowl, [256, 1024, 4096], 400, -1),
    "nonconvex": (sine, [20, 60, 180], 20_000, -1),
}


@pytest.mark.quick_cases("nonsmooth")
@pytest.mark.parametrize("name", TIGHT)
def test_the_bound_holds_and_the_rate_is_the_theorems(name):
    build, horizons, num_seeds, rate = TIGHT[name]
    method = getattr(sbmd, name)(build())
    errors, bounds = mean_errors(method, horizons, num_seeds), [method.bound(n) for n in horizons]
    assert (errors <= bounds).all()
    assert abs(np.polyfit(np.log(horizons), np.log(errors), 1)[0] - rate) < 0.07


def slowly(count):
    return 0.4 / jnp.sqrt(1 + count / 10)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_general_theorems_hold_for_a_schedule(variant):
    options, extra = {"solution": jnp.full((3, 2), 0.25)}, {}
    if "composite" in variant.__name__:
        options = {"penalty": L1(0.1), "optimum": 6 * 0.02, "solution": jnp.full((3, 2), 0.15)}
    elif variant is not sbmd.strongly_convex:
        extra = {"probabilities": [0.5, 0.3, 0.2]}
    method = variant(bowl(**options), stepsize=slowly, **extra)
    errors = mean_errors(method, [10, 1000])
    assert (errors > 0).all()
    assert (errors <= [method.bound(10), method.bound(1000)]).all()


def test_cor_2_2b_holds_on_an_unbounded_set():
    problem = bowl(
        geometry=Euclidean(),
        block_grad=lambda x, i, batch: jnp.sign(x[i] - 3) + batch,
        objective=lambda x: jnp.abs(x - 3).sum(),
        solution=jnp.full((3, 2), 3.0),
        constants=sbmd.Constants(M=2.5**0.5),
    )
    method = sbmd.nonsmooth(problem)
    assert method.bound(1000) / 10 < mean_errors(method, [1000])[0] <= method.bound(1000)


def test_cor_4_5_holds_and_mini_batches_lower_the_floor():
    errors = {}
    for size in (1, 16):
        problem = bowl(constants=sbmd.Constants(L=2.0, sigma=0.5**0.5))
        method = sbmd.nonconvex(problem, batch_size=size)
        errors[size] = mean_errors(method, [1000], 1000)[0]
        assert errors[size] <= method.bound(1000)
    assert errors[1] / errors[16] > 12
