"""How a method chooses its blocks, as far as the theorems care."""

from typing import Any, NamedTuple


class Sampling(NamedTuple):
    """An order, in the terms of docs/proofs.md.

    Attributes:
        order: Its name; `"in turn"` for a cyclic or shuffled one, and `"own"` for a user's.
        size: The most blocks that one step moves, the proofs' m.
        chances: For touched blocks, the chance that a step's samples touch each.
        ridge: For touched blocks, the strengths of a model's ridge, with a row for each block.
    """

    order: str = "random"
    size: int = 1
    chances: Any = None
    ridge: Any = None

    @property
    def stretch(self) -> int:
        """The most by which the order multiplies a step. Adaptive draws have p >= 1 / (2 b)."""
        return 2 if self.order == "adaptive" else 1

    @property
    def is_plain(self) -> bool:
        """Whether these are the paper's draws: one block a step, independently."""
        return self.order == "random" and self.size == 1
