"""`solve`: a certified fit of a standard model to a matrix.

`rounds` checks a duality gap and picks a working set of blocks. The model (`linear` with its
`losses`, or `portfolio`) gives a `quadratic` approximation on that set, which the compiled block
`steps` minimise, helped by a `newton` step on the non-zero blocks where they are slow.
"""

from sbmd_jax.solver.api import Solution, solve

__all__ = ["Solution", "solve"]
