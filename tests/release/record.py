"""`python -m tests.release.record FOLDER` stores what a release adds, in names and in data.

Run `make docs` first: of the members of classes, only those in the reference are recorded.
"""

import json
import pickle
import re
import sys
from pathlib import Path

import jax
import numpy as np

import sbmd_jax as sbmd
from tests.release import checkpoints, programs, programs_0_2, programs_0_3

COMMANDS = ("study", "solve", "tail", "predict")
#: Classes that only the library makes. Their fields stay, but not their constructors.
MADE_BY_US = ("Comparison", "Dataset", "DrawnBlock", "Method", "Point", "Solution")


def surface():
    """The public names, with their parameters."""
    first = programs.MODULES
    programs.MODULES = first + programs_0_2.MODULES
    try:
        return programs.surface()
    finally:
        programs.MODULES = first


def new_names():
    """The names and flags that differ from those of the releases that are stored."""
    documented = set(re.findall(r'<h\d id="([\w.]+)"', Path("site/api.html").read_text()))
    api = {name: listed for name, listed in surface().items() if name in documented}
    api |= {name: None for name in api if name.rpartition(".")[2] in MADE_BY_US}
    api |= {name: programs.flags(name) for name in COMMANDS}
    for path in Path(__file__).parent.glob("*/api.json"):
        old = json.loads(path.read_text())
        api = {name: now for name, now in api.items() if name not in old or old[name] != now}
    return api


def record(folder):
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in new_names().items()]
    folder.mkdir()
    (folder / "api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    key, new = jax.random.key(1), programs_0_3
    made = {name: sbmd.run(m(), key, programs.NUM_STEPS) for name, m in new.METHODS.items()}
    made |= {name: programs.train(make()) for name, make in new.OPTIMIZERS.items()}
    arrays = {
        f"{name}{path}": np.asarray(() if leaf is None else leaf)
        for name, tree in made.items()
        for path, leaf in programs.by_key_path(tree).items()
    }
    np.savez_compressed(folder / "key_paths.npz", **arrays)

    checkpoints.save(folder, new.METHODS, new.OPTIMIZERS)

    # Without JAX's own arrays, a pickle depends on no release but ours.
    made = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, made)
    (folder / "objects.pickle").write_bytes(pickle.dumps(made, protocol=4))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
