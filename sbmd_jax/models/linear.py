"""What the linear models share: where the weights and the intercept lie in x."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy import sparse

from sbmd_jax._base.arrays import PyTree, is_traced
from sbmd_jax._base.checks import as_count, require_number
from sbmd_jax._base.matrices import Matrix, as_vector, dense, squared_norms
from sbmd_jax._base.pytree import static
from sbmd_jax.models.coupling import coupling
from sbmd_jax.models.storage import count_blocks, in_blocks
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.problem import Problem

#: A column lies far from zero if its mean exceeds this many of its standard deviations.
_FAR = 10


class WeightLayout(NamedTuple):
    """`x.ravel()` holds the weights, then the intercept if there is one, and else zeros."""

    num_features: int
    block_size: int
    intercept_at: int | None

    @classmethod
    def of(
        cls, num_features: int, block_size: int | None, intercept: bool, *, apart: bool = False
    ) -> "WeightLayout":
        """No `block_size` means one block. With `apart`, the intercept has a block of its own."""
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, got {intercept!r}.")
        size = num_features + bool(intercept and not apart)
        size = size if block_size is None else min(size, as_count("block_size", block_size))
        place = count_blocks(num_features, size) * size if apart else num_features
        return cls(num_features, size, place if intercept else None)

    @property
    def width(self) -> int:
        return self.num_features if self.intercept_at is None else self.intercept_at + 1

    @property
    def shape(self) -> tuple[int, int]:
        return count_blocks(self.width, self.block_size), self.block_size

    def design(self, X: Matrix, signs: np.ndarray | None = None) -> Matrix:
        """X with the intercept's column of ones, and each row multiplied by its sign."""
        if self.intercept_at is not None:
            gap = (X.shape[0], self.intercept_at - self.num_features)
            ones = np.ones((X.shape[0], 1))
            if sparse.issparse(X):
                X = sparse.hstack([X, sparse.csc_array(gap), sparse.csc_array(ones)], X.format)
            else:
                X = np.hstack([X, np.zeros(gap), ones])
        if signs is None:
            return X
        if not sparse.issparse(X):
            return signs[:, None] * X
        of_entries = np.repeat(signs, np.diff(X.indptr)) if X.format == "csr" else signs[X.indices]
        return type(X)((of_entries * X.data, X.indices, X.indptr), X.shape)

    def spread(self, weights: Any, intercept: float = 0.0) -> np.ndarray:
        """A value for each column of the design. One number stands for all but the intercept's."""
        values = np.zeros(self.width)
        values[: self.num_features if np.ndim(weights) else self.intercept_at] = weights
        if self.intercept_at is not None:
            values[self.intercept_at] = intercept
        return values

    def radii(self, weights: Any, intercept: float) -> np.ndarray:
        """Each block's norm, from that of its weights and from the intercept."""
        featured = in_blocks(self.spread(np.ones(self.num_features)), self.block_size).any(axis=1)
        own = in_blocks(self.spread(0.0, intercept), self.block_size).sum(axis=1)
        return np.hypot(featured * weights, own)


def centred(X: Matrix, intercept: bool) -> tuple[Matrix, np.ndarray | None]:
    """X less a shift of its columns, and that shift; None if no column lies far from zero.

    Such a column is nearly the intercept's, which leaves a valley too narrow for any block's step.
    The intercept absorbs the shift, so the model is the same.
    """
    if not intercept:
        return X, None
    mean = np.ravel(X.mean(axis=0))
    squares = squared_norms(X, 0) / X.shape[0]
    # A column that is mostly zeros has a mean below its deviation, and stays sparse.
    shift = np.where(mean**2 > squares / 2, mean, 0)
    varies = np.ravel(dense(X.max(axis=0)) > dense(X.min(axis=0)))
    if not (varies & (mean**2 > _FAR**2 * (squares - mean**2))).any():
        return X, None
    if not sparse.issparse(X):
        return X - shift, shift
    ones = sparse.csc_array(np.ones((X.shape[0], 1)))
    return (X - ones @ sparse.csr_array(shift[None])).asformat(X.format), shift


class LinearProblem(Problem):
    """A problem that remembers its `layout`, and the `shift` that was taken off its columns.

    If its loss is smooth, `curvature` bounds the second derivative.
    """

    layout: WeightLayout = static()
    shift: np.ndarray | None = None
    curvature: float | None = static(default=None)

    def __init__(
        self, layout: WeightLayout, blocks: Blocks, curvature: float | None = None, **options: Any
    ) -> None:
        super().__init__(blocks, **options)
        self._set(layout=layout, curvature=curvature)

    def set_smoothness(self, size: int, sure: bool) -> Any:
        """What takes the place of L for sets of `size` blocks, if the data tells."""
        if self.curvature is None:
            return None
        return self.constants.L + self.curvature * coupling(self.oracle, size, sure)

    def shifted(self, shift: np.ndarray | None) -> Self:
        return self._replace(shift=shift)


class Coefficients(NamedTuple):
    """A linear model: the prediction is `X @ weights + intercept`."""

    weights: jax.Array
    intercept: jax.Array


def coefficients(problem: Problem, x: ArrayLike) -> Coefficients:
    """The weights, in column order, and the intercept that a point of a linear model holds.

    Args:
        problem: A problem from `svm`, `lasso` or another linear model.
        x: A point, such as `result.x`, or a stack of them, such as a trace.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> problem = sbmd.models.lasso([[1.0, 0.0], [0.0, 2.0]], [1.0, 2.0], l1=0.1)
        >>> weights, intercept = sbmd.models.coefficients(problem, [[1.0], [2.0], [3.0]])
        >>> print(weights, intercept)
        [1. 2.] 3.0
    """
    problem, x = _linear(problem), jnp.asarray(x)
    layout = problem.layout
    if x.shape[-2:] != layout.shape:
        raise ValueError(f"x must be a point of this problem, {layout.shape}, got {x.shape}.")
    flat, place = x.reshape(*x.shape[:-2], -1), layout.intercept_at
    intercept = jnp.zeros_like(flat[..., 0]) if place is None else flat[..., place]
    weights = flat[..., : layout.num_features]
    if problem.shift is not None:
        intercept = intercept - jnp.sum(weights * problem.shift, axis=-1)
    return Coefficients(weights, intercept)


def with_optimum(
    problem: Problem,
    optimum: float | None = None,
    *,
    solution: PyTree = None,
    weights: Any = None,
    intercept: Any = None,
) -> Problem:
    """The problem with its optimum attached, which errors, and so `study`, need.

    A minimiser also sharpens the bounds and tunes the default steps of the composite methods.

    Args:
        problem: Any problem.
        optimum: The minimum of f plus the penalty. By default the value at the minimiser.
        solution: A minimiser, as a point of the problem.
        weights: The weights of a minimiser of a linear model, in place of `solution`.
        intercept: Its intercept, if the model has one.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> problem = sbmd.models.lasso([[1.0], [1.0]], [1.0, 3.0], l1=0.5, intercept=False)
        >>> float(sbmd.models.with_optimum(problem, weights=[1.5]).optimum)
        1.375
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an instance of Problem, got {problem!r}.")
    if weights is not None and solution is None:
        solution = _point(_linear(problem), weights, intercept)
    elif weights is not None or intercept is not None or (optimum is None and solution is None):
        raise ValueError("Give optimum, a minimiser (solution, or weights and intercept), or both.")
    if solution is not None:
        solution = problem.blocks.conform(solution, "solution")
    optimum = float(_value(problem, solution)) if optimum is None else optimum
    require_number("optimum", optimum, np.isfinite, "one finite number")
    # The error of the start is now known exactly.
    constants = problem.constants._replace(Delta=None) if problem.objective else problem.constants
    solution = problem.solution if solution is None else solution
    return problem._replace(optimum=float(optimum), solution=solution, constants=constants)


_value = jax.jit(Problem.value)


def _linear(problem: Problem) -> LinearProblem:
    if not isinstance(problem, LinearProblem):
        raise TypeError(
            "Only the problems of linear models, such as svm and lasso, have weights and an "
            "intercept. For the others, use the point x itself."
        )
    return problem


def _point(problem: LinearProblem, weights: ArrayLike, intercept: ArrayLike | None) -> np.ndarray:
    layout = problem.layout
    if np.size(weights) != layout.num_features:
        raise ValueError(
            f"weights must have an entry for each of the {layout.num_features} columns, "
            f"got shape {np.shape(weights)}."
        )
    if layout.intercept_at is not None and intercept is None:
        raise ValueError("The model has an intercept, so pass intercept= along with weights.")
    (constant,) = as_vector("intercept", np.ravel(0.0 if intercept is None else intercept), 1)
    if layout.intercept_at is None and constant != 0:
        raise ValueError(f"intercept is {constant:g}, but the model was made with intercept=False.")
    weights = as_vector("weights", np.ravel(weights), layout.num_features)
    if problem.shift is not None:
        constant += weights @ problem.shift
    return in_blocks(layout.spread(weights, constant), layout.block_size)


def as_strength(name: str, value: Any, *, positive: bool = False) -> float:
    """A penalty's weight as a float."""
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but a model's constants depend on it. Build a model for each value "
            "outside jit, vmap and grad: they share one compiled program."
        )
    expected = f"one {'positive' if positive else 'non-negative'}, finite number"
    require_number(name, value, lambda v: v > 0 if positive else v >= 0, expected)
    return float(value)
