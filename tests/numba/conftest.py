import pytest

from torchpdhg._numba import cache


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Three empty places for kernels, in a process that has compiled nothing."""
    places = [tmp_path / name for name in ("chosen", "package", "user")]
    monkeypatch.setattr(cache, "candidate_folders", lambda: places)
    monkeypatch.setattr(cache, "_process", cache._Compilation())
    return places
