"""Losses of a vector of predictions, each a weighted mean over the rows, and their duals.

A *pull* is minus the gradient with respect to the predictions, which is also the dual variable:
`value(z) >= dual(pull) - pull @ z` for every `z` and every pull in the dual's domain.
"""

import numpy as np
from scipy.special import entr, expit, xlog1py


class PredictionLoss:
    """A convex loss for the targets `y`. The rows' `shares` are positive and sum to 1."""

    #: Whether the quadratic approximation is the loss itself.
    is_quadratic = False
    #: The least share of the largest curvature that each row is given.
    least_damping = 1e-20
    #: A bound on the second derivative of one row's loss.
    sharpness = 1.0

    def __init__(self, y: np.ndarray, shares: np.ndarray) -> None:
        self.y = y
        self.shares = shares

    def value(self, z: np.ndarray) -> float:
        raise NotImplementedError

    def pull(self, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def curvature(self, z: np.ndarray) -> np.ndarray:
        """The second derivative in each prediction."""
        raise NotImplementedError

    def dual(self, pull: np.ndarray) -> float:
        raise NotImplementedError

    def clipped(self, pull: np.ndarray) -> np.ndarray:
        """The nearest pull in the dual's domain. The default is for labels of +1 and -1."""
        return self.y * np.clip(self.y * pull, 0, self.shares)

    def balanced(self, pull: np.ndarray) -> np.ndarray:
        """A pull nearby that sums to zero, as the dual of a model with an intercept demands."""
        up = np.maximum(pull, 0)
        down = up - pull
        excess = up.sum() - down.sum()
        if excess > 0:
            up *= down.sum() / up.sum()
        elif excess < 0:
            down *= up.sum() / down.sum()
        return up - down

    def constant(self) -> float:
        """The best prediction that is the same for all rows."""
        raise NotImplementedError

    def prepare(self, give: float) -> None:
        """Let a smoothed loss start from about how far a unit of pull moves a row's prediction."""

    def refine(self, z: np.ndarray, gap: float) -> None:
        """Let a smoothed loss move closer to the true one, given the duality gap at `z`."""


class Squared(PredictionLoss):
    """`mean((z - y)^2) / 2`."""

    is_quadratic = True

    def value(self, z: np.ndarray) -> float:
        return float(self.shares @ (self.y - z) ** 2) / 2

    def pull(self, z: np.ndarray) -> np.ndarray:
        return self.shares * (self.y - z)

    def curvature(self, z: np.ndarray) -> np.ndarray:
        return self.shares

    def dual(self, pull: np.ndarray) -> float:
        return float(pull @ (self.y - pull / self.shares / 2))

    def clipped(self, pull: np.ndarray) -> np.ndarray:
        return pull

    def balanced(self, pull: np.ndarray) -> np.ndarray:
        return pull - self.shares * pull.sum()

    def constant(self) -> float:
        return float(self.shares @ self.y)


class Logistic(PredictionLoss):
    """`mean(log(1 + exp(-y * z)))`."""

    def value(self, z: np.ndarray) -> float:
        return float(self.shares @ (np.log1p(np.exp(-np.abs(z))) + np.maximum(-self.y * z, 0)))

    def pull(self, z: np.ndarray) -> np.ndarray:
        return self.shares * self.y * expit(-self.y * z)

    def curvature(self, z: np.ndarray) -> np.ndarray:
        unlikely = expit(-np.abs(z))
        return self.shares * unlikely * (1 - unlikely)

    def dual(self, pull: np.ndarray) -> float:
        chance = np.clip(self.y * pull / self.shares, 0, 1)
        return float(self.shares @ (entr(chance) - xlog1py(1 - chance, -chance)))

    def constant(self) -> float:
        # With one class the best is infinite, and odds of 1e16 are as good in float64.
        positive = max(self.shares @ (self.y > 0), 1e-16)
        negative = max(self.shares @ (self.y < 0), 1e-16)
        return float(np.log(positive / negative))


class Hinge(PredictionLoss):
    """`mean(max(0, 1 - y * z))`, by proximal point steps on its box-constrained dual.

    The value and the dual are the hinge's own. The pull and the curvature are those of the smooth
    `max over 0 <= a <= 1 of a * (1 - y * z) - (a - centre)^2 / (2 * sharpness)`, and `refine` moves
    the centre to the maximiser.
    """

    least_damping = 1e-9

    def __init__(self, y: np.ndarray, shares: np.ndarray) -> None:
        super().__init__(y, shares)
        self.centre = np.zeros(len(y))
        self.sharpness = 0.5
        self._rounds = 0
        self._previous = np.full(len(y), np.inf)

    def value(self, z: np.ndarray) -> float:
        return float(self.shares @ np.maximum(1 - self.y * z, 0))

    def pull(self, z: np.ndarray) -> np.ndarray:
        return self.shares * self.y * np.clip(self._unclipped(z), 0, 1)

    def curvature(self, z: np.ndarray) -> np.ndarray:
        slopes = self._unclipped(z)
        return np.where((slopes > 0) & (slopes < 1), self.sharpness * self.shares, 0.0)

    def dual(self, pull: np.ndarray) -> float:
        return float(self.y @ pull)

    def constant(self) -> float:
        return float(np.sign(np.round(self.shares @ self.y, 14)))  # a tie stays one

    def prepare(self, give: float) -> None:
        share = max(self.shares.min(), 0.1 / len(self.y))  # of one row, before any was repeated
        self.sharpness = float(np.clip(10 / max(give * share, 1), 1e-30, 0.5))

    def refine(self, z: np.ndarray, gap: float) -> None:
        slopes = np.clip(self._unclipped(z), 0, 1)
        smoothing = self.value(z) - self.shares @ (slopes * (1 - self.y * z))
        stride = self.shares @ (slopes - self.centre) ** 2 / self.sharpness
        self._rounds += 1
        rounding = 1e-13 * (gap + self.shares @ slopes)
        at_rest = np.abs(z - self._previous).max() < 1e-10
        self._previous = z
        if gap - smoothing > min(smoothing, stride) + rounding and not at_rest:
            return  # the smooth problem is unsolved
        growth = 3 if self._rounds <= 3 else 1.2  # a sharper problem is harder
        # Twice the ridge term. While that is idle, as with huge columns, the slopes are too low.
        ridge = self.shares @ (slopes * self.y * z)
        idleness = self.shares @ slopes / max(ridge, 1e-300)
        growth = max(growth, min(idleness / 30, 1e4, 0.5 / self.sharpness))
        if self.sharpness < 1e6 * slopes.max():  # or the rounding of `z` would swamp the slopes
            self.sharpness *= growth
        self.centre = slopes
        self._rounds = 0

    def _unclipped(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.sharpness * (1 - self.y * z)
