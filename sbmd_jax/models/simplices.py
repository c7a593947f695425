"""Models on one simplex and on many."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import sparse

from sbmd_jax._base.arrays import take
from sbmd_jax._base.matrices import as_matrix, dense, squared_norms
from sbmd_jax._base.numerics import matmul
from sbmd_jax.geometry import Entropy, Simplex
from sbmd_jax.models.norms import gradient_constants, positive
from sbmd_jax.models.storage import on_device
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.constants import Constants
from sbmd_jax.problem.oracles import FullGradient
from sbmd_jax.problem.problem import Problem


def portfolio(relatives: Any, *, sampled: bool = False) -> Problem:
    """The log-optimal portfolio: `-mean(log(relatives @ x))` on the simplex, under `Entropy`.

    x is the vector of the assets' shares, and is one block. The final wealth is
    `exp(-periods * value)`. The problem suits `composite` and `nonsmooth`.

    Args:
        relatives: Each price over the one before, with a row for each period and a column for
            each asset. All must be positive.
        sampled: Whether gradients come from one sampled period, or from all.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.portfolio([[1.0, 2.0], [1.0, 0.6]])
        >>> sbmd.run(sbmd.composite(problem), jax.random.key(0), 100_000).x.round(2)
        Array([0.25, 0.75], dtype=float32)
    """
    relatives = as_matrix("relatives", relatives)
    lows = relatives.min(axis=1)
    if lows.min() <= 0:
        row = int(lows.argmin())
        raise ValueError(
            f"relatives must be positive, or the gradient has no bound, but row {row} holds "
            f"{lows.min():g}. Pass price ratios (1 + return), and a small one for a total loss."
        )
    relatives = dense(relatives)  # it has no zeros
    # Writing a period as middle * (1 + excess) removes the part of the gradient that all assets
    # share. That part moves no step, but it would swamp both the constants and float32.
    middles = relatives.min(axis=1) / 2 + relatives.max(axis=1) / 2
    excess = relatives / middles[:, None] - 1
    slopes = np.ptp(relatives, axis=1) / (2 * relatives.min(axis=1))
    data, square = on_device(excess), np.mean(slopes**2)
    known: dict[str, Any] = {"L": positive(square), "Delta": slopes.mean() * 2}
    if sampled:
        sigma = np.sqrt(square + 3 * slopes.mean() ** 2)
        constants = gradient_constants(slopes[:, None], sigma=sigma, **known)
    else:
        constants = Constants(M=positive([slopes.mean()]), light_tails=True, **known)
    return Problem(
        Blocks.from_tree(np.zeros(relatives.shape[1]), Entropy()),
        oracle=_Growth(Partial(_growth_gradient, data), logs=on_device(np.log(middles))),
        num_samples=len(relatives) if sampled else None,
        objective=Partial(_negated_growth, data, float(np.log(middles).mean())),
        constants=constants,
    )


class _Growth(FullGradient):
    """Its function holds the excess returns, and its batch is a period, or None for all."""

    #: The logarithm of each period's middle, which the gradient does not see.
    logs: Any = None

    def batch_loss(self, x: jax.Array, batch: Any, cache: None) -> jax.Array:
        (excess,) = self.function.args  # type: ignore[attr-defined]
        if batch is None:
            return _negated_growth(excess, self.logs.mean(), x)
        return _negated_growth(take(excess, batch)[None], take(self.logs, batch), x)


def _negated_growth(excess: jax.Array, common: Any, x: jax.Array) -> jax.Array:
    return -jnp.log1p(matmul(excess, x)).mean() - common


def _growth_gradient(excess: jax.Array, x: jax.Array, period: Any) -> jax.Array:
    rows = excess if period is None else take(excess, period)[None]
    return -matmul(1 / (1 + matmul(rows, x)), rows) / len(rows)


def simplex_coding(signals: Any, atoms: Any, *, entropy: bool = True) -> Problem:
    """Each signal as a convex mixture of atoms: `mean_i |x_i @ atoms - signal_i|^2 / 2`.

    Row i of x is a block on its own simplex. Gradients are exact and cost O(atoms^2). The problem
    suits `composite` and `nonsmooth`.

    Args:
        signals: A row for each signal: dense, pandas or SciPy sparse.
        atoms: A row for each atom, as long as a signal.
        entropy: Whether the geometry is `Entropy`, or else `Simplex`.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.simplex_coding([[1.0], [3.0]], atoms=[[0.0], [4.0]])
        >>> sbmd.run(sbmd.composite(problem), jax.random.key(0), 100_000).x.round(2)
        Array([[0.75, 0.25], [0.25, 0.75]], dtype=float32)
    """
    signals, atoms = as_matrix("signals", signals), as_matrix("atoms", atoms)
    if atoms.shape[1] != signals.shape[1]:
        raise ValueError(
            f"atoms must have a row for each atom, as long as a signal ({signals.shape[1]}), "
            f"got shape {atoms.shape}."
        )
    # Moving the origin to the mean atom changes no residual, and makes the constants smaller.
    count, center = signals.shape[0], atoms.mean(axis=0)
    if not sparse.issparse(signals) and not sparse.issparse(atoms):
        signals, atoms, center = signals - center, atoms - center, 0 * center
    gram, overlaps = (_centered_products(rows, atoms, center) / count for rows in (atoms, signals))
    energy = squared_norms(signals, 1).mean() - (2 * signals.mean(axis=0) - center) @ center

    # A gradient is affine in x, so it is largest at a vertex.
    if entropy:
        L = gram.diagonal().max()
        M = np.maximum(gram.max(axis=0) - overlaps, overlaps - gram.min(axis=0)).max(axis=1)
    else:
        L = np.linalg.eigvalsh(gram)[-1]
        farthest = (squared_norms(gram, 1) - 2 * overlaps @ gram).max(axis=1)
        M = np.sqrt(np.maximum(farthest + squared_norms(overlaps, 1), 0))
    data = on_device(gram), on_device(overlaps)
    constants = Constants(M=positive(M), L=positive(L), Delta=max(energy, 0) / 2, light_tails=True)
    return Problem(
        Blocks(Entropy() if entropy else Simplex(), count, len(gram)),
        block_grad=Partial(_coding_gradient, *data),
        objective=Partial(_coding_error, *data, float(energy)),
        constants=constants._replace(separable=True),
    )


def _centered_products(rows: Any, atoms: Any, center: np.ndarray) -> np.ndarray:
    """`(rows - center) @ (atoms - center).T`, without making a sparse factor dense."""
    return dense(rows @ atoms.T) - (rows @ center)[:, None] - atoms @ center + center @ center


def _coding_gradient(
    gram: jax.Array, overlaps: jax.Array, x: jax.Array, i: Any, batch: None
) -> jax.Array:
    return matmul(take(x, i), gram) - take(overlaps, i)


def _coding_error(gram: jax.Array, overlaps: jax.Array, energy: float, x: jax.Array) -> jax.Array:
    return jnp.sum(x * (matmul(x, gram) / 2 - overlaps)) + energy / 2
