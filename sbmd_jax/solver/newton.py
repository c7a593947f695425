"""Newton steps on the non-zero blocks, where the penalty is smooth.

Block steps find which blocks are zero, but crawl when columns are nearly dependent. A Newton step
does not mind that. It is kept only if it lowers the quadratic.
"""

from collections.abc import Callable

import numpy as np

from sbmd_jax.solver.columns import block_norms
from sbmd_jax.solver.quadratic import Quadratic, norm_change

#: Up to this many weights the Hessian is formed. Beyond, conjugate gradients use products with it.
_LARGEST_HESSIAN = 1024
_CONJUGATE_STEPS = 200
#: The share of its diagonal that is added to a Hessian, which may be singular.
_JITTER = 1e-14


def polish(quadratic: Quadratic, weights: np.ndarray) -> np.ndarray:
    """Weights that are no worse, with the zero blocks still zero."""
    terms = quadratic.terms
    smooth = (terms.l1 == 0) & (terms.lower < 0)
    free = np.flatnonzero((smooth | weights.any(axis=1)) & (quadratic.stepsizes > 0))
    if not free.size:
        return weights
    face = _Face(quadratic.restricted(free, weights), smooth[free])
    # A step that ends at a kink drops a block, and the next can go on without it.
    for _ in range(1 if face.hessian is None else int(np.clip(2e8 / face.weights.size**3, 2, 40))):
        if not face.step():
            break
    weights = weights.copy()
    weights[free] = face.weights
    return weights


class _Face:
    """The quadratic on blocks that are free to move, until one reaches zero."""

    def __init__(self, quadratic: Quadratic, smooth: np.ndarray) -> None:
        self.quadratic, self.smooth = quadratic, smooth
        self.l1, self.l2 = quadratic.terms.l1, quadratic.terms.l2[:, None]
        self.weights = quadratic.terms.start
        self.gradient = quadratic.terms.gradient + self.l2 * self.weights
        self.hessian = quadratic.hessian() if self.weights.size <= _LARGEST_HESSIAN else None

    def times(self, change: np.ndarray) -> np.ndarray:
        """The product with the Hessian of the loss and the ridge term."""
        if self.hessian is None:
            return self.quadratic.times(change) + self.l2 * change
        return (self.hessian @ change.ravel()).reshape(change.shape) + self.l2 * change

    def step(self) -> bool:
        """Move along the Newton direction, and say whether another step could gain more."""
        lengths = block_norms(self.weights)
        live = self.smooth | (lengths > 0)
        lengths = np.where(lengths, lengths, 1)
        units = self.weights / lengths[:, None]
        slope = (self.gradient + self.l1[:, None] * units) * live[:, None]
        if not slope.any():
            return False
        bend = self.l1 / lengths * (units.shape[1] > 1)  # a norm's curvature across its direction
        direction = self._solve(-slope, live, units, bend)
        inwards = -np.einsum("ij,ij->i", direction, units)
        blocked = ~self.smooth & (inwards > lengths)
        reach = np.where(blocked, lengths / np.where(blocked, inwards, 1), np.inf)
        first = min(reach.min(), 1.0)

        def trial(fraction: float) -> np.ndarray:
            return np.where((reach <= fraction)[:, None], 0, self.weights + fraction * direction)

        fractions = [*(0.5**k for k in range(6) if 0.5**k > first), first]
        if units.shape[1] > 1:
            fractions += [first / 2, first / 8, first / 64]
        changes = [self._change(trial(fraction)) for fraction in fractions]
        best = int(np.argmin(changes))
        if not changes[best] < 0:
            return False
        weights = trial(fractions[best])
        self.gradient = self.gradient + self.times(weights - self.weights)
        self.weights = weights
        return bool(first < 1 or fractions[best] < 1)

    def _change(self, weights: np.ndarray) -> float:
        move = weights - self.weights
        smooth = np.vdot(self.gradient + self.times(move) / 2, move)
        return float(smooth) + norm_change(self.l1, self.weights, weights)

    def _solve(
        self, right: np.ndarray, live: np.ndarray, units: np.ndarray, bend: np.ndarray
    ) -> np.ndarray:
        count, size = right.shape
        diagonal = self.quadratic.diagonal + self.l2 + bend[:, None]
        # An empty column inside a group has no slope, so any positive entry will do for it.
        diagonal = np.where(diagonal > 1e-300, diagonal, 1.0)
        extra = self.l2 + bend[:, None] + _JITTER * diagonal
        if self.hessian is None:

            def times(change: np.ndarray) -> np.ndarray:
                along = bend * np.einsum("ij,ij->i", units, change)
                return self.quadratic.times(change) + extra * change - along[:, None] * units

            return _conjugate_gradients(times, right, diagonal)
        matrix = self.hessian + np.diag(extra.ravel())
        own = np.arange(count)
        outer = bend[:, None, None] * units[:, :, None] * units[:, None, :]
        matrix.reshape(count, size, count, size)[own, :, own, :] -= outer
        used = np.flatnonzero(np.repeat(live, size))
        scale = diagonal.ravel()[used] ** -0.5
        matrix = matrix[used][:, used] * scale * scale[:, None]
        direction = np.zeros(right.size)
        try:
            direction[used] = scale * np.linalg.solve(matrix, scale * right.ravel()[used])
        except np.linalg.LinAlgError:  # singular to the last bit: leave it to the block steps
            direction[:] = 0
        return direction.reshape(right.shape)


def _conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], right: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    from scipy.sparse.linalg import LinearOperator, cg

    scale, length = diagonal**-0.5, np.abs(right).max()

    def scaled(vector: np.ndarray) -> np.ndarray:
        return (scale * times(scale * vector.reshape(right.shape))).ravel()

    operator = LinearOperator((right.size, right.size), scaled, dtype=float)
    solution, _ = cg(
        operator, (scale * right / length).ravel(), rtol=1e-4, maxiter=_CONJUGATE_STEPS
    )
    return length * scale * solution.reshape(right.shape)
