"""Where blocks pay on functions of `B x - q` with a dense B.

B is standard normal, and `B x = q` has a solution. The theorem is Cor 3.2 for least squares, and
Cor 2.2b with the ideal distance for the absolute loss. One block runs both with the cache and with
plain products, and the faster counts.

On a wide B, L is far above L_i, and an exact step on a column removes about 1 / m of the error. On
a tall one no pass is saved, and a pass in pieces is slower than one whole product. Acceleration
gains little, since these matrices are well conditioned and the target is near.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sbmd_jax as sbmd
from experiments.block_size import Case, compare_sizes
from experiments.product import TARGET, least_squares, targets
from experiments.report import Report

_NONSMOOTH_TARGET = 0.1


def _gaussian(rows: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, columns))


def absolute_loss(name: str, matrix: np.ndarray, sizes: tuple[int, ...]) -> Case:
    """`E xi |B x - q|_1 / m` for xi uniform on `[0, 2]`."""
    q, (rows, width) = targets(matrix), matrix.shape
    distance = float(np.linalg.norm(np.linalg.lstsq(matrix, q)[0])) / 2**0.5

    def problems(size: int) -> list[sbmd.Problem]:
        oracle = sbmd.models.CachedProduct(matrix, _psi, offset=q, separable=True, block_size=size)
        # A block's gradient is xi B_i' s / m for a vector of signs s, and E xi^2 = 4 / 3.
        norms = np.linalg.norm(matrix.reshape(rows, -1, size), 2, axis=(0, 2))
        options: Any = {
            "sample": _xi,
            "objective": oracle.objective,
            "optimum": 0.0,
            "constants": sbmd.Constants(M=norms * (4 / 3 / rows) ** 0.5),
        }
        blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), *oracle.shape)
        found = [sbmd.Problem(blocks, oracle=oracle, **options)]
        if size == width:
            found.append(sbmd.Problem(blocks, loss=oracle.objective, **options))
        return found

    return Case(
        name,
        (*sizes, width),
        problems,
        _NONSMOOTH_TARGET,
        theorem=lambda problem: sbmd.nonsmooth(problem, distance=distance),
        tuned={"Tuned step": lambda problem, step: sbmd.nonsmooth(problem, stepsize=step)},
        stepsizes=lambda problem: np.geomspace(0.1, 100, 13),
    )


def _psi(residual: jax.Array, _: None, xi: jax.Array | None) -> jax.Array:
    """Without a sample, as in the objective, xi is its mean."""
    return jnp.abs(residual) * (1 if xi is None else xi)


def _xi(key: jax.Array) -> jax.Array:
    return jax.random.uniform(key, maxval=2.0)


def report(quick: bool) -> Report:
    if quick:
        cases = [absolute_loss("absolute, 20 by 100", _gaussian(20, 100), (10,))]
    else:
        cases = [
            least_squares("squares, 1,000 by 10,000", _gaussian(1000, 10_000), (1, 10, 100)),
            least_squares("squares, 4,000 by 1,000", _gaussian(4000, 1000), (1, 10, 100)),
            absolute_loss("absolute, 200 by 2,000", _gaussian(200, 2000), (1, 10, 100)),
        ]
    setting = (
        f"$B$ is rows by columns. The target is {TARGET:g} of the start's error for squares, and "
        f"{_NONSMOOTH_TARGET:g} for the absolute loss."
    )
    return compare_sizes(cases, 1.0, "columns", setting)
