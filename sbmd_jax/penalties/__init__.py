"""Convex penalties on one block, each with its prox."""

from sbmd_jax.penalties.base import Penalty, Prox
from sbmd_jax.penalties.norms import L1, ElasticNet, GroupL2, Nuclear, Ridge, SparseGroup

__all__ = ["L1", "ElasticNet", "GroupL2", "Nuclear", "Penalty", "Prox", "Ridge", "SparseGroup"]
