"""`torchpdhg selftest`."""

import json

import pytest
import torch

from tests.pretend import PretendDevice
from torchpdhg._images.denoising.fused import FusedDenoising
from torchpdhg._triton import check
from torchpdhg.cli import _selftest_runs, main
from torchpdhg.cli._selftest_cases import CASES

SMALL = ["selftest", "--size", "16"]
ONE = [*SMALL, "denoising, L1", "--precision", "float32"]


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    for name, value in dict(_COPY_BYTES=4096, _FUSED_ITERATIONS=1, _REPEATS=1).items():
        monkeypatch.setattr(_selftest_runs, name, value)


@pytest.fixture
def faulty(monkeypatch):
    def advance(self, z, block, original=FusedDenoising.advance):
        original(self, z, block)
        z.x.mul_(1.001)

    monkeypatch.setattr(FusedDenoising, "advance", advance)


def test_every_kernel_agrees_on_the_cpu(capsys):
    for flags in ["--precision", "float32"], ["sparse", "--precision", "float64"]:
        assert main([*SMALL, *flags, "--device", "cpu", "--json"]) == 0
    rows = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert {row["kernel"] for row in rows} == set(CASES)
    assert {(row["backend"], row["fault"]) for row in rows} == {("numba", None)}
    assert all(row["error"] < 100 and row["bandwidth_share"] > 0 for row in rows)


def test_the_table_names_the_machine(capsys):
    assert main([*ONE, "--device", "cpu"]) == 0
    title, _, header, _, row, _ = capsys.readouterr().out.splitlines()
    assert f"torch {torch.__version__}" in title
    assert row.startswith("| denoising, l1 | float32 | numba | yes |")
    assert row.count("|") == header.count("|")


def test_a_mismatch_gives_status_one(faulty, capsys):
    assert main([*ONE, "--device", "cpu"]) == 1
    output = capsys.readouterr()
    assert "| numba | NO |" in output.out
    assert "differs from plain torch in x" in output.err


@pytest.mark.skipif(torch.cuda.is_available(), reason="it simulates a GPU")
@pytest.mark.parametrize("is_sound", [True, False])
def test_a_gpu_is_tested_too_and_a_fall_back_is_a_failure(monkeypatch, request, capsys, is_sound):
    pytest.importorskip("triton")
    if not is_sound:
        request.getfixturevalue("faulty")
    monkeypatch.setattr(check, "verdicts", {})
    answers = dict(device_count=1, get_device_name="Model", get_device_capability=(8, 6))
    for name, answer in (answers | dict(synchronize=None)).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    with PretendDevice("cuda"):
        assert main(ONE) == (0 if is_sound else 1)
    report = capsys.readouterr().out.partition("cuda:0 (Model, sm_86)")[2]
    assert ("| triton | yes |" if is_sound else "| torch | NO |") in report


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["nothing"], "there are: "),
        (["--size", "2"], "16 or more"),
        (["--device", "abacus"], "abacus"),
    ],
)
def test_bad_arguments_are_refused(flags, message, capsys):
    assert main(["selftest", *flags]) == 2
    assert message in capsys.readouterr().err
