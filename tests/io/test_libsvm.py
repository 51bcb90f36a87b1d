import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from torchpdhg.io import _libsvm, read_libsvm

PLAIN = "+1 1:2 3:0.5\n-1\n2.5 2:-1e-3\n"
X, Y = [[2, 0, 0.5], [0, 0, 0], [0, -1e-3, 0]], [1, -1, 2.5]


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", data)
    return buffer.getvalue()


SAVED = {
    "CRLF": PLAIN.replace("\n", "\r\n").encode(),
    "CR": PLAIN.replace("\n", "\r").encode(),
    "tabs": PLAIN.replace(" ", "\t ").encode(),
    "no last newline": PLAIN.strip().encode(),
    "comments": "# café\n\n+1 1:2 3:0.5 # 4:4\n  \n-1#x\n2.5 2:-1e-3\n\n".encode("cp1252"),
    "qid": b"+1 qid:7 1:2 3:0.5\n-1 qid:7\n2.5 qid:8 2:-1e-3\n",
    "unsorted": b"1 3:.5 1:2.\n-1\n2.5 2:-1E-03\n",
    "0-based": b"1 0:2 2:0.5\n-1\n2.5 1:-1e-3\n",
    "joined": b"".join(line.encode("utf-8-sig") for line in PLAIN.splitlines(keepends=True)),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{kind.__name__: kind.compress(PLAIN.encode("utf-8-sig")) for kind in (gzip, bz2, lzma)},
    "zip": zipped(PLAIN),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_libsvm(path, **options)

    return write_and_read


@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved(read, form, progress):
    matrix, labels = data = read(SAVED[form], progress=progress)
    assert (matrix.toarray().tolist(), labels.tolist()) == (X, Y)
    assert data.index_base == (form != "0-based")
    assert matrix.indices.dtype == np.int32
    assert matrix.has_canonical_format


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:1 2:3", "index 2 appears twice"),
        ("1 2:1 5:1 2:3", "index 2 appears twice"),
        ("1 2:nan", "'2:nan' is not a finite number"),
        ("1 2:1e999", "not a finite number"),
        ("1 2:1.2.3", "not a finite number"),
        ("1 2:1,5", "not a finite number"),
        ("1 2:", "not a finite number"),
        ("1 2:1:3", "not a finite number"),
        ("1 2 3", "'2' is not index:value"),
        ("1 -2:1", "not index:value"),
        ("1 1.5:1", "not index:value"),
        ("nan 2:1", "label 'nan'"),
        ("1,2 2:1", "label '1,2'"),
        ("2:1 3:1", "needs a label"),
        ("1 99999999999:1", "index 99999999999 is too large"),
        ("1 2000000000:1", "too large"),
        (f"1 {'9' * 400}:1", "not index:value"),
    ],
)
def test_a_bad_line_is_named(read, monkeypatch, line, message):
    monkeypatch.setattr(_libsvm, "_CHUNK", 20)
    with pytest.raises(ValueError, match=f"data, line 7: .*{message}"):
        read(f"# header\n\n{PLAIN}1 1:1\n{line}\n1 1:1\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no samples"),
        (b"# nothing\n", "no samples"),
        (b"\x89PNG\r\n\x1a\n\0\0", "line 1"),
        (SAVED["gzip"][:-9], "truncated"),
        (SAVED["bz2"][:-9], "truncated"),
        (SAVED["lzma"][:-20], "truncated"),
        (SAVED["zip"][:-9], "truncated"),
    ],
    # Named, since archives hold the time, and all workers must collect the same names.
    ids=["empty", "comment", "png", "gzip", "bz2", "lzma", "zip"],
)
def test_a_bad_file_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_test_file_lines_up_with_its_training_file(read):
    data = read("1 1:5 2:6 3:7 99999999999:8\n", n_features=3, index_base=0)
    assert (data[0].toarray().tolist(), data.ignored) == ([[0, 5, 6]], 2)
    data = read("1 0:4 1:5\n", n_features=3, index_base=1)
    assert (data[0].toarray().tolist(), data.ignored) == ([[5, 0, 0]], 1)
    with pytest.raises(ValueError, match=r"line 1: .*index 0"):
        read("1 0:4\n", index_base=1)


finite = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.tuples(finite, st.dictionaries(st.integers(1, 9), finite)), min_size=1))
def test_numbers_come_back_exactly(tmp_path_factory, rows):
    path, expected = tmp_path_factory.mktemp("libsvm") / "data", np.zeros((len(rows), 9))
    lines = (" ".join([repr(y), *(f"{j}:{v!r}" for j, v in row.items())]) for y, row in rows)
    path.write_text("\n".join(lines))
    for i, (_, row) in enumerate(rows):
        expected[i, [j - 1 for j in row]] = list(row.values())
    matrix, labels = read_libsvm(path, n_features=9)
    np.testing.assert_array_equal(matrix.toarray(), expected)
    assert labels.tolist() == [y for y, _ in rows]


@pytest.mark.parametrize("name", ["a1a", "cpusmall", "heart_scale", "rcv1_1000"])
def test_public_files_are_read_as_scikit_learn_reads_them(shared_data, name):
    path = shared_data / "libsvm" / name
    (matrix, labels), (expected, expected_labels) = read_libsvm(path), load_svmlight_file(path)
    assert (matrix != expected).nnz == 0
    np.testing.assert_array_equal(labels, expected_labels)
