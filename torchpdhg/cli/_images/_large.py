"""The flags for images that are too large for one process, and when they apply."""

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from torchpdhg.cli._arguments import add_checkpoint, byte_count, check_checkpoint
from torchpdhg.cli._console import UsageError
from torchpdhg.cli._torchrun import launched

if TYPE_CHECKING:
    from torchpdhg.cli._images._plan import Job


def add_large_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("large images (also under torchrun)")
    group.add_argument(
        "--max-memory",
        type=byte_count,
        metavar="SIZE",
        help="the memory that each process may use, like 512M or 4G; the rest stays on disk",
    )
    group.add_argument(
        "--scratch", type=Path, metavar="DIR", help="where it stays (default: beside the output)"
    )
    add_checkpoint(group)


def wants_slabs(args: argparse.Namespace, jobs: list["Job"]) -> bool:
    """Say whether all processes work on each file together, slab by slab."""
    if "max_memory" not in args:
        return False
    if args.scratch is not None and args.max_memory is None:
        raise UsageError("--scratch belongs to --max-memory")
    obstacle = needs_whole_image(args)
    if args.max_memory is None and args.checkpoint is None:
        return launched() and len(jobs) == 1 and not obstacle and _is_mappable(jobs[0])
    if obstacle:
        raise UsageError(f"--max-memory and --checkpoint cannot be combined with {obstacle}")
    if args.checkpoint is not None:
        if len(jobs) > 1:
            raise UsageError("--checkpoint is for one input; for many, use --skip-existing")
        check_checkpoint(args.checkpoint, jobs[0].source, jobs[0].output)
    return True


def needs_whole_image(args: argparse.Namespace) -> str | None:
    """Name a flag that needs the whole image at once."""
    flags = {
        "--photo": vars(args).get("photo"),
        "--weight auto": args.weight == "auto",
        "--color opponent": args.color == "opponent",
        **{f"--{name}": getattr(args, name) for name in ("impulse", "float", "plot", "reference")},
    }
    return next((flag for flag, given in flags.items() if given), None)


def _is_mappable(job: "Job") -> bool:
    from torchpdhg.io._mapped_images import MAPPABLE, map_image

    with contextlib.suppress(OSError):  # The rank that gets the file reports it.
        return (not job.format or job.format.name in MAPPABLE) and map_image(job.source) is not None
    return False
