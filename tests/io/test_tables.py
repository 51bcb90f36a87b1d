import gzip
import io
import os
import re
import sys
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from torchpdhg.io._tables import Dialect, Request, _csv, as_cell, is_table, read_table
from torchpdhg.io._tables._numbers import parse

CLEAN = "größe,b,y\n1234.5,0.25,1\n-2,0.5,2\n3,1,3\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
X, Y = [[1234.5, 0.25], [-2, 0.5], [3, 1]], [1, 2, 3]
FRAME = pd.read_csv(io.StringIO(CLEAN))


@pytest.fixture
def read(tmp_path):
    def run(content, dialect=None, target="y", **request):
        path = tmp_path / "data"
        if callable(content):
            with path.open("wb") as file:
                content(file)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, Request(target, **request), dialect)

    return run


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": GERMAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(GERMAN.encode()),
    "sep line": "sep=;\n" + GERMAN,
    "title": 'Sales, "2024\nTarget;y\n;;\n\n' + GERMAN,
    "padded title": "Report,,\n2024,,\n,,\n" + CLEAN,
    "margins": "".join(f",{line},,\n,,,,,\n\n" for line in CLEAN.splitlines()),
    "gap": "größe,,b,y\n1234.5,,0.25,1\n-2,,0.5,2\n3,,1,3",
    "spaces": CLEAN.replace(",", " , ").replace("y", "Y"),
    "shown": '"größe","b","y"\n"$1,234.50",25%,1\n($2),50%,2\n$3,100%,3\n',
    "shown in german": "größe;b;y\n1.234,50 €;25 %;1\n−2 €;0,5;2\n3 €;TRUE;3\n",
    "grouped by spaces": GERMAN.replace("1234", "1\u202f234"),
    "savetxt": "# " + CLEAN.replace("0.25", "2.5e-01"),
    "pandas": FRAME.to_csv(),
    "pandas twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "r": '"","größe","b","y"\n"Al",1234.5,0.25,1\n"B\nb",-2,0.5,2\n"C",3,1,3\n',
    "parquet": FRAME.to_parquet,
    "parquet with an index": FRAME.set_axis([7, 2, 5]).to_parquet,
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_is_the_same_however_it_was_saved(read, name):
    table = read(SAVED[name])
    assert (table.X.tolist(), table.y.tolist(), table.features) == (X, Y, ["größe", "b"])
    noted = name in ("code page", "pandas", "pandas twice", "r", "parquet with an index")
    assert bool(table.notes) == noted


def workbook(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('a,y\n5,1\n"1,234",2\n', "line 3, column 1 ('a'): '1,234' may be 1234 or 1.234"),
        ("a;y\n1.234;1\n", "--decimal"),
        ("a;y\n0,5;1\n0.5;2\n", "line 3, column 1 ('a'): '0.5' does not have ','"),
        ("a,y\n1,234,1\n", "line 2: the table has 2 columns, and this row 3"),
        ("a,y,\n1,2,\n1,234,1\n", "column 3: it has no name"),
        ("a,y,\n" + "1,2,\n" * 200 + "1,234,1\n", "line 202, column 3: '1' stands in a column"),
        ("a,y\n1,2\n\nSource: us\n", "line 4: the table has 2 columns, and this row 1"),
        ("a,y\n1,2\n,3\n", "line 3, column 1 ('a'): the value is missing"),
        ("a,y\n1,2\n2,NaN\n", "line 3, column 2 ('y'): the value is missing ('NaN')"),
        ("a,y\n1e999,2\n", "not finite"),
        ("a;y\n01.02.2024;2\n", "is a date"),
        ("a,y\n1_000,2\n", "is text"),
        ("a,y\n1 2,2\n", "is text"),
        ("my town,y\nRome,2\n", "--ignore 'my town'"),
        ("a,y\n$1,2\n€1,2\n", "follows amounts in $"),
        ("a,a,y\n1,2,3\n", "columns 1 and 2 are both called 'a'"),
        (",a,y\n0.5,2,3\n", "column 1: it has no name"),
        ("a,b\n1,2\n", "--target 'y' is no column; the columns are 'a', 'b'"),
        ("1,2\n3,4\n", "--no-header"),
        ("1,y\n3,n\n4,y\n", "--no-header"),
        ("1,2\na,y\n3,4\n", "line 1: this seems a sample, above the header"),
        ("a,y\n1,2\na,y\n3,4\n", "line 3: the header is repeated"),
        (",a,y\nAl,1,2\nBo,1,2\nTotal,2,4\n", "line 4: the last row sums up"),
        ('a,y\n1,2\n"3,4\n5,6\n', "line 3: a quotation mark"),
        ("цена,y\n1,2\n".encode("cp1251"), "--encoding"),
        ("ä,y\n".encode() + b"1,\xe4\n", "line 2: the text is not UTF-8"),
        ("a,y\n1,2\n".encode("utf-16")[:-1], "damaged"),
        ("a,y\n\n", "no samples"),
        ("", "no samples"),
        ("y\n1\n", "no column is left"),
        (workbook, "save the sheet as CSV"),
        (FRAME.assign(b=[1, None, 2]).to_parquet, "row 2, column 2 ('b'): the value is missing"),
        (FRAME.assign(b=pd.Timestamp(0)).to_parquet, "--ignore b"),
        (FRAME.to_parquet()[:-9], "damaged"),
        (lambda file: np.savez(file, X=X, y=np.array(Y, object)), "never loaded"),
        (lambda file: np.savez(file, X=X, y=Y[1:]), "3 rows, but the targets have shape (2,)"),
        (lambda file: np.savez(file, X=[[1, np.inf]], y=[1]), "row 1, column 2"),
        (lambda file: np.savez(file, y=Y), "no matrix"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_would_need_a_guess_is_refused_with_its_place(read, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content)


@pytest.mark.parametrize(
    ("content", "dialect", "target", "values"),
    [
        ('a,y\n"1,234",1\n', Dialect(decimal="."), "y", [1234]),
        ('a,y\n"1,234",1\n', Dialect(decimal=","), "y", [1.234]),
        ('a,y\n"1,234",0.5\n', None, "y", [1234]),
        ("a;y\n1.234;1\n2;0,5\n", None, "y", [1234, 2]),
        ("a,y\n1.234,1\n", None, "y", [1.234]),
        ("1,5;2,5\n3,5;4,5\n", Dialect(header_line=0), "-1", [1.5, 3.5]),
        ("400,410\n1,2\n", Dialect(header_line=1), "410", [1]),
        ("Title\na,b\n1,2\n3,4\n", None, "1", [2, 4]),
        ("a  y\n1  2\n", Dialect(delimiter=" "), "y", [1]),
        ("цена,y\n1,2\n".encode("cp1251"), Dialect("cp1251"), "цена", [2]),
    ],
)
def test_other_numbers_or_the_flags_settle_a_doubt(read, content, dialect, target, values):
    assert read(content, dialect, target).X.ravel().tolist() == values


@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]))
def test_a_formatted_number_has_its_value(value, marks):
    shown = f"{value:,.3f}".translate(str.maketrans(",.", marks))
    assert parse(shown, marks[1]) == float(f"{value:.3f}")


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("+1 -1", [1, -1]),
        ("1.0 2.0", [1, 2]),
        ("007 7", ["007", "7"]),
        ("NA EU", ["NA", "EU"]),
        ("1E3 2", ["1E3", "2"]),
        ("9007199254740993 9007199254740992", ["9007199254740993", "9007199254740992"]),
        ("1.1 1.10", "line 3, .* one number"),
        ("1 NA", "line 3, .* seems to be missing"),
    ],
)
def test_labels(read, labels, expected):
    text = "400,y\n" + "".join(f"1,{label}\n" for label in labels.split())
    assert read(text, target_kind="text").y.tolist() == labels.split()
    if isinstance(expected, list):
        assert read(text, target_kind="labels").y.tolist() == expected
    else:
        with pytest.raises(ValueError, match=expected):
            read(text, target_kind="labels")


def test_a_written_label_stays_text():
    for label in (
        "=A1",
        "+x",
        "-x",
        "@x",
        " =1",
        "007",
        "1E3",
        "1/2",
        "MARCH1",
        "Sep-2",
        "(5)",
        "'a",
    ):
        assert as_cell(label) == "'" + label
    for label in "cat", "NA", "<=50K", "March", "A1", "größe":
        assert as_cell(label) == label
    assert [as_cell(label) for label in ('a"b', "a;=1", "=a,b")] == ['"a""b"', '"a;=1"', '"\'=a,b"']


def test_a_model_s_columns_are_found_by_name(read):
    wanted = dict(features=("a", "A"), width=2, target_optional=True)
    table = read("note,note,A,y,a\nx,,1,,2\n", **wanted)
    assert (table.X.tolist(), table.y) == ([[2, 1]], None)
    assert "not scored" in table.notes[0]
    with pytest.raises(ValueError, match="the model needs 'A'"):
        read("a,y\n1,2\n", **wanted)
    with pytest.raises(ValueError, match="the model has 2 features and the table 3"):
        read("1,2,3\n", Dialect(header_line=0), **wanted)


@pytest.mark.parametrize("kind", ["csv", "parquet", "npz"])
def test_each_rank_keeps_its_turn_of_the_rows(read, kind, monkeypatch):
    monkeypatch.setattr(_csv, "_BLOCK", 100)
    a = np.arange(50) / 4
    frame = pd.DataFrame(dict(a=a, w=a + 1, y=["1"] * 49 + ["b"]))
    content = {
        "csv": frame.to_csv(index=False),
        "parquet": frame.astype(dict(y="category")).to_parquet,
        "npz": lambda file: np.savez(file, X=a[:, None], w=a + 1, y=frame.y.tolist()),
    }[kind]
    for rank in range(3):
        table = read(content, weight="w", target_kind="labels", rank=rank, ranks=3)
        rows = zip(table.X[:, 0], table.weights, table.y, strict=True)
        assert list(map(list, rows)) == frame[rank::3].to_numpy().tolist()


@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_a_sparse_matrix_stays_sparse(read, layout, tmp_path):
    def save(file):
        sparse.save_npz(file, layout(FRAME.to_numpy()))

    table = read(save, target="-1")
    assert (table.X.toarray().tolist(), table.y.tolist()) == (X, Y)
    np.save(tmp_path / "y.npy", [4, 5, 6])
    table = read(save, target=None, target_file=tmp_path / "y.npy")
    assert (table.X.shape, table.y.tolist()) == ((3, 3), [4, 5, 6])
    with pytest.raises(ValueError, match="--target-file"):
        read(save, target=None)


def test_without_pyarrow_the_error_names_the_extra(read, monkeypatch):
    content = FRAME.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=re.escape("pip install 'torchpdhg[tables]'")):
        read(content)


def test_libsvm_text_is_no_table_whatever_its_name(tmp_path):
    for text, expected in ("# a,b\n1\n-1 2:3\n", False), ("2024\n" + CLEAN, True):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        assert is_table(tmp_path / "a.csv", False) == expected


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_a_table_may_come_through_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[GERMAN.encode()], daemon=True).start()
    assert is_table(pipe, True)
    assert read_table(pipe, Request("y")).X.tolist() == X
