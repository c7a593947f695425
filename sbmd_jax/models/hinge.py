"""Support vector machines."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import sparse

from sbmd_jax._base.arrays import take
from sbmd_jax._base.matrices import Matrix, as_matrix, as_signs
from sbmd_jax._base.numerics import matmul
from sbmd_jax.geometry import Ball
from sbmd_jax.models.linear import LinearProblem, WeightLayout, as_strength, centred
from sbmd_jax.models.norms import gradient_constants, piece_norms, positive
from sbmd_jax.models.oracles import SampledRow, ridge_in_blocks, ridge_value
from sbmd_jax.models.storage import ColumnStorage, RowStorage, by_columns, by_rows
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.oracles import Block, Oracle
from sbmd_jax.problem.problem import Problem


def svm(
    X: Any, y: Any, *, l2: float, intercept: bool = True, block_size: int | None = None
) -> Problem:
    """The SVM `mean(max(0, 1 - y (X w + c))) + l2 |w|^2 / 2`, from one sampled row a step.

    Each block lies in a ball that holds a minimiser, which `M` needs to be finite. The problem
    suits `nonsmooth` and, without an intercept, `strongly_convex`.

    Args:
        X: A row for each sample: dense, pandas or SciPy sparse.
        y: Labels of two classes. The one that sorts last counts as +1.
        l2: The weight of the ridge term.
        intercept: Whether to fit c. It is not penalised, so f is then not strongly convex.
        block_size: The number of consecutive columns in a block; by default all of them.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.svm([[2.0], [-2.0]], [1, 0], l2=0.1, intercept=False)
        >>> sbmd.run(sbmd.strongly_convex(problem), jax.random.key(0), 100_000).x.round(2)
        Array([[0.5]], dtype=float32)
    """
    X, l2 = as_matrix("X", X, by_rows=True), as_strength("l2", l2, positive=True)
    layout = WeightLayout.of(X.shape[1], block_size, intercept)
    X, shift = centred(X, intercept)
    signed = layout.design(X, as_signs("y", y, X.shape[0]))
    ridge = ridge_in_blocks(layout.spread(l2), layout.block_size)
    oracle = SampledRow(by_rows(signed, layout.block_size), Partial(hinge), None, ridge)
    return _problem(layout, signed, l2, oracle, oracle.objective).shifted(shift)


def basis_svm(
    X: Any, y: Any, basis: Any, *, l2: float, intercept: bool = True, block_size: int = 1
) -> Problem:
    """The paper's SVM over a basis B: `mean(max(0, 1 - y (X B w + c))) + l2 |w|^2 / 2`.

    The oracle keeps `B w`, so a step costs O(features x block) instead of a product with B. The
    weights w are coordinates in the basis. Sets and constants are those of `svm` on `X @ basis`.

    Args:
        X: A row for each sample: dense, pandas or SciPy sparse.
        y: Labels of two classes. The one that sorts last counts as +1.
        basis: B, with a row for each column of X and a column for each basis vector.
        l2: The weight of the ridge term.
        intercept: Whether to fit c. It is not penalised, so f is then not strongly convex.
        block_size: The number of consecutive basis vectors in a block.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> X, basis = [[1.0, 1.0], [-1.0, -1.0]], [[2.0], [2.0]]
        >>> problem = sbmd.models.basis_svm(X, [1, 0], basis, l2=0.1, intercept=False)
        >>> sbmd.run(sbmd.strongly_convex(problem), jax.random.key(0), 100_000).x.round(2)
        Array([[0.25]], dtype=float32)
    """
    X, basis = as_matrix("X", X, by_rows=True), as_matrix("basis", basis)
    l2 = as_strength("l2", l2, positive=True)
    if basis.shape[0] != X.shape[1]:
        raise ValueError(
            f"basis must have a row for each of the {X.shape[1]} columns of X, got shape "
            f"{basis.shape}. If its vectors are its rows, pass basis.T."
        )
    features = WeightLayout.of(X.shape[1], None, intercept)
    layout = WeightLayout.of(basis.shape[1], block_size, intercept)
    X, shift = centred(X, intercept)
    shift = None if shift is None else shift @ basis
    signed = features.design(X, as_signs("y", y, X.shape[0]))
    if intercept:
        joined = sparse.block_diag([sparse.coo_array(basis), [[1.0]]], "csc")
        basis = joined if sparse.issparse(basis) else joined.toarray()
    oracle = _OverBasis(
        by_rows(signed, features.block_size),
        by_columns(basis, layout.block_size),
        ridge_in_blocks(layout.spread(l2), layout.block_size),
    )
    objective = Partial(_OverBasis.value, oracle)
    return _problem(layout, signed @ basis, l2, oracle, objective).shifted(shift)


def hinge(margin: jax.Array) -> jax.Array:
    return jnp.where(margin >= 1, 0, 1 - margin)


class _OverBasis(Oracle):
    """Its cache is `B w`, and its batch is the number of a row."""

    rows: RowStorage
    basis: ColumnStorage
    ridge: jax.Array
    affine = True

    @property
    def exact_passes(self) -> int:
        return self.rows.num_rows

    def refresh(self, x: jax.Array) -> jax.Array:
        return self.basis.times(x)

    def update(self, cache: jax.Array, block: Block, change: jax.Array) -> jax.Array:
        return self.basis.add(cache, block.index, change)

    def block_grad(self, x: jax.Array, block: Block, batch: Any, cache: jax.Array) -> jax.Array:
        row = self.rows.piece(batch, 0)
        slope = jax.grad(hinge)(matmul(row, cache))
        grad = slope * self.basis.inner(block.index, lambda v: v, row)
        return grad + take(self.ridge, block.index) * block.value

    def batch_loss(self, x: jax.Array, batch: Any, cache: jax.Array) -> jax.Array:
        return hinge(matmul(self.rows.piece(batch, 0), cache)) + ridge_value(self.ridge, x)

    def value(self, x: jax.Array) -> jax.Array:
        return hinge(self.rows.times(self.refresh(x))).mean() + ridge_value(self.ridge, x)


def _problem(
    layout: WeightLayout,
    signed: Matrix,
    l2: float,
    oracle: Oracle,
    objective: Callable[..., jax.Array],
) -> LinearProblem:
    """The sets and the constants, from the rows of the design times their labels."""
    norms = piece_norms(signed, layout.block_size)
    # By duality l2 w is a mean of the rows with factors in [0, 1], and l2 |w|^2 <= 1.
    weights = np.minimum(l2**-0.5, norms.mean(axis=0) / l2)
    # Beyond this, every sample lies outside the margin on the intercept's side.
    reach = 1 + np.sqrt((norms**2).sum(axis=1).max() / l2)
    radii = positive(layout.radii(weights, reach))
    constants = gradient_constants(
        norms,
        l2 * radii,
        mu=l2 if layout.intercept_at is None else None,
        V1=(1 / l2 + (0 if layout.intercept_at is None else reach**2)) / 2,
    )
    return LinearProblem(
        layout,
        Blocks(Ball(radii), *layout.shape),
        oracle=oracle,
        num_samples=signed.shape[0],
        objective=objective,
        constants=constants,
    )
