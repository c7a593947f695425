"""Setting up `order="touched"`: which blocks a problem's samples touch, and how often."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import eagerly, is_traced, on_device
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.touched import Touched, TouchedInTurn
from sbmd_jax.problem.gathered import Gathered
from sbmd_jax.problem.oracles import LinearOracle
from sbmd_jax.problem.problem import Problem


def touched_order(problem: Problem, probabilities: Any, mini_batch: MiniBatch) -> Touched:
    """`probabilities` are a user's chances that one sample touches each block, or None."""
    oracle, blocks = problem.oracle, problem.blocks
    if not isinstance(oracle, Gathered | LinearOracle):
        raise ValueError(
            "order='touched' needs to know which blocks a sample touches. Give Problem "
            "oracle=Gathered(ids, loss), or use a linear model that samples its rows."
        )
    if problem.sample is None:
        raise ValueError(
            "order='touched' takes the shape of a batch from the problem's sample. Give it "
            "sample= or num_samples=, even if you bring the batches yourself."
        )
    if isinstance(oracle, Gathered):
        touches = jax.eval_shape(lambda: oracle.touches(blocks.zeros(), problem.example_batch()))
        if not blocks.penalised:
            return Touched(blocks.num_blocks, None, None)
        shares = _shares(problem, oracle) if probabilities is None else probabilities
        always = np.zeros(blocks.num_blocks, bool)
        for number, touch in enumerate(touches):
            always[blocks.numbers(number)] = touch.ids is None
        shares = (jnp if is_traced(shares) else np).where(always, 1.0, shares)
        return Touched(blocks.num_blocks, _chances(problem, shares, mini_batch), None)
    if blocks.num_blocks == 1:
        warnings.warn(
            "The model has one block, so order='touched' still moves all of it. Build the model "
            "with block_size=1.",
            stacklevel=4,
        )
    if blocks.num_blocks == 1 or (pattern := oracle.pattern()) is None:
        return Touched(blocks.num_blocks, None, None)  # Every row touches every block.
    shares, most = pattern
    if (problem.num_samples == oracle.exact_passes) != (probabilities is None):
        raise ValueError(
            "A model knows which blocks its rows touch if the problem samples all of them evenly. "
            "Then leave out probabilities=. Otherwise pass there the chance that one sample "
            "touches each block."
        )
    shares = shares if probabilities is None else probabilities
    in_turn = mini_batch.size is None and blocks.families[0].shape == (1,)
    kind = TouchedInTurn if in_turn else Touched
    return kind(blocks.num_blocks, _chances(problem, shares, mini_batch), most)


def _shares(problem: Problem, oracle: Gathered) -> np.ndarray:
    """The share of a finite sum's rows that touch each block."""
    if (count := problem.num_samples) is None or is_traced(count, oracle):
        raise ValueError(
            "With order='touched' a penalty is weighed by the chance that its block is touched. "
            "Pass those chances for one sample as probabilities=, or give Problem num_samples= "
            "and build the method outside jit."
        )
    blocks, shares = problem.blocks, np.ones(problem.blocks.num_blocks)
    with eagerly():
        every = jax.vmap(oracle.ids_by_family)(jnp.arange(count))
    for number, named in enumerate(every):
        if named is not None:
            ids, size = np.sort(named, axis=1), blocks.families[number].count
            counted = (np.diff(ids, axis=1, prepend=-1) > 0) & (ids >= 0) & (ids < size)
            shares[blocks.numbers(number)] = np.bincount(ids[counted], minlength=size) / count
    return shares


def _chances(problem: Problem, shares: Any, mini_batch: MiniBatch) -> jax.Array:
    """The chance that a batch touches each block, from that for one sample."""
    size, count = mini_batch.size or 1, mini_batch.over(problem).num_rows
    if size == 1:
        return on_device(shares)
    is_fixed = mini_batch.schedule is None and mini_batch.samples != "cyclic"
    if not is_fixed or problem.chain is not None or size > (count or size):
        raise ValueError(
            "With order='touched' a penalty or a ridge is weighed by the chance that its block is "
            "touched, which is unknown for batches that vary in size, are cyclic, come from a "
            "chain or exceed an epoch. Use one batch_size, with random or shuffled samples."
        )
    if count is None:
        return on_device(1 - (1 - shares) ** size)
    distinct, places = np.unique(shares, return_inverse=True)
    # Without replacement each miss makes a hit likelier. Row t is the chance of t misses in a row.
    left = np.maximum(1 - distinct * count / (count - np.arange(size)[:, None]), 0)
    misses = np.vstack([np.ones_like(distinct), left.cumprod(axis=0)])
    # Of every `count / gap` batches, one spans two epochs at each multiple of the gap.
    gap = math.gcd(size, count)
    cuts = np.arange(gap, size, gap)
    spanning = (misses[cuts] * misses[size - cuts] - misses[size]).sum(axis=0) * gap / count
    return on_device(1 - (misses[size] + spanning)[places])
