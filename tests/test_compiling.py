"""The suite's own setting of XLA takes effect, whatever was compiled before."""

import jax
import numpy as np
import pytest

from tests import compiling

pytestmark = pytest.mark.quick


def test_no_program_is_reused_under_the_other_setting(optimized):
    @jax.jit
    def twice(x):
        return 2 * x

    with compiling.programs() as made:
        for enabled in (True, False, False, True):
            compiling.optimize(enabled)
            assert int(twice(np.int32(1))) == 2
    options = [options.executable_build_options.debug_options for options, _ in made]
    assert [each.xla_backend_optimization_level > 0 for each in options] == [True, False, True]
    assert not made[-1][0].env_option_overrides
    if jax.config.jax_enable_compilation_cache:
        assert len(list(compiling.CACHE.glob(f"{jax.__version__}/jit_twice-*"))) >= 2
