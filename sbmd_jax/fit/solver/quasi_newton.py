"""A large dense logistic model with only a ridge term, by L-BFGS and then Newton's method.

No weight will be zero, so a working set saves nothing, and whole products with the matrix are
several times faster than block steps. SciPy's L-BFGS took four times as long on two cores, since
its BLAS threads and NumPy's fight, and its line search cannot reuse the predictions.

References:
    Nocedal (1980), Updating quasi-Newton matrices with limited storage.
"""

from collections import deque

import numpy as np

from sbmd_jax.fit.solver.linear import LinearFit
from sbmd_jax.fit.solver.newton import LARGEST_HESSIAN, polish
from sbmd_jax.fit.solver.rounds import Assessment, Need, line_search

_MEMORY = 20


class QuasiNewton:
    """A step on the whole vector counts as one step for each column.

    L-BFGS moves the weights of centred columns of unit curvature, followed by the intercept.
    """

    def __init__(self, fit: LinearFit) -> None:
        design = fit.design
        self._fit = fit
        self._width = len(fit.weights)
        # Where the Hessian can be formed, the Newton steps cost about this many gradients.
        self._iterations = 1000 if self._width > LARGEST_HESSIAN else 10 + self._width // 8
        self._means = np.zeros(self._width)
        if design.has_intercept:
            self._means = design.matrix @ fit.loss.shares
        variances = np.maximum(design.lengths**2 - self._means**2, 0)
        self._scale = np.maximum(variances + 4 * design.l2, 1e-200) ** -0.5

    def improve(self, assessment: Assessment, need: Need) -> int:
        allowed = need.budget // self._width
        if not allowed:
            return 0
        if self._iterations:
            taken = self._descend(min(self._iterations, allowed))
            self._iterations = 0
            return max(taken, 1) * self._width
        quadratic = self._fit.approximate(np.arange(self._width))
        self._fit.move(quadratic, polish(quadratic, quadratic.start))
        return self._width

    def _descend(self, iterations: int) -> int:
        fit = self._fit
        pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        gradient, enough = self._gradient()
        taken = 0
        while taken < iterations and not enough:
            move = self._search(-_inverse_hessian_times(gradient, pairs), gradient)
            before = gradient
            gradient, enough = self._gradient()
            taken += 1
            if not move @ (gradient - before) > 0:  # Rounding has taken over.
                break
            pairs.append((move, gradient - before))
        fit.place(fit.weights, fit.intercept)  # afresh, so that the predictions cannot drift
        return taken

    def _gradient(self) -> tuple[np.ndarray, bool]:
        """The gradient, and whether it promises a duality gap within the tolerance."""
        fit = self._fit
        design = fit.design
        pull = fit.loss.pull(fit.z)
        drift = -pull.sum() if design.has_intercept else 0.0
        gradient = design.l2 * fit.weights - design.matrix @ pull - drift * self._means
        gap = gradient @ (gradient / np.maximum(design.l2, 1e-200)) / 2
        objective = fit.objective()
        enough = gap + drift**2 / objective <= 0.5 * fit.tolerance * (objective - gap)
        return np.append(self._scale * gradient, drift), enough

    def _search(self, direction: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Go to about the lowest point on this line, and return the move."""
        fit = self._fit
        change = self._scale * direction[:-1]
        shift = direction[-1] - self._means @ change
        path = fit.matrix.T @ change + shift
        ridge = fit.design.l2 * change
        curvature = fit.loss.curvature(fit.z) @ path**2 + ridge @ change
        newton = -(gradient @ direction) / max(curvature, 1e-300)

        def derivative(fraction: float) -> float:
            step = fraction * newton
            return ridge @ (fit.weights + step * change) - fit.loss.pull(fit.z + step * path) @ path

        step = newton * line_search(derivative)
        fit.weights = fit.weights + step * change
        fit.intercept += float(step * shift)
        fit.z = fit.z + step * path
        return step * direction


def _inverse_hessian_times(
    vector: np.ndarray, pairs: deque[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """The two-loop recursion. Each pair is a move and the change that it made in the gradient."""
    shares = []
    for move, change in reversed(pairs):
        shares.append(move @ vector / (move @ change))
        vector = vector - shares[-1] * change
    if pairs:
        move, change = pairs[-1]
        vector = vector * (move @ change / (change @ change))
    for move, change in pairs:
        vector = vector + (shares.pop() - change @ vector / (move @ change)) * move
    return vector
