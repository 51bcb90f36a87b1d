import bz2
import gzip
import lzma
import math

import pytest

from torchpdhg import solve
from torchpdhg.io import read_mps

# min −x − 2y + z + 10 with 2 ≤ x + y ≤ 4, −1 ≤ z − x ≤ 0, y ≤ 3 and z free: 3 at y = 3.
FREE = """NAME example
ROWS
 N cost
 L total
 E link
COLUMNS
 x cost -1 total 1
 x link -1
 y cost -2 total 1
 z cost 1 link 1
RHS
 rhs total 4 cost -10
RANGES
 range total 2 link -1
BOUNDS
 UP bound y 3
 FR bound z
ENDATA
"""
FIXED = """NAME          SPACES
ROWS
 N  MY COST
 G  AT LEAST
COLUMNS
    MY X      MY COST             2.   AT LEAST            1.
RHS
    RHS       AT LEAST           1.5
BOUNDS
 UP BOUND     MY X                9.
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def read(content, name="model.mps"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mps(path)

    return read


def optimum(program):
    return pytest.approx(float(solve(program, tol=1e-8).objective), abs=1e-6)


def test_ranges_bounds_constant_and_names(read, capfd):
    program = read(FREE)
    assert (program.g.lower.tolist(), program.g.upper.tolist()) == ([2, -1], [4, 0])
    assert program.model.lower.tolist() == [0, 0, -math.inf]
    assert (program.column_names, program.row_names) == (("x", "y", "z"), ("total", "link"))
    assert optimum(program) == 3
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "header",
    [
        "OBJSENSE\n    MAX\n",
        "SENSE\n MAX\n",
        "OBJSENSE MAXIMIZE\n",
        "objsense\n max\n",
        "*SENSE:Maximize\n",
    ],
)
def test_each_way_to_ask_for_a_maximum(read, header):
    assert optimum(read(FREE.replace("ROWS", header + "ROWS"))) == 10
    assert optimum(read(FIXED.replace("ROWS", header + "ROWS"))) == 18


@pytest.mark.parametrize("section", ["OBJSENSE MAX\n", "SENSE\n MAX\n"])
def test_the_sense_may_come_last(read, section):
    assert optimum(read(FREE.replace("ENDATA", section + "ENDATA"))) == 10
    assert optimum(read(FIXED.replace("ENDATA", section + "ENDATA"))) == 18


@pytest.mark.parametrize(
    ("text", "before", "lines", "section"),
    [
        (FREE, "RANGES", " other link 9\n other total 1\n", "RHS"),
        (FREE, "BOUNDS", " other total 0.5\n", "RANGES"),
        (FREE, "ENDATA", " UP other y 1\n MI other x\n", "BOUNDS"),
        (FREE, " FR bound", " UP other y 1\n", "BOUNDS"),
        (FIXED, "BOUNDS", "    other     AT LEAST           2.5\n", "RHS"),
        (FIXED, "ENDATA", " UP other 2   MY X                1.\n", "BOUNDS"),
    ],
    ids=["sides", "ranges", "bounds", "interleaved", "fixed sides", "fixed bounds"],
)
def test_of_several_sets_the_first_is_used(read, text, before, lines, section):
    with pytest.warns(UserWarning, match=f"{section} section has 2 sets.* not 'other"):
        assert optimum(read(text.replace(before, lines + before))) == 3


@pytest.mark.filterwarnings("error")
def test_sets_need_no_names(read):
    text = FREE.replace(" rhs ", " ").replace(" bound ", " ").replace("FR z", "FR z 0")
    assert optimum(read(text)) == 3


def test_lazy_constraints_are_rows(read):
    assert read(FREE.replace(" E link", "LAZYCONS\n E link")).row_names == ("total", "link")


def test_the_named_objective_is_taken(read):
    assert optimum(read(FREE.replace("ROWS\n", "OBJNAME\n cost\nROWS\n N other\n"))) == 3


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(FREE.encode()),
        bz2.compress(FREE.encode()),
        lzma.compress(FREE.encode()),
        FREE.encode("utf-8-sig"),
        FREE.encode("utf-16"),
        FREE.replace(" x ", " é ").encode("cp1252"),
        FREE.replace("\n", "\r\n"),
        FREE.replace("\n", "\r"),
        FREE.replace(" ", "\t").rstrip(),
    ],
    ids=["gzip", "bzip2", "xz", "bom", "utf-16", "cp1252", "crlf", "cr", "tabs"],
)
def test_a_file_however_it_was_saved_or_named(read, content):
    assert optimum(read(content, "modèle")) == 3


def test_fixed_format_with_spaces_in_names(read):
    program = read(FIXED)
    assert (program.column_names, optimum(program)) == (("MY X",), 3)


@pytest.mark.parametrize(
    "section", ["QUADOBJ\n x x 2\n x y 1\n y y 2", "QMATRIX\n x x 2\n x y 1\n y x 1\n y y 2"]
)
def test_a_quadratic_objective(read, section):
    text = f"NAME\nROWS\n N cost\nCOLUMNS\n x cost -3\n y cost -3\n{section}\nENDATA\n"
    assert optimum(read(text)) == -3
    with pytest.raises(ValueError, match="not convex"):
        read(text.replace("ROWS", "OBJSENSE MAX\nROWS"))


def test_integer_columns_are_relaxed_with_a_warning(read):
    with pytest.warns(UserWarning, match=r"\(1 of 3\).*relaxed"):
        assert optimum(read(FREE.replace("UP bound y 3", "BV bound y"))) == 7


def test_a_relaxed_semi_continuous_column_may_be_zero(read):
    with pytest.warns(UserWarning, match="relaxed"):
        program = read(FREE.replace("UP bound y 3", "LO bound y 2\n SC bound y 3"))
    assert (program.model.lower[1], program.model.upper[1]) == (0, 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "does not begin with NAME and ROWS"),
        (b"\x89PNG\r\n\x1a\n\0\0", "does not begin with NAME and ROWS"),
        (FREE[: FREE.index("RANGES")], "ends before ENDATA"),
        (FIXED[: FIXED.index("BOUNDS")], "ENDATA"),
        (gzip.compress(FREE.encode())[:-20], "truncated or damaged"),
        (FREE.replace("y 3", "y 3,5"), "3,5"),
        (FIXED.replace("1.5", "1,5"), "1,5"),
        (FIXED.replace(" UP ", " XX "), "XX"),
        (FIXED.replace("BOUNDS", "BOUNDZ"), "BOUNDZ"),
        (FREE.replace("rhs total", "rhs totla"), "totla"),
        (FREE.replace("x link", "x lnik"), "lnik"),
        (FREE.replace(" x link -1", " x link -1\n x link 2"), "duplicate"),
        (FREE.replace("RHS", " x cost 5\nRHS"), "same name"),
        (FREE.replace("y 3", "y -3"), "variable 'y' are inconsistent"),
        (FREE.replace("ROWS", "OBJSENSE UP\nROWS"), "write MIN or MAX"),
        (FREE.replace("ROWS", "DIRECTION\n MAX\nROWS"), "line 2, 'DIRECTION'"),
        (FREE.replace("RANGES", "RANGE"), "line 13, 'RANGE'"),
        (FREE.replace("COLUMNS", "GENERALS\nCOLUMNS"), "line 6, 'GENERALS'"),
        (FREE.replace("ROWS", "OBJNAME profit\nROWS"), "profit"),
        (FREE.replace("cost -2", "cost -1e30"), "cost is infinite"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "file",
)
def test_a_malformed_file_is_refused_with_its_fault(read, content, message):
    with pytest.raises(ValueError, match=rf"cannot read .*model\.mps.*{message}"):
        read(content)


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_mps(tmp_path / "absent.mps")
