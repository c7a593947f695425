"""`python -m tests.release.record FOLDER` stores what the installed release offers and writes."""

import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import sbmd_jax as sbmd
from tests.release import programs


def record(folder):
    folder.mkdir()
    api = programs.surface() | {name: programs.flags(name) for name in ("study", "solve")}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in api.items()]
    (folder / "api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    key = jax.random.key(1)
    made = {name: sbmd.run(m(), key, programs.NUM_STEPS) for name, m in programs.METHODS.items()}
    made |= {name: programs.train(make()) for name, make in programs.OPTIMIZERS.items()}
    arrays = {
        f"{name}{path}": np.asarray(() if leaf is None else leaf)
        for name, tree in made.items()
        for path, leaf in programs.by_key_path(tree).items()
    }
    np.savez_compressed(folder / "key_paths.npz", **arrays)

    methods = {name: programs.METHODS[name]() for name in ("nonsmooth", "per_block")}
    made["study"] = programs.study(16)
    made["comparison"] = sbmd.compare(methods, key, 16, [10, 300])
    made["rare_event"] = sbmd.rare_event(methods["per_block"], key, 10, 0.15, num_particles=256)
    made["plan"] = methods["nonsmooth"].plan(0.5)
    made["method"] = methods["per_block"]
    # Without JAX's own arrays, a pickle depends on no release but ours.
    made = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, made)
    (folder / "objects.pickle").write_bytes(pickle.dumps(made, protocol=4))

    programs.study(8, out=folder / "study")
    (folder / "study" / ".study.lock").unlink()


if __name__ == "__main__":
    record(Path(sys.argv[1]))
