"""scripts/reproduce.py, on a small file of the user's."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


@pytest.fixture
def reproduce(monkeypatch, tmp_path):
    def run(*arguments):
        monkeypatch.syspath_prepend(SCRIPTS)
        monkeypatch.setattr(sys, "argv", ["reproduce.py", "--out", str(tmp_path), *arguments])
        runpy.run_path(str(SCRIPTS / "reproduce.py"), run_name="__main__")

    return run


def test_an_experiment_draws_its_figure_and_names_its_data(reproduce, tmp_path, capsys):
    rows = np.random.default_rng(0).normal(size=(20, 3))
    (tmp_path / "mine").write_text("".join(f"{y} 1:{a} 2:{b}\n" for y, a, b in rows))
    reproduce("ridge", "--real-sim", str(tmp_path / "mine"))
    lines = capsys.readouterr().out.splitlines()
    assert any(line.startswith("Ridge regression on mine") for line in lines)
    for method in "PDHG", "restarted FISTA":
        assert "over" not in next(line for line in lines if line.startswith(f"| {method} |"))
    with Image.open(tmp_path / "ridge.png") as figure:
        assert len(figure.getcolors()) > 4


def test_a_missing_file_is_never_replaced_by_a_stand_in(reproduce, tmp_path, capsys):
    with pytest.raises(SystemExit):
        reproduce("svm", "--a1a", str(tmp_path / "absent"))
    assert "is not a file" in capsys.readouterr().err
