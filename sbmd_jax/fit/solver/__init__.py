"""`solve`: a certified fit of a standard model, by a working-set proximal Newton method.

`rounds` checks a duality gap until it is small. Between checks, `working_set` picks some blocks, on
which the model (`linear` with its `losses` and `certificate`, or `portfolio`) gives a `quadratic`
approximation. The compiled block `steps` minimise that, helped by `newton` steps where they are
slow. Two kinds of large problem open with a cheaper method: `dual` and `quasi_newton`.
"""

from sbmd_jax.fit.solver.api import solve
from sbmd_jax.fit.solver.solution import Solution

__all__ = ["Solution", "solve"]
