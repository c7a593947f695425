"""A loss of `X @ weights + intercept`, plus a norm and a ridge term on each block."""

import numpy as np

from sbmd_jax.models.matrices import Matrix
from sbmd_jax.models.solver.columns import as_columns, block_norms, normalise, squares
from sbmd_jax.models.solver.losses import Loss
from sbmd_jax.models.solver.quadratic import Quadratic, norm_change
from sbmd_jax.models.solver.rounds import ROUNDING, Assessment, line_search
from sbmd_jax.models.solver.steps import Terms

#: The default l1, as a share of the least that makes all weights zero.
_DEFAULT_SHARE = 0.01


class LinearFit:
    """The model in units in which the columns and the target are at most about 1.

    The units are powers of two, so nothing is rounded. The user's objective is this one's times
    `4 ** exponent`.
    """

    def __init__(
        self, X: Matrix, y: np.ndarray, loss: type[Loss], *, l1: float | None, l2: float,
        size: int, intercept: bool,
    ) -> None:  # fmt: skip
        self.columns = as_columns(X, size)
        self.is_quadratic, self.has_intercept = loss.is_quadratic, intercept
        self._exponents, self._means = normalise(self.columns, l2**0.5, intercept)
        self._lengths = np.sqrt(squares(self.columns.matrix).reshape(-1, size).sum(axis=1))
        self.exponent, self._offset = 0, 0.0
        if loss.is_quadratic:
            self.exponent = int(np.frexp(np.abs(y).max())[1])
            y = np.ldexp(y, -self.exponent)
            self._offset = float(np.clip(y.mean(), y.min(), y.max())) if intercept else 0.0
        self._l2 = np.ldexp(l2, -2 * self._exponents)
        softness = np.sum(self._lengths**2 / np.maximum(self._l2, 1e-100)) / len(y) ** 2
        self.loss = loss(y - self._offset, softness if l2 else 0.0)
        self.negligible = 1e-13 * self.loss.value(np.zeros(len(y)))
        self._damping = 1e-6

        weights = np.zeros(self._means.shape)
        self._place(weights, self.loss.constant() if intercept else 0.0)
        with np.errstate(over="ignore"):
            if l1 is None:
                pulls = self._correlations(self.loss.pull(self._z))
                l1 = float(np.ldexp(_DEFAULT_SHARE * pulls, self._exponents + self.exponent).max())
            # A scaled l1 above 2 already holds its block at zero.
            self._l1 = np.minimum(np.ldexp(l1, -self._exponents - self.exponent), 1e100)
        self.l1 = l1

    def start_at(self, weights: np.ndarray, intercept: float | None) -> None:
        """Move to this point of the user's, unless it is worse than the current one."""
        objective, before = self._objective(), (self._weights, self._intercept)
        with np.errstate(over="ignore", invalid="ignore"):
            exponents = self._exponents[:, None] - self.exponent
            weights = np.ldexp(self.columns.gather(weights), exponents)
            weights[self._lengths == 0] = 0
            constant = self._intercept
            if self.has_intercept and intercept is not None:
                constant = np.ldexp(intercept, -self.exponent) - self._offset
                constant += np.vdot(self._means, weights)
            self._place(weights, float(constant))
            if not self._objective() < objective:
                self._place(*before)

    def answer(self) -> tuple[np.ndarray, float]:
        intercept = self._intercept + self._offset - np.vdot(self._means, self._weights)
        with np.errstate(over="ignore"):
            weights = np.ldexp(self._weights, self.exponent - self._exponents[:, None])
            return self.columns.scatter(weights) + 0.0, float(np.ldexp(intercept, self.exponent))

    def assess(self) -> Assessment:
        """The dual point is the loss's pull, scaled or paid for where it exceeds `l1`."""
        loss, norms = self.loss, block_norms(self._weights)
        pull = loss.pull(self._z)
        pull = loss.balanced(pull) if self.has_intercept else pull
        # No pull is known better than this, so a correlation within it counts as none. That is what
        # certifies a fit without penalties, whose dual demands correlations of exactly zero.
        reach = np.linalg.norm(self._z) + self._lengths @ norms
        self._curvature = loss.curvature(self._z)
        noise = (
            2
            * ROUNDING
            * (np.linalg.norm(pull) + reach * np.linalg.norm(self._curvature) / len(pull) ** 0.5)
        )
        correlations = self._correlations(pull)
        excess = correlations - self._l1
        eager = np.flatnonzero(excess > noise * self._lengths)
        over, l1, l2 = (
            excess[eager] - noise * self._lengths[eager],
            self._l1[eager],
            self._l2[eager],
        )
        lower = loss.dual(pull * np.min(l1 / (l1 + over), initial=1.0))
        if eager.size and l2.all():
            with np.errstate(over="ignore"):
                lower = max(lower, loss.dual(pull) - np.sum(over**2 / l2) / 2)
        lower = max(lower - noise * (self._lengths @ norms), 0.0)

        objective = self._objective()
        if loss.refine(self._z, objective - lower):
            self._curvature = loss.curvature(self._z)
        urges = excess / np.maximum(self._lengths, 1e-150)
        urges[(norms > 0) | ((self._l1 == 0) & (self._lengths > 0))] = np.inf
        return Assessment(objective, lower, urges)

    def approximate(self, blocks: np.ndarray) -> Quadratic:
        """The intercept is minimised out, which centres the columns without touching them."""
        matrix, start = self.columns.of(blocks), self._weights[blocks]
        pull, curvature = self.loss.pull(self._z), self._curvature
        if not self.is_quadratic:  # Rows where the loss is flat must not allow an endless step.
            curvature = curvature + self._damping * (
                max(curvature.max(), np.abs(pull).max()) or 1.0
            )
        direction, coupling = np.zeros(start.shape), 0.0
        if self.has_intercept:
            total = curvature.sum()
            direction, coupling = (matrix @ curvature).reshape(start.shape), -1 / total
            pull = pull - curvature * (pull.sum() / total)
        gradient = -(matrix @ pull).reshape(start.shape)
        l1, l2 = self._l1[blocks], self._l2[blocks]
        terms = Terms(blocks, start, gradient, curvature, direction, coupling, l1, l2, -np.inf)
        return Quadratic(terms, matrix)

    def move(self, quadratic: Quadratic, weights: np.ndarray) -> None:
        terms, loss = quadratic.terms, self.loss
        change = weights - terms.start
        shift, fraction = 0.0, 1.0
        if self.has_intercept:
            shift = terms.coupling * (np.vdot(terms.direction, change) - loss.pull(self._z).sum())
        if not self.is_quadratic:
            path = quadratic.product(change) + shift
            ridge = terms.l2[:, None] * change
            # The norms lie below their chord, which therefore stands in for them.
            level = norm_change(terms.l1, terms.start, weights) + np.vdot(ridge, terms.start)
            rise = np.vdot(ridge, change)
            fraction = line_search(
                lambda t: level + t * rise - loss.pull(self._z + t * path) @ path
            )
            factor = 0.1 if fraction > 0.7 else 10 if fraction < 0.1 else 1
            self._damping = float(np.clip(self._damping * factor, loss.least_damping, 1))
        weights = weights if fraction == 1 else terms.start + fraction * change
        self._weights[terms.blocks] = weights
        self._intercept += fraction * shift
        self._z = quadratic.product(weights) + self._intercept  # afresh, so that it cannot drift

    def _place(self, weights: np.ndarray, intercept: float) -> None:
        self._weights, self._intercept = weights, intercept
        self._z = np.full(self.loss.rows, intercept)
        if weights.any():
            self._z += self.columns.matrix.T @ weights.ravel()

    def _correlations(self, pull: np.ndarray) -> np.ndarray:
        return block_norms((self.columns.matrix @ pull).reshape(self._weights.shape))

    def _objective(self) -> float:
        norms = block_norms(self._weights)
        return self.loss.value(self._z) + float((self._l1 + self._l2 * norms / 2) @ norms)
