"""The tail of Algorithm 3 along its path: Theorem 7 of docs/proofs.md."""

import contextlib
import math
from typing import Any

import numpy as np

from sbmd_jax.theory.bernstein import Sizes, squared_noise
from sbmd_jax.theory.hypotheses import light_sigma, steepness
from sbmd_jax.theory.smoothness import require_sure
from sbmd_jax.theory.symbols import NoBoundError, Symbols


def path_tail(symbols: Symbols, stepsizes: Any, num_steps: int, probability: float) -> float:
    """What the mean of `|P(x_k)|^2` over a run exceeds with at most this probability.

    Each block keeps one step throughout, of at most `1 / v_i`.
    """
    require_sure(symbols, convex=False)
    scales = symbols.p * stepsizes * light_sigma(symbols) ** 2
    # With noise, the probability is shared between the noise and the draws of the blocks.
    rarity = math.log((2 if scales.any() else 1) / probability)
    ones = Sizes.constant(1.0, num_steps)
    descent = 2 * symbols.Delta + squared_noise(symbols, rarity, ones, scales)
    one_step = descent
    with contextlib.suppress(NoBoundError):
        steepest = symbols.blocks_per_step * np.max(stepsizes * steepness(symbols) ** 2)
        one_step = min(descent, steepest)
    summed = (math.sqrt(descent) + math.sqrt(rarity * one_step)) ** 2
    return summed / (num_steps * np.min(symbols.p * stepsizes))
