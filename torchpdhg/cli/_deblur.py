"""Undo a known blur by minimising fidelity(kernel * x) + weight * TV(x)."""

import argparse
import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpdhg.cli._arguments import positive
from torchpdhg.cli._console import UsageError
from torchpdhg.cli._images import add_image_arguments, add_model_arguments, model_of, run_on_images
from torchpdhg.cli._images._model import weight_of

if TYPE_CHECKING:
    from torchpdhg.cli._images._planes import Operation, Planes

SUMMARY = "undo a known blur in image files"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("blur")
    kind = group.add_mutually_exclusive_group(required=True)
    kind.add_argument(
        "--gaussian", type=positive, metavar="SIGMA", help="its standard deviation in pixels"
    )
    kind.add_argument(
        "--motion",
        type=float,
        nargs=2,
        metavar=("LENGTH", "ANGLE"),
        help="in pixels, and in degrees anticlockwise from the horizontal",
    )
    kind.add_argument(
        "--kernel",
        type=Path,
        metavar="FILE",
        help="an image of the point-spread function, which is scaled to sum to one",
    )
    group.add_argument(
        "--kernel-offset",
        type=_offset,
        metavar="LEVEL",
        help="subtract the camera's offset from --kernel: a number in its units, or auto",
    )
    group.add_argument(
        "--center-kernel",
        action="store_true",
        help="move the peak of --kernel to its middle, so that the result is not shifted",
    )
    group.add_argument(
        "--boundary",
        choices=["unknown", "reflect", "replicate", "circular", "zeros"],
        default="unknown",
        help="how the scene goes on past the edge (default: unknown, as in a photograph)",
    )
    add_model_arguments(parser, fidelity="l2", weight="auto", weight_default="auto")
    add_image_arguments(parser, tag="deblurred", restores=True)


def run(args: argparse.Namespace) -> int:
    if args.motion and not (0 < args.motion[0] < float("inf") and abs(args.motion[1]) <= 360):
        raise UsageError("--motion takes a positive length, and then an angle of up to 360 degrees")
    if args.kernel is None and (args.center_kernel or args.kernel_offset is not None):
        raise UsageError("--kernel-offset and --center-kernel belong to --kernel")
    return run_on_images(args, _prepare)


def _prepare(args: argparse.Namespace, options: dict[str, Any]) -> "Operation":
    from torchpdhg.cli._images._margins import choose_margins
    from torchpdhg.cli._images._psf import read_kernel
    from torchpdhg.cli._images._restoring import ignoring_transparent, restore_unclipped
    from torchpdhg.operators import Convolution, measured_kernel

    from_file = None if args.kernel is None else read_kernel(args)

    def blur_on(size: tuple[int, ...], kernel: Any, boundary: str) -> Convolution:
        if any(width > n for width, n in zip(kernel.shape[::-1], size[::-1], strict=False)):
            kernel = measured_kernel(kernel, size, offset=None, center=False)
        return Convolution(kernel, size, boundary)

    def deblur(planes: "Planes") -> Any:
        kernel = _made_kernel(args, planes) if from_file is None else from_file
        if kernel.ndim > planes.spatial_dims:
            raise ValueError("the kernel is a volume; give a stack, and add --spatial-dims 3")
        model, weight = model_of(args, planes) | options, weight_of(args, planes)
        if args.boundary != "unknown":
            blur = blur_on(planes.size, kernel, args.boundary)
            return restore_unclipped(planes.pixels, planes.guessed, blur, weight, **model)
        margins = choose_margins(kernel, planes.size[-kernel.ndim :], args.bounds is not None)
        pixels, model["mask"], guessed, inside = _with_margins(planes, margins.widths)
        blur = blur_on(pixels.shape[-1 - planes.spatial_dims : -1], kernel, margins.boundary)
        restored, result = restore_unclipped(pixels, guessed, blur, weight, **model)
        return restored[inside], result

    return ignoring_transparent(deblur)


def _with_margins(planes: "Planes", widths: list[tuple[int, int]]) -> tuple[Any, Any, Any, Any]:
    """Extend the image by pixels that were not observed.

    Returns the pixels, their mask, their guesses, and the index of the original among them.
    """
    import numpy as np

    margins = [(0, 0)] * (planes.pixels.ndim - len(widths) - 1) + [*widths, (0, 0)]
    observed = np.ones(planes.pixels.shape, bool) if planes.mask is None else planes.mask
    inside = tuple(slice(m, m + n) for (m, _), n in zip(margins, planes.pixels.shape, strict=True))
    guessed = None if planes.guessed is None else np.pad(planes.guessed, margins)
    return np.pad(planes.pixels, margins), np.pad(observed, margins), guessed, inside


def _made_kernel(args: argparse.Namespace, planes: "Planes") -> Any:
    from torchpdhg.operators import Convolution, gaussian_kernel, motion_kernel

    # Checked here, since a kernel of any size would be built before `Convolution` could refuse it.
    if (args.gaussian or args.motion[0]) > max(planes.size):
        raise ValueError(f"the blur is wider than the image, of shape {planes.size}; reduce it")
    if args.motion:
        kernel = motion_kernel(*args.motion)
    else:
        kernel = gaussian_kernel([args.gaussian / step for step in planes.spacing or (1, 1)])
    Convolution(kernel, planes.size)  # refuses a kernel that is too large
    return kernel.numpy()


def _offset(text: str) -> float | str:
    with contextlib.suppress(ValueError):
        if text == "auto" or math.isfinite(float(text)):
            return text if text == "auto" else float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is neither a finite number nor 'auto'")
