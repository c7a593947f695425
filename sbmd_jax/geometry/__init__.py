"""Feasible sets with their mirror maps."""

from sbmd_jax.geometry.base import Geometry, GeometryConstants
from sbmd_jax.geometry.euclidean import Ball, Box, Euclidean

__all__ = ["Ball", "Box", "Euclidean", "Geometry", "GeometryConstants"]
