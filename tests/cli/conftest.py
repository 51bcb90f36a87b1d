import json
from dataclasses import dataclass

import numpy as np
import pytest
from PIL import Image

from torchpdhg.cli import main


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def denoise(capsys):
    """Run `torchpdhg denoise` in this process."""

    def run(*arguments):
        status = main(["denoise", *map(str, arguments)])
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture
def command(capsys):
    """Run any sub-command in this process, and return its status and both streams."""

    def run(line, *more):
        status = main([*line.split(), *map(str, more)])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def speckled(tmp_path):
    """Write a flat grey image with one white speck, which denoising removes."""

    def write(name, level=100, **options):
        pixels = np.full((8, 9), level, np.uint8)
        pixels[3, 4] = 255
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(tmp_path / name, **options)
        return name

    return write


@pytest.fixture
def forbid_solving(monkeypatch):
    monkeypatch.setattr("torchpdhg.cli._denoise._prepare", lambda *_: pytest.fail("it solved"))
