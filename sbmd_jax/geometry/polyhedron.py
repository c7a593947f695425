"""The solutions of linear inequalities and equations, under the Euclidean map."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import is_traced, working_dtype
from sbmd_jax._base.checks import require_nonnegative
from sbmd_jax._base.numerics import norm, rounding, unit_of
from sbmd_jax._base.pytree import parameter, static
from sbmd_jax.geometry.active_set import HalfSpaces, project_half_spaces
from sbmd_jax.geometry.affine import as_system, check_columns
from sbmd_jax.geometry.base import Geometry, GeometryConstants, Shape, on_block
from sbmd_jax.geometry.iterative import attainable, validate_limits, warn_if
from sbmd_jax.penalties import Ridge


class Polyhedron(Geometry):
    """`matrix @ x.ravel() <= offset`, and optionally `A @ x.ravel() = b`.

    The prox is a finite search that factors the tight rows at each of its steps, so it suits up
    to some hundreds of them. It gives a RuntimeWarning when it misses its tolerance, under `jit`
    too. An empty set is refused here, unless it is traced.

    Args:
        matrix: One row for each inequality. Rows may be redundant.
        offset: The right-hand sides, or one number for all.
        equations: A pair `(A, b)`, as for `Affine`.
        diameter: A bound on the set's diameter, if it is bounded. The rules that need D and
            `linear_minimum` rest on it.
        tolerance: How far a result may lie beyond a plane, over its norm plus the plane's distance
            from the origin. It is never below the default, 64 times the precision of the dtype.
        max_iterations: The most steps of the search, each of which takes or releases one row.

    Examples:
        >>> import numpy as np
        >>> from sbmd_jax.geometry import Polyhedron
        >>> ordered = Polyhedron([[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]], 0.0)
        >>> print(np.array(ordered.project([3.0, 1.0, 5.0])).round(3))
        [2. 2. 5.]
    """

    normals: ArrayLike = parameter(rank=2)
    levels: ArrayLike = parameter(rank=1)
    diameter: ArrayLike | None = parameter()
    tolerance: float | None = static()
    max_iterations: int = static()
    penalties = (Ridge,)

    def __init__(
        self,
        matrix: ArrayLike,
        offset: ArrayLike = 0.0,
        equations: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        diameter: ArrayLike | None = None,
        tolerance: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        validate_limits("Polyhedron", tolerance, max_iterations)
        if diameter is not None:
            require_nonnegative("Polyhedron diameter (None if unbounded)", diameter)
        matrix, offset = as_system("Polyhedron", matrix, offset)
        if equations is not None:
            matrix, offset = _with_equations(matrix, offset, equations)
        normals, levels = _unit_rows(matrix, offset)
        if not is_traced(normals, levels):
            _require_nonempty(normals, levels)
        self._set(normals=normals, levels=levels, diameter=diameter)
        self._set(tolerance=tolerance, max_iterations=max_iterations)
        self.__post_init__()

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        check_columns("Polyhedron", self.normals, shape)

    def _planes(self, x: jax.Array) -> HalfSpaces:
        return HalfSpaces(jnp.asarray(self.normals, x.dtype), jnp.asarray(self.levels, x.dtype))

    @on_block
    def project(self, x: jax.Array) -> jax.Array:
        point = x.astype(working_dtype(x.dtype)).ravel()
        tolerance = attainable(self.tolerance, point)
        point, missed = project_half_spaces(
            point, self._planes(point), tolerance, self.max_iterations
        )
        warn_if(
            missed,
            f"Polyhedron missed its tolerance of {tolerance:.2g} with max_iterations="
            f"{self.max_iterations}. Raise either, and check that the set is not empty.",
        )
        return point.reshape(x.shape).astype(x.dtype)

    @on_block
    def contains(self, x: jax.Array) -> jax.Array:
        violations = self._planes(x).violations(x.ravel())
        return jnp.all(violations <= 2 * attainable(self.tolerance, x))

    def constants(self, shape: Shape) -> GeometryConstants:
        if self.diameter is None:
            return super().constants(shape)
        diameter = jnp.asarray(self.diameter, float)
        # No point is farther out than the start plus the diameter.
        spread = diameter * (norm(self.start(shape)) + diameter / 2)
        return GeometryConstants(spread, 1.0, diameter, diameter**2 / 2)

    @on_block
    def linear_minimum(self, grad: jax.Array) -> jax.Array:
        if self.diameter is None:
            raise NotImplementedError("linear_minimum needs a bounded set. Pass diameter=.")
        # The projection of a point far along -grad solves the linear program, to rounding.
        far = jnp.asarray(self.diameter, grad.dtype) / rounding(grad)
        start = self.start(grad.shape, grad.dtype)
        return jnp.sum(grad * self.project(start - far * (grad / unit_of(grad))))


def _with_equations(matrix: Any, offset: Any, equations: Any) -> tuple[Any, Any]:
    """The inequalities, followed by each equation as two more."""
    if not isinstance(equations, tuple) or len(equations) != 2:
        raise TypeError(f"Polyhedron equations must be a tuple (A, b), got {equations!r}.")
    rows, sides = as_system("Polyhedron equations'", *equations)
    if rows.shape[-1] != matrix.shape[-1]:
        raise ValueError(
            f"Polyhedron equations have {rows.shape[-1]} columns, but matrix has "
            f"{matrix.shape[-1]}."
        )
    return _joined([matrix, rows, -rows], rank=2), _joined([offset, sides, -sides], rank=1)


def _joined(arrays: list[Any], rank: int) -> Any:
    """Arrays of this rank, end to end. Any of them may hold a value for each block."""
    xp: Any = jnp if is_traced(arrays) else np
    blocks = np.broadcast_shapes(*(array.shape[:-rank] for array in arrays))
    return xp.concatenate([xp.broadcast_to(a, blocks + a.shape[-rank:]) for a in arrays], -rank)


def _unit_rows(matrix: Any, offset: Any) -> tuple[Any, Any]:
    """The same inequalities, with rows of length one or zero."""
    xp: Any = jnp if is_traced(matrix) else np
    # A power of two brings the squares into range, and changes no digit.
    unit = xp.ldexp(xp.ones((), matrix.dtype), -xp.frexp(abs(matrix).max(axis=-1))[1])
    matrix, offset = matrix * unit[..., None], offset * unit
    squares = (matrix**2).sum(axis=-1)
    lengths = xp.sqrt(xp.where(squares == 0, 1, squares))
    return matrix / lengths[..., None], offset / lengths


def _require_nonempty(normals: np.ndarray, levels: np.ndarray) -> None:
    from scipy.optimize import linprog  # slow to import

    blocks = np.broadcast_shapes(normals.shape[:-2], levels.shape[:-1])
    normals = np.broadcast_to(normals, blocks + normals.shape[-2:])
    levels = np.broadcast_to(levels, blocks + levels.shape[-1:])
    for index in np.ndindex(blocks):
        # Only planes that exclude the origin can conflict, so they set the solver's scale.
        depth = -levels[index].min()
        if depth <= 0:
            continue
        cost = np.zeros(normals.shape[-1])
        if linprog(cost, normals[index], levels[index] / depth, bounds=(None, None)).status == 2:
            which = f" for block {index[0]}" if index else ""
            raise ValueError(
                f"Polyhedron is empty{which}: its inequalities and equations contradict each other."
            )
