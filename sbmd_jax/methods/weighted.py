"""The sums over a user's own steps that the general theorems need."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sbmd_jax.methods.stepsizes import Averaged, Chunk, chunks, first_fault
from sbmd_jax.theory.algorithm1 import Algorithm1
from sbmd_jax.theory.analysis import Analysis
from sbmd_jax.theory.bernstein import Sizes
from sbmd_jax.theory.recursion import Recursion
from sbmd_jax.theory.segments import Formula, Tabulated, piece_size
from sbmd_jax.theory.symbols import NoWeightError, Symbols


class Piece(NamedTuple):
    """Consecutive steps of a `WeightedRun` run."""

    k: np.ndarray
    steps: np.ndarray
    weights: np.ndarray
    t: np.ndarray  # gamma_k / Gamma_k
    previous_weights: np.ndarray  # infinite for the first step


class WeightedRun:
    """The steps and weights of an `Averaged` rule over one horizon, in float64.

    Every `1 / Gamma_k` is multiplied by `unit = Gamma_N`, so that none overflows.
    """

    def __init__(self, rule: Averaged, num_steps: int) -> None:
        self.rule = rule
        self.num_steps = num_steps
        #: If all steps and weights are alike, the first two stand for them.
        self._distinct = min(num_steps, 2) if rule.closed_form else num_steps
        short = self._distinct <= piece_size(self._distinct)
        self._kept = list(chunks(rule.stepsize, self._distinct)) if short else None

    def chunks(self) -> Iterable[Chunk]:
        return self._kept or chunks(self.rule.stepsize, self._distinct)

    @functools.cached_property
    def first(self) -> float:
        """The first step."""
        return float(next(iter(self.chunks()))[1][0])

    @property
    def unit(self) -> float:
        return float(np.exp(-self._last_level))

    def steps(self) -> Formula | Tabulated:
        """What Theorem 4 needs."""
        if self.rule.closed_form:
            return Formula.constant(self.first, self.num_steps)
        return Tabulated(lambda: (piece[:3] for piece in self.pieces()), self.num_steps)

    def sizes(self, *sequences: Callable[[Piece], np.ndarray]) -> list[Sizes]:
        """Of the weights, and then of each of these sequences."""
        sequences = (lambda piece: piece.weights, *sequences)
        found = [Sizes(0.0, 0.0, 0.0)] * len(sequences)
        for piece in self.pieces():
            pairs = zip(found, sequences, strict=True)
            found = [sizes.joined(Sizes.of(sequence(piece))) for sizes, sequence in pairs]
        if self.rule.closed_form:
            return [Sizes.constant(sizes.largest, self.num_steps) for sizes in found]
        if found[0].total <= 0:
            raise NoWeightError(f"stepsize is zero throughout the first {self.num_steps} steps.")
        return found

    def pieces(self) -> Iterator[Piece]:
        """As `Averaged.schedule` has them, outside the theorems too."""
        level = -self._last_level
        last_weight = np.inf
        for k, steps, following in self.chunks():
            levels = level + np.cumsum(self._rises(k, steps))
            growth = np.exp(levels)
            with np.errstate(all="ignore"):
                factors = self.rule.factor(steps, following)
            weights = growth * np.where((factors >= 0) & (factors < np.inf), factors, steps)
            yield Piece(k, steps, weights, growth * steps, np.append(last_weight, weights[:-1]))
            level, last_weight = levels[-1], weights[-1]

    @functools.cached_property
    def _last_level(self) -> float:
        if self.rule.decay is None:
            return 0.0
        return sum(self._rises(k, steps).sum() for k, steps, _ in self.chunks())

    def _rises(self, k: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """`ln(Gamma_{k-1} / Gamma_k)`."""
        if self.rule.decay is None:
            return np.zeros(len(k))
        most = 1 - float(jnp.finfo(jnp.result_type(float)).epsneg)
        return -np.log1p(-np.minimum(steps * float(self.rule.decay), most) * (k > 1))


def algorithm1_analysis(rule: Averaged, symbols: Symbols, num_steps: int, theorem: str) -> Analysis:
    """Thm 2.1 or 2.4 where it holds, with the paper's tail bound of this name, and Theorem 4."""
    run = WeightedRun(rule, num_steps)
    recursion = Recursion(symbols, run.steps())
    if rule.decay is not None and not symbols.uniform:
        return Analysis(symbols, "Thm 2.4 needs uniform probabilities.", recursion)
    if fault := first_fault(rule.hypotheses, run.chunks()):
        return Analysis(symbols, fault, recursion)
    weights, products, rises = run.sizes(
        lambda piece: piece.weights * piece.steps,
        lambda piece: np.maximum(piece.weights - piece.previous_weights, 0),
    )
    # V1 is known only from above, so a negative coefficient counts as zero.
    share = max(1 - run.first * (rule.decay or 0), 0)
    start = share * run.unit * symbols.divergence(symbols.over_p(1.0))
    sums = Algorithm1(
        symbols,
        start,
        weights,
        products,
        proportional=rule.decay is None,
        first=run.first * run.unit,
        rises=rises.total,
    )
    return Analysis(symbols, sums, recursion, {theorem: sums.theorem_2_6})
