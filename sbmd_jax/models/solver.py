"""The former home of `sbmd_jax.solver`."""

from sbmd_jax.solver import Solution, solve

__all__ = ["Solution", "solve"]
