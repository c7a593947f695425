"""Market data as price relatives: each close divided by the one before."""

import warnings

import numpy as np
from scipy import sparse

from sbmd_jax.data.dataset import Parsed
from sbmd_jax.data.source import check_size

_LARGEST_GROWTH = 3.0  # no asset triples, or loses two thirds, in its typical period
_FEWEST_ROWS_FOR_TREND = 20


def relatives(parsed: Parsed, prices: bool | None, notes: list[str]) -> tuple[np.ndarray, bool]:
    """The price relatives, and whether the file held prices."""
    X = parsed.X
    if sparse.issparse(X):
        check_size(X.shape[0] * X.shape[1], "values")
        X = X.toarray()

    def refuse(faults: np.ndarray, reason: str) -> None:
        if faults.any():
            row, column = np.argwhere(faults)[0]
            raise ValueError(
                f"{parsed.place(row)}, column {parsed.features[column]!r}: {X[row, column]:g} "
                f"{reason}"
            )

    refuse(X < 0, "is neither a price nor a price relative. If these are returns, add 1 to them.")
    if prices is None:
        prices = _are_prices(X, parsed)
    if not prices:
        refuse(~X.any(axis=1, keepdims=True), "for every asset ruins any portfolio. Mend the row.")
        return X, False
    refuse(X == 0, "is not a price. Mend it, or pass --no-prices for price relatives.")
    if len(X) < 2:
        raise ValueError(
            "one row of prices gives no price relative. Add rows, or pass --no-prices."
        )
    notes.append(
        "The values are read as prices, and each row is divided by the one before. Pass "
        "--no-prices if they are price relatives."
    )
    if parsed.dates is not None:
        X = X[:: _direction(parsed.dates, notes)]
    return X[1:] / X[:-1], True


def _are_prices(X: np.ndarray, parsed: Parsed) -> bool:
    """Relatives scatter about 1. Prices lie far from 1, or stay near the day before."""
    moving = np.flatnonzero(X.min(axis=0) < X.max(axis=0))  # cash fits either reading
    if not moving.size:
        return bool(X.min() > _LARGEST_GROWTH)
    positive = X[:, moving].all(axis=0)
    logs = np.log(np.where(X[:, moving] > 0, X[:, moving], 1.0))
    priced = np.abs(logs.mean(axis=0)) > np.log(_LARGEST_GROWTH)
    if len(X) >= _FEWEST_ROWS_FOR_TREND:
        # The ratio is about 2 for independent values, and tends to 0 for a random walk.
        trending = (np.diff(logs, axis=0) ** 2).mean(axis=0) < 0.6 * logs.var(axis=0)
        priced |= trending
        positive |= trending
    priced &= positive  # a bet that pays much or nothing is a relative
    if priced.all() or not priced.any():
        return bool(priced.any())
    one, other = (parsed.features[moving[j]] for j in (priced.argmax(), priced.argmin()))
    raise ValueError(
        f"column {one!r} looks like prices, but column {other!r} like price relatives. Pass "
        "--prices or --no-prices, or leave a column out with --ignore."
    )


def _direction(dates: np.ndarray, notes: list[str]) -> int:
    """1 if the rows run forwards in time, and -1 if the newest is first."""
    import pandas as pd  # slow to import

    cells = pd.Series(dates.tolist()).str.strip()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about the formats that it tries
        readings = [pd.to_numeric(cells, errors="coerce")] + [
            pd.to_datetime(cells, errors="coerce", dayfirst=first, utc=True)
            for first in (False, True)
        ]
    readings = [reading for reading in readings if reading.notna().all()]
    rising = any(reading.is_monotonic_increasing for reading in readings)
    falling = any(reading.is_monotonic_decreasing for reading in readings)
    if falling and not rising:
        notes.append("The dates run backwards, so the rows are reversed.")
        return -1
    if falling or not rising:
        notes.append("The dates show no clear order, so the first row is taken as the oldest.")
    return 1
