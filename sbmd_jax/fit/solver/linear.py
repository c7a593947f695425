"""A loss of `X @ weights + intercept`, plus a norm and a ridge term on each block."""

from dataclasses import replace

import numpy as np

from sbmd_jax.fit.solver.certificate import DualBound
from sbmd_jax.fit.solver.design import Design, intercept_change
from sbmd_jax.fit.solver.quadratic import Quadratic
from sbmd_jax.fit.solver.rounds import Assessment, line_search


class LinearFit:
    """A point of a linear model, in the units of its `Design`.

    Attributes:
        z: The predictions.
        latest: The last assessment.
    """

    z: np.ndarray
    latest: Assessment

    def __init__(self, design: Design, tolerance: float) -> None:
        self.tolerance = tolerance
        self.design = design
        self.matrix = design.matrix
        self.grouping = design.grouping
        self.loss = design.loss
        self.is_quadratic = design.loss.is_quadratic
        lengths = self.grouping.norms(design.lengths)
        self._inverse_lengths = 1 / np.maximum(lengths, 1e-150)
        self._unpenalised = np.flatnonzero((design.l1 == 0) & (lengths > 0))
        self._perfect = 1e-13 * self.loss.value(np.zeros(len(self.loss.y)))
        self._damping = 1e-6
        self.place(np.zeros(len(design.lengths)), design.best_constant())

    def place(self, weights: np.ndarray, intercept: float) -> None:
        self.weights = weights
        self.intercept = intercept
        self.z = np.full(len(self.loss.y), intercept)
        if weights.any():
            self.z += self.matrix.T @ weights

    def start_at(self, weights: np.ndarray, intercept: float | None) -> None:
        """Move to this point of the user's, unless it is worse than the current one."""
        objective = self.objective()
        before = (self.weights, self.intercept)
        with np.errstate(over="ignore", invalid="ignore"):
            self.place(*self.design.from_user(weights, intercept))
            if not self.objective() < objective:
                self.place(*before)

    def answer(self) -> tuple[np.ndarray, float]:
        """The weights and the intercept in the units of the data."""
        return self.design.to_user(self.weights, self.intercept)

    def objective(self) -> float:
        norms = self.design.l1 @ self.grouping.norms(self.weights)
        ridge = (self.design.l2 * self.weights) @ self.weights / 2
        return self.loss.value(self.z) + float(norms + ridge)

    def negligible(self, objective: float) -> float:
        return self._perfect if objective <= self._perfect else 0.0

    def assess(self) -> Assessment:
        objective = self.objective()
        certificate = DualBound(
            self.design, self.weights, self.z, objective, self.tolerance, self._curvature
        )
        self.loss.refine(self.z, objective - certificate.lower)
        violations = certificate.excess * self._inverse_lengths
        violations[self.grouping.maxima(self.weights != 0)] = np.inf
        violations[self._unpenalised] = np.inf
        self.latest = Assessment(objective, certificate.lower, violations, self._rounding())
        return self.latest

    def _rounding(self) -> float:
        if not self.design.has_intercept:
            return 0.0
        shift = self.design.intercept_error(self.weights, self.intercept)
        if shift < 1e-15:
            return 0.0
        shifted = max(self.loss.value(self.z + shift), self.loss.value(self.z - shift))
        return max(shifted - self.loss.value(self.z), 0.0)

    def _curvature(self) -> np.ndarray:
        curvature = self.loss.curvature(self.z)
        if self.is_quadratic:
            return curvature
        # Rows where the loss is flat must not allow an endless step. One far out may go further.
        sizes = np.maximum(curvature, np.abs(self.loss.pull(self.z))) / self.loss.shares
        damping = self._damping * (sizes.max() or 1.0) / np.maximum(np.abs(self.z) / 10, 1) ** 2
        return curvature + damping * self.loss.shares

    def approximate(self, blocks: np.ndarray) -> Quadratic:
        grouping, chosen = self.grouping.select(blocks)
        return replace(
            self.design.quadratic(chosen, self.loss.pull(self.z), self._curvature()),
            grouping=grouping,
            start=self.weights[chosen],
            l1=self.design.l1[blocks],
            l2=self.design.l2[chosen],
        )

    def move(self, quadratic: Quadratic, weights: np.ndarray) -> None:
        """Go as far towards these weights of the working set as lowers the objective."""
        loss = self.loss
        change = weights - quadratic.start
        shift = intercept_change(quadratic, change, loss.pull(self.z))
        fraction = 1.0
        if not self.is_quadratic:
            path = quadratic.product(change) + shift
            ridge = quadratic.l2 * change
            # The norms lie below their chord, which therefore stands in for them.
            level = quadratic.grouping.norm_change(quadratic.l1, quadratic.start, weights)
            level += ridge @ quadratic.start
            rise = ridge @ change
            fraction = line_search(lambda t: level + t * rise - loss.pull(self.z + t * path) @ path)
            factor = 0.1 if fraction > 0.7 else 10 if fraction < 0.1 else 1
            self._damping = float(np.clip(self._damping * factor, loss.least_damping, 1))
        if fraction < 1:
            weights = quadratic.start + fraction * change
        self.weights[quadratic.columns] = weights
        self.intercept += fraction * shift
        self.z = quadratic.product(weights) + self.intercept  # afresh, so that it cannot drift
