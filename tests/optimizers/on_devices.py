"""The checks of test_sharding.py, which need a process with four devices."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding

import sbmd_jax as sbmd
from sbmd_jax.geometry import Box, Entropy, Euclidean, NonNegative, Simplex
from sbmd_jax.penalties import L1

COLLECTIVE = re.compile(r" (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)")
ROWS, COLUMNS = jax.P("x"), jax.P(None, "x")


def scope(mesh):
    """Only explicit axes need a current mesh."""
    return jax.set_mesh(mesh) if mesh.explicit_axes else contextlib.nullcontext()


def types(tree):
    """Shapes, dtypes, and the shardings along explicit axes."""
    return jax.tree.map(lambda leaf: str(jax.typeof(leaf)), tree)


@functools.cache  # The steps on one device compile once for both meshes.
def stepper(optimizer):
    def step(params, state, grads):
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return jax.jit(step)


def check(mesh, optimizer, params, specs, steps, quiet):
    """The state is sharded and stays so, and the steps are those of one device."""
    rng, step = np.random.default_rng(0), stepper(optimizer)
    grads = jax.tree.map(lambda p: rng.normal(size=p.shape).astype(p.dtype), params)
    expected = params, optimizer.init(params)
    for _ in range(steps):
        expected = step(*expected, grads)
    with scope(mesh):
        shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs)
        params, grads = jax.device_put((params, grads), (shardings, shardings))
        first = params, optimizer.init(params)
        assert types(first[1]) == types(jax.eval_shape(optimizer.init, params))
        assert types(params) == types(jax.eval_shape(optimizer.project, params))
        assert types(params) == types(jax.eval_shape(sbmd.averaged_params, first[1], params))
        found, program = first, step.lower(*first, grads).compile()
        for _ in range(steps):
            found = program(*found, grads)
    assert not (quiet and COLLECTIVE.findall(program.as_text())), program.as_text()
    for before, after in zip(jax.tree.leaves(first), jax.tree.leaves(found), strict=True):
        if before.size >= 16:
            assert not before.sharding.is_fully_replicated
            assert before.sharding.is_equivalent_to(after.sharding, before.ndim)
    for ours, theirs in zip(jax.tree.leaves(found[0]), jax.tree.leaves(expected[0]), strict=True):
        np.testing.assert_allclose(np.float32(ours), np.float32(theirs), atol=1e-6)


def check_gradient(mesh, optimizer, params, specs):
    def loss(params):
        return sum((leaf**2).sum() for leaf in jax.tree.leaves(params)) / 2

    with scope(mesh):
        params = jax.device_put(params, jax.tree.map(lambda s: NamedSharding(mesh, s), specs))
        differentiate = jax.jit(lambda p, state: optimizer.value_and_grad(loss)(p, state)[1])
        program = differentiate.lower(params, state := optimizer.init(params)).compile()
        assert types(program(params, state)) == types(params)
    assert not COLLECTIVE.findall(program.as_text())


def main():
    jax.config.update("jax_num_cpu_devices", 4)
    layer = [np.ones((8, 4), np.float32), np.ones((4, 12), np.float32), np.ones(4, np.float32)]
    params = [layer, [np.ones((20, 4), np.float32)], np.ones((3, 16), np.float32)]
    specs = [[ROWS, COLUMNS, jax.P()], [ROWS], COLUMNS]
    layout = [
        sbmd.Whole(Euclidean()),
        sbmd.Whole(Box(0.0, 2.0), penalty=L1(0.1)),
        sbmd.Slices(NonNegative()),
    ]
    held = sbmd.block_adam(0.1, layout, key=0, order="cyclic", hold=2, averaging="uniform")
    cut = sbmd.block_adam(0.1, sbmd.Slices(Box(0.0, 2.0), size=3), key=0, order="cyclic")
    mirror = [sbmd.Slices(Entropy(), axis=1), Simplex()]
    coupled = sbmd.block_mirror_descent(0.5, mirror, key=0, order="cyclic")
    weights = [np.full((4, 4), 0.25, jnp.bfloat16), np.full((8, 8), 1 / 64, np.float32)]
    several = {"order": "cyclic", "hold": 2, "blocks_per_step": 2, "averaging": "uniform"}
    layers = sbmd.block_adam(0.1, Euclidean(), always=[0], **several)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("x",), axis_types=(kind,))
        check(mesh, held, params, specs, steps=10, quiet=True)
        check(mesh, cut, layer[:1], [ROWS], steps=3, quiet=True)
        check(mesh, coupled, weights, [COLUMNS, COLUMNS], steps=5, quiet=False)
        check_gradient(mesh, held, params, specs)
        check(mesh, layers, [layer[0]] * 4, [ROWS] * 4, steps=3, quiet=True)
        check_gradient(mesh, layers, [layer[0]] * 4, [ROWS] * 4)


if __name__ == "__main__":
    main()
