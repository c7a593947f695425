"""Any function of arrays, in SIMD lanes and by XLA."""

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax.engine.simd.kernel import Kernel
from sbmd_jax.engine.simd.machine import Machine

#: Rows are padded to a multiple of this, which suits every width.
LANES = 16


def repeated(step, state, data=(), count=1, draw=lambda state, data, k: []):
    """`count` times `step(state, data, drawn)`, for states with a row for each run."""
    machine, data = Machine.here(), [np.asarray(x) for x in data]
    shapes = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in state]
    data_shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in data]
    kernel = Kernel(machine, draw, step, shapes, data_shapes)
    tiles = [np.reshape(x, (len(x) // machine.lanes, machine.lanes, *x.shape[1:])) for x in state]
    buffers = [np.array(x) for x in jax.jit(jax.vmap(kernel.layout.pack))(tiles)]
    kernel.on(buffers, data, len(tiles[0]))(0, count)
    unpacked = [kernel.layout.unpack(tile) for tile in zip(*buffers, strict=True)]
    return [np.concatenate(parts) for parts in zip(*unpacked, strict=True)]


def both(function, *rows, data=(), ahead=False):
    """The leaves of `function(*row, *data)` for each row: ours, and XLA's.

    With `ahead` it is computed where draws are, on vectors of several registers.
    """
    count = len(rows[0])
    rows = [np.resize(x, (count + -count % LANES, *x.shape[1:])) for x in rows]

    def leaves(own, data):
        return [jnp.asarray(x) for x in jax.tree.leaves(function(*own[: len(rows)], *data))]

    theirs = jax.jit(lambda rows, data: jax.lax.map(lambda row: leaves(row, data), rows))(
        rows, data
    )
    state = [*rows, *(np.zeros(x.shape, x.dtype) for x in theirs)]

    def step(state, data, drawn):
        return [*state[: len(rows)], *(drawn if ahead else leaves(state, data))]

    ours = repeated(step, state, data, 3, lambda s, d, k: leaves(s, d) if ahead else [])
    return [x[:count] for x in ours[len(rows) :]], [np.asarray(x)[:count] for x in theirs]


def assert_alike(ours, theirs, ulps=0, atol=0.0, names=None):
    for number, (a, b) in enumerate(zip(ours, theirs, strict=True)):
        name = str(number if names is None else names[number])
        rtol = ulps * np.finfo(a.dtype).eps if a.dtype.kind == "f" else 0
        if rtol or (atol and a.dtype.kind == "f"):
            np.testing.assert_allclose(a, b, rtol, atol, err_msg=name, strict=True)
        else:
            np.testing.assert_array_equal(a, b, name, strict=True)
