"""The combinations of a rule, an order and samples that cannot work, each refused by name."""

import math

import jax

from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.needs import Needs
from sbmd_jax.kernel.orders import Cyclic, CyclicSets, Uniform
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.samples import require_table
from sbmd_jax.kernel.touched import Touched, TouchedInTurn
from sbmd_jax.problem.problem import Problem


def check_combination(
    name: str, problem: Problem, rule: Rule, needs: Needs, order: Uniform, mini_batch: MiniBatch
) -> None:
    if isinstance(order, Touched):
        _check_touched(name, rule, needs, order)
    if needs.memory:
        if mini_batch.size is not None:
            raise ValueError(f"{name} remembers one sample a step, so leave out batch_size.")
        shared = isinstance(order, Touched)
        require_table(name, rule, problem.blocks, mini_batch.num_rows or 0, shared)
    if needs.loss and problem.sample is not None:
        jax.eval_shape(_some_loss, problem)
    if isinstance(order, Cyclic | CyclicSets) and mini_batch.samples == "cyclic":
        num_blocks, num_rows = order.num_blocks, mini_batch.num_rows or 1
        pass_steps = num_blocks // math.gcd(num_blocks, order.blocks_per_step)
        epoch_steps = num_rows // math.gcd(num_rows, mini_batch.size or 1)
        if math.gcd(pass_steps, epoch_steps) > 1:
            raise ValueError(
                f"With order='cyclic' on {num_blocks} blocks and samples='cyclic' on {num_rows} "
                "rows, a block would not meet all the rows equally. Shuffle one of the two."
            )


def _check_touched(name: str, rule: Rule, needs: Needs, order: Touched) -> None:
    if needs.sequences is not None or needs.trials or rule.period is not None:
        raise ValueError(
            f"{name} takes gradients away from the iterate, or exact ones, and order='touched' "
            "gives only the sample's at the iterate. Use another order."
        )
    if needs.memory and not (rule.keeps_slopes and isinstance(order, TouchedInTurn)):
        raise ValueError(
            "With order='touched', a memory for each sample works only for saga on a sparse linear "
            "model with block_size=1. Use another order."
        )


def _some_loss(problem: Problem) -> jax.Array:
    x = problem.blocks.zeros()
    return problem.batch_loss(x, problem.example_batch(), problem.oracle.refresh(x))
