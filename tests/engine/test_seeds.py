"""Many seeds: every form of the loop gives each seed the result of its own run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sbmd_jax as sbmd
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.engine import loop, seeds
from sbmd_jax.engine.adapter import stepper_of
from sbmd_jax.engine.job import Job
from sbmd_jax.engine.seeds import SeedRunner
from sbmd_jax.engine.settings import Settings
from tests.problems import bowl

KEY = jax.random.key(5)


@pytest.mark.parametrize(("vectorize", "most_steps"), [(False, 1100), (False, 10**6), (True, 1100)])
def test_a_seed_is_a_run_with_the_key_folded_in(x64, vectorize, most_steps):
    method, seeds = sbmd.nonconvex(bowl()), np.array([0, 1, 7, 2**31 + 5, 3])
    lanes = Settings.of([Job(stepper_of(method))])
    errors, codes, *_ = SeedRunner(lanes, KEY, 5, [most_steps], vectorize=vectorize).run(
        seeds, 1100
    )
    runs = [sbmd.run(method, jax.random.fold_in(KEY, np.uint32(seed)), 1100) for seed in seeds]
    assert_allclose(errors[:, 0], [method.error(run.state) for run in runs], rtol=1e-10)
    assert not codes.any()


def test_unrolled_keys_give_the_bits_of_the_built_in_ones(x64):
    def draws(key):
        first, second = jax.random.split(jax.random.fold_in(key, 2**32 - 1))
        bits = [jax.random.bits(first, (3, 5), f"uint{width}") for width in (8, 16, 32, 64)]
        return bits, jax.random.key_data(second), str(key.dtype) != str(KEY.dtype)

    *fast, unrolled = jax.jit(lambda key: with_unrolled_keys(draws, key))(KEY)
    assert unrolled
    jax.tree.map(assert_array_equal, tuple(fast), jax.jit(draws)(KEY)[:2])


@pytest.mark.quick
def test_steps_in_groups_are_those_of_one_loop():
    def step(t, x):
        return jnp.sin(x * 3 + t)

    for lower, upper in (0, 0), (3, 18), (3, 19), (5, 60):
        ours, plain = (
            jax.jit(lambda a, b, repeat=repeat: repeat(a, b, step, 0.5))(lower, upper)
            for repeat in (loop.in_groups, jax.lax.fori_loop)
        )
        assert ours == plain


def test_a_call_under_vmap_leaves_room_for_the_objective(monkeypatch):
    rows = jnp.linspace(0, 1, 10**5)[:, None] * jnp.ones(6)
    problem = bowl(objective=lambda x: jnp.sort(rows @ x.ravel())[0])
    monkeypatch.setattr(seeds, "available_memory", lambda device: 10**8)
    monkeypatch.setattr(seeds, "num_cores", lambda: 1)
    lanes = Settings.of([Job(stepper_of(sbmd.nonsmooth(problem)))])
    runner = SeedRunner(lanes, KEY, 1000, [10], vectorize=True)
    assert 16 <= runner.full_load <= 10**8 / 2 / (4 * len(rows))
