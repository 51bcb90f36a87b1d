"""One rank's part in denoising an image that is cut into slabs."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpdhg._checks import check_non_negative, resolve_device
from torchpdhg._core.state import Point
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.reading import read_denoising
from torchpdhg._images.slabs.backend import Slabs
from torchpdhg._images.slabs.denoising import SlabDenoising
from torchpdhg._images.slabs.partition import Footprint, Partition, partition
from torchpdhg._images.slabs.slab import Slab
from torchpdhg._images.slabs.statistics import Statistics, collect_statistics, with_mask_scale
from torchpdhg._images.slabs.store import DiskStore, Store, planes_of
from torchpdhg._images.slabs.tgv import SlabTGV
from torchpdhg._images.slabs.tgv_bound import workspace_bytes
from torchpdhg._images.slabs.volume import Volume
from torchpdhg._images.solving import FLOAT32_TOL
from torchpdhg._images.task import Task
from torchpdhg._images.values import check_counts, check_range, checked, needs_float64
from torchpdhg._layout import Layout, from_working
from torchpdhg._mapped import fetch, transfer
from torchpdhg._memory import check_memory, data_budget, readable_size
from torchpdhg._ranks import Ranks
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Result, Status
from torchpdhg._tensors import Shape, to_host, widest_dtype
from torchpdhg.distributed._resumable import CheckpointFile, agree, run
from torchpdhg.operators import Gradient
from torchpdhg.regularizers import TGV, Grid


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `distributed.denoise` that are not arrays; its docstring describes them."""

    weight: float | None
    lam: float | None
    model: dict[str, Any]  # the fidelity, the regulariser, their constants, and the bounds
    joint_channels: bool
    spacing: float | Sequence[float] | None
    tol: float
    max_iter: int
    dtype: torch.dtype | None = None
    device: torch.device | str | None
    backend: str = "auto"
    progress: bool
    max_memory: int | None
    scratch: str | os.PathLike[str] | None
    checkpoint: str | os.PathLike[str] | None

    def __post_init__(self) -> None:
        if not all(isinstance(value, Real | None) for value in (self.weight, self.lam)):
            raise ValueError(
                "an image in slabs takes one weight or lam, as a plain number; vary it through the "
                "mask, or let `denoise` choose it on a crop"
            )
        if not isinstance(self.max_memory, Real | None):
            raise TypeError(f"max_memory is a number of bytes, like 2**30, not {self.max_memory!r}")
        if self.max_memory is not None:
            check_non_negative("max_memory", self.max_memory)
        if self.scratch is not None and not Path(self.scratch).is_dir():
            raise NotADirectoryError(f"there is no scratch folder {self.scratch}; create it first")


class SlabJob:
    """Building it reads this rank's slab once. It, `solve` and `write` are collective calls."""

    def __init__(
        self, volume: Volume, sample_shape: Shape, settings: Settings, ranks: Ranks
    ) -> None:
        self._volume, self._settings, self._ranks = volume, settings, ranks
        self._sample_shape = sample_shape
        with ranks.together():
            self._options = Options(
                tol=settings.tol, max_iter=settings.max_iter, backend=settings.backend
            )
            self._device = resolve_device(settings.device, torch.device("cpu"))
            problem = self._whole_problem(self._precision(None, None))
        self._identity = self._describe(problem.task)
        agree(ranks, {**self._identity, "max_iter": settings.max_iter})
        cap = settings.max_memory
        self._budget = None if cap is None else int(-ranks.max([-data_budget(cap)])[0])
        with ranks.together():
            self._partition(problem, volume.mask is not None)  # Refuse before the long read.

        self._volume = volume = with_mask_scale(volume, ranks, self._budget)
        self._statistics = statistics = collect_statistics(volume, ranks, self._budget)
        self._identity["input"] = statistics.digest
        with ranks.together():
            if not volume.nan_is_missing and (statistics.holes == 1).any():
                raise ValueError(
                    "the mask trusts no pixel of an image; it is true for those to keep"
                )
            problem = self._whole_problem(self._precision(problem.task, statistics))
            cut = self._partition(problem, statistics.masked)
            held = range(cut.extent.low, cut.extent.high)
            on_disk = cut.visit is not None
            store = (
                DiskStore(problem, volume, held, settings.scratch)
                if on_disk
                else Store(problem, volume, held)
            )
        self._slab = Slab(problem, volume, statistics, cut, store, ranks)

    def solve(self) -> Result:
        settings, checkpoint = self._settings, None
        if settings.checkpoint is not None:
            checkpoint = CheckpointFile(Path(settings.checkpoint), self._identity, self)
        kind = SlabDenoising if self._slab.problem.task.is_plain else SlabTGV
        structure = kind(self._slab, Slabs)
        result = run(structure, self._options, self._ranks, checkpoint, settings.progress)
        if result.status == Status.DIVERGED:  # The picture would be NaN.
            raise ValueError(result.message)
        x, y = self._slab.finish()
        return replace(result, x=x, y=y)

    def chunks(self) -> list[tuple[int, int]]:
        """Cut this rank's slab into runs of slices that are small enough to copy."""
        return self._slab.partition.chunks(self._slab.partition.own)

    def value_span(self) -> float:
        """Return the whole image's greatest value less its least."""
        return float(self._statistics.highest.max() - self._statistics.lowest.min())

    def write(
        self,
        out: np.ndarray,
        keep_nan: bool,
        as_stored: Callable[..., np.ndarray] | None = None,
    ) -> None:
        """Store this rank's slices of the solution in `out`, which has the volume's axes.

        A file's `as_stored` takes solved pixels, where they stay missing, and what they were.
        """
        volume, prototype = self._volume, np.empty(0, self._volume.pixels.dtype)
        for low, high in self.chunks():
            x = self._slab.solution(low, high)
            pixels = from_working(x, prototype, Layout(tuple(x.shape), None, volume.spatial_dims))
            missing = None
            if volume.nan_is_missing and self._statistics.masked:
                values = volume.read(low, high, np.result_type(prototype.dtype, np.float32))[0]
                missing = np.isnan(values).reshape(pixels.shape)
                missing &= keep_nan or self._slab.blank_samples(pixels.ndim)
            if as_stored is not None:
                pixels = as_stored(pixels, missing, fetch(volume.between(volume.pixels, low, high)))
            transfer(volume.between(out, low, high), pixels)

    # The next three methods make it the `Share` of its checkpoint.

    def whole_shapes(self) -> list[Shape]:
        return [self._slab.problem.primal_shape, self._slab.problem.dual_shape]

    def save(self, point: Point, x: np.ndarray, y: np.ndarray) -> None:
        for low, high in self.chunks():
            for whole, part in zip((x, y), self._slab.store.read(low, high), strict=True):
                transfer(self._volume.between(whole, low, high), to_host(part))

    def load(self, x: np.ndarray, y: np.ndarray) -> Point:
        store = self._slab.store
        for low, high in self._slab.partition.chunks(store.held):
            parts = (fetch(self._volume.between(whole, low, high)) for whole in (x, y))
            store.write(low, Point(*map(torch.from_numpy, parts)))
        return store.point

    def _whole_problem(self, dtype: torch.dtype) -> ImageProblem:
        settings, volume = self._settings, self._volume
        # One pixel gets the defaults and the checks of any image.
        black = np.zeros((1, 1), volume.pixels.dtype.name)
        pixel = read_denoising(black, settings.weight, lam=settings.lam, **settings.model)
        parts = [type(part) for _, part in pixel.task.regularizer.summands()]
        if not (pixel.task.is_plain or parts == [TGV]):
            raise ValueError(
                "an image in slabs takes one of TV, AnisotropicTV, HuberTV and TGV, whose proofs "
                f"need only neighbouring pixels; for {pixel.task.regularizer!r}, use `denoise` on "
                "tiles"
            )
        shape, dims = volume.pixels.shape[len(volume.batch_shape) :], volume.spatial_dims
        gradient = Gradient(shape, settings.spacing, spatial_dims=dims)
        task = checked(pixel.task, dtype, self._device)
        return ImageProblem(
            replace(
                task,
                grid=Grid(gradient, volume.batch_shape, len(shape) - dims),
                sample_shape=self._sample_shape,
                data=task.data.reshape(()).expand(volume.pixels.shape),
            )
        )

    def _precision(self, task: Task | None, statistics: Statistics | None) -> torch.dtype:
        """Choose as `denoise` does; before the pixels are read, from their type and `tol`."""
        single = np.result_type(self._volume.pixels.dtype, np.float32) == np.float32
        single &= not 0 < self._settings.tol < FLOAT32_TOL
        if task and statistics:
            check_counts(task, float(statistics.lowest.min()))
            size = check_range(float(statistics.lowest.min()), float(statistics.highest.max()))
            single &= not needs_float64(task, statistics.contrast, size)
        return self._settings.dtype or (torch.float32 if single else widest_dtype(self._device))

    def _partition(self, problem: ImageProblem, masked: bool) -> Partition:
        volume, ranks = self._volume, self._ranks
        slice_bytes = volume.pixels.size // volume.slices * problem.dtype.itemsize
        for_proof = 0 if problem.task.is_plain else workspace_bytes(problem)
        footprint = Footprint(slice_bytes, planes_of(problem), masked, for_proof)
        cut = partial(partition, volume.slices, ranks.index, ranks.count, footprint)
        # A cap that leaves the data too little beside the program goes to the data alone.
        slab = cut(self._budget) or cut(self._settings.max_memory)
        if slab is None:
            raise ValueError(
                "max_memory (--max-memory) is too small for even a few slices; raise it to "
                f"{readable_size(footprint.resident(3, 1) + 2**17)} or more"
            )
        if self._budget is None and problem.device.type == "cpu":
            neighbours = min(int(os.environ.get("LOCAL_WORLD_SIZE", 1)), ranks.count)
            check_memory(neighbours * footprint.state(math.ceil(volume.slices / ranks.count)))
        return slab

    def _describe(self, task: Task) -> dict[str, Any]:
        # What the first checkpoints could not hold is left out where it has their value.
        further = {
            "regularizer": None if repr(task.regularizer) == "TV()" else repr(task.regularizer),
            "fidelity_delta": getattr(task.fidelity, "delta", None),
            "bounds": task.bounds and [str(task.bounds.lower), str(task.bounds.upper)],
        }
        return {name: value for name, value in further.items() if value} | {
            "shape": self._volume.pixels.shape,
            "fidelity": self._settings.model["fidelity"],
            "lam": task.lam,
            "weight": task.weight,
            "joint_channels": self._settings.joint_channels,
            "spatial_dims": self._volume.spatial_dims,
            "spacing": task.grid.spacing,
            "tol": self._settings.tol,
            "dtype": self._settings.dtype and str(self._settings.dtype).removeprefix("torch."),
        }
