"""All that the theorems say about one rule over one horizon."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping

from sbmd_jax.theory.algorithm1 import Algorithm1
from sbmd_jax.theory.algorithm2 import Algorithm2
from sbmd_jax.theory.hypotheses import largest_error
from sbmd_jax.theory.recursion import Recursion
from sbmd_jax.theory.symbols import NoBoundError, Symbols
from sbmd_jax.theory.tails import CAP, TailBounds


@dataclasses.dataclass(frozen=True)
class Analysis:
    """The bounds of Algorithm 1 or 2 with given steps and weights.

    Attributes:
        symbols: The problem's constants.
        sums: Those of the closed forms; or, if these do not cover the rule, the reason.
        recursion: Theorem 4; None if the steps depend on the run.
        earlier: The paper's tail bounds by name, as functions of `ln(1 / probability)`.
    """

    symbols: Symbols
    sums: Algorithm1 | Algorithm2 | str
    recursion: Recursion | None
    earlier: Mapping[str, Callable[[float], float]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.symbols.sampling.order == "greedy":
            raise NoBoundError(
                "order='greedy' has a bound only in the smooth variants, with exact gradients, "
                "their default steps and their own output."
            )
        if self.symbols.saddle and not getattr(self.sums, "proportional", False):
            raise NoBoundError(
                "The bound on the duality gap needs weights in proportion to the steps. Use "
                "nonsmooth without averaging, and with its default, 'anytime' or 'per_block' rule."
            )

    def mean(self) -> float:
        if isinstance(self.sums, str):
            return self._recursion().mean()
        return float(self.sums.mean())

    def tail_bounds(self, probability: float) -> TailBounds:
        if self.symbols.saddle:
            return {}
        rarity = -math.log(probability)
        earlier = {name: functools.partial(bound, rarity) for name, bound in self.earlier.items()}
        return earlier | {
            "closed_form": lambda: self._sums().tail(rarity),
            "recursion": lambda: self._recursion().tail(rarity),
            "markov": lambda: self.mean() / probability,
            CAP: lambda: largest_error(self.symbols),
        }

    def _sums(self) -> Algorithm1 | Algorithm2:
        if isinstance(self.sums, str):
            raise NoBoundError(f"{self.sums} Leave out theorem, or use 'recursion'.")
        return self.sums

    def _recursion(self) -> Recursion:
        if self.recursion is None:
            raise NoBoundError("The recursion needs positive steps that are fixed before the run.")
        return self.recursion
