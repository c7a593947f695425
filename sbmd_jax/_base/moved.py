"""Where earlier releases kept their classes. A pickle names the module of each class in it."""

import importlib
import sys
import types
from typing import Any

#: Each module that is gone, and the one that now has its classes and functions.
MOVED = {
    "methods.adapter": "optimizers.from_optax",
    "methods.averaging": "kernel.averaging",
    "methods.kernel": "kernel.state",
    "methods.method": "kernel.method",
    "methods.optimizer": "optimizers.state",
    "methods.orders": "kernel.orders",
    "methods.planning": "theory.planning",
    "methods.running_mean": "optimizers.running_mean",
    "methods.setting": "theory.symbols",
    "methods.status": "kernel.status",
    "models.solver.api": "solver.solution",
    "studies.estimates": "reports.estimates",
    "studies.rare_event_result": "rare_events.result",
    "studies.rare_event_splitting": "rare_events.splitting",
}

#: The classes that pickles may hold under another name: each module's old names, and the new ones.
RENAMED = {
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
            vars(module).update({old: getattr(module, new) for old, new in classes.items()})


class _Forward(types.ModuleType):
    """Stands in for a module that is gone, and loads its successor at first need."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that look through all modules ask for these.
            raise AttributeError(name)
        successor = MOVED[self.__name__.removeprefix("sbmd_jax.")]
        return getattr(importlib.import_module(f"sbmd_jax.{successor}"), name)


def forward_old_modules() -> None:
    for old in MOVED:
        sys.modules[f"sbmd_jax.{old}"] = _Forward(f"sbmd_jax.{old}")
