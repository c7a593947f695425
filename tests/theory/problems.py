"""Small problems with known optima, in which f is scaled by `c` and x by `z`."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import sbmd_jax as sbmd

B = 3
RADII = np.array([1.0, 0.5, 3.0])
SLOPES = np.array([1.0, 2.0, 0.5])
TARGET = np.array([0.7, -0.4, 2.0])
HESSIAN = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.0, 0.3, 4.0]])
NOISE = np.array([0.5, 1.0, 2.0])


def coin(key):
    return jax.random.rademacher(key, (), float)


def boxes(radii):
    radii = np.reshape(radii, (-1, 1))
    return sbmd.Blocks(sbmd.geometry.Box(-radii, radii), len(radii), 1)


def _kinked(slopes, target, mu, x):
    return jnp.sum(slopes * jnp.abs(x[:, 0] - target) + mu / 2 * (x[:, 0] - target) ** 2)


def _kinked_grad(slopes, target, mu, x, i, batch):
    offset = x[i] - jnp.asarray(target)[i]
    return jnp.asarray(slopes)[i] * (jnp.sign(offset) + batch) + mu * offset


def kinked(c=1.0, z=1.0, mu=0.0, solved=True, **constants):
    """`sum slope_i |x_i - target_i| + mu |x - target|^2 / 2` on a box, with bounded noise."""
    data = c / z * SLOPES, z * TARGET, c / z**2 * mu
    M = c / z * (2 * SLOPES + mu * (RADII + abs(TARGET)))
    constants = {"M": M, "mu": data[2] or None, "light_tails": True} | constants
    return sbmd.Problem(
        boxes(z * RADII),
        block_grad=Partial(_kinked_grad, *data),
        sample=coin,
        objective=Partial(_kinked, *data),
        optimum=0.0,
        solution=z * TARGET[:, None] if solved else None,
        constants=sbmd.Constants(**constants),
    )


def _quadratic(hessian, target, x):
    return (x[:, 0] - target) @ hessian @ (x[:, 0] - target) / 2


def _quadratic_grad(hessian, target, noise, x, i, batch):
    return (jnp.asarray(hessian)[i] @ (x[:, 0] - target) + jnp.asarray(noise)[i] * batch)[None]


def soft(x, threshold):
    return np.sign(x) * np.maximum(abs(x) - threshold, 0)


def lasso(c=1.0, z=1.0, noise=1.0):
    """A coupled quadratic plus `0.3 |x|_1` on the whole space."""
    solution = np.zeros(B)
    for i in list(range(B)) * 100:
        step = 1 / HESSIAN[i, i]
        solution[i] = soft(solution[i] - step * HESSIAN[i] @ (solution - TARGET), 0.3 * step)
    optimum = (solution - TARGET) @ HESSIAN @ (solution - TARGET) / 2 + 0.3 * abs(solution).sum()
    hessian, sigma = c / z**2 * HESSIAN, c / z * noise * NOISE
    return sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Euclidean(), B, 1),
        block_grad=Partial(_quadratic_grad, hessian, z * TARGET, sigma),
        sample=coin,
        objective=Partial(_quadratic, hessian, z * TARGET),
        penalty=sbmd.penalties.L1(0.3 * c / z),
        optimum=c * optimum,
        solution=z * solution[:, None],
        constants=sbmd.Constants(
            L=np.diag(hessian), sigma=sigma, mu=np.linalg.eigvalsh(hessian)[0]
        ),
    )


def _waves(heights, z, x):
    return jnp.sum(heights * (1 + jnp.sin(x[:, 0] / z)))


def _waves_grad(heights, z, noise, x, i, batch):
    return jnp.asarray(heights)[i] * jnp.cos(x[i] / z) / z + jnp.asarray(noise)[i] * batch


def waves(c=1.0, z=1.0, noise=1.0):
    """The nonconvex `sum slope_i (1 + sin x_i)`."""
    sigma = c / z * noise * NOISE
    return sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Euclidean(), B, 1),
        block_grad=Partial(_waves_grad, c * SLOPES, z, sigma),
        sample=coin,
        objective=Partial(_waves, c * SLOPES, z),
        optimum=0.0,
        constants=sbmd.Constants(L=c / z**2 * SLOPES, sigma=sigma),
    )


@jax.jit
def _simulate(method, keys, blocks, batches, num_steps):
    def one(key, blocks, batches):
        def step(k, state):
            return method.update(state, blocks[k], batches[k])

        state = jax.lax.fori_loop(0, num_steps, step, method.init(key, num_steps))
        return method.iterate(state)[:, 0], method.output(state)[:, 0], method.error(state)

    return jax.vmap(one)(keys, blocks, batches)


def simulate(method, num_steps, num_seeds=64, longest=10_000):
    """Runs on blocks and coins from NumPy. One quick program serves every horizon."""
    rng, p = np.random.default_rng(0), np.broadcast_to(method.order.probabilities, B)
    blocks = rng.choice(B, (num_seeds, longest), p=p).astype(np.int32)
    size = () if method.mini_batch.size is None else (method.mini_batch.size,)
    batches = rng.choice([-1.0, 1.0], (num_seeds, longest, *size))
    assert num_steps <= longest
    found = _simulate(method, np.arange(num_seeds), blocks, batches, num_steps)
    iterates, outputs, errors = map(np.asarray, found)
    first = blocks[0, :num_steps], batches[0, :num_steps]
    return SimpleNamespace(errors=errors, script=first, iterate=iterates[0], output=outputs[0])


def errors(method, num_steps, num_seeds=256):
    """The errors of many seeds, all of which must finish."""
    study = sbmd.study(method, 0, num_seeds=num_seeds, num_steps=[num_steps], progress=False)
    values = study.errors[:, 0]
    assert np.isfinite(values).all()
    return values


@functools.partial(jax.jit, static_argnums=(1, 2))
def _scanned(method, num_steps, num_seeds, x0):
    def one(key):
        def step(state, keys):
            return method.step(state, keys[0], method.sample(keys[1])), None

        keys = jax.random.split(key, (num_steps, 2))
        return method.error(jax.lax.scan(step, method.init(key, num_steps, x0), keys)[0])

    return jax.vmap(one)(jax.random.split(jax.random.key(0, impl="rbg"), num_seeds))


def few_errors(method, num_steps, num_seeds=1, x0=None):
    """As `errors`, from the plain scan, which compiles sooner but runs slower."""
    values = np.asarray(_scanned(method, num_steps, num_seeds, x0))
    assert np.isfinite(values).all()
    return values


def script(num_steps):
    """Fixed blocks and noise, for comparing with NumPy."""
    rng = np.random.default_rng(0)
    return rng.integers(0, B, num_steps), rng.choice([-1.0, 1.0], num_steps)


@jax.jit
def follow(method, blocks, batches):
    """The state after steps on the given blocks."""
    state = method.init(jax.random.key(0), len(blocks))
    return jax.lax.scan(lambda s, row: (method.update(s, *row), None), state, (blocks, batches))[0]


def lowered_loop(method):
    """A user's own scan over `update`, ready to be compiled."""
    blocks = np.zeros(10, np.int32)

    def loop(method, state, blocks):
        return jax.lax.scan(lambda state, i: (method.update(state, i), None), state, blocks)[0]

    return jax.jit(loop).lower(method, jax.eval_shape(lambda: method.init(0, 10)), blocks)


def kinked_path(blocks, batches, stepsize, mu=0.0):
    """The iterates and block gradients on `kinked`, given `stepsize(k, i, gradient)`."""
    path, grads = [np.zeros(B)], []
    for k, (i, batch) in enumerate(zip(blocks, batches, strict=True), 1):
        x = path[-1].copy()
        grads.append(SLOPES[i] * (np.sign(x[i] - TARGET[i]) + batch) + mu * (x[i] - TARGET[i]))
        x[i] = np.clip(x[i] - stepsize(k, i, grads[-1]) * grads[-1], -RADII[i], RADII[i])
        path.append(x)
    return np.array(path), np.array(grads)
