"""Compile the kernels of ordinary calls now, and keep them for later runs on this kind of CPU."""

import argparse
import warnings

from torchpdhg._errors import ConvergenceWarning
from torchpdhg._numba.cache import cache_folder, candidate_folders, take_store_error
from torchpdhg._numba.timing import Stopwatch
from torchpdhg.cli._arguments import add_report_arguments
from torchpdhg.cli._console import DONE, note, show, show_json
from torchpdhg.cli._startup import importing

SUMMARY = "compile the kernels ahead of their first use"

# The calls themselves need torch, which `--help` must not wait for.
GROUPS = {
    "denoise": "TV with l1 or l2, in grey and joint colour",
    "masks": "the same with a mask, a weight map or impulses, and inpainting",
    "models": "every other fidelity and regularizer, and bounds",
    "volumes": "denoising and deblurring in three dimensions",
    "signals": "denoising in one dimension",
    "restore": "deblurring and upscaling",
    "tomography": "reconstructions with Radon and FanBeam",
    "backward": "the gradients of denoise and restore",
    "regression": "the linear models, on dense and sparse data",
    "programs": "linear and quadratic programs",
}
_PRECISIONS = ("float32", "float64")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    listed = "; ".join(f"{name}: {meaning}" for name, meaning in GROUPS.items())
    parser.add_argument(
        "groups",
        nargs="*",
        type=_group,
        metavar="GROUP",
        help=f"what to compile (default: all). {listed}",
    )
    parser.add_argument(
        "--precision",
        choices=[*_PRECISIONS, "both"],
        default="both",
        help="of the data; 8-bit and 16-bit images count as float32 (default: both)",
    )
    add_report_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if (folder := cache_folder()) is None:
        raise OSError(
            f"compiled kernels cannot be written to {' or '.join(map(str, candidate_folders()))}; "
            "set NUMBA_CACHE_DIR to a folder that can be written"
        )
    if folder != (preferred := candidate_folders()[0]):
        note(f"{preferred} cannot be written, so the kernels go to {folder}", args)
    with importing():
        from torchpdhg.cli._warmup_calls import CALLS

    precisions = _PRECISIONS if args.precision == "both" else (args.precision,)
    for group in dict.fromkeys(args.groups or GROUPS):
        stopwatch = Stopwatch()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            for precision in precisions:
                CALLS[group](precision)
        if (error := take_store_error()) is not None:
            raise OSError(
                f"a compiled kernel could not be written to {folder}: {error.strerror}; make room "
                "there, or set NUMBA_CACHE_DIR to another folder"
            )
        timing = stopwatch.read()
        if args.json:
            show_json(
                dict(group=group, precisions=precisions, cache=str(folder), **timing._asdict())
            )
        elif not args.quiet:
            seconds = timing.compile_seconds
            show(
                f"{group}: " + (f"compiled in {seconds:.1f} s" if seconds else "nothing to compile")
            )
    if not (args.json or args.quiet):
        show(f"the kernels are in {folder}")
    return DONE


def _group(text: str) -> str:
    if text not in GROUPS:
        raise argparse.ArgumentTypeError(f"{text!r} is no group; choose from {', '.join(GROUPS)}")
    return text
