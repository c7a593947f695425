"""Orbax and Flax checkpoints of the states of a release's programs, written as users would.

This module uses only what the first release had, so that any release's code can run it.
"""

import shutil
import tempfile
import zipfile
from pathlib import Path

import flax.serialization
import jax
import numpy as np
import orbax.checkpoint as ocp

import sbmd_jax as sbmd
from tests.release import programs

KEY = jax.random.key(1)


def save(folder, methods, optimizers):
    states = {name: sbmd.run(m(), KEY, programs.NUM_STEPS).state for name, m in methods.items()}
    states |= {name: programs.train(make())[1] for name, make in optimizers.items()}
    states = jax.tree.map(np.asarray, states)  # The names of devices differ between JAX's releases.
    (folder / "flax.msgpack").write_bytes(flax.serialization.to_bytes(states))
    with tempfile.TemporaryDirectory() as scratch:
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(Path(scratch, "states"), states)
        for note in Path(scratch).glob("states/commit_success.txt"):
            note.write_text("")  # It names the folder in which it was written.
        shutil.make_archive(folder / "orbax", "zip", Path(scratch, "states"))


def _restore_with_flax(folder, like):
    return flax.serialization.from_bytes(like, (folder / "flax.msgpack").read_bytes())


def _restore_with_orbax(folder, like):
    with tempfile.TemporaryDirectory() as scratch, ocp.StandardCheckpointer() as checkpointer:
        with zipfile.ZipFile(folder / "orbax.zip") as archive:
            archive.extractall(scratch)
        return checkpointer.restore(scratch, like)


RESTORE = {"flax": _restore_with_flax, "orbax": _restore_with_orbax}
