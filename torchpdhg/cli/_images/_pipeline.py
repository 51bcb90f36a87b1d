"""Solving one file while the next is read and the last is written."""

import argparse
import contextlib
import functools
import logging
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchpdhg.cli._console import UsageError
from torchpdhg.cli._images._footprint import refuse_if_too_large
from torchpdhg.cli._images._large import wants_slabs
from torchpdhg.cli._images._model import check_model
from torchpdhg.cli._images._plan import Job, plan
from torchpdhg.cli._images._planes import (
    Operation,
    Planes,
    arrange,
    count_unchanged,
    from_planes,
    to_planes,
    white_of,
)
from torchpdhg.cli._images._quality import quality
from torchpdhg.cli._images._report import Outcome, Report
from torchpdhg.cli._images._side_files import read_side_file
from torchpdhg.cli._images._stored import as_output, as_stored, count_clipped, left_missing, unit_of
from torchpdhg.cli._images._units import takes_default_weight, weight_warnings
from torchpdhg.cli._startup import importing
from torchpdhg.cli._torchrun import own_device, share_out
from torchpdhg.io._atomic import check_writable, make_writable_folder
from torchpdhg.io._decoded import Decoded, join_parts
from torchpdhg.io._fitting import check_fits
from torchpdhg.io._formats import Format, format_named
from torchpdhg.io._image_files import read_decoded, write_as

Prepare = Callable[[argparse.Namespace, dict[str, Any]], Operation]
T = TypeVar("T")

_SECONDS_TO_FINISH_A_WRITE = 0.5  # after Ctrl-C: enough for a small file, and not a felt delay
_LARGE_FILE = 2**20  # bytes; a smaller one is decoded in a few hundredths of a second


class _Part(NamedTuple):
    """One image of a file, as the output will store it and as a solver takes it."""

    output: Decoded
    planes: Planes
    unit: int  # the output's value for what a solver calls one


@dataclass(frozen=True)
class _Loaded:
    parts: list[_Part]
    format: Format
    warnings: list[str]


def run(args: argparse.Namespace, prepare: Prepare) -> int:
    if args.spacing and args.spatial_dims != 3:
        raise UsageError("--spacing describes a volume; add --spatial-dims 3")
    check_model(args)
    planned = plan(args)
    with _codecs_silenced():
        if wants_slabs(args, planned):
            with importing():
                from torchpdhg.cli._images import _slabs

            return _slabs.run(planned, args)
        return share_out(planned, functools.partial(_run_jobs, args=args, prepare=prepare), args)


def _run_jobs(planned: list[Job], args: argparse.Namespace, prepare: Prepare) -> int:
    reference = None
    if args.reference is not None:
        truth = to_planes(read_side_file(args.reference, "--reference", args), args)
        reference = _masked(truth.original, truth.missing)
    jobs = [job for job in planned if not (args.skip_existing and job.output.is_file())]
    if args.output_dir is not None:
        for folder in {job.output.parent for job in jobs if job.source.exists()}:
            make_writable_folder(folder)
    report = Report(args, len(jobs), skipped=len(planned) - len(jobs))

    # Put off until a small file has been read, to report a bad one without waiting for torch.
    @functools.cache
    def get_operation() -> Operation:
        options = {"tol": args.tol, "progress": report.wants_solver_progress}
        if args.max_iter is not None:
            options["max_iter"] = args.max_iter
        with importing():
            return prepare(args, {"device": own_device(args.device), **options})

    with contextlib.closing(report):
        _process(jobs, args, get_operation, report, reference)
    return report.conclude()


def _process(
    jobs: list[Job],
    args: argparse.Namespace,
    get_operation: Callable[[], Operation],
    report: Report,
    reference: np.ndarray | None,
) -> None:
    writes: list[tuple[Job, Outcome, Future[None]]] = []  # the one under way, if any

    def finish_write() -> None:
        for job, outcome, write in writes:
            if (error := write.exception()) is None:
                report.written(job, outcome)
            else:
                report.failed(job, error)
        writes.clear()

    try:
        for job, loading in _read_ahead(jobs, args, meanwhile=get_operation):
            if loading.exception() is None:
                get_operation()  # a fault here is not this file's, and ends the run
            report.loaded()
            try:
                loaded = loading.result()
                solved, outcome = _solve(loaded, get_operation(), args, reference)
                outcome.warnings += check_fits(solved, loaded.format, job.output)
            except Exception as error:
                finish_write()
                report.failed(job, error)
                continue
            finish_write()
            write = _in_background(write_as, job.output, solved, loaded.format)
            writes.append((job, outcome, write))
            del loaded, solved
        finish_write()
    finally:
        wait([write for *_, write in writes], _SECONDS_TO_FINISH_A_WRITE)


def _read_ahead(
    jobs: list[Job], args: argparse.Namespace, meanwhile: Callable[[], object]
) -> Iterator[tuple[Job, Future[_Loaded]]]:
    """Yield each job once it is loaded, with the next one under way and no more than that.

    `meanwhile` is called while the first is decoded, if that takes long.
    """
    decoding: Future[Any] = Future()
    upcoming = [_in_background(_load, job, args, decoding) for job in jobs[:1]]
    if jobs:
        wait([decoding, upcoming[0]], return_when=FIRST_COMPLETED)
        if decoding.done():
            meanwhile()
    for index, job in enumerate(jobs):
        wait(upcoming)
        current = upcoming.pop()
        upcoming = [_in_background(_load, job, args) for job in jobs[index + 1 : index + 2]]
        yield job, current


def _in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Start a call on a daemon thread, which Ctrl-C can abandon, unlike an executor's.

    The arguments must hold no memory that torch owns: an abandoned thread that frees a tensor while
    Python shuts down aborts the process.
    """
    future: Future[T] = Future()

    def call() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future


def _load(job: Job, args: argparse.Namespace, decoding: Future[None] | None = None) -> _Loaded:
    """Read a file, and find every reason why its result could not be written.

    `decoding` is set once a large file has passed the checks that need none of its pixels.
    """
    size = job.source.stat().st_size  # a missing input is the first thing to tell
    check_writable(job.output)
    if args.plot is not None:
        check_writable(args.plot)
    refuse_if_too_large(job.source, args)
    if decoding is not None and size >= _LARGE_FILE:
        decoding.set_result(None)
    picture = read_decoded(job.source, args.max_pixels)
    refuse_if_too_large(picture, args)
    target = job.format or format_named(picture.format)
    output = as_output(picture, target, args)
    check_fits(output, target, job.output)
    parts, notes = [], []
    for source, stored in zip(picture.parts, output.parts, strict=True):
        planes = to_planes(source, args)
        if stored.dtype != source.dtype and not args.restores:
            planes = replace(
                planes, pixels=planes.pixels / stored.dtype.type(white_of(source.dtype))
            )
        parts.append(_Part(stored, planes, unit_of(source, stored)))
        if takes_default_weight(source.dtype, args):
            notes += weight_warnings(planes.span, source.dtype)
    if format_named(picture.format).substitute and args.output is None:
        notes.append(f"{picture.format} is never written, so the result is {target.name}")
    if target.name == "JPEG" != picture.format:
        notes.append("JPEG only approximates the result; .png or .tif would hold it exactly")
    return _Loaded(parts, target, notes)


def _solve(
    loaded: _Loaded, operation: Operation, args: argparse.Namespace, reference: np.ndarray | None
) -> tuple[Decoded, Outcome]:
    if reference is not None:
        _check_reference(reference, loaded, args)
    outcome = Outcome(warnings=list(loaded.warnings))
    parts: list[Decoded] = []
    for part in loaded.parts:
        planes, start = part.planes, time.perf_counter()
        solved, result = operation(planes)
        outcome.add(result, time.perf_counter() - start, args.tol)
        history = result.history
        del result  # it holds several float copies of the image
        missing = left_missing(planes, solved.shape[-3:-1], args)
        solved = _store(part, solved, missing, outcome, args)
        plots = args.plot is not None and not parts
        if reference is not None or plots:
            before = _masked(planes.original, planes.missing)
            after = _masked(solved / part.unit if args.float else solved, missing)
            if reference is not None:
                outcome.quality = quality(reference, before, after)
            if plots:
                from torchpdhg.cli._images._plot import draw  # Matplotlib is slow to import.

                draw(args.plot, before, after, history)
        outcome.spacing = outcome.spacing or planes.spacing
        parts.append(from_planes(part.output, planes, solved))
    if outcome.is_notably_clipped:
        outcome.warnings.append(
            f"{100 * outcome.share_clipped:.3g}% of the result's values lie beyond what the output "
            "can hold, and are clipped; --float keeps them"
        )
    return join_parts(parts), outcome


def _store(
    part: _Part,
    solved: np.ndarray,
    missing: np.ndarray | None,
    outcome: Outcome,
    args: argparse.Namespace,
) -> np.ndarray:
    """Return what the output will hold, in memory that torch does not own, and measure it."""
    output, planes, unit = part
    if solved.dtype.kind == "f":
        solved = solved * unit
        clipped, matters = count_clipped(output, solved, missing)
        outcome.clipped += clipped
        outcome.is_notably_clipped |= matters
    elif not solved.flags.owndata:
        solved = solved.copy()
    solved = as_stored(output, solved, missing, planes.original)
    outcome.values += solved.size
    if solved.shape == planes.pixels.shape:
        span = planes.span if solved.dtype.kind == "f" else 0
        outcome.pixels += math.prod(solved.shape[:-1])
        outcome.unchanged += count_unchanged(arrange(output, args).pixels, solved, span)
    return solved


def _masked(pixels: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    return pixels if missing is None else np.ma.masked_array(pixels, missing)


def _check_reference(reference: np.ndarray, loaded: _Loaded, args: argparse.Namespace) -> None:
    *leading, height, width, channels = loaded.parts[0].planes.pixels.shape
    zoom = vars(args).get("factor", 1)
    shape = (*leading, zoom * height, zoom * width, channels)
    if len(loaded.parts) > 1 or reference.shape != shape:
        raise ValueError(
            f"--reference has shape {reference.shape}, but the result will be one image of "
            f"{shape}; give one of that size and with those channels"
        )


@contextlib.contextmanager
def _codecs_silenced() -> Iterator[None]:
    """The codecs remark on quirks that they cope with; what matters comes as an error of ours."""
    libraries = ("tifffile", "imagecodecs", "netpbmfile", "nibabel.global", "pydicom")
    loggers = [logging.getLogger(name) for name in libraries]
    modules = r"(PIL|astropy|mrcfile|nibabel|pydicom|torchpdhg\.io\._codecs)\."
    with warnings.catch_warnings(), contextlib.ExitStack() as undo:
        warnings.filterwarnings("ignore", module=modules)
        for logger in loggers:
            undo.callback(setattr, logger, "disabled", logger.disabled)
            logger.disabled = True
        yield
