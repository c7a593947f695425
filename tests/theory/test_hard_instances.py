"""The hard instances have the constants and the laws that they claim."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sbmd_jax as sbmd
from sbmd_jax import models

NOISY = {
    "ramp": lambda **options: models.ramp(slope=0.3, **options),
    "ramp, composite": lambda **options: models.ramp("composite", slope=0.3, **options),
    "bowl": models.bowl,
    "bowl, composite": lambda **options: models.bowl("strongly_convex_composite", **options),
    "valley": lambda **options: models.valley(slope=0.3, **options),
}


@pytest.mark.parametrize("name", NOISY)
def test_gradients_are_unbiased_and_within_their_constants(name):
    problem = NOISY[name](num_blocks=2)
    points = np.array([[1.0, 1.0], [-0.6, 0.2], [-0.97, -0.98], [-1.0, -1.0]])[..., None]

    @jax.jit
    @jax.vmap
    def measure(x):
        batches = jax.vmap(problem.sample)(jax.random.split(jax.random.key(0), 20_000))
        draws = jax.vmap(lambda batch: problem.oracle.functions(x, 0, batch))(batches)
        return draws[:, 0], jax.grad(problem.objective)(x)[0], problem.error(problem.solution)

    draws, exact, least = map(np.asarray, measure(points))
    constants = problem.constants
    assert not least.any()
    assert_allclose(draws.mean(axis=1), exact[:, 0], atol=3 * constants.sigma / 20_000**0.5)
    assert_allclose(abs(draws).max(), constants.M, rtol=1e-6)
    assert_allclose(abs(exact).max(), constants.H, rtol=1e-6)
    if constants.light_sigma is not None:
        assert_allclose(abs(draws - exact), constants.light_sigma, rtol=1e-6)


def test_normal_noise_just_meets_the_light_tailed_sigma_and_heavy_noise_has_none():
    constants = models.bowl(noise="gaussian").constants
    law = stats.norm(scale=constants.sigma)
    moment = law.expect(lambda n: np.exp((n / constants.light_sigma) ** 2), lb=-90, ub=90)
    assert moment == pytest.approx(np.e)
    heavy = models.bowl(noise="heavy").constants
    assert heavy.light_sigma is None and not heavy.light_tails


def test_the_error_of_the_wait_is_geometric():
    method = sbmd.composite(models.wait(num_blocks=5))
    errors = sbmd.study(method, 0, 4000, [50], progress=False).errors[:, 0]
    waits = errors * 50 / 2
    assert_allclose(waits, waits.round(), atol=1e-4)
    counts = np.bincount(np.minimum(waits.round().astype(int), 15))
    law = stats.geom(1 / 5, loc=-1)
    expected = 4000 * np.append(law.pmf(np.arange(15)), law.sf(14))
    assert stats.chisquare(counts, expected).pvalue > 0.01


@pytest.mark.parametrize(("variant", "slack"), [("nonsmooth", 1.1), ("strongly_convex", 3.5)])
def test_the_staircase_nearly_attains_the_mean_bound(variant, slack):
    problem = models.staircase(variant)
    method = getattr(sbmd, variant)(problem)
    study = sbmd.study(method, 0, 8, [1000], progress=False)
    assert 1 <= study.bound[0] / study.mean[0] < slack
    assert problem.error(problem.solution) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("variant must be one of 'nonsmooth', 'composite'", lambda: models.ramp("nonconvex")),
        ("noise must be one of", lambda: models.bowl(noise="normal")),
        (r"slope must be one number in \(0, 1\]", lambda: models.ramp(slope=1.5)),
        ("slope must be", lambda: models.valley(slope=np.nan)),
        ("num_blocks must be at least 1", lambda: models.wait(num_blocks=0)),
        ("light_sigma must be non-negative", lambda: sbmd.Constants(light_sigma=-1.0)),
        ("H has 2 entries for 3 blocks", lambda: sbmd.Constants(H=[1.0, 2.0]).check_blocks(3)),
    ],
)
def test_bad_input(message, make):
    with pytest.raises(ValueError, match=message):
        make()


def test_constants_from_before_the_tail_constants_still_work():
    constants = sbmd.Constants(1.0, 2.0, 3.0, 0.5, 4.0, 5.0, True, True)
    assert constants.light_tails and constants.estimated and constants.H is None
    del vars(constants)["light_sigma"], vars(constants)["H"]
    assert jax.tree.leaves(pickle.loads(pickle.dumps(constants))) == [1.0, 2.0, 3.0, 0.5, 4.0, 5.0]
