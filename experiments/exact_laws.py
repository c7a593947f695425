"""The tails of some sums and recursions, in NumPy, far beyond the reach of sampling."""

from collections.abc import Callable
from math import comb, factorial

import numpy as np
from scipy import optimize, sparse, special, stats

Tail = Callable[[float], float]


def saddle_point(slope: np.ndarray, cumulant: np.ndarray, level: float, curve: np.ndarray) -> float:
    """Lugannani and Rice's (1980) tail, from a cumulant function and its curvature at the tilt.

    Its relative error falls as one over the number of terms. Arrays give the mean of their tails.
    """
    w = np.sqrt(2 * (slope * level - cumulant))
    return float(np.mean(stats.norm.sf(w) + stats.norm.pdf(w) * (1 / (slope * curve**0.5) - 1 / w)))


def coin_sum(weights: np.ndarray, chance: float, level: float) -> float:
    """`P(sum_k weights_k (B_k - chance) >= level)`, for independent `B_k` with that mean."""
    deviation = np.sqrt(chance * (1 - chance) * weights @ weights)
    if level < deviation:
        return float(stats.norm.sf(level / deviation))
    if level > 0.99 * (1 - chance) * weights.sum():
        return 0.0

    def tilted(slope: float) -> np.ndarray:
        return special.expit(special.logit(chance) + slope * weights)

    slope = optimize.brentq(lambda s: weights @ (tilted(s) - chance) - level, 0, 1e4 / deviation)
    terms = np.logaddexp(np.log1p(-chance), np.log(chance) + slope * weights)
    cumulant = (terms - slope * chance * weights).sum()
    return saddle_point(slope, cumulant, level, weights**2 @ (tilted(slope) * (1 - tilted(slope))))


def chi_square_sum(variances: np.ndarray, df: int, level: float) -> float:
    """The mean over the rows of `P(sum_i variances_i chi^2_df >= level)`."""
    if level < 1.05 * df * variances.sum(axis=1).max():
        return 0.5  # Only the far tail is needed.
    low, high = np.zeros(len(variances)), 0.5 / variances.max(axis=1)
    for _ in range(40):
        slope = (low + high) / 2
        tilted = variances / (1 - 2 * slope[:, None] * variances)
        too_steep = df * tilted.sum(axis=1) > level
        low, high = np.where(too_steep, low, slope), np.where(too_steep, slope, high)
    cumulant = df / 2 * np.log(tilted / variances).sum(axis=1)
    return saddle_point(slope, cumulant, level, 2 * df * (tilted**2).sum(axis=1))


def student_sum(weights: np.ndarray, df: int, level: float) -> float:
    """`P(|sum_k weights_k T_k| >= level)`, for Student's law with an odd `df`.

    The characteristic function is `exp(-s)` times a Bessel polynomial in `s = sqrt(df) |u|`. It is
    inverted along a ray in the complex plane, on which the integrand hardly oscillates.
    """
    if level**2 < weights @ weights:
        return 0.5  # Only the far tail is needed.
    degree = df // 2
    powers = np.arange(degree + 1)
    bessel = [2**j * comb(degree, j) / comb(2 * degree, j) / factorial(j) for j in powers]
    roots = np.polynomial.Polynomial(bessel).roots()
    # The tail comes from the term in s^df, so the lower odd terms must vanish exactly.
    series = np.array([0, *(-(roots**-k).sum().real / k for k in range(1, 40))])
    series[1:df:2] = 0

    spacing = 0.03
    u = np.exp(np.arange(-14, 5.5, spacing) + 0.5j) / level
    sizes, repeats = np.unique(weights.round(14), return_counts=True)
    s = df**0.5 * np.outer(u, sizes)
    is_small = np.abs(s) < 0.5
    near = np.polynomial.polynomial.polyval(np.where(is_small, s, 0), series)
    far = np.log(np.polynomial.polynomial.polyval(s, bessel)) - s
    integrand = np.exp(1j * u * level) * np.expm1(np.where(is_small, near, far) @ repeats)
    return float(-2 / np.pi * spacing * integrand.imag.sum())


def subset_sum(num_terms: int, chance: float) -> np.ndarray:
    """`P(sum_k k B_k <= s)` for s = 0, 1, ... up to the mean, with k from 1 to `num_terms`."""
    law = np.zeros(int(chance * comb(num_terms + 1, 2)))
    law[0] = 1
    for k in range(1, num_terms + 1):
        moved = chance * law[:-k]
        law *= 1 - chance
        law[k:] += moved
    return np.cumsum(law)


def path_sum(moves: np.ndarray, sites: np.ndarray, num_steps: int, sums: range) -> np.ndarray:
    """The law on `sums` of the total of the first `num_steps` sites that a chain visits from 0.

    `moves[j, i]` is the chance of going from `sites[i]` to `sites[j]`. Paths whose partial total
    leaves `sums` are dropped.
    """
    law = np.zeros((len(sites), len(sums)))
    law[list(sites).index(0), sums.index(0)] = 1
    for _ in range(num_steps - 1):
        arrived, law = moves @ law, np.zeros_like(law)
        for row, site in enumerate(sites):
            kept = arrived[row, max(-site, 0) : len(sums) - max(site, 0)]
            law[row, max(site, 0) : max(site, 0) + len(kept)] = np.where(kept > 1e-50, kept, 0)
    return law.sum(axis=0)


def streaming_iterate(stepsize: float, num_steps: int) -> Tail:
    """`y -> P(|x| >= y)` after steps `x - stepsize a (a x - e)` from 0, for normal a and e.

    Given the a's, x is normal. The law of the logarithm of its variance is carried on a grid.
    """
    grid, spacing = np.linspace(-14, 14, 2801, retstep=True)
    a = np.arange(0.005, 11, 0.01)
    chances = stats.norm.pdf(a) / stats.norm.pdf(a).sum()
    variances = np.outer(np.exp(grid), (1 - stepsize * a**2) ** 2) + (stepsize * a) ** 2
    places = np.clip((np.log(variances) - grid[0]) / spacing, 0, len(grid) - 1.5)
    upper_share, cells = np.modf(places)
    origins = np.indices(cells.shape)[0].ravel()
    moves = sum(
        sparse.csr_array(((share * chances).ravel(), (to.ravel(), origins)), (len(grid),) * 2)
        for share, to in (
            (1 - upper_share, cells.astype(int)),
            (upper_share, cells.astype(int) + 1),
        )
    )
    law = (grid == grid[0]).astype(float)
    for _ in range(min(num_steps, 300)):  # It has long settled by then.
        law = moves @ law
    return lambda y: float(2 * law @ stats.norm.sf(y / np.exp(grid / 2)))


def escapes(decay: float, noise: float, edge: float) -> tuple[np.ndarray, np.ndarray]:
    """Where `y' = decay y + noise z` first passes `|y| = edge`, and each place's chance a step."""
    cells = 400
    spacing = 2 * edge / cells
    y = -edge + spacing * (np.arange(cells + cells // 2) + 0.5)
    moves = spacing * stats.norm.pdf(y[:, None], decay * y[:cells], noise)
    law = np.full(cells, 1 / cells)
    for _ in range(300):
        law = moves[:cells] @ law
        law /= law.sum()
    return y[cells:], 2 * moves[cells:] @ law


def first_escape(decay: float, edge: float, num_steps: int) -> float:
    """The chance that `y' = decay y + z` passes `|y| = edge` within so many steps from 0."""
    y, spacing = np.linspace(-edge, edge, 800, endpoint=False, retstep=True)
    y += spacing / 2
    moves = spacing * stats.norm.pdf(y[:, None], decay * y)
    leaves = stats.norm.sf(edge - decay * y) + stats.norm.sf(edge + decay * y)
    law, chance = spacing * stats.norm.pdf(y), 2 * stats.norm.sf(edge)
    for _ in range(num_steps - 1):
        law, chance = moves @ law, chance + leaves @ law
    return float(chance)
