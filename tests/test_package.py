"""The package as a whole: its layers, what importing it does, and its public names."""

import ast
import inspect
import re
import subprocess
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from importlib import import_module, metadata
from pathlib import Path

import pytest

import sbmd_jax as sbmd
from sbmd_jax._base.moved import MOVED

pytestmark = pytest.mark.quick
PACKAGE = Path(sbmd.__file__).parent
#: Each may import only from those before it.
LAYERS = [
    "_base", "penalties", "geometry", "problem", "theory", "kernel", "methods", "extensions",
    "optimizers", "schedules", "engine", "reports", "studies", "rare_events", "models", "fit",
    "data", "estimators", "cli",
]  # fmt: skip
GENERIC = [layer for layer in LAYERS if layer not in ("methods", "extensions", "optimizers")]
ALLOWED = {layer: LAYERS[: place + 1] for place, layer in enumerate(LAYERS)}
ALLOWED |= {
    layer: GENERIC[: GENERIC.index(layer) + 1]
    for layer in ("engine", "reports", "studies", "rare_events")
}
ALLOWED["fit"] = ["_base", "reports", "fit"]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    strays = [
        (module, name)
        for module, path in MODULES.items()
        for name in imported(path)
        if name.startswith("sbmd_jax.") and name.split(".")[1] not in ALLOWED[module.split(".")[1]]
    ]
    assert strays == []


def test_only_the_ways_in_import_the_fitter():
    fitter = re.compile(r"sbmd_jax\.(fit|data|estimators)\b")
    users = {module for module, path in MODULES.items() if any(map(fitter.match, imported(path)))}
    outside = {module for module in users if not module.startswith("sbmd_jax.fit.")}
    assert outside == {"sbmd_jax.cli.__init__", "sbmd_jax.data.__init__", "sbmd_jax.estimators"}


def test_each_old_module_is_the_one_that_took_its_place():
    for old, new in MOVED.items():
        names = [""]
        if old.endswith("*"):
            folder = PACKAGE.joinpath(*new.split(".")[:-1])
            names = [path.stem for path in folder.glob("[!_]*.py")]
        assert names
        for name in names:
            first, second = (import_module(f"sbmd_jax.{n.replace('*', name)}") for n in (old, new))
            assert first is second and second.__spec__.name == second.__name__
    with pytest.raises(ModuleNotFoundError, match=r"sbmd_jax\.solver\.nothing"):
        import_module("sbmd_jax.solver.nothing")


def test_no_modules_import_each_other_in_a_cycle():
    def modules_used_by(path):
        names = ({name, name.rpartition(".")[0]} for name in imported(path))
        return set().union(*names) & set(MODULES)

    graph = {module: modules_used_by(path) for module, path in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_no_two_classes_share_a_name():
    sources = (path.read_text("utf-8") for path in MODULES.values())
    names = Counter(name for text in sources for name in re.findall(r"(?m)^class _?(\w+)", text))
    twins = {name for name, count in names.items() if count > 1}
    assert twins == set()


def test_only_the_base_uses_unstable_interfaces_of_jax():
    unstable = re.compile(r"jax\.(core|extend|experimental|_src)\b")
    users = {module for module, path in MODULES.items() if unstable.search(path.read_text("utf-8"))}
    assert {module.split(".")[1] for module in users} == {"_base"}


def test_importing_loads_only_the_core_and_changes_no_setting():
    script = """
import sys, chex, jax, optax
settings, modules = dict(jax.config.values), set(sys.modules)
import sbmd_jax
assert settings == dict(jax.config.values)
jax.config.update("jax_num_cpu_devices", 2)  # raises if the import has started a backend
print(*{name.split(".")[0] for name in set(sys.modules) - modules} - sys.stdlib_module_names)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert set(done.stdout.split()) <= {"sbmd_jax", "jax", "numpy"}


@pytest.mark.parametrize("name", ["", "geometry", "penalties", "schedules", "extensions", "models"])
def test_every_public_name_is_documented(name):
    module = getattr(sbmd, name) if name else sbmd
    members = [getattr(module, member) for member in module.__all__]
    assert [m for m in members if callable(m) and not inspect.getdoc(m)] == []


def test_the_version_is_that_of_the_installed_package(monkeypatch):
    def missing(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "version", {"sbmd-jax": "1.2.3"}.get)
    assert sbmd.__version__ == "1.2.3"
    monkeypatch.setattr(metadata, "version", missing)
    assert sbmd.__version__ == "unknown"


def test_the_citation_has_the_version_of_the_package():
    root = Path(__file__).parents[1]
    version = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"version: {version}" in (root / "CITATION.cff").read_text("utf-8").splitlines()
