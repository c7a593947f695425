"""Each cheap loop reaches XLA with the hint to make one kernel of it, and compiles that way.

JAX 0.10 takes ten times as long without it, and the library falls back silently. The problems
have sizes that no other test uses, so that their programs are not in memory yet.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbmd_jax as sbmd
from tests import compiling
from tests.engine.hlo import loops_in_hinted_kernels
from tests.problems import bowl


def method(num_blocks, **options):
    return sbmd.nonsmooth(bowl(num_blocks, **options))


def hinted_loops(call):
    """The most loops that the hinted kernels of one of its programs hold."""
    with compiling.programs() as made:
        call()
    return max(loops_in_hinted_kernels(executable) for _, executable in made)


X = np.random.default_rng(0).normal(size=(43, 5))
CALLS = {
    "run": lambda: sbmd.run(method(101), 0, 50),
    "trace": lambda: sbmd.run(m := method(103), 0, 50, trace=m.error, trace_every=10),
    "large study": lambda: sbmd.study(method(5003), 0, 2, 50),
    "rare_event": lambda: sbmd.rare_event(method(7), 0, 20, threshold=0.1),
    # It pads its sizes, so another test may have compiled the same program.
    "solve": lambda: (jax.clear_caches(), sbmd.solve("lasso", X, X[:, 0], l1=0.01)),
}


@pytest.mark.quick_cases("run")
@pytest.mark.parametrize("name", CALLS)
def test_the_steps_are_one_kernel(name):
    assert hinted_loops(CALLS[name])


def test_the_kernel_of_a_small_study_holds_the_loop_over_seeds_too():
    steps_alone = hinted_loops(lambda: sbmd.run(method(107), 0, 50))
    assert hinted_loops(lambda: sbmd.study(method(107), 0, 2, 50)) > steps_alone


def test_a_loop_with_a_sort_is_left_to_the_runtime():
    sorting = method(109, block_grad=lambda x, i, batch: jnp.sort(x[i] + batch))
    assert not hinted_loops(lambda: sbmd.run(sorting, 0, 50))
