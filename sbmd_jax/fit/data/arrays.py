"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is ever unpickled."""

import io
import math
import zipfile
from collections.abc import Sequence
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from sbmd_jax._base.matrices import Matrix, dense
from sbmd_jax.fit.data.columns import ColumnFinder, choose, follow
from sbmd_jax.fit.data.dataset import Name, Options, Parsed, Schema, listing
from sbmd_jax.fit.data.grid import array_grid
from sbmd_jax.fit.data.source import DAMAGE, check_size
from sbmd_jax.fit.data.table import parse_grid

_TARGET_NAMES = ("y", "target", "labels", "label")


def is_numpy(content: bytes) -> bool:
    return content.startswith((npy.MAGIC_PREFIX, b"PK\x03\x04"))


def parse_numpy(content: bytes, options: Options, like: Schema | None, notes: list[str]) -> Parsed:
    """Read one matrix that holds the target as a column, or a matrix and a target."""
    try:
        matrix, y, target = _unpack(content, options)
    except (*DAMAGE, TokenError) as error:
        raise ValueError(f"it is damaged ({error}). Save it again.") from None
    names: Sequence[Name]
    if matrix.dtype.names and matrix.ndim == 1:
        names = matrix.dtype.names
    elif matrix.ndim == 2 and not matrix.dtype.names:
        names = range(1, matrix.shape[1] + 1)
    else:
        raise ValueError(f"its array has shape {matrix.shape}. Save a matrix, a row a sample.")
    check_size(len(names), "columns")
    if not matrix.shape[0]:
        raise ValueError("it has no rows of data.")

    columns = ColumnFinder(names)
    if options.task == "portfolio" and not sparse.issparse(matrix):  # A column may count time.
        arrays = [matrix[name] for name in names] if columns.named else list(matrix.T)
        grid = array_grid(list(map(str, names)) if columns.named else None, arrays)
        return parse_grid(grid, options._replace(skip_footer=0), like, notes)
    if like is None:
        has_target = y is None and options.task != "portfolio"
        chosen, place = choose(columns, options, has_target=has_target)
    else:
        chosen, place = follow(columns, like)
    inputs = columns.pick(chosen) if like is None else like.inputs
    if columns.named:
        X = np.column_stack([_real(matrix[names[j]], f"column {names[j]!r}") for j in chosen])
    elif sparse.issparse(matrix) and isinstance(inputs, range) and like is None:
        X = matrix[:, chosen[0] : chosen[-1] + 1]  # A list of columns takes memory for each.
    else:
        X = _real(matrix[:, chosen], "the matrix")
    if place is not None:
        target = names[place]
        y = matrix[target] if columns.named else matrix[:, place : place + 1]
    y = _target(y, X.shape[0], options) if y is not None and options.labelled else None
    return Parsed(X, y, Schema(inputs, target, names), np.arange(X.shape[0]) + 1, unit="row")


def _unpack(content: bytes, options: Options) -> tuple[Matrix, Matrix, Name | None]:
    """The matrix, and the target with its name if that is stored apart."""
    if content.startswith(npy.MAGIC_PREFIX):
        _check_header(io.BytesIO(content), len(content))
        return np.load(io.BytesIO(content), allow_pickle=False), None, None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    _check_header(stream, member.file_size)
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        if {"format", "shape", "data"} <= set(stored):
            return _sparse(content, stored["shape"]), None, None
        arrays = {name: value for name, value in stored.items() if isinstance(value, np.ndarray)}
    if len(arrays) == 1:
        return arrays.popitem()[1], None, None
    known = listing(arrays)
    target = y = None
    if options.task != "portfolio":
        named = [name for name in arrays if name.lower() in _TARGET_NAMES]
        vectors = [name for name in arrays if arrays[name].ndim == 1]
        fitting = (named or vectors) if options.target is None else [str(options.target)]
        if len(fitting) != 1 or fitting[0] not in arrays:
            raise ValueError(f"its arrays are {known}. Name the target among them with --target.")
        target = fitting[0]
        y = arrays.pop(target)
    matrices = [name for name in arrays if name.lower() == "x"]
    matrices = matrices or [name for name in arrays if arrays[name].ndim == 2]
    if len(matrices) != 1:
        raise ValueError(f"its arrays are {known}. Save the matrix under the name X.")
    return arrays[matrices[0]], y, target


def _check_header(stream: IO[bytes], size: int) -> None:
    """NumPy allocates what a header claims, so test the claim first."""
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which are never loaded because they can run code. Save "
            "array.astype(float), or a sparse matrix with scipy.sparse.save_npz."
        )
    check_size(math.prod(shape) * len(dtype.names or "1"), "values")
    if math.prod(shape) * dtype.itemsize > size - stream.tell():
        raise ValueError(f"it is too short for an array of shape {shape}. Save it again.")


def _sparse(content: bytes, shape: np.ndarray) -> sparse.csr_array:
    if shape.shape != (2,) or shape.dtype.kind not in "iu":
        raise ValueError("its sparse array is not a matrix. Save one with a row a sample.")
    check_size(int(shape[0]), "values")
    check_size(int(shape[1]), "columns")
    try:
        matrix = sparse.load_npz(io.BytesIO(content))
        if hasattr(matrix, "check_format"):  # SciPy's compiled code trusts the indices
            matrix.check_format(full_check=True)
    except (KeyError, TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(f"its sparse matrix is damaged ({error}). Save it again.") from None
    matrix.data = _real(matrix.data, "the matrix")  # before repeated small integers are summed
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    return matrix


def _real(array: Matrix, what: str) -> Matrix:
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"{what} has type {array.dtype}. Save real numbers, or leave a named column out "
            "with --ignore."
        )
    return array.astype(np.float64, copy=False)


def _target(y: Matrix, rows: int, options: Options) -> np.ndarray:
    y = dense(y)
    if y.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"its target has shape {y.shape}. Save one value for each of {rows} rows.")
    if y.dtype.kind in "SU" and options.task == "classification":
        texts = np.strings.decode(y, "latin-1") if y.dtype.kind == "S" else y
        return texts.astype(object).ravel()
    return _real(y, "the target").ravel()
