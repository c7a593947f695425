"""Losses of a vector of predictions, each a mean over the rows, and their duals.

A *pull* is minus the gradient with respect to the predictions, which is also the dual variable:
`value(z) >= dual(pull) - pull @ z` for every `z` and every pull in the dual's domain.
"""

import numpy as np
from scipy.special import entr, expit, log_expit, xlog1py


class Loss:
    """A convex loss for the targets `y`."""

    #: Whether the quadratic approximation is the loss itself.
    is_quadratic = False
    #: The least share of the largest curvature that each row is given.
    least_damping = 1e-20
    #: A bound on the second derivative of one row's loss.
    sharpness = 1.0

    def __init__(self, y: np.ndarray, softness: float) -> None:
        """`softness` is about how far a row's prediction moves if `rows * pull` changes by 1."""
        self.y, self.rows = y, len(y)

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
        return self.y * np.clip(self.y * pull, 0, 1 / self.rows)

    def balanced(self, pull: np.ndarray) -> np.ndarray:
        """A pull nearby that sums to zero, as the dual of a model with an intercept demands."""
        positive = self.y > 0
        up, down = pull[positive].sum(), -pull[~positive].sum()
        if up == down:
            return pull
        return pull * (
            np.where(positive, down / up, 1) if up > down else np.where(positive, 1, up / down)
        )

    def constant(self) -> float:
        """The best prediction that is the same for all rows."""
        raise NotImplementedError

    def refine(self, z: np.ndarray, gap: float) -> None:
        """Let a smoothed loss move closer to the true one, given the duality gap at `z`."""


class Squared(Loss):
    """`mean((z - y)^2) / 2`."""

    is_quadratic = True

    def value(self, z: np.ndarray) -> float:
        residual = self.y - z
        return float(residual @ residual) / (2 * self.rows)

    def pull(self, z: np.ndarray) -> np.ndarray:
        return (self.y - z) / self.rows

    def curvature(self, z: np.ndarray) -> np.ndarray:
        return np.full(self.rows, 1 / self.rows)

    def dual(self, pull: np.ndarray) -> float:
        return float(pull @ (self.y - self.rows / 2 * pull))

    def clipped(self, pull: np.ndarray) -> np.ndarray:
        return pull

    def balanced(self, pull: np.ndarray) -> np.ndarray:
        return pull - pull.mean()

    def constant(self) -> float:
        return float(self.y.mean())


class Logistic(Loss):
    """`mean(log(1 + exp(-y * z)))`."""

    def value(self, z: np.ndarray) -> float:
        return -float(log_expit(self.y * z).sum()) / self.rows

    def pull(self, z: np.ndarray) -> np.ndarray:
        return self.y * expit(-self.y * z) / self.rows

    def curvature(self, z: np.ndarray) -> np.ndarray:
        unlikely = expit(-np.abs(z))
        return unlikely * (1 - unlikely) / self.rows

    def dual(self, pull: np.ndarray) -> float:
        chance = np.clip(self.rows * self.y * pull, 0, 1)
        return float(np.mean(entr(chance) - xlog1py(1 - chance, -chance)))

    def constant(self) -> float:
        # With one class the best is infinite, and odds of 1e16 are as good in float64.
        positive = np.count_nonzero(self.y > 0)
        counts = np.maximum([positive, self.rows - positive], 1e-16 * self.rows)
        return float(np.log(counts[0] / counts[1]))


class Hinge(Loss):
    """`mean(max(0, 1 - y * z))`, by proximal point steps on its box-constrained dual.

    The value and the dual are the hinge's own. The pull and the curvature are those of the smooth
    `max over 0 <= a <= 1 of a * (1 - y * z) - (a - centre)^2 / (2 * sharpness)`, and `refine` moves
    the centre to the maximiser.
    """

    least_damping = 1e-9

    def __init__(self, y: np.ndarray, softness: float) -> None:
        super().__init__(y, softness)
        self.centre, self._rounds = np.zeros(self.rows), 0
        self.sharpness = float(np.clip(10 / max(softness, 1), 1e-30, 0.5))

    def value(self, z: np.ndarray) -> float:
        return float(np.maximum(1 - self.y * z, 0).mean())

    def pull(self, z: np.ndarray) -> np.ndarray:
        return self.y * np.clip(self._unclipped(z), 0, 1) / self.rows

    def curvature(self, z: np.ndarray) -> np.ndarray:
        share = self._unclipped(z)
        return np.where((share > 0) & (share < 1), self.sharpness / self.rows, 0.0)

    def dual(self, pull: np.ndarray) -> float:
        return float(self.y @ pull)

    def constant(self) -> float:
        return float(np.sign(self.y.sum()))

    def refine(self, z: np.ndarray, gap: float) -> None:
        share = np.clip(self._unclipped(z), 0, 1)
        smoothing = self.value(z) - np.mean(share * (1 - self.y * z))
        stride = np.mean((share - self.centre) ** 2) / self.sharpness
        self._rounds += 1
        rounding = 1e-13 * (gap + share.mean())
        if gap - smoothing > min(smoothing, stride) + rounding:  # the smooth problem is unsolved
            return
        growth = 3 if self._rounds <= 3 else 1.2  # a sharper problem is harder
        if self.sharpness < 1e6 * share.max():  # or the rounding of `z` would swamp the shares
            self.sharpness *= growth
        self.centre, self._rounds = share, 0

    def _unclipped(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.sharpness * (1 - self.y * z)
