"""Bad input is refused with its cause, or, where it is traced, fails the run's status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbmd_jax as sbmd
from sbmd_jax import Constants
from sbmd_jax.geometry import Entropy, Euclidean
from sbmd_jax.penalties import L1, Nuclear
from tests.problems import bowl

pytestmark = pytest.mark.quick


def one_step(problem, i=0, batch=0.0, **options):
    method = sbmd.nonsmooth(problem, **options)
    return method.update(method.init(0, 10), i, batch)


def rising(count):
    return jnp.where(count < 5, 0.1, 0.4)


BAD = {
    r"x0 must hold a real array of shape \(3, 2\)": lambda: sbmd.nonsmooth(bowl()).init(
        0, 10, jnp.zeros(6)
    ),
    "x0 is outside the feasible set: block 1": lambda: sbmd.run(
        sbmd.nonsmooth(bowl()), 0, 10, x0=jnp.zeros((3, 2)).at[1, 0].set(1.5)
    ),
    "x0 is outside.*Entropy": lambda: sbmd.nonsmooth(bowl(1, 2, Entropy())).init(0, 9, [[0.0, 1]]),
    "x0 is outside.*finite": lambda: sbmd.nonsmooth(bowl(1, 1, Euclidean())).init(0, 9, [[np.nan]]),
    r"block_grad must return .* shape \(2,\).*grad=": lambda: one_step(
        bowl(block_grad=lambda x, i, batch: x)
    ),
    "loss must return a scalar": lambda: one_step(bowl(block_grad=None, loss=lambda x, batch: x)),
    "exactly one of": lambda: bowl(loss=lambda x, batch: x.sum()),
    "batch is None": lambda: one_step(bowl(), batch=None),
    "batch_size=4, batch needs": lambda: one_step(bowl(), batch=jnp.zeros(2), batch_size=4),
    "i must be a block number from 0 to 2": lambda: one_step(bowl(), i=3),
    "probabilities must sum to 1": lambda: sbmd.nonsmooth(bowl(), probabilities=[0.5, 0.5, 0.5]),
    "probabilities must be positive": lambda: sbmd.nonconvex(bowl(), probabilities=[1, 0, 0]),
    "probabilities must have one entry": lambda: sbmd.nonsmooth(bowl(), probabilities=[0.5, 0.5]),
    "needs uniform probabilities": lambda: sbmd.composite(
        bowl(), probabilities=[0.5, 0.3, 0.2]
    ).tail_bound(10, 0.1, theorem="closed_form"),
    r"M is missing. Pass constants=Constants\(M=": lambda: sbmd.nonsmooth(bowl(constants=None)),
    "mu is missing": lambda: sbmd.strongly_convex(bowl(constants=Constants(M=1.0))),
    "sigma is missing": lambda: sbmd.composite(bowl(constants=Constants(L=1.0))),
    "L must be positive and finite, got 0 at index 1": lambda: Constants(L=[1.0, 0.0]),
    "sigma must be non-negative": lambda: Constants(sigma=np.nan),
    "M has 2 entries for 3 blocks": lambda: bowl(constants=Constants(M=[1.0, 2.0])),
    "mu = 2 exceeds L = 1": lambda: sbmd.strongly_convex_composite(
        bowl(constants=Constants(L=1.0, mu=2.0))
    ),
    "stepsize must be positive": lambda: sbmd.nonsmooth(bowl(), stepsize=-0.1),
    r"at most 1 / \(2 L\) = 0.5": lambda: sbmd.composite(bowl(), stepsize=0.6).bound(10),
    "below b Q / mu": lambda: sbmd.strongly_convex(bowl(), stepsize=3.0).tail_bound(
        10, 0.1, theorem="closed_form"
    ),
    "below 2 / L": lambda: sbmd.nonconvex(bowl(), stepsize=2.0).bound(10),
    "at step 5.*negative weight": lambda: sbmd.composite(bowl(), stepsize=rising).tail_bound(
        10, 0.1, theorem="closed_form"
    ),
    "at step 12, but must be non-negative": lambda: sbmd.run(
        sbmd.nonsmooth(bowl(), stepsize=lambda count: 1.05 - count / 10), 0, 20
    ),
    "finite Q.*Entropy.*floor": lambda: sbmd.strongly_convex(bowl(geometry=Entropy())),
    "need a finite Q": lambda: sbmd.strongly_convex_composite(bowl(geometry=Entropy())),
    "overflows the step counter.*x64": lambda: sbmd.nonsmooth(bowl()).init(0, 2**31),
    "num_steps must be at least 1": lambda: sbmd.run(sbmd.nonsmooth(bowl()), 0, 0),
    "'adagrad' takes no penalty. Use composite": lambda: sbmd.nonsmooth(
        bowl(penalty=L1(0.1)), rule="adagrad"
    ).bound(10),
    "Box has no exact prox with the penalty Nuclear": lambda: bowl(1, (2, 2), penalty=Nuclear(1)),
    "schedule gets a traced count": lambda: sbmd.nonsmooth(bowl(), stepsize=np.sqrt).init(0, 9),
    "jnp.where in place of if": lambda: sbmd.composite(bowl(), stepsize=lambda k: 1 if k else 2),
    "rule must be one of": lambda: sbmd.nonsmooth(bowl(), rule="adam"),
    "order must be one of": lambda: sbmd.nonsmooth(bowl(), order="best"),
    "key must be one PRNG key": lambda: sbmd.nonsmooth(bowl()).init("seed", 10),
    "carry no bound": lambda: sbmd.nonsmooth(bowl(), order="cyclic").bound(10),
    "Pass solution=": lambda: sbmd.nonsmooth(
        bowl(geometry=Euclidean(), constants=Constants(M=1.0))
    ).bound(10),
}


@pytest.mark.parametrize("message", BAD)
def test_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_a_block_of_one_entry_takes_a_scalar_gradient():
    method = sbmd.nonsmooth(bowl(2, 1, block_grad=lambda x, i, batch: 2.0), stepsize=0.25)
    assert method.iterate(method.update(method.init(0, 1), 1, 0.0)).tolist() == [[0], [-0.5]]


def test_a_mirror_map_of_ones_own_stores_its_dual_and_inherits_no_bound():
    class Logarithm(sbmd.geometry.Geometry):
        def encode(self, x):
            return jnp.log(x)

        def decode(self, z):
            return jnp.exp(z)

        def advance(self, z, grad, stepsize, penalty):
            return z - stepsize * grad

        def project(self, x):
            return jnp.where(x > 0, x, 1)

    problem = bowl(1, 1, Logarithm(), solution=jnp.full((1, 1), 0.25))
    method = sbmd.nonsmooth(problem, stepsize=0.5)
    assert np.isclose(method.iterate(method.update(method.init(0, 1), 0, 0.25)), np.exp(-0.5))
    with pytest.raises(sbmd.NoBoundError, match="divergence"):
        method.bound(10)
    with pytest.raises(ValueError, match="finite Q"):
        sbmd.strongly_convex(problem)


def test_a_traced_step_that_cannot_be_taken_fails_the_status():
    def status(stepsize):
        return sbmd.run(sbmd.composite(bowl(), stepsize=stepsize), 0, 10).status

    statuses = jax.jit(jax.vmap(status))(jnp.array([0.5, 0.6, -0.1, jnp.nan]))
    assert statuses.name.tolist() == ["ok", "ok", "invalid_step", "invalid_step"]
    assert "stepsize" in statuses.message[2]


def test_a_traced_block_out_of_range_fails_the_status():
    statuses = jax.jit(jax.vmap(lambda i: sbmd.Status(one_step(bowl(), i).code)))(jnp.arange(-1, 4))
    assert statuses.ok.tolist() == [False, True, True, True, False]


def test_stepping_past_the_counter_fails_the_status():
    method = sbmd.nonsmooth(bowl())
    state = method.init(0, 10)._replace(steps=jnp.int32(2**31 - 1))
    assert method.status(jax.jit(method.update)(state, 0, 0.0)) == "overflow"


def test_a_long_horizon_is_allowed_in_float64(x64):
    method = sbmd.nonsmooth(bowl())
    assert method.init(0, 2**33).steps.dtype == jnp.int64
