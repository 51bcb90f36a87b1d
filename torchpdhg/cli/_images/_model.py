"""The flags that choose the objective, which the image sub-commands share."""

import argparse
import math
from typing import TYPE_CHECKING, Any

from torchpdhg.cli._arguments import non_negative, positive
from torchpdhg.cli._console import UsageError

if TYPE_CHECKING:
    from torchpdhg.cli._images._planes import Planes

# Each constant, and the choice that it belongs to.
_CONSTANTS = {
    "fidelity_delta": ("fidelity", "huber"),
    "regularizer_delta": ("regularizer", "huber_tv"),
    "tgv_ratio": ("regularizer", "tgv"),
}


def add_model_arguments(
    parser: argparse.ArgumentParser, *, fidelity: str, weight: str | None, weight_default: str
) -> argparse._MutuallyExclusiveGroup:
    """Add the flags, and return the group of `--weight` and its alternatives."""
    group = parser.add_argument_group("model")
    group.add_argument(
        "--fidelity",
        choices=["l1", "l2", "huber", "poisson"],
        default=fidelity,
        help="l1 for impulse noise and outliers, l2 for Gaussian noise, huber for both, poisson "
        f"for photon counts (default: {fidelity})",
    )
    group.add_argument(
        "--regularizer",
        choices=["tv", "anisotropic_tv", "huber_tv", "tgv"],
        default="tv",
        help="huber_tv and tgv keep shading smooth (default: tv)",
    )
    group.add_argument(
        "--color",
        choices=["rgb", "opponent"],
        default="rgb",
        help="opponent smooths luminance and chrominance separately (default: rgb)",
    )
    group.add_argument(
        "--bounds",
        type=_bound,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="limits of the result, or 'none'; 8-bit and 16-bit pixels stand for 0 to 1",
    )
    for flag, meaning in (
        ("--fidelity-delta", "where huber turns from quadratic to linear (default: 0.05)"),
        ("--regularizer-delta", "where huber_tv does (default: 0.01)"),
        ("--tgv-ratio", "the weight of tgv's second order over its first (default: 2)"),
    ):
        group.add_argument(flag, type=positive, metavar="X", help=meaning)
    strength = group.add_mutually_exclusive_group()
    strength.add_argument(
        "--weight",
        type=_weight,
        default=weight,
        help=f"larger is smoother; auto chooses it from the noise (default: {weight_default})",
    )
    group.add_argument(
        "--chroma-weight",
        type=non_negative,
        metavar="WEIGHT",
        help="with --color opponent, that of the chrominance (default: twice --weight)",
    )
    return strength


def check_model(args: argparse.Namespace) -> None:
    if args.bounds and None not in args.bounds and args.bounds[0] > args.bounds[1]:
        raise UsageError("--bounds takes the lower limit first")
    if args.chroma_weight is not None and not (
        args.color == "opponent" and isinstance(args.weight, float)
    ):
        raise UsageError("--chroma-weight needs --color opponent, and a number for --weight")
    if args.color == "opponent" and (args.bounds or args.joint_channels):
        flag = "--bounds" if args.bounds else "--joint-channels"
        raise UsageError(f"{flag} cannot be combined with opponent colour; use --color rgb")
    for name, (part, choice) in _CONSTANTS.items():
        if getattr(args, name) is not None and getattr(args, part) != choice:
            raise UsageError(f"--{name.replace('_', '-')} belongs to --{part} {choice}")


def objective_of(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that choose the fidelity, the regulariser and the bounds."""
    constants = {name: value for name in _CONSTANTS if (value := getattr(args, name)) is not None}
    return dict(
        fidelity=args.fidelity, regularizer=args.regularizer, bounds=args.bounds, **constants
    )


def model_of(args: argparse.Namespace, planes: "Planes") -> dict[str, Any]:
    """Return the keywords that `denoise` and `restore` share."""
    return dict(
        objective_of(args),
        mask=shared_if_alike(planes.mask),
        channel_axis=-1,
        joint_channels=args.joint_channels,
        color=args.color,
        spatial_dims=planes.spatial_dims,
        spacing=planes.spacing,
    )


def shared_if_alike(mask: Any) -> Any:
    """One mask for all channels lets opponent ones be solved apart, which is faster."""
    return mask[..., :1] if mask is not None and (mask == mask[..., :1]).all() else mask


def weight_of(args: argparse.Namespace, planes: "Planes") -> Any:
    if args.chroma_weight is None or planes.pixels.shape[-1] != 3:
        return args.weight
    import numpy as np

    return np.array([args.weight, args.chroma_weight], ndmin=planes.pixels.ndim)


def _weight(text: str) -> float | str:
    return text if text == "auto" else non_negative(text)


def _bound(text: str) -> float | None:
    try:
        value = None if text.lower() == "none" else float(text)
    except ValueError:
        value = math.nan
    if value is not None and math.isnan(value):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'none'")
    return value
