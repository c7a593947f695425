"""The former home of `sbmd_jax.solver`."""

import sys

from sbmd_jax.solver import Solution, api, solve

__all__ = ["Solution", "solve"]

sys.modules[f"{__name__}.api"] = api  # Pickles of the first release name this module.
