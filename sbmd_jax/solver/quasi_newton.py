"""A large dense logistic model with only a ridge term, by SciPy's L-BFGS and then Newton's method.

No weight will be zero, so a working set saves nothing, and whole products with the matrix are
several times faster than block steps.
"""

import numpy as np

from sbmd_jax.solver.linear import LinearFit
from sbmd_jax.solver.newton import LARGEST_HESSIAN, polish
from sbmd_jax.solver.rounds import Assessment, Need


class QuasiNewton:
    """A step on the whole vector counts as one step for each column."""

    def __init__(self, fit: LinearFit) -> None:
        self._fit = fit
        self._width = len(fit.weights)
        # Where the Hessian can be formed, the Newton steps cost about this many gradients.
        self._iterations = 1000 if self._width > LARGEST_HESSIAN else 10 + self._width // 8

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
        from scipy.optimize import OptimizeResult, minimize

        fit = self._fit
        design = fit.design
        loss = design.loss
        # The variables are the weights of centred columns of unit curvature, and the intercept.
        means = design.matrix @ loss.shares if design.has_intercept else np.zeros(self._width)
        variances = np.maximum(design.lengths**2 - means**2, 0)
        scale = np.maximum(variances + 4 * design.l2, 1e-200) ** -0.5
        enough = False

        def split(point: np.ndarray) -> tuple[np.ndarray, float]:
            weights = scale * point[:-1]
            return weights, float(point[-1] - means @ weights)

        def value_and_grad(point: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal enough
            fit.place(*split(point))
            objective = fit.objective()
            pull = loss.pull(fit.z)
            drift = -pull.sum() if design.has_intercept else 0.0
            gradient = design.l2 * fit.weights - design.matrix @ pull - drift * means
            # The duality gap, but for the balancing of the pull.
            gap = gradient @ (gradient / np.maximum(design.l2, 1e-200)) / 2
            enough = gap + drift**2 / objective <= 0.5 * fit.tolerance * (objective - gap)
            return objective, np.append(scale * gradient, drift)

        def stop_if_enough(intermediate_result: OptimizeResult) -> None:
            if enough:
                raise StopIteration

        start = np.append(fit.weights / scale, fit.intercept + means @ fit.weights)
        options = {"maxiter": iterations, "ftol": 1e-15, "gtol": 0.0}
        result = minimize(
            value_and_grad,
            start,
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_enough,
            options=options,
        )
        if not enough:  # the last point tried may have been rejected
            fit.place(*split(result.x))
        return int(result.nit)
