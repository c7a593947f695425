"""The forms for accelerators on four CPU devices, which need a process of their own."""

import collections

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.engine import programs
from sbmd_jax.rare_events import programs as rare_programs
from tests.problems import bowl


def watch(module, name, place, used):
    """Note the device of the key, at this `place` among the arguments, of each call."""
    program = getattr(module, name)

    def watched(*arguments):
        used[name].add(arguments[place].device)
        return program(*arguments)

    watched.eval_shape, watched.lower = program.eval_shape, program.lower
    setattr(module, name, watched)


def main():
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    key, devices, used = jax.random.key(1), jax.devices(), collections.defaultdict(set)
    watch(programs, "side_by_side", 1, used)
    watch(rare_programs, "start", 1, used)
    problem = bowl(num_blocks=2, size=1)
    method = sbmd.nonsmooth(problem, stepsize=0.2)

    mesh = jax.make_mesh((4,), ("seeds",), axis_types=(AxisType.Auto,))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(4096))
    keys = jax.device_put(keys, NamedSharding(mesh, jax.P("seeds")))
    errors = jax.jit(jax.vmap(lambda key: method.error(sbmd.run(method, key, 16).state)))(keys)
    assert len(errors.devices()) == 4

    in_turn = sbmd.study(method, key, 4096, 16, devices=devices[:1]).errors[:, 0]
    assert_allclose(errors, in_turn, rtol=1e-9)
    assert_allclose(sbmd.study(method, key, 4096, 16, vectorize=True).errors[:, 0], in_turn, 1e-9)
    assert used.pop("side_by_side") == set(devices)

    def make(stepsize):
        return sbmd.nonsmooth(problem, stepsize=stepsize)

    sweep = sbmd.sweep(make, {"stepsize": [0.1, 0.2]}, key, 4096, 16, vectorize=True)
    assert_allclose(sweep.errors[1, :, 0], in_turn, rtol=1e-9)
    assert used["side_by_side"] == set(devices)

    used.clear()
    with jax.default_device(devices[2]):
        sbmd.study(method, key, 8, 16, vectorize=True)
    assert used["side_by_side"] == {devices[2]}
    with jax.set_mesh(jax.make_mesh((2,), ("seeds",), devices=devices[:2])):
        for count in 4, 32:
            assert_allclose(sbmd.study(method, key, count, 16).errors[:, 0], in_turn[:count], 1e-9)

    threshold = np.quantile(in_turn, 0.98)
    tail = sbmd.rare_event(method, key, 16, threshold, num_particles=512, vectorize=True)
    assert_allclose(tail.probability, 0.02, rtol=0.35)
    assert used["start"] == set(devices)


if __name__ == "__main__":
    main()
