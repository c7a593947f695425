"""Where earlier releases kept their classes. A pickle names the module of each class in it."""

import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from typing import Any

#: Each module that is gone, and the one that now has its classes and functions. A star
#: stands for each module of a folder.
MOVED = {
    "engine.interface": "engine.adapter",
    "engine.lanes": "engine.settings",
    "kernel.core": "kernel.stepper",
    "kernel.packing": "engine.packing",
    "cli.solve": "fit.cli",
    "cli.solve.*": "fit.cli.*",
    "data.*": "fit.data.*",
    "methods.adapter": "optimizers.from_optax",
    "methods.averaging": "kernel.averaging",
    "methods.kernel": "kernel.state",
    "methods.method": "kernel.method",
    "methods.optimizer": "optimizers.state",
    "methods.orders": "kernel.orders",
    "methods.planning": "theory.planning",
    "methods.running_mean": "optimizers.running_mean",
    "methods.schedules": "schedules",
    "methods.setting": "theory.symbols",
    "methods.status": "kernel.status",
    "models.solver": "fit.solver",
    "models.solver.*": "fit.solver.*",
    "solver": "fit.solver",
    "solver.*": "fit.solver.*",
    "studies.estimates": "reports.estimates",
    "studies.rare_event_result": "rare_events.result",
    "studies.rare_event_splitting": "rare_events.splitting",
}

#: The classes that pickles may hold under another name: each module's old names, and the new ones.
#: A new name with a dot is in another module.
RENAMED = {
    "kernel.calls": {"Needs": "kernel.needs.Needs"},
    "kernel.orders": {"Order": "Uniform"},
    "methods.composite": {"Constant": "CompositeStep", "General": "GivenCompositeSteps"},
    "methods.nonsmooth": {"Constant": "ConstantStep", "General": "GivenSteps"},
    "methods.strongly_convex": {"General": "GivenStronglyConvexSteps"},
    "models.linear": {"Layout": "WeightLayout"},
    "models.noise": {"Noise": "AddedNoise"},
    "models.testbed": {"_Term": "_EntryTerm"},
    "optimizers.transformation": {"Recipe": "OptimizerRecipe"},
}


def restore_old_names() -> None:
    """Give the modules that are loaded their old names. One that loads late calls this again."""
    for name, classes in RENAMED.items():
        if module := sys.modules.get(f"sbmd_jax.{name}"):
            for old, path in classes.items():
                home, _, new = path.rpartition(".")
                vars(module)[old] = getattr(sys.modules[f"sbmd_jax.{home or name}"], new)


def _successor(name: str) -> str | None:
    """The module that has taken the place of this one, if any has."""
    package, _, old = name.partition(".")
    if package != "sbmd_jax":
        return None
    if old in MOVED:
        return f"sbmd_jax.{MOVED[old]}"
    folder, _, last = old.rpartition(".")
    pattern = MOVED.get(f"{folder}.*")
    return pattern and f"sbmd_jax.{pattern.replace('*', last)}"


class _Forwarder(importlib.abc.Loader):
    """Answers the import of a module that is gone with its successor."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        successor = _successor(name)
        if successor is None or importlib.util.find_spec(successor) is None:
            return None
        return ModuleSpec(name, self, loader_state=successor)

    def exec_module(self, module: Any) -> None:
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


def forward_old_modules() -> None:
    # It goes first, or a stale __pycache__ in a folder that is gone would pass for a package.
    sys.meta_path.insert(0, _Forwarder())
