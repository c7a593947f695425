"""The rules that are Algorithm 1 or 2, and so get their bounds from the general theorems."""

from sbmd_jax.kernel.rule import Rule, Wrapper
from sbmd_jax.theory.analysis import Analysis
from sbmd_jax.theory.symbols import Symbols
from sbmd_jax.theory.tails import TailBounds


class Covered(Rule):
    """A rule whose `analysis` gives both its `bound` and its `tail_bounds`.

    If it has a `closed_form`, its steps and its weights must be monotone.
    """

    def __init_subclass__(cls) -> None:
        # `Rule` takes the bounds from a class that has a schedule of its own, but no `bound`.
        if "analysis" in vars(cls):
            for name in {"bound", "tail_bounds"} - set(vars(cls)):
                setattr(cls, name, getattr(Covered, name))
        super().__init_subclass__()

    def analysis(self, symbols: Symbols, num_steps: int) -> Analysis:
        """Raises NoBoundError if the problem or the steps are outside every theorem."""
        raise NotImplementedError

    def bound(self, symbols: Symbols, num_steps: int) -> float:
        symbols.require_convex()
        return self.analysis(symbols, num_steps).mean()

    def tail_bounds(self, symbols: Symbols, num_steps: int, probability: float) -> TailBounds:
        symbols.require_convex()
        return symbols.kept(self.analysis, num_steps).tail_bounds(probability)


def covered(rule: Rule) -> Covered | None:
    """The covered rule that this one is or wraps, if no subclass has changed its algorithm."""
    while isinstance(rule, Wrapper) and rule.defines("bound"):
        rule = rule.rule
    return rule if isinstance(rule, Covered) and rule.defines("bound") else None
