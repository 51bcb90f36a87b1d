"""Slabs in one process: state on disk, and checkpoints."""

import inspect

import numpy as np
import pytest
import torch
from PIL import Image

from tests.distributed.cases import CASES, VOLUME, assert_matches_undivided
from tests.pretend import PretendDevice
from torchpdhg import denoise, distributed
from torchpdhg._images.slabs.statistics import collect_statistics
from torchpdhg._images.slabs.volume import Volume
from torchpdhg._ranks import Ranks
from torchpdhg.cli._console import UsageError
from torchpdhg.cli._torchrun import joined
from torchpdhg.distributed import _resumable, _slab_job
from torchpdhg.regularizers import TGV, TV


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("layout", [None, (4, 3)], ids=["in memory", "on disk"])
def test_matches_the_undivided_solve(name, layout, visit, tmp_path):
    image, arguments = CASES[name]
    if layout:
        visit(*layout)
    out = np.zeros_like(image)
    result = distributed.denoise(image, out, scratch=tmp_path, **arguments)
    assert_matches_undivided(name, out, result.objective, result.gap, result.iterations)
    assert not list(tmp_path.iterdir())


def test_shared_arguments_have_the_order_and_defaults_of_denoise():
    ours, theirs = (inspect.signature(door).parameters for door in (distributed.denoise, denoise))
    shared = [(name, each.default) for name, each in ours.items() if name in theirs]
    assert shared == [(name, each.default) for name, each in theirs.items() if name in ours]
    assert set(ours) - set(theirs) == {"out", "group", "max_memory", "scratch", "checkpoint"}


@pytest.mark.parametrize(
    "other",
    [dict(regularizer="huber_tv"), dict(bounds=(0, None)), dict(fidelity_delta=0.2)],
    ids=str,
)
def test_a_checkpoint_is_refused_for_another_model(other, tmp_path):
    shared = dict(fidelity="huber", max_iter=5, checkpoint=tmp_path / "state")
    distributed.denoise(VOLUME, np.zeros_like(VOLUME), **shared)
    with pytest.raises(ValueError, match=f"different {next(iter(other))}"):
        distributed.denoise(VOLUME, np.zeros_like(VOLUME), **shared, **other)


def test_what_slabs_cannot_solve_is_refused():
    with pytest.raises(ValueError, match="takes one of TV, AnisotropicTV, HuberTV and TGV"):
        distributed.denoise(VOLUME, np.zeros_like(VOLUME), regularizer=TV() + TGV())
    with pytest.raises(ValueError, match="counts cannot be negative"):
        distributed.denoise(VOLUME - 1, np.zeros_like(VOLUME), fidelity="poisson")


def test_the_precision_can_be_chosen():
    result = distributed.denoise(VOLUME, np.zeros_like(VOLUME), dtype=torch.float64, max_iter=1)
    assert result.x.dtype == torch.float64


def test_an_empty_axis_has_an_empty_share():
    assert distributed.rank_slice(0) == slice(0, 0)


@pytest.mark.parametrize("layout", [(1, 1), (2, 5), (7, 2)])
def test_any_windows_give_the_same_iterates_and_certificate(layout, visit):
    def solve():
        return distributed.denoise(
            VOLUME, np.zeros_like(VOLUME), spatial_dims=3, tol=0, max_iter=10
        )

    whole = solve()
    visit(*layout)
    visited = solve()
    assert torch.equal(visited.x, whole.x)
    assert torch.equal(visited.y, whole.y)
    for measure in "objective", "gap", "residual":
        assert getattr(visited, measure) == pytest.approx(float(getattr(whole, measure)), rel=1e-10)


def test_max_memory_puts_the_state_on_disk_or_says_what_it_needs(tmp_path, monkeypatch):
    stores = []
    monkeypatch.setattr(
        _slab_job, "DiskStore", lambda *a, s=_slab_job.DiskStore: stores.append(a) or s(*a)
    )
    volume = np.lib.format.open_memmap(tmp_path / "in.npy", "w+", np.uint8, (64, 128, 128))
    volume[30, 60, 60] = 255
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", np.uint8, volume.shape)
    assert distributed.denoise(volume, out, spatial_dims=3, max_memory=2**23).converged
    assert len(stores) == 1
    assert not np.load(tmp_path / "out.npy").any()
    with pytest.raises(ValueError, match=r"max-memory. is too small.* raise it to \d"):
        distributed.denoise(volume, out, spatial_dims=3, max_memory=2**20)


def test_a_job_that_cannot_fit_is_refused_before_it_is_read():
    huge = np.broadcast_to(np.uint8(0), (20_000,) * 3)
    out = np.lib.stride_tricks.as_strided(np.zeros(1, np.uint8), huge.shape, (0, 0, 0))
    with pytest.raises(ValueError, match="set max_memory"):
        distributed.denoise(huge, out, spatial_dims=3)


@pytest.mark.parametrize("name", ["outliers", "batch", "offset", "TGV, batch"])
def test_a_resumed_solve_gives_the_bits_of_an_unbroken_one(name, tmp_path, monkeypatch):
    image, arguments = CASES[name]
    expected, out, path = np.zeros_like(image), np.zeros_like(image), tmp_path / "state"
    unbroken = distributed.denoise(image, expected, **arguments)
    stop_at = int(unbroken.history.iterations[-2])

    def save_and_die(checkpoint, state, ranks, save=_resumable._save):
        save(checkpoint, state, ranks)
        if state.iterations.max() == stop_at:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patched.setattr(_resumable, "_SOLVING_PER_SAVING", -1)
        patched.setattr(_resumable, "_save", save_and_die)
        distributed.denoise(image, out, checkpoint=path, **arguments)
    resumed = distributed.denoise(image, out, checkpoint=path, **arguments)
    assert resumed.history.iterations[0] == stop_at
    assert torch.equal(resumed.iterations, unbroken.iterations)
    np.testing.assert_array_equal(out, expected)
    assert list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_of_something_else_is_refused_and_kept(tmp_path):
    path, out = tmp_path / "state", np.zeros_like(VOLUME)
    options = dict(spatial_dims=3, checkpoint=path, max_iter=10)
    distributed.denoise(VOLUME, out, **options)
    saved, other = path.read_bytes(), VOLUME.copy()
    other[5, 5, 5] += 0.001
    with pytest.raises(ValueError, match="made with different input"):
        distributed.denoise(other, out, **options)
    with pytest.raises(ValueError, match="made with different lam, tol"):
        distributed.denoise(VOLUME, out, lam=2, tol=1e-3, **options)
    assert path.read_bytes() == saved

    for content, words in (
        (saved[:-9], "damaged"),
        (saved.replace(b'"version": 1', b'"version": 2'), "format version 2"),
        (saved.replace(b'"tau"', b'"tab"'), "damaged"),
        (saved.replace(b'"identity"', b'"idemtity"'), "damaged"),
        (saved.replace(b"(11, 9, 10)", b"(11, 10, 9)"), "damaged"),
        (b"a user's notes", "not a checkpoint"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            distributed.denoise(VOLUME, out, **options)
        assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("image", "out", "arguments", "words"),
    [
        (VOLUME, VOLUME, {}, "must not be the image itself"),
        (VOLUME, np.zeros(VOLUME.shape), {}, "must be like the image"),
        (VOLUME * np.nan, np.zeros_like(VOLUME), {}, "NaN or infinite"),
        (VOLUME, np.zeros_like(VOLUME), dict(weight=VOLUME), "one weight"),
        (VOLUME, np.zeros_like(VOLUME), dict(weight=-1), "must not be negative"),
        (VOLUME, np.zeros_like(VOLUME), dict(mask=VOLUME[:2] > 0), "mask has shape"),
    ],
)
def test_bad_input_is_named(image, out, arguments, words):
    with pytest.raises(ValueError, match=words):
        distributed.denoise(image, out, spatial_dims=3, **arguments)


@pytest.mark.parametrize(
    ("image", "arguments", "error", "words"),
    [
        (VOLUME, dict(mask=np.zeros(VOLUME.shape, bool)), ValueError, "trusts no pixel"),
        (VOLUME, dict(max_memory="1G"), TypeError, "number of bytes"),
        (VOLUME, dict(max_memory=np.inf), ValueError, "max_memory must be a finite"),
        (VOLUME, dict(scratch="nowhere"), OSError, "no scratch folder nowhere"),
        (np.ma.masked_greater(VOLUME, 0.5), {}, TypeError, "masked array"),
        (Image.new("P", (8, 8)), {}, TypeError, "an array or a tensor"),
        (VOLUME.astype(float) * 1e200, {}, ValueError, "rescale it"),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_what_would_be_misread_is_refused(image, arguments, error, words):
    with pytest.raises(error, match=words):
        distributed.denoise(image, np.zeros_like(np.asarray(image)), **arguments)


def test_out_must_not_be_the_image_under_another_name(tmp_path):
    np.save(tmp_path / "in.npy", VOLUME)
    (tmp_path / "out.npy").hardlink_to(tmp_path / "in.npy")
    image, out = np.load(tmp_path / "in.npy", "r"), np.load(tmp_path / "out.npy", "r+")
    with pytest.raises(ValueError, match="must not be the image itself"):
        distributed.denoise(np.asarray(image), out)


def test_an_extreme_scale_gives_the_same_picture():
    out, scaled, scale = np.zeros_like(VOLUME), np.zeros_like(VOLUME), np.float32(1e25)
    distributed.denoise(VOLUME, out, 0.1, fidelity="l2", spatial_dims=3)
    assert distributed.denoise(
        VOLUME * scale, scaled, 1e24, fidelity="l2", spatial_dims=3
    ).converged
    np.testing.assert_allclose(scaled / scale, out, atol=1e-3)


def test_a_stack_of_many_images_is_surveyed_in_pieces():
    stack = np.random.default_rng(0).random((1100, 4, 5), np.float32).cumsum(0)
    statistics = collect_statistics(Volume(stack, stack.shape[:1], 2), Ranks(), None)
    ordered = np.sort(stack.reshape(len(stack), -1))
    np.testing.assert_array_equal(statistics.contrast.median, ordered[:, 10])
    np.testing.assert_array_equal(statistics.contrast.ceiling, ordered[:, -1])


@pytest.mark.parametrize(
    ("backends", "from_host", "from_gpu"),
    [
        ("cpu:gloo,cuda:gloo", "cpu", "cpu"),
        ("cuda:nccl", "cuda", "cuda"),  # also a group that was made without naming one
        ("cpu:gloo,cuda:nccl", "cpu", "cuda"),
    ],
)
def test_messages_travel_where_the_group_has_a_back_end(monkeypatch, backends, from_host, from_gpu):
    for name, answer in ("rank", 0), ("world_size", 2), ("backend_config", backends):
        monkeypatch.setattr(torch.distributed, f"get_{name}", lambda _, answer=answer: answer)
    monkeypatch.setattr(torch.Tensor, "cuda", lambda tensor: tensor.to("cuda"))
    ranks = Ranks(object())
    with PretendDevice("cuda") as pretend:
        tensors = torch.ones(1), torch.ones(1).to(pretend.device)
        assert [ranks._transportable(t).device.type for t in tensors] == [from_host, from_gpu]


def test_more_ranks_than_gpus_are_refused(monkeypatch):
    for name in "RANK", "WORLD_SIZE", "MASTER_ADDR", "LOCAL_WORLD_SIZE":
        monkeypatch.setenv(name, "4")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.distributed, "init_process_group", None)  # It must not get so far.
    with pytest.raises(UsageError, match="--nproc-per-node 2"), joined("cuda:0", 1):
        pass
