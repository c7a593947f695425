import bz2
import gzip
import io
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from sbmd_jax.data import read
from sbmd_jax.fit.data import source

pytestmark = pytest.mark.quick
LIBSVM = "+1 1:0.5 3:2 \n-1 2:-1e-3\n+1\n"
MATRIX = np.array([[1.0, 0, 1], [0, 2, -1], [3, 4, 1]])


def saved(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        LIBSVM,
        LIBSVM.encode("utf-8-sig"),
        LIBSVM.encode("utf-16"),
        gzip.compress(LIBSVM.encode()),
        bz2.compress(LIBSVM.encode()),
        LIBSVM.replace("\n", "\r\r").replace(" ", "\t"),
        "# a comment\nyes qid:4 3:2 1:0.5 # unsorted\n\nno 2:-0.001\nyes\n",
        "1 0:0.5 2:2\n0 1:-0.001\n1\n",
    ],
)
def test_libsvm_reads_the_same_however_it_was_saved(write, content):
    data = read(write(content), "classification")
    assert data.X.toarray().tolist() == [[0.5, 0, 2], [0, -0.001, 0], [0, 0, 0]]
    assert data.y.tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    ("train", "test", "row", "unseen"),
    [
        ("1 0:1 2:1", "1 1:5 2:1", [0, 5, 1], None),
        ("1 1:1 3:1", "1 1:2", [2, 0, 0], None),
        ("1 1:1 3:1", "1 0:7 2:2 5:9", [0, 2, 0], "2 values at index 0, 5"),
    ],
)
def test_a_test_file_takes_the_training_base_and_width(write, train, test, row, unseen):
    data = read(write(test), like=read(write(train), "classification"))
    assert data.X.toarray().tolist() == [row]
    assert unseen in data.notes[0] if unseen else not data.notes


@pytest.mark.parametrize("row", ["1", "1 ", "1 qid:3", "1 # a, b", "1 qid:3 #c", "  # 1 2"])
def test_libsvm_may_start_with_many_rows_without_features(write, row):
    start = f"{row}\n" * 150
    path = write(start + "0 qid:4 1:2 3:4\n")
    data, (X, y) = read(path), load_svmlight_file(path)
    np.testing.assert_array_equal(data.X.toarray(), X.toarray())
    np.testing.assert_array_equal(data.y, y)
    assert read(write(start + "0"), like=data).X.toarray().tolist() == [[0, 0, 0]] * len(y)


def test_the_index_base_can_be_given(write):
    assert read(write("1 1:5"), index_base=0).X.toarray().tolist() == [[0, 5]]
    with pytest.raises(ValueError, match="line 2 has index 0"):
        read(write("1 1:5\n1 0:5"), index_base=1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 4294967297:1", "index 4294967297 is outside"),
        ("1 2000000000:1", "index 2000000000 is outside"),
        ("1 -1:1", "index -1 is outside"),
        ("1 2:1 2:3", "index 2 twice"),
        ("1 2:x", "'2:x' is not a pair"),
        ("1 2:1,5", "'2:1,5' is not a pair"),
        ("2:1 3:1", "Add its label"),
        ("1 2:nan", "column 2 has no value"),
        ("one 2:1", "'one' is not a number"),
    ],
)
@pytest.mark.parametrize("before", [0, 2])
def test_a_faulty_libsvm_line_is_named(write, line, message, before):
    with pytest.raises(ValueError, match=f"line {before + 1}.*{message}"):
        read(write("1 1:1\n" * before + line + "\n1 1:1"))


@pytest.mark.parametrize("name", ["heart_scale", "a1a", "rcv1_1000.svm"])
def test_real_libsvm_files_match_scikit_learn(data_dir, name):
    data, (X, y) = read(data_dir / name), load_svmlight_file(data_dir / name)
    assert (sparse.csr_array(X) != data.X).nnz == 0
    np.testing.assert_array_equal(data.y, y)


@pytest.mark.parametrize(
    "content",
    [
        saved(np.save, MATRIX),
        saved(np.save, np.asfortranarray(MATRIX, ">i2")),
        saved(np.save, np.rec.fromarrays(MATRIX.T, names="a,b,y")),
        gzip.compress(saved(np.save, MATRIX.astype(np.float32))),
        saved(np.savez, MATRIX),
        saved(np.savez, MATRIX[:, :2], MATRIX[:, 2]),
        saved(np.savez_compressed, X=MATRIX[:, :2], y=MATRIX[:, 2:], ids=np.arange(3)),
        saved(np.savez, data=MATRIX[:, :2], target=["yes", "no", "yes"]),
        *(
            saved(sparse.save_npz, sparse.coo_array(MATRIX).asformat(form))
            for form in ("csr", "csc", "coo", "bsr", "dia")
        ),
    ],
    ids=lambda content: str(len(content)),
)
def test_numpy_files(write, content):
    data = read(write(content), "classification")
    assert data.X.dtype == np.float64
    np.testing.assert_array_equal(data.X @ np.eye(2), MATRIX[:, :2])
    assert data.y.tolist() == [1, -1, 1]


def test_repeated_sparse_entries_are_summed_without_overflow(write):
    entries = np.array([100, 100, 2], np.int8), ([0, 0, 0], [0, 0, 1])
    data = read(write(saved(sparse.save_npz, sparse.coo_array(entries))))
    assert data.X.toarray().tolist() == [[200]]


def claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


def csr(shape, indices):
    return saved(np.savez, format="csr", shape=shape, data=[1.0], indices=indices, indptr=[0, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(np.save, np.array([{}, {}])), "pickled objects"),
        (saved(np.savez, X=MATRIX, y=np.array([{}, {}, {}])), "pickled objects"),
        (saved(np.save, np.ones(3)), r"shape \(3,\)"),
        (saved(np.save, MATRIX * 1j), "complex128"),
        (saved(np.save, np.where(MATRIX == 2, np.nan, MATRIX)), "row 2, column 2 has no value"),
        (saved(np.savez, X=MATRIX, y=[1, 2]), "each of 3 rows"),
        (saved(np.savez, X=MATRIX, u=[1, 2, 3], v=[1, 2, 3]), "'u', 'v'.*--target"),
        (saved(np.savez, MATRIX)[:-30], "cannot be decompressed"),
        (claiming((10**6, 10**6)), "limit of 250,000,000 values"),
        (claiming((10**4, 10**4)), "too short"),
        (csr([1, 10**12], [0]), "limit of 30,000,000 columns"),
        (csr([1, 2], [7]), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_numpy_file_is_refused(write, content, message):
    with pytest.raises(ValueError, match=message):
        read(write(content))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as stream:
        stream.truncate(source.LIMITS["bytes"] + 1)
    with pytest.raises(ValueError, match="limit of 2,000,000,000 bytes"):
        read(tmp_path / "huge")


def test_a_compressed_file_is_measured_before_it_is_kept(write, monkeypatch):
    monkeypatch.setattr(source, "_UNPACK_AT_ONCE", 16)
    monkeypatch.setitem(source.LIMITS, "bytes", 20_000_000)
    assert read(write(gzip.compress(LIBSVM.encode()))).X.shape == (3, 3)
    path = write(gzip.compress(b"1,2\n" * 6_000_000, 1))
    monkeypatch.setattr(source, "_CHUNK", 1 << 16)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit of 20,000,000 bytes"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("content", ["1,2\n" * 9, "1 2\n" * 9, "1 1:1 2:1\n" * 9])
def test_too_many_values_are_refused(write, monkeypatch, content):
    monkeypatch.setitem(source.LIMITS, "values", 17)
    with pytest.raises(ValueError, match="limit of 17 values"):
        read(write(content))
