"""`distributed.denoise` on process groups that the caller owns."""

import numpy as np
import pytest
import torch.distributed as dist

from tests.distributed.cases import CASES, VOLUME, assert_matches_undivided
from tests.distributed.launch import launch, pytestmark  # noqa: F401
from torchpdhg import distributed
from torchpdhg.distributed import _slab_job


def early_gaps_of_tgv():
    """The proof reaches two slices, but on three ranks these halos have one, or a rank idles."""
    model = dict(spatial_dims=3, fidelity="l2", regularizer="tgv", max_iter=20)
    images = VOLUME[:5], VOLUME[:3], VOLUME[:2]
    return [distributed.denoise(a, np.zeros_like(a), **model).gap.item() for a in images]


def solve_every_case(folder):
    dist.init_process_group("gloo")
    pair, rank = dist.new_group([0, 2]), dist.get_rank()
    groups = {"three": None} if rank == 1 else {"three": None, "two": pair}
    for label, group in groups.items():
        for name, (image, arguments) in CASES.items():
            out = np.zeros_like(image)
            result = distributed.denoise(image, out, group=group, **arguments)
            measures = {key: getattr(result, key) for key in ("objective", "gap", "iterations")}
            np.savez(folder / f"{label} {name} {rank}", out=out, **measures)

    with pytest.raises(ValueError, match="different weight"):
        distributed.denoise(VOLUME, np.zeros_like(VOLUME), 1 + (rank == 2), spatial_dims=3)
    # Only a rank's own slab and its halo may be read.
    own, image = distributed.rank_slice(60), np.full((60, 9), np.nan)
    image[max(own.start - 5, 0) : own.stop + 5] = 1
    out = np.zeros_like(image)
    assert distributed.denoise(image, out).x.shape == (20, 9)
    assert out[own].all()
    assert out.sum() == out[own].sum()

    np.save(folder / f"gap {rank}", early_gaps_of_tgv())

    in_memory = _slab_job.partition
    _slab_job.partition = lambda *a: _slab_job.replace(in_memory(*a), visit=2)
    out, (image, arguments) = np.zeros_like(VOLUME), CASES["outliers"]
    result = distributed.denoise(image, out, scratch=folder, **arguments)
    measures = {key: getattr(result, key) for key in ("objective", "gap", "iterations")}
    np.savez(folder / f"disk outliers {rank}", out=out, **measures)
    dist.destroy_process_group()


def test_two_and_three_ranks_match_one_process(tmp_path):
    assert launch(3, solve_every_case, tmp_path) == [0, 0, 0]
    gaps = early_gaps_of_tgv()
    assert max(gaps) < 1
    for rank in range(3):
        np.testing.assert_allclose(np.load(tmp_path / f"gap {rank}.npy"), gaps, rtol=1e-9)
    runs = [(label, name) for label in ("two", "three") for name in CASES] + [("disk", "outliers")]
    for label, name in runs:
        ranks = [np.load(path) for path in tmp_path.glob(f"{label} {name} ?.npz")]
        assert len(ranks) == (2 if label == "two" else 3)
        for rank in ranks:
            out = sum(each["out"] for each in ranks)
            assert_matches_undivided(name, out, rank["objective"], rank["gap"], rank["iterations"])
