"""Remove noise from image files by minimising fidelity(x) + weight * TV(x), to a proven gap."""

import argparse
from typing import TYPE_CHECKING, Any

from torchpdhg.cli._arguments import positive
from torchpdhg.cli._console import UsageError
from torchpdhg.cli._images import add_image_arguments, add_model_arguments, model_of, run_on_images
from torchpdhg.cli._images._large import add_large_arguments

if TYPE_CHECKING:
    from torchpdhg.cli._images._planes import Operation, Planes

SUMMARY = "remove noise from image files"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    strength = add_model_arguments(
        parser, fidelity="l1", weight=None, weight_default="0.1 for l2, 0.2 for poisson"
    )
    strength.add_argument(
        "--lam",
        type=positive,
        help="minimise LAM * fidelity(x) + TV(x) instead (default for l1 and huber: 1.9)",
    )
    parser.add_argument_group("impulses").add_argument(
        "--impulse",
        action="store_true",
        help="find salt and pepper and hot pixels, and fill them in; the other pixels stay as "
        "they are, unless --weight or --lam is given",
    )
    add_image_arguments(parser, tag="denoised")
    add_large_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.impulse and args.weight is None and args.lam is None and args.fidelity != "l1":
        raise UsageError(
            f"--fidelity {args.fidelity} needs a --weight; without one only impulses move"
        )
    return run_on_images(args, _prepare)


def _prepare(args: argparse.Namespace, options: dict[str, Any]) -> "Operation":
    from torchpdhg.imaging import denoise_with_result

    def denoise(planes: "Planes") -> Any:
        model = model_of(args, planes) | options
        return denoise_with_result(
            planes.pixels, args.weight, lam=args.lam, impulse=args.impulse, **model
        )

    return denoise
