"""pyright accepts the manual's code, and catches misspellings. `make lint` runs this script.

pyright is the checker behind VS Code's Python support, so this is what a user's editor underlines.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "docs/tutorial.md", "docs/own-method.md", "docs/choosing.md"]
#: A program without a fault, into which each misspelling is put in turn.
PROGRAM = """
import jax
import sbmd_jax as sbmd

class Plain(sbmd.Rule):
    gamma: float

    def update(self, step, shared, block, own):
        return block.prox(block.grad(), step.stepsize), own

class First(sbmd.Order):
    def choose(self, own, key, k, view):
        return view.grad().argmax(), 1.0

    def observe(self, own, move):
        return own + move.change

problem = sbmd.models.noisy_l1(num_blocks=4)
method = sbmd.nonsmooth(problem, order="shuffled", rule="per_block")
mine = sbmd.from_rule(Plain(gamma=0.1), problem, samples="shuffled", averaging="suffix")
study = sbmd.study(method, jax.random.key(0), num_seeds=8, num_steps=100)
print(study.mean, method.bound(100))
"""
MISSPELLINGS = {
    "sbmd.nonsmooth": "sbmd.nonsmoth",
    "models.noisy_l1": "models.noisy_11",
    "block.grad()": "block.gradd()",
    "step.stepsize": "step.step_size",
    "view.grad()": "view.gradd()",
    "move.change": "move.chnage",
    "study.mean": "study.meen",
    "method.bound": "method.bund",
    "num_blocks=4": "num_block=4",
    "num_steps=100": "num_step=100",
    "gamma=0.1": "gama=0.1",
    'order="shuffled"': 'order="shufled"',
    'rule="per_block"': 'rule="perblock"',
    'samples="shuffled"': 'samples="shufled"',
    'averaging="suffix"': 'averaging="sufix"',
}


def code_of(page):
    """A page's Python, with all other lines blank, so that line numbers point into the page."""
    text, code = (ROOT / page).read_text("utf-8"), ""
    for block in re.finditer(r"```python\n(.*?)```", text, re.DOTALL):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    assert code, f"{page} has no Python."
    return code


def complaints(programs):
    """pyright's errors and warnings for each named program, as pairs of a line and a message."""
    with tempfile.TemporaryDirectory() as folder:
        names = {f"program_{number}.py": name for number, name in enumerate(programs)}
        for file, name in names.items():
            Path(folder, file).write_text(programs[name], "utf-8")
        settings = {"typeCheckingMode": "standard", "extraPaths": [str(ROOT)]}
        Path(folder, "pyrightconfig.json").write_text(json.dumps(settings))
        command = [sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", sys.executable]
        report = json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE).stdout)
    found = {name: [] for name in programs}
    for item in report["generalDiagnostics"]:
        line = item["range"]["start"]["line"] + 1
        found[names[Path(item["file"]).name]].append((line, item["message"]))
    return found


def faults():
    sound = {page: code_of(page) for page in PAGES} | {"PROGRAM": PROGRAM}
    misspelt = {wrong: PROGRAM.replace(right, wrong) for right, wrong in MISSPELLINGS.items()}
    found = complaints(sound | misspelt)
    for name in sound:
        for line, message in found[name]:
            yield f"{name}:{line}: {message}"
    for wrong, program in misspelt.items():
        lines = program.splitlines()
        if not any(wrong in lines[line - 1] for line, _ in found[wrong]):
            yield f"pyright misses {wrong}"


if __name__ == "__main__":
    if report := "\n".join(faults()):
        sys.exit(report)
    print(f"pyright accepts {len(PAGES)} pages, and catches {len(MISSPELLINGS)} misspellings.")
