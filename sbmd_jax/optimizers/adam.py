"""Adam on one block at a time, with the prox in Adam's metric."""

import warnings
from collections.abc import Sequence
from typing import Any

import chex
import jax
import optax

from sbmd_jax._base.checks import require_number, require_positive
from sbmd_jax.kernel.weights import Averaging
from sbmd_jax.optimizers.choice import BlockChoice
from sbmd_jax.optimizers.layout import Cut
from sbmd_jax.optimizers.moments import Adam, Decay
from sbmd_jax.optimizers.state import BlockMirrorDescent
from sbmd_jax.optimizers.transformation import OptimizerRecipe
from sbmd_jax.penalties import Penalty


def block_adam(
    learning_rate: optax.ScalarOrSchedule,
    geometry: Any,
    *,
    key: jax.Array | int | None = None,
    penalty: Penalty | None = None,
    blocks: Any = None,
    probabilities: Any = None,
    averaging: Averaging = True,
    order: str = "random",
    hold: int = 1,
    blocks_per_step: int | None = None,
    always: Sequence[int] | None = None,
    b1: chex.Numeric = 0.9,
    b2: chex.Numeric = 0.999,
    eps: chex.Numeric = 1e-8,
    # Not 0: optax.inject_hyperparams would add a number to its state, and old ones would not load.
    weight_decay: chex.Numeric | None = None,
) -> BlockMirrorDescent:
    """Proximal Adam on one block at a time, for optax. It goes **last** in a chain.

    Each update draws a block, updates its moments m and v, and takes the step of
    `block_mirror_descent` along m with the step size `learning_rate / (sqrt(v) + eps)`. The
    penalty is scaled with the loss, so the fixed points are the minimisers. Where the set and the
    penalty act on each entry alone, each entry has its own v. Elsewhere the prox is exact only for
    one step size, and v is the block's mean. A block's bias correction counts its own steps. Where
    the penalty's slope exceeds sqrt(v), it takes its place, so that the penalty alone moves an
    entry by about the learning rate at most.

    With `order="all"`, no set and no penalty this is `optax.adam`, or `optax.adamw`.

    Args:
        learning_rate: A number or a schedule, of the count of all updates.
        geometry: As for `block_mirror_descent`, like those up to `always` and those of `update`.
        key: The key, or integer seed, that draws the blocks.
        penalty: A penalty on every block that has none of its own.
        blocks: Other blocks than the leaves.
        probabilities: The chance of drawing each block.
        averaging: The weights for `averaged_params`. False saves two copies of the parameters.
        order: `"random"`, `"cyclic"`, `"shuffled"` or `"all"`.
        hold: The number of steps for which a drawn block is kept. Above 1, the moments start from
            zero at each draw, so that only those of the moving blocks are stored.
        blocks_per_step: How many distinct blocks are drawn for each step; one by default.
        always: Blocks that move at every step. They keep their moments from hold to hold.
        b1: The decay of the mean of the gradients.
        b2: The decay of the mean of their squares.
        eps: What is added to the root of the latter.
        weight_decay: AdamW's decoupled decay. Before its prox, a block that moves also steps by
            `-learning_rate * weight_decay * x`; under a mirror map, its dual point does.

    Examples:
        >>> import jax.numpy as jnp, optax, sbmd_jax as sbmd
        >>> optimizer = sbmd.block_adam(
        ...     0.5, sbmd.geometry.Euclidean(), key=0, penalty=sbmd.penalties.L1(1.0)
        ... )
        >>> params = jnp.zeros(2)
        >>> updates, _ = optimizer.update(jnp.array([-4.0, -0.5]), optimizer.init(params), params)
        >>> print(*(f"{update:.3f}" for update in updates))
        0.375 0.000

    References:
        Kingma and Ba, Adam: a method for stochastic optimization, 2015.
        Loshchilov and Hutter, Decoupled weight decay regularization, 2019.
        Yun, Lozano and Yang, Adaptive proximal gradient methods for structured neural networks,
        2021.
        Luo, Yu and Li, BAdam: a memory efficient full parameter optimization method for large
        language models, 2024.
        Pan et al., LISA: layerwise importance sampling for memory-efficient large language model
        fine-tuning, 2024.
    """
    for name, decay in (("b1", b1), ("b2", b2)):
        require_number(name, decay, lambda b: (b >= 0) & (b < 1), "one number in [0, 1)")
    require_positive("eps", eps)
    if weight_decay is not None:
        require_number("weight_decay", weight_decay, lambda w: w >= 0, "one non-negative number")
    adam = Adam(Decay.of(b1), Decay.of(b2), eps, weight_decay)
    cut = Cut(geometry, blocks, penalty)
    choice = BlockChoice(order, probabilities, hold, blocks_per_step, always)
    recipe = OptimizerRecipe(learning_rate, cut, key, averaging, choice, adam)
    if averaging is True and choice.holds:
        warnings.warn(
            "hold saves no memory while the parameters are averaged: the average takes two float32 "
            "copies of them, and with the held moments the state is up to twice Adam's. Pass "
            "averaging=False, or keep an average by naming its weights, as in averaging='linear'.",
            stacklevel=2,
        )
    return recipe.optimizer()
