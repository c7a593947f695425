"""A loss of `X @ weights + intercept`, plus a norm and a ridge term on each block."""

import numpy as np

from sbmd_jax._base.matrices import Matrix
from sbmd_jax.solver.columns import as_columns, block_norms, centre, rescale, squares
from sbmd_jax.solver.losses import Loss
from sbmd_jax.solver.newton import polish
from sbmd_jax.solver.quadratic import Quadratic, norm_change
from sbmd_jax.solver.rounds import ROUNDING, Assessment, line_search
from sbmd_jax.solver.steps import Terms

#: The default l1, as a share of the least that makes all weights zero.
_DEFAULT_SHARE = 0.01


class LinearFit:
    """The model in units in which the columns and the target have moderate sizes.

    The units are powers of two, so nothing is rounded. The user's objective is this one's times
    `4 ** exponent`.
    """

    _z: np.ndarray  # the predictions

    def __init__(
        self, X: Matrix, y: np.ndarray, loss: type[Loss], *, l1: float | None, l2: float,
        size: int, intercept: bool,
    ) -> None:  # fmt: skip
        self.columns = as_columns(X, size)
        self.is_quadratic, self.has_intercept = loss.is_quadratic, intercept
        matrix = self.columns.matrix
        self._exponents = rescale(self.columns, l2**0.5)
        self._means = (centre(matrix) if intercept else np.zeros(matrix.shape[0])).reshape(-1, size)
        self._lengths = np.sqrt(squares(matrix).reshape(-1, size).sum(axis=1))
        self._inverse_lengths = 1 / np.maximum(self._lengths, 1e-150)
        self.exponent, self._offset = 0, 0.0
        if loss.is_quadratic:
            self.exponent = int(np.frexp(np.abs(y).max())[1])
            y = np.ldexp(y, -self.exponent)
            self._offset = float(np.clip(y.mean(), y.min(), y.max())) if intercept else 0.0
        self._l2 = np.ldexp(l2, -2 * self._exponents)
        softness = np.sum(self._lengths**2 / np.maximum(self._l2, 1e-100)) / len(y) ** 2
        self.loss = loss(y - self._offset, softness if l2 else 0.0)
        self._perfect = 1e-13 * self.loss.value(np.zeros(len(y)))
        self._damping = 1e-6

        weights = np.zeros(self._means.shape)
        self._place(weights, self.loss.constant() if intercept else 0.0)
        with np.errstate(over="ignore"):
            if l1 is None:
                pulls = self._correlations(self.loss.pull(self._z))
                l1 = float(np.ldexp(_DEFAULT_SHARE * pulls, self._exponents + self.exponent).max())
            # The cap is far above the l1 that holds a block at zero.
            self._l1 = np.minimum(np.ldexp(l1, -self._exponents - self.exponent), 1e100)
        self._unpenalised = np.flatnonzero((self._l1 == 0) & (self._lengths > 0))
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

    def negligible(self, objective: float) -> float:
        return self._perfect if objective <= self._perfect else 0.0

    def assess(self) -> Assessment:
        loss, z = self.loss, self._z
        pull = loss.balanced(loss.pull(z)) if self.has_intercept else loss.pull(z)
        urges = self._urges(pull)
        reach = self._lengths[self._used] @ block_norms(self._weights[self._used])
        lower = self._dual(pull, urges, reach)
        # Without penalties the dual demands correlations of zero. Once the rounding of the
        # predictions is all that is left in them, only a projection of the pull can remove it.
        blur = np.linalg.norm(pull) + (reach + np.linalg.norm(z)) * loss.sharpness / len(z)
        for _ in range(3):
            if not _noise(pull) < urges.max() < 16 * ROUNDING * blur:
                break
            pull = self._projected(pull)
            urges = self._urges(pull)
            lower = max(lower, self._dual(pull, urges, reach))
        objective = self._objective()
        loss.refine(z, objective - lower)
        urges[self._used] = urges[self._unpenalised] = np.inf
        return Assessment(objective, lower, urges)

    def _urges(self, pull: np.ndarray) -> np.ndarray:
        """By how much each block's correlation with the pull exceeds `l1`, for unit columns."""
        return (self._correlations(pull) - self._l1) * self._inverse_lengths

    def _dual(self, pull: np.ndarray, urges: np.ndarray, reach: float) -> float:
        """The dual at `pull`, which is scaled down or paid for where a correlation exceeds `l1`.

        An excess within the rounding of its own inner product counts as none, and what it could be
        worth is taken off the bound.
        """
        noise = _noise(pull)
        eager = np.flatnonzero(urges > noise)
        excess = (urges[eager] - noise) / self._inverse_lengths[eager]
        l1, l2 = self._l1[eager], self._l2[eager]
        lower = self.loss.dual(pull * (l1 / (l1 + excess)).min(initial=1.0))
        if eager.size and l2.all():
            with np.errstate(over="ignore"):
                lower = max(lower, self.loss.dual(pull) - np.sum(excess**2 / l2) / 2)
        return max(float(lower - noise * reach), 0.0)

    def _projected(self, pull: np.ndarray) -> np.ndarray:
        """The pull that a Newton step without penalties predicts, which no column sees."""
        blocks, zeros = np.arange(len(self._weights)), np.zeros(self._weights.shape)
        quadratic = self._quadratic(blocks, pull, zeros, zeros[:, 0], zeros[:, 0])
        change = polish(quadratic, zeros)
        path = quadratic.product(change) + self._shift(quadratic.terms, change, pull)
        pull = self.loss.clipped(pull - quadratic.terms.curvature * path)
        return self.loss.balanced(pull) if self.has_intercept else pull

    def approximate(self, blocks: np.ndarray) -> Quadratic:
        pull = self.loss.pull(self._z)
        return self._quadratic(
            blocks, pull, self._weights[blocks], self._l1[blocks], self._l2[blocks]
        )

    def _quadratic(
        self,
        blocks: np.ndarray,
        pull: np.ndarray,
        start: np.ndarray,
        l1: np.ndarray,
        l2: np.ndarray,
    ) -> Quadratic:
        """The intercept is minimised out, which centres the columns without touching them."""
        matrix, curvature = self.columns.of(blocks), self.loss.curvature(self._z)
        if not self.is_quadratic:  # Rows where the loss is flat must not allow an endless step.
            curvature += self._damping * (max(curvature.max(), np.abs(pull).max()) or 1.0)
        direction, coupling = np.zeros(start.shape), 0.0
        if self.has_intercept:
            total = curvature.sum()
            direction, coupling = (matrix @ curvature).reshape(start.shape), -1 / total
            pull = pull - curvature * (pull.sum() / total)
        gradient = -(matrix @ pull).reshape(start.shape)
        terms = Terms(blocks, start, gradient, curvature, direction, coupling, l1, l2, -np.inf)
        return Quadratic(terms, matrix)

    def _shift(self, terms: Terms, change: np.ndarray, pull: np.ndarray) -> float:
        """The change in the intercept that goes with this change in the weights."""
        return float(terms.coupling * (np.vdot(terms.direction, change) - pull.sum()))

    def move(self, quadratic: Quadratic, weights: np.ndarray) -> None:
        terms, loss = quadratic.terms, self.loss
        change = weights - terms.start
        shift, fraction = self._shift(terms, change, loss.pull(self._z)), 1.0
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
        self._used = terms.blocks[weights.any(axis=1)]
        self._intercept += fraction * shift
        self._z = quadratic.product(weights) + self._intercept  # afresh, so that it cannot drift

    def _place(self, weights: np.ndarray, intercept: float) -> None:
        self._weights, self._intercept = weights, intercept
        self._z = np.full(self.loss.rows, intercept)
        self._used = np.flatnonzero(weights.any(axis=1))
        if self._used.size:
            self._z += self.columns.matrix.T @ weights.ravel()

    def _correlations(self, pull: np.ndarray) -> np.ndarray:
        return block_norms((self.columns.matrix @ pull).reshape(self._weights.shape))

    def _objective(self) -> float:
        used = self._used
        norms = block_norms(self._weights[used])
        return self.loss.value(self._z) + float(
            (self._l1[used] + self._l2[used] * norms / 2) @ norms
        )


def _noise(pull: np.ndarray) -> float:
    """The rounding error of the pull's inner product with a unit vector."""
    return float(ROUNDING * (8 + len(pull) ** 0.5 / 4) * np.sqrt(pull @ pull))
