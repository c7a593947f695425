"""Every optimizer of optax and optax.contrib, through `from_optax` and in its own plain loop."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import sbmd_jax as sbmd
from sbmd_jax.geometry import Box, Euclidean
from sbmd_jax.penalties import L1

KEY, SGD = jax.random.key(0), optax.sgd(0.1)
START = np.float32([[1.0, -2.0], [0.5, 3.0]])
BATCHES = np.float32(np.random.default_rng(0).normal(size=(7, 2, 2)))


def loss(x, batch):
    return (jnp.array([1.0, 3.0]) * (x - batch) ** 2).sum() / 2


def problem(geometry=None, **options):
    return sbmd.Problem(sbmd.Blocks(geometry or Euclidean(), 2, 2), **options or {"loss": loss})


def sam(**options):
    return contrib.sam(SGD, optax.chain(contrib.normalize(), SGD), **options)


def takes_a_rate(name, function):
    first = inspect.isfunction(function) and next(iter(inspect.signature(function).parameters), "")
    return first == "learning_rate" and not name.startswith(("_", "scale_by", "dpsgd"))


OPTIMIZERS = {
    name: lambda make=make: make(0.1)
    for module in (optax, contrib)
    for name, make in vars(module).items()
    if takes_a_rate(name, make)
} | {
    "noisy_sgd": lambda: optax.noisy_sgd(0.1, eta=0.0, key=0),  # Its key is redrawn.
    "polyak_sgd": optax.polyak_sgd,
    "prodigy": lambda: contrib.prodigy(estim_lr0=0.1),
    "lookahead": lambda: optax.chain(optax.clip(1.0), optax.lookahead(optax.adam(0.1), 2, 0.5)),
    "mechanize": lambda: contrib.mechanize(optax.adam(1.0), s_init=0.1),
    "reduce_on_plateau": lambda: optax.chain(SGD, contrib.reduce_on_plateau(patience=1)),
    "sam": sam,
    "schedule_free": lambda: optax.chain(optax.clip(1.0), contrib.schedule_free(SGD, 0.1)),
    "MultiSteps": lambda: optax.MultiSteps(SGD, 2),
}


def plain_loop(name, optimizer):
    """As the optimizer's documentation has it."""
    both = name == "lookahead"
    first = optax.LookaheadParams.init_synced(START) if both else START

    def step(carry, batch):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params.fast if both else params, batch)
        extras = {"value": value, "grad": grad, "value_fn": lambda x: loss(x, batch)}
        extras = {"sam": {}, "sophia": {"obj_fn": extras["value_fn"]}}.get(name, extras)
        takes_extras = isinstance(optimizer, optax.GradientTransformationExtraArgs)
        updates, state = optimizer.update(grad, state, params, **extras if takes_extras else {})
        return (optax.apply_updates(params, updates), state), params

    (params, state), path = jax.lax.scan(step, (first, optimizer.init(first)), BATCHES)
    if name.startswith("schedule_free"):
        return contrib.schedule_free_eval_params(optax.tree.get(state, "ScheduleFreeState"), params)
    if name == "sam":  # Its seventh step is an adversarial one.
        return path[-1]
    return params.slow if both else params


@pytest.mark.quick_cases("lookahead")
@pytest.mark.filterwarnings("ignore:.*is deprecated")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_it_agrees_with_its_plain_loop(name, caplog):
    optimizer = OPTIMIZERS[name]()
    method = sbmd.from_optax(optimizer, problem())

    def adapted():
        first = method.init(KEY, len(BATCHES), START)
        last, _ = jax.lax.scan(lambda s, batch: (method.step(s, KEY, batch), None), first, BATCHES)
        return method.output(last)

    found, expected = jax.jit(lambda: (adapted(), plain_loop(name, optimizer)))()
    assert abs(expected - START).max() > 1e-6 and not caplog.records
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


def test_the_list_is_whole():
    assert {"adam", "lbfgs", "muon", "sophia", "schedule_free_sgd", "dog"} < set(OPTIMIZERS)


def test_the_prox_waits_while_gradients_are_gathered():
    given = problem(Box(-2.0, 2.0), loss=loss, penalty=L1(0.3))
    method = sbmd.from_optax(optax.MultiSteps(optax.sgd(0.1), 3), given, prox_stepsize=0.1)
    x = np.zeros((2, 2))
    for batches in np.reshape(2 * BATCHES[:6], (2, 3, *BATCHES.shape[1:])):
        x = x - 0.1 * np.array([1, 3]) * (x - batches.mean(axis=0))
        x = x - x.clip(-0.03, 0.03)
    np.testing.assert_allclose(sbmd.run(method, KEY, 7, batches=2 * BATCHES).x, x, atol=1e-6)


def test_schedule_free_takes_its_prox_on_the_sequence_that_it_averages():
    given = problem(Box(-0.5, 0.5), loss=loss, penalty=L1(0.3))
    method = sbmd.from_optax(contrib.schedule_free(SGD, 0.1), given, prox_stepsize=0.1)
    x = z = np.zeros((2, 2))
    for k, batch in enumerate(2 * BATCHES, 1):
        z = z - 0.1 * np.array([1, 3]) * (0.9 * x + 0.1 * z - batch)
        z = np.clip(z - z.clip(-0.03, 0.03), -0.5, 0.5)
        x = x + (z - x) / k
    np.testing.assert_allclose(sbmd.run(method, KEY, 7, batches=2 * BATCHES).x, x, atol=1e-6)


NO_LOSS = {"grad": jnp.subtract}
FREE = contrib.schedule_free_sgd(0.1)


@pytest.mark.parametrize(
    ("optimizer", "given", "options", "message"),
    [
        (contrib.dpsgd(0.1, 1.0, 1.0, 0), {}, {}, "cannot run contrib.dpsgd"),
        (sam(opaque_mode=True), {}, {}, "cannot run contrib.sam with opaque_mode"),
        (sam(), {}, {"prox_stepsize": 0.1}, "cannot run contrib.sam with prox_stepsize"),
        (optax.lookahead(FREE, 2, 0.5), {}, {}, "lookahead with contrib.schedule_free in this"),
        (optax.masked(FREE, True), {}, {}, "cannot run contrib.schedule_free in this"),
        (contrib.sophia(0.1), NO_LOSS, {}, "contrib.sophia needs the value"),
        (optax.polyak_sgd(), NO_LOSS, {}, "needs the value of the loss"),
        (contrib.momo(), NO_LOSS, {}, "needs the value of the loss"),
    ],
)
def test_the_others_are_refused_by_name(optimizer, given, options, message):
    with pytest.raises(ValueError, match=message):
        method = sbmd.from_optax(optimizer, problem(**given), **options)
        jax.eval_shape(lambda: method.step(method.init(KEY, 7), KEY, BATCHES[0]))
