"""A release of JAX may drop a name that only makes the package faster."""

import json
import subprocess
import sys
from pathlib import Path

from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from tests.studies.problems import method

PROGRAM = """
import sys, jax, jax.extend.random, optax, chex
from jax.experimental import xla_metadata
from jax.experimental.compilation_cache import compilation_cache
del xla_metadata.set_xla_metadata, compilation_cache.reset_cache, jax.threefry_partitionable
del jax.extend.random.define_prng_impl, jax.extend.random.threefry_prng_impl

import sbmd_jax as sbmd
from sbmd_jax._base import jax_compat
from tests.studies.problems import method
with jax_compat.compilation_cache(sys.argv[1]):
    print(sbmd.study(method(), 0, 2, 20).errors.tolist())
"""


def test_a_study_has_the_same_results_without_them(tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path]
    child = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    assert_allclose(json.loads(child.stdout), sbmd.study(method(), 0, 2, 20).errors, rtol=1e-5)
