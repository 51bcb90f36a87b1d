"""Remove noise from image files by minimising fidelity(x) + weight * TV(x), to a proven gap."""

import argparse
from typing import TYPE_CHECKING, Any

from torchpdhg.cli._arguments import non_negative, positive
from torchpdhg.cli._images import add_image_arguments, run_on_images

if TYPE_CHECKING:
    from torchpdhg.cli._images._planes import Operation, Planes

SUMMARY = "remove noise from image files"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("model")
    model.add_argument(
        "--fidelity",
        choices=["l1", "l2"],
        default="l1",
        help="l1 for impulse noise and outliers, l2 for Gaussian noise (default: l1)",
    )
    strength = model.add_mutually_exclusive_group()
    strength.add_argument(
        "--weight",
        type=non_negative,
        help="larger is smoother, and 0 changes nothing (default for l2: 0.1)",
    )
    strength.add_argument(
        "--lam",
        type=positive,
        help="minimise LAM * fidelity(x) + TV(x) instead (default for l1: 1.9)",
    )
    add_image_arguments(parser, tag="denoised")


def run(args: argparse.Namespace) -> int:
    return run_on_images(args, _prepare)


def _prepare(args: argparse.Namespace, options: dict[str, Any]) -> "Operation":
    from torchpdhg.imaging import denoise_with_result

    def denoise(planes: "Planes") -> Any:
        return denoise_with_result(
            planes.pixels,
            args.weight,
            lam=args.lam,
            fidelity=args.fidelity,
            mask=planes.mask,
            channel_axis=-1,
            joint_channels=args.joint_channels,
            spatial_dims=planes.spatial_dims,
            spacing=planes.spacing,
            **options,
        )

    return denoise
