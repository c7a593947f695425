"""Blocks as runs of consecutive columns, of any sizes."""

import numpy as np


class Grouping:
    """Turns a value for each column into one for each block, and back.

    Examples:
        >>> grouping = Grouping(np.array([2, 1]))
        >>> grouping.norms(np.array([3.0, 4.0, -1.0])), grouping.spread(np.array([7, 8]))
        (array([5., 1.]), array([7, 7, 8]))
    """

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes = sizes
        self.count = len(sizes)
        #: Whether each block is one column, so that there is nothing to do.
        self.is_single = int(sizes.sum()) == self.count
        self.starts = np.arange(self.count) if self.is_single else np.cumsum(sizes) - sizes

    @classmethod
    def single(cls, count: int) -> "Grouping":
        return cls(np.ones(count, int))

    def sums(self, values: np.ndarray) -> np.ndarray:
        return values if self.is_single else np.add.reduceat(values, self.starts)

    def maxima(self, values: np.ndarray) -> np.ndarray:
        return values if self.is_single else np.maximum.reduceat(values, self.starts)

    def norms(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values) if self.is_single else np.sqrt(self.sums(values**2))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each block's value, once for each of its columns."""
        return values if self.is_single else np.repeat(values, self.sizes)

    def select(self, blocks: np.ndarray) -> tuple["Grouping", np.ndarray]:
        """These blocks on their own, and the numbers of their columns."""
        part = Grouping(self.sizes[blocks])
        if self.is_single:
            return part, blocks
        offsets = part.spread(self.starts[blocks] - part.starts)
        return part, offsets + np.arange(len(offsets))

    def norm_change(self, l1: np.ndarray, start: np.ndarray, end: np.ndarray) -> float:
        """The change in `sum(l1 * norms(w))`, which stays accurate when it is tiny."""
        lengths = self.norms(start) + self.norms(end)
        changes = self.sums((end - start) * (end + start)) / np.where(lengths, lengths, 1)
        return float(l1 @ changes)
