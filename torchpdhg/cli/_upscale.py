"""Enlarge image files by minimising fidelity(downsample(x)) + weight * TV(x)."""

import argparse
from typing import TYPE_CHECKING, Any

from torchpdhg.cli._arguments import count
from torchpdhg.cli._images import add_image_arguments, add_model_arguments, model_of, run_on_images
from torchpdhg.cli._images._model import weight_of

if TYPE_CHECKING:
    from torchpdhg.cli._images._planes import Operation, Planes

SUMMARY = "enlarge image files, keeping their edges sharp"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("zoom")
    group.add_argument(
        "--factor", type=count, default=2, metavar="N", help="of height and width (default: 2)"
    )
    group.add_argument(
        "--filter",
        choices=["bicubic", "area"],
        default="bicubic",
        help="how the image was made small: by resizing, or by binning (default: bicubic)",
    )
    add_model_arguments(parser, fidelity="l2", weight="auto", weight_default="auto")
    add_image_arguments(parser, tag="upscaled", restores=True)


def run(args: argparse.Namespace) -> int:
    return run_on_images(args, _prepare)


def _prepare(args: argparse.Namespace, options: dict[str, Any]) -> "Operation":
    from torchpdhg.cli._images._restoring import ignoring_transparent, restore_unclipped
    from torchpdhg.operators import Downsample

    def upscale(planes: "Planes") -> Any:
        shrink = Downsample(
            [args.factor * n for n in planes.size[-2:]], args.factor, filter=args.filter
        )
        model = model_of(args, planes) | options
        if planes.spacing:  # The slices are now further apart, counted in pixels.
            model["spacing"] = (args.factor * planes.spacing[0], *planes.spacing[1:])
        weight = weight_of(args, planes)
        return restore_unclipped(planes.pixels, planes.guessed, shrink, weight, **model)

    return ignoring_transparent(upscale)
