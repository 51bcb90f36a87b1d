import pytest

from torchpdhg.distributed import _slab_job


@pytest.fixture
def visit(monkeypatch):
    """Has the state kept on disk, and visited so many slices at a time with so deep a halo."""

    def choose(slices, halo):
        monkeypatch.setattr(
            _slab_job,
            "partition",
            lambda total, *_: _slab_job.Partition(total, range(total), halo, slices, chunk=2),
        )

    return choose
