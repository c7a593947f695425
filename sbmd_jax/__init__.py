"""Stochastic block mirror descent (Dang and Lan, 2013) as a functional JAX toolkit."""

import importlib
from typing import TYPE_CHECKING, Any

from sbmd_jax import extensions, geometry, penalties, schedules
from sbmd_jax._base.moved import forward_old_modules, restore_old_names
from sbmd_jax._base.pytree import static
from sbmd_jax.engine.run import Result, run
from sbmd_jax.kernel.choosing import Order
from sbmd_jax.kernel.method import Method, from_rule
from sbmd_jax.kernel.rule import DrawnBlock, Point, Rule, Step
from sbmd_jax.kernel.status import Status
from sbmd_jax.kernel.sum_tree import SumTree
from sbmd_jax.methods.accelerated import accelerated
from sbmd_jax.methods.clipped import clipped
from sbmd_jax.methods.composite import composite
from sbmd_jax.methods.nonconvex import nonconvex
from sbmd_jax.methods.nonsmooth import nonsmooth
from sbmd_jax.methods.saga import saga
from sbmd_jax.methods.stationarity import stationarity_bound
from sbmd_jax.methods.strongly_convex import strongly_convex
from sbmd_jax.methods.strongly_convex_composite import strongly_convex_composite
from sbmd_jax.methods.variance_reduced import variance_reduced
from sbmd_jax.optimizers.adam import block_adam
from sbmd_jax.optimizers.from_optax import from_optax
from sbmd_jax.optimizers.state import averaged_params, next_block
from sbmd_jax.optimizers.transformation import block_mirror_descent
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.constants import Constants
from sbmd_jax.problem.estimate import estimate_constants, with_estimated_constants
from sbmd_jax.problem.gathered import Gathered
from sbmd_jax.problem.layout import Groups, Slices, Whole
from sbmd_jax.problem.oracles import Oracle
from sbmd_jax.problem.problem import Problem
from sbmd_jax.problem.samples import Chain
from sbmd_jax.rare_events.api import rare_event
from sbmd_jax.rare_events.comparison import TailComparison, compare_tails
from sbmd_jax.rare_events.result import RareEvent
from sbmd_jax.reports.estimates import Estimate
from sbmd_jax.studies.comparison import Comparison, compare
from sbmd_jax.studies.grid import Sweep
from sbmd_jax.studies.results import Study
from sbmd_jax.studies.study import load_study, study
from sbmd_jax.studies.sweep import sweep
from sbmd_jax.studies.versions import version_of as _version_of
from sbmd_jax.theory.planning import Plan
from sbmd_jax.theory.symbols import NoBoundError

if TYPE_CHECKING:
    from sbmd_jax import models
    from sbmd_jax.fit.solver import Solution, solve

    __version__: str

forward_old_modules()
restore_old_names()

#: Names that need more than the core's dependencies, and the modules that are loaded for them.
_LAZY = {
    "models": "sbmd_jax.models",
    "Solution": "sbmd_jax.fit.solver",
    "solve": "sbmd_jax.fit.solver",
}

__all__ = [
    "Blocks",
    "Chain",
    "Comparison",
    "Constants",
    "DrawnBlock",
    "Estimate",
    "Gathered",
    "Groups",
    "Method",
    "NoBoundError",
    "Oracle",
    "Order",
    "Plan",
    "Point",
    "Problem",
    "RareEvent",
    "Result",
    "Rule",
    "Slices",
    "Solution",
    "Status",
    "Step",
    "Study",
    "SumTree",
    "Sweep",
    "TailComparison",
    "Whole",
    "accelerated",
    "averaged_params",
    "block_adam",
    "block_mirror_descent",
    "clipped",
    "compare",
    "compare_tails",
    "composite",
    "estimate_constants",
    "extensions",
    "from_optax",
    "from_rule",
    "geometry",
    "load_study",
    "models",
    "next_block",
    "nonconvex",
    "nonsmooth",
    "penalties",
    "rare_event",
    "run",
    "saga",
    "schedules",
    "solve",
    "static",
    "stationarity_bound",
    "strongly_convex",
    "strongly_convex_composite",
    "study",
    "sweep",
    "variance_reduced",
    "with_estimated_constants",
]


def _load(name: str) -> Any:
    if name == "__version__":  # Finding the metadata searches the whole path, so not at import.
        return _version_of("sbmd-jax")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(_LAZY[name])
    return module if module.__name__ == f"{__name__}.{name}" else getattr(module, name)


if not TYPE_CHECKING:  # A checker that saw this would accept every misspelt name.
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY, "__version__"})
