"""A particle's score, as a blend of its signs that is learnt in the tail.

A forecast is fitted to plain runs, and is linear. Far out it can be quite wrong: an iterate that
has left a wall or a kink takes much longer to return than plain runs suggest. So a rehearsal
records the signs of particles at all levels of rarity. Going back from the end, where the score is
the error, each checkpoint's score is the blend that best foretells the children's scores.
"""

from typing import NamedTuple

import numpy as np

from sbmd_jax.rare_events.forecast import Signs, regress

#: The blend that trusts the forecast.
FORECAST = np.eye(5)[0]


class Generation(NamedTuple):
    """The particles at one checkpoint, before they are resampled.

    Attributes:
        signs: Their signs, as replicates x particles.
        parents: The place of each one's parent in the generation before.
        likelihoods: The factor on each one's weight for the wide steps since then.
    """

    signs: Signs
    parents: np.ndarray | None
    likelihoods: np.ndarray


def score(signs: Signs, blend: np.ndarray) -> np.ndarray:
    """Infinite for a run that has failed."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = sum(
            factor * term for factor, term in zip(blend, _terms(signs), strict=True) if factor
        )
    return np.where(np.isfinite(total), total, np.inf)


def _terms(signs: Signs) -> list[np.ndarray]:
    return [signs.forecast, signs.output, signs.iterate, signs.distance, signs.distance**2]


def blends(generations: list[Generation]) -> list[np.ndarray]:
    """One for each checkpoint, if the last one was the end of the runs."""
    found = [FORECAST]
    for earlier, later in zip(generations[-2::-1], generations[:0:-1], strict=True):
        assert later.parents is not None
        terms = [np.take_along_axis(term, later.parents, 1) for term in _terms(earlier.signs)]
        table = np.stack([score(later.signs, found[-1]), *terms]).reshape(1 + len(terms), -1).T
        sound = np.isfinite(table).all(axis=1)
        found.append(_fitted(table[sound], later.likelihoods.ravel()[sound]))
    return found[::-1]


def _fitted(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted least-squares slopes of the first column on the others."""
    if not weights.sum() > 0:
        return FORECAST
    with np.errstate(over="ignore", invalid="ignore"):
        centred = (table - weights @ table / weights.sum()) * np.sqrt(weights)[:, None]
    blend = regress(centred[None, :, :1], centred[None, :, 1:])[0, :, 0]
    return blend if np.isfinite(blend).all() and blend.any() else FORECAST
