"""From a method's arguments to its order, and the combinations that are refused by name."""

import math
import warnings
from typing import Any, Literal, get_args

import jax

from sbmd_jax._base.checks import require_option
from sbmd_jax.kernel.chances import touched_order
from sbmd_jax.kernel.choosing import Chosen, Order
from sbmd_jax.kernel.extended import require_table
from sbmd_jax.kernel.informed import Adaptive, Greedy
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.needs import Needs
from sbmd_jax.kernel.orders import (
    Cyclic,
    CyclicSets,
    Shuffled,
    ShuffledSets,
    Uniform,
    as_set_size,
    make_order,
)
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.touched import Touched, TouchedInTurn
from sbmd_jax.problem.problem import Problem

OrderName = Literal["random", "cyclic", "shuffled", "greedy", "adaptive", "touched"]
#: The argument `order` of a method.
OrderLike = OrderName | Order

_NAMES: dict[type, str] = {
    Cyclic: "cyclic",
    CyclicSets: "cyclic",
    Shuffled: "shuffled",
    ShuffledSets: "shuffled",
    Greedy: "greedy",
    Adaptive: "adaptive",
}


def order_for(
    problem: Problem,
    order: OrderLike,
    probabilities: Any = None,
    blocks_per_step: int = 1,
    mini_batch: MiniBatch = MiniBatch(),  # noqa: B008 (it is frozen)
) -> Uniform:
    """The order that a method's arguments ask for.

    `probabilities` come from `checked_probabilities`, or from a rule, and may then hold zeros.
    """
    blocks = problem.blocks
    size = as_set_size(blocks_per_step, blocks.num_blocks)
    if isinstance(order, type) and issubclass(order, Order):
        raise TypeError(f"order must be an instance: write {order.__name__}(...).")
    if not isinstance(order, Order):
        require_option("order", order, get_args(OrderName))
    if size > 1 and (isinstance(order, Order) or order in ("adaptive", "touched")):
        raise ValueError(
            f"order={order!r} decides how many blocks move, so leave out blocks_per_step."
        )
    if isinstance(order, Order):
        return Chosen.of(order, blocks)
    if order == "touched":
        return touched_order(problem, probabilities, mini_batch)
    if order == "adaptive":
        return Chosen.of(Adaptive(), blocks)
    if order == "greedy":
        if problem.sample is not None:
            warnings.warn(
                "order='greedy' chooses by the noisy gradient that it then steps along. That "
                "biases the steps, and a run may settle away from the optimum.",
                stacklevel=3,
            )
        return Chosen.of(Greedy(problem.constants.L, size), blocks)
    draws_rows = problem.num_samples is not None and mini_batch.samples == "random"
    if order != "random" and blocks.num_blocks == 1 and draws_rows:
        warnings.warn(
            f"order={order!r} is about the blocks, and there is only one. To take the rows in "
            f"epochs, pass samples={order!r}.",
            stacklevel=3,
        )
    return make_order(order, blocks.num_blocks, probabilities, size)


def options_of(order: Uniform) -> list[str]:
    """The arguments that give this order, apart from the defaults and the probabilities."""
    if isinstance(order, Touched):
        return ["order='touched'"]
    kind = type(order.order) if isinstance(order, Chosen) else type(order)
    size = [f"blocks_per_step={order.blocks_per_step}"] if order.blocks_per_step > 1 else []
    if kind in _NAMES:
        return [f"order={_NAMES[kind]!r}", *size]
    return [f"order={kind.__name__}", *size] if isinstance(order, Chosen) else size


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
