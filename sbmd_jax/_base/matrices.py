"""Checks on users' matrices and targets. All results are float64, on the host."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sbmd_jax._base.arrays import is_traced

#: A checked matrix: a NumPy array, or a CSC or CSR array with sorted, distinct, non-zero entries.
Matrix = Any

_LARGEST_GROWTH = 3.0  # no asset triples, or loses two thirds, in its typical period
_FEWEST_ROWS_FOR_TREND = 20


def as_matrix(name: str, value: Any, *, by_rows: bool = False, copy: bool = True) -> Matrix:
    """A dense, pandas or SciPy sparse matrix as a finite `Matrix`.

    Sparse input is copied into a CSC array, or with `by_rows` a CSR one. A dense result may share
    the caller's memory, so it is read-only. Without `copy`, so may a sparse result, which may then
    hold stored zeros.

    Examples:
        >>> from scipy import sparse
        >>> repeated = sparse.coo_array(([1, 3, 2], ([0, 0, 1], [0, 0, 0])))
        >>> as_matrix("X", repeated).toarray()
        array([[4.], [2.]])
    """
    if not copy and _is_sound(value, "csr" if by_rows else "csc"):
        return sparse.csr_array(value) if by_rows else sparse.csc_array(value)
    labels = getattr(value, "columns", None)
    dtypes = [] if labels is None else list(value.dtypes)
    if dtypes and all(getattr(dtype, "fill_value", None) == 0 for dtype in dtypes):
        value = value.sparse.to_coo()
    matrix = value if sparse.issparse(value) else _floats(name, value)
    if matrix.ndim != 2:
        hint = f" For one column, pass {name}.reshape(-1, 1)." if matrix.ndim == 1 else ""
        raise ValueError(f"{name} must be a matrix, got shape {matrix.shape}.{hint}")
    if 0 in matrix.shape:
        raise ValueError(f"{name} needs at least one row and one column, got shape {matrix.shape}.")
    if sparse.issparse(matrix):
        matrix = _canonical(name, matrix, by_rows)
    if not np.isfinite(entries(matrix)).all():
        bad = ~np.isfinite(entries(matrix))
        row, column = first_place(matrix, bad)
        label = "" if labels is None else f" ({labels[column]!r})"
        raise ValueError(
            f"{name} has {matrix[row, column]} at row {row}, column {column}{label}, counting from "
            f"0 ({bad.sum():,} such in all). Drop or fill the entries that are not finite."
        )
    return matrix


def as_vector(name: str, value: Any, length: int) -> np.ndarray:
    """A finite vector with one entry for each of `length` rows. A single column counts as one."""
    vector = _one_a_row(name, _floats(name, value), length)
    bad = ~np.isfinite(vector)
    if bad.any():
        raise ValueError(
            f"{name} has {vector[bad][0]} at row {bad.argmax()}, counting from 0 "
            f"({bad.sum():,} such in all). Drop or fill the entries that are not finite."
        )
    return vector


def as_signs(name: str, value: Any, length: int) -> np.ndarray:
    """Labels of two classes as -1 and +1. The one that sorts last is +1.

    Examples:
        >>> as_signs("y", ["yes", "no", "yes"], 3)
        array([ 1., -1.,  1.])
    """
    try:
        labels = _floats(name, value)
    except TypeError:
        if is_traced(value) or np.iscomplexobj(value):
            raise
        labels = _one_a_row(name, np.asarray(value, object), length)
        for row, label in enumerate(labels):
            if not isinstance(label, str):
                raise ValueError(
                    f"{name} has {label!r} among text labels at row {row}, counting from 0. "
                    "Drop or label that row."
                ) from None
    else:
        labels = as_vector(name, labels, length)
    classes = np.unique(labels).tolist()
    if len(classes) == 1 and classes[0] in (-1, 0, 1):
        return np.full(length, 1.0 if classes[0] == 1 else -1.0)
    if len(classes) != 2:
        raise ValueError(
            f"{name} must hold two classes, got {len(classes):,}: {classes[:5]}"
            f"{' and more' * (len(classes) > 5)}. For one against the rest, pass {name} == label."
        )
    return np.where(labels == classes[1], 1.0, -1.0)


def column_names(value: Any) -> tuple[str, ...] | None:
    """The names of a data frame's columns, if all are text."""
    names = tuple(getattr(value, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


class PriceColumns(NamedTuple):
    """Masks of the columns that vary, that look like prices, and that are never near 1."""

    moving: np.ndarray
    priced: np.ndarray
    steady: np.ndarray


def price_columns(X: Matrix) -> PriceColumns:
    """Tell prices from price relatives, in a matrix without negative values.

    Relatives scatter about 1. Prices lie far from 1, or stay near the period before.
    """
    from scipy.special import stdtrit

    if sparse.issparse(X):  # Only a full column can hold prices.
        full = np.flatnonzero(np.bincount(X.tocoo().col, minlength=X.shape[1]) == X.shape[0])
        masks = np.zeros((3, X.shape[1]), bool)
        if full.size:
            masks[:, full] = price_columns(X[:, full].toarray())
        return PriceColumns(*masks)
    rows = len(X)
    moving = X.min(axis=0) < X.max(axis=0)  # cash fits either reading
    positive = X.all(axis=0)  # a bet that pays much or nothing is a relative
    logs = np.log(np.where(X > 0, X, 1.0))
    level = np.abs(logs.mean(axis=0))
    if not moving.any():
        return PriceColumns(moving, np.full(len(moving), X.min() > _LARGEST_GROWTH), moving)
    deviation = logs.std(axis=0, ddof=1)
    priced = positive & (level > np.log(_LARGEST_GROWTH))
    if rows >= _FEWEST_ROWS_FOR_TREND:
        # The ratio is about 2 for independent values, and tends to 0 for a random walk.
        priced |= (np.diff(logs, axis=0) ** 2).mean(axis=0) < 0.6 * logs.var(axis=0)
    # An exchange rate of 1.08 would gain 8% in every period, far beyond its scatter (a t-test).
    margin = max(3, stdtrit(rows - 1, 0.995) / rows**0.5)
    steady = moving & positive & (level > np.maximum(margin * deviation, 0.02))
    # So may a bond, but not beyond the scatter of all the other assets too.
    beyond_all = (steady & ~priced & (level > 3 * deviation.max())).any()
    if (priced | steady)[moving].all() or (beyond_all and positive.all()):
        priced = moving
    return PriceColumns(moving, priced & moving, steady)


def entries(matrix: Matrix) -> np.ndarray:
    """The stored values."""
    return matrix.data if sparse.issparse(matrix) else matrix


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def first_place(matrix: Matrix, marked: np.ndarray) -> tuple[int, int]:
    """The row and column of the first of `entries(matrix)` that is marked."""
    first = int(np.argmax(marked))
    if sparse.issparse(matrix):
        row, column = matrix.tocoo().coords
        return int(row[first]), int(column[first])
    return divmod(first, matrix.shape[1])


def squared_norms(matrix: Matrix, axis: int) -> np.ndarray:
    """The squared norms of the columns (`axis=0`) or of the rows (`axis=1`)."""
    if sparse.issparse(matrix):
        squares = type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)
        return (squares if axis else squares.T) @ np.ones(matrix.shape[axis])
    return np.einsum("ij,ij->j" if axis == 0 else "ij,ij->i", matrix, matrix)


def _floats(name: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but a model's constants are computed from its values. Build the "
            "model outside jit, vmap and grad, and pass it in as an argument."
        )
    if sparse.issparse(value) and value.shape[1:] in ((), (1,)):  # a target
        value = value.toarray()
    try:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.result_type(value.dtype, float)), np.nan)
        array = np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its dtype is {array.dtype}")
        if array.dtype == object and hasattr(value, "to_numpy"):  # pandas, perhaps with pd.NA
            array = value.to_numpy(object, na_value=np.nan)
        array = np.asarray(array, np.float64).view()
    except (TypeError, ValueError) as error:
        dtypes = value.dtypes.items() if hasattr(value, "columns") else ()
        text = [str(label) for label, dtype in dtypes if dtype.kind not in "biuf"]
        remedy = f"Encode or drop the columns {text}" if text else "Convert it first"
        raise TypeError(f"{name} must be an array of real numbers: {error}. {remedy}.") from None
    array.flags.writeable = False
    return array


def _one_a_row(name: str, array: np.ndarray, length: int) -> np.ndarray:
    if array.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"{name} must have one entry for each of the {length:,} rows, got shape {array.shape}."
        )
    return array.reshape(length)


def _is_sound(X: Any, layout: str) -> bool:
    """Whether `X` is finite and sorted in this layout. Copying and sorting it can outlast a fit."""
    if not (sparse.issparse(X) and X.format == layout and X.ndim == 2 and X.dtype == float):
        return False
    places = X.indices
    starts = X.indptr
    runs, length = X.shape if layout == "csr" else X.shape[::-1]
    if places.dtype != np.int32 or not 0 < len(places) == len(X.data) == starts[-1] or starts[0]:
        return False
    if len(starts) != runs + 1 or (starts[1:] < starts[:-1]).any():
        return False
    rising = np.concatenate([[True], places[1:] > places[:-1], [True]])
    rising[starts] = True
    inside = places.min() >= 0 and places.max() < length
    return bool(inside and rising.all() and np.isfinite(X.data).all())


def _canonical(name: str, matrix: Any, by_rows: bool) -> Matrix:
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} must hold real numbers, got {matrix.dtype}. Convert it first.")
    if max(*matrix.shape, matrix.nnz) >= 2**31 - 1:
        raise ValueError(
            f"{name} has shape {matrix.shape} and {matrix.nnz:,} entries, but each count must be "
            "below 2^31 - 1. Drop its empty rows and columns, or use part of it."
        )
    # Repeated entries are summed only as floats, since small integers would wrap round.
    matrix = matrix.copy()
    if matrix.format in ("csr", "csc", "bsr"):
        try:
            matrix.check_format()
        except ValueError as error:
            raise ValueError(f"{name} is not a valid {matrix.format} matrix: {error}.") from None
    elif matrix.format != "coo":
        matrix = matrix.tocoo()
    matrix.data = matrix.data.astype(np.float64, copy=False)
    # A new array forgets the caller's claims to be sorted and free of repeats, which may be stale.
    matrix = (sparse.csr_array if by_rows else sparse.csc_array)(matrix)
    matrix = type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.indices, matrix.indptr = sparse.safely_cast_index_arrays(matrix, np.int32)
    return matrix
