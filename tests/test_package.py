"""The package as a whole: its layers, what importing it does, and its public names."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import sbmd_jax as sbmd

PACKAGE = Path(sbmd.__file__).parent
LAYERS = [
    "cli", "data", "models", "solver", "rare_events", "studies", "extensions", "engine", "methods",
    "problem", "geometry", "penalties",
]  # fmt: skip


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_one_way(layer):
    above = tuple(f"sbmd_jax.{name}" for name in LAYERS[: LAYERS.index(layer)])
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    assert [(f.name, name) for f in files for name in imported(f) if name.startswith(above)] == []


def test_importing_loads_only_the_core_and_changes_no_setting():
    script = """
import sys, jax, optax
settings, modules = dict(jax.config.values), set(sys.modules)
import sbmd_jax
assert settings == dict(jax.config.values)
jax.config.update("jax_num_cpu_devices", 2)  # raises if the import has started a backend
print(*{name.split(".")[0] for name in set(sys.modules) - modules} - sys.stdlib_module_names)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert set(done.stdout.split()) <= {"sbmd_jax", "jax", "numpy", "chex", "absl", "toolz"}


@pytest.mark.parametrize("name", ["", "geometry", "penalties", "schedules", "extensions", "models"])
def test_every_public_name_is_documented(name):
    module = getattr(sbmd, name) if name else sbmd
    members = [getattr(module, member) for member in module.__all__]
    assert [m for m in members if callable(m) and not inspect.getdoc(m)] == []
