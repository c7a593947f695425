"""Which blocks an optimizer moves: those that it draws, those that always move, or the caller's.

A step's blocks are one number, or with `blocks_per_step`, `always` or `active_blocks` a list. The
list opens with the blocks in `always`, may repeat a block, and is padded with -1. A position in it
is a *lane*.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import is_traced
from sbmd_jax._base.checks import as_count, require, require_option
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax.kernel.orders import Uniform, checked_probabilities, make_order
from sbmd_jax.problem.blocks import Blocks


class BlockDraws(Struct):
    """The draws of an optimizer whose blocks are known.

    Attributes:
        order: It draws among the blocks that are not in `always`.
        hold: The steps for which a draw is kept; None for one.
        count: How many blocks a draw has; None for one that is not in a list.
        always: The blocks that move at every step, in ascending order.
        kept: For each family, the lanes of its blocks in `always`.
    """

    order: Uniform
    hold: jax.Array | None
    count: int | None = static()
    always: tuple[int, ...] = static()
    kept: tuple[tuple[int, ...], ...] = static()

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> jax.Array:
        """The blocks of a draw that is made after `steps` steps."""
        drawn = self.order.draw(key, steps if self.hold is None else steps // self.hold, seed)
        if self.count is None:
            return drawn
        others_before = np.array(self.always, np.int32) - np.arange(len(self.always))
        skipped = jnp.sum(others_before <= drawn.reshape(-1, 1), axis=1, dtype=jnp.int32)
        return self.with_always(drawn + skipped)

    def with_always(self, others: jax.Array) -> jax.Array:
        return jnp.concatenate([np.array(self.always, np.int32), others])

    def unless_held(self, steps: jax.Array, new: jax.Array, old: Any) -> jax.Array:
        """`new`, or `old` if the last draw is still held after `steps` steps."""
        return new if self.hold is None else jnp.where(steps % self.hold == 0, new, old)


@dataclasses.dataclass(eq=False)
class BlockChoice:
    """The checked arguments of `block_mirror_descent` that say which blocks move."""

    order: str = "random"
    probabilities: Any = None
    hold: chex.Numeric = 1
    blocks_per_step: int | None = None
    always: Sequence[int] | None = None

    def __post_init__(self) -> None:
        require_option("order", self.order, ("random", "cyclic", "shuffled", "all"))
        if not is_traced(self.hold):  # optax.inject_hyperparams traces integers too.
            self.hold = as_count("hold", self.hold)
            if self.hold > 1 and self.order == "all":
                raise ValueError("hold keeps one block, but order='all' moves every block.")
        for name in ("blocks_per_step", "always"):
            if getattr(self, name) is not None and self.order == "all":
                raise ValueError(f"{name} chooses blocks, but order='all' moves every block.")
            if is_traced(getattr(self, name)):
                raise TypeError(
                    f"{name} sets the shape of the state, so it cannot be traced. Under "
                    "optax.inject_hyperparams, name it in static_args."
                )
        if self.blocks_per_step is not None:
            self.blocks_per_step = as_count("blocks_per_step", self.blocks_per_step)
        if self.always is not None:
            if np.ndim(self.always) != 1:
                raise TypeError(f"always must list numbers of blocks, got {self.always!r}.")
            self.always = sorted({as_count("A block in always", i, 0) for i in self.always})
            self.blocks_per_step = self.blocks_per_step or 1

    @property
    def holds(self) -> bool:
        """Whether `hold` is known to be above 1."""
        return not is_traced(self.hold) and bool(self.hold > 1)

    def draws(self, blocks: Blocks | None) -> BlockDraws | None:
        """The draws among these blocks, if any are made. None stands for a tree with no entries."""
        if blocks is None:
            if self.order == "all":
                return None
            return BlockDraws(make_order(self.order, 1), None, None, (), ())
        chances = checked_probabilities(self.probabilities, blocks.num_blocks, self.order)
        if self.order == "all":
            return None
        always, count = tuple(self.always or ()), self.blocks_per_step
        expected = f"blocks from 0 to {blocks.num_blocks - 1}"
        require("always", always, lambda i: i < blocks.num_blocks, expected)
        if (others := blocks.num_blocks - len(always)) < (count or 1):
            raise ValueError(
                f"blocks_per_step is {count}, but there are only {others} blocks to draw from. To "
                "move every block, pass order='all'."
            )
        kept: list[tuple[int, ...]] = [()] * len(blocks.families)
        for number in range(len(kept)) if always else ():
            kept[number] = tuple(np.flatnonzero(np.isin(always, blocks.numbers(number))).tolist())
        if always and chances is not None:
            chances = chances[np.delete(np.arange(blocks.num_blocks), always)]
            chances = chances / chances.sum()
        order = make_order(self.order, others, chances, count or 1)
        hold = jnp.asarray(self.hold, jnp.int32) if self.holds or is_traced(self.hold) else None
        return BlockDraws(order, hold, count, always, tuple(kept))

    def chosen(
        self, blocks: Blocks, active_blocks: Any, steps: jax.Array, drawn: Any
    ) -> tuple[jax.Array, jax.Array]:
        """The blocks that move if the caller names `active_blocks`, and those the state keeps."""
        if (draws := self.draws(blocks)) is None:
            raise ValueError(
                "active_blocks chooses blocks, but order='all' moves every block. Make the "
                "optimizer with another order; 'cyclic' needs no key."
            )
        active = _checked(active_blocks, blocks.num_blocks)
        if self.holds and active.size > (draws.count or 0):
            raise ValueError(
                f"With hold, the state keeps the active_blocks, so make the optimizer with "
                f"blocks_per_step={active.size} or more."
            )
        if draws.hold is None or draws.count is None or active.size > draws.count:
            return draws.with_always(active), drawn
        padded = jnp.pad(active, (0, draws.count - active.size), constant_values=-1)
        held = draws.unless_held(steps, draws.with_always(padded), drawn)
        return held, held


def _checked(active_blocks: Any, num_blocks: int) -> jax.Array:
    """A caller's blocks as a list with at least one lane."""
    active = (jnp if is_traced(active_blocks) else np).asarray(active_blocks).ravel()
    if not active.size:
        return jnp.full(1, -1, jnp.int32)
    if active.dtype.kind not in "iu":
        raise TypeError(
            f"active_blocks must hold numbers of blocks, got {active.dtype}. For a mask, pass "
            "jnp.where(mask, jnp.arange(len(mask)), -1)."
        )
    expected = f"blocks from 0 to {num_blocks - 1}, or -1 to pad"
    require("active_blocks", active, lambda i: (i >= -1) & (i < num_blocks), expected)
    active = jnp.asarray(active).astype(int)  # A narrow type could not hold `num_blocks`.
    return jnp.where((active >= 0) & (active < num_blocks), active, -1).astype(jnp.int32)
