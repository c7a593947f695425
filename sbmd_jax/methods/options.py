"""The options that the variants share."""

import warnings
from typing import Any

from jax.typing import ArrayLike

from sbmd_jax._base.arrays import is_traced
from sbmd_jax._base.checks import require_option, require_positive
from sbmd_jax.kernel.bounds import sampling_of
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.options import OrderLike
from sbmd_jax.kernel.orders import Uniform, checked_probabilities
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.weights import Averaging, reweighted
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import Symbols

#: Beyond this ratio of their L, the flattest block needs 100,000 visits to move as far as the
#: steepest does in one.
_UNLIKE = 1e5


def check_choice(
    rule: str | None, rules: tuple[str, ...], stepsize: object, distance: object
) -> None:
    """Refuse an unknown rule, and options that contradict each other."""
    if rule is not None:
        require_option("rule", rule, rules)
    if stepsize is not None and (rule is not None or distance is not None):
        raise ValueError("stepsize replaces the rule, so leave out rule and distance.")
    if distance is not None:
        require_positive("distance", distance)


def given_probabilities(problem: Problem, probabilities: ArrayLike | None, order: OrderLike) -> Any:
    """A user's probabilities, or None if they are uniform up to rounding."""
    p = checked_probabilities(probabilities, Symbols(problem).b, order)
    return None if order == "random" and Symbols(problem, p).uniform else p


def symbols_for(problem: Problem, order: Uniform, mini_batch: MiniBatch, p: Any = None) -> Symbols:
    """The constants from which the default steps follow. `p` is zero for a fixed block."""
    sampling = sampling_of(problem, order, mini_batch)
    return Symbols(problem, p if sampling.is_plain else None, mini_batch.least, sampling=sampling)


def variant(
    name: str,
    rule: Rule,
    symbols: Symbols,
    order: Uniform,
    mini_batch: MiniBatch,
    averaging: Averaging,
) -> Method:
    """`from_rule`, for arguments that have been checked."""
    rule = reweighted(rule, averaging)
    return Method(symbols.problem, name, mini_batch, rule, order, bool(averaging))


def check_moduli(symbols: Symbols) -> None:
    """Refuse a modulus of strong convexity that no function with these L can have."""
    if symbols.has("L") and symbols.has("mu") and not is_traced(symbols.L, symbols.mu):
        mu, L = float(symbols.mu), float(symbols.L.min())
        if mu > L * (1 + 1e-6):
            raise ValueError(f"The constant mu = {mu:g} exceeds L = {L:g}. Every L_i is >= mu.")


def warn_of_kinks(name: str, symbols: Symbols) -> None:
    if symbols.sampling.order == "greedy":
        warnings.warn(
            f"order='greedy' can stall at a kink of f, so {name} has no bound with it. Use "
            "order='adaptive', or a composite variant if f is smooth.",
            stacklevel=3,
        )


def warn_of_unlike_blocks(name: str, symbols: Symbols) -> None:
    """Warn where one step for all blocks, set by the largest `L`, would hardly move some."""
    if not is_traced(symbols.L) and symbols.L.max() > _UNLIKE * symbols.L.min():
        warnings.warn(
            f"L ranges from {symbols.L.min():.3g} to {symbols.L.max():.3g}, so the default step of "
            f"{name} will hardly move some blocks. Use rule='per_block', or rescale the data.",
            stacklevel=3,
        )
