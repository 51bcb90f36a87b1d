"""Deciding, before any work, which files are read and where each result goes."""

import argparse
import contextlib
import os
import sys
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from torchpdhg.cli._arguments import check_plot_format
from torchpdhg.cli._console import UsageError, note
from torchpdhg.io._formats import (
    SUFFIXES,
    Format,
    format_named,
    format_of_content,
    format_of_suffix,
)
from torchpdhg.io._image_files import identify

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the samples inside the package, and a checkout beside it.
_SAMPLE_FOLDERS = (_PACKAGE / "images", _PACKAGE.parent / "images")
_SHARED_SUFFIXES = (".map", ".rec", ".st", ".ali")  # by MRC and by files of other kinds


@dataclass(frozen=True)
class Job:
    """One input and its output. Without a `format`, the output has that of the input's content."""

    source: Path
    output: Path
    format: Format | None = None


def plan(args: argparse.Namespace) -> list[Job]:
    """List the jobs, or raise UsageError if they would harm an input or each other."""
    if args.output is not None:
        jobs = [_job_for_output(args)]
    else:
        jobs = [job for name in args.inputs for job in _jobs_for_input(name, args)]
    _check_outputs(jobs)
    _check_side_files(jobs, args)
    return jobs


def _job_for_output(args: argparse.Namespace) -> Job:
    source, output = _locate(args.inputs[0], args), Path(args.output)
    if len(args.inputs) > 1 or source.is_dir():
        raise UsageError("-o names one file; for several inputs or a folder, use --output-dir")
    if output.is_dir() or args.output.endswith(("/", os.sep)):
        raise UsageError(f"-o names a file, and {output} is a folder; use --output-dir")
    chosen = format_of_suffix(output)
    if chosen is None and output.suffix.lower() != source.suffix.lower():
        raise UsageError(f"cannot tell which format {output} should be; end it in {SUFFIXES}")
    if chosen is None:
        chosen = _substitute(source, args)
        if chosen is not None:
            raise UsageError(f"the output cannot have the format of {source}; end it in {SUFFIXES}")
    elif chosen.substitute:
        raise UsageError(chosen.never_written)
    return Job(source, output, chosen)


def _jobs_for_input(name: str, args: argparse.Namespace) -> list[Job]:
    source, destination = _locate(name, args), args.output_dir
    if not source.is_dir():
        if destination is None:
            job = _job(source, Path(source.name), args)
            return [replace(job, output=Path(_tagged(job.output, args.tag)))]
        return [_job(source, destination / source.name, args)]
    if destination is None:
        raise UsageError(f"{source} is a folder; say where its results go with --output-dir")
    files = sorted(_files_in(source, args.recursive, destination))
    images = [path for path in files if _is_image(path)]
    if not images:
        hint = "" if args.recursive else "; --recursive also looks in its sub-folders"
        raise UsageError(f"there is no image in {source}{hint}")
    if others := sorted(set(files) - set(images)):
        named = ", ".join(path.name for path in others[:3]) + (", ..." if others[3:] else "")
        note(f"passing over {len(others)} in {source} of no known image format: {named}", args)
    return [_job(path, destination / path.relative_to(source), args) for path in images]


def _job(source: Path, output: Path, args: argparse.Namespace) -> Job:
    """Keep the source's format if it can be written, and else change the suffix too."""
    if (substitute := _substitute(source, args)) is None:
        return Job(source, output)
    named = format_of_suffix(output)  # A DICOM file's name often has dots, but no suffix.
    stem = output.name.removesuffix(named.suffix_of(output) if named else "")
    return Job(source, output.with_name(stem + substitute.suffixes[0]), substitute)


def _substitute(source: Path, args: argparse.Namespace) -> Format | None:
    own = _format_of(source)
    if own is None:
        return None
    if args.float and own.dtypes is not None and "float32" not in own.dtypes:
        return format_named("TIFF")
    return format_named(own.substitute) if own.substitute else None


def _locate(name: str, args: argparse.Namespace) -> Path:
    path = Path(name)
    if not name:
        raise UsageError("the name of an input is empty")
    if name == path.name and not os.path.lexists(path):
        for folder in _SAMPLE_FOLDERS:
            if (folder / name).is_file():
                note(f"{name} is not in the current folder; using the sample {folder / name}", args)
                return folder / name
    return path


def _tagged(source: Path, tag: str) -> str:
    named = format_of_suffix(source)
    suffix = named.suffix_of(source) if named else source.suffix
    stem = source.name.removesuffix(suffix)
    if stem.lower().endswith(".ome"):  # programs know OME-TIFF by the double suffix
        stem, suffix = stem[:-4], stem[-4:] + suffix
    return f"{stem}_{tag}{suffix}"


def _files_in(folder: Path, recursive: bool, destination: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            yield path
        elif recursive and not path.is_symlink() and _identity(path) != _identity(destination):
            yield from _files_in(path, recursive, destination)


def _is_image(path: Path) -> bool:
    """A damaged file that is named as an image counts, so that it is reported."""
    if not path.is_file():
        return path.is_symlink() and format_of_suffix(path) is not None
    if format_of_suffix(path) and path.suffix.lower() not in _SHARED_SUFFIXES:
        return True
    return _format_of(path, by_name=False) is not None


def _format_of(path: Path, by_name: bool = True) -> Format | None:
    """None too for a file that cannot be opened, which is reported when its turn comes."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return identify(file, path) if by_name else format_of_content(file)
    return None


def _check_outputs(jobs: list[Job]) -> None:
    sources = {_identity(job.source): job.source for job in jobs}
    claimed: dict[str, Job] = {}
    for job in jobs:
        if source := sources.get(_identity(job.output)):
            raise UsageError(
                f"the output {job.output} would overwrite the input {source}; "
                "choose another name or folder"
            )
        rival = claimed.setdefault(_canonical(job.output), job)
        if rival is not job:
            raise UsageError(
                f"{rival.source} and {job.source} would both be written to {job.output}; "
                "rename one, or run them separately into different folders"
            )


def _check_side_files(jobs: list[Job], args: argparse.Namespace) -> None:
    """Guard the files that flags name."""
    named = {flag: vars(args).get(flag) for flag in ("reference", "mask", "kernel", "plot")}
    paths = {flag: path for flag, path in named.items() if path is not None}
    outputs = {_identity(job.output) for job in jobs}
    for flag, path in paths.items():
        if _identity(path) in outputs:
            raise UsageError(f"an output would overwrite --{flag} {path}; choose another name")
    if (plot := paths.pop("plot", None)) is None:
        return
    if len(jobs) > 1:
        raise UsageError("--plot draws one image; give a single input")
    check_plot_format(plot)
    if _identity(plot) in map(_identity, [jobs[0].source, *paths.values()]):
        raise UsageError(f"--plot {plot} would overwrite an input; choose another name")


def _identity(path: Path) -> tuple[int, int] | str:
    """Equal for two paths to the same file, through links of either kind."""
    try:
        status = path.stat()
    except OSError:
        return _canonical(path)
    return (status.st_dev, status.st_ino) if status.st_ino else _canonical(path)


def _canonical(path: Path) -> str:
    name = os.path.realpath(path)
    if sys.platform in ("darwin", "win32"):  # their disks ignore letter case
        return unicodedata.normalize("NFC", name).casefold()
    return name
