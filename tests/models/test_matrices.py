import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from sbmd_jax._base.matrices import as_matrix, as_signs, as_vector, squared_norms

pytestmark = pytest.mark.quick
DENSE = np.array([[1.0, 2.0, 0.0], [0.0, 3.0, 0.0]])


def unsorted_csr(index_type):
    matrix = sparse.csr_array(([2.0, 1.0, 3.0], [1, 0, 1], [0, 2, 3]))
    matrix.indices = matrix.indices.astype(index_type)
    matrix.indptr = matrix.indptr.astype(index_type)
    return matrix


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.coo_matrix])
def test_every_sparse_format_stays_sparse(layout, kind):
    matrix = as_matrix("X", kind(DENSE.astype(np.int8)).asformat(layout))
    assert isinstance(matrix, sparse.csc_array)
    assert (matrix.dtype, matrix.indices.dtype, matrix.nnz) == (np.float64, np.int32, 3)
    np.testing.assert_array_equal(matrix.toarray(), DENSE)


def test_repeated_entries_are_summed_before_squaring():
    repeated = sparse.coo_array(([1, 3, 2], ([0, 0, 1], [0, 0, 0])))
    assert squared_norms(as_matrix("X", repeated), 0).tolist() == [20]
    assert repeated.data.tolist() == [1, 3, 2]
    narrow = sparse.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])))
    assert as_matrix("X", narrow)[0, 0] == 200


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_unsorted_indices_and_the_callers_arrays(index_type):
    given = unsorted_csr(index_type)
    assert (as_matrix("X", given) @ np.array([1, 10])).tolist() == [21, 30]
    assert (as_matrix("X", given.T) @ np.array([1, 10])).tolist() == [1, 32]
    assert (given.data.tolist(), given.indices.tolist()) == ([2, 1, 3], [1, 0, 1])
    assert given.indices.dtype == index_type


def test_pandas_and_lists():
    frame = pd.DataFrame({"a": pd.array([1, 0], "Int64"), "b": [2.0, 3.0], "c": [False, False]})
    for given in (frame, DENSE.tolist(), jax.numpy.asarray(DENSE), DENSE):
        np.testing.assert_array_equal(as_matrix("X", given), DENSE)
    assert DENSE.flags.writeable
    thin = as_matrix("X", pd.DataFrame(DENSE).astype(pd.SparseDtype(float, 0.0)))
    np.testing.assert_array_equal(thin.toarray(), DENSE)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, pd.DataFrame, np.ma.masked_invalid])
def test_a_value_that_is_not_finite_is_placed(kind, bad):
    with pytest.raises(ValueError, match="row 1, column 2"):
        as_matrix("X", kind(np.array([[1, 0, 0, 4], [0, 0, bad, 0]])))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1.0, 2.0], "reshape"),
        (np.zeros((0, 3)), "at least one row"),
        ([[1.0], [1.0, 2.0]], "real numbers"),
        (DENSE * 1j, "real numbers"),
        (sparse.csr_array(DENSE * 1j), "real numbers"),
        (pd.DataFrame({"size": [1.0], "town": ["Ely"]}), "town"),
        (pd.DataFrame({"a": [1.0], "age": pd.array([None], "Int64")}), "column 1 .'age'"),
        (sparse.coo_array(([1.0], ([0], [2**32])), shape=(1, 2**32 + 1)), "below 2.31"),
    ],
)
def test_bad_matrices(given, message):
    with pytest.raises((TypeError, ValueError), match=f"X .*{message}"):
        as_matrix("X", given)


def test_traced_data_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda X: as_matrix("X", X))(DENSE)


def test_targets():
    assert as_vector("y", pd.DataFrame([1, 2]), 2).tolist() == [1, 2]
    for labels in ([1, 0], [1, -1], [True, False], [4, 2], ["b", "a"], pd.Series(["yes", "no"])):
        assert as_signs("y", labels, 2).tolist() == [1, -1]
    assert as_signs("y", [0, 0], 2).tolist() == [-1, -1]
    for labels, message in [
        ([1, 2, 3], "two classes"),
        ([1, np.nan, 0], "row 1"),
        (pd.Series(["a", None, "b"]), "row 1"),
        ([1, 0], "3 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            as_signs("y", labels, 3)
