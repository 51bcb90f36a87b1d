"""Denoising files slab by slab: over ranks, from disk, or with a checkpoint."""

import argparse
import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchpdhg._core.structure import DEFAULT_MAX_ITER
from torchpdhg._mapped import fetch, flush, transfer
from torchpdhg._ranks import Ranks
from torchpdhg.cli._console import DONE
from torchpdhg.cli._images._model import objective_of
from torchpdhg.cli._images._plan import Job
from torchpdhg.cli._images._planes import Planes, arrange, count_unchanged
from torchpdhg.cli._images._report import Outcome, Report
from torchpdhg.cli._images._stored import as_output, as_stored
from torchpdhg.cli._images._units import takes_default_weight, weight_warnings
from torchpdhg.cli._torchrun import joined, own_device, worst_status
from torchpdhg.distributed._marked import MarkedVolume
from torchpdhg.distributed._slab_job import Settings, SlabJob
from torchpdhg.distributed._staging import staged
from torchpdhg.io._atomic import check_writable, make_writable_folder
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._fitting import check_fits
from torchpdhg.io._formats import Format, format_named
from torchpdhg.io._image_files import read_decoded, write_as
from torchpdhg.io._mapped_images import MAPPABLE, create_like, map_image, map_like


def run(planned: list[Job], args: argparse.Namespace) -> int:
    """All ranks work on each file together, and the first reports."""
    device = own_device(args.device)
    with joined(device, args.rank_timeout) as ranks:
        done = ranks.max([int(args.skip_existing and job.output.is_file()) for job in planned])
        jobs = [job for job, skip in zip(planned, done, strict=True) if not skip]
        report = Report(args, len(jobs), skipped=len(planned) - len(jobs))
        with contextlib.closing(report):
            report.loaded()
            for job in jobs:
                try:
                    outcome = _denoise(job, args, device, report, ranks)
                except (OSError, TypeError, ValueError) as error:  # Every rank has one.
                    if ranks.index == 0:
                        report.failed(job, error)
                else:
                    if ranks.index == 0:
                        report.written(job, outcome)
        return worst_status(report.conclude() if ranks.index == 0 else DONE, ranks)


def _denoise(
    job: Job, args: argparse.Namespace, device: str, report: Report, ranks: Ranks
) -> Outcome:
    with ranks.together():
        picture, target, mapped = _open(job, args, ranks)
        picture = as_output(picture, target, args)
        notes, planes = check_fits(picture, target, job.output), arrange(picture, args)
        settings = Settings(
            weight=args.weight,
            lam=args.lam,
            model=objective_of(args),
            joint_channels=args.joint_channels,
            spacing=planes.spacing,
            tol=args.tol,
            max_iter=args.max_iter or DEFAULT_MAX_ITER,
            device=device,
            progress=report.wants_solver_progress,
            max_memory=args.max_memory,
            scratch=args.scratch or job.output.resolve().parent,
            checkpoint=args.checkpoint,
        )
        pixels = _channels_first(planes)
        leading = pixels.shape[: -planes.spatial_dims]
        batch_shape = leading[:-1] if args.joint_channels else leading
        volume = MarkedVolume(
            pixels, batch_shape, planes.spatial_dims, nan_is_missing=True, nodata=picture.nodata
        )

    outcome = Outcome(spacing=planes.spacing, warnings=notes)
    started = time.perf_counter()
    slabs = SlabJob(volume, leading[:-1], settings, ranks)
    result = slabs.solve()
    outcome.add(result, time.perf_counter() - started, args.tol)

    unchanged, span = 0, slabs.value_span()
    if takes_default_weight(picture.dtype, args):
        outcome.warnings += weight_warnings(span, picture.dtype)
    with (_mapped_output if mapped else _whole_output)(job, picture, target, ranks) as output:
        solved = arrange(output, args)
        slabs.write(_channels_first(solved), not args.fill_nan, partial(as_stored, picture))
        for low, high in slabs.chunks():
            part: Any = (..., slice(low, high), *[slice(None)] * planes.spatial_dims)
            transfer(solved.alpha[part], planes.alpha[part])
            stored = fetch(solved.pixels[part])
            unchanged += count_unchanged(fetch(planes.pixels[part]), stored, span)
    outcome.pixels = math.prod(planes.pixels.shape[:-1])
    outcome.unchanged = int(ranks.sum([unchanged])[0])
    return outcome


def _open(job: Job, args: argparse.Namespace, ranks: Ranks) -> tuple[Decoded, Format, bool]:
    """Return the input, the output's format, and whether both files can be mapped."""
    picture = map_image(job.source)
    if args.output_dir is not None:
        make_writable_folder(job.output.parent)
    check_writable(job.output)
    if picture is None:
        obstacle = (
            "it cannot be read in parts; save it as a .npy of numbers, or as one stack of "
            "uncompressed TIFF without tiles, rotation, a palette or min-is-white"
        )
    elif (target := job.format or format_named(picture.format)).name in MAPPABLE:
        return picture, target, True
    else:
        obstacle = f"{target.name} cannot be written in parts; end the output in .npy or .tif"
    if args.max_memory is not None or ranks.count > 1:
        raise ValueError(obstacle)
    picture = read_decoded(job.source, args.max_pixels)
    if len(picture.parts) > 1:
        raise ValueError("a checkpoint holds one image, and this file has several; split it")
    return picture, job.format or format_named(picture.format), False


def _channels_first(planes: Planes) -> np.ndarray:
    return np.moveaxis(planes.pixels, -1, -planes.spatial_dims - 1)


@contextlib.contextmanager
def _mapped_output(job: Job, picture: Decoded, target: Format, ranks: Ranks) -> Iterator[Decoded]:
    create = partial(create_like, picture=picture, target=target, path=job.output)
    with staged(job.output, ranks, create) as path:
        output = map_like(path, picture, target, job.output)
        yield output
        flush(output.pixels)


@contextlib.contextmanager
def _whole_output(job: Job, picture: Decoded, target: Format, ranks: Ranks) -> Iterator[Decoded]:
    output = replace(picture, pixels=np.empty_like(picture.pixels))
    yield output
    write_as(job.output, output, target)
