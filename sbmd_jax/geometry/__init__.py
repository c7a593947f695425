"""Feasible sets with their mirror maps."""

from sbmd_jax._base.pytree import parameter, static
from sbmd_jax.geometry.affine import Affine
from sbmd_jax.geometry.base import Geometry, GeometryConstants
from sbmd_jax.geometry.burg import Burg
from sbmd_jax.geometry.entropy import Entropy, UnnormalizedEntropy
from sbmd_jax.geometry.euclidean import Ball, Box, Euclidean, NonNegative, Projection
from sbmd_jax.geometry.linear import BoxSection, HalfSpace
from sbmd_jax.geometry.matrices import PSD, Spectrahedron
from sbmd_jax.geometry.metrics import Diagonal, PNorm
from sbmd_jax.geometry.polyhedron import Polyhedron
from sbmd_jax.geometry.simplex import L1Ball, Simplex
from sbmd_jax.geometry.sparse_simplex import SparseSimplex
from sbmd_jax.geometry.sphere import Sphere
from sbmd_jax.geometry.transport import Transport

__all__ = [
    "PSD",
    "Affine",
    "Ball",
    "Box",
    "BoxSection",
    "Burg",
    "Diagonal",
    "Entropy",
    "Euclidean",
    "Geometry",
    "GeometryConstants",
    "HalfSpace",
    "L1Ball",
    "NonNegative",
    "PNorm",
    "Polyhedron",
    "Projection",
    "Simplex",
    "SparseSimplex",
    "Spectrahedron",
    "Sphere",
    "Transport",
    "UnnormalizedEntropy",
    "parameter",
    "static",
]
