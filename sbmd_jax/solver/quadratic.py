"""A model's quadratic approximation on a working set, and how it is minimised."""

from functools import cached_property

import numpy as np

from sbmd_jax._base.matrices import Matrix
from sbmd_jax.solver.columns import block_grams, block_norms, gram, pick, squares
from sbmd_jax.solver.steps import Terms


class Quadratic:
    """The problem that `Terms` describes, with its columns. Its smooth part has the Hessian H."""

    def __init__(self, terms: Terms, matrix: Matrix) -> None:
        self.terms, self.matrix, self.transpose = terms, matrix, matrix.T
        self.size = terms.start.shape[1]

    def product(self, change: np.ndarray) -> np.ndarray:
        """The change in the predictions for a change in the weights."""
        return self.transpose @ change.ravel()

    def times(self, change: np.ndarray) -> np.ndarray:
        """`H @ change`, in the shape of `change`."""
        terms = self.terms
        result = self.matrix @ (terms.curvature * self.product(change))
        result += terms.coupling * np.vdot(terms.direction, change) * terms.direction.ravel()
        return result.reshape(change.shape)

    def hessian(self) -> np.ndarray:
        direction = self.terms.direction.ravel()
        rank_one = np.outer(self.terms.coupling * direction, direction)
        return gram(self.matrix, self.terms.curvature) + rank_one

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of H, kept above what rounding leaves of it after a negative coupling."""
        terms = self.terms
        plain = squares(self.matrix, terms.curvature).reshape(terms.start.shape)
        return np.maximum(plain + terms.coupling * terms.direction**2, 1e-13 * plain)

    @cached_property
    def stepsizes(self) -> np.ndarray:
        """`1 / L_i` for each block, and 0 for one without curvature, which stays where it is."""
        terms, constants = self.terms, self.diagonal.sum(axis=1)
        grams = block_grams(self.matrix, terms.curvature, self.size)
        if grams is not None:
            grams += terms.coupling * terms.direction[:, :, None] * terms.direction[:, None, :]
            constants = np.maximum(np.linalg.eigvalsh(grams)[:, -1], constants / self.size)
        constants = constants + terms.l2
        return 1 / np.where(constants > 1e-300, constants, np.inf)

    def violation(self) -> float:
        """The sum of `L_i |move|^2` if each block took one step from the start."""
        terms, stepsizes = self.terms, self.stepsizes
        gradient = terms.gradient + terms.l2[:, None] * terms.start
        point = np.maximum(terms.start - stepsizes[:, None] * gradient, terms.lower)
        lengths = block_norms(point)
        shrunk = np.maximum(lengths - stepsizes * terms.l1, 0) / np.where(lengths, lengths, 1)
        moves = block_norms(point * shrunk[:, None] - terms.start)
        return float(np.sum(moves**2 / np.where(stepsizes, stepsizes, 1)))

    def restricted(self, blocks: np.ndarray, weights: np.ndarray) -> "Quadratic":
        """The same problem started at `weights`, with all but these blocks held there."""
        terms = self.terms
        gradient = terms.gradient + self.times(weights - terms.start)
        terms = terms._replace(
            blocks=terms.blocks[blocks],
            start=weights[blocks],
            gradient=gradient[blocks],
            direction=terms.direction[blocks],
            l1=terms.l1[blocks],
            l2=terms.l2[blocks],
        )
        whole = len(blocks) == len(weights)
        return Quadratic(terms, self.matrix if whole else pick(self.matrix, blocks, self.size))


def norm_change(l1: np.ndarray, start: np.ndarray, end: np.ndarray) -> float:
    """The change in `sum(l1 * |w_i|)`, which stays accurate when it is tiny."""
    lengths = block_norms(start) + block_norms(end)
    changes = np.einsum("ij,ij->i", end - start, end + start) / np.where(lengths, lengths, 1)
    return float(l1 @ changes)
