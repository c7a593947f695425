"""Where the theorems do not apply, there is no bound."""

import pytest

import sbmd_jax as sbmd
from sbmd_jax import geometry as geo

pytestmark = pytest.mark.quick


def method_on(geometry):
    constants = sbmd.Constants(M=1.0, V1=1.0, light_tails=True)
    problem = sbmd.Problem(sbmd.Blocks(geometry, 2, 3), grad=lambda x, _: x, constants=constants)
    return sbmd.nonsmooth(problem, stepsize=0.1)


@pytest.mark.parametrize(
    ("geometry", "reason"),
    [
        (geo.Sphere(), "Sphere: it is not convex"),
        (geo.SparseSimplex(2), "SparseSimplex: it is not convex"),
        (geo.Burg(), "Burg: its map is strongly convex in no norm"),
        (geo.UnnormalizedEntropy(), "UnnormalizedEntropy: its map"),
    ],
)
def test_a_set_outside_the_theorems_has_no_bound(geometry, reason):
    method = method_on(geometry)
    for ask in (method.bound, lambda num_steps: method.tail_bound(num_steps, 0.1)):
        with pytest.raises(sbmd.NoBoundError, match=reason):
            ask(100)


def test_burg_on_the_simplex_has_the_bound_of_a_constant_step():
    """b V1 / (N gamma) + gamma sum(M^2) / 2."""
    assert method_on(geo.Burg(1.0)).bound(100) == pytest.approx(2 / 10 + 0.1)
