"""Newton steps on the non-zero blocks, where the penalty is smooth.

Block steps find which blocks are zero, but crawl when columns are nearly dependent. A Newton step
does not mind that. It is kept only if it lowers the quadratic.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sbmd_jax.fit.solver.quadratic import Quadratic

#: Up to this many weights the Hessian is formed. Beyond, conjugate gradients use products with it.
LARGEST_HESSIAN = 1024
_CONJUGATE_STEPS = 200
#: The share of its diagonal that is added to a Hessian, which may be singular.
_JITTER = 1e-14


def polish(quadratic: Quadratic, weights: np.ndarray) -> np.ndarray:
    """Weights that are no worse, with the zero blocks still zero."""
    grouping = quadratic.grouping
    smooth = (quadratic.l1 == 0) & (quadratic.lower < 0)
    curved = grouping.maxima(quadratic.diagonal + quadratic.l2) > 1e-300
    free = np.flatnonzero((smooth | grouping.maxima(weights != 0)) & curved)
    if not free.size:
        return weights
    part, columns = quadratic.restricted(free, weights)
    face = _FreeBlocks(part, smooth[free], quadratic.diagonal[columns])
    # A step that ends at a kink drops a block, and the next can go on without it.
    for _ in range(1 if face.hessian is None else int(np.clip(2e8 / len(columns) ** 3, 2, 40))):
        if not face.step():
            break
    weights = weights.copy()
    weights[columns] = face.weights
    return weights


class _FreeBlocks:
    """The quadratic on blocks that are free to move, until one reaches zero."""

    def __init__(self, quadratic: Quadratic, smooth: np.ndarray, diagonal: np.ndarray) -> None:
        self.quadratic = quadratic
        self.grouping = quadratic.grouping
        self.smooth = smooth
        self.diagonal = diagonal
        self.weights = quadratic.start
        self.gradient = quadratic.gradient + quadratic.l2 * self.weights
        self.hessian = quadratic.hessian() if self.weights.size <= LARGEST_HESSIAN else None

    def times(self, change: np.ndarray) -> np.ndarray:
        """The product with the Hessian of the loss and the ridge term."""
        loss = self.quadratic.times(change) if self.hessian is None else self.hessian @ change
        return loss + self.quadratic.l2 * change

    def step(self) -> bool:
        """Move along the Newton direction, and say whether another step could gain more."""
        grouping = self.grouping
        l1 = self.quadratic.l1
        lengths = grouping.norms(self.weights)
        live = grouping.spread(self.smooth | (lengths > 0))
        lengths = np.where(lengths, lengths, 1)
        units = self.weights / grouping.spread(lengths)
        slope = (self.gradient + grouping.spread(l1) * units) * live
        if not slope.any():
            return False
        # A norm is curved only across its own direction.
        bend = grouping.spread(l1 * (grouping.sizes > 1) / lengths)
        direction = self._solve(-slope, live, units, bend)
        inwards = -grouping.sums(direction * units)
        blocked = ~self.smooth & (inwards > lengths)
        reach = grouping.spread(np.where(blocked, lengths / np.where(blocked, inwards, 1), np.inf))
        first = min(reach.min(), 1.0)

        def trial(fraction: float) -> np.ndarray:
            return np.where(reach <= fraction, 0, self.weights + fraction * direction)

        fractions = [*(0.5**k for k in range(6) if 0.5**k > first), first]
        trials = [trial(fraction) for fraction in fractions]
        if not grouping.is_single:
            # A group that passes zero in its small columns may still need its large ones.
            fractions += [1.0, first / 2, first / 8, first / 64]
            trials += [self.weights + fraction * direction for fraction in fractions[-4:]]
        changes = [self._change(weights) for weights in trials]
        best = int(np.argmin(changes))
        if not changes[best] < 0:
            return False
        self.gradient = self.gradient + self.times(trials[best] - self.weights)
        self.weights = trials[best]
        return bool(first < 1 or fractions[best] < 1)

    def _change(self, weights: np.ndarray) -> float:
        move = weights - self.weights
        smooth = float((self.gradient + self.times(move) / 2) @ move)
        return smooth + self.grouping.norm_change(self.quadratic.l1, self.weights, weights)

    def _solve(
        self, right: np.ndarray, live: np.ndarray, units: np.ndarray, bend: np.ndarray
    ) -> np.ndarray:
        grouping = self.grouping
        diagonal = self.diagonal + self.quadratic.l2 + bend
        # An empty column inside a group has no slope, so any positive entry will do for it.
        diagonal = np.where(diagonal > 1e-300, diagonal, 1.0)
        extra = self.quadratic.l2 + bend + _JITTER * diagonal
        if self.hessian is None:

            def times(change: np.ndarray) -> np.ndarray:
                along = bend * grouping.spread(grouping.sums(units * change))
                return self.quadratic.times(change) + extra * change - along * units

            return _conjugate_gradients(times, right, diagonal)
        matrix = self.hessian + np.diag(extra)
        if not grouping.is_single:
            owners = grouping.spread(np.arange(grouping.count))
            matrix -= np.outer(bend * units, units) * (owners[:, None] == owners)
        used = np.flatnonzero(live)
        scale = diagonal[used] ** -0.5
        if len(used) < len(live):
            matrix = matrix[used][:, used]
        matrix *= scale
        matrix *= scale[:, None]
        direction = np.zeros(right.size)
        with suppress(np.linalg.LinAlgError):  # singular to the last bit: left to the block steps
            direction[used] = scale * np.linalg.solve(matrix, scale * right[used])
        return direction


def _conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], right: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    from scipy.sparse.linalg import LinearOperator, cg

    scale = diagonal**-0.5
    length = np.abs(right).max()
    shape = (right.size, right.size)
    operator = LinearOperator(shape, lambda vector: scale * times(scale * vector), dtype=float)
    solution, _ = cg(operator, scale * right / length, rtol=1e-4, maxiter=_CONJUGATE_STEPS)
    return length * scale * solution
