import csv
import json

import pytest

from torchpdhg.cli import main

# max 3x + 2y with x + y ≤ 4 and 2x + y ≤ 6: 10 at (2, 2).
MODEL = """NAME
OBJSENSE MAX
ROWS
 N gain
 L a
 L b
COLUMNS
 x,1 gain 3 a 1
 x,1 b 2
 y gain 2 a 1
 y b 1
RHS
 rhs a 4 b 6
ENDATA
"""


@pytest.fixture
def lp(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def lp(*flags, model=MODEL):
        (tmp_path / "model.mps").write_text(model)
        return main(["lp", "model.mps", *flags]), *capsys.readouterr()

    return lp


def test_prints_the_optimum_and_writes_the_solution(lp, tmp_path):
    status, out, err = lp("-o", "x.csv", "--tol", "1e-12")
    assert (status, err) == (0, "")
    assert out.startswith("model.mps: optimal, objective 10, ")
    rows = csv.DictReader((tmp_path / "x.csv").read_text().splitlines())
    assert {row["name"]: float(row["value"]) for row in rows} == pytest.approx({"x,1": 2, "y": 2})


@pytest.mark.parametrize(
    ("verdict", "model"),
    [("infeasible", MODEL.replace("a 4", "a -4")), ("unbounded", MODEL.replace(" L ", " G "))],
    ids=["infeasible", "unbounded"],
)
def test_no_solution_has_no_objective_and_no_file(lp, tmp_path, verdict, model):
    status, out, err = lp("--json", "-o", "x.csv", model=model)
    record = json.loads(out)
    assert (status, record["status"], record["objective"]) == (0, verdict, None)
    assert (record["output"], record["converged"]) == (None, False)
    assert "no solution to write" in err
    assert not (tmp_path / "x.csv").exists()


@pytest.mark.parametrize("tol", ["1e-6", "0"])
def test_running_out_of_time_is_stopping_short(lp, tol):
    status, out, err = lp("--time-limit", "1e-9", "--tol", tol, "--json")
    assert (status, json.loads(out)["status"]) == (3, "time_limit")
    assert "raise --time-limit" in err


def test_relaxed_integers_get_one_line(lp):
    status, _, err = lp(model=MODEL.replace("ENDATA", "BOUNDS\n BV bound y\nENDATA"))
    assert (status, err.count("\n")) == (0, 1)
    assert "relaxed" in err


def test_errors(lp, tmp_path):
    assert lp("-o", "model.mps")[0] == 2
    assert (tmp_path / "model.mps").read_text() == MODEL
    status, out, err = lp(model="hello")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert "cannot read model.mps" in err
