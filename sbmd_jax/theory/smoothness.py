"""The constants v that take the place of L when a step moves several blocks.

For random sets they are an expected separable overapproximation (ESO), which holds in the mean
over the set. Other orders need *sure* constants, which hold for every set.

References:
    Richtárik and Takáč (2016). Parallel coordinate descent methods for big data optimization.
    Mathematical Programming 156.
"""

from typing import Any

import numpy as np

from sbmd_jax.theory.gradient_sizes import is_penalised
from sbmd_jax.theory.symbols import NoBoundError, Symbols


def smoothness(symbols: Symbols, *, convex: bool = True) -> Any:
    """Each block's v. Without `convex`, the method does not assume that f is."""
    sure = symbols.sampling.order != "random"
    return symbols.sampling.stretch * symbols.kept(_of_sets, sure, convex)


def proved_smoothness(symbols: Symbols, *, convex: bool = True) -> Any:
    """`smoothness`, unless the theorems on smooth problems do not cover the order."""
    sampling = symbols.sampling
    if sampling.order == "adaptive":
        raise NoBoundError("order='adaptive' has a bound only in nonsmooth and strongly_convex.")
    if sampling.order == "touched" and (sampling.ridge is not None or is_penalised(symbols)):
        raise NoBoundError(
            "With a penalty or a ridge, order='touched' has a bound only in nonsmooth and "
            "strongly_convex."
        )
    return smoothness(symbols, convex=convex)


def require_sure(symbols: Symbols, *, convex: bool = True) -> None:
    """Raise unless `smoothness` holds for every set, as a bound on each path needs."""
    if np.any(smoothness(symbols, convex=convex) < symbols.kept(_of_sets, True, convex)):
        raise NoBoundError(
            "This tail bound needs smoothness constants that hold for every set of blocks, and "
            "those from the model's data hold only in the mean. Use theorem='markov'."
        )


def _of_sets(symbols: Symbols, sure: bool, convex: bool) -> Any:
    problem, size, L = symbols.problem, symbols.sampling.size, symbols.L
    if size == 1 or problem.constants.separable:
        return L
    # A linear model knows from its data how its blocks are coupled.
    from_data = getattr(problem, "set_smoothness", None)
    if from_data is not None and (v := from_data(size, sure)) is not None:
        return symbols.array(v)
    if convex and not problem.constants.nonconvex:
        return size * L
    remedy = "Choose stepsize= yourself." if symbols.missing is ValueError else "There is no bound."
    raise symbols.missing(
        "Unless f is convex, the L of single blocks says nothing about a step that moves several: "
        f"f = K x_1 x_2 has L = 0 for every K. {remedy}"
    )
