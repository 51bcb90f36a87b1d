"""The operations that an iteration puts on a device. An FFT counts as one."""

import pytest

from tests.cuda.counts import CASES, counts, structure_of_case
from tests.cuda.watch import interpreted_only
from torchpdhg._triton import check, kernel

pytest.importorskip("triton")
pytestmark = interpreted_only


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    monkeypatch.setattr(check, "verdicts", {})
    monkeypatch.setattr(check, "_check", lambda *_: True)


@pytest.mark.parametrize("name", CASES)
def test_an_iteration_takes_few_operations(monkeypatch, name):
    monkeypatch.setattr(kernel, "launch", lambda *_: None)  # Counting them needs no results.
    found = counts(structure_of_case(name, 16), name, anchored=True)
    assert 1 <= found.operations <= found.limit


def test_denoising_reads_four_images_and_writes_three():
    structure = structure_of_case(name := "denoising, l1", 64)
    assert counts(structure, name).bytes == pytest.approx(7 * 4 * 64**2, rel=0.001)
    assert counts(structure, name, backend="torch").operations > 10
