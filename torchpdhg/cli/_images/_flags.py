"""The flags of every image sub-command."""

import argparse
from pathlib import Path

from torchpdhg.cli._arguments import add_report_arguments, add_solver_arguments, count, positive
from torchpdhg.cli._torchrun import add_rank_timeout
from torchpdhg.io._limits import MAX_PIXELS


def add_image_arguments(
    parser: argparse.ArgumentParser, *, tag: str, fills_nan: bool = False, restores: bool = False
) -> None:
    """Add the shared flags.

    The default output is `<stem>_<tag><suffix>`. A command that `fills_nan` needs no flag for it.
    One that `restores` solves through an operator, and returns floats.
    """
    verb = tag.removesuffix("ed") + "ing"
    parser.set_defaults(tag=tag, verb=verb, restores=restores, fill_nan=fills_nan, fill_within=True)
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="image files, folders of them, or the name of a sample such as cameraman.png",
    )
    _add_files(parser.add_argument_group("files"), tag)
    layout = parser.add_argument_group("pixels")
    _add_layout(layout)
    if not fills_nan:
        layout.add_argument(
            "--fill-nan",
            action="store_true",
            help="fill in NaN and no-data pixels instead of keeping them",
        )
    goal = "the relative gap to prove (default: 1e-4)"
    add_rank_timeout(add_solver_arguments(parser, tol=1e-4, tol_help=goal))
    _add_comparisons(add_report_arguments(parser))


def _add_comparisons(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--reference", type=Path, metavar="FILE", help="the true image, to print PSNR and SSIM"
    )
    group.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw input, result, difference and convergence as .png, .jpg, .pdf or .svg",
    )


def _add_files(group: argparse._ArgumentGroup, tag: str) -> None:
    destination = group.add_mutually_exclusive_group()
    destination.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help=f"its suffix sets the format (default: NAME_{tag}.SUFFIX in the current folder)",
    )
    destination.add_argument(
        "--output-dir", type=Path, metavar="DIR", help="write here, keeping each name and format"
    )
    group.add_argument(
        "--float",
        action="store_true",
        help="write floats in the input's units, with nothing rounded or clipped; as TIFF by "
        "default where the input's format has none",
    )
    group.add_argument(
        "-r", "--recursive", action="store_true", help="enter sub-folders, and mirror them in DIR"
    )
    group.add_argument(
        "--skip-existing", action="store_true", help="pass over inputs whose output exists"
    )
    group.add_argument(
        "--max-pixels",
        type=count,
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse a file that claims more pixels (default: {MAX_PIXELS:,})",
    )


def _add_layout(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--joint-channels", action="store_true", help="let the channels share their edges"
    )
    group.add_argument(
        "--spatial-dims",
        type=int,
        choices=[2, 3],
        default=2,
        help="2 takes a stack slice by slice, 3 as a volume (default: 2)",
    )
    group.add_argument(
        "--spacing",
        type=positive,
        nargs=3,
        metavar=("Z", "Y", "X"),
        help="the proportions of a volume's voxel (default: the file's, or a cube)",
    )
