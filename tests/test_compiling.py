"""The suite's own setting of XLA takes effect, whatever was compiled before."""

import jax
import numpy as np
import pytest

from tests import compiling

pytestmark = pytest.mark.quick


def test_no_program_is_reused_under_the_other_setting(optimized, monkeypatch):
    levels, compile_ = [], jax._src.compiler.compile_or_get_cached

    def record(backend, module, devices, options, *rest, **more):
        levels.append(options.executable_build_options.debug_options.xla_backend_optimization_level)
        return compile_(backend, module, devices, options, *rest, **more)

    def keys_on_disk():
        return {path.name for path in compiling.CACHE.glob("*/jit_twice-*")}

    @jax.jit
    def twice(x):
        return 2 * x

    monkeypatch.setattr("jax._src.compiler.compile_or_get_cached", record)
    for enabled in (False, False, True, True):
        compiling.optimize(enabled)
        assert int(twice(np.int32(1))) == 2
    assert len(levels) == 2 and levels[0] == 0 < levels[1]
    assert len(keys_on_disk()) >= 2 or not jax.config.jax_enable_compilation_cache
