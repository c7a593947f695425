"""Where earlier releases kept their classes. A pickle names the module of each class in it."""

import importlib
import sys
import types
from typing import Any

#: Each module that is gone, and the one that now has its classes and functions.
MOVED = {
    "kernel.core": "kernel.stepper",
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
