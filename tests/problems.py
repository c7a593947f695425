"""Small problems with known answers, and helpers that several test folders share."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import sbmd_jax as sbmd
from sbmd_jax.geometry import Box

VARIANTS = [
    sbmd.nonsmooth,
    sbmd.strongly_convex,
    sbmd.composite,
    sbmd.strongly_convex_composite,
    sbmd.nonconvex,
]


def _gradient(center, x, i, batch):
    return x[i] - center[i] + batch


def _objective(center, x):
    return ((x - center) ** 2).sum() / 2


def _noise(like, key):
    return jax.random.normal(key, like.shape, like.dtype) / 2


def bowl(num_blocks=3, size=2, geometry=None, center=0.25, **options):
    """`|x - center|^2 / 2` on a box, with Gaussian noise. Every variant applies to it."""
    geometry = Box(-1.0, 1.0) if geometry is None else geometry
    blocks = sbmd.Blocks(geometry, num_blocks, size)
    center = jnp.broadcast_to(jnp.asarray(center, float), (num_blocks, *np.atleast_1d(size)))
    count = center[0].size
    defaults = {
        "block_grad": Partial(_gradient, center),
        "sample": Partial(_noise, center[0]),
        "objective": Partial(_objective, center),
        "optimum": 0.0,
        "constants": sbmd.Constants(M=2.1 * count**0.5, L=1.0, mu=1.0, sigma=count**0.5 / 2),
    }
    return sbmd.Problem(blocks, **(defaults | options))


@jax.jit
def updates(method, state, blocks, batches):
    """The last state, and the iterate and the output after each of the given steps."""

    def update(state, inputs):
        state = method.update(state, *inputs)
        return state, (method.iterate(state), method.output(state))

    return jax.lax.scan(update, state, (blocks, batches))


_COLLECTORS = []


@jax.monitoring.register_event_duration_secs_listener  # once, as older JAX cannot undo it
def _listen(event, duration, **details):
    for stage, seen in _COLLECTORS:
        if stage in event:
            seen.append(details)


@contextlib.contextmanager
def compilations(stage="backend_compile"):
    """Collects an entry for every program that XLA compiles inside the block.

    With `stage="compile"`, tracing and lowering count too.
    """
    seen = []
    _COLLECTORS.append((stage, seen))
    try:
        yield seen
    finally:
        _COLLECTORS.pop()
