"""What all sub-commands have in common: exit statuses, JSON keys and the form of a warning."""

import json
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from tests.cli.test_lp import MODEL
from tests.regression_reference import sample
from torchpdhg.cli import main

SOLVES = [
    "denoise in.npy -o out.npy",
    "denoise in.npy -o out.npy --max-memory 1G",
    "deblur in.npy -o out.npy --gaussian 1 --weight 0.1",
    "inpaint in.npy -o out.npy",
    "upscale in.npy -o out.npy --weight 0.1",
    "fit in.svm -o out.model",
    "fit in.svm -o out.model --checkpoint state",
    "lp in.mps -o out.csv",
]


@pytest.fixture
def command(capsys):
    image = np.random.default_rng(0).random((16, 16), np.float32)
    image[5:9, 4:10] = np.nan
    np.save("in.npy", image)
    X, y = sample(labels=True)
    dump_svmlight_file(X.toarray(), y, "in.svm")
    Path("in.mps").write_text(MODEL)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize("line", SOLVES)
def test_a_solve_that_stops_short_is_written_with_a_warning_and_status_3(command, line):
    _, source, _, output, *_ = line.split()
    status, out, err = command(f"{line} --max-iter 2 --json")
    record = json.loads(out)
    assert (status, err.count("\n")) == (3, 1)
    assert err.startswith(f"torchpdhg: warning: {source}: ")
    assert "raise --max-iter" in err
    assert Path(output).stat().st_size
    shared = dict(input=source, output=output, iterations=2, converged=False)
    assert {key: record[key] for key in shared} == shared
    assert np.isfinite([record["objective"], record["seconds"]]).all()


@pytest.mark.parametrize("line", SOLVES)
def test_no_tolerance_asks_for_exactly_the_iterations(command, line):
    status, out, err = command(f"{line} --max-iter 2 --tol 0 --json")
    record = json.loads(out)
    assert (status, err, record["iterations"], record["converged"]) == (0, "", 2, False)


def test_a_failure_outranks_stopping_short(command):
    status, _, err = command("denoise in.npy absent.png --max-iter 2")
    assert status == 1
    assert "1 written (1 stopped short), 1 failed" in err


@pytest.mark.parametrize("line", [*SOLVES, "predict out.model in.svm"])
def test_a_flag_cannot_be_abbreviated(command, line):
    status, _, err = command(f"{line} --jso")
    assert status == 2
    assert "unrecognized arguments: --jso" in err
