"""Setting up `order="touched"`: which blocks a problem's samples touch, and how often."""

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
    if not isinstance(oracle, Gathered | LinearOracle) or problem.sample is None:
        raise ValueError(
            "order='touched' needs to know which blocks a sample touches. Give Problem "
            "oracle=Gathered(ids, loss) with sample= or num_samples=, or use a linear model that "
            "samples its rows."
        )
    if isinstance(oracle, Gathered):
        jax.eval_shape(lambda: oracle.touches(blocks.zeros(), problem.example_batch()))
        if not blocks.penalised:
            return Touched(blocks.num_blocks, None, None)
        shares = _shares(problem, oracle) if probabilities is None else probabilities
        return Touched(blocks.num_blocks, _chances(problem, shares, mini_batch), None)
    if probabilities is not None:
        raise ValueError("The model knows which blocks its rows touch, so leave out probabilities.")
    if blocks.num_blocks == 1:
        warnings.warn(
            "The model has one block, so order='touched' still moves all of it. Build the model "
            "with block_size=1.",
            stacklevel=4,
        )
    if blocks.num_blocks == 1 or (pattern := oracle.pattern()) is None:
        return Touched(blocks.num_blocks, None, None)  # Every row touches every block.
    shares, most = pattern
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
    size = mini_batch.size or 1
    if size > 1 and (mini_batch.schedule is not None or mini_batch.samples == "cyclic"):
        raise ValueError(
            "With order='touched' a penalty or a ridge is weighed by the chance that its block is "
            "touched, which is not fixed if batches vary in size or are cyclic. Use one batch_size "
            "with samples='random' or 'shuffled'."
        )
    xp: Any = jnp if is_traced(shares) else np
    missed = (1 - xp.asarray(shares, float)) ** size
    if mini_batch.samples == "shuffled":  # Without replacement, each miss makes a hit likelier.
        count, missed = mini_batch.over(problem).num_rows or 1, 1.0
        for drawn in range(min(size, count)):
            missed = missed * xp.maximum(1 - shares * count / (count - drawn), 0)
    return on_device(xp.asarray(1 - missed))
