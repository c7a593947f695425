"""Stochastic block mirror descent (Dang and Lan, 2013) as a functional JAX toolkit."""

from sbmd_jax import geometry, penalties
from sbmd_jax.engine.run import Result, run
from sbmd_jax.methods.composite import composite
from sbmd_jax.methods.method import Method
from sbmd_jax.methods.nonconvex import nonconvex
from sbmd_jax.methods.nonsmooth import nonsmooth
from sbmd_jax.methods.setting import NoBoundError
from sbmd_jax.methods.status import Status
from sbmd_jax.methods.strongly_convex import strongly_convex
from sbmd_jax.methods.strongly_convex_composite import strongly_convex_composite
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.constants import Constants
from sbmd_jax.problem.layout import Groups, Slices, Whole
from sbmd_jax.problem.oracles import Oracle
from sbmd_jax.problem.problem import Problem
from sbmd_jax.studies.study import Study, study

__all__ = [
    "Blocks",
    "Constants",
    "Groups",
    "Method",
    "NoBoundError",
    "Oracle",
    "Problem",
    "Result",
    "Slices",
    "Status",
    "Study",
    "Whole",
    "composite",
    "geometry",
    "nonconvex",
    "nonsmooth",
    "penalties",
    "run",
    "strongly_convex",
    "strongly_convex_composite",
    "study",
]
