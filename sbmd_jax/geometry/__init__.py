"""Feasible sets with their mirror maps."""

from sbmd_jax.geometry.base import Geometry, GeometryConstants
from sbmd_jax.geometry.entropy import Entropy
from sbmd_jax.geometry.euclidean import Ball, Box, Euclidean
from sbmd_jax.geometry.simplex import Simplex

__all__ = ["Ball", "Box", "Entropy", "Euclidean", "Geometry", "GeometryConstants", "Simplex"]
