"""Market data as price relatives: each close divided by the one before."""

import warnings
from itertools import compress
from typing import NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from sbmd_jax._base.matrices import price_columns
from sbmd_jax.fit.data.cells import is_missing
from sbmd_jax.fit.data.dataset import Options, Parsed, Returns, listing
from sbmd_jax.fit.data.source import check_size

#: A typical return beyond this is more likely a percentage than a fraction.
_LARGEST_RETURN = 0.25
_UNITS = {"fraction": 1, "percent": 100}


def relatives(parsed: Parsed, options: Options, notes: list[str]) -> tuple[Parsed, Options]:
    """The price relatives, and the options with what the file turned out to hold."""
    if sparse.issparse(parsed.X):
        check_size(parsed.X.shape[0] * parsed.X.shape[1], "values")
        parsed = parsed._replace(X=parsed.X.toarray())
    returns = options.returns
    if returns is None and options.prices is None and (parsed.X < 0).any():
        returns = _kind_of_returns(parsed, notes)
    if returns is not None:
        with np.errstate(over="ignore"):
            X = np.exp(parsed.X) if returns == "log" else 1 + parsed.X / _UNITS[returns]
        if (faults := (X < 0) | np.isinf(X)).any():
            _refuse(parsed, faults, f"is impossible with --returns {returns}.")
        parsed = parsed._replace(X=X)
    if (parsed.X < 0).any():
        reason = "is neither a price nor a price relative. If these are returns, pass --returns."
        _refuse(parsed, parsed.X < 0, reason)

    prices = options.prices
    if prices is None:
        prices = returns is None and _are_prices(parsed, notes)
    if prices:
        return _divided(parsed, notes), options._replace(prices=True)
    if (ruin := ~parsed.X.any(axis=1, keepdims=True)).any():
        _refuse(parsed, ruin, "for every asset ruins any portfolio. Mend the row.")
    return parsed, options._replace(returns=returns)


def _refuse(parsed: Parsed, faults: np.ndarray, reason: str) -> NoReturn:
    row, column = np.argwhere(faults)[0]
    name = parsed.schema.inputs[column]
    raise ValueError(f"{parsed.place(row)}, column {name!r}: {parsed.X[row, column]:g} {reason}")


def _kind_of_returns(parsed: Parsed, notes: list[str]) -> Returns:
    X = parsed.X
    unmarked = [name not in parsed.schema.percent for name in parsed.schema.inputs]
    if X.min() < -1 or (np.median(np.abs(X), axis=0)[unmarked] > _LARGEST_RETURN).any():
        _refuse(
            parsed,
            X < 0,
            "is no price, and the values are large for returns. If 5 means 5%, pass --returns "
            "percent, and if 0.05 does, --returns fraction.",
        )
    notes.append(
        "The values are read as returns, with 0.05 for a gain of 5%. If they are not, pass "
        "--returns percent or --returns log."
    )
    return "fraction"


def _are_prices(parsed: Parsed, notes: list[str]) -> bool:
    moving, priced, steady = price_columns(parsed.X)
    names = parsed.schema.inputs
    if priced.any() and (others := moving & ~priced).any():
        raise ValueError(
            f"column {names[int(priced.argmax())]!r} looks like prices, but column "
            f"{names[int(others.argmax())]!r} like price relatives. Pass --prices or --no-prices, "
            "or leave a column out with --ignore."
        )
    if steady.any() and not priced.any():
        notes.append(
            f"The values are read as price relatives, so {names[int(steady.argmax())]!r} gains or "
            "loses in every period. If they are prices, pass --prices."
        )
    return bool(priced.any())


def _divided(parsed: Parsed, notes: list[str]) -> Parsed:
    if not parsed.X.all():
        reason = "is not a price. Mend it, or pass --no-prices for price relatives."
        _refuse(parsed, parsed.X == 0, reason)
    if len(parsed.X) < 2:
        raise ValueError(
            "one row of prices gives no price relative. Add rows, or pass --no-prices."
        )
    notes.append(
        "The values are read as prices, and each row is divided by the one before. Pass "
        "--no-prices if they are price relatives."
    )
    order = slice(None) if parsed.dates is None else _order_in_time(parsed, notes)
    X = parsed.X[order]
    rises = (X[1:] > X[:-1]).all(axis=0)
    falls = (X[1:] < X[:-1]).all(axis=0)
    if len(X) >= 10 and (steady := list(compress(parsed.schema.inputs, rises | falls))):
        notes.append(
            f"Column {listing(steady)} moves one way only, and is read as an asset. If it counts "
            "time, give it the name 'date'."
        )
    return parsed._replace(X=X[1:] / X[:-1], lines=parsed.lines[order][1:], dates=None)


def _order_in_time(parsed: Parsed, notes: list[str]) -> slice | np.ndarray:
    cells = pd.Series(parsed.dates, dtype="string").str.strip()
    cells = cells.mask(cells.map(is_missing)).ffill().bfill().fillna("")  # A gap keeps the order.
    if cells.str.fullmatch(r"\d{3,4}(19|20)\d\d").all():  # 31012024 does not sort as a number.
        cells = cells.str[:-6] + "/" + cells.str[-6:-4] + "/" + cells.str[-4:]
    readings = _readings(cells)
    rising = any(reading.is_monotonic_increasing for reading in readings)
    falling = any(reading.is_monotonic_decreasing for reading in readings)
    if falling and not rising:
        notes.append("The dates run backwards, so the rows are reversed.")
        return slice(None, None, -1)
    if rising and not falling:
        return slice(None)
    # Times of day start again each morning.
    if rising or not readings or cells.str.match(r"\d\d?:").any():
        notes.append("The dates show no clear order, so the first row is taken as the oldest.")
        return slice(None)
    orders = [np.argsort(reading.to_numpy(), kind="stable") for reading in readings]
    if any((order != orders[0]).any() for order in orders):
        raise ValueError(
            f"the rows are out of order, and dates such as {cells.iloc[0]!r} may start with the "
            "day or the month. Sort the rows, or write the dates as 2024-01-31."
        )
    if (repeats := readings[0].duplicated()).any():
        row = int(repeats.argmax())
        raise ValueError(
            f"the rows are out of order, and {parsed.place(row)} repeats the date "
            f"{cells.iloc[row]!r}. Give each date one row, with a column for each asset."
        )
    notes.append("The rows are out of order, so they are sorted by date.")
    return orders[0]


def _readings(cells: pd.Series) -> list[pd.Series]:
    """The dates as numbers, with the month first, and with the day first, as far as each works."""
    readings = [pd.to_numeric(cells, errors="coerce")]
    if cells.str.match(r"\d{4}-\d\d-").all():
        readings.append(pd.to_datetime(cells, errors="coerce", format="ISO8601", utc=True))
    elif readings[0].isna().any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about the formats that it tries
            for day_first in (False,) if cells.str.match(r"\d{4}").all() else (False, True):
                dates = pd.to_datetime(cells, errors="coerce", dayfirst=day_first, utc=True)
                readings.append(dates if cells.str.contains(r"\d{4}").any() else _one_era(dates))
    return [reading for reading in readings if reading.notna().all()]


def _one_era(dates: pd.Series) -> pd.Series:
    """Years of two digits without the jump of a century that a fixed pivot may put among them."""
    late = dates.dt.year > dates.dt.year.min() + 50
    moved = dates.mask(late, dates - pd.DateOffset(years=100))
    return moved if moved.max() - moved.min() < dates.max() - dates.min() else dates
