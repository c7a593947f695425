"""Epochs: how many times a run has gone through the data.

An epoch of a finite sum is `num_samples` samples drawn, whichever blocks moved, and an exact
gradient, such as a snapshot's, is one more. With exact gradients a step reads all rows, but for one
block only. There an epoch is a pass, as it is in coordinate descent: b steps on b equal blocks.
"""

from typing import Any

from sbmd_jax._base.checks import member
from sbmd_jax.kernel.cost import Cost
from sbmd_jax.kernel.stepper import BaseMethod
from sbmd_jax.problem.problem import Problem

NO_EPOCHS = (
    "Epochs need a finite sum (a Problem with num_samples=, or a model on data) or exact "
    "gradients, and a method that takes its samples from that problem."
)


def in_epochs(method: Any, cost: Cost) -> Cost | None:
    """A method's cost, counted in epochs in place of passes; None if it has no epochs."""
    problem, ours = member(method, "problem"), isinstance(method, BaseMethod)
    if not isinstance(problem, Problem) or (not ours and member(method, "sample") is not None):
        return None
    if problem.sample is None and problem.chain is None:
        return cost
    if (rows := problem.num_samples) is None:
        return None
    size = (method.mini_batch.size or 1) if ours and cost.samples is None else 1
    # A pass reads one row, so the passes of an exact gradient are the rows that it reads.
    snapshot = (cost.per_refresh or rows) / rows
    return Cost(size / rows, cost.samples, cost.period, snapshot)
